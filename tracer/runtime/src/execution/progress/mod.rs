//! Whether the execution gets anywhere.
//!
//! One test proves that it does not: the threads' state [recurs](super::recurrence) exactly during a
//! [`watch`]. Only that skips time, or makes a hang certain. One [`budget`] ends what is not proved. The
//! scheduler's guesses, and the steps counted here, only say when to look, and a replay looks at the same.

pub mod budget;
mod footprint;
pub mod plain_loops;
mod watch;

use std::collections::BTreeMap;

use c11trace_format::options::Limit;
use c11trace_format::{Options, Outcome, Pc, ThreadId, ThreadState};

use super::clock::{Alarm, Instant};
use super::operation::{Operation, Step};
use super::scene::Scene;
use crate::platform::sys::SECOND;
use budget::Budget;
use plain_loops::PlainLoops;
use watch::{Diagnosis, Watch};

/// A quick watch comes once all threads have seemed to spin for so many steps, and looks for loops of so
/// many. Both double whenever it proves nothing.
const QUIET: u64 = 512;
const SHORT_REACH: u32 = 32;
/// A step costs about as much as copying so many bytes.
const BYTES_IN_A_STEP: u64 = 256;
/// A thorough one comes whatever they seem to do: after so many steps, then ever more rarely.
const FIRST_GAP: u64 = 100_000;
const LONGEST_GAP: u64 = 8_000_000;
const LONG_REACH: u32 = 1024;

pub enum Verdict {
    /// Nothing changes until then.
    Skip(Instant),
    /// The threads get nowhere, for this reason.
    Hang(String),
    /// The execution is over a limit.
    Overrun(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Quick,
    Thorough,
    /// It lasts until a limit ends the execution, to find where each thread loops.
    Last,
}

#[derive(Default)]
pub struct Progress {
    watch: Option<(Box<Watch>, Purpose)>,
    /// The step at which the last watch and the last thorough one ended.
    watched_at: u64,
    thorough_at: u64,
    /// The quick watches that have failed in a row, and the steps that the last watch has cost.
    failures: u32,
    cost: u64,
    /// Where the last watch found threads looping.
    sites: BTreeMap<ThreadId, Vec<Pc>>,
    budget: Budget,
    plain_loops: PlainLoops,
    /// An outcome with which the thread being resumed is to end the execution.
    handed_over: Option<Outcome>,
}

impl Progress {
    #[inline(always)]
    pub fn budget(&mut self) -> &mut Budget {
        &mut self.budget
    }

    /// A thread begins a wait that has a deadline.
    pub fn count_sleep(&mut self, thread: ThreadId) {
        self.budget.count_sleep();
        self.watch.iter_mut().for_each(|(watch, _)| watch.note_pause(thread));
    }

    pub fn plain_loops(&mut self) -> &mut PlainLoops {
        &mut self.plain_loops
    }

    pub fn hand_over(&mut self, outcome: Option<Outcome>) -> Option<Outcome> {
        std::mem::replace(&mut self.handed_over, outcome)
    }

    /// Whether it wants every step and plain access, and whether the threads' state with them.
    pub fn wants_all(&self) -> (bool, bool) {
        let is_hopeful = self.watch.as_ref().is_some_and(|(watch, _)| !watch.is_hopeless());
        let compares = is_hopeful || self.plain_loops.is_looking();
        (compares || self.watch.is_some() || self.plain_loops.has_spins(), compares)
    }

    /// Comes every few hundred steps, before time passes.
    pub fn review(&mut self, options: &Options, scene: &mut Scene<'_>) -> Option<Verdict> {
        let (now, all_spin) = (scene.threads.steps(), scene.threads.scheduler().all_are_spinning());
        self.budget.note_spinning(all_spin, scene.clock.now());
        self.plain_loops.stop_looking();
        let last = self.budget.last_step(options, scene.kernel.processes().is_first());
        let left = last.map_or(u64::MAX, |(step, _)| step.saturating_sub(now));
        if let (0, Some((_, is_runaway))) = (left, last) {
            return Some(Verdict::Overrun(match is_runaway {
                true => format!(
                    "it took more than {} steps, over a thousand times as many as any execution that ended; c11trace assumes that it would never end",
                    options.runaway
                ),
                false => format!("it took more than {} steps (max_steps)", options.max_steps),
            }));
        }
        let scheduler = scene.threads.scheduler();
        let quiet = now - scheduler.progress_at().max(self.watched_at);
        if self.watch.is_some() || scheduler.is_holding() || scene.clock.is_per_thread() {
            return None;
        }
        let is_near_end =
            now > FIRST_GAP && left < 4 * u64::from(LONG_REACH) * scene.threads.live() as u64;
        let gap = self.thorough_at.clamp(FIRST_GAP, LONGEST_GAP);
        let is_overdue =
            now - self.thorough_at > FIRST_GAP && self.budget.overdue(options, scene).is_some();
        let (purpose, reach) = match () {
            () if is_near_end => (Purpose::Last, LONG_REACH),
            () if now - self.thorough_at >= gap || is_overdue => (Purpose::Thorough, LONG_REACH),
            () if all_spin && quiet >= self.cost.max(QUIET << self.failures) => {
                (Purpose::Quick, LONG_REACH.min(SHORT_REACH << self.failures))
            }
            () => return None,
        };
        self.watch = Some((Box::new(Watch::begin(reach, scene)), purpose));
        None
    }

