//! Estimates the size of the search by random descents, as in Knuth's *Estimating the Efficiency of
//! Backtrack Programs* (1975). An execution on the way stands for as many as the product of the
//! numbers of choices above it.

use std::collections::VecDeque;

use super::Bounds;
use super::branch::Branch;
use super::expansion::{Expansion, Prefix};
use crate::explore::behaviour::mix;

/// A descent so far.
#[derive(Clone, Copy, Debug)]
pub struct Descent {
    weight: f64,
    total: f64,
}

#[derive(Default)]
pub struct Estimator {
    /// The first execution's.
    pub root: Vec<Branch>,
    waiting: VecDeque<(Descent, Prefix)>,
    draws: u64,
    finished: u32,
    sum: f64,
}

impl Estimator {
    /// The next execution of some descent.
    pub fn next(&mut self, bounds: Bounds) -> Option<(Descent, Prefix)> {
        if self.waiting.is_empty() {
            self.descend(Descent { weight: 1.0, total: 1.0 }, self.root.clone(), bounds);
        }
        self.waiting.pop_front()
    }

    /// Goes on from an execution with these branches.
    pub fn descend(&mut self, mut descent: Descent, branches: Vec<Branch>, bounds: Bounds) {
        let mut choices = Expansion { prefixes: Vec::new(), branches };
        while let count @ 1.. = choices.branches.len() + choices.prefixes.len() {
            self.draws += 1;
            let chosen = (mix(self.draws, count as u64) >> 16) as usize % count;
            descent.weight *= count as f64;
            let Some(branch) = choices.branches.get(chosen) else {
                descent.total += descent.weight;
                let prefix = choices.prefixes.swap_remove(chosen - choices.branches.len());
                return self.waiting.push_back((descent, prefix));
            };
            choices = Expansion::of(branch, bounds);
        }
        self.finished += 1;
        self.sum += descent.total;
    }

    /// The executions in the whole search. It is right on average, and mostly too low.
    pub fn total(&self) -> Option<f64> {
        const FEWEST: u32 = 10;
        (self.finished >= FEWEST).then(|| self.sum / f64::from(self.finished))
    }
}
