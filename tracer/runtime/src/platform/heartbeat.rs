//! The few words of memory through which an execution and its watchdog speak.

use std::ffi::c_int;
use std::mem::offset_of;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use c11trace_format::control::{
    BATCH_COUNTS_OFFSET, STEPS_OFFSET, STOP_SIGNAL, TRACE_BYTES_OFFSET, TRACE_OFFSET,
};

use super::pointer::Ptr;

/// The signal by which the watchdog gets an execution's attention: `SIGRTMAX - 1`.
pub const WATCHDOG_SIGNAL: c_int = STOP_SIGNAL;

static ASKED_TO_STOP: AtomicBool = AtomicBool::new(false);

/// Notes that `c11run` has sent the signal itself. From then on it means that the time is up.
pub fn ask_to_stop() {
    ASKED_TO_STOP.store(true, Relaxed);
}

pub fn is_asked_to_stop() -> bool {
    ASKED_TO_STOP.load(Relaxed)
}

/// What the watchdog's signal means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    LookForSpin,
    Stuck,
    TimeIsUp,
}

/// What an execution shows its watchdog.
#[derive(Default)]
#[repr(C)]
pub struct Heartbeat {
    /// `c11run` reads these two as well.
    pub steps: AtomicU64,
    pub trace_bytes: AtomicU64,
    /// How many thread contexts it has needed, which the server then keeps ready.
    pub contexts: AtomicU64,
    pub threads: AtomicU32,
    /// Whether the runtime is knowingly waiting for the outside, or the program has been replaced.
    pub listening: AtomicBool,
    request: AtomicU8,
    /// Whether a plan lies where the trace goes, handed back by a server that it does not fit.
    pub holds_plan: AtomicBool,
    /// Whether a server's child has become a server itself.
    pub has_snapshot: AtomicBool,
    /// The process that is carrying the execution out, or 0 while that is being forked.
    pub process: AtomicI32,
    /// The option of that name, with what has been added to it.
    pub timeout: AtomicU32,
    /// The number of the latest execution, above [`RUNNING`] and [`DOOMED`].
    execution: AtomicU64,
    /// See [`BATCH_COUNTS_OFFSET`].
    pub batch_bytes: AtomicU32,
    pub batch_taken: AtomicU32,
    pub shelf_bytes: AtomicU32,
    /// What an execution that can be shelved has written to stdout and to stderr, or all ones.
    pub output_bytes: [AtomicU16; 2],
}

const RUNNING: u64 = 1;
/// Its watchdog is ending it. The process then starts no other, which might get the signal instead.
const DOOMED: u64 = 2;

const _: () = assert!(
    size_of::<Heartbeat>() <= TRACE_OFFSET
        && offset_of!(Heartbeat, steps) == STEPS_OFFSET
        && offset_of!(Heartbeat, trace_bytes) == TRACE_BYTES_OFFSET
        && offset_of!(Heartbeat, batch_bytes) == BATCH_COUNTS_OFFSET
);

impl Heartbeat {
    pub fn private() -> &'static Self {
        Box::leak(Box::new(Self { execution: RUNNING.into(), ..Self::default() }))
    }

    /// # Safety
    /// The place must be aligned, start as zeros, stay mapped, and be written only as this type.
    pub unsafe fn at(shared: Ptr<Self>) -> &'static Self {
        // SAFETY: the caller's promise. Zeros are valid for every field.
        unsafe { &*shared.raw() }
    }

    /// Begins the next execution.
    pub fn begin(&self) {
        self.timeout.store(0, Relaxed);
        self.steps.store(0, Relaxed);
        self.trace_bytes.store(0, Relaxed);
        self.listening.store(false, Relaxed);
        self.request.store(0, Relaxed);
        self.execution.store((self.executions() + 1) << 2 | RUNNING, SeqCst);
    }

    /// How many have begun.
    pub fn executions(&self) -> u64 {
        self.execution.load(SeqCst) >> 2
    }

    pub fn is_running(&self) -> bool {
        self.execution.load(SeqCst) & RUNNING != 0
    }

    /// Ends the execution, for a server whose child is gone.
    pub fn end(&self) {
        self.execution.fetch_and(!RUNNING, SeqCst);
    }

    /// The same for a process that would go on to the next. Says whether it may.
    pub fn end_unless_doomed(&self) -> bool {
        let end = |state| (state & DOOMED == 0).then_some(state & !RUNNING);
        self.execution.fetch_update(SeqCst, SeqCst, end).is_ok()
    }

    /// Says whether the execution with this number is still under way. If so, it is its process's last.
    pub fn doom(&self, number: u64) -> bool {
        let doom = |state| (state & !DOOMED == number << 2 | RUNNING).then_some(state | DOOMED);
        self.execution.fetch_update(SeqCst, SeqCst, doom).is_ok()
    }

    pub fn request(&self) -> Request {
        if is_asked_to_stop() {
            return Request::TimeIsUp;
        }
        [Request::LookForSpin, Request::Stuck, Request::TimeIsUp]
            [usize::from(self.request.load(Relaxed)) % 3]
    }

    /// Gives the execution so many more seconds.
    pub fn extend(&self, seconds: u32) {
        self.timeout.store(self.timeout.load(Relaxed).saturating_add(seconds), Relaxed);
        self.set_request(Request::LookForSpin);
    }

    /// Says what the next [`WATCHDOG_SIGNAL`] means.
    pub fn set_request(&self, request: Request) {
        self.request.store(request as u8, Relaxed);
    }
}
