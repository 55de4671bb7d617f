//! Ordering in code that was not instrumented: prebuilt libraries and inline assembly.
//!
//! On x86 every store releases and every load acquires, so such code can order threads by any access at
//! all. Where its accesses are known, they order through the [`words`] that they touch. Where they are
//! not, the library is *trusted*: see [`visits`]. `docs/internals/prebuilt-code.md` has the argument.

pub mod libraries;
pub mod spins;
pub mod visits;
mod words;

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Op, Order, Pc, Span};

use super::{Execution, Phase};
use crate::platform::export::Caller;
use visits::Visit;

/// The state of an execution. Which libraries there are is the process's, in [`libraries`].
#[derive(Default)]
pub struct Prebuilt {
    /// The running thread's.
    visit: Visit,
    /// Whether the running thread has all that the libraries' clock has, and the reverse.
    has_acquired: bool,
    has_released: bool,
    /// Whether a library that synchronises has been entered.
    pub is_active: bool,
    /// Whether an atomic released before that, and so not to the libraries' clock.
    has_unpublished: bool,
    /// Whether the dynamic linker has been at work since the libraries were last listed.
    is_loading: bool,
    /// The fences of the visit so far.
    fences: u32,
    /// How many threads had been created when the running one was last found to be alone.
    alone_after: Option<u64>,
    words: words::Words,
    /// The libraries that were trusted while there were other threads, by their numbers.
    trusted: Vec<libraries::Number>,
}

impl Prebuilt {
    /// Starts afresh in a forked child. The patches stay, as they are in its memory.
    pub fn restart(&mut self) {
        std::mem::forget(std::mem::take(&mut self.words));
        self.trusted.clear();
        self.alone_after = None;
    }

    /// The file names of the libraries whose trust may have hidden a race.
    pub fn trusted_names(&self) -> Vec<String> {
        self.trusted.iter().map(|&number| libraries::name(number)).collect()
    }
}

impl Execution {
    /// Accounts for the uninstrumented code that ran since the runtime was last left.
    pub(super) fn catch_up_with_prebuilt_code(&mut self, caller: Caller) {
        if self.prebuilt.is_loading && !libraries::is_in_loader(caller.pc()) {
            self.prebuilt.is_loading = false;
            // The thread may have called it already.
            libraries::refresh().into_iter().for_each(|library| self.trust(library));
        }
        self.settle_visit();
        self.count_turns_afresh();
        if self.modules.is_instrumented(caller.pc()) {
            self.resume_visit(Visit::None);
        }
        self.rearm();
    }

    /// Notes a call from `caller`. One from the dynamic linker may mean a new library.
    #[inline]
    pub fn watch_for_loading(&mut self, caller: Caller) {
        if libraries::is_in_loader(caller.pc()) {
            self.prebuilt.is_loading = true;
            self.rearm();
        }
    }

    /// Has the next entry catch up, if there will be anything to catch up with.
    pub(super) fn rearm(&mut self) {
        let state = &self.prebuilt;
        let is_due = state.visit != Visit::None || state.is_loading || state.words.has_pending();
        self.open = if is_due || self.volatile.is_some() { Phase::Unfinished } else { Phase::Open };
    }

    /// Whether every other thread has ended, and its end happens before this thread's next step. Then
    /// there is nothing to order, as any thread that comes later will follow all of this one's past.
    fn is_alone(&mut self) -> bool {
        let created = self.threads.created();
        let is_known = |thread| thread == self.me || self.memory.knows_end(self.me, thread);
        if self.prebuilt.alone_after != Some(created)
            && self.threads.live == 1
            && self.threads.slots().all(is_known)
        {
            self.prebuilt.alone_after = Some(created);
        }
        self.prebuilt.alone_after == Some(created)
    }

    /// A full fence, which comes last in the order of seq_cst events as it does on the machine.
    fn full_fence(&mut self, pc: Pc) {
        self.memory.fence(self.me, Order::SeqCst);
        self.note(pc, Op::Fence { order: Order::SeqCst });
        self.filter.forget();
    }

    /// Acquires every thread's past, for a write that any of them may have made unseen. The trace has an
    /// event for that when it is an atomic that was written, so the runtime has an atomic for the purpose.
    fn acquire_everything(&mut self) {
        static UNSEEN_WRITES: AtomicU8 = AtomicU8::new(0);
        let span = Span::new(UNSEEN_WRITES.as_ptr() as u64, 1);
        self.locate(span);
        UNSEEN_WRITES.fetch_add(1, Relaxed);
        self.observe(Pc(0), span, Order::Acquire);
    }
}
