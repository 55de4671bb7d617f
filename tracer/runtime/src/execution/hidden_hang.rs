//! Sees the hang behind a failure that the program's own alarm or watchdog thread brought about.
//!
//! A thread that sleeps and then fails is not a watchdog just because others are idle. There must be
//! a cycle of waits, or else the main thread must have been stuck, like all the others, for a long time.

use c11trace_format::{Outcome, ThreadId, ThreadState};

use super::time::Instant;
use super::wait::{WaitKind, Waiting};
use super::{Entry, Execution};
use crate::platform::sys::SECOND;

/// No watchdog gives up sooner.
const SHORTEST_STALL: u64 = SECOND / 2;

#[derive(Default)]
pub struct Stall {
    /// Since when every thread that can run has been spinning.
    spinning_since: Option<Instant>,
    /// A thread that is taking signals in the middle of a wait, as it was in that wait.
    interrupted: Option<(Waiting, ThreadState)>,
}

impl Entry {
    /// Takes the signals that have ended a wait. A handler may end the program from there.
    #[cold]
    pub(super) fn take_signals_in_wait(&mut self, waiting: Waiting) {
        if self.clock.now() - waiting.since >= SHORTEST_STALL {
            let state = self.thread_state(self.me, &[self.site()]);
            let wait = Some(self.describe(waiting));
            self.stall.interrupted = Some((waiting, ThreadState { wait, ..state }));
        }
        self.take_signals();
        self.stall.interrupted = None;
    }
}

impl Execution {
    /// Comes at each review, before time passes.
    pub(super) fn note_stall(&mut self) {
        let since = self.stall.spinning_since.unwrap_or(self.clock.now());
        self.stall.spinning_since = self.scheduler.all_are_spinning().then_some(since);
    }

    /// The hang and its threads, if `outcome` is only how that was ended.
    pub(super) fn hang_behind(
        &self,
        outcome: &Outcome,
        threads: &[ThreadState],
    ) -> Option<(Outcome, Vec<ThreadState>)> {
        let may_be_watchdog = match outcome {
            Outcome::Exited { status: 1.. } => true,
            Outcome::Crash { address: 0, signal, .. } => *signal != libc::SIGSEGV,
            Outcome::Assertion { .. } => false,
            _ => return None,
        };
        let interrupted = self.stall.interrupted.as_ref().filter(|it| it.1.thread == self.me);
        let in_handler = !self.threads[self.me].signals.handlers.is_empty();
        let by_alarm =
            in_handler || matches!(outcome, Outcome::Crash { signal: libc::SIGALRM, .. });
        // A watchdog thread is no part of the hang. A thread that an alarm has interrupted is.
        let own = interrupted.map(|it| &it.1).or(threads.first().filter(|_| by_alarm));
        let stuck: Vec<ThreadState> = own.into_iter().chain(threads.get(1..)?).cloned().collect();

        let is_old = |since: Instant| self.clock.now() - since >= SHORTEST_STALL;
        let is_blocked = |state: &ThreadState| {
            let own_wait = interrupted.filter(|_| state.thread == self.me).map(|it| it.0);
            own_wait.or(self.threads[state.thread].waiting).is_some_and(|wait| {
                wait.deadline.is_none() && is_old(wait.since) && !is_for_the_outside(wait.what)
            })
        };
        let blocked: Vec<ThreadState> = stuck.iter().filter(|it| is_blocked(it)).cloned().collect();
        if has_cycle(&blocked) {
            return Some((Outcome::Deadlock, blocked));
        }
        let spins = |state: &ThreadState| {
            state.wait.is_none() && self.stall.spinning_since.is_some_and(is_old)
        };
        let awaits_me = |state: &ThreadState| holders(state).contains(&self.me);
        let is_hang = may_be_watchdog
            && stuck.iter().any(|state| state.thread == ThreadId(0))
            && stuck.iter().all(|state| is_blocked(state) || spins(state))
            && (own.is_some() || !stuck.iter().any(awaits_me));
        let reason = "every thread was spinning or blocked until the program gave up".into();
        let hang = if blocked.len() == stuck.len() {
            Outcome::Deadlock
        } else {
            Outcome::Timeout { reason }
        };
        is_hang.then_some((hang, stuck))
    }
}

fn is_for_the_outside(what: WaitKind) -> bool {
    use WaitKind::{Child, Descriptors, OtherProcess, Signal, Sleep};
    matches!(what, Child | Descriptors | OtherProcess | Signal | Sleep)
}

fn holders(state: &ThreadState) -> &[ThreadId] {
    state.wait.as_ref().map_or(&[], |wait| &wait.holders)
}

/// Whether some of these threads wait for one another. It drops those that wait for none of the rest.
fn has_cycle(blocked: &[ThreadState]) -> bool {
    let mut rest: Vec<&ThreadState> = blocked.iter().collect();
    loop {
        let threads: Vec<ThreadId> = rest.iter().map(|state| state.thread).collect();
        rest.retain(|state| holders(state).iter().any(|holder| threads.contains(holder)));
        if rest.len() == threads.len() {
            return !rest.is_empty();
        }
    }
}
