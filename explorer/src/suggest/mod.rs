//! `--suggest`: finds the orders and fences that make the findings vanish, with no recompiling.
//!
//! One set is sought for all findings together, so that none is merely turned into another.

mod edits;
mod hitting_set;
mod search;

use std::time::{Duration, Instant};

use anyhow::Result;
use c11trace_analyzer::{Language, Note, Report, Site, Stack, Tone};
use c11trace_format::Fix;

use crate::executor::{Allowance, Executor};
use crate::explore::{Budget, Campaign, Seeds, Shard, Stretch};
use crate::findings::{Finding, Findings, SourceChange, Suggestion};
use crate::progress::{Activity, Progress};
use crate::text::counted;
pub use edits::Edits;
use search::{Conclusion, Search};

/// Bounds on the executions behind a claim, unless the user's own exploration had more.
const RUNS: std::ops::RangeInclusive<u64> = 4000..=50_000;
/// So many that the rarest finding would be expected this often. Half a fix leaves it rarer still.
const EXPECTED_HITS: u64 = 100;

const LEAST_TIME: Duration = Duration::from_secs(20);
/// For an exploration that is bounded only by a number of executions.
const TIME_WITHOUT_BUDGET: Duration = Duration::from_secs(60);

/// How long the search may take if the user does not say.
pub fn default_time(explored: Budget) -> Duration {
    explored.time.map_or(TIME_WITHOUT_BUDGET, |time| time.saturating_mul(2).max(LEAST_TIME))
}

/// Shows the progress of every part of the search as the share of its time that has passed.
struct Timed<'a> {
    progress: &'a dyn Progress,
    start: Instant,
    time: Duration,
}

impl Progress for Timed<'_> {
    fn show(&self, activity: &'static str, _: f64, message: String) {
        let elapsed = self.start.elapsed();
        let message = format!("{} of {} s; {message}", elapsed.as_secs(), self.time.as_secs());
        self.progress.show(activity, elapsed.div_duration_f64(self.time), message);
    }

    fn clear(&self) {
        self.progress.clear();
    }
}

/// `explored` is how many executions of `campaign` the findings came from.
pub fn suggest(
    findings: &mut Findings,
    campaign: &Campaign,
    explored: u64,
    time: Duration,
    progress: &dyn Progress,
) -> Result<()> {
    let progress = Timed { progress, start: Instant::now(), time };
    let Findings { found, symbolizer, .. } = findings;
    let bugs = || found.iter().filter(|found| found.is_bug());
    let Some(first) = bugs().next() else { return Ok(()) };
    let rarest = bugs().map(|found| found.entry.count).min().unwrap_or_default().max(1);
    let runs = (EXPECTED_HITS * explored / rarest).clamp(*RUNS.start(), *RUNS.end()).max(explored);
    let campaign = Campaign {
        program: first.program.clone(),
        // A fix is proved on the whole search, and not on one shard of it.
        seeds: campaign
            .exhaustive
            .map_or(campaign.seeds.skipping(explored), |_| Seeds::new(None, Shard::default())),
        budget: Budget {
            runs: campaign.exhaustive.is_none().then_some(runs),
            stretch: Stretch::None,
            ..campaign.budget
        },
        fail_fast: true,
        outputs: false,
        stands_in: false,
        ..campaign.clone()
    };
    let mut executor = Executor::new(&first.program, &first.plan, symbolizer)?;
    executor.allow(Allowance { executions: u64::MAX, events: u64::MAX, time });
    let mut search =
        Search::new(executor, campaign, found, time, Activity::new(&progress, "Trying orders"));
    let conclusion = search.run()?;

    let seconds = time.as_secs_f64();
    for found in found.iter_mut().filter(|found| found.is_bug()) {
        let (tone, message) = match &conclusion {
            _ if search.ignored.contains(&found.identity()) => {
                let message =
                    "ordering is not the cause: this also happens with every atomic access seq_cst";
                (Tone::Help, message.into())
            }
            Conclusion::Mended { edits, executions } => {
                let executions = *executions;
                let counted = counted(executions, "execution");
                let evidence = match search.is_proved {
                    true => {
                        format!("no execution fails, as an exhaustive search of {counted} proves")
                    }
                    false => format!("it did not show in {counted}"),
                };
                propose(found, &search.edits.in_source(edits), executions, &evidence);
                continue;
            }
            Conclusion::OutOfTime { best, mended } if mended.contains(&found.identity()) => {
                let evidence = format!(
                    "the saved execution passes; that is the best so far, since --suggest-time ran out after {seconds} s"
                );
                propose(found, &search.edits.in_source(best), 0, &evidence);
                continue;
            }
            Conclusion::Replaced { title } => (
                Tone::Help,
                format!(
                    "ordering alone is no fix: with every atomic access seq_cst there is another \
                 finding instead ({title})"
                ),
            ),
            Conclusion::OutOfTime { .. } => (
                Tone::Aside,
                format!(
                    "--suggest found no fix in {seconds} s; try a smaller test or a longer --suggest-time"
                ),
            ),
        };
        let report = &mut found.entry.report;
        if search.ignored.contains(&report.identity) {
            // Help on orders is now known to be wrong.
            report.notes.retain(|note| note.tone != Tone::Help || note.sites.is_empty());
        }
        report.notes.push(Note { tone, message, sites: Vec::new() });
    }
    Ok(())
}

fn propose(found: &mut Finding, edits: &[(Stack, Fix)], executions: u64, evidence: &str) {
    let (mut sites, mut changes) = (Vec::new(), Vec::new());
    for (stack, fix) in edits {
        let (change, order) = match *fix {
            Fix::Order(order) => ("order", order),
            Fix::FenceBefore(order) => ("fence-before", order),
            Fix::FenceAfter(order) => ("fence-after", order),
        };
        let language = Language::of(stack);
        let label = match change.strip_prefix("fence-") {
            Some(side) => format!("add {} {side} this", language.fence_as_code(order)),
            None => format!("make this at least {}", language.order_as_code(order)),
        };
        let frame = stack.user_frame().cloned().unwrap_or_default();
        let (file, line, column) = (frame.file, frame.line, frame.column);
        changes.push(SourceChange { file, line, column, change, order: order.name() });
        sites.push(Site { label, event: None, stack: stack.clone() });
    }
    let these = if edits.len() == 1 {
        "this change".into()
    } else {
        format!("these {} changes", edits.len())
    };
    let help = Note { tone: Tone::Help, message: format!("with {these}, {evidence}"), sites };
    // Advice that was tried takes the place of advice that was deduced.
    let replace = |report: &mut Report| {
        report.notes.retain(|note| note.tone != Tone::Help);
        report.notes.push(help.clone());
    };
    replace(&mut found.entry.report);
    found.entry.report.other_causes.iter_mut().for_each(replace);
    found.suggestion = Some(Suggestion { executions, complete: executions > 0, changes });
}
