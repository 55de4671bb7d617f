//! What a thread runs, what it gives back, and how it is made to end early.

use c11trace_format::Pc;

use super::{Entry, Key};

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
    /// Remembers the C library's chain of cleanup handlers as it was at the start.
    pub first_cleanup: CleanupBuffer,
}

/// A `__pthread_unwind_buf_t`.
pub type CleanupBuffer = [u64; 13];

const PTHREAD_CANCELED: u64 = u64::MAX;

#[derive(Default)]
pub struct Cancellation {
    pub disabled: bool,
    pub asynchronous: bool,
    pub requested: bool,
}

impl Entry {
    /// Unwinds the running thread's stack, as `pthread_exit` does.
    pub fn exit_thread(&mut self, result: u64) -> ! {
        let thread = self.thread();
        (thread.lifecycle.result, thread.lifecycle.exiting) = (result, true);
        thread.cancellation.disabled = true;
        let unwind = real!("pthread_exit", extern "C-unwind" fn(u64) -> !);
        self.in_program(|| unwind(result))
    }

    pub fn is_cancelled(&mut self) -> bool {
        let state = &self.thread().cancellation;
        state.requested && !state.disabled
    }

    /// A cancellation point. The thread's cleanup follows what its canceller had done.
    pub fn test_cancel(&mut self) {
        if self.is_cancelled() {
            let key = Key::thread(self.me);
            self.acquire(Pc(0), key);
            self.objects.end(key);
            self.exit_thread(PTHREAD_CANCELED);
        }
    }

    /// A place at which only an asynchronous cancellation acts.
    pub fn test_asynchronous_cancel(&mut self) {
        if self.thread().cancellation.asynchronous {
            self.test_cancel();
        }
    }
}
