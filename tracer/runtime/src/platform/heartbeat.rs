//! The few words of memory through which an execution and its watchdog speak.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use c11trace_format::control::{STOP_SIGNAL, TRACE_OFFSET};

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
    /// `c11run` reads this too.
    pub steps: AtomicU64,
    pub trace_bytes: AtomicU64,
    /// How many thread contexts it has needed, which the server then keeps ready.
    pub contexts: AtomicU64,
    pub threads: AtomicU32,
    /// Whether the runtime is knowingly waiting for the outside, or the program has been replaced.
    pub listening: AtomicBool,
    request: AtomicU8,
}

const _: () = assert!(size_of::<Heartbeat>() <= TRACE_OFFSET);

impl Heartbeat {
    pub fn private() -> &'static Self {
        Box::leak(Box::default())
    }

    pub fn at(shared: Ptr<Self>) -> &'static Self {
        // SAFETY: the mapping is page-aligned and never unmapped. It starts as zeros, which are valid
        // for every field, and is written only through this type.
        unsafe { &*shared.raw() }
    }

    pub fn reset(&self) {
        self.steps.store(0, Relaxed);
        self.trace_bytes.store(0, Relaxed);
        self.listening.store(false, Relaxed);
        self.request.store(0, Relaxed);
    }

    pub fn request(&self) -> Request {
        if is_asked_to_stop() {
            return Request::TimeIsUp;
        }
        [Request::LookForSpin, Request::Stuck, Request::TimeIsUp]
            [usize::from(self.request.load(Relaxed)) % 3]
    }

    /// Says what the next [`WATCHDOG_SIGNAL`] means.
    pub fn set_request(&self, request: Request) {
        self.request.store(request as u8, Relaxed);
    }
}
