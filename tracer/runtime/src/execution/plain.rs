//! Plain accesses that got past the repeated-access test, and the beginning and end of the memory that they use.

use c11trace_format::search::Omission;
use c11trace_format::{Op, Pc, Span, limits};

use super::driver::mode::News;
use super::progress::plain_loops::Loop;
use super::{Entry, Execution, heap};
use crate::platform::pointer::Ptr;
use crate::platform::procfs;

/// Ranges up to this size are noted in the filter. Longer ones are seldom repeated byte by byte.
const NOTED: u64 = 64;
/// The atomics in a block of this size end as it is freed, and do not wait for its next use, which may
/// never come. A use after free shows either way.
const SELDOM_REUSED: u64 = 16 << 10;
/// The steps for which a thread in a long loop is set aside, and those between two looks at what it reads.
const SET_ASIDE: u64 = 1 << 21;
const BETWEEN_LOOKS: u64 = 256;

impl Entry {
    /// Takes a plain access within one word that needs no call, and says whether it is one.
    #[inline(always)]
    pub fn try_plain(&mut self, pc: Pc, span: Span, write: bool) -> bool {
        let (offset, execution) = (span.address % 8, &mut **self);
        let Execution { atomics, threads, trace, foreign, .. } = execution;
        let (base, bytes) =
            (span.address - offset, (((1u32 << span.size.min(8)) - 1) << offset) as u8);
        let is_usual = offset + span.size <= 8
            && base < limits::ADDRESSES
            && trace.is_ready()
            && !execution.is_unusual
            && !trace.filter().is_hidden()
            && !foreign.own_heap().is_running()
            && foreign.prebuilt().plainly_lacks(base)
            && !(write && foreign.modules().may_be_exempt(base))
            && atomics.table().plainly_lacks(base, bytes);
        if is_usual && !trace.filter().note(base, bytes, write) {
            trace.append(pc, if write { Op::Write(span) } else { Op::Read(span) });
            if write {
                threads.note_write(base);
            }
        }
        is_usual
    }

    /// A plain access of at least one byte by instrumented code.
    #[inline(always)]
    pub fn plain(&mut self, pc: Pc, span: Span, write: bool) {
        if !self.try_plain(pc, span, write) {
            self.plain_range(pc, span, write);
        }
    }

    /// Like [`Self::plain`], for any span.
    #[inline(never)]
    pub fn plain_range(&mut self, pc: Pc, span: Span, write: bool) {
        self.plain_in_full(pc, span, write);
    }

    /// The same with code of its own, for a size that is known.
    #[inline(always)]
    pub fn plain_in_full(&mut self, pc: Pc, span: Span, write: bool) {
        if self.is_unusual || self.trace.filter().is_hidden() {
            return self.watched_range(pc, span, write);
        }
        self.plain_bytes(pc, span, write, false);
    }

    #[inline(never)]
    fn watched_range(&mut self, pc: Pc, span: Span, write: bool) {
        if self.trace.filter().is_hidden() {
            self.look_for_loop(pc, span, write);
        }
        let spins = self.is_unusual && self.progress.plain_loops().is_spin(pc, span);
        if spins {
            self.give_way();
        }
        self.plain_bytes(pc, span, write, false);
        if spins {
            self.trace.filter().forget();
        }
    }

    #[inline(always)]
    fn plain_bytes(&mut self, pc: Pc, span: Span, write: bool, is_late: bool) {
        let Execution { atomics, trace, .. } = &mut **self;
        if span.size > NOTED || atomics.table().any_in(span) {
            atomics.meet_plain_access(span, write, trace);
        } else if trace.filter().note_span(span, write) {
            return;
        }
        if self.record_plain(pc, span, write) {
            self.tell(News::Plain { span, write, is_late });
            if let (prebuilt, mut to) = self.prebuilt()
                && prebuilt.is_active()
            {
                prebuilt.plain_access(pc, span, write, &mut to);
            }
        }
    }

    /// An access that a library or the kernel makes for the caller. It counts only if instrumented
    /// code asked for it, since other code may be ordered in ways that cannot be seen.
    #[inline(never)]
    pub fn access_for_program(&mut self, span: Span, write: bool) {
        if self.called_by_program() {
            let pc = self.caller.pc();
            self.plain_bytes(pc, span, write, true);
        }
    }

    /// The same for one value that a call takes in, unless the pointer is null.
    pub fn reads<T>(&mut self, place: Ptr<T>) {
        self.access_for_program(place.span(usize::from(!place.is_null())), false);
    }

    /// The same for one that it gives out.
    pub fn writes<T>(&mut self, place: Ptr<T>) {
        self.access_for_program(place.span(usize::from(!place.is_null())), true);
    }

