//! Signals among fibers. Masks and pending sets are kept here, for each thread.
//!
//! The kernel only ever calls the runtime's handler. The program's handler runs in the thread that the
//! signal is for, at its next scheduling decision or as it wakes, and after all that the sender did.

use std::ffi::c_int;
use std::ops::Range;

use c11trace_format::ThreadId;

use super::pending::{Info, Pending, Signal};
use crate::execution::clock::Clock;
use crate::execution::threads::Threads;
use crate::execution::threads::queue::WakeReason;
use crate::execution::trace::calls::CallStack;
use crate::platform::heartbeat::WATCHDOG_SIGNAL;
use crate::platform::signal::{bit, kernel_action, make_fault_stack};
use crate::platform::sys;

/// Signals that the running code brings on itself.
pub const FAULTS: u64 = bit(libc::SIGSEGV)
    | bit(libc::SIGBUS)
    | bit(libc::SIGFPE)
    | bit(libc::SIGILL)
    | bit(libc::SIGABRT)
    | bit(libc::SIGTRAP)
    | bit(libc::SIGSYS);

/// Signals whose default action does not end the process.
const HARMLESS: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGURG)
    | bit(libc::SIGWINCH)
    | bit(libc::SIGCONT)
    | bit(libc::SIGTSTP)
    | bit(libc::SIGTTIN)
    | bit(libc::SIGTTOU);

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

/// What a thread has given to `sigaltstack`.
#[derive(Clone, Default)]
pub struct AlternateStack {
    pub memory: Range<u64>,
    pub flags: c_int,
}

/// A handler that has not returned.
pub struct Activation {
    pub signal: c_int,
    /// Where its frames are.
    pub stack: Range<u64>,
    /// Whether it asked for the alternate stack.
    pub is_alternate: bool,
    pub pins: u32,
    /// The calls that it interrupted, if it is on another stack than they.
    pub calls: Option<CallStack>,
}

#[derive(Default)]
pub struct ThreadSignals {
    pub mask: u64,
    pending: Pending,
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
    pub fn is_on_alternate_stack(&self) -> bool {
        self.handlers.iter().any(|handler| handler.is_alternate)
    }
}

pub struct Signals {
    /// The one function that the kernel calls, and the signals for which it does.
    catcher: usize,
    caught: u64,
    actions: Box<[Action; 65]>,
    /// By slot.
    threads: Vec<ThreadSignals>,
    /// For any thread that will take them.
    pending: Pending,
    /// Set for good at the first signal, so that programs with none pay one test.
    may_be_pending: bool,
    /// Those for which `siginterrupt` has asked that calls fail and not start again.
    interrupting: u64,
}

impl Signals {
    /// Catches every signal that would end the process, so that the trace is ended first.
    pub fn install(catcher: usize) -> Self {
        make_fault_stack();
        let main =
            ThreadSignals { mask: sys::mask_signals(libc::SIG_SETMASK, 0), ..Default::default() };
        let (actions, pending) = (Box::new([Action::default(); 65]), Pending::default());
        let mut signals = Self {
            catcher,
            caught: 0,
            actions,
            threads: vec![main],
            pending,
            may_be_pending: false,
            interrupting: 0,
        };
        // The C library keeps two for itself.
        for signal in
            (1..32).chain(34..=64).filter(|&it| !matches!(it, libc::SIGKILL | libc::SIGSTOP))
        {
            let ignored =
                kernel_action(signal, None, 0) == libc::SIG_IGN && signal != WATCHDOG_SIGNAL;
            let handler = if ignored { libc::SIG_IGN } else { libc::SIG_DFL };
            signals.set_action(signal, Action { handler, ..Action::default() }, false);
        }
        signals
    }

    /// A forked child has one thread, and no pending signal.
    pub(super) fn restart_in_fork(&mut self, forking_thread: ThreadId) {
        self.threads = vec![std::mem::take(self.of(forking_thread))];
        (self.pending, self.threads[0].pending) = Default::default();
    }

    pub fn spawn(&mut self, parent: ThreadId, child: ThreadId) {
        self.threads.resize_with(self.threads.len().max(child.index() + 1), Default::default);
        *self.of(child) = ThreadSignals { mask: self.of(parent).mask, ..Default::default() };
    }

    #[inline(always)]
    pub fn of(&mut self, thread: ThreadId) -> &mut ThreadSignals {
        &mut self.threads[thread.index()]
    }

    #[inline(always)]
    pub fn may_be_pending(&self) -> bool {
        self.may_be_pending
    }

