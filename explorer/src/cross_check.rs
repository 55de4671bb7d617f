//! A few more executions after an exploration, to see whether its verdict rests on something that
//! the user should know of. They add notes, and never findings.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use c11trace_analyzer::{Kind, printable};
use c11trace_format::Options;
use c11trace_format::control::Plan;
use c11trace_format::options::Volatile;

use crate::executor::Executor;
use crate::explore::{Campaign, Statistics, follow_up_time};
use crate::findings::Findings;
use crate::launch::process;

/// Executions that take longer than this are not repeated for a note.
const SLOWEST: Duration = Duration::from_secs(3);
const MOST_PLAIN_RUNS: u64 = 16;
const PLAIN_TIME: Duration = Duration::from_secs(1);
const MOST_REPEATED_FINDINGS: usize = 3;

/// Clauses for the summary. A check that cannot be made gives none.
pub fn notes(campaign: &Campaign, statistics: &Statistics, findings: &mut Findings) -> Vec<String> {
    if process::interrupted() {
        return Vec::new();
    }
    let longest = follow_up_time(campaign.budget).map_or(SLOWEST, |time| SLOWEST.min(time / 16));
    let is_quick = statistics.slowest.is_some_and(|slowest| slowest <= longest);
    let mut notes = Vec::new();
    if findings.found.iter().any(|found| found.is_bug()) && process::has_random_addresses() {
        notes.push(format!("a trace may not replay: {}", process::RANDOM_ADDRESSES));
    } else if is_quick && statistics.executions > 1 {
        notes.extend(disturbance(campaign, statistics, findings).ok().flatten());
    }
    if statistics.used_volatile && campaign.options.volatile != Volatile::Plain {
        let unchecked =
            "volatile accesses were taken as atomics; --volatile plain says whether they race";
        notes.extend(match is_quick.then(|| volatile_race(campaign, findings)) {
            Some(Ok(note)) => note,
            None | Some(Err(_)) => Some(unchecked.into()),
        });
    }
    notes
}

/// An execution depends only on its plan, unless another has left it a file or holds its port.
fn disturbance(
    campaign: &Campaign,
    statistics: &Statistics,
    findings: &mut Findings,
) -> Result<Option<String>> {
    let Findings { found, symbolizer, .. } = findings;
    let mut bugs =
        found.iter().filter(|found| found.is_bug()).take(MOST_REPEATED_FINDINGS).peekable();
    let Some(first) = bugs.peek() else { return Ok(None) };
    let mut executor = Executor::new(&campaign.program, &first.plan, symbolizer)?;
    let mut evidence = None;
    if let Some(options) = &statistics.first_pass {
        let plan = Plan { options: options.to_string(), ..Plan::default() };
        let fails = executor
            .run_all(&plan)?
            .iter()
            .flat_map(|case| &case.keys)
            .any(|key| !key.is_warning());
        let seed = options.seed.unwrap_or(0);
        evidence =
            fails.then(|| format!("seed {seed} passed at first, and fails when it is run again"));
    }
    for bug in bugs.filter(|bug| bug.entry.report.kind != Kind::Timeout) {
        if evidence.is_none() && executor.repeat(&bug.plan, bug.identity()).is_err() {
            let (kind, seed) = (bug.entry.report.kind, bug.entry.seed);
            evidence = Some(format!(
                "the {kind} of seed {seed} does not recur when it is run again alone"
            ));
        }
    }
    Ok(evidence.map(|evidence| {
        format!(
            "executions seem to disturb each other, since {evidence}. If the test writes files, give \
             it --private-folder or --before; if it takes a port, --jobs 1"
        )
    }))
}

fn volatile_race(campaign: &Campaign, findings: &mut Findings) -> Result<Option<String>> {
    let known: BTreeSet<_> = findings.found.iter().map(|found| found.identity()).collect();
    let timeout = 2 * SLOWEST.as_secs() as u32;
    let plan = |run| {
        let seed = Some(campaign.seeds.nth(run));
        let options =
            Options { seed, volatile: Volatile::Plain, timeout, ..campaign.options.clone() };
        Plan { options: options.to_string(), ..Plan::default() }
    };
    let (start, mut races) = (Instant::now(), Vec::new());
    let mut executor = Executor::new(&campaign.program, &plan(0), &mut findings.symbolizer)?;
    for run in (0..MOST_PLAIN_RUNS).take_while(|&run| run == 0 || start.elapsed() < PLAIN_TIME) {
        for mut case in executor.run_all(&plan(run))? {
            let reports = case.explain(executor.symbolizer).into_iter().flatten();
            races.extend(
                reports.filter(|it| it.kind == Kind::Race && !known.contains(&it.identity)),
            );
        }
        if !races.is_empty() {
            break;
        }
    }
    Ok(races.iter().find(|race| !findings.hides(race)).map(|race| {
        let frame = race.sites.first().and_then(|site| site.stack.user_frame());
        let place = frame.map(|frame| format!(", first at {}", printable(&frame.place())));
        format!(
            "volatile accesses were taken as atomics, and would race under --volatile plain{}",
            place.unwrap_or_default()
        )
    }))
}
