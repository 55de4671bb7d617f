//! Searches for a cheapest set of edits under which no finding shows that ordering can mend.
//!
//! A stronger ordering only removes executions. So if one still fails under a large set of edits,
//! every fix holds an edit outside that set. The search collects such constraints, tries the cheapest
//! set that meets them all, and turns each failure of that set into one more constraint.
//!
//! A constraint takes many executions. On a large program the missing edges that the traces show are
//! therefore tried first, and constraints are sought among the accesses near them before the rest.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use c11trace_analyzer::{Identity, Remedy, Report};
use c11trace_format::control::Plan;

use super::edits::{Edits, positions};
use super::hitting_set;
use crate::executor::{Executor, Spent};
use crate::explore::{Campaign, Class, Coverage, explore};
use crate::findings::Finding;
use crate::judge::{Case, Key};
use crate::launch::process;
use crate::progress::Activity;
use crate::text::counted;

/// A program is large if it offers more edits than this, or has an execution of more events.
const SMALL_EDITS: usize = 250;
const SMALL_EVENTS: u64 = 20_000;
/// How many of the findings' own executions are replayed for each set.
const MOST_ORIGINALS: usize = 12;

pub enum Conclusion {
    /// No finding showed in so many executions under these edits, apart from the ignored ones.
    Mended { edits: Vec<usize>, executions: u64 },
    /// With everything seq_cst the findings gave way to this new one.
    Replaced { title: String },
    /// Under the best set so far, the executions of the findings in `mended` no longer show them.
    OutOfTime { best: Vec<usize>, mended: BTreeSet<Identity> },
}

enum Trial {
    Silent { executions: u64 },
    Failed(Box<Case>),
}

pub struct Search<'a> {
    executor: Executor<'a>,
    /// The exploration that a set of edits must pass. Its seeds move on with each.
    campaign: Campaign,
    time: Duration,
    pub edits: Edits,
    /// The findings to be rid of.
    targets: BTreeSet<Identity>,
    /// Findings that do not count against a set: suppressed ones, and those that no edit removes.
    pub ignored: BTreeSet<Identity>,
    /// The plans of the findings, each with those that it stands for.
    originals: Vec<(Plan, Vec<Identity>)>,
    /// Whether the latest exploration was an exhaustive search that left nothing out.
    pub is_proved: bool,
    /// Plans that have failed under some set. They refute most others in one execution.
    witnesses: Vec<Plan>,
    /// What the reports so far ask for, and the places that they name.
    remedy: Remedy,
    suspects: BTreeSet<String>,
    is_large: bool,
    best: (Vec<usize>, BTreeSet<Identity>),
    progress: Activity<'a>,
}

impl<'a> Search<'a> {
    /// The executor's allowance must be `time`.
    pub fn new(
        executor: Executor<'a>,
        campaign: Campaign,
        found: &[Finding],
        time: Duration,
        progress: Activity<'a>,
    ) -> Self {
        let (bugs, others): (Vec<_>, Vec<_>) = found.iter().partition(|found| found.is_bug());
        let targets = BTreeSet::from_iter(bugs.iter().map(|found| found.identity()));
        let ignored = others
            .iter()
            .map(|found| found.identity())
            .filter(|it| !targets.contains(it))
            .collect();
        let mut search = Self {
            executor,
            campaign,
            time,
            edits: Edits::default(),
            targets,
            ignored,
            originals: Vec::new(),
            is_proved: false,
            witnesses: Vec::new(),
            remedy: Remedy::new(),
            suspects: BTreeSet::new(),
            is_large: false,
            best: Default::default(),
            progress,
        };
        for found in bugs {
            search.learn(&found.entry.report);
            match search.originals.iter_mut().find(|(plan, _)| *plan == found.plan) {
                Some((_, identities)) => identities.push(found.identity()),
                None => search.originals.push((found.plan.clone(), vec![found.identity()])),
            }
        }
        search.originals.truncate(MOST_ORIGINALS);
        search.witnesses = search.originals.iter().map(|(plan, _)| plan.clone()).collect();
        search
    }

    pub fn run(&mut self) -> Result<Conclusion> {
        match self.conclude() {
            Err(why) if why.is::<Spent>() => {
                let (best, mended) = std::mem::take(&mut self.best);
                Ok(Conclusion::OutOfTime { best, mended })
            }
            concluded => concluded,
        }
    }

