//! Ordering in code that was not instrumented: prebuilt libraries and inline assembly.
//!
//! On x86 a release store and an acquire load are plain moves. So each store of such code releases to its
//! bytes, and each load acquires from the last store to its bytes. Nothing else orders, and these accesses
//! take no part in races. `docs/internals/prebuilt-code.md` has the design.

mod epochs;
pub mod libraries;
pub mod ordering;
mod shadow;

use std::mem::{replace, take};
use std::ops::Range;

use c11trace_format::{Order, Pc, Span};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::execution::key::Key;
use crate::platform::arch::translation::log::{self, Access};
use crate::platform::phase::Phase;
use crate::platform::pointer::Ptr;
use epochs::Epochs;
use ordering::Ordering;
use shadow::{Shadow, Tag};

/// A library is not under test, so its locked instructions are steps only as often as a spin needs.
const FENCES_IN_A_STEP: u32 = 16;
/// A call site is patched once it has cost so many faults.
const FAULTS_OF_A_BUSY_CALL: u32 = 256;
/// So many full logs take about a second to follow, which earns a remark.
const LOGS_OF_A_BUSY_LIBRARY: u64 = 1 << 14;

/// The state of an execution. Which libraries there are is the process's, in [`libraries`].
#[derive(Default)]
pub struct Prebuilt {
    shadow: Shadow,
    epochs: Epochs,
    /// Whether the dynamic linker has been at work since the libraries were last listed.
    is_loading: bool,
    /// A write that is about to happen, with what the bytes hold now. It is progress if it changes them.
    pending: Option<(Span, u128)>,
    /// The pointer that the running thread's last plain read found, if uninstrumented code had stored it.
    pointer: Option<(Span, u64)>,
    /// Since a library's last step: its fences, and whether it has stored beyond its stack.
    fences: u32,
    has_stored: bool,
    /// The logs that were filled by work, and the shadow's misses at the last full one.
    full_logs: u64,
    misses: u64,
    /// By return address, how often a call has arrived at a library.
    arrivals: FxHashMap<u64, u32>,
    /// Where the last one did.
    entered_at: u64,
    /// The libraries that ran when there was no room for another epoch.
    trusted: Vec<String>,
}

fn value_of(span: Span) -> u128 {
    // SAFETY: the program accesses these bytes.
    let bytes = unsafe { Ptr::<u8>::at(span.address) };
    (0..span.size as usize).rfold(0, |value, at| value << 8 | u128::from(bytes.add(at).read()))
}

impl Prebuilt {
    pub(super) fn restart_in_fork(&mut self) {
        let was_active = self.is_active();
        std::mem::forget(take(self));
        if was_active {
            self.activate();
        }
    }

    /// From now on uninstrumented code may order threads.
    pub fn activate(&mut self) {
        self.shadow.start();
    }

    #[inline(always)]
    pub fn is_active(&self) -> bool {
        self.shadow.is_started()
    }

    /// The file names of the libraries that may have ordered more than they should.
    pub fn trusted(&self) -> Vec<String> {
        self.trusted.clone()
    }

    /// The memory that uninstrumented code may have written.
    pub fn extents(&self) -> impl Iterator<Item = Range<u64>> {
        self.shadow.extents()
    }

    /// Notes a call from `pc`. One from the dynamic linker may mean a new library.
    #[inline]
    pub fn watch_for_loading(&mut self, pc: Pc) {
        if libraries::is_in_loader(pc) {
            self.expect_other_libraries();
        }
    }

    pub fn expect_other_libraries(&mut self) {
        self.is_loading = true;
        Phase::Unfinished.comes_next();
    }

    /// Lists the libraries again, if the dynamic linker has finished some work. The entry is from `pc`.
    pub fn look_for_libraries(&mut self, pc: Pc) {
        if self.is_loading && libraries::is_in_loader(pc) {
            Phase::Unfinished.comes_next();
        } else if take(&mut self.is_loading) && libraries::refresh() {
            self.activate();
        }
    }

