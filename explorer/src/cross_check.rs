//! A few more executions after an exploration, to see whether its verdict rests on something that
//! the user should know of. They add notes, and never findings.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use c11trace_analyzer::{Kind, failure_of_child, printable};
use c11trace_format::control::Plan;
use c11trace_format::options::Volatile;
use c11trace_format::{Options, Trace};
use rustc_hash::FxHashSet;

use crate::executor::Executor;
use crate::explore::{Campaign, Statistics, follow_up_time};
use crate::findings::Findings;
use crate::judge::Key;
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
    let longest = follow_up_time(campaign.budget).map_or(SLOWEST, |time| SLOWEST.min(time / 4));
    let is_quick = statistics.slowest.is_some_and(|slowest| slowest <= longest);
    let children = statistics.failed_children.values().flat_map(|bytes| Trace::open(bytes));
    let failures = children.filter_map(|trace| failure_of_child(&trace, &mut findings.symbolizer));
    let mut notes = Vec::from_iter(BTreeSet::from_iter(failures));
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
    let Some(first) = found.iter().find(|found| found.is_bug()) else { return Ok(None) };
    let mut executor = Executor::new(&campaign.program, &first.plan, symbolizer)?;
    let (mut evidence, mut disturbed) = (None, BTreeSet::new());
    for (options, keys) in &statistics.earliest {
        let (before, seed) = (FxHashSet::from_iter(keys), options.seed.unwrap_or(0));
        for mut case in
            executor.run_all(&Plan { options: options.to_string(), ..Plan::default() })?
        {
            let is_new = |key: &Key| !key.is_warning() && !before.contains(key);
            if case.keys.iter().any(is_new) {
                let identities = executor.identities(&mut case).into_iter().zip(&case.keys);
                let failures = identities.filter(|it| is_new(it.1) && it.1.is_failure());
                disturbed.extend(failures.filter_map(|it| it.0));
                let at_first = if keys.iter().all(|it| it.is_warning()) {
                    "passed at first, and fails"
                } else {
                    "fails in a new way"
                };
                evidence =
                    evidence.or(Some(format!("seed {seed} {at_first} when it is run again")));
            }
        }
    }
    let mut bugs = Vec::from_iter(
        found.iter_mut().filter(|it| it.is_bug() && it.entry.report.kind != Kind::Timeout),
    );
    bugs.sort_by_key(|it| it.entry.report.rank());
    for (nth, bug) in bugs.into_iter().enumerate() {
        let (kind, seed) = (bug.entry.report.kind, bug.entry.seed);
        let is_gone =
            nth < MOST_REPEATED_FINDINGS && executor.repeat(&bug.plan, bug.identity()).is_err();
        if is_gone {
            evidence = evidence.or(Some(format!(
                "the {kind} of seed {seed} does not recur when it is run again alone"
            )));
        }
        if (is_gone && kind != Kind::Race) || disturbed.contains(&bug.identity()) {
            bug.entry.report.is_disturbed = true;
            bug.entry.remarks.push(
                "this seems to come of another execution's files or ports, and not of the schedule"
                    .into(),
            );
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