    fn conclude(&mut self) -> Result<Conclusion> {
        for (plan, identities) in &self.originals {
            self.progress.show(0.0, "replaying the findings".into());
            let Some(case) = self.executor.showing(plan, identities[0])? else {
                bail!("a finding did not recur when its execution was repeated");
            };
            self.edits.gather(&case.trace(), self.executor.symbolizer);
            self.is_large |= case.verdict.events > SMALL_EVENTS || self.edits.count() > SMALL_EDITS;
        }
        self.score(&self.edits.of_remedy(&self.remedy))?;
        if let Some(conclusion) = self.try_seq_cst()? {
            return Ok(conclusion);
        }
        if self.is_large
            && let Some(conclusion) = self.follow_help()?
        {
            return Ok(conclusion);
        }
        self.meet_constraints()
    }

    /// Sorts out the findings that are there even with every access seq_cst. On a large program
    /// only the known executions are tried, and the search comes upon the rest later.
    fn try_seq_cst(&mut self) -> Result<Option<Conclusion>> {
        loop {
            let all = self.edits.all_seq_cst();
            let mut case = match self.replay_witnesses(&all)? {
                Some(case) => case,
                None if self.is_large => return Ok(None),
                None => match self.explore(&all, 0.25)? {
                    Trial::Failed(case) => *case,
                    Trial::Silent { .. } => return Ok(None),
                },
            };
            let known = self.edits.accesses();
            self.edits.gather(&case.trace(), self.executor.symbolizer);
            if self.edits.accesses() == known
                && let Some(conclusion) = self.give_up_on(&mut case)
            {
                return Ok(Some(conclusion));
            }
        }
    }

    /// Makes the edits that the reports ask for, for as long as each failure asks for more.
    fn follow_help(&mut self) -> Result<Option<Conclusion>> {
        let mut tried = Vec::new();
        loop {
            let edits = self.edits.of_remedy(&self.remedy);
            let changes = self.edits.changes(&edits);
            if changes == tried {
                return Ok(None);
            }
            match self.trial(&edits)? {
                Trial::Silent { executions } => {
                    return Ok(Some(Conclusion::Mended { edits, executions }));
                }
                Trial::Failed(mut case) => self.examine(&mut case),
            }
            tried = changes;
        }
    }

    fn meet_constraints(&mut self) -> Result<Conclusion> {
        let mut constraints: Vec<Vec<usize>> = Vec::new();
        loop {
            let edits = hitting_set::cheapest(&constraints, &self.edits.costs());
            let mut case = match self.trial(&edits)? {
                Trial::Silent { executions } => {
                    return Ok(Conclusion::Mended { edits, executions });
                }
                Trial::Failed(case) => *case,
            };
            let tried = self.edits.changes(&edits);
            self.examine(&mut case);
            // An edited line may have been inlined in a place that no earlier failure reached.
            if self.edits.changes(&edits) != tried {
                continue;
            }
            let others = (0..self.edits.count()).filter(|it| !edits.contains(it));
            let (near, far): (Vec<_>, Vec<_>) =
                others.partition(|&it| !self.is_large || self.edits.is_at(it, &self.suspects));
            let (mut set, mut constraint) = (edits, Vec::new());
            self.grow(&mut set, &mut case, &near, &mut constraint)?;
            if constraint.is_empty() {
                self.grow(&mut set, &mut case, &far, &mut constraint)?;
            }
            if !constraint.is_empty() {
                constraints.push(constraint);
            } else if let Some(conclusion) = self.give_up_on(&mut case) {
                return Ok(conclusion);
            } else {
                // Some were made for the sake of the finding that is now given up.
                constraints.clear();
            }
        }
    }

    /// Takes in the accesses of a failing execution, and what its reports point to.
    fn examine(&mut self, case: &mut Case) {
        self.edits.gather(&case.trace(), self.executor.symbolizer);
        if self.is_large {
            let reports = case.explain(self.executor.symbolizer).into_iter().flatten();
            for report in
                reports.filter(|it| !self.ignored.contains(&it.identity)).collect::<Vec<_>>()
            {
                self.learn(&report);
            }
        }
    }

    fn learn(&mut self, report: &Report) {
        self.remedy.extend(report.causes().filter_map(|it| it.remedy.clone()).flatten());
        self.suspects.extend(positions(report));
    }

    /// Notes that ordering cannot mend this execution, and concludes if that leaves nothing to do.
    fn give_up_on(&mut self, case: &mut Case) -> Option<Conclusion> {
        let reports = case.explain(self.executor.symbolizer).into_iter().flatten();
        let reports: Vec<_> = reports.filter(|report| !report.kind.is_warning()).collect();
        let mut known = false;
        for report in &reports {
            known |= self.targets.remove(&report.identity);
        }
        let new = reports.iter().find(|report| !self.ignored.contains(&report.identity));
        if let Some(report) = new.filter(|_| !known) {
            return Some(Conclusion::Replaced { title: report.title.clone() });
        }
        self.ignored.extend(reports.iter().map(|report| report.identity));
        self.targets.is_empty().then_some(Conclusion::Mended { edits: Vec::new(), executions: 0 })
    }