    /// Has threads look for signals from now on, and for what else interrupts them as a signal does.
    pub fn expect_interruptions(&mut self) {
        self.may_be_pending = true;
    }

    pub fn interrupting(&mut self) -> &mut u64 {
        &mut self.interrupting
    }

    pub fn action(&self, signal: c_int) -> Action {
        self.actions.get(signal as usize).copied().unwrap_or_default()
    }

    /// The same for a signal that is being handled.
    pub fn use_action(&mut self, signal: c_int) -> Action {
        let action = self.action(signal);
        if action.flags & libc::SA_RESETHAND != 0 && action.handler != libc::SIG_IGN {
            self.actions[signal as usize].handler = libc::SIG_DFL;
        }
        action
    }

    pub fn is_caught(&self, signal: c_int) -> bool {
        self.caught & bit(signal) != 0
    }

    /// Also tells the kernel what to do. A signal that does nothing is caught only if it is `awaited`.
    pub fn set_action(&mut self, signal: c_int, action: Action, awaited: bool) {
        self.actions[signal as usize] = action;
        // What the program does with the runtime's own signals stays within the runtime.
        let action = if matches!(signal, WATCHDOG_SIGNAL | libc::SIGSYS | libc::SIGSEGV) {
            Action::default()
        } else {
            action
        };
        let kept = action.flags & (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT | libc::SA_RESTART);
        if action.does_nothing(signal) && !awaited {
            self.caught &= !bit(signal);
            kernel_action(signal, Some(action.handler), kept);
            return;
        }
        let own_stack = FAULTS & !bit(libc::SIGSYS) & bit(signal) != 0 || signal == WATCHDOG_SIGNAL;
        let flags = (libc::SA_SIGINFO | libc::SA_NODEFER | kept)
            | if own_stack { libc::SA_ONSTACK } else { 0 }
            | if action.handler == libc::SIG_DFL { libc::SA_RESTART } else { 0 };
        self.caught |= bit(signal);
        kernel_action(signal, Some(self.catcher), flags);
    }

    /// Sends a signal to a thread, or to the process. Says whether it is pending, as it is unless it
    /// would be taken at once and do nothing.
    pub fn post(
        &mut self,
        signal: Signal,
        to: Option<ThreadId>,
        threads: &mut Threads,
        clock: &mut Clock,
    ) -> bool {
        let number = signal.info.signal;
        let awaits = |thread: &ThreadId| self.threads[thread.index()].awaited & bit(number) != 0;
        let allows = |thread: &ThreadId| self.threads[thread.index()].mask & bit(number) == 0;
        // One whose wait is over has a signal to take already.
        let wants = |thread: &ThreadId| {
            if awaits(thread) { threads[*thread].waiting().is_some() } else { allows(thread) }
        };
        // As in the kernel, the main thread comes first.
        let taker = to.or_else(|| threads.living().find(wants));
        let is_awaited = taker.as_ref().is_some_and(awaits);
        let woken = taker.filter(|thread| is_awaited || allows(thread));
        if woken.is_some() && !is_awaited && self.action(number).does_nothing(number) {
            return false;
        }
        match taker.filter(|_| to.is_some() || !is_awaited) {
            Some(thread) => self.of(thread).pending.push(signal),
            None => self.pending.push(signal),
        }
        self.may_be_pending = true;
        threads.progress();
        woken.inspect(|&thread| threads.wake(thread, WakeReason::Interrupted, clock));
        true
    }

    /// Sends one that the kernel has delivered. Those that a thread brings on itself go to that thread.
    pub fn post_arrival(&mut self, info: Info, threads: &mut Threads, clock: &mut Clock) {
        let is_own = (info.signal == libc::SIGPIPE || info.code == libc::SI_TKILL)
            && info.sender == threads.pid();
        let to = Some(threads.me()).filter(|&me| is_own && threads[me].is_live());
        self.post(info.into(), to, threads, clock);
    }

    /// Takes one of `set` off a thread's pending signals, or else the process's.
    pub(super) fn pop(&mut self, thread: ThreadId, set: u64) -> Option<Signal> {
        self.of(thread).pending.pop(set).or_else(|| self.pending.pop(set))
    }

    pub fn pending_for(&self, thread: ThreadId) -> u64 {
        self.threads[thread.index()].pending.set() | self.pending.set()
    }

    pub fn count_pending(&self, threads: &Threads) -> usize {
        let own = threads.living().map(|thread| self.threads[thread.index()].pending.count());
        self.pending.count() + own.sum::<usize>()
    }
}
