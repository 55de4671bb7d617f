//! Signals among fibers. Masks and pending sets are kept here, for each thread.
//!
//! The kernel only ever calls the runtime's handler. The program's handler runs in the thread that the
//! signal is for, at its next scheduling decision or as it wakes, and after all that the sender did.

use std::ffi::c_int;
use std::mem::offset_of;

use c11trace_format::{Outcome, Pc, ThreadId};
use libc::ucontext_t;

use super::handlers::{Activation, AlternateStack, Occasion};
pub use super::pending_signals::ARRIVED;
use super::pending_signals::{Info, Pending, Signal, take_arrivals};
use super::timers::Timers;
use super::wait::WakeReason;
use super::{Entry, Execution, Key};
use crate::platform::heartbeat::Request;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::signal::{self, bit};
use crate::platform::sys;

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

/// What the program has asked to happen.
#[derive(Clone, Copy, Default)]
pub struct Action {
    /// `SIG_DFL`, `SIG_IGN` or a function.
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
    pub pending: Pending,
    /// What it is waiting for in `sigwait`.
    pub awaited: u64,
    /// The handlers that it is in, the outermost first.
    pub handlers: Vec<Activation>,
    pub alternate: AlternateStack,
    /// The signal that it is sending to itself, or 0.
    pub raising: c_int,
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
    pub pending: Pending,
    /// Set for good at the first signal, so that programs with none pay one test.
    pub may_be_pending: bool,
    /// Those for which `siginterrupt` has asked that calls fail and not start again.
    pub interrupting: u64,
    pub timers: Timers,
}

impl Signals {
    pub fn new(inherited_mask: u64) -> Self {
        Self {
            actions: Box::new([Action::default(); 65]),
            caught: 0,
            inherited_mask,
            pending: Pending::default(),
            may_be_pending: false,
            interrupting: 0,
            timers: Timers::default(),
        }
    }
}

impl Execution {
    /// Sends a signal to a thread, or to the process. Says whether it is pending, as it is unless it
    /// would be taken at once and do nothing.
    pub fn post_signal(&mut self, signal: Signal, to: Option<ThreadId>) -> bool {
        let number = signal.info.signal;
        let awaits = |thread: &ThreadId| self.threads[*thread].signals.awaited & bit(number) != 0;
        let allows = |thread: &ThreadId| self.threads[*thread].signals.mask & bit(number) == 0;
        // One whose wait is over has a signal to take already.
        let wants = |thread: &ThreadId| {
            if awaits(thread) { self.threads[*thread].waiting.is_some() } else { allows(thread) }
        };
        // As in the kernel, the main thread comes first.
        let taker = to.or_else(|| self.threads.living().find(wants));
        let is_awaited = taker.as_ref().is_some_and(awaits);
        let woken = taker.filter(|thread| is_awaited || allows(thread));
        if woken.is_some()
            && !is_awaited
            && self.signals.actions[number as usize].does_nothing(number)
        {
            return false;
        }
        match taker.filter(|_| to.is_some() || !is_awaited) {
            Some(thread) => self.threads[thread].signals.pending.push(signal),
            None => self.signals.pending.push(signal),
        }
        self.signals.may_be_pending = true;
        self.scheduler.progress();
        if let Some(thread) = woken {
            self.wake(thread, WakeReason::Interrupted);
        }
        true
    }

    /// Sends one that the kernel has delivered. Those that a thread brings on itself go to that thread.
    pub(super) fn post_arrival(&mut self, info: Info) {
        let is_own = info.signal == libc::SIGPIPE || info.code == libc::SI_TKILL;
        let to =
            Some(self.me).filter(|&me| is_own && info.sender == self.pid && self.threads[me].live);
        self.post_signal(info.into(), to);
    }

    /// A forked child has no pending signal and no timer.
    pub(super) fn forget_signals_of_parent(&mut self) {
        (self.signals.pending, self.thread().signals.pending) = Default::default();
        self.delete_all_timers();
    }

    /// Takes one of `set` off the running thread's pending signals, or the process's.
    pub fn pop_signal(&mut self, set: u64) -> Option<Info> {
        let own = self.thread().signals.pending.pop(set);
        let signal = own.or_else(|| self.signals.pending.pop(set))?;
        self.acquire(Pc(0), Key::signal(signal.info.signal));
        Some(self.resume_timer(signal))
    }

    /// Drops a signal wherever it is pending, as ignoring it does.
    pub fn discard_signal(&mut self, number: c_int) {
        for thread in Vec::from_iter(self.threads.living().map(Some).chain([None])) {
            while let Some(signal) = match thread {
                Some(thread) => self.threads[thread].signals.pending.pop(bit(number)),
                None => self.signals.pending.pop(bit(number)),
            } {
                self.resume_timer(signal);
            }
        }
    }

    pub fn count_pending_signals(&self) -> usize {
        let own = self.threads.living().map(|thread| self.threads[thread].signals.pending.count());
        self.signals.pending.count() + own.sum::<usize>()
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
        take_arrivals().into_iter().for_each(|info| self.post_arrival(info));
        self.resume_cpu_timers();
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
            let Some(info) = self.pop_signal(!mask & !awaited) else { return handled };
            if self.deliver(info, site) {
                handled = true;
            } else if !self.signals.actions[info.signal as usize].does_nothing(info.signal) {
                self.die_by(info.signal, &[site], 0, false);
            }
        }
    }

    /// The handler finds that it has interrupted the call at `site`. Of the other registers it is
    /// told nothing.
    #[inline(never)]
    fn deliver(&mut self, mut info: Info, site: Pc) -> bool {
        let mut context = ucontext_t::zeroed();
        context.uc_mcontext.gregs[libc::REG_RIP as usize] = site.0 as i64;
        context.uc_mcontext.gregs[libc::REG_RSP as usize] = self.caller.slot as i64 + 8;
        let context = Ptr::to(&mut context);
        context.field(offset_of!(ucontext_t, uc_sigmask)).write(self.thread().signals.mask);
        self.run_handler(Ptr::to(&mut info), context, Occasion::Call)
    }
}
