//! Searches for a cheap set of edits under which no finding shows that ordering can mend.
//!
//! The edits that the reports ask for are tried first, without those that the failing executions do not need.
//! Beyond them: a stronger ordering only removes executions, so if one still fails under a large set of edits,
//! every fix holds an edit outside that set. The search collects such constraints, tries the cheapest set
//! that meets them all, and turns each failure of that set into one more constraint.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use c11trace_analyzer::{Frame, Identity, Remedy, Report};
use c11trace_format::control::Plan;

use super::edits::{Edits, all_seq_cst};
use super::hitting_set;
use super::trials::{Evidence, Trial, Trials};
use crate::judge::Case;
use crate::text::counted;

/// In an execution of more events, constraints are sought near the places that the reports name before the rest.
const SMALL_EVENTS: u64 = 20_000;
/// How many of the findings' own executions are varied.
const MOST_VARIED: usize = 4;

pub type Set = BTreeSet<usize>;

pub struct Search<'a> {
    pub trials: Trials<'a>,
    pub edits: Edits,
    /// How many executions a set must pass.
    pub runs: u64,
    /// The findings to be rid of, each with its execution among the `originals`.
    pub targets: BTreeMap<Identity, usize>,
    originals: Vec<Case>,
    /// The findings that show even with every access seq_cst, as they are explained there.
    pub unordered: BTreeMap<Identity, Report>,
    /// What the reports so far ask for, the places that their notes name, and those with the events around them.
    remedy: Remedy,
    named: BTreeSet<String>,
    suspects: BTreeSet<String>,
    /// The cheapest set that has passed, and the latest that has at least ended every witness.
    pub passed: Option<(Set, Evidence)>,
    pub likeliest: Set,
}

impl<'a> Search<'a> {
    pub fn new(trials: Trials<'a>) -> Self {
        let (
            edits,
            runs,
            targets,
            originals,
            unordered,
            remedy,
            named,
            suspects,
            passed,
            likeliest,
        ) = Default::default();
        Self {
            trials,
            edits,
            runs,
            targets,
            originals,
            unordered,
            remedy,
            named,
            suspects,
            passed,
            likeliest,
        }
    }

    /// Adds the findings of one execution, as far as they recur.
    pub fn add(&mut self, plan: &Plan, reports: &[&Report]) -> Result<()> {
        self.trials.show("replaying the findings");
        let Some((case, shown)) = self.trials.replay(plan, &[])? else { return Ok(()) };
        self.edits.gather(&case.trace(), self.trials.executor.symbolizer);
        for report in reports.iter().filter(|it| shown.contains(&it.identity)) {
            self.targets.insert(report.identity, self.originals.len());
            self.learn(report);
        }
        self.originals.push(case);
        self.trials.witnesses.push(plan.clone());
        self.sort_out(plan).map(drop)
    }

    /// Mends the races alone, if the reports' help can and leaves a failure. They are the commonest and the easiest, and must not go
    /// without a fix because a rare failure takes up the time.
    pub fn run_for_races(&mut self) -> Result<Option<(Set, Evidence)>> {
        if self.refutation(&self.edits.of_remedy(&self.remedy))?.is_none() {
            return Ok(None);
        }
        self.trials.counts_only_races = true;
        let followed = self.follow_help();
        self.trials.counts_only_races = false;
        followed.map(|()| self.passed.take())
    }

    /// `wants_cheapest` has it go on after the first set that passes.
    pub fn run(&mut self, wants_cheapest: bool) -> Result<()> {
        self.follow_help()?;
        while self.passed.is_none() && !self.targets.is_empty() {
            self.trials.show("trying seq_cst throughout");
            let Trial::Failed(case) = self.trials.explore(&all_seq_cst(), self.runs, 0.25)? else {
                break;
            };
            self.take_as_unordered(*case);
            // That may be all that the help has failed by.
            self.follow_help()?;
        }
        let wants_fewer = wants_cheapest || self.passed.is_none();
        // An added fence mends much by accident, so it must do with fewer edits than raised orders.
        if self.passed.is_none() {
            self.meet_constraints(false)?;
        }
        if wants_fewer && self.passed.as_ref().is_some_and(|it| it.0.len() > 1) {
            self.meet_constraints(true)?;
        }
        Ok(())
    }

