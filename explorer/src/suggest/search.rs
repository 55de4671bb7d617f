//! Searches for a cheapest set of edits under which no finding shows that ordering can mend.
//!
//! A stronger ordering only removes executions. So if one still fails under a large set of edits,
//! every fix holds an edit outside that set. The search collects such constraints, tries the cheapest
//! set that meets them all, and turns each failure of that set into one more constraint.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use c11trace_analyzer::Identity;
use c11trace_format::control::Plan;

use super::edits::Edits;
use super::hitting_set;
use crate::executor::Executor;
use crate::explore::{Campaign, Class, Sampler, explore};
use crate::judge::Case;
use crate::progress::Activity;

const MOST_ROUNDS: usize = 300;
/// The search may take this many times as long as one of its explorations may.
const TIME_FACTOR: u32 = 12;

pub enum Conclusion {
    /// No finding showed in so many executions under these edits, apart from the ignored ones.
    Mended {
        edits: Vec<usize>,
        executions: u64,
    },
    /// With everything seq_cst the findings gave way to this new one.
    Replaced {
        title: String,
    },
    OutOfTime,
}

enum Trial {
    Silent { executions: u64 },
    Failed(Box<Case>),
}

pub struct Search<'a> {
    pub executor: Executor<'a>,
    /// The exploration that a set of edits must pass. Its seeds move on with each.
    pub campaign: Campaign,
    pub edits: Edits,
    /// The findings to be rid of.
    pub targets: BTreeSet<Identity>,
    /// Findings that do not count against a set: suppressed ones, and those that no edit removes.
    pub ignored: BTreeSet<Identity>,
    /// Plans that have failed under some set. They refute most others in one execution.
    pub witnesses: Vec<Plan>,
    pub progress: Activity<'a>,
}

impl Search<'_> {
    pub fn run(&mut self) -> Result<Conclusion> {
        let start = Instant::now();
        let limit =
            self.campaign.budget.time.map_or(Duration::MAX, |it| it.saturating_mul(TIME_FACTOR));
        if let Some(conclusion) = self.try_seq_cst()? {
            return Ok(conclusion);
        }
        let mut constraints: Vec<Vec<usize>> = Vec::new();
        for _ in (0..MOST_ROUNDS).take_while(|_| start.elapsed() < limit) {
            let edits = hitting_set::cheapest(&constraints, &self.edits.costs());
            let mut case = match self.trial(&edits)? {
                Trial::Silent { executions } => {
                    return Ok(Conclusion::Mended { edits, executions });
                }
                Trial::Failed(case) => *case,
            };
            let tried = self.edits.changes(&edits);
            self.edits.gather(&case.trace(), self.executor.symbolizer);
            // An edited line may have been inlined in a place that no earlier failure reached.
            if self.edits.changes(&edits) != tried {
                continue;
            }
            let mut constraint = Vec::new();
            let others: Vec<_> = (0..self.edits.count()).filter(|it| !edits.contains(it)).collect();
            self.grow(&mut edits.clone(), &mut case, &others, &mut constraint)?;
            if !constraint.is_empty() {
                constraints.push(constraint);
            } else if let Some(conclusion) = self.give_up_on(&mut case) {
                return Ok(conclusion);
            } else {
                // Some were made for the sake of the finding that is now given up.
                constraints.clear();
            }
        }
        Ok(Conclusion::OutOfTime)
    }

    /// Sorts out the findings that are there even with every access seq_cst.
    fn try_seq_cst(&mut self) -> Result<Option<Conclusion>> {
        while let Trial::Failed(mut case) = self.trial(&self.edits.all_seq_cst())? {
            let known = self.edits.accesses();
            self.edits.gather(&case.trace(), self.executor.symbolizer);
            if self.edits.accesses() == known
                && let Some(conclusion) = self.give_up_on(&mut case)
            {
                return Ok(Some(conclusion));
            }
        }
        Ok(None)
    }

    /// Notes that ordering cannot mend this execution, and concludes if that leaves nothing to do.
    fn give_up_on(&mut self, case: &mut Case) -> Option<Conclusion> {
        let reports: Vec<_> =
            case.explain(self.executor.symbolizer).into_iter().flatten().collect();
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
        let mut identities = self.executor.identities(&mut case).into_iter().flatten();
        Ok(identities.any(|it| !self.ignored.contains(&it)).then_some(case))
    }

    /// Tries the known failures under a set of edits, then a fresh exploration.
    fn trial(&mut self, set: &[usize]) -> Result<Trial> {
        for plan in self.witnesses.clone().into_iter().rev() {
            let seed_alone = plan.script.is_some().then(|| Plan { script: None, ..plan.clone() });
            for plan in [plan].into_iter().chain(seed_alone) {
                if let Some(case) = self.refutes(&plan, set)? {
                    return Ok(Trial::Failed(Box::new(case)));
                }
            }
        }
        self.campaign.changes = self.edits.changes(set);
        let mut failed = None;
        let (statistics, result) =
            explore(&self.campaign, Sampler::default(), &self.progress, |mut case| {
                let class = |identity: Option<Identity>| {
                    let is_bug = identity.is_some_and(|it| !self.ignored.contains(&it));
                    Class { number: is_bug.into(), is_bug }
                };
                let classes: Vec<_> =
                    self.executor.identities(&mut case).into_iter().map(class).collect();
                if classes.iter().any(|class| class.is_bug) {
                    failed.get_or_insert(case);
                }
                classes
            });
        result?;
        anyhow::ensure!(!crate::launch::process::interrupted(), "interrupted");
        self.campaign.seeds = self.campaign.seeds.skipping(statistics.executions);
        let Some(case) = failed else {
            let unjudged: u64 = statistics.unjudged.iter().map(|unjudged| unjudged.count).sum();
            let executions = statistics.executions - unjudged;
            anyhow::ensure!(
                executions > 0,
                "no execution finished under the changes; raise --time"
            );
            return Ok(Trial::Silent { executions });
        };
        self.witnesses.push(case.plan());
        Ok(Trial::Failed(Box::new(case)))
    }
}
