//! Tells the trace of misuses and hazards, which the analyzer then reports.

use std::collections::BTreeMap;

use c11trace_format::{EventId, Notice, Op, Pc, Span, ThreadId, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Entry, Execution};
use crate::platform::pointer::Ptr;

/// For a notice that refers to no earlier event.
pub const NO_EVENT: EventId = EventId(0);

/// What has become of the threads that can be joined.
#[derive(Default)]
pub struct Joins {
    /// Where each that nobody has yet joined or detached was started.
    owed: BTreeMap<ThreadId, (Pc, u32, EventId)>,
    /// By handle, the join of each whose handle has not been given out again.
    done: FxHashMap<u64, EventId>,
    /// Likewise, those that were detached.
    pub detached: FxHashSet<u64>,
}

impl Joins {
    /// Someone has begun to join the thread, or has detached it.
    pub fn settle(&mut self, thread: ThreadId) {
        self.owed.remove(&thread);
    }

    pub fn earlier(&self, handle: u64) -> Option<EventId> {
        self.done.get(&handle).copied()
    }
}

impl Execution {
    /// Tells apart the callers of a function that was not inlined. It takes only the bits of an
    /// address that are the same wherever its module is loaded.
    pub(super) fn callers_digest(&self) -> u32 {
        let mix = |digest: u32, pc: Pc| (digest ^ (pc.0 as u32 & 0xFFF)).wrapping_mul(0x0100_0193);
        self.calls.iter().take(16).fold(0, mix)
    }

    #[cold]
    pub fn notice(&mut self, pc: Pc, notice: Notice, address: u64, earlier: EventId) {
        let (address, callers) = (Value(address), self.callers_digest());
        self.note(pc, Op::Notice { notice, address, earlier, callers });
    }

    /// Comes straight after the event that joins the thread.
    pub fn note_join(&mut self, thread: ThreadId) {
        self.joins.settle(thread);
        self.joins.done.insert(self.threads[thread].handle, self.recorder.last_event());
    }

    /// For a `main` that ends well. A thread that is still running may be meant to, and a program
    /// that leaves in another way has not had the chance to join.
    pub(super) fn notice_leaked_threads(&mut self) {
        for (thread, (pc, callers, earlier)) in std::mem::take(&mut self.joins.owed) {
            if self.me.index() == 0
                && !self.threads[self.me].lifecycle.has_finished
                && !self.threads[thread].live
            {
                let (notice, address) = (Notice::ThreadLeak, Value(0));
                self.note(pc, Op::Notice { notice, address, earlier, callers });
            }
        }
    }
}

impl Entry {
    /// Where instrumented code made this call, either itself or through one of the C++ library's thin
    /// wrappers, such as `operator new` and `thread::join`.
    #[inline(always)]
    pub fn program_site(&self) -> Option<Pc> {
        self.site_within(3)
    }

    /// The same for a call on a lock or the like. Its wrappers have the smallest of frames, and a
    /// larger one belongs to an object of the library's own, such as the state of a future.
    #[inline(always)]
    pub fn lock_site(&self) -> Option<Pc> {
        self.site_within(1)
    }

    /// `frame` is the most stack that a wrapper takes, in units of 16 bytes.
    #[inline(always)]
    pub fn site_within(&self, frame: usize) -> Option<Pc> {
        match self.caller.slot {
            0 => None,
            _ if self.called_by_program() => Some(self.caller.pc()),
            _ => self.site_behind_wrapper(frame),
        }
    }

    fn site_behind_wrapper(&self, frame: usize) -> Option<Pc> {
        if !self.modules.is_exempt(Span::new(self.caller.pc().0, 1)) {
            return None;
        }
        let site = self.calls.call_out(self.caller.slot, &self.modules)?;
        let above = |units| Ptr::<u64>::at(self.caller.slot).add(2 * units).read();
        (1..=frame).any(|units| above(units) == site.0).then_some(site)
    }

    /// Another library's misuse is not the program's to mend.
    #[cold]
    pub fn misuse(&mut self, notice: Notice, address: u64, earlier: EventId) {
        if let Some(pc) = self.program_site() {
            self.notice(pc, notice, address, earlier);
        }
    }

    /// Comes straight after the event that starts the thread.
    pub fn note_spawn(&mut self, thread: ThreadId) {
        let handle = self.threads[thread].handle;
        self.joins.done.remove(&handle);
        if self.threads[thread].detached {
            self.joins.detached.insert(handle);
        } else {
            self.joins.detached.remove(&handle);
        }
        if let Some(pc) = self.program_site().filter(|_| !self.threads[thread].detached) {
            let origin = (pc, self.callers_digest(), self.recorder.last_event());
            self.joins.owed.insert(thread, origin);
        }
    }
}
