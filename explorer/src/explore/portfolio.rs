//! Chooses a strategy for each execution, and learns from those before it.
//!
//! Execution `i` is planned from the first [`basis(i)`](basis) executions and from its seed. Nothing
//! else enters, so the plans are the same however many jobs carry them out.

use std::collections::VecDeque;

use c11trace_format::options::{Options, Pace, Reads, Strategy};
use rustc_hash::FxHashSet;

use super::behaviour::mix;

/// The arms, with their weights before anything is learned.
const ARMS: [(Strategy, Reads, f64); 8] = [
    (Strategy::Random, Reads::Uniform, 4.0),
    (Strategy::Lockstep, Reads::Uniform, 2.0),
    (Strategy::Lockstep, Reads::Mixed, 2.0),
    (Strategy::Pct, Reads::Auto, 1.5),
    (Strategy::Pctwm, Reads::Auto, 1.5),
    (Strategy::Pos, Reads::Auto, 1.5),
    (Strategy::Burst, Reads::Auto, 1.5),
    (Strategy::Stall, Reads::Auto, 4.0),
];
/// Learning multiplies or divides a weight by at most this, so that no arm starves.
const MOST_SHIFT: f64 = 2.0;
/// Once executions fail, half of them go to the arms that fail most, in proportion to this power of
/// their rates. A program's bugs tend to need the same kind of schedule, and a rare one seen again
/// gives `--shrink` and `--suggest` more to work on. The other half keeps looking as before.
const FOCUS: i32 = 6;
/// Discoveries credited to every arm for nothing, so that one lucky execution shifts little.
const SMOOTHING: f64 = 3.0;
/// The share of its record that an arm keeps from one generation to the next. Early discoveries go
/// to whichever arm ran first, and should not count for long.
const MEMORY: f64 = 0.75;

/// The executions in a full generation. Plans lag by one more, so that jobs seldom wait.
const GENERATION: u64 = 256;
/// The executions that are planned with nothing known.
const FIRST_GENERATION: u64 = 8;
const LENGTHS_KEPT: usize = 128;
const MOST_PAIRS: usize = 1 << 20;

/// How many executions the plan of this one depends on. Generations start small and double.
fn basis(index: u64) -> u64 {
    match index {
        0..FIRST_GENERATION => 0,
        FIRST_GENERATION..GENERATION => 1 << (index.ilog2() - 1),
        _ => ((index / GENERATION - 1) * GENERATION).max(GENERATION / 2),
    }
}

fn is_basis(executions: u64) -> bool {
    executions.is_multiple_of(GENERATION)
        || executions.is_power_of_two() && executions >= FIRST_GENERATION / 2
}

/// What was known after some executions.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Policy {
    basis: u64,
    weights: [f64; ARMS.len()],
    length: u32,
}

/// How one execution is to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pick {
    arm: usize,
    length: u32,
}

