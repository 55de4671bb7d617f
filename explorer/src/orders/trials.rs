//! Tries a set of changes: on the executions that have failed before, near those, and on new ones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, ensure};
use c11trace_analyzer::{Identity, Suppressions};
use c11trace_format::control::Plan;
use c11trace_format::{Action, Choice};
use fastrand::Rng;
use rustc_hash::FxHashSet;

use crate::code_offset::RelocatableChange;
use crate::executor::{Allowance, Executor, Spent};
use crate::explore::{
    Budget, Campaign, Class, Coverage, Seeds, Shard, Statistics, Stretch, explore,
};
use crate::judge::{Case, Key};
use crate::launch::process;
use crate::nearby::{bounded, varied};
use crate::progress::{Activity, NoProgress};

/// The variations of a failing execution that are tried.
const NEARBY: usize = 40;
/// The share of all the time that an execution may take and be short, and that its variations may take.
const SHORT: f64 = 0.002;
const NEARBY_SHARE: f64 = 0.02;
const MOST_SIMPLIFICATIONS: usize = 100;

pub enum Trial {
    Passed(Evidence),
    Failed(Box<Case>),
}

/// How many executions have had no finding, and whether they were all that there are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    pub executions: u64,
    pub is_proof: bool,
}

pub struct Trials<'a> {
    pub executor: Executor<'a>,
    suppressions: &'a Suppressions,
    /// Its seeds move on with each exploration.
    campaign: Campaign,
    time: Duration,
    /// The findings that do not count against a set, and those that have been asked about.
    pub ignored: BTreeSet<Identity>,
    met: BTreeSet<Identity>,
    /// Whether all but races are left for later.
    pub counts_only_races: bool,
    /// Plans that have failed under some set. They refute most others in one execution.
    pub witnesses: Vec<Plan>,
    /// Which of them have passed under which changes, and whether only races counted.
    passes: FxHashSet<(usize, bool, Vec<RelocatableChange>)>,
    progress: Activity<'a>,
}

impl<'a> Trials<'a> {
    /// They follow `explored` executions of `campaign`, and fail with [`Spent`] after this time.
    pub fn new(
        (mut executor, suppressions): (Executor<'a>, &'a Suppressions),
        (campaign, explored): (&Campaign, u64),
        time: Duration,
        progress: Activity<'a>,
    ) -> Self {
        executor.allow(Allowance { executions: u64::MAX, events: u64::MAX, time });
        // A proof is of the whole search, and not of one shard.
        let whole = |_| Seeds::new(None, Shard::default());
        let seeds = campaign.exhaustive.map_or(campaign.seeds.skipping(explored), whole);
        let campaign = Campaign {
            seeds,
            fail_fast: true,
            outputs: false,
            stands_in: false,
            census: None,
            ..campaign.clone()
        };
        let (ignored, met, counts_only_races, passes, witnesses) = Default::default();
        Self {
            executor,
            suppressions,
            campaign,
            time,
            ignored,
            met,
            counts_only_races,
            passes,
            witnesses,
            progress,
        }
    }

    pub fn is_exhaustive(&self) -> bool {
        self.campaign.exhaustive.is_some()
    }

    pub fn show(&self, doing: &str) {
        let (share, seconds) = (self.executor.share_spent(), self.time.as_secs_f64());
        self.progress.show(share, format!("{:.0} of {seconds:.0} s; {doing}", share * seconds));
    }

    /// For each key of an execution, its finding if that counts.
    pub fn faults(&mut self, case: &mut Case) -> Vec<Option<Identity>> {
        let identities = self.executor.identities(case);
        if identities.iter().flatten().filter(|&&it| self.met.insert(it)).count() > 0 {
            let reports = case.identify(self.executor.symbolizer).into_iter().flatten();
            let hidden = reports.filter(|it| self.suppressions.hides(it).is_some());
            self.ignored.extend(hidden.map(|it| it.identity));
        }
        let counts = |(identity, key): (Option<Identity>, &Key)| {
            let is_bug = if self.counts_only_races { key.is_race() } else { !key.is_warning() };
            identity.filter(|it| is_bug && !self.ignored.contains(it))
        };
        identities.into_iter().zip(&case.keys).map(counts).collect()
    }

    /// The execution of a plan and its findings, if it has any.
    pub fn replay(
        &mut self,
        plan: &Plan,
        changes: &[RelocatableChange],
    ) -> Result<Option<(Case, BTreeSet<Identity>)>> {
        ensure!(!process::interrupted(), "interrupted");
        let Some(mut case) = self.executor.try_plan(plan, changes)? else { return Ok(None) };
        let shown = BTreeSet::from_iter(self.faults(&mut case).into_iter().flatten());
        Ok((!shown.is_empty()).then_some((case, shown)))
    }

    /// The latest witness that still fails, by its choices or, if it is short, by its seed alone.
    pub fn replay_witnesses(&mut self, changes: &[RelocatableChange]) -> Result<Option<Case>> {
        for at in (0..self.witnesses.len()).rev() {
            let (plan, began) = (self.witnesses[at].clone(), self.executor.share_spent());
            let key = |only_races| (at, only_races, changes.to_vec());
            if self.passes.contains(&key(false))
                || self.passes.contains(&key(self.counts_only_races))
            {
                continue;
            }
            let mut failed = self.replay(&plan, changes)?;
            if failed.is_none()
                && plan.script.is_some()
                && self.executor.share_spent() - began < SHORT
            {
                failed = self.replay(&Plan { script: None, ..plan }, changes)?;
            }
            if let Some((case, _)) = failed {
                return Ok(Some(case));
            }
            self.passes.insert(key(self.counts_only_races));
        }
        Ok(None)
    }