    /// Gives up the findings that a plan shows with every access seq_cst, and says whether there are any.
    fn sort_out(&mut self, plan: &Plan) -> Result<bool> {
        let failed = self.trials.replay(plan, &all_seq_cst())?;
        Ok(failed.map(|(case, _)| self.take_as_unordered(case)).is_some())
    }

    fn take_as_unordered(&mut self, mut case: Case) {
        let faults = self.trials.faults(&mut case);
        let reports = case.explain(self.trials.executor.symbolizer).into_iter().zip(faults);
        for (report, identity) in reports.filter_map(|(report, fault)| report.zip(fault)) {
            self.give_up(identity);
            self.unordered.insert(identity, report);
        }
    }

    fn give_up(&mut self, finding: Identity) {
        self.targets.remove(&finding);
        self.trials.ignored.insert(finding);
    }

    fn learn(&mut self, report: &Report) {
        for cause in report.causes() {
            self.remedy.extend(cause.remedy.iter().flatten().cloned());
            let noted = cause.notes.iter().flat_map(|note| &note.sites).map(|site| &site.stack);
            self.named
                .extend(noted.clone().filter_map(|stack| stack.user_frame().map(Frame::position)));
            let stacks = noted.chain(cause.graph.nodes.iter().map(|node| &node.stack));
            self.suspects
                .extend(stacks.filter_map(|stack| stack.user_frame().map(Frame::position)));
        }
    }

    /// Takes in the sites of a failing execution, and what its reports point to. Says whether ordering cannot mend it.
    fn examine(&mut self, case: &mut Case) -> Result<bool> {
        self.edits.gather(&case.trace(), self.trials.executor.symbolizer);
        let is_unordered = self.sort_out(&case.plan())?;
        let faults = self.trials.faults(case);
        let reports = case.explain(self.trials.executor.symbolizer).into_iter().zip(faults);
        reports
            .filter_map(|(report, fault)| fault.and(report))
            .for_each(|report| self.learn(&report));
        Ok(is_unordered)
    }

    fn refutation(&mut self, set: &Set) -> Result<Option<Case>> {
        self.trials.show(&format!("trying {}", counted(set.len() as u64, "change")));
        let refutation = self.trials.replay_witnesses(&self.edits.changes(set))?;
        if refutation.is_some() && *set == self.likeliest {
            self.likeliest.clear();
        }
        Ok(refutation)
    }

    /// Drops from a set that no witness refutes the edits that none needs. Then tries it on other executions, and gives
    /// one that fails.
    fn try_further(&mut self, set: &mut Set) -> Result<Option<Case>> {
        self.likeliest.clone_from(set);
        let (costs, mut dearest_first) =
            (self.edits.costs(&self.named), Vec::from_iter(set.clone()));
        dearest_first.sort_by_key(|&edit| Reverse(costs[edit]));
        // The findings are known to need something.
        for edit in dearest_first {
            if set.len() == 1 {
                break;
            }
            set.remove(&edit);
            let is_needed = self.refutation(set)?.is_some();
            set.extend(is_needed.then_some(edit));
        }
        let changes = self.edits.changes(set);
        self.likeliest.clone_from(set);
        for original in BTreeSet::from_iter(self.targets.values()).into_iter().take(MOST_VARIED) {
            if let Some(case) = self.trials.search_near(&self.originals[*original], &changes)? {
                return Ok(Some(case));
            }
        }
        match self.trials.explore(&changes, self.runs, 0.7)? {
            Trial::Failed(case) => return Ok(Some(*case)),
            Trial::Passed(evidence) => self.passed = Some((set.clone(), evidence)),
        }
        Ok(None)
    }

    /// Makes the edits that the reports ask for, for as long as each failure asks for more.
    fn follow_help(&mut self) -> Result<()> {
        while !self.targets.is_empty() && self.passed.is_none() {
            let mut set = self.edits.of_remedy(&self.remedy);
            if let Some(mut case) = self.refutation(&set)? {
                let tried = self.edits.changes(&set);
                let is_unordered = self.examine(&mut case)?;
                if !is_unordered && tried == self.edits.changes(&self.edits.of_remedy(&self.remedy))
                {
                    break;
                }
                continue;
            }
            self.try_further(&mut set)?;
        }
        Ok(())
    }