    /// Accounts for the uninstrumented code that has run since the runtime was last left, in which time no
    /// other thread has. Says whether it acquired anything.
    #[inline]
    pub fn settle(&mut self, to: &mut Ordering<'_>) -> bool {
        if self.pending.take().is_some_and(|(span, before)| value_of(span) != before) {
            to.threads.progress();
        }
        log::has_news() && self.follow_log(to)
    }

    #[inline(never)]
    fn follow_log(&mut self, to: &mut Ordering<'_>) -> bool {
        let (mut accesses, me) = (log::take(), to.threads.me());
        let mut all = accesses.clone();
        to.trace.filter().expose();
        // The current epoch, if it is known, and the atomics that have been read lately.
        let (mut tag, mut observed) = (None, SmallVec::<[Span; 4]>::new());
        let (mut has_acquired, mut has_written) = (false, false);
        while let Some(access) = self.shadow.take_passing(&mut accesses, (me, tag)) {
            let (span, [reads, writes]) =
                (access.span(), [Access::READS, Access::WRITES].map(|it| access.kind() & it != 0));
            let is_atomic = to.atomics.table().any_in(span);
            if reads && self.read(Pc(0), span, to) {
                (tag, has_acquired) = (None, true);
            }
            if reads && is_atomic && !observed.contains(&span) {
                observed.truncate(observed.inline_size() - 1);
                observed.insert(0, span);
                to.observe_earlier_load(span);
                (tag, has_acquired) = (None, true);
            }
            if writes {
                // The program's next atomic access starts another history, from this store.
                if is_atomic {
                    to.atomics.meet_plain_access(span, true, to.trace);
                }
                let tag = *tag.get_or_insert_with(|| self.tag(Pc(0), 0, to));
                self.shadow.write(span, me, tag);
                has_written = true;
            }
            self.shadow.issue_pass(span.address, me, |chunk| to.atomics.table().any_in(chunk));
        }
        let stack = &to.threads.running().stack;
        let is_beyond_stack =
            |it: Access| it.kind() & Access::WRITES != 0 && !stack.contains(&it.usual_address());
        if has_written && all.any(is_beyond_stack) {
            self.has_stored = true;
            to.threads.progress();
        }
        has_acquired
    }

    /// Acquires from the last stores to these bytes, and says whether that was news.
    #[inline(always)]
    fn read(&mut self, pc: Pc, span: Span, to: &mut Ordering<'_>) -> bool {
        let (me, mut is_news) = (to.threads.me(), false);
        self.shadow.read(span, |tag| {
            is_news |= !self.epochs.is_plainly_known(tag, me) && self.epochs.acquire(pc, tag, to);
        });
        is_news
    }

    /// The tag for the running thread's stores, until its next event.
    #[inline(never)]
    fn tag(&mut self, pc: Pc, flags: u32, to: &mut Ordering<'_>) -> Tag {
        let tag = Tag::new(self.epochs.current(pc, &self.shadow, to), flags);
        if self.epochs.has_merged() {
            let name = libraries::name_at(self.entered_at).unwrap_or("with inline assembly".into());
            self.trusted.extend(Some(name).filter(|name| !self.trusted.contains(name)));
        }
        tag
    }

    /// A locked instruction, or one of inline assembly, is about to read or write `span`.
    pub fn access(
        &mut self,
        pc: Pc,
        span: Span,
        (reads, writes): (bool, bool),
        to: &mut Ordering<'_>,
    ) {
        self.activate();
        if reads {
            self.read(pc, span, to);
            to.observe(pc, span, Order::Acquire);
        }
        if writes {
            to.atomics.meet_plain_access(span, true, to.trace);
            let tag = self.tag(pc, Tag::LOCK, to);
            self.shadow.write(span, to.threads.me(), tag);
            self.pending = Some((span, value_of(span)));
            Phase::Unfinished.comes_next();
        }
    }

    /// Whether it takes no search to see that a plain access to the word at `base` means nothing here.
    #[inline(always)]
    pub fn plainly_lacks(&self, base: u64) -> bool {
        self.shadow.plainly_lacks(base)
    }

