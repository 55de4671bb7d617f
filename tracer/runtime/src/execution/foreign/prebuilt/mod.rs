//! Ordering in code that was not instrumented: prebuilt libraries and inline assembly.
//!
//! On x86 every store releases and every load acquires, so such code can order threads by any access at
//! all. Where its accesses are known, they order through the [`words`] that they touch.
//! `docs/internals/prebuilt-code.md` has the argument.
//!
//! A *visit* to a library lasts from a call or a callback's return to the next hook in instrumented code.
//! A short call is *followed*: its accesses are worked out ahead, and order only through their words.
//! Any other is *trusted*: it acquires from, and releases to, one clock that all libraries share. A
//! visit begins with a scheduling decision, so two accesses that no library orders can still run with
//! no visit between them, and are then seen to race.

pub mod libraries;
pub mod ordering;
pub mod words;

use std::mem::{replace, take};
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Pc, Span};

use crate::execution::key::Key;
use crate::execution::phase::Phase;
use crate::platform::arch::simulate::{self, Footprint};
use crate::platform::arch::stub::{IS_VISITING, Saved, TURNS};
use libraries::Number;
use ordering::Ordering;
use words::{Unseen, Words};

/// What a call that could not be followed adds to its function's misses. One that met no other thread's
/// data adds 1.
const LOST: u8 = 16;
/// The turns of a library's loops that make a step. They are more than a followed call can take.
const TURNS_IN_A_STEP: u32 = 128;
const TURNS_ALONE: u32 = 1 << 16;
/// A library's own writes cannot be seen, so its visits count as progress once in this many steps.
const BENEFIT_OF_DOUBT: u64 = 100_000;
/// A library is not under test, so its locked instructions are steps only as often as a spin needs.
const FENCES_IN_A_STEP: u32 = 16;

/// How the running thread's time in a library is accounted for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Visit {
    #[default]
    None,
    /// With the number of calls to the instruction hook that are still to come.
    Followed(u32),
    Trusted,
}

/// The state of an execution. Which libraries there are is the process's, in [`libraries`].
#[derive(Default)]
pub struct Prebuilt {
    /// The running thread's.
    visit: Visit,
    /// Whether the running thread has all that the libraries' clock has, and the reverse.
    has_acquired: bool,
    has_released: bool,
    /// Whether a library that synchronises has been entered.
    is_active: bool,
    /// Whether an atomic released before that, and so not to the libraries' clock.
    has_unpublished: bool,
    /// Whether the dynamic linker has been at work since the libraries were last listed.
    is_loading: bool,
    /// The fences of the visit so far.
    fences: u32,
    /// How many threads had been created when the running one was last found to be alone.
    alone_after: Option<u64>,
    words: Words,
    /// The libraries that were trusted while there were other threads, by their numbers.
    trusted: Vec<Number>,
}

impl Prebuilt {
    /// The patches stay, as they are in the child's memory.
    pub(super) fn restart_in_fork(&mut self) {
        std::mem::forget(take(&mut self.words));
        self.trusted.clear();
        self.alone_after = None;
    }

    #[inline(always)]
    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn words(&self) -> &Words {
        &self.words
    }

    /// The file names of the libraries whose trust may have hidden a race.
    pub fn trusted_names(&self) -> Vec<String> {
        self.trusted.iter().map(|&number| libraries::name(number)).collect()
    }

    /// Accounts for the uninstrumented code that ran since the runtime was last left. The entry is from
    /// `pc`, and ends the visit if that `is_instrumented`.
    pub fn catch_up(&mut self, pc: Pc, is_instrumented: bool, to: &mut Ordering<'_>) {
        if self.is_loading && !libraries::is_in_loader(pc) {
            self.is_loading = false;
            // The thread may have called it already.
            libraries::refresh().into_iter().for_each(|library| self.trust(library, to));
        }
        self.settle(to);
        self.resume(if is_instrumented { Visit::None } else { self.visit }, to);
    }

