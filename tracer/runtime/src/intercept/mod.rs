//! Functions of the C and C++ libraries that the runtime replaces, a file for each family.
//!
//! Each gives exactly the ordering that its specification does. `docs/reference/modelled.md` lists them.

mod affinity;
mod allocators;
mod at_exit;
mod atomic_wait;
mod barrier;
mod buffers;
mod c11_threads;
mod cancel;
mod channels;
mod children;
mod condition;
mod cookie_streams;
mod credentials;
mod cxx;
mod file_locks;
mod fortified;
mod futex;
mod io;
mod kernel_files;
mod keys;
mod library_locks;
mod lifetime;
mod loader;
mod locale;
mod memory;
mod mutex;
mod old_signal_calls;
mod once;
mod poll;
mod prebuilt;
mod process;
mod process_shared;
mod rwlock;
mod semaphore;
mod setters;
mod signal;
mod streams;
mod system;
mod system_calls;
mod thread;
mod thread_ids;
mod time;
mod timers;

use std::ffi::c_int;

pub use allocators::take_over_allocators;
pub use buffers::resolve_library_functions;
use c11trace_format::search::TIMEOUT;
pub use children::prepare_for_fork;
use libc::{clockid_t, timespec};
pub use prebuilt::stop_in_prebuilt_code;
pub use system_calls::{catch, find_c_library};
pub use thread::run_main;

use crate::execution::clock::{Instant, nanoseconds};
use crate::execution::operation::{Operation, Transition};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// How long a call may wait.
#[derive(Clone, Copy)]
enum Limit {
    Never,
    /// It fails at once.
    Try,
    At(clockid_t, Ptr<timespec>),
}

impl Limit {
    fn wall_clock(time: Ptr<timespec>) -> Self {
        Self::At(libc::CLOCK_REALTIME, time)
    }

    /// The deadline of a call that has to wait, or the error that it gives instead.
    fn deadline(self, rt: &Entry) -> Result<Option<Instant>, c_int> {
        match self {
            Self::Never => Ok(None),
            Self::Try => Err(libc::EBUSY),
            Self::At(clock @ (libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC), time) => {
                Ok(rt.clock.when(clock, nanoseconds(time.read()).ok_or(libc::EINVAL)?))
            }
            Self::At(..) => Err(libc::EINVAL),
        }
    }
}

/// The step before an operation on the object at `address`. `describe` gives the object's state and
/// what becomes of that, or nothing if no other thread can tell that it happens.
#[inline(always)]
fn step(
    rt: &mut Entry,
    address: u64,
    limit: Limit,
    describe: impl FnOnce(&mut Entry) -> Option<(u128, Transition)>,
) {
    // Others may run during this choice, so the state is read after it.
    let tries = match limit {
        Limit::Never => false,
        Limit::Try => true,
        Limit::At(..) => rt.step(Operation::Wait(None, true)) == TIMEOUT,
    };
    let operation = describe(rt).map_or(Operation::Unseen(address), |(state, transition)| {
        Operation::Object(
            Key::at(address),
            state,
            if tries { transition.trying() } else { transition },
        )
    });
    rt.step(operation);
}

/// The status of a pthread function.
fn status(result: Result<(), c_int>) -> c_int {
    result.err().unwrap_or(0)
}