    /// Adds to `set` as many of `others` as leave the execution failing. The rest go to `constraint`.
    fn grow(
        &mut self,
        set: &mut Vec<usize>,
        failing: &mut Case,
        others: &[usize],
        constraint: &mut Vec<usize>,
    ) -> Result<()> {
        self.progress
            .show(0.0, format!("narrowing down {}", counted(others.len() as u64, "change")));
        let larger = [set, others].concat();
        if let Some(case) = self.refutes(&failing.plan(), &larger)? {
            (*set, *failing) = (larger, case);
        } else if others.len() <= 1 {
            constraint.extend(others);
        } else {
            let (first, second) = others.split_at(others.len() / 2);
            self.grow(set, failing, first, constraint)?;
            self.grow(set, failing, second, constraint)?;
        }
        Ok(())
    }

    fn refutes(&mut self, plan: &Plan, set: &[usize]) -> Result<Option<Case>> {
        let Some(mut case) = self.executor.try_plan(plan, &self.edits.changes(set))? else {
            return Ok(None);
        };
        let faults = faults(&mut self.executor, &self.ignored, &mut case);
        Ok(faults.contains(&true).then_some(case))
    }

    /// Keeps the set as the best so far, if it ends at least as many findings as any before it.
    fn score(&mut self, set: &[usize]) -> Result<()> {
        let mut mended = BTreeSet::new();
        for (plan, identities) in self.originals.iter().filter(|_| !set.is_empty()) {
            if let Some(mut case) = self.executor.try_plan(plan, &self.edits.changes(set))? {
                let shown = self.executor.identities(&mut case);
                mended.extend(identities.iter().filter(|it| !shown.contains(&Some(**it))));
            }
        }
        if mended.len() >= self.best.1.len() {
            self.best = (set.to_vec(), mended);
        }
        Ok(())
    }

    /// Tries the known failures under a set of edits, then a fresh exploration.
    fn trial(&mut self, set: &[usize]) -> Result<Trial> {
        self.progress.show(0.0, format!("trying {}", counted(set.len() as u64, "change")));
        self.score(set)?;
        match self.replay_witnesses(set)? {
            Some(case) => Ok(Trial::Failed(Box::new(case))),
            None => self.explore(set, 0.6),
        }
    }

    fn replay_witnesses(&mut self, set: &[usize]) -> Result<Option<Case>> {
        for plan in self.witnesses.clone().into_iter().rev() {
            let seed_alone = plan.script.is_some().then(|| Plan { script: None, ..plan.clone() });
            for plan in [plan].into_iter().chain(seed_alone) {
                if let Some(case) = self.refutes(&plan, set)? {
                    return Ok(Some(case));
                }
            }
        }
        Ok(None)
    }

    /// Explores under a set of edits, in at most this share of the time that is left.
    fn explore(&mut self, set: &[usize], share: f64) -> Result<Trial> {
        let time = self.time.mul_f64(share * (1.0 - self.executor.share_spent()).max(0.0));
        let mut campaign = Campaign { changes: self.edits.changes(set), ..self.campaign.clone() };
        campaign.budget.time = Some(campaign.budget.time.map_or(time, |own| own.min(time)));
        let mut failed = None;
        let (statistics, result) = explore(&campaign, &self.progress, &mut |mut case: Case| {
            let faults = faults(&mut self.executor, &self.ignored, &mut case);
            if faults.contains(&true) {
                failed.get_or_insert(case);
            }
            faults.into_iter().map(|is_bug| Class { number: is_bug.into(), is_bug }).collect()
        });
        result?;
        ensure!(!process::interrupted(), "interrupted");
        self.is_proved = statistics.coverage.as_ref().is_some_and(Coverage::is_whole)
            && statistics.is_all_judged();
        self.campaign.seeds = self.campaign.seeds.skipping(statistics.executions);
        let Some(case) = failed else {
            let unjudged: u64 = statistics.unjudged.iter().map(|it| it.count).sum();
            let executions =
                statistics.executions.saturating_sub(unjudged + statistics.cut_off_count);
            ensure!(executions > 0, Spent);
            return Ok(Trial::Silent { executions });
        };
        self.witnesses.push(case.plan());
        Ok(Trial::Failed(Box::new(case)))
    }
}

/// For each key of an execution, whether it counts against the edits that it ran under.
fn faults(executor: &mut Executor<'_>, ignored: &BTreeSet<Identity>, case: &mut Case) -> Vec<bool> {
    let identities = executor.identities(case).into_iter().zip(&case.keys);
    let counts = |(identity, key): (Option<Identity>, &Key)| {
        !key.is_warning() && identity.is_some_and(|it| !ignored.contains(&it))
    };
    identities.map(counts).collect()
}
