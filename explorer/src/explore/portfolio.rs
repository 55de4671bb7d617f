//! Chooses a strategy for each execution, and learns from those before it.
//!
//! Execution `i` is planned from the first [`basis(i)`](basis) executions and from the first seed.
//! Nothing else enters, so the plans are the same however many jobs carry them out.
//!
//! Weight moves to the arms that reach [rare features](super::coverage). It never moves to those that
//! fail: the bug that has been found needs no more executions, and the next one does.

use std::collections::VecDeque;

use c11trace_format::options::{Bursts, Options, Pace, Reads, Strategy};

use super::behaviour::mix;
use super::coverage::Census;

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
/// 2^64 over the golden ratio. Its multiples spread evenly, so every arm gets its share even of the
/// first few executions.
const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

/// How many executions the plan of this one depends on. Generations start small and double.
pub fn basis(index: u64) -> u64 {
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
    pace: Pace,
}

/// How one execution is to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pick {
    arm: usize,
    length: u32,
    pace: Pace,
}

impl Pick {
    /// Fills in what the user left open.
    pub fn apply(self, options: &mut Options) {
        let (strategy, reads, _) = ARMS[self.arm];
        if options.strategy == Strategy::Portfolio {
            options.bursts = if options.has_bursts() { Bursts::On } else { Bursts::Off };
            options.strategy = strategy;
            if options.reads == Reads::Auto {
                options.reads = reads;
            }
        }
        if options.pace == Pace::Auto {
            options.pace = self.pace;
        }
        if options.length == 0 {
            options.length = self.length;
        }
    }
}

/// What the portfolio learns from an execution.
#[derive(Default)]
pub struct Coverage {
    pub features: Vec<u64>,
    pub length: Option<u64>,
    /// It is so, unasked, if a failure at the fast pace was [not confirmed](super::confirm).
    pub at_true_pace: bool,
}

#[derive(Clone, Copy, Default)]
struct ArmScore {
    executions: f64,
    discoveries: f64,
}

pub struct Portfolio {
    learned: u64,
    records: [ArmScore; ARMS.len()],
    census: Census,
    /// Fast, until that has made the program fail.
    pace: Pace,
    lengths: VecDeque<u32>,
    policies: VecDeque<Policy>,
}

impl Default for Portfolio {
    fn default() -> Self {
        Self {
            learned: 0,
            records: Default::default(),
            census: Census::default(),
            pace: Pace::Fast,
            lengths: VecDeque::new(),
            policies: [Policy {
                basis: 0,
                weights: ARMS.map(|arm| arm.2),
                length: 0,
                pace: Pace::Fast,
            }]
            .into(),
        }
    }
}

impl Portfolio {
    /// `None` until enough executions have been learned from. Indices must not go down.
    pub fn pick(&mut self, index: u64, first_seed: u64) -> Option<Pick> {
        let basis = basis(index);
        if basis > self.learned {
            return None;
        }
        while self.policies[0].basis < basis {
            self.policies.pop_front();
        }
        let Policy { weights, length, pace, .. } = self.policies[0];
        let fraction = (mix(0, first_seed).wrapping_add(index.wrapping_mul(STRIDE)) >> 11) as f64
            / (1u64 << 53) as f64;
        let mut rest = fraction * weights.iter().sum::<f64>();
        let arm = weights.iter().position(|weight| {
            rest -= weight;
            rest < 0.0
        });
        Some(Pick { arm: arm.unwrap_or(0), length, pace })
    }

    /// Takes in the next execution. One that failed is no discovery, though a failure has rare
    /// features of its own.
    pub fn learn(&mut self, pick: Pick, coverage: &Coverage, failed: bool) {
        let is_rare = self.census.add(&coverage.features);
        let record = &mut self.records[pick.arm];
        record.executions += 1.0;
        record.discoveries += f64::from(is_rare && !failed);
        if coverage.at_true_pace {
            self.pace = Pace::True;
        }
        if let Some(length) = coverage.length {
            self.lengths.truncate(LENGTHS_KEPT - 1);
            self.lengths.push_front(u32::try_from(length).unwrap_or(u32::MAX));
        }
        self.learned += 1;
        if is_basis(self.learned) {
            let policy = Policy {
                basis: self.learned,
                weights: self.weights(),
                length: self.length(),
                pace: self.pace,
            };
            self.policies.push_back(policy);
            for record in &mut self.records {
                record.executions *= MEMORY;
                record.discoveries *= MEMORY;
            }
        }
    }

    /// Each arm's weight, given how far it is ahead of the others in its rate of discoveries.
    fn weights(&self) -> [f64; ARMS.len()] {
        let total = |part: fn(&ArmScore) -> f64| self.records.iter().map(part).sum::<f64>();
        let rate = total(|record| record.discoveries) / total(|record| record.executions).max(1.0);
        std::array::from_fn(|arm| {
            let ArmScore { executions, discoveries } = self.records[arm];
            let lead = (discoveries + SMOOTHING) / (rate * executions + SMOOTHING);
            ARMS[arm].2 * lead.clamp(1.0 / MOST_SHIFT, MOST_SHIFT)
        })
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
            match portfolio.pick(index, 1).filter(|_| picks.len() < learned + jobs) {
                Some(pick) => picks.push(pick),
                None => {
                    let pick: Pick = picks[learned];
                    let length = if learned % 10 == 5 { 1 << 40 } else { 70 };
                    let failed = failing == Some(pick.arm);
                    let features = vec![if pick.arm == 2 || failed { learned as u64 } else { 0 }];
                    let coverage =
                        Coverage { features, length: Some(length), at_true_pace: learned == 600 };
                    portfolio.learn(pick, &coverage, failed);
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
        for (arm, prior) in priors().into_iter().enumerate() {
            let share = picks.iter().filter(|pick| pick.arm == arm).count() as f64 / 20_000.0;
            let gain = share / prior;
            assert!(
                if arm == 2 { gain > 1.5 } else { (0.25..1.0).contains(&gain) },
                "{arm}: {gain}"
            );
        }
    }

    fn priors() -> [f64; ARMS.len()] {
        ARMS.map(|arm| arm.2 / ARMS.iter().map(|arm| arm.2).sum::<f64>())
    }

    #[test]
    fn an_arm_that_fails_gains_nothing() {
        let picks = picks_with(20_000, 1, Some(5));
        let share = picks.iter().filter(|pick| pick.arm == 5).count() as f64 / 20_000.0;
        assert!((0.25..1.0).contains(&(share / priors()[5])), "{share}");
    }

    #[test]
    fn the_first_executions_are_shared_out_evenly_from_any_seed() {
        for seed in 0..100 {
            let mut portfolio = Portfolio::default();
            let arms: Vec<usize> = (0..8).map(|at| portfolio.pick(at, seed).unwrap().arm).collect();
            for (arm, prior) in priors().into_iter().enumerate() {
                let count = arms.iter().filter(|&&picked| picked == arm).count() as f64;
                assert!((count - 8.0 * prior).abs() < 1.5, "{arms:?}");
            }
        }
    }

    #[test]
    fn the_pace_stays_true_once_an_execution_had_to_be_repeated() {
        let picks = picks(2000, 1);
        assert!(picks[..=600].iter().all(|pick| pick.pace == Pace::Fast));
        assert!(picks[1024..].iter().all(|pick| pick.pace == Pace::True));
    }

    #[test]
    fn the_length_ignores_runaways() {
        assert_eq!(picks(1000, 1)[999].length, 70);
    }
}