    /// Drops the weak behaviours that a failing execution can do without. Any change that ruled one of those out would
    /// seem to mend it.
    pub fn simplify(&mut self, mut failed: Case, changes: &[RelocatableChange]) -> Result<Case> {
        let (plan, limited) = (failed.plan(), bounded(&failed.plan(), &failed)?);
        let Some(mut script) = plan.script.clone() else { return Ok(failed) };
        let is_weak = |it: &Choice| {
            matches!(it.action, Action::Read(_) | Action::Insert(_) | Action::Other(_))
        };
        let mut open = vec![Vec::from_iter(script.iter().copied().filter(is_weak))];
        for _ in 0..MOST_SIMPLIFICATIONS {
            let Some(mut weak) = open.pop().filter(|it| !it.is_empty()) else { break };
            let rest = Vec::from_iter(script.iter().copied().filter(|it| !weak.contains(it)));
            let simpler =
                self.replay(&Plan { script: Some(rest.clone()), ..limited.clone() }, changes)?;
            match simpler.filter(|it| it.0.keys.iter().all(|key| failed.keys.contains(key))) {
                Some((case, _)) => (failed, script) = (case, rest),
                None if weak.len() > 1 => open.extend([weak.split_off(weak.len() / 2), weak]),
                None => {}
            }
        }
        Ok(failed)
    }

    /// Varies the choices of an execution that has failed. One that fails becomes a witness.
    pub fn search_near(
        &mut self,
        failed: &Case,
        changes: &[RelocatableChange],
    ) -> Result<Option<Case>> {
        let (plan, mut rng) = (failed.plan(), Rng::with_seed(self.witnesses.len() as u64));
        let Some(script) = plan.script.as_ref().filter(|it| !it.is_empty()) else {
            return Ok(None);
        };
        let limited = bounded(&plan, failed)?;
        let end = self.executor.share_spent() + NEARBY_SHARE;
        for _ in 0..NEARBY {
            if self.executor.share_spent() > end {
                break;
            }
            let near = Plan { script: Some(varied(script, &mut rng)), ..limited.clone() };
            let is_own_limit = |case: &Case| {
                limited.options != plan.options && case.keys.iter().any(Key::is_timeout)
            };
            if let Some((case, _)) = self.replay(&near, changes)?.filter(|it| !is_own_limit(&it.0))
            {
                self.witnesses.push(case.plan());
                return Ok(Some(case));
            }
        }
        Ok(None)
    }

    /// Explores so many executions, in at most this share of the time that is left. One that fails becomes a witness.
    pub fn explore(
        &mut self,
        changes: &[RelocatableChange],
        runs: u64,
        share: f64,
    ) -> Result<Trial> {
        let (campaign, mut failed) = (self.next_campaign(changes, runs, share), None);
        let statistics = self.run(&campaign, &mut |trials, mut case| {
            let faults = trials.faults(&mut case);
            if faults.iter().any(Option::is_some) {
                failed.get_or_insert(case);
            }
            faults
                .iter()
                .map(|it| Class { number: it.is_some().into(), is_bug: it.is_some() })
                .collect()
        })?;
        if let Some(case) = failed {
            self.witnesses.push(case.plan());
            return Ok(Trial::Failed(Box::new(case)));
        }
        let executions = statistics.judged();
        ensure!(executions > 0, Spent);
        let is_proof = statistics.coverage.as_ref().is_some_and(Coverage::is_whole)
            && statistics.is_all_judged();
        Ok(Trial::Passed(Evidence { executions, is_proof }))
    }

    /// Samples the program as it is written. Gives the executions, and how many showed each finding.
    pub fn count_findings(
        &mut self,
        runs: u64,
        share: f64,
    ) -> Result<(u64, BTreeMap<Identity, u64>)> {
        let (campaign, mut classes) = (
            Campaign { fail_fast: false, ..self.next_campaign(&[], runs, share) },
            BTreeMap::new(),
        );
        let statistics = self.run(&campaign, &mut |trials, mut case| {
            let class = |fault: Option<Identity>| {
                let next = classes.len();
                Class { number: *classes.entry(fault).or_insert(next), is_bug: fault.is_some() }
            };
            trials.faults(&mut case).into_iter().map(class).collect()
        })?;
        let count = |(fault, class): (Option<Identity>, usize)| {
            Some((fault?, *statistics.counts.get(class)?))
        };
        Ok((statistics.executions, classes.into_iter().filter_map(count).collect()))
    }

    fn next_campaign(&self, changes: &[RelocatableChange], runs: u64, share: f64) -> Campaign {
        let time = self.time.mul_f64(share * (1.0 - self.executor.share_spent()).max(0.0));
        let runs = self.campaign.exhaustive.map_or(runs, |_| u64::MAX);
        let budget = Budget { runs: Some(runs), time: Some(time), stretch: Stretch::None };
        Campaign { changes: changes.to_vec(), budget, ..self.campaign.clone() }
    }

    fn run(
        &mut self,
        campaign: &Campaign,
        classify: &mut dyn FnMut(&mut Self, Case) -> Vec<Class>,
    ) -> Result<Statistics> {
        let (statistics, ended) =
            explore(campaign, &Activity::new(&NoProgress, ""), &mut |case| classify(self, case));
        ended?;
        ensure!(!process::interrupted(), "interrupted");
        self.campaign.seeds = self.campaign.seeds.skipping(statistics.executions);
        Ok(statistics)
    }
}
