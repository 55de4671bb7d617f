//! How the execution is chosen: by sampling, or as one of an exhaustive search. That is settled here,
//! once, and the rest of the runtime only describes what happens to a [`Mode`].

pub mod mode;
mod search;
pub mod set_up;

use c11trace_format::control::Plan;
use c11trace_format::{Choice, Options};

use mode::{Mode, Sampling};
use search::Search;

pub struct Driver {
    mode: Box<dyn Mode>,
    is_set_up: bool,
}

/// The script that a plan comes to. A search makes its choices by way of an empty one.
pub fn script_of(plan: &Plan, options: &Options) -> Option<Vec<Choice>> {
    plan.script.clone().or_else(|| (options.search && plan.prefix.is_some()).then(Vec::new))
}

impl Driver {
    pub fn new(plan: &Plan, options: &Options) -> Self {
        let search = || Box::new(Search::new(plan.prefix.clone())) as Box<dyn Mode>;
        Self { mode: if options.search { search() } else { Box::new(Sampling) }, is_set_up: false }
    }

    pub fn restart_in_fork(&mut self, options: &Options) {
        std::mem::forget(std::mem::replace(
            &mut self.mode,
            Self::new(&Plan::default(), options).mode,
        ));
        super::heap::use_lane(None);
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
