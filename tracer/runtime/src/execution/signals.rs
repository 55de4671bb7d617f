//! Signals among fibers. Masks and pending sets are kept here, for each thread.
//!
//! The kernel only ever calls the runtime's handler. The program's handler runs in the thread that the
//! signal is for, at its next scheduling decision or as it wakes, and after all that the sender did.

use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Outcome, Pc, ThreadId};
use libc::{siginfo_t, ucontext_t};

use super::time::{Alarm, Instant, Patience};
use super::wait::WakeReason;
use super::{Entry, Execution, Key};
use crate::platform::heartbeat::Request;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::signal::{self, bit};
use crate::platform::sys;

/// Signals that the kernel delivered while the runtime was in use.
pub static ARRIVED: AtomicU64 = AtomicU64::new(0);

/// Signals whose default action does not end the process.
const HARMLESS: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGURG)
    | bit(libc::SIGWINCH)
    | bit(libc::SIGCONT)
    | bit(libc::SIGTSTP)
    | bit(libc::SIGTTIN)
    | bit(libc::SIGTTOU);

/// Signals by which someone asks the process to stop, through no fault of its own.
const REQUESTS: u64 =
    bit(libc::SIGINT) | bit(libc::SIGTERM) | bit(libc::SIGHUP) | bit(libc::SIGQUIT);

type Handler = extern "C-unwind" fn(c_int, Ptr<siginfo_t>, Ptr<ucontext_t>);

/// What the program has asked to happen.
#[derive(Clone, Copy, Default)]
pub struct Action {
    /// `SIG_DFL`, `SIG_IGN` or a [`Handler`].
    pub handler: usize,
    pub mask: u64,
    pub flags: c_int,
}

impl Action {
    pub fn does_nothing(self, signal: c_int) -> bool {
        self.handler == libc::SIG_IGN
            || (self.handler == libc::SIG_DFL && HARMLESS & bit(signal) != 0)
    }
}

#[derive(Default)]
pub struct ThreadSignals {
    pub mask: u64,
    pub pending: u64,
    /// What it is waiting for in `sigwait`.
    pub awaited: u64,
    /// Its mask and pins before the outermost handler that it is in.
    pub outer: Option<(u64, u32)>,
    /// Whether it has run a handler since this was cleared, and whether a call then starts again.
    pub handled: Option<bool>,
}

impl ThreadSignals {
    pub fn with_mask(mask: u64) -> Self {
        Self { mask, ..Self::default() }
    }
}

pub struct Signals {
    pub actions: Box<[Action; 65]>,
    /// Those for which the kernel calls the runtime's handler.
    pub caught: u64,
    pub inherited_mask: u64,
    /// For any thread that will take them.
    pub pending: u64,
    /// Set for good at the first signal, so that programs with none pay one test.
    pub may_be_pending: bool,
    /// The deadline and period of `alarm` or `setitimer`.
    pub timer: Option<(Instant, u64)>,
}

impl Execution {
    /// Sends a signal to a thread, or to the process.
    pub fn post_signal(&mut self, signal: c_int, to: Option<ThreadId>) {
        let awaits = |thread: &ThreadId| self.threads[*thread].signals.awaited & bit(signal) != 0;
        let wants = |thread: &ThreadId| {
            self.threads[*thread].signals.mask & bit(signal) == 0 || awaits(thread)
        };
        // As in the kernel, the main thread comes first.
        let taker = to.or_else(|| self.threads.living().find(wants));
        let matters = !self.signals.actions[signal as usize].does_nothing(signal);
        let woken = taker.filter(|thread| awaits(thread) || (matters && wants(thread)));
        match taker {
            Some(thread) => self.threads[thread].signals.pending |= bit(signal),
            None => self.signals.pending |= bit(signal),
        }
        self.signals.may_be_pending = true;
        self.scheduler.progress();
        if let Some(thread) = woken {
            self.wake(thread, WakeReason::Interrupted);
        }
    }

    /// A forked child has no pending signal and no timer.
    pub(super) fn forget_signals_of_parent(&mut self) {
        (self.signals.pending, self.thread().signals.pending) = (0, 0);
        self.set_interval_timer(None);
    }

    pub fn set_interval_timer(&mut self, timer: Option<(Instant, u64)>) {
        if let Some((deadline, _)) = std::mem::replace(&mut self.signals.timer, timer) {
            self.clock.cancel(deadline, Alarm::Signal);
        }
        if let Some((deadline, _)) = timer {
            self.clock.set(deadline, Alarm::Signal, Patience::Timeout, self.scheduler.steps());
        }
    }

