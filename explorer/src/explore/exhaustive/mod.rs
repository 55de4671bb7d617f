//! `--exhaustive`: runs each execution graph of the program once.
//!
//! The method is that of Kokologiannakis, Marmanis, Gladstein and Vafeiadis, *Truly Stateless, Optimal
//! Dynamic Partial Order Reduction* (POPL 2022). `docs/internals/exhaustive-search.md` says how it is
//! carried over to real binaries, locks and loops. This file keeps the branches that are still open.

mod branch;
mod buffering;
mod estimate;
mod expansion;
mod extension;
mod feedback;
mod graph;
mod open;
mod relations;
mod schedule;
mod seq_cst;

use std::collections::VecDeque;
use std::sync::Arc;

use c11trace_format::control::Plan;
use c11trace_format::options::{Heap, Pace, Strategy};
use c11trace_format::search::{MOST_EVENTS, Omission};
use c11trace_format::{Options, Trace};
use rustc_hash::FxHashSet;

use super::campaign::{Bounds, Campaign};
use super::completeness::{Coverage, Gap};
use super::seeds::Shard;
use super::source::{Next, PlanSource};
use buffering::Outline;
use estimate::{Descent, Estimator};
use expansion::Prefix;
use feedback::Feedback;
use open::Open;

/// An execution's branches are taken up this many executions later, or once no others are left. The
/// order of the search thus does not depend on the number of jobs.
const LAG: u64 = 256;
/// The branches for each shard that are gathered before they are dealt out.
const BRANCHES_PER_SHARD: usize = 256;
/// From this execution on, one in so many serves the estimate.
const ESTIMATE_FROM: u64 = 1000;
const ESTIMATE_EVERY: u64 = 24;
/// With no budget, the executions that still follow once there can be no proof. An execution that is
/// too long to search has far more branches, and each is slow.
const AFTER_A_GAP: u64 = 10_000;
const AFTER_A_LONG_ONE: u64 = 100;

#[derive(Clone, Copy)]
enum Purpose {
    First,
    /// The first again, to see that the program is deterministic.
    Repetition,
    Search,
    Estimate(Descent),
}

#[derive(Clone)]
pub struct Task {
    prefix: Arc<Prefix>,
    purpose: Purpose,
    bounds: Bounds,
}

pub struct Exhaustive {
    bounds: Bounds,
    /// Until the branches have been dealt out, this search's share.
    shard: Option<Shard>,
    ready: Vec<(Prefix, Purpose)>,
    branches: VecDeque<Open>,
    /// Those that have been given a search.
    roots: FxHashSet<Outline>,
    /// What has come back and is not taken up yet, and how many executions are.
    returned: VecDeque<(Purpose, Feedback)>,
    taken_up: u64,
    issued: u64,
    give_up_at: u64,
    estimator: Estimator,
    /// The part of the whole search that is this one's.
    share: f64,
    coverage: Coverage,
}

impl Exhaustive {
    pub fn new(bounds: Bounds, shard: Shard) -> Self {
        Self {
            bounds,
            shard: Some(shard).filter(|shard| shard.of > 1),
            ready: vec![(Prefix::default(), Purpose::First)],
            branches: VecDeque::new(),
            roots: FxHashSet::default(),
            returned: VecDeque::new(),
            taken_up: 0,
            issued: 0,
            give_up_at: u64::MAX,
            estimator: Estimator::default(),
            share: 1.0 / f64::from(shard.of),
            coverage: Coverage::default(),
        }
    }

    fn is_ready_to_deal(&self) -> bool {
        self.shard.is_some_and(|it| self.branches.len() >= BRANCHES_PER_SHARD * it.of as usize)
    }

    /// Expands branches until there is something to run: the newest, or the oldest before the deal.
    fn prepare(&mut self) -> bool {
        while self.ready.is_empty() && !self.is_ready_to_deal() {
            let branch = match self.shard {
                Some(_) => self.branches.pop_front(),
                None => self.branches.pop_back(),
            };
            let Some(branch) = branch else { break };
            let (prefixes, branches) = branch.expand(self.bounds);
            self.branches.extend(branches);
            self.ready.extend(prefixes.into_iter().map(|prefix| (prefix, Purpose::Search)));
        }
        !self.ready.is_empty()
    }

    /// Every shard has come to the same branches, and keeps its own.
    fn deal(&mut self) {
        let Some(Shard { number, of }) = self.shard.take() else { return };
        let all = std::mem::take(&mut self.branches).into_iter();
        self.branches = all.skip(number as usize - 1).step_by(of as usize).collect();
        self.coverage.is_shared = true;
    }

