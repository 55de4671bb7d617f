//! When to give up on an execution that is not proved to hang. Each reason says what it assumes.
//!
//! The user may set the budget, and `c11run` may from the other executions. The program may too, by its own
//! alarm or watchdog. Otherwise only waiting uses it up.

use c11trace_format::options::Limit;
use c11trace_format::{Options, Outcome, ThreadId, ThreadState};
use rustc_hash::FxHashSet;

use crate::execution::clock::Instant;
use crate::execution::scene::Scene;
use crate::execution::threads::queue::{WaitKind, Waiting};
use crate::platform::sys::SECOND;

/// The steps for which threads may only wait, unless a soft limit is lower. A yield and a sleep count as
/// so many more, by what they cost on a real machine.
const MOST_STEPS: u64 = 150_000_000;
const YIELD: u64 = 25;
const SLEEP: u64 = 250;
/// So does a step of threads that count nothing, and so could only be freed by a rare interleaving.
const RECURRING: u64 = 25;
/// A loop that sleeps or reads the clock may have a deadline up to this far off.
const LONGEST_TIME: u64 = 3600 * SECOND;
/// No program's watchdog gives up sooner.
pub const SHORTEST_STALL: u64 = SECOND / 2;

#[derive(Clone, Copy, Default)]
struct Counts {
    steps: u64,
    yields: u64,
    sleeps: u64,
    time: Instant,
}

#[derive(Default)]
pub struct Budget {
    /// Only its yields and sleeps are kept up.
    counts: Counts,
    /// The counts since which every watch has found that the threads wait and see nothing new.
    waiting_since: Option<Counts>,
    /// Whether the last watch found that they come back to the same states.
    recurs: bool,
    /// What is no longer new.
    seen: FxHashSet<(u64, u64)>,
    /// The steps for which threads were set aside. Real time had a part in those.
    set_aside: u64,
    /// Since when every thread that can run has seemed to spin.
    spinning_since: Option<Instant>,
    /// A thread that is taking signals in the middle of a wait, as it was in that wait.
    interrupted: Option<(Waiting, ThreadState)>,
}

impl Budget {
    #[inline(always)]
    pub fn count_step(&mut self, yields: bool) {
        self.counts.yields += u64::from(yields);
    }

    pub fn count_sleep(&mut self) {
        self.counts.sleeps += 1;
    }

    pub fn count_set_aside(&mut self, steps: u64) {
        self.set_aside += steps;
    }

    pub fn note_spinning(&mut self, all_spin: bool, now: Instant) {
        self.spinning_since = all_spin.then(|| self.spinning_since.unwrap_or(now));
    }

    pub fn note_interrupted(&mut self, wait: Option<(Waiting, ThreadState)>) {
        self.interrupted = wait;
    }

    /// Takes in the values that waiting threads have shared, or that the threads are at work.
    pub fn see(&mut self, values: Option<Vec<(u64, u64)>>, recurs: bool, scene: &Scene<'_>) {
        self.recurs = recurs;
        let Some(values) = values else {
            return (self.waiting_since, self.seen) = Default::default();
        };
        let known = self.seen.len();
        self.seen.extend(values);
        if self.seen.len() > known || self.waiting_since.is_none() {
            self.waiting_since = Some(Counts {
                steps: scene.threads.steps(),
                time: scene.clock.now(),
                ..self.counts
            });
        }
    }

    pub fn only_waits(&self) -> bool {
        self.waiting_since.is_some()
    }

    /// The steps that the threads have waited, once that is too long.
    pub fn overdue(&self, options: &Options, scene: &Scene<'_>) -> Option<u64> {
        let since = self.waiting_since?;
        let (steps, is_late) =
            (scene.threads.steps() - since.steps, scene.clock.now() - since.time >= LONGEST_TIME);
        let sleeps = (self.counts.sleeps - since.sleeps) * u64::from(is_late);
        let weight = if self.recurs { RECURRING } else { 1 };
        let spent = weight * steps + YIELD * (self.counts.yields - since.yields) + SLEEP * sleeps;
        let soft =
            Some(options.max_steps).filter(|&it| it != 0 && options.is_soft(Limit::MaxSteps));
        let may_have_deadline = scene.clock.read_at() > since.steps && !is_late;
        (spent > soft.unwrap_or(MOST_STEPS).min(MOST_STEPS)
            && !may_have_deadline
            && scene.kernel.called_at().1 <= since.steps)
            .then_some(steps)
    }

    /// The step at which the execution ends whatever it does, and whether that is for being a runaway.
    pub fn last_step(&self, options: &Options, is_first: bool) -> Option<(u64, bool)> {
        let hard = (options.max_steps != 0 && !options.is_soft(Limit::MaxSteps))
            .then_some((options.max_steps, false));
        let runaway =
            (options.runaway != 0 && is_first).then_some((options.runaway + self.set_aside, true));
        hard.into_iter().chain(runaway).min()
    }

    /// The hang and its threads, if `outcome` is only how the program's own alarm or watchdog ended that.
    ///
    /// A thread that sleeps and then fails is not a watchdog just because others are idle. There must be
    /// a cycle of waits, or else the main thread must have been stuck, like all the others, for a long time.
    pub fn hang_behind(
        &self,
        outcome: &Outcome,
        threads: &[ThreadState],
        scene: &mut Scene<'_>,
    ) -> Option<(Outcome, Vec<ThreadState>)> {
        let me = scene.threads.me();
        let may_be_watchdog = match outcome {
            Outcome::Exited { status: 1.. } => true,
            Outcome::Crash { address: 0, signal, .. } => *signal != libc::SIGSEGV,
            Outcome::Assertion { .. } => false,
            _ => return None,
        };
        let interrupted = self.interrupted.as_ref().filter(|it| it.1.thread == me);
        let in_handler = !scene.kernel.signals().of(me).handlers.is_empty();
        let by_alarm =
            in_handler || matches!(outcome, Outcome::Crash { signal: libc::SIGALRM, .. });
        // A watchdog thread is no part of the hang. A thread that an alarm has interrupted is.
        let own = interrupted.map(|it| &it.1).or(threads.first().filter(|_| by_alarm));
        let stuck: Vec<ThreadState> = own.into_iter().chain(threads.get(1..)?).cloned().collect();

        let is_old = |since: Instant| scene.clock.now() - since >= SHORTEST_STALL;
        let is_blocked = |state: &ThreadState| {
            let own_wait = interrupted.filter(|_| state.thread == me).map(|it| it.0);
            own_wait.or(scene.threads[state.thread].waiting()).is_some_and(|wait| {
                wait.deadline.is_none() && is_old(wait.since) && !is_for_the_outside(wait.what)
            })
        };
        let blocked: Vec<ThreadState> = stuck.iter().filter(|it| is_blocked(it)).cloned().collect();
        if has_cycle(&blocked) {
            return Some((Outcome::Deadlock, blocked));
        }
        let spins =
            |state: &ThreadState| state.wait.is_none() && self.spinning_since.is_some_and(is_old);
        let awaits_me = |state: &ThreadState| holders(state).contains(&me);
        let is_hang = may_be_watchdog
            && stuck.iter().any(|state| state.thread == ThreadId(0))
            && stuck.iter().all(|state| is_blocked(state) || spins(state))
            && (own.is_some() || !stuck.iter().any(awaits_me));
        let reason = "every thread was spinning or blocked until the program gave up; c11trace assumes that it had hung".into();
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
