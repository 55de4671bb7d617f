//! The right to use the [`Execution`], which one fiber at a time has.
//!
//! Whatever can switch fibers or run the program's code takes `&mut Entry`. The borrow checker thus
//! sees to it that no reference into the execution is held while another fiber changes it.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, compiler_fence};

use c11trace_format::ThreadId;

use super::Execution;
use super::prebuilt::visits::Visit;
use crate::platform::export::Caller;
use crate::platform::global::{Global, Local};

static EXECUTION: Global<Execution> = Global::unset();
/// Makes the execution, at the first entry.
static START: Local<Option<fn() -> Execution>> = Local::new(None);
static PHASE: AtomicU8 = AtomicU8::new(Phase::Unstarted as u8);

/// Who is running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The program.
    Open,
    /// The program, in the middle of a volatile access or of prebuilt code, which the next entry must
    /// account for.
    Unfinished,
    /// The runtime.
    Inside,
    /// The program, before its first hook.
    Unstarted,
    /// The runtime, before there is an execution.
    Starting,
}

impl Phase {
    #[inline(always)]
    pub fn now() -> Self {
        [Self::Open, Self::Unfinished, Self::Inside, Self::Unstarted, Self::Starting]
            [usize::from(PHASE.load(Relaxed))]
    }

    /// The fences keep the execution's state on its own side of the change, for signal handlers.
    #[inline(always)]
    pub fn begin(self) {
        compiler_fence(SeqCst);
        PHASE.store(self as u8, Relaxed);
        compiler_fence(SeqCst);
    }
}

/// A call into the runtime, while it lasts.
pub struct Entry {
    pub caller: Caller,
}

impl Entry {
    /// Enters the runtime, and starts it if this is the first time. Gives `None` from within it.
    #[inline(always)]
    pub fn new() -> Option<Self> {
        let caller = Caller::latest();
        if PHASE.load(Relaxed) != Phase::Open as u8 && !Self::prepare() {
            return None;
        }
        Phase::Inside.begin();
        Some(Self { caller })
    }

    /// Like [`Self::new`], for a call that libraries make as they are loaded. It does not start the
    /// runtime, or their constructors would run again in each execution.
    #[inline(always)]
    pub fn if_started() -> Option<Self> {
        if Phase::now() == Phase::Unstarted { None } else { Self::new() }
    }

    #[cold]
    fn prepare() -> bool {
        match Phase::now() {
            Phase::Inside | Phase::Starting => return false,
            Phase::Unstarted => return Self::start(),
            Phase::Open | Phase::Unfinished => {
                let mut entry = Self::seize();
                entry.finish_volatile();
                entry.catch_up_with_prebuilt_code(Caller::latest());
            }
        }
        true
    }

    /// Says how the execution is to be made. Until then nothing can enter.
    pub fn start_with(start: fn() -> Execution) {
        START.with(|known| *known = Some(start));
    }

    #[inline(never)]
    fn start() -> bool {
        let Some(start) = START.with(|start| *start) else { return false };
        Phase::Starting.begin();
        // SAFETY: nothing reads it before the phase changes.
        unsafe { EXECUTION.pointer().write(start()) };
        true
    }

    /// Enters with no caller and whatever the phase, once there is an execution. It is for a new fiber,
    /// which inherits the right from the one that switched to it, and for the signal handler.
    pub fn seize() -> Self {
        assert!(!matches!(Phase::now(), Phase::Unstarted | Phase::Starting));
        Phase::Inside.begin();
        Self { caller: Caller::default() }
    }

    /// Runs the program's code, or library code on its behalf.
    pub fn in_program<R>(&mut self, work: impl FnOnce() -> R) -> R {
        // A signal may come between a volatile access's hook and the access.
        let (volatile, visit) = (self.volatile.take(), self.interrupt_visit());
        self.rearm();
        self.open.begin();
        let result = work();
        Phase::Inside.begin();
        self.finish_volatile();
        self.interrupt_visit();
        self.volatile = volatile;
        self.resume_visit(visit);
        result
    }

    /// Runs another fiber, and returns when this one is next chosen.
    #[inline(always)]
    pub(super) fn switch_to(&mut self, next: ThreadId) {
        let (caller, execution) = (self.caller, &mut **self);
        let previous = std::mem::replace(&mut execution.me, next);
        execution.filter.forget();
        let visit = execution.suspend_visit();
        let (resumed, calls) =
            (execution.threads[next].fiber, execution.threads[next].calls.take());
        let suspended = &mut execution.threads[previous];
        suspended.caller = caller;
        suspended.calls =
            Some(std::mem::replace(&mut execution.calls, calls.expect("it is suspended")));
        // SAFETY: the place is written before any other fiber runs, `next` was suspended and is now
        // the running thread, and `self` is borrowed so that no reference to the execution is held.
        unsafe { resumed.resume(&raw mut suspended.fiber, execution.fsgsbase) };
        if visit != Visit::None {
            self.resume_visit(visit);
        }
    }
}

impl Drop for Entry {
    #[inline(always)]
    fn drop(&mut self) {
        self.open.begin();
    }
}

impl Deref for Entry {
    type Target = Execution;

    #[inline(always)]
    fn deref(&self) -> &Execution {
        // SAFETY: an entry exists only once the execution does, and only one is in use at a time.
        unsafe { &*EXECUTION.pointer() }
    }
}

impl DerefMut for Entry {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Execution {
        // SAFETY: as for `deref`.
        unsafe { &mut *EXECUTION.pointer() }
    }
}
