//! Samples a program that a search is about to call proved. The two share little, so each is a check on the other.

use std::time::Duration;

use anyhow::Result;
use c11trace_format::Options;
use c11trace_format::options::Heap;

use crate::explore::{Budget, Campaign, Observer, Statistics, Stretch, explore};
use crate::judge::Fault;
use crate::progress::{Activity, Progress};

/// Each of the two samples has one execution for so many that were searched, and so much of their time,
/// within these limits.
const SHARE: u32 = 40;
const RUNS: [u64; 2] = [40, 2500];
const LEAST_TIME: Duration = Duration::from_millis(250);

/// Adds to `searched` the executions that have findings. The error is a [`Fault`] if sampling has kept to the
/// proof's assumptions and still shown what the search lacks.
pub fn sample(
    campaign: &Campaign,
    searched: &mut Statistics,
    progress: &dyn Progress,
    observer: &mut dyn Observer,
) -> Result<()> {
    let (Some(bounds), Some(coverage)) = (campaign.exhaustive, &searched.coverage) else {
        return Ok(());
    };
    if !coverage.is_whole() || searched.buggy_executions > 0 {
        return Ok(());
    }
    let is_comparable = !(coverage.is_shared
        || coverage.assumed.clocks
        || coverage.assumed.timeouts
        || coverage.assumed.old_runtime);
    // A wait in a sample may end for no reason even so, after a stale read.
    let has_every_read =
        bounds.spurious > 0 && !coverage.has_idle_stores && !coverage.assumed.library_spins;
    let runs = (searched.executions / u64::from(SHARE)).clamp(RUNS[0], RUNS[1]);
    let budget = Budget {
        runs: Some(runs),
        time: Some(LEAST_TIME.max(searched.elapsed / SHARE)),
        stretch: Stretch::None,
    };
    let strict = Options { spurious: false, heap: Heap::Hold, ..campaign.options.clone() };
    let free = Options {
        spurious: campaign.options.spurious && bounds.spurious > 0,
        ..campaign.options.clone()
    };
    for (options, is_strict) in [(strict, is_comparable), (free, false)] {
        let sampling = Campaign {
            options,
            budget,
            exhaustive: None,
            outputs: false,
            fail_fast: true,
            stands_in: false,
            census: None,
            ..campaign.clone()
        };
        let (sampled, ended) =
            explore(&sampling, &Activity::new(progress, "Checking the proof"), observer);
        ended?;
        if sampled.buggy_executions > 0 {
            searched.add_findings_of(&sampled);
            let fault = Fault("sampling has a finding that the exhaustive search missed".into());
            return if is_strict { Err(fault.into()) } else { Ok(()) };
        }
        let is_unseen = |pair| is_strict && has_every_read && !searched.reads.contains_key(pair);
        let unseen = sampled.reads.iter().filter(|it| is_unseen(it.0));
        if let Some(index) = unseen.map(|it| *it.1).min() {
            let seed = sampling.seeds.nth(index);
            let what = "reads what the exhaustive search never let it";
            return Err(Fault(format!("a load in the sample with seed {seed} {what}")).into());
        }
    }
    Ok(())
}
