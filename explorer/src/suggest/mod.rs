//! `--suggest`: finds the orders and fences that make the findings vanish, with no recompiling.
//!
//! One set is sought for all findings together, so that none is merely turned into another.

mod edits;
mod hitting_set;
mod search;

use anyhow::Result;
use c11trace_analyzer::{Note, Site, Stack, Tone};
use c11trace_format::Fix;

use crate::executor::Executor;
use crate::explore::{Budget, Campaign};
use crate::findings::{Finding, Findings, SourceChange, Suggestion};
use crate::progress::{Activity, Progress};
use crate::text::counted;
use edits::Edits;
use search::{Conclusion, Search};

/// Bounds on the executions behind a claim, unless the user's own exploration had more.
const RUNS: std::ops::RangeInclusive<u64> = 4000..=50_000;
/// So many that the rarest finding would be expected this often. Half a fix leaves it rarer still.
const EXPECTED_HITS: u64 = 100;

/// `explored` is how many executions of `campaign` the findings came from.
pub fn suggest(
    findings: &mut Findings,
    campaign: &Campaign,
    explored: u64,
    progress: &dyn Progress,
) -> Result<()> {
    let Findings { found, symbolizer, .. } = findings;
    let bugs = || found.iter().filter(|found| found.is_bug());
    let Some(first) = bugs().next() else { return Ok(()) };
    let rarest = bugs().map(|found| found.entry.count).min().unwrap_or_default().max(1);
    let runs = (EXPECTED_HITS * explored / rarest).clamp(*RUNS.start(), *RUNS.end()).max(explored);
    let mut search = Search {
        executor: Executor::new(&first.program, &first.plan, symbolizer)?,
        campaign: Campaign {
            program: first.program.clone(),
            seeds: campaign.seeds.skipping(explored),
            budget: Budget { runs: Some(runs), ..campaign.budget },
            fail_fast: true,
            outputs: false,
            ..campaign.clone()
        },
        edits: Edits::default(),
        targets: bugs().map(Finding::identity).collect(),
        ignored: found.iter().filter(|found| !found.is_bug()).map(Finding::identity).collect(),
        witnesses: bugs().map(|found| found.plan.clone()).collect(),
        progress: Activity::new(progress, "Trying orders"),
    };
    search.ignored.retain(|identity| !search.targets.contains(identity));
    for found in bugs() {
        let case = search.executor.repeat(&found.plan, found.identity())?;
        search.edits.gather(&case.trace(), search.executor.symbolizer);
    }
    let conclusion = search.run()?;

    for found in found.iter_mut().filter(|found| found.is_bug()) {
        let message = match &conclusion {
            _ if search.ignored.contains(&found.identity()) => {
                "ordering is not the cause: this also happens with every atomic access seq_cst"
                    .into()
            }
            Conclusion::Mended { edits, executions } => {
                propose(found, &search.edits.in_source(edits), *executions);
                continue;
            }
            Conclusion::Replaced { title } => format!(
                "ordering alone is no fix: with every atomic access seq_cst there is another \
                 finding instead ({title})"
            ),
            Conclusion::OutOfTime => "this vanishes with every atomic access seq_cst, but no \
                smaller set of changes was found in time; try a smaller test or a longer --time"
                .into(),
        };
        found.entry.report.notes.push(Note { tone: Tone::Help, message, sites: Vec::new() });
    }
    Ok(())
}

fn propose(found: &mut Finding, edits: &[(Stack, Fix)], executions: u64) {
    let (mut sites, mut changes) = (Vec::new(), Vec::new());
    for (stack, fix) in edits {
        let (change, order) = match fix {
            Fix::Order(order) => ("order", order.name()),
            Fix::FenceBefore(order) => ("fence-before", order.name()),
            Fix::FenceAfter(order) => ("fence-after", order.name()),
        };
        let label = match change.strip_prefix("fence-") {
            Some(side) => format!("add atomic_thread_fence(memory_order_{order}) {side} this"),
            None => format!("make this at least memory_order_{order}"),
        };
        let frame = stack.user_frame().cloned().unwrap_or_default();
        let (file, line, column) = (frame.file, frame.line, frame.column);
        changes.push(SourceChange { file, line, column, change, order });
        sites.push(Site { label, event: None, stack: stack.clone() });
    }
    let these = if edits.len() == 1 {
        "this change".into()
    } else {
        format!("these {} changes", edits.len())
    };
    let message = format!("with {these}, it did not show in {}", counted(executions, "execution"));
    // Advice that was tried takes the place of advice that was deduced.
    let notes = &mut found.entry.report.notes;
    notes.retain(|note| note.tone != Tone::Help);
    notes.push(Note { tone: Tone::Help, message, sites });
    found.suggestion = Some(Suggestion { executions, changes });
}
