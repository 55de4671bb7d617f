//! The steps before the first thread is created, which executions may share.
//!
//! The only choices among them are [alternatives](Scheduler::any_of), such as spurious failures.

use c11trace_format::{Choice, Options};

use super::bursts::Bursts;
use super::script::Script;
use super::{Counts, Scheduler};

impl Scheduler {
    /// Draws the strategy afresh, which counts its steps from here.
    pub fn end_set_up(&mut self, options: &Options) {
        let Self { strategy, reads, holds, places, rng, longest_wait, surprise_odds, .. } =
            Self::new(options, None);
        (self.strategy, self.reads, self.holds, self.places) = (strategy, reads, holds, places);
        (self.rng, self.longest_wait, self.surprise_odds) = (rng, longest_wait, surprise_odds);
        (self.turn_ends, self.rescue_ends, self.ask_at) = (0, 0, 0);
        self.bursts = Bursts::new(options, self.counts.steps);
        (self.began, self.spin_steps) = (self.counts.steps, 0);
    }

    /// Whether another execution would have made the same choices so far, given its script and whether its
    /// scheduler had the same seed.
    pub fn has_set_up_of(&self, script: Option<&[Choice]>, has_same_seed: bool) -> bool {
        let Some(script) = script.filter(|_| self.stretch.is_none()) else {
            return !self.had_alternatives || (has_same_seed && self.script.is_none());
        };
        let early = script.iter().filter(|choice| self.is_past(choice)).copied();
        self.recorder.choices().is_some_and(|made| early.eq(made))
    }

    /// Goes on as an execution that [has the same set-up](Self::has_set_up_of).
    pub fn take_over(&mut self, script: Option<Vec<Choice>>) {
        let script = script.map(|script| Script::resumed(script, |choice| self.is_past(choice)));
        *self.stretch.as_mut().map_or(&mut self.script, |it| &mut it.1) = script;
    }

    fn is_past(&self, choice: &Choice) -> bool {
        choice.thread == 0 && choice.step <= self.point.step
    }

    /// The steps since the set-up ended.
    #[inline(always)]
    pub(super) fn age(&self) -> u64 {
        self.counts.steps - self.began
    }

    /// The counts that the scheduler keeps.
    pub fn counts(&self) -> Counts {
        Counts { length: self.age().saturating_sub(self.spin_steps), ..self.counts }
    }
}