    /// The tags that a short span has.
    fn tags(&mut self, span: Span) -> SmallVec<[Tag; 4]> {
        let mut tags = SmallVec::new();
        if self.is_active() && span.size <= 16 {
            self.shadow.read(span, |tag| tags.extend(Some(tag).filter(|it| it.epoch() != 0)));
        }
        tags
    }

    /// Whether uninstrumented code has written some of these bytes, or used them for a lock.
    pub fn is_shared(&mut self, span: Span) -> bool {
        self.tags(span).iter().any(|tag| !tag.has(Tag::VOLATILE))
    }

    /// An atomic is being made of these bytes. Gives the objects to which the last stores there have released.
    pub fn make_atomic(&mut self, span: Span) -> SmallVec<[Key; 4]> {
        self.shadow.revoke_passes(span);
        let tags = self.tags(span).into_iter().filter(|tag| !tag.has(Tag::VOLATILE));
        tags.map(|tag| Key::epoch(tag.epoch())).collect()
    }

    /// The program is about to make a volatile store, which a header may use where its library has a load.
    pub fn volatile_store(&mut self, pc: Pc, span: Span, to: &mut Ordering<'_>) {
        if self.is_active() {
            let tag = self.tag(pc, Tag::VOLATILE, to);
            self.shadow.write(span, to.threads.me(), tag);
        }
    }

    /// The program is about to make a plain access, which has been recorded. A store may give up a lock.
    #[inline(never)]
    pub fn plain_access(&mut self, pc: Pc, span: Span, write: bool, to: &mut Ordering<'_>) {
        let tags = self.tags(span);
        if write && tags.iter().any(|tag| tag.has(Tag::LOCK)) {
            let tag = self.tag(pc, Tag::LOCK, to);
            self.shadow.write(span, to.threads.me(), tag);
        } else if write {
            self.forget(span);
        } else if let ([tag], 8) = (&tags[..], span.size)
            && !self.epochs.is_plainly_known(*tag, to.threads.me())
        {
            self.pointer = Some((span, value_of(span) as u64));
        }
    }

    /// Bytes have been given other contents, or another use.
    #[inline]
    pub fn forget(&mut self, span: Span) {
        if self.is_active() {
            self.shadow.clear(span);
        }
    }

    /// The program calls a library's `function`. One that `does_nothing` with a pointer which has just been
    /// read stands for that read, as `rcu_dereference` does.
    pub fn enter(
        &mut self,
        (function, argument): (u64, u64),
        does_nothing: fn(u64) -> bool,
        to: &mut Ordering<'_>,
    ) {
        (self.entered_at, self.fences) = (function, 0);
        if let Some((span, pointer)) = self.pointer.take()
            && pointer == argument
            && does_nothing(function)
        {
            self.read(Pc(0), span, to);
        }
    }

    /// Counts a call that `returns_to` there, and says whether it has just proved busy.
    pub fn count_call(&mut self, Pc(returns_to): Pc) -> bool {
        let count = self.arrivals.entry(returns_to).or_default();
        *count = count.saturating_add(1);
        *count == FAULTS_OF_A_BUSY_CALL
    }

    /// Counts a library's full fence, and says whether a step is to come before it.
    pub fn count_fence(&mut self) -> bool {
        self.fences += 1;
        self.fences.is_multiple_of(FENCES_IN_A_STEP)
    }

    /// Counts a log that was filled by work, and says whether the libraries have just proved busy.
    pub fn count_full_log(&mut self) -> bool {
        self.full_logs += 1;
        self.full_logs == LOGS_OF_A_BUSY_LIBRARY
    }

    /// For a log that is full, whether it looks like waiting: it has no store beyond the stack, and no load
    /// from memory that is new.
    pub fn seems_to_spin(&mut self) -> bool {
        let is_old = replace(&mut self.misses, self.shadow.misses()) == self.misses;
        !take(&mut self.has_stored) && is_old
    }
}
