//! Processor time: the share of virtual time during which a thread can run, as if it had a core.
//!
//! It stands still while a thread is blocked or asleep. The process's is the sum over its threads,
//! ended ones too. [`Execution::spend_cpu_time`] is the one place where it passes.

use c11trace_format::ThreadId;
use libc::clockid_t;

use super::Execution;

/// Nanoseconds that a reading costs, about those of the system call.
const READING: u64 = 1000;
/// The kernel spells another thread's or process's clock as the complement of its id above three
/// bits, of which this one marks a thread and these say what is measured.
const PER_THREAD: clockid_t = 4;
const SCHEDULED_TIME: clockid_t = 2;

/// Whose processor time a clock shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CpuClock {
    Process,
    Thread(ThreadId),
}

/// Whether a clock shows processor time, of this process or another.
pub fn is_cpu_clock(clock: clockid_t) -> bool {
    matches!(clock, ..0 | libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID)
}

impl Execution {
    /// What a clock's number means, if it is that of this process or of one of its live threads.
    pub fn cpu_clock(&self, clock: clockid_t) -> Option<CpuClock> {
        let id = !(clock >> 3);
        match clock {
            libc::CLOCK_PROCESS_CPUTIME_ID => Some(CpuClock::Process),
            libc::CLOCK_THREAD_CPUTIME_ID => Some(CpuClock::Thread(self.me)),
            0.. => None,
            _ if clock & PER_THREAD == 0 => {
                (id == 0 || id == self.pid).then_some(CpuClock::Process)
            }
            _ if id == 0 => Some(CpuClock::Thread(self.me)),
            _ => (self.threads.living().find(|&thread| self.visible_id(thread) == id))
                .map(CpuClock::Thread),
        }
    }

    /// The number of a thread's clock.
    pub fn cpu_clock_id(&self, thread: ThreadId) -> clockid_t {
        !self.visible_id(thread) << 3 | PER_THREAD | SCHEDULED_TIME
    }

    /// The nanoseconds used so far.
    pub fn cpu_time(&self, clock: CpuClock) -> u64 {
        match clock {
            CpuClock::Process => self.clock.process_cpu_time,
            CpuClock::Thread(thread) => self.threads[thread].cpu_time,
        }
    }

    /// The same for the program, which uses some by asking.
    pub fn read_cpu_time(&mut self, clock: CpuClock) -> u64 {
        self.clock.note_reading(READING, self.scheduler.steps());
        self.spend_cpu_time(self.me, READING);
        self.cpu_time(clock)
    }

    /// Lets virtual time pass while the runnable threads work or spin.
    pub(super) fn run_for(&mut self, time: u64) {
        for at in 0..self.scheduler.runnable().len() {
            self.spend_cpu_time(self.scheduler.runnable()[at], time);
        }
        self.advance_to(self.clock.now() + time);
    }

    fn spend_cpu_time(&mut self, thread: ThreadId, time: u64) {
        self.threads[thread].cpu_time += time;
        self.clock.process_cpu_time = self.clock.process_cpu_time.saturating_add(time);
    }
}