    /// Notes a call from `pc`. One from the dynamic linker may mean a new library.
    #[inline]
    pub fn watch_for_loading(&mut self, pc: Pc) {
        if libraries::is_in_loader(pc) {
            self.is_loading = true;
            Phase::Unfinished.comes_next();
        }
    }

    /// Whether every other thread has ended, and its end happens before this thread's next step. Then
    /// there is nothing to order, as any thread that comes later will follow all of this one's past.
    pub fn is_alone(&mut self, Ordering { threads, atomics, .. }: &mut Ordering<'_>) -> bool {
        let (me, created) = (threads.me(), Some(threads.created()));
        let is_known = |thread| thread == me || atomics.memory().knows_end(me, thread);
        if self.alone_after != created && threads.live() == 1 && threads.slots().all(is_known) {
            self.alone_after = created;
        }
        self.alone_after == created
    }

    /// The running thread is at the first instruction of a library's function.
    pub fn enter(&mut self, start: &Saved, to: &mut Ordering<'_>) {
        let (library, misses) = (libraries::synchronising_at(start.resume_at), start.misses());
        let miss = |more| misses.store(misses.load(Relaxed).saturating_add(more), Relaxed);
        if self.is_alone(to) {
            return library.map_or_else(|| miss(1), |library| self.trust(library, to));
        }
        let follow = || simulate::follow(start, libraries::target);
        let Some(footprint) = (misses.load(Relaxed) < u8::MAX).then(follow).flatten() else {
            miss(LOST);
            return library.into_iter().for_each(|library| self.trust(library, to));
        };
        if self.follow(footprint, library, to) || library.is_some() {
            misses.store(0, Relaxed);
        } else {
            miss(1);
        }
    }

    /// The running thread is at an instruction in a library that synchronises. Gives false if that was
    /// foreseen, and is accounted for.
    pub fn stop_in(&mut self, library: Number, to: &mut Ordering<'_>) -> bool {
        if let Visit::Followed(remaining @ 1..) = self.visit {
            self.visit = Visit::Followed(remaining - 1);
            return false;
        }
        // It may have come by a way that is not patched, such as an exception.
        if self.visit != Visit::Trusted {
            self.trust(library, to);
            self.settle(to);
        }
        true
    }

    /// Counts a full fence in a trusted visit, and says whether a step is to come before it.
    pub fn count_fence(&mut self) -> bool {
        self.fences += 1;
        self.fences.is_multiple_of(FENCES_IN_A_STEP)
    }

    /// That fence, which may be a locked instruction on `operand`.
    pub fn fence(&mut self, pc: Pc, operand: Option<Span>, to: &mut Ordering<'_>) {
        to.full_fence(pc);
        operand.into_iter().for_each(|span| self.words.write_unseen(span));
    }

    /// A spin gives the thread nothing new to release, unless a signal's handler may have run.
    pub fn has_spun(&mut self, may_have_handled: bool) {
        self.has_released = !may_have_handled;
    }

    /// An instruction of inline assembly is about to read or write `span`.
    pub fn access(
        &mut self,
        pc: Pc,
        span: Span,
        (reads, writes): (bool, bool),
        to: &mut Ordering<'_>,
    ) {
        if reads {
            self.words.read(pc, span, Unseen::Anyone, to);
        }
        if writes {
            self.words.write(pc, span, to);
            self.publish(to);
        }
    }

