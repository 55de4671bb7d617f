//! Whether the program or the runtime is running.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, compiler_fence};

pub(super) static PHASE: AtomicU8 = AtomicU8::new(Phase::Unstarted as u8);
/// The phase in which to leave the runtime.
static OPEN: AtomicU8 = AtomicU8::new(Phase::Open as u8);

/// Who is running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The program.
    Open,
    /// The program, when the next entry has something to catch up with: a volatile access, prebuilt code,
    /// or the end of the trace.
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

    #[inline(always)]
    pub fn is_now(self) -> bool {
        PHASE.load(Relaxed) == self as u8
    }

    #[inline(always)]
    pub fn begin(self) {
        enter(self as u8);
    }

    /// Says in which phase the program is to go on.
    #[inline(always)]
    pub fn comes_next(self) {
        OPEN.store(self as u8, Relaxed);
    }

    #[inline(always)]
    pub fn leave_runtime() {
        enter(OPEN.load(Relaxed));
    }
}

/// The fences keep the execution's state on its own side of the change, for signal handlers.
#[inline(always)]
fn enter(phase: u8) {
    compiler_fence(SeqCst);
    PHASE.store(phase, Relaxed);
    compiler_fence(SeqCst);
}