    /// Takes in a step. During a watch it says whether the thread is to give way, and no other may preempt it.
    pub fn step(
        &mut self,
        operation: Operation,
        step: Step,
        options: &Options,
        scene: &mut Scene<'_>,
    ) -> (Option<bool>, Option<Verdict>) {
        let Some((watch, purpose)) = &mut self.watch else { return (None, None) };
        let (purpose, (gives_way, diagnosis)) = (*purpose, watch.step(operation, step, scene));
        let may_be_helped = || scene.kernel.may_hear_from_outside(scene.threads, scene.clock);
        let verdict = match diagnosis {
            None => return (Some(gives_way), None),
            Some(Diagnosis::Stuck) if !may_be_helped() => {
                let reason =
                    "every thread that can run is spinning on something that will never change";
                Some(Verdict::Hang(reason.into()))
            }
            Some(Diagnosis::Spinning) => {
                scene.kernel.may_jump(scene.threads, scene.clock).map(Verdict::Skip)
            }
            Some(_) => None,
        };
        if verdict.is_some() {
            self.sites = watch.sites();
            self.budget.note_spinning(true, scene.clock.now());
        }
        // A quick watch leaves the schedule to the strategy again before a sleeper wakes.
        let goes_on = match (purpose, &verdict) {
            (Purpose::Quick, _) | (_, Some(Verdict::Hang(_))) => false,
            (Purpose::Last, _) | (_, Some(_)) => true,
            (Purpose::Thorough, None) => !watch.has_seen_enough(scene),
        };
        if goes_on {
            return (Some(gives_way), verdict);
        }
        (None, self.end_watch(verdict, options, scene))
    }

    fn end_watch(
        &mut self,
        verdict: Option<Verdict>,
        options: &Options,
        scene: &mut Scene<'_>,
    ) -> Option<Verdict> {
        let (watch, purpose) = self.watch.take()?;
        (self.watched_at, self.cost) =
            (scene.threads.steps(), watch.copied_bytes() / BYTES_IN_A_STEP);
        let (sites, recurs, values) = (watch.sites(), watch.recurs(), watch.end(scene));
        if purpose == Purpose::Quick || verdict.is_some() {
            self.failures = if verdict.is_some() { 0 } else { (self.failures + 1).min(12) };
            return verdict;
        }
        (self.thorough_at, self.failures) = (self.watched_at, self.failures.saturating_sub(1));
        self.budget.see(values, recurs, scene);
        self.sites = if self.budget.only_waits() { sites } else { BTreeMap::new() };
        let loops = |thread: &ThreadId| self.sites.contains_key(thread);
        let is_alone = scene.threads.runnable().iter().all(loops)
            && scene.clock.alarms().all(|alarm| matches!(alarm, Alarm::Thread(it) if loops(&it)))
            && !scene.kernel.may_hear_from_outside(scene.threads, scene.clock);
        let steps = self.budget.overdue(options, scene).filter(|_| is_alone)?;
        Some(Verdict::Hang(format!(
            "every thread that can run has waited for {steps} steps, and none saw anything new; c11trace assumes that none ever will"
        )))
    }

    /// The reason for a timeout, now that the real time is up. An execution that is at work has none,
    /// unless that limit is hard.
    pub fn time_is_up(&self, options: &Options, scene: &mut Scene<'_>) -> Option<String> {
        let (limit, has_children) = (options.timeout, scene.kernel.processes().has_live_children());
        let records = scene.trace.recorder().has_worked_within(u64::from(limit) * SECOND / 2);
        let reason = format!("it ran for more than {limit} s (timeout)");
        match options.is_soft(Limit::Timeout) {
            true if has_children || (records && !self.budget.only_waits()) => None,
            true => Some(reason + " and did nothing new; c11trace assumes that it never would"),
            false => Some(reason),
        }
    }

    /// Shows each thread of a hang at one fixed site of its loop, so that one hang is one finding.
    pub fn settle_sites(&self, threads: &mut [ThreadState], progress_at: u64) {
        let sites = match &self.watch {
            Some((watch, Purpose::Last)) => &watch.sites(),
            _ if self.watch.is_some()
                || self.budget.only_waits()
                || progress_at <= self.watched_at =>
            {
                &self.sites
            }
            _ => return,
        };
        for state in threads {
            if let Some(site) = sites.get(&state.thread).filter(|site| !site.is_empty()) {
                (state.stack, state.wait) = (site.iter().copied().take(128).collect(), None);
            }
        }
    }
}