    fn issue(&mut self) -> Option<Task> {
        let is_due = self.issued >= ESTIMATE_FROM && self.issued.is_multiple_of(ESTIMATE_EVERY);
        let descent = is_due.then(|| self.estimator.next(self.bounds)).flatten();
        let descent = descent.map(|(descent, prefix)| (prefix, Purpose::Estimate(descent)));
        let (prefix, purpose) = descent.or_else(|| self.ready.pop())?;
        self.issued += 1;
        Some(Task { prefix: Arc::new(prefix), purpose, bounds: self.bounds })
    }

    /// Takes up the oldest feedback, if it has come back.
    fn take_up(&mut self) -> bool {
        let Some((purpose, feedback)) = self.returned.pop_front() else { return false };
        self.taken_up += 1;
        for (gap, place) in feedback.gaps {
            let is_long = gap == Gap::Omitted(Omission::Length);
            let more = if is_long { AFTER_A_LONG_ONE } else { AFTER_A_GAP };
            self.give_up_at = self.give_up_at.min(self.taken_up + more);
            self.coverage.gaps.entry(gap).or_insert(place);
        }
        self.coverage.read_clock |= feedback.read_clock;
        self.coverage.has_timed_wait |= feedback.has_timed_wait;
        self.ready.extend(feedback.whole.map(|whole| (whole, Purpose::Repetition)));
        self.coverage.omits_buffering |= feedback.omits_buffering;
        if matches!(purpose, Purpose::First | Purpose::Search) {
            let new = feedback
                .roots
                .into_iter()
                .filter_map(|(outline, root)| self.roots.insert(outline).then_some(root));
            self.branches.extend(new.map(Open::Root));
        }
        match purpose {
            Purpose::First => {
                self.estimator.root.clone_from(&feedback.branches);
                self.branches.extend(feedback.branches.into_iter().map(Open::Unexpanded));
            }
            Purpose::Search => self.branches.extend(feedback.open),
            Purpose::Estimate(descent) => {
                self.estimator.descend(descent, feedback.branches, self.bounds);
            }
            Purpose::Repetition => {}
        }
        true
    }
}

impl PlanSource for Exhaustive {
    type Task = Task;
    type Feedback = Feedback;

    fn next(&mut self, index: u64, campaign: &Campaign) -> Next<Task> {
        let has_budget = campaign.budget.runs.is_some() || campaign.budget.time.is_some();
        loop {
            if self.taken_up + LAG > index && self.prepare() {
                self.coverage.was_given_up = !has_budget && index >= self.give_up_at;
                let task = if self.coverage.was_given_up { None } else { self.issue() };
                return task.map_or(Next::Stop, Next::Run);
            }
            if self.taken_up < index {
                if !self.take_up() {
                    return Next::Wait;
                }
            } else if self.is_ready_to_deal() {
                self.deal();
            } else {
                return Next::Stop;
            }
        }
    }

    fn options(task: &Task, campaign: &Campaign) -> Options {
        // The runtime is told each spurious event, and nothing may be left to the seed.
        Options {
            search: true,
            seed: Some(0),
            strategy: Strategy::Random,
            spurious: false,
            heap: Heap::Hold,
            window: campaign.options.window.max(MOST_EVENTS as u32),
            pace: Pace::True,
            hold: false,
            promises: task.prefix.schedule.promises.clone(),
            ..campaign.options.clone()
        }
    }

    fn plan(task: &Task, campaign: &Campaign) -> Plan {
        let (options, schedule) =
            (Self::options(task, campaign), task.prefix.schedule.turns.clone());
        Plan { options: options.to_string(), prefix: Some(schedule), ..Plan::default() }
    }

    fn observe(task: &Task, trace: &Trace<'_>, _: Vec<u64>) -> Feedback {
        let is_first = matches!(task.purpose, Purpose::First);
        let mut feedback = Feedback::of(&task.prefix, is_first, trace, task.bounds);
        if matches!(task.purpose, Purpose::Search) {
            feedback.open = Open::ahead(std::mem::take(&mut feedback.branches), task.bounds);
        }
        feedback
    }

    fn learn(&mut self, task: Task, mut feedback: Feedback, failed: bool) {
        feedback.gaps.extend(failed.then_some((Gap::Failure, None)));
        self.returned.push_back((task.purpose, feedback));
    }

    fn estimate(&self) -> Option<f64> {
        let known = (self.issued + self.branches.len() as u64) as f64;
        self.estimator.total().map(|total| (total * self.share).max(known))
    }

    fn conclude(&mut self) -> Option<Coverage> {
        while self.take_up() {}
        let is_open = self.taken_up < self.issued || self.prepare() || !self.branches.is_empty();
        let (is_exhausted, estimate) = (!is_open, self.estimate());
        Some(Coverage { is_exhausted, estimate, ..std::mem::take(&mut self.coverage) })
    }
}
