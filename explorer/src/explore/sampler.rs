//! Random sampling: each execution has the next seed, and a strategy from the portfolio. A few repeat
//! an earlier one instead, up to a promise for which that is a witness.

use c11trace_format::options::Pace;
use c11trace_format::promise::Promise;
use c11trace_format::{Options, Trace};

use super::campaign::Campaign;
use super::portfolio::{Coverage, Pick, Portfolio, basis};
use super::source::{Next, PlanSource};
use super::witnesses::{self, Candidate, Tries};

/// One execution in so many is searched for promises to try, and at most one in so many is such a try. For
/// a while after a try every execution is searched, as witnesses may be rare.
const WITNESS_EVERY: u64 = 4;
const TRY_EVERY: u64 = 8;
const AFTER_A_TRY: u64 = 256;

/// A source of plans that never runs out.
#[derive(Default)]
pub struct Sampler {
    portfolio: Portfolio,
    tries: Tries<Sample>,
    learned: u64,
    all_witness_until: u64,
}

#[derive(Clone, Debug)]
pub struct Sample {
    seed: u64,
    pick: Pick,
    promises: Vec<Promise>,
    is_witness: bool,
}

#[derive(Default)]
pub struct Feedback {
    coverage: Coverage,
    candidates: Vec<Candidate>,
}

impl PlanSource for Sampler {
    type Task = Sample;
    type Feedback = Feedback;

    fn next(&mut self, index: u64, campaign: &Campaign) -> Next<Sample> {
        let Some(pick) = self.portfolio.pick(index, campaign.seeds.nth(0)) else {
            return Next::Wait;
        };
        let is_due = (index + 1).is_multiple_of(TRY_EVERY);
        if let Some((witness, later)) = is_due.then(|| self.tries.take(basis(index))).flatten() {
            self.all_witness_until = index + AFTER_A_TRY;
            let earlier = witness.promises.iter().filter(|it| it.at <= later[0].at).cloned();
            return Next::Run(Sample {
                promises: earlier.chain(later.clone()).collect(),
                ..witness
            });
        }
        let is_witness = campaign.options.has_buffering()
            && (index.is_multiple_of(WITNESS_EVERY) || index < self.all_witness_until);
        let promises = campaign.options.promises.clone();
        Next::Run(Sample { seed: campaign.seeds.nth(index), pick, promises, is_witness })
    }

    fn options(sample: &Sample, campaign: &Campaign) -> Options {
        let (seed, promises) = (Some(sample.seed), sample.promises.clone());
        let mut options = Options { seed, promises, ..campaign.options.clone() };
        sample.pick.apply(&mut options);
        options
    }

    fn observe(sample: &Sample, trace: &Trace<'_>, features: Vec<u64>) -> Feedback {
        let length = trace.ending.as_ref().ok().map(|ending| ending.counts.length);
        let at_true_pace = trace.header.options.contains(&format!("pace={}", Pace::True));
        let is_witness = sample.is_witness && trace.has_current_version();
        let candidates =
            if is_witness { witnesses::candidates(trace, sample.seed) } else { Vec::new() };
        Feedback { coverage: Coverage { features, length, at_true_pace }, candidates }
    }

    fn learn(&mut self, sample: Sample, Feedback { coverage, candidates }: Feedback, failed: bool) {
        self.portfolio.learn(sample.pick, &coverage, failed);
        self.learned += 1;
        self.tries.offer(self.learned, sample, candidates);
    }
}
