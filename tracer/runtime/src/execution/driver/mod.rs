//! How the execution is chosen: by sampling, or as one of an exhaustive search. That is settled here,
//! once, and the rest of the runtime only describes what happens to a [`Mode`].

pub mod mode;
pub mod promises;
mod search;
pub mod set_up;

use c11trace_format::control::Plan;
use c11trace_format::{Age, Choice, Options};

use mode::{Mode, Sampling};
use promises::{Promises, Witness};
use search::Search;

use super::scene::Scene;

pub struct Driver {
    mode: Box<dyn Mode>,
    promises: Promises,
    is_set_up: bool,
}

/// The script that a plan comes to. A search makes its choices by way of an empty one.
pub fn script_of(plan: &Plan, options: &Options) -> Option<Vec<Choice>> {
    plan.script.clone().or_else(|| (options.search && plan.prefix.is_some()).then(Vec::new))
}

fn promises_of(plan: &Plan, options: &Options) -> Promises {
    Promises::new(if plan.script.is_some() { Vec::new() } else { options.promises.clone() })
}

impl Driver {
    pub fn new(plan: &Plan, options: &Options) -> Self {
        let search = || Box::new(Search::new(plan.prefix.clone(), options)) as Box<dyn Mode>;
        let mode = if options.search { search() } else { Box::new(Sampling) };
        Self { mode, promises: promises_of(plan, options), is_set_up: false }
    }

    pub fn restart_in_fork(&mut self, plan: Plan, options: &Options) {
        let fresh = Self {
            is_set_up: self.is_set_up,
            ..Self::new(&Plan { prefix: None, ..plan }, options)
        };
        std::mem::forget(std::mem::replace(self, fresh));
        super::heap::use_lane(None);
    }

    /// Goes by another plan, before any thread has been created.
    pub fn take_over(&mut self, plan: &Plan, options: &Options) {
        self.mode.take_over(plan.prefix.clone());
        self.promises = promises_of(plan, options);
    }

    pub fn become_witness(&mut self, witness: Witness) {
        std::mem::forget(std::mem::replace(&mut self.mode, Box::new(witness)));
    }

    pub fn promises(&mut self) -> &mut Promises {
        &mut self.promises
    }

    /// See [`Promises::take_due`].
    pub fn take_due_promise(&mut self, scene: &Scene<'_>) -> Option<(Vec<Age>, bool)> {
        self.promises.take_due(|promise| self.mode.is_due(promise, scene))
    }

    pub fn mode(&mut self) -> &mut dyn Mode {
        &mut *self.mode
    }

    pub fn is_set_up(&self) -> bool {
        self.is_set_up
    }

    /// Ends the [`set_up`], and says whether that was still to do.
    pub fn end_set_up(&mut self) -> bool {
        !std::mem::replace(&mut self.is_set_up, true)
    }
}
