//! `--exhaustive`: runs each execution graph of the program once.
//!
//! The method is that of Kokologiannakis, Marmanis, Gladstein and Vafeiadis, *Truly Stateless, Optimal
//! Dynamic Partial Order Reduction* (POPL 2022). `docs/internals/exhaustive-search.md` says how it is
//! carried over to real binaries, locks and loops. This file hands out the executions.

mod agenda;
mod branch;
mod buffering;
mod estimate;
mod expansion;
mod extension;
mod feedback;
mod frozen;
mod graph;
mod open;
mod reductions;
mod relations;
mod restores;
mod schedule;
mod seq_cst;
mod spins;

use std::collections::VecDeque;
use std::sync::Arc;

use c11trace_format::control::Plan;
use c11trace_format::options::{Heap, Pace, Strategy};
use c11trace_format::search::{MOST_EVENTS, Omission};
use c11trace_format::{Options, Trace};
use rustc_hash::{FxHashMap, FxHashSet};

use super::campaign::{Bounds, Campaign};
use super::completeness::{Coverage, Gap, Reach};
use super::seeds::Shard;
use super::source::{Next, PlanSource};
use agenda::{Agenda, BUFFERED};
use buffering::Outline;
use estimate::{Descent, Estimator};
use expansion::Prefix;
use feedback::Feedback;
use graph::Graph;
use open::Open;
use restores::Restores;
use spins::{Sites, Spins};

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

/// The chances for a spurious event before the first thread that are taken. Each needs the set-up run again.
pub const MOST_EARLY_CHANCES: u32 = 256;

#[derive(Clone, Copy)]
enum Purpose {
    First,
    /// The first again, to see that the program is deterministic.
    Repetition,
    /// The first with a spurious event before its first thread.
    Early,
    Search,
    Estimate(Descent),
}

#[derive(Clone)]
pub struct Task {
    prefix: Arc<Prefix>,
    purpose: Purpose,
    bounds: Bounds,
    spins: Arc<Sites>,
    has_twins: bool,
    has_buffering: bool,
}

pub struct Exhaustive {
    bounds: Bounds,
    has_buffering: bool,
    /// This search's share, and whether the branches have yet to be dealt out.
    shard: Shard,
    is_undealt: bool,
    ready: Vec<(Arc<Prefix>, Purpose)>,
    agenda: Agenda,
    /// Those that have been given a search.
    roots: FxHashSet<Outline>,
    spins: Spins,
    restores: Restores,
    /// Whether each pair is alike. Nothing once that has been so in one execution and not in another.
    twins: Option<FxHashMap<[u16; 2], bool>>,
    /// The costs of the executions that have been handed out and not taken up, and those that have come back.
    under_way: VecDeque<usize>,
    returned: VecDeque<(Task, Feedback)>,
    taken_up: u64,
    give_up_at: u64,
    estimator: Estimator,
    coverage: Coverage,
}

impl Exhaustive {
    pub fn new(bounds: Bounds, campaign: &Campaign) -> Self {
        let shard = campaign.seeds.shard;
        Self {
            bounds,
            has_buffering: campaign.options.has_buffering(),
            shard,
            is_undealt: shard.of > 1,
            ready: vec![(Arc::default(), Purpose::First)],
            agenda: Agenda::default(),
            roots: FxHashSet::default(),
            spins: Spins::default(),
            restores: Restores::default(),
            // Twins may print in either order, and shards could not agree on giving them up.
            twins: (!campaign.outputs && shard.of == 1).then(FxHashMap::default),
            under_way: VecDeque::new(),
            returned: VecDeque::new(),
            taken_up: 0,
            give_up_at: u64::MAX,
            estimator: Estimator::default(),
            coverage: Coverage::default(),
        }
    }

    fn issued(&self) -> u64 {
        self.taken_up + self.under_way.len() as u64
    }

    fn is_ready_to_deal(&self) -> bool {
        self.is_undealt && self.agenda.len() >= BRANCHES_PER_SHARD * self.shard.of as usize
    }

    /// Expands branches until there is something to run: the newest, or the oldest before the deal.
    fn prepare(&mut self) -> bool {
        while self.ready.is_empty() && !self.is_ready_to_deal() {
            let Some(prefixes) = self.agenda.expand(self.bounds, self.is_undealt) else { break };
            self.ready.extend(prefixes.into_iter().map(|prefix| (prefix.into(), Purpose::Search)));
        }
        !self.ready.is_empty()
    }

    /// Every shard has come to the same branches, and keeps its own.
    fn deal(&mut self) {
        self.agenda.deal(self.shard.number as usize - 1, self.shard.of as usize);
        (self.is_undealt, self.coverage.is_shared) = (false, true);
    }

    fn issue(&mut self) -> Option<Task> {
        let is_due = self.issued() >= ESTIMATE_FROM && self.issued().is_multiple_of(ESTIMATE_EVERY);
        let descent = is_due.then(|| self.estimator.next(self.bounds)).flatten();
        let descent = descent.map(|(descent, prefix)| (prefix.into(), Purpose::Estimate(descent)));
        let (prefix, purpose) = descent.or_else(|| self.ready.pop())?;
        self.under_way.push_back(if matches!(purpose, Purpose::Estimate(_)) {
            BUFFERED
        } else {
            prefix.cost
        });
        let (spins, has_twins) = (Arc::clone(&self.spins.known), self.twins.is_some());
        Some(Task {
            prefix,
            purpose,
            bounds: self.bounds,
            spins,
            has_twins,
            has_buffering: self.has_buffering,
        })
    }