impl Pick {
    /// Fills in what the user left open.
    pub fn apply(self, options: &mut Options) {
        let (strategy, reads, _) = ARMS[self.arm];
        if options.strategy == Strategy::Portfolio {
            options.strategy = strategy;
            if options.reads == Reads::Auto {
                options.reads = reads;
            }
        }
        if options.pace == Pace::Auto {
            options.pace = Pace::Fast;
        }
        if options.length == 0 {
            options.length = self.length;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct ArmScore {
    executions: f64,
    discoveries: f64,
    failures: f64,
}

pub struct Portfolio {
    learned: u64,
    records: [ArmScore; ARMS.len()],
    pairs: FxHashSet<u64>,
    lengths: VecDeque<u32>,
    policies: VecDeque<Policy>,
}

impl Default for Portfolio {
    fn default() -> Self {
        Self {
            learned: 0,
            records: Default::default(),
            pairs: FxHashSet::default(),
            lengths: VecDeque::new(),
            policies: [Policy { basis: 0, weights: ARMS.map(|arm| arm.2), length: 0 }].into(),
        }
    }
}

impl Portfolio {
    /// `None` until enough executions have been learned from. Indices must not go down.
    pub fn pick(&mut self, index: u64, seed: u64) -> Option<Pick> {
        let basis = basis(index);
        if basis > self.learned {
            return None;
        }
        while self.policies[0].basis < basis {
            self.policies.pop_front();
        }
        let Policy { weights, length, .. } = self.policies[0];
        let fraction = (mix(0, seed) >> 11) as f64 / (1u64 << 53) as f64;
        let mut rest = fraction * weights.iter().sum::<f64>();
        let arm = weights.iter().position(|weight| {
            rest -= weight;
            rest < 0.0
        });
        Some(Pick { arm: arm.unwrap_or(0), length })
    }

    /// Takes in the next execution, with the pairs of store site and load site that it reached.
    pub fn learn(&mut self, pick: Pick, length: Option<u64>, pairs: &[u64], failed: bool) {
        let known = self.pairs.len();
        if known < MOST_PAIRS {
            self.pairs.extend(pairs);
        }
        let record = &mut self.records[pick.arm];
        record.executions += 1.0;
        record.discoveries += f64::from(self.pairs.len() > known);
        record.failures += f64::from(failed);
        if let Some(length) = length {
            self.lengths.truncate(LENGTHS_KEPT - 1);
            self.lengths.push_front(u32::try_from(length).unwrap_or(u32::MAX));
        }
        self.learned += 1;
        if is_basis(self.learned) {
            let policy =
                Policy { basis: self.learned, weights: self.weights(), length: self.length() };
            self.policies.push_back(policy);
            for record in &mut self.records {
                record.executions *= MEMORY;
                record.discoveries *= MEMORY;
                record.failures *= MEMORY;
            }
        }
    }

    fn weights(&self) -> [f64; ARMS.len()] {
        let seeking = self
            .shares(|record| record.discoveries, |lead| lead.clamp(1.0 / MOST_SHIFT, MOST_SHIFT));
        if self.records.iter().all(|record| record.failures == 0.0) {
            return seeking;
        }
        let focused = self.shares(|record| record.failures, |lead| lead.powi(FOCUS));
        std::array::from_fn(|arm| (seeking[arm] + focused[arm]) / 2.0)
    }

    /// Each arm's share, given how far it is ahead of the others in its rate of `successes`.
    fn shares(&self, successes: fn(&ArmScore) -> f64, shift: fn(f64) -> f64) -> [f64; ARMS.len()] {
        let total = |part: fn(&ArmScore) -> f64| self.records.iter().map(part).sum::<f64>();
        let rate = total(successes) / total(|record| record.executions);
        let lead = |record: &ArmScore| {
            (successes(record) + SMOOTHING) / (rate * record.executions + SMOOTHING)
        };
        let weights: [f64; ARMS.len()] =
            std::array::from_fn(|arm| ARMS[arm].2 * shift(lead(&self.records[arm])));
        weights.map(|weight| weight / weights.iter().sum::<f64>())
    }

    /// The upper quartile: failures cut executions short, and a few runaways must not count.
    fn length(&self) -> u32 {
        let mut lengths = Vec::from(self.lengths.clone());
        lengths.sort_unstable();
        lengths.get(lengths.len() * 3 / 4).copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The picks when at most `jobs` executions are under way, and only arm 2 discovers anything.
    fn picks(executions: usize, jobs: usize) -> Vec<Pick> {
        picks_with(executions, jobs, None)
    }

    fn picks_with(executions: usize, jobs: usize, failing: Option<usize>) -> Vec<Pick> {
        let (mut portfolio, mut picks, mut learned) = (Portfolio::default(), Vec::new(), 0);
        while picks.len() < executions {
            let index = picks.len() as u64;
            match portfolio.pick(index, index).filter(|_| picks.len() < learned + jobs) {
                Some(pick) => picks.push(pick),
                None => {
                    let pick: Pick = picks[learned];
                    let length = if learned % 10 == 5 { 1 << 40 } else { 70 };
                    let pair = if pick.arm == 2 { learned as u64 } else { 0 };
                    portfolio.learn(pick, Some(length), &[pair], failing == Some(pick.arm));
                    learned += 1;
                }
            }
        }
        picks
    }

    #[test]
    fn picks_do_not_depend_on_how_far_planning_runs_ahead() {
        assert_eq!(picks(3000, 1), picks(3000, 7));
        assert_eq!(picks(3000, 1), picks(3000, usize::MAX / 2));
    }

    #[test]
    fn weight_moves_to_the_arm_that_discovers_and_none_starves() {
        let picks = picks(20_000, 1);
        let priors: f64 = ARMS.iter().map(|arm| arm.2).sum();
        for (arm, (_, _, prior)) in ARMS.iter().enumerate() {
            let share = picks.iter().filter(|pick| pick.arm == arm).count() as f64 / 20_000.0;
            let gain = share / (prior / priors);
            assert!(
                if arm == 2 { gain > 1.5 } else { (0.25..1.0).contains(&gain) },
                "{arm}: {gain}"
            );
        }
    }

    #[test]
    fn an_arm_that_fails_gets_up_to_half_of_the_executions_besides_its_own() {
        let picks = picks_with(20_000, 1, Some(5));
        let share = picks.iter().filter(|pick| pick.arm == 5).count() as f64 / 20_000.0;
        assert!((0.45..0.56).contains(&share), "{share}");
    }

    #[test]
    fn the_length_ignores_runaways() {
        assert_eq!(picks(1000, 1)[999].length, 70);
    }
}