    /// Orders the thread by what a call is about to do. Gives whether the call may be a part of an
    /// exchange with another thread.
    fn follow(
        &mut self,
        mut footprint: Footprint,
        library: Option<Number>,
        to: &mut Ordering<'_>,
    ) -> bool {
        let pc = Pc(0);
        footprint.reads.retain(|&span| !libraries::is_constant(span));
        if let Some(library) = library {
            self.activate(to);
            // A call with no lock in it may be the reader's half of anything. One that touches nothing may
            // stand for a read that the caller has made, as `rcu_dereference` does.
            let stack = &to.threads.running().stack;
            let reads_shared =
                footprint.reads.iter().any(|span| !stack.contains(&{ span.address }));
            let is_idle = footprint.reads.is_empty() && footprint.writes.is_empty();
            if !footprint.locks && (reads_shared || is_idle) {
                self.name_as_trusted(library);
                to.acquire_from_libraries(&mut self.has_unpublished);
            }
        }
        let mut communicates = self.words.repeats(&footprint);
        for &span in &footprint.reads {
            let unseen =
                library.map_or(Unseen::Anyone, |_| Unseen::Library(&mut self.has_unpublished));
            communicates |= self.words.read(pc, span, unseen, to);
        }
        if footprint.fences {
            to.full_fence(pc);
        }
        footprint.writes.iter().for_each(|&span| self.words.write(pc, span, to));
        if !footprint.writes.is_empty() {
            self.publish(to);
        }
        self.words.defer_pending(footprint.hooked);
        self.resume(Visit::Followed(footprint.hooked), to);
        communicates
    }

    pub fn trust(&mut self, library: Number, to: &mut Ordering<'_>) {
        self.activate(to);
        if !self.is_alone(to) {
            self.name_as_trusted(library);
        }
        if to.threads.steps() - to.threads.scheduler().progress_at() > BENEFIT_OF_DOUBT {
            to.threads.progress();
        }
        // The first access after the visit must reach a hook, even if it repeats one before it.
        to.trace.filter().forget();
        (self.has_released, self.fences) = (false, 0);
        self.resume(Visit::Trusted, to);
    }

    fn name_as_trusted(&mut self, library: Number) {
        if !self.trusted.contains(&library) {
            self.trusted.push(library);
        }
    }

    fn activate(&mut self, to: &mut Ordering<'_>) {
        self.is_active = true;
        self.has_unpublished &= !self.is_alone(to);
    }

    /// The running thread has released by an atomic, which a library may read unseen.
    #[inline(always)]
    pub fn publish(&mut self, to: &mut Ordering<'_>) {
        if !self.is_active {
            self.note_unpublished();
        } else if !self.is_alone(to) {
            to.release(Pc(0), Key::LIBRARIES);
        }
    }

    /// The same, while no library is active.
    #[inline(always)]
    pub fn note_unpublished(&mut self) {
        self.has_unpublished = true;
    }

    /// Accounts for what the visit has done so far. No other thread has run in the meantime.
    pub fn settle(&mut self, to: &mut Ordering<'_>) {
        if self.visit == Visit::Trusted && !self.is_alone(to) {
            if !replace(&mut self.has_acquired, true) {
                to.acquire_from_libraries(&mut self.has_unpublished);
            }
            if !take(&mut self.has_released) {
                to.release(Pc(0), Key::LIBRARIES);
            }
        }
        self.words.settle(to);
    }

    /// Takes the thread's visit away, while another thread or the program's own code runs.
    #[inline(always)]
    pub fn suspend(&mut self, to: &mut Ordering<'_>) -> Visit {
        self.has_acquired = false;
        let visit = self.visit;
        if visit != Visit::None {
            self.resume(Visit::None, to);
        }
        visit
    }

    /// Also has the next entry catch up, if there will be anything to catch up with.
    #[inline(never)]
    pub fn resume(&mut self, visit: Visit, to: &mut Ordering<'_>) {
        self.visit = visit;
        self.count_turns_afresh(to);
        IS_VISITING.store(visit != Visit::None, Relaxed);
        if visit != Visit::None || self.is_loading || self.words.has_pending() {
            Phase::Unfinished.comes_next();
        }
    }

    pub fn count_turns_afresh(&mut self, to: &mut Ordering<'_>) {
        TURNS.store(if self.is_alone(to) { TURNS_ALONE } else { TURNS_IN_A_STEP }, Relaxed);
    }
}
