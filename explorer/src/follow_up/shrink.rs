//! Reduces a finding to few context switches and stale reads, by delta debugging over its script.
//!
//! A candidate is kept if the finding recurs in a simpler execution, and the search goes on from the
//! script that this execution recorded, which holds only choices that took effect.

use anyhow::Result;
use c11trace_analyzer::{Identity, Report};
use c11trace_format::control::Plan;
use c11trace_format::{Action, Choice, Counts, Options};

use crate::executor::{Executor, Spent};
use crate::findings::{Finding, Reduction};
use crate::judge::Case;
use crate::nearby::bounded;
use crate::progress::{Activity, Progress};
use crate::text::counted;

const WIDEST_PAIR: usize = 16;
/// An execution with more choices is first cut down to a stretch of about so many steps.
const LONG_SCRIPT: usize = 2048;
const STRETCH: u64 = 256;

/// The simplest execution that is found to show the finding, within the executor's allowance.
pub fn shrink(
    executor: &mut Executor<'_>,
    found: &Finding,
    original: &Case,
    progress: &dyn Progress,
) -> Result<(Case, Option<Reduction>)> {
    let before = original.counts();
    let mut search = Search {
        executor,
        finding: found.identity(),
        has_no_path: has_no_path(&found.entry.report),
        plan: bounded(&found.plan, original)?,
        script: original.plan().script,
        counts: before,
        progress: Activity::new(progress, "Shrinking"),
    };
    match search.run() {
        Err(why) if why.is::<Spent>() => {}
        ended => ended?,
    }

    // Once more under the user's own limits, which the saved trace should carry.
    let stretch = search.plan.options.parse::<Options>()?.stretch;
    let plan = Plan { script: search.script, ..with_stretch(&found.plan, stretch)? };
    let case = search.executor.repeat(&plan, search.finding)?;
    let both = [before, case.counts()];
    let reduction = Reduction {
        switches: both.map(|counts| counts.switches),
        stale_reads: both.map(|counts| counts.stale_reads),
        stretch: plan.script.filter(|_| stretch > 0).map(|script| [stretch, script.len() as u64]),
    };
    // An execution that is killed outright leaves no counts.
    Ok((case, (before != Counts::default()).then_some(reduction)))
}

struct Search<'a, 'b> {
    executor: &'a mut Executor<'b>,
    finding: Identity,
    /// Whether it is a race with no path between its accesses. A simpler execution must not gain one,
    /// or its help would be about a coincidence.
    has_no_path: bool,
    /// All but the script.
    plan: Plan,
    /// The best so far.
    script: Option<Vec<Choice>>,
    counts: Counts,
    progress: Activity<'a>,
}

fn with_stretch(plan: &Plan, stretch: u64) -> Result<Plan> {
    Ok(Plan { options: Options { stretch, ..plan.options.parse()? }.to_string(), ..plan.clone() })
}

fn has_no_path(report: &Report) -> bool {
    report.remedy.as_ref().is_some_and(|remedy| remedy.is_empty())
}

/// Every candidate that is kept lowers this, so the search ends.
fn size(counts: Counts, script: Option<&Vec<Choice>>) -> (u64, usize, u64) {
    (counts.switches + counts.stale_reads, script.map_or(usize::MAX, Vec::len), counts.steps)
}

impl Search<'_, '_> {
    fn run(&mut self) -> Result<()> {
        // The plain course is worth a try even where the script was too long to keep.
        self.attempt(Vec::new())?;
        if self.script.as_ref().is_none_or(|script| script.len() > LONG_SCRIPT) {
            self.cut_down()?;
        }
        let telling =
            |choice: &Choice| !matches!(choice.action, Action::Resume(_) | Action::Other(_));
        while self.remove(telling)? | self.remove(|_| true)? | self.redirect()?
            || self.remove_pair()?
        {}
        Ok(())
    }

