//! Random sampling: each execution has the next seed, and a strategy from the portfolio.

use c11trace_format::options::Pace;
use c11trace_format::{Options, Trace};

use super::campaign::Campaign;
use super::portfolio::{Coverage, Pick, Portfolio};
use super::source::{Next, PlanSource};

/// A source of plans that never runs out.
#[derive(Default)]
pub struct Sampler(Portfolio);

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    seed: u64,
    pick: Pick,
}

impl PlanSource for Sampler {
    type Task = Sample;
    type Feedback = Coverage;

    fn next(&mut self, index: u64, campaign: &Campaign) -> Next<Sample> {
        let seed = campaign.seeds.nth(index);
        self.0
            .pick(index, campaign.seeds.nth(0))
            .map_or(Next::Wait, |pick| Next::Run(Sample { seed, pick }))
    }

    fn options(sample: &Sample, campaign: &Campaign) -> Options {
        let mut options = Options { seed: Some(sample.seed), ..campaign.options.clone() };
        sample.pick.apply(&mut options);
        options
    }

    fn observe(_: &Sample, trace: &Trace<'_>, features: Vec<u64>) -> Coverage {
        let length = trace.ending.as_ref().ok().map(|ending| ending.counts.length);
        let at_true_pace = trace.header.options.contains(&format!("pace={}", Pace::True));
        Coverage { features, length, at_true_pace }
    }

    fn learn(&mut self, sample: Sample, coverage: Coverage, failed: bool) {
        self.0.learn(sample.pick, &coverage, failed);
    }
}
