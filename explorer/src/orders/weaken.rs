//! `--weaken`: finds for each site the weakest order under which nothing is found, such that all hold together.
//!
//! It begins with everything relaxed, and gives their orders back to the sites that each failure needs. What passes
//! then is the first answer. The sites that are left go down as far as the failures so far allow, until that passes too.

use anyhow::Result;
use c11trace_format::{Fix, Order};

use super::trials::{Evidence, Trial, Trials};
use crate::code_offset::RelocatableChange;
use crate::judge::Case;
use crate::sites::Site;
use crate::text::counted;

/// How many times as many executions the last answer must pass as each before it.
const LAST_FACTOR: u64 = 6;

pub struct Weakening<'a> {
    trials: Trials<'a>,
    sites: &'a [&'a Site],
    written: Vec<Order>,
    runs: u64,
    /// The weakest orders that have passed.
    pub best: Option<(Vec<Order>, Evidence)>,
    /// For each site, the strongest order that has failed there, and how.
    pub failures: Vec<Option<(Order, Case)>>,
}

impl<'a> Weakening<'a> {
    pub fn new(trials: Trials<'a>, sites: &'a [&'a Site], runs: u64) -> Self {
        let written = sites.iter().map(|site| site.order()).collect();
        Self { trials, sites, written, runs, best: None, failures: vec![None; sites.len()] }
    }

    /// Gives an execution that fails as the program is written, if one turns up.
    pub fn run(&mut self) -> Result<Option<Case>> {
        let mut orders = vec![Order::Relaxed; self.sites.len()];
        loop {
            while let Some(failed) = self.explore(&orders, self.runs)? {
                if let Some(as_written) = self.restore(&mut orders, failed)? {
                    return Ok(Some(as_written));
                }
            }
            loop {
                let lower = self.lowered(&orders)?;
                if lower == orders || self.explore(&lower, self.runs)?.is_none() {
                    orders = lower;
                    break;
                }
            }
            let is_proof = self.best.as_ref().is_some_and(|it| it.1.is_proof);
            let Some(failed) =
                (if is_proof { None } else { self.explore(&orders, LAST_FACTOR * self.runs)? })
            else {
                return Ok(None);
            };
            self.best = None;
            if let Some(as_written) = self.restore(&mut orders, failed)? {
                return Ok(Some(as_written));
            }
        }
    }

    fn changes(&self, orders: &[Order]) -> Vec<RelocatableChange> {
        let lowered = (0..orders.len()).filter(|&at| orders[at] != self.written[at]);
        lowered.flat_map(|at| self.sites[at].changes(Fix::AtMost(orders[at]))).collect()
    }

    /// Gives an execution that fails, or else takes the orders for the best.
    fn explore(&mut self, orders: &[Order], runs: u64) -> Result<Option<Case>> {
        let lowered = orders.iter().zip(&self.written).filter(|it| it.0 != it.1).count();
        self.trials.show(&format!("trying {}", counted(lowered as u64, "weaker order")));
        let changes = self.changes(orders);
        match self.trials.explore(&changes, runs, if runs > self.runs { 0.8 } else { 0.3 })? {
            Trial::Passed(mut evidence) => {
                let earlier =
                    self.best.take().filter(|it| it.0 == orders && !self.trials.is_exhaustive());
                evidence.executions += earlier.map_or(0, |it| it.1.executions);
                self.best = Some((orders.to_vec(), evidence));
                Ok(None)
            }
            Trial::Failed(case) => {
                let case = self.trials.simplify(*case, &changes)?;
                self.trials.witnesses.push(case.plan());
                Ok(Some(case))
            }
        }
    }

    /// Gives their written orders back to a few sites, so that an execution passes. Gives it if it fails even with all.
    fn restore(&mut self, orders: &mut Vec<Order>, failed: Case) -> Result<Option<Case>> {
        let plan = failed.plan();
        if let Some((as_written, _)) = self.trials.replay(&plan, &[])? {
            return Ok(Some(as_written));
        }
        let lowered =
            Vec::from_iter((0..orders.len()).filter(|&at| orders[at] != self.written[at]));
        let (mut kept, mut open) = (self.written.clone(), vec![&lowered[..]]);
        while let Some(some) = open.pop() {
            let mut tried = kept.clone();
            some.iter().for_each(|&at| tried[at] = orders[at]);
            // With all of them it is known to fail, even if it does not repeat.
            if tried != *orders && self.trials.replay(&plan, &self.changes(&tried))?.is_none() {
                kept = tried;
            } else if some.len() > 1 {
                open.extend(<[_; 2]>::from(some.split_at(some.len() / 2)).into_iter().rev());
            }
        }
        anyhow::ensure!(kept != *orders, "a finding did not recur when its execution was repeated");
        *orders = kept;
        Ok(None)
    }

    /// Each order in turn, as weak as it can be with no witness failing.
    fn lowered(&mut self, from: &[Order]) -> Result<Vec<Order>> {
        let mut orders = from.to_vec();
        for (at, site) in self.sites.iter().enumerate() {
            self.trials.show(&format!("lowering order {} of {}", at + 1, from.len()));
            let is_weaker =
                |order: &&Order| **order != from[at] && order.within(from[at]) == **order;
            self.failures[at] = None;
            for &order in site.possible_orders().iter().filter(is_weaker) {
                orders[at] = order;
                let Some(failed) = self.trials.replay_witnesses(&self.changes(&orders))? else {
                    break;
                };
                (orders[at], self.failures[at]) = (from[at], Some((order, failed)));
            }
        }
        Ok(orders)
    }
}