    /// Takes up the oldest feedback, if it has come back.
    fn take_up(&mut self) -> bool {
        let Some((task, feedback)) = self.returned.pop_front() else { return false };
        self.under_way.pop_front();
        self.taken_up += 1;
        let has_failed = feedback.gaps.iter().any(|it| it.0 == Gap::Failure);
        if !has_failed
            && feedback.spins.iter().filter(|it| self.spins.learn(it.0, it.1, &it.2)).count() > 0
        {
            // Its turns are merged the next time.
            self.ready.push((task.prefix, task.purpose));
        } else if task.has_twins && !self.keeps_twins(&feedback.twins) {
            self.gaps_of(feedback);
        } else {
            self.go_on_from(&task, feedback);
        }
        true
    }

    /// Begins again if twins turn out not to be alike, since what was left out for them is then missing.
    fn keeps_twins(&mut self, seen: &[([u16; 2], bool)]) -> bool {
        let Some(twins) = &mut self.twins else { return false };
        if seen
            .iter()
            .any(|&(names, are_alike)| *twins.entry(names).or_insert(are_alike) != are_alike)
        {
            (self.twins, self.agenda, self.roots, self.estimator) = Default::default();
            self.ready = vec![(Arc::default(), Purpose::First)];
        }
        self.twins.is_some()
    }

    fn gaps_of(&mut self, mut feedback: Feedback) -> Feedback {
        self.restores.add(std::mem::take(&mut feedback.restores));
        feedback.gaps.extend((!self.restores.are_hidden()).then_some((Gap::SeenTurns, None)));
        for (gap, place) in feedback.gaps.drain(..) {
            let is_long = gap == Gap::Omitted(Omission::Length);
            let more = if is_long { AFTER_A_LONG_ONE } else { AFTER_A_GAP };
            self.give_up_at = self.give_up_at.min(self.taken_up + more);
            self.coverage.gaps.entry(gap).or_insert(place);
        }
        self.coverage.assumed.add(feedback.assumed);
        feedback
    }

    fn go_on_from(&mut self, Task { prefix, purpose, .. }: &Task, feedback: Feedback) {
        let Feedback { branches, open, roots, whole, has_early_chance, .. } =
            self.gaps_of(feedback);
        match *purpose {
            Purpose::Estimate(descent) => {
                return self.estimator.descend(descent, branches, self.bounds);
            }
            Purpose::Repetition => return,
            Purpose::Early if !has_early_chance => return,
            Purpose::First => self.estimator.root.clone_from(&branches),
            Purpose::Early | Purpose::Search => {}
        }
        if has_early_chance && self.bounds.spurious > 0 && !matches!(purpose, Purpose::Search) {
            let graph = Graph { search_from: prefix.graph.search_from + 1, ..Graph::default() };
            match graph.search_from <= MOST_EARLY_CHANCES {
                true => {
                    self.ready.push((Prefix { graph, ..Prefix::default() }.into(), Purpose::Early))
                }
                false => self.coverage.assumed.few_early_chances = true,
            }
        }
        self.ready.extend(whole.map(|whole| (whole.into(), Purpose::Repetition)));
        self.agenda.extend(prefix.cost, branches.into_iter().map(Open::Unexpanded).chain(open));
        let new = roots
            .into_iter()
            .filter_map(|(outline, root)| self.roots.insert(outline).then_some(root));
        self.agenda.extend(BUFFERED, new.map(Open::Root));
    }

    /// The least cost of an execution that is yet to be searched.
    fn least_open_cost(&self) -> Option<usize> {
        let ready = self.ready.iter().map(|it| it.0.cost);
        ready.chain(self.under_way.iter().copied()).chain(self.agenda.least_cost()).min()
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
            search_from: task.prefix.graph.search_from,
            spins: task.spins.of_library.clone(),
            ..campaign.options.clone()
        }
    }

    fn plan(task: &Task, campaign: &Campaign) -> Plan {
        let (options, schedule) =
            (Self::options(task, campaign), task.prefix.schedule.turns.clone());
        Plan { options: options.to_string(), prefix: Some(schedule), ..Plan::default() }
    }

    fn observe(task: &Task, trace: &Trace<'_>, _: Vec<u64>) -> Feedback {
        let mut feedback = Feedback::of(task, trace);
        if matches!(task.purpose, Purpose::Search) {
            feedback.open = Open::ahead(std::mem::take(&mut feedback.branches), task.bounds);
        }
        feedback
    }

    fn learn(&mut self, task: Task, mut feedback: Feedback, failed: bool) {
        feedback.gaps.extend(failed.then_some((Gap::Failure, None)));
        feedback.gaps.extend((!feedback.is_finished).then_some((Gap::Unfinished, None)));
        self.returned.push_back((task, feedback));
    }

    fn estimate(&self) -> Option<f64> {
        let known = (self.issued() + self.agenda.len() as u64) as f64;
        self.estimator.total().map(|total| (total / f64::from(self.shard.of)).max(known))
    }

    fn conclude(&mut self) -> Option<Coverage> {
        while self.take_up() {}
        self.prepare();
        let (open, estimate) = (self.least_open_cost(), self.estimate());
        let reach = open.and_then(|cost| {
            if cost == BUFFERED { Some(Reach::All) } else { cost.checked_sub(1).map(Reach::UpTo) }
        });
        Some(Coverage {
            is_exhausted: open.is_none(),
            has_idle_stores: !self.restores.in_idle_turns.is_empty(),
            estimate,
            reach,
            ..std::mem::take(&mut self.coverage)
        })
    }
}
