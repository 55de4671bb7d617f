//! The scheduler's part in load buffering: it records each promise, and plays recorded ones back.

use c11trace_format::{Action, Age};

use super::Scheduler;

impl Scheduler {
    /// Whether its script has a promise that is yet to come.
    pub fn awaits_promise(&self) -> bool {
        self.script.as_ref().is_some_and(super::Script::awaits_promise)
    }

    /// What the witness is to read, if the script has a promise here.
    pub fn scripted_promise(&mut self) -> Option<Vec<Age>> {
        self.script.as_mut()?.promise(self.point)
    }

    /// Takes note of a promise, which `is_made` unless its witness came to nothing.
    pub fn did_promise(&mut self, reads: &[Age], is_made: bool) {
        if let Some(script) = &mut self.script {
            script.did_promise(self.point, is_made);
        }
        if is_made {
            self.recorder.add(self.point, Action::Promise(reads.len() as u32 - 1));
            for (nth, &age) in (0..).zip(reads).filter(|(_, age)| age.0 != 0) {
                self.recorder.add(self.point, Action::Witness(nth, age));
            }
        }
    }
}
