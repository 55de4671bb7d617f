//! Reduces a finding to few context switches and stale reads, by delta debugging over its script.
//!
//! A candidate is kept if the finding recurs in a simpler execution, and the search goes on from the
//! script that this execution recorded, which holds only choices that took effect.

use std::time::{Duration, Instant};

use anyhow::Result;
use c11trace_analyzer::{Identity, Kind, Symbolizer};
use c11trace_format::control::Plan;
use c11trace_format::{Action, Choice, Counts, Options};

use crate::executor::Executor;
use crate::findings::{Finding, Reduction};
use crate::judge::Case;
use crate::progress::{Activity, Progress};
use crate::text::counted;

const MOST_TRIALS: u32 = 5000;
const MOST_TIME: Duration = Duration::from_secs(30);
const WIDEST_PAIR: usize = 16;
/// A candidate may spin. It is stopped after this many times the steps of the original.
const STEPS_FACTOR: u64 = 20;
const LEAST_STEPS: u64 = 100_000;

/// The simplest execution found that shows the finding.
pub fn shrink(
    found: &Finding,
    symbolizer: &mut Symbolizer,
    progress: &dyn Progress,
) -> Result<(Case, Option<Reduction>)> {
    let mut executor = Executor::new(&found.program, &found.plan, symbolizer)?;
    let original = executor.repeat(&found.plan, found.identity())?;
    let before = original.counts();
    let mut options: Options = found.plan.options.parse()?;
    if found.entry.report.kind != Kind::Timeout {
        options.max_steps = before.steps.saturating_mul(STEPS_FACTOR).max(LEAST_STEPS);
    }
    let mut search = Search {
        executor,
        finding: found.identity(),
        plan: Plan { options: options.to_string(), ..found.plan.clone() },
        script: original.plan().script,
        counts: before,
        trials: 0,
        start: Instant::now(),
        progress: Activity::new(progress, "Shrinking"),
    };
    // The plain course is worth a try even where the script was too long to keep.
    search.attempt(Vec::new())?;
    let telling = |choice: &Choice| !matches!(choice.action, Action::Resume(_) | Action::Other(_));
    while search.remove(telling)? | search.remove(|_| true)? | search.redirect()?
        || search.remove_pair()?
    {}

    // Once more under the user's own limits, which the saved trace should carry.
    let plan = Plan { script: search.script, ..found.plan.clone() };
    let case = search.executor.repeat(&plan, search.finding)?;
    let both = [before, case.counts()];
    let reduction = Reduction {
        switches: both.map(|counts| counts.switches),
        stale_reads: both.map(|counts| counts.stale_reads),
    };
    // An execution that is killed outright leaves no counts.
    Ok((case, (before != Counts::default()).then_some(reduction)))
}

struct Search<'a> {
    executor: Executor<'a>,
    finding: Identity,
    /// All but the script.
    plan: Plan,
    /// The best so far.
    script: Option<Vec<Choice>>,
    counts: Counts,
    trials: u32,
    start: Instant,
    progress: Activity<'a>,
}

/// Every candidate that is kept lowers this, so the search ends.
fn size(counts: Counts, script: Option<&Vec<Choice>>) -> (u64, usize, u64) {
    (counts.switches + counts.stale_reads, script.map_or(usize::MAX, Vec::len), counts.steps)
}

impl Search<'_> {
    fn script(&self) -> &[Choice] {
        self.script.as_deref().unwrap_or_default()
    }

    /// The places in the script of the choices that `eligible` picks.
    fn places(&self, eligible: impl Fn(&Choice) -> bool) -> Vec<usize> {
        (0..self.script().len()).filter(|&at| eligible(&self.script()[at])).collect()
    }

    fn share_spent(&self) -> f64 {
        let trials = f64::from(self.trials) / f64::from(MOST_TRIALS);
        trials.max(self.start.elapsed().div_duration_f64(MOST_TIME))
    }

    /// Drops ever shorter runs of the eligible choices, and says whether that gained anything.
    fn remove(&mut self, eligible: impl Fn(&Choice) -> bool) -> Result<bool> {
        let (mut gained, mut run) = (false, self.places(&eligible).len());
        while run > 0 {
            let mut first = 0;
            while self.share_spent() < 1.0 {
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
                if self.share_spent() >= 1.0 {
                    return Ok(false);
                }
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
            Action::Read(_) | Action::Other(_) | Action::Insert(_) | Action::Hold(_) => None,
        };
        let (mut gained, mut turn) = (false, 0);
        while self.share_spent() < 1.0
            && let Some(&[first, second]) =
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
        self.trials += 1;
        self.progress.show(self.share_spent(), counted(self.counts.switches, "context switch"));
        let plan = Plan { script: Some(script), ..self.plan.clone() };
        let Some(mut case) = self.executor.try_plan(&plan, &[])? else { return Ok(false) };
        let (counts, script) = (case.counts(), case.plan().script.or(plan.script));
        let better = size(counts, script.as_ref()) < size(self.counts, self.script.as_ref())
            && self.executor.identities(&mut case).contains(&Some(self.finding));
        if better {
            (self.counts, self.script) = (counts, script);
        }
        Ok(better)
    }
}