    /// The watchdog has found that the thread takes no steps.
    #[cold]
    fn look_for_loop(&mut self, pc: Pc, span: Span, write: bool) {
        let caller = self.caller;
        let (mut scene, _, progress, _) = self.scene(caller);
        let found = progress.plain_loops().see(pc, span, write, &mut scene);
        self.update_unusual();
        let Some(found) = found else { return };
        self.tell(News::Unsearchable(Omission::Length));
        let Loop::Overdue(awaited) = found else { return };
        let awaited: Vec<_> = awaited.iter().map(|span| span.address..span.end()).collect();
        let (began, before) = (self.threads.steps(), procfs::read_safely(&awaited));
        while self.threads.steps() < began + SET_ASIDE
            && (self.threads.runnable().len() > 1 || self.clock.next_alarm().is_some())
            && procfs::read_safely(&awaited) == before
        {
            for _ in 0..BETWEEN_LOOKS {
                self.give_way();
                // For all that is known, it is at work.
                self.threads.progress();
                self.note_call(true);
            }
        }
        let steps = self.threads.steps() - began;
        self.progress.budget().count_set_aside(steps);
        self.trace.filter().forget();
    }

    /// The program's own allocations write their blocks, as the objects there begin to live only then.
    pub fn allocated(&mut self, pc: Pc, span: Span) {
        self.reuse(span);
        self.notice_heap_use(pc);
        self.trace.record(pc, Op::Alloc(span));
        // What a lone thread does happens before all that later ones do.
        if self.threads.live() > 1
            && !self.trace.ignores_access(true)
            && self.program_site().is_some()
        {
            self.trace.record(pc, Op::Write(span));
        }
    }

    pub fn freed(&mut self, pc: Pc, span: Span, library: bool) {
        self.tell(News::Plain { span, write: true, is_late: true });
        let Execution { atomics, trace, .. } = &mut **self;
        if span.size >= SELDOM_REUSED {
            atomics.meet_plain_access(span, true, trace);
        }
        trace.filter().forget_bytes(span);
        self.notice_heap_use(pc);
        if !self.trace.ignores_access(true) {
            self.trace.record(pc, Op::Free { span, library });
        }
    }

    /// The program's own allocator has given out `span`, unless it only passed the call on to the runtime's.
    pub fn own_allocated(&mut self, pc: Pc, span: Span) {
        if heap::find(span.address).is_none() {
            let Execution { foreign, trace, .. } = &mut **self;
            foreign.own_heap().allocated(pc, span, trace);
            self.allocated(pc, span);
        }
    }

    /// That allocator is about to take a block back. Gives false if it has it already.
    pub fn own_freed(&mut self, pc: Pc, address: u64, library: bool) -> bool {
        let Some((span, earlier)) = self.foreign.own_heap().freeing(pc, address) else {
            return true;
        };
        if let Some((earlier, true)) = earlier {
            self.freed(earlier, span, true);
        }
        let Execution { atomics, trace, .. } = &mut **self;
        atomics.meet_plain_access(span, true, trace);
        self.freed(pc, span, library);
        let Execution { foreign, trace, .. } = &mut **self;
        foreign.own_heap().freed(pc, span, trace);
        earlier.is_none()
    }
}

impl Execution {
    /// Says whether it is one that counts.
    #[inline(always)]
    fn record_plain(&mut self, pc: Pc, span: Span, write: bool) -> bool {
        // An access outside the address space is about to crash, and a trace cannot hold it.
        if span.end() > limits::ADDRESSES || (write && self.foreign.modules().is_exempt(span)) {
            return false;
        }
        self.foreign.own_heap().touch(span, &mut self.trace);
        if write {
            self.threads.note_write(span.address);
        }
        self.trace.record_access(pc, span, write);
        true
    }

    /// Memory that is being reused starts with no history.
    #[inline(always)]
    fn reuse(&mut self, span: Span) {
        self.atomics.meet_plain_access(span, true, &mut self.trace);
        self.foreign.prebuilt().forget(span);
        self.trace.annotations().end_benign_races(span);
        self.trace.filter().forget_bytes(span);
    }

    /// The same for a stack, or for memory that the program has mapped at `pc`.
    pub fn refresh_memory(&mut self, pc: Pc, span: Span) {
        self.reuse(span);
        self.trace.note(pc, Op::Fresh(span));
    }

    /// Memory that the program's allocator had carved up has gone back to where it came from.
    #[inline]
    pub fn forget_own_blocks(&mut self, span: Span) {
        self.foreign.own_heap().forget(span, &mut self.trace);
    }
}
