//! The time that passes while the scheduler holds threads back, as if they had been preempted.
//!
//! A held thread keeps the clock still, like any starved one. But a rival may wait for it by the
//! clock or with short sleeps before it takes its slow path, and those get a small allowance.

use c11trace_format::{Op, Quirk};

use super::{Instant, Pending};
use crate::execution::{Entry, Execution};
use crate::platform::sys::SECOND;

/// The longest wait that is short: a millisecond, and what a sleep may overrun.
pub const SHORT_WAIT: u64 = 1_100_000;
/// The time for which threads can be held in one execution.
const ALLOWANCE: u64 = SECOND / 20;
/// Nor may it be more than this share of what is left of any longer wait.
const SHARE: u64 = 8;
/// What a reading of the clock takes meanwhile.
const READING: u64 = 2000;

impl Entry {
    /// Comes as the running thread yields, or begins a short wait.
    pub(in crate::execution) fn offer_hold(&mut self, blocking: bool) {
        if self.scheduler.offer_hold(blocking) {
            let pc = self.site();
            self.note(pc, Op::Quirk(Quirk::OthersHeld));
        }
    }
}

impl Execution {
    /// Ends the next wait, if it is short and only held threads could run. Says whether it did.
    pub(in crate::execution) fn skip_short_wait(&mut self) -> bool {
        if !self.scheduler.only_held_can_run() {
            return false;
        }
        let next = self.clock.alarms.first_key_value().filter(|(_, alarm)| alarm.is_short);
        let Some((&(deadline, _), _)) = next else { return false };
        let allowed = self.spend_allowance(deadline.saturating_sub(self.clock.now));
        if allowed {
            self.advance_to(deadline);
        }
        allowed
    }

    /// The time that a reading of the clock takes.
    pub(super) fn reading_time(&mut self) -> u64 {
        if self.scheduler.is_holding() && self.spend_allowance(READING) { READING } else { 1 }
    }

    fn spend_allowance(&mut self, time: u64) -> bool {
        let (now, total) = (self.clock.now, self.clock.held_time + time);
        let has_room = |(&(deadline, _), alarm): (&(Instant, _), &Pending)| {
            alarm.is_short || deadline.saturating_sub(now) / SHARE >= total
        };
        let allowed = total <= ALLOWANCE
            && !self.external.has_other_processes
            && self.clock.alarms.iter().all(has_room);
        if allowed {
            self.clock.held_time = total;
        }
        allowed
    }
}
