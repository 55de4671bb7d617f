//! What a thread runs, what it gives back, and how it is made to end early.

pub type Routine = extern "C-unwind" fn(u64) -> u64;

#[derive(Default)]
pub struct Lifecycle {
    pub start: Option<(Routine, u64)>,
    pub result: u64,
    /// Whether it is unwinding from `pthread_exit` or a cancellation.
    pub exiting: bool,
    /// Whether its routine is over, and only its destructors are left.
    pub has_finished: bool,
    /// The guard that its attributes asked for. The real one does not depend on that.
    pub guard_size: u64,
    /// The processors that it may use, unless that is all of them.
    pub affinity: Option<Vec<u32>>,
    /// Its nice value, unless that is the kernel thread's.
    pub nice: Option<i32>,
    /// The one that it is taken to hold.
    pub library_lock: Option<LibraryLock>,
    /// Remembers the C library's chain of cleanup handlers as it was at the start.
    pub first_cleanup: CleanupBuffer,
}

/// A lock inside the C library that a fork's child may find taken for ever.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LibraryLock {
    TimeZone,
    Environment,
    SystemLog,
}

/// A `__pthread_unwind_buf_t`.
pub type CleanupBuffer = [u64; 13];

#[derive(Default)]
pub struct Cancellation {
    pub disabled: bool,
    pub asynchronous: bool,
    pub requested: bool,
}