    fn meet_constraints(&mut self, adds_fences: bool) -> Result<()> {
        let mut constraints: Vec<Vec<usize>> = Vec::new();
        while !self.targets.is_empty() {
            let costs = self.edits.costs(&self.named);
            let mut set = Set::from_iter(hitting_set::cheapest(&constraints, &costs));
            if self.passed.as_ref().is_some_and(|(known, _)| known.len() <= set.len()) {
                break;
            }
            let failed = match self.refutation(&set)? {
                None => self.try_further(&mut set)?,
                refuted => refuted,
            };
            let Some(mut case) = failed else { break };
            let tried = self.edits.changes(&set);
            if self.examine(&mut case)? {
                // Some were made for the sake of a finding that is now given up.
                constraints.clear();
                continue;
            } else if self.edits.changes(&set) != tried {
                // An edited line was inlined in a place that no earlier failure reached.
                continue;
            }
            let is_large = case.verdict.events > SMALL_EVENTS;
            let others = (0..self.edits.count())
                .filter(|&it| !set.contains(&it) && (adds_fences || self.edits.is_raise(it)));
            let (near, far): (Vec<_>, Vec<_>) = others
                .partition(|&it| !is_large || self.suspects.contains(&self.edits.position(it)));
            let mut constraint = Vec::new();
            case = self.trials.simplify(case, &tried)?;
            self.grow(&mut set, &mut case, &near, &mut constraint)?;
            if constraint.is_empty() {
                self.grow(&mut set, &mut case, &far, &mut constraint)?;
            }
            if constraint.is_empty() {
                // Only a library's orders could mend it.
                if adds_fences {
                    break;
                }
                self.trials.faults(&mut case).into_iter().flatten().for_each(|it| self.give_up(it));
                constraints.clear();
            }
            constraints.extend(Some(constraint).filter(|it| !it.is_empty()));
        }
        Ok(())
    }

    /// Adds to `set` as many of `others` as leave the execution failing. The rest go to `constraint`.
    fn grow(
        &mut self,
        set: &mut Set,
        failing: &mut Case,
        others: &[usize],
        constraint: &mut Vec<usize>,
    ) -> Result<()> {
        self.trials.show(&format!("narrowing down {}", counted(others.len() as u64, "change")));
        let larger = Set::from_iter(set.iter().chain(others).copied());
        if let Some((case, _)) =
            self.trials.replay(&failing.plan(), &self.edits.changes(&larger))?
        {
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

    /// The findings that any witness shows under a set.
    fn shown_under(&mut self, set: &Set) -> Result<BTreeSet<Identity>> {
        let (changes, mut all) = (self.edits.changes(set), BTreeSet::new());
        for plan in self.trials.witnesses.clone() {
            all.extend(self.trials.replay(&plan, &changes)?.into_iter().flat_map(|it| it.1));
        }
        Ok(all)
    }

    /// For each target, the part that it needs of a set which ends them all.
    pub fn divide(&mut self, whole: &Set) -> Result<BTreeMap<Identity, Set>> {
        let mut needs = BTreeMap::from_iter(self.targets.keys().map(|&it| (it, Set::new())));
        for &edit in whole {
            for finding in self.shown_under(&(whole - &Set::from([edit])))? {
                needs.entry(finding).and_modify(|set| _ = set.insert(edit));
            }
        }
        // An edit that only unreported findings need still belongs to the fix.
        let spare = Set::from_iter(
            whole.iter().copied().filter(|edit| !needs.values().any(|it| it.contains(edit))),
        );
        needs.values_mut().for_each(|set| set.extend(&spare));
        // A finding that either of two fixes ends goes with the first, and one that needs more than it seemed with all.
        let mut shown = BTreeMap::new();
        for set in BTreeSet::from_iter(needs.values().filter(|it| !it.is_empty()).cloned()) {
            let findings = self.shown_under(&set)?;
            shown.insert(set, findings);
        }
        for (finding, set) in &mut needs {
            let enough = shown.iter().filter(|it| it.0.is_superset(set) && !it.1.contains(finding));
            *set = enough.min_by_key(|it| it.0.len()).map_or(whole, |it| it.0).clone();
        }
        Ok(needs)
    }
}
