//! Tries the help on races in a short exploration, with the orders that it names raised.
//!
//! The path that one execution had between two accesses may be a coincidence, or one bug of two.
//! A race that is still there is replayed with the source's own orders, and its report taken in.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use c11trace_analyzer::{Kind, Remedy};

use crate::executor::Executor;
use crate::explore::{Budget, Campaign, Class, Stretch, explore};
use crate::findings::{Finding, Findings};
use crate::judge::Case;
use crate::progress::{Activity, Progress};
use crate::suggest::Edits;

const MOST_RUNS: u64 = 200;
/// It takes at most one execution for each so many that were explored.
const SHARE: u64 = 5;
const MOST_TIME: Duration = Duration::from_secs(2);
/// How many executions are replayed, to find the accesses to change and to explain what is left.
const MOST_REPLAYS: usize = 6;

fn remedies(found: &Finding) -> impl Iterator<Item = &Remedy> {
    let causes = found.entry.report.causes().filter(|it| found.is_bug() && it.kind == Kind::Race);
    causes.filter_map(|report| report.remedy.as_ref()).filter(|remedy| !remedy.is_empty())
}

/// `explored` is how many executions of `campaign` the findings came from, and `time` the most that it may take.
pub fn test(
    findings: &mut Findings,
    campaign: &Campaign,
    (explored, time): (u64, Duration),
    progress: &dyn Progress,
) -> Result<()> {
    let helped: Vec<usize> = (0..findings.found.len())
        .filter(|&at| remedies(&findings.found[at]).next().is_some())
        .collect();
    let runs = (explored / SHARE).min(MOST_RUNS);
    if helped.is_empty() || runs == 0 {
        return Ok(());
    }
    let leaders: Vec<usize> =
        helped.iter().copied().filter(|&at| findings.leads_its_group(at)).collect();
    let Findings { found, symbolizer, .. } = findings;
    let mut executor = Executor::new(&campaign.program, &found[helped[0]].plan, symbolizer)?;
    let mut edits = Edits::default();
    for &at in leaders.iter().take(MOST_REPLAYS) {
        let case = executor.run(&found[at].plan, &[])?;
        edits.gather(&case.trace(), executor.symbolizer);
    }
    let raised: Vec<usize> =
        found.iter().flat_map(remedies).flat_map(|it| edits.of_remedy(it)).collect();
    let campaign = Campaign {
        changes: edits.changes(&raised),
        seeds: campaign.seeds.skipping(explored),
        budget: Budget {
            runs: Some(runs),
            time: Some(time.min(MOST_TIME)),
            stretch: Stretch::None,
        },
        exhaustive: None,
        fail_fast: false,
        outputs: false,
        stands_in: false,
        ..campaign.clone()
    };

    let mut awaited = BTreeSet::from_iter(helped.iter().map(|&at| found[at].identity()));
    let mut plans = Vec::new();
    let activity = Activity::new(progress, "Testing the help");
    let (_, ended) = explore(&campaign, &activity, &mut |mut case: Case| {
        let identities = executor.identities(&mut case);
        if identities.iter().flatten().filter(|it| awaited.remove(it)).count() > 0 {
            plans.push(case.plan());
        }
        vec![Class { number: 0, is_bug: false }; identities.len()]
    });
    ended?;
    let cases: Result<Vec<_>, _> =
        plans.iter().take(MOST_REPLAYS).map(|plan| executor.run(plan, &[])).collect();
    drop(executor);
    for mut case in cases? {
        let mut trace = None;
        for report in findings.explain(&mut case).into_iter().flatten() {
            let same = helped.iter().find(|&&at| findings.found[at].identity() == report.identity);
            if let Some(&at) = same.filter(|_| !findings.hides(&report)) {
                findings.absorb(at, report, &case, &mut trace);
            }
        }
    }
    Ok(())
}