    pub(super) fn ring_interval_timer(&mut self) {
        let period = self.signals.timer.map_or(0, |(_, period)| period);
        self.set_interval_timer(
            self.clock.after(period).filter(|_| period > 0).map(|next| (next, period)),
        );
        self.post_signal(libc::SIGALRM, None);
    }

    /// Takes one of `set` off the running thread's pending signals, or the process's.
    pub fn pop_signal(&mut self, set: u64) -> Option<c_int> {
        let own = &mut self.threads[self.me].signals.pending;
        let pending = if *own & set != 0 { own } else { &mut self.signals.pending };
        let signal =
            (*pending & set != 0).then(|| (*pending & set).trailing_zeros() as c_int + 1)?;
        *pending &= !bit(signal);
        self.acquire(Pc(0), Key::signal(signal));
        Some(signal)
    }

    /// Ends the process as the signal's default action would.
    pub fn die_by(&mut self, signal: c_int, top: &[Pc], address: u64, stack_overflow: bool) -> ! {
        let outcome = if REQUESTS & bit(signal) != 0 && !self.explored && self.processes.is_first()
        {
            Outcome::Abandoned { reason: format!("stopped by signal {signal}") }
        } else {
            Outcome::Crash { signal, address, stack_overflow }
        };
        self.end_trace(outcome, self.thread_states(top));
        if self.is_servers_execution() {
            sys::flush_stdout();
        }
        signal::die(signal, self.is_servers_execution())
    }
}

impl Entry {
    /// Posts the signals that arrived while the runtime was in use, and heeds the watchdog.
    pub fn collect_signals(&mut self) {
        if ARRIVED.load(Relaxed) != 0 {
            let arrived = ARRIVED.swap(0, Relaxed);
            (1..=64)
                .filter(|&signal| arrived & bit(signal) != 0)
                .for_each(|signal| self.post_signal(signal, None));
        }
        if self.heartbeat.request() == Request::TimeIsUp {
            self.stop(self.time_is_up());
        }
    }

    /// Acts on the running thread's pending signals, and says whether a handler ran.
    #[cold]
    pub fn take_signals(&mut self) -> bool {
        let site = self.site();
        if let Some(outcome) = self.verdict.take() {
            self.stop_at(&[site], outcome);
        }
        self.test_asynchronous_cancel();
        let mut handled = false;
        loop {
            let ThreadSignals { mask, awaited, .. } = self.thread().signals;
            let Some(signal) = self.pop_signal(!mask & !awaited) else { return handled };
            let (mut info, mut context) = (siginfo_t::zeroed(), ucontext_t::zeroed());
            info.si_signo = signal;
            if self.run_handler(signal, Ptr::to(&mut info), Ptr::to(&mut context), false) {
                handled = true;
            } else if !self.signals.actions[signal as usize].does_nothing(signal) {
                self.die_by(signal, &[site], 0, false);
            }
        }
    }

    /// Runs the program's handler for a signal, if it has one. One that `interrupts` the thread at an
    /// arbitrary place, perhaps under a lock of the C library, is not preempted.
    pub fn run_handler(
        &mut self,
        signal: c_int,
        info: Ptr<siginfo_t>,
        context: Ptr<ucontext_t>,
        interrupts: bool,
    ) -> bool {
        let mut action = self.signals.actions[signal as usize];
        if matches!(action.handler, libc::SIG_DFL | libc::SIG_IGN) {
            return false;
        }
        if action.flags & libc::SA_RESETHAND != 0 {
            self.signals.actions[signal as usize].handler = libc::SIG_DFL;
        }
        self.acquire(Pc(0), Key::signal(signal));
        let thread = self.thread();
        let before = (thread.signals.mask, thread.pins, thread.signals.outer);
        thread.signals.outer.get_or_insert((before.0, before.1));
        thread.signals.mask |=
            action.mask | if action.flags & libc::SA_NODEFER == 0 { bit(signal) } else { 0 };
        thread.pins += u32::from(interrupts);
        let handler: Handler = Ptr::to(&mut action.handler).cast().read();
        self.in_program(|| handler(signal, info, context));
        let thread = self.thread();
        (thread.signals.mask, thread.pins, thread.signals.outer) = before;
        thread.signals.handled = Some(action.flags & libc::SA_RESTART != 0);
        true
    }
}
