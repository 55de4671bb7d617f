//! Under the search each thread has a clock of its own, so that what it reads there does not depend on
//! the interleaving. It moves when the thread sleeps or times out, and catches up with that of every
//! event which the thread reads or follows.
//!
//! An execution that is far too long to search goes back to the common clock, by which hangs are told.

use c11trace_format::search::Omission;
use c11trace_format::{Op, Quirk};

use crate::execution::time::Instant;
use crate::execution::wait::WaitKind;
use crate::execution::{Entry, Execution};

const MOST_STEPS: u64 = 50_000;

#[derive(Default)]
pub struct Clocks {
    /// The step at which they end, or 0 once they have.
    until: u64,
    /// The latest time that any has shown.
    latest: Instant,
}

impl Execution {
    #[inline]
    pub fn has_own_clocks(&self) -> bool {
        self.search.clocks.until != 0
    }

    pub(super) fn start_own_clocks(&mut self) {
        self.search.clocks.until = self.scheduler.steps() + MOST_STEPS;
    }

    /// Comes before another thread may run.
    pub(super) fn save_own_clock(&mut self) {
        if !self.has_own_clocks() {
            return;
        }
        let now = self.clock.now();
        self.strand().time = now;
        self.search.clocks.latest = self.search.clocks.latest.max(now);
        if self.scheduler.steps() >= self.search.clocks.until {
            self.catch_up_with_all();
            self.search.clocks.until = 0;
            self.give_up_steering(Omission::Length);
        }
    }

    #[cold]
    pub(in crate::execution) fn restore_own_clock(&mut self) {
        if self.has_own_clocks() {
            let time = self.strand().time;
            self.clock.set_now(time);
        }
    }

    pub(super) fn catch_up(&mut self, time: Instant) {
        if self.has_own_clocks() {
            self.clock.set_now(self.clock.now().max(time));
        }
    }

    /// For a thread that has been woken by something that is no event.
    #[cold]
    pub(in crate::execution) fn catch_up_with_all(&mut self) {
        self.catch_up(self.search.clocks.latest);
    }
}

impl Entry {
    /// Ends a timed wait at once, if it is one that the search tries both ways. Says whether it did.
    #[cold]
    pub(in crate::execution) fn skip_to_deadline(
        &mut self,
        what: WaitKind,
        deadline: Instant,
    ) -> bool {
        use WaitKind::{Condition, Futex, Mutex, ReadWriteLock, Semaphore, Sleep};
        let skips = self.has_own_clocks()
            && matches!(what, Sleep | Mutex(_) | ReadWriteLock | Semaphore | Condition | Futex(_));
        if skips {
            self.catch_up(deadline);
        }
        if skips && what != Sleep {
            let pc = self.site();
            self.note(pc, Op::Quirk(Quirk::TimedOut));
        }
        skips
    }

    /// The step before a clock is read.
    #[inline]
    pub fn step_to_read_clock(&mut self) {
        if self.search.is_on
            && let Some(log) = self.search.open_log()
        {
            log.read_clock = true;
        }
        self.private_step();
    }
}
