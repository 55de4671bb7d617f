//! Signals that have been sent and not yet taken, each with its `siginfo_t`.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::platform::pointer::Ptr;
use crate::platform::signal::bit;

/// The kernel's first real-time signal. From here on, signals of one number queue.
pub const FIRST_REAL_TIME: c_int = 32;

/// A `siginfo_t`, with the names that its fields have for a signal that was sent.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Info {
    pub signal: c_int,
    errno: c_int,
    pub code: c_int,
    padding: c_int,
    /// A process, or a timer.
    pub sender: c_int,
    /// The sender's user, or the timer's overrun.
    pub detail: c_int,
    pub value: u64,
    rest: [u64; 12],
}

const _: () = assert!(size_of::<Info>() == size_of::<libc::siginfo_t>());

impl Info {
    pub fn new(signal: c_int, code: c_int) -> Self {
        Self { signal, code, ..Self::default() }
    }
}

#[derive(Clone, Copy)]
pub struct Signal {
    pub info: Info,
    /// The timer that sent it, which waits for it to be taken.
    pub timer: Option<c_int>,
}

impl From<Info> for Signal {
    fn from(info: Info) -> Self {
        Self { info, timer: None }
    }
}

/// Those of one thread, or of the process. No queue here is empty.
#[derive(Default)]
pub struct Pending(BTreeMap<c_int, VecDeque<Signal>>);

impl Pending {
    pub fn set(&self) -> u64 {
        self.0.keys().fold(0, |set, &signal| set | bit(signal))
    }

    pub fn count(&self) -> usize {
        self.0.values().map(VecDeque::len).sum()
    }

    pub fn push(&mut self, signal: Signal) {
        let queue = self.0.entry(signal.info.signal).or_default();
        if queue.is_empty() || signal.info.signal >= FIRST_REAL_TIME || signal.timer.is_some() {
            queue.push_back(signal);
        }
    }

    /// The first of the lowest number in `set`.
    pub fn pop(&mut self, set: u64) -> Option<Signal> {
        let (&number, queue) = self.0.iter_mut().find(|(number, _)| set & bit(**number) != 0)?;
        let signal = queue.pop_front();
        if queue.is_empty() {
            self.0.remove(&number);
        }
        signal
    }
}

/// The numbers of the signals that the kernel delivered while the runtime was in use.
static ARRIVED: AtomicU64 = AtomicU64::new(0);
/// Their details, as far as there is room.
static DETAILS: [[AtomicU64; 16]; ROOM] = [const { [const { AtomicU64::new(0) }; _] }; _];
static COUNT: AtomicUsize = AtomicUsize::new(0);
const ROOM: usize = 256;

fn details(at: usize) -> Ptr<Info> {
    // SAFETY: the words may be written, and have room for one.
    unsafe { Ptr::at(DETAILS[at].as_ptr().expose_provenance() as u64) }
}

/// Keeps a signal for [`take_arrivals`]. It is for the kernel's handler, and may interrupt that.
pub fn keep_arrival(info: Info) {
    let at = COUNT.fetch_add(1, SeqCst);
    if at < ROOM {
        details(at).write(info);
    }
    ARRIVED.fetch_or(bit(info.signal), SeqCst);
}

pub fn has_arrivals() -> bool {
    ARRIVED.load(Relaxed) != 0
}

pub fn take_arrivals() -> Vec<Info> {
    let mut all = Vec::new();
    while has_arrivals() {
        let (mut numbers, first) = (ARRIVED.swap(0, SeqCst), all.len());
        let mut count = 0;
        while let Err(more) = COUNT.compare_exchange(count, 0, SeqCst, SeqCst) {
            all.extend((count..more.min(ROOM)).map(|at| details(at).read()));
            count = more;
        }
        if count > ROOM {
            all[first..].iter().for_each(|info| numbers &= !bit(info.signal));
            let lost = (1..=64).filter(|&signal| numbers & bit(signal) != 0);
            all.extend(lost.map(|signal| Info::new(signal, libc::SI_USER)));
        }
    }
    all
}
