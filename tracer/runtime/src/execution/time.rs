//! The passing of time: with the steps, and while no thread can run.

use c11trace_format::Outcome;
use libc::clockid_t;

use super::clock::Instant;
use super::kernel::Idleness;
use super::{Entry, Execution};

impl Execution {
    /// Moves the clock on, and rings the alarms that it passes.
    pub fn advance_to(&mut self, instant: Instant) {
        self.clock.advance(instant, self.atomics.memory());
        while let Some(alarm) = self.clock.take_due() {
            self.kernel.ring(alarm, &mut self.threads, &mut self.clock);
        }
    }

    /// The same, while the runnable threads work or spin.
    pub(super) fn run_until(&mut self, instant: Instant) {
        self.clock
            .spend_cpu_time(self.threads.runnable(), instant.saturating_sub(self.clock.now()));
        self.advance_to(instant);
    }

    /// Lets the time pass that the steps since the last review took.
    pub(super) fn pass_time(&mut self) {
        if !self.clock.is_per_thread() {
            let time = self.clock.time_of_steps(self.threads.scheduler());
            self.run_until(self.clock.now() + time);
        }
    }

    /// Ends the next wait, if it is short and only held threads could run. Says whether it did.
    pub(super) fn skip_short_wait(&mut self) -> bool {
        let may_skip =
            self.threads.scheduler().only_held_can_run() && !self.kernel.has_other_processes();
        let deadline = may_skip.then(|| self.clock.allow_short_wait()).flatten();
        deadline.inspect(|&deadline| self.advance_to(deadline)).is_some()
    }

    pub fn read_clock(&mut self, clock: clockid_t) -> u64 {
        self.clock.read(clock, self.threads.scheduler(), !self.kernel.has_other_processes())
    }

    /// Wakes the threads whose descriptors are ready.
    pub fn wake_ready(&mut self) {
        self.kernel.external().wake_ready(&mut self.threads, &mut self.clock);
    }

    /// Wakes those that wait for another process, to look again.
    pub fn wake_pollers(&mut self) {
        self.kernel.wake_pollers(&mut self.threads, &mut self.clock);
    }

    /// The program uses state that is not in its memory, and that another process may change if it is `outside`.
    pub fn note_call(&mut self, outside: bool) {
        self.kernel.note_call(self.threads.steps(), outside);
    }
}

impl Entry {
    /// Called while no thread can run. Returns when that may have changed.
    pub(super) fn idle(&mut self) {
        self.heed_halt();
        self.collect_signals();
        self.wake_ready();
        if !self.threads.runnable().is_empty() {
            return;
        }
        let Execution { kernel, threads, clock, trace, .. } = &mut **self;
        // A child may be killed outright while it waits. Whether it has to wait must not show in its trace.
        let is_child = !kernel.processes().is_first();
        trace.end_fold();
        match kernel.idle(threads, clock, || {
            if is_child {
                trace.flush()
            }
        }) {
            Idleness::Until(instant) => self.advance_to(instant),
            Idleness::Lasts => {}
            Idleness::Endless if kernel.processes().has_hung_for_good(threads.steps()) => {
                self.stop(Outcome::Deadlock)
            }
            Idleness::Endless => _ = kernel.await_signal(),
        }
    }

    /// Ends the execution, unless this is a child whose parent may still mean to end it.
    pub(super) fn report_hang(&mut self, reason: String) {
        let hang = self.threads.steps();
        self.trace.flush();
        while !self.kernel.processes().has_hung_for_good(hang) {
            let is_signalled = self.kernel.await_signal();
            self.collect_signals();
            if is_signalled {
                return;
            }
        }
        self.stop(Outcome::Timeout { reason });
    }
}
