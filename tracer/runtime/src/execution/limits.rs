//! The limits on an execution's length, and what reaching one means.
//!
//! A limit that the user set makes a timeout. A soft one does so only for an execution that gets
//! nowhere. One that is still at work is cut off, as it is when `c11run` asks, and that is no finding.

use c11trace_format::Outcome;

use super::{Entry, Execution};
use crate::platform::heartbeat;
use crate::platform::sys::{self, SECOND};

/// The reason of an execution that was cut off. The explorer knows why.
const CUT_OFF: &str = "it was cut off before its end";

pub fn cut_off() -> Outcome {
    Outcome::Abandoned { reason: CUT_OFF.into() }
}

pub fn is_cut_off(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Abandoned { reason } if reason == CUT_OFF)
}

impl Execution {
    /// The outcome of an execution that has used up its real time.
    pub(super) fn time_is_up(&self) -> Outcome {
        let limit = self.options.timeout;
        let records = sys::real_time() - self.recorder.flushed_at < u64::from(limit) * SECOND / 2;
        let works = (records && !self.livelock.only_waits()) || self.processes.has_live_children();
        if heartbeat::is_asked_to_stop() || (self.options.soft_limits && works) {
            return cut_off();
        }
        Outcome::Timeout { reason: format!("it ran for more than {limit} s (timeout)") }
    }
}

impl Entry {
    pub(super) fn check_limits(&mut self) {
        if self.recorder.is_past_last_event() {
            self.stop(cut_off());
        }
        let runaway = self.options.runaway;
        if runaway != 0 && self.scheduler.steps() >= runaway && self.processes.is_first() {
            let reason = format!(
                "it took more than {runaway} steps, over a thousand times as many as any execution that ended"
            );
            self.stop(Outcome::Timeout { reason });
        }
        let limit = self.options.max_steps;
        if limit == 0 || self.scheduler.steps() < limit {
            return;
        }
        let reason = || format!("it took more than {limit} steps (max_steps)");
        if !self.options.soft_limits {
            self.stop(Outcome::Timeout { reason: reason() });
        }
        if self.waits_in_vain() {
            self.report_livelock(reason());
        }
    }
}