    /// Leaves a long execution to its seed up to the stretch that matters. That ends where the plain course is first
    /// enough for the rest.
    fn cut_down(&mut self) -> Result<()> {
        let (mut passes, mut fails) = (0, self.counts.steps);
        while fails - passes > STRETCH {
            self.progress.show(self.executor.share_spent(), counted(fails - passes, "step"));
            let middle = passes.midpoint(fails);
            let plan = Plan { script: Some(Vec::new()), ..with_stretch(&self.plan, middle)? };
            *(if self.executor.showing(&plan, self.finding)?.is_some() {
                &mut fails
            } else {
                &mut passes
            }) = middle;
        }
        let mut plan = Plan {
            script: None,
            ..with_stretch(&self.plan, passes.saturating_sub(STRETCH).max(1))?
        };
        let Some(seeded) = self.executor.showing(&plan, self.finding)? else { return Ok(()) };
        // Choices that come long after the stretch are not needed.
        let mut script = seeded.plan().script.unwrap_or_default();
        script.truncate(LONG_SCRIPT);
        plan.script = Some(script);
        if let Some(case) = self.executor.showing(&plan, self.finding)? {
            (self.counts, self.script, self.plan) = (case.counts(), case.plan().script, plan);
        }
        Ok(())
    }

    fn script(&self) -> &[Choice] {
        self.script.as_deref().unwrap_or_default()
    }

    /// The places in the script of the choices that `eligible` picks.
    fn places(&self, eligible: impl Fn(&Choice) -> bool) -> Vec<usize> {
        (0..self.script().len()).filter(|&at| eligible(&self.script()[at])).collect()
    }

    /// Drops ever shorter runs of the eligible choices, and says whether that gained anything.
    fn remove(&mut self, eligible: impl Fn(&Choice) -> bool) -> Result<bool> {
        let (mut gained, mut run) = (false, self.places(&eligible).len());
        while run > 0 {
            let mut first = 0;
            loop {
                let places = self.places(&eligible);
                let Some(rest) = places.get(first..).filter(|rest| !rest.is_empty()) else { break };
                let dropped = &rest[..run.min(rest.len())];
                let kept = self.script().iter().enumerate();
                let kept = kept.filter(|(at, _)| dropped.binary_search(at).is_err());
                if self.attempt(kept.map(|(_, choice)| *choice).collect())? {
                    gained = true;
                } else {
                    first += run;
                }
            }
            run = if run == 1 { 0 } else { run.div_ceil(2) };
        }
        Ok(gained)
    }

    /// Some choices go only together: a switch and the one back, or two reads that must agree.
    fn remove_pair(&mut self) -> Result<bool> {
        let choices = self.script().len();
        for gap in 1..choices.min(WIDEST_PAIR) {
            for first in 0..choices - gap {
                let mut script = self.script().to_vec();
                script.remove(first + gap);
                script.remove(first);
                if self.attempt(script)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Cuts out a thread's turn, by sending the switch before it straight to the thread after it.
    fn redirect(&mut self) -> Result<bool> {
        let target = |choice: &Choice| match choice.action {
            Action::Preempt(thread) | Action::Resume(thread) => Some(thread),
            Action::Read(_)
            | Action::Other(_)
            | Action::Insert(_)
            | Action::Hold(_)
            | Action::Bursts(_)
            | Action::Promise(_)
            | Action::Witness(..)
            | Action::Interrupt(_) => None,
        };
        let (mut gained, mut turn) = (false, 0);
        while let Some(&[first, second]) =
            self.places(|it| target(it).is_some()).get(turn..turn + 2)
        {
            let mut script = self.script().to_vec();
            let next = target(&script.remove(second));
            if let (Action::Preempt(thread) | Action::Resume(thread), Some(next)) =
                (&mut script[first].action, next)
            {
                *thread = next;
            }
            let kept = self.attempt(script)?;
            gained |= kept;
            turn += usize::from(!kept);
        }
        Ok(gained)
    }

    /// Whether the script was an improvement.
    fn attempt(&mut self, script: Vec<Choice>) -> Result<bool> {
        self.progress
            .show(self.executor.share_spent(), counted(self.counts.switches, "context switch"));
        let plan = Plan { script: Some(script), ..self.plan.clone() };
        let Some(mut case) = self.executor.try_plan(&plan, &[])? else { return Ok(false) };
        let (counts, script) = (case.counts(), case.plan().script.or(plan.script));
        let better = size(counts, script.as_ref()) < size(self.counts, self.script.as_ref())
            && self.executor.identities(&mut case).contains(&Some(self.finding))
            && (!self.has_no_path || {
                let mut reports = case.explain(self.executor.symbolizer).into_iter().flatten();
                reports.any(|report| report.identity == self.finding && has_no_path(&report))
            });
        if better {
            (self.counts, self.script) = (counts, script);
        }
        Ok(better)
    }
}
