//! Virtual time, on which every clock, sleep and timeout agrees.
//!
//! It passes at the pace of the slowest runnable thread, so that starving a thread makes no timeout
//! fire. It jumps to the next alarm when every thread is blocked or spinning, and when threads have
//! worked so long that they must be waiting for that alarm.

use std::collections::BTreeMap;

use c11trace_format::ThreadId;
use c11trace_model::Rng;
use libc::{clockid_t, timespec};

use super::Execution;
use super::wait::WakeReason;
use crate::platform::sys::SECOND;

/// Nanoseconds since the execution began.
pub type Instant = u64;

/// Nanoseconds that a step takes.
const STEP: u64 = 20;
/// The monotonic clocks start here, and the wall clock within a day of 1 January 2026.
const BOOT: u64 = 1000 * SECOND;
const EPOCH: u64 = 1_767_225_600 * SECOND;

/// What happens at a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alarm {
    Thread(ThreadId),
    /// `SIGALRM`.
    Signal,
    /// A timer descriptor expires.
    Descriptor(i32),
}

/// How long threads that can run are given before time jumps to an alarm. A sleep that ends early
/// only changes the schedule, while a timeout that does can make a correct program fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    Sleep,
    Timeout,
}

impl Patience {
    /// In steps: while all are spinning, and while some make progress.
    fn steps(self) -> (u64, u64) {
        match self {
            Self::Sleep => (512, 100_000),
            Self::Timeout => (8192, 4_000_000),
        }
    }
}

pub struct Clock {
    now: Instant,
    wall_start: u64,
    /// With the step at which each was set.
    alarms: BTreeMap<(Instant, Alarm), (Patience, u64)>,
    /// The step of the last jump.
    jumped_at: u64,
    /// How often the program has read a clock since the last review.
    readings: u32,
    /// The step at which it last did.
    pub read_at: u64,
    /// When the threads were last seen to be doing more than spin.
    busy_until: Instant,
    /// Nanoseconds of processor time that all threads together have used.
    pub process_cpu_time: u64,
}

/// The nanoseconds in a time from the program, unless it is malformed.
pub fn nanoseconds(time: timespec) -> Option<u64> {
    let fraction = u64::try_from(time.tv_nsec).ok().filter(|&fraction| fraction < SECOND)?;
    Some(
        u64::try_from(time.tv_sec)
            .map_or(0, |whole| whole.saturating_mul(SECOND).saturating_add(fraction)),
    )
}

impl Clock {
    pub fn new(rng: &mut Rng) -> Self {
        let wall_start = EPOCH + rng.u64(..86_400) * SECOND;
        Self {
            now: 0,
            wall_start,
            alarms: BTreeMap::new(),
            jumped_at: 0,
            readings: 0,
            read_at: 0,
            busy_until: 0,
            process_cpu_time: 0,
        }
    }

    /// A forked child's: the same time, with no alarm and no steps behind it.
    pub fn forked(&self) -> Self {
        Self { now: self.now, wall_start: self.wall_start, ..Self::new(&mut Rng::with_seed(0)) }
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    fn start_of(&self, clock: clockid_t) -> u64 {
        use libc::{CLOCK_REALTIME, CLOCK_REALTIME_ALARM, CLOCK_REALTIME_COARSE, CLOCK_TAI};
        match clock {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_REALTIME_ALARM | CLOCK_TAI => {
                self.wall_start
            }
            ..0 | libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID => 0,
            _ => BOOT,
        }
    }

    /// What a clock shows. No two readings are the same.
    pub fn read(&mut self, clock: clockid_t, step: u64) -> u64 {
        self.note_reading(1, step);
        self.start_of(clock) + self.now
    }

    /// The program has looked at a clock, which took `time`.
    pub(super) fn note_reading(&mut self, time: u64, step: u64) {
        self.now += time;
        (self.readings, self.read_at) = (self.readings.saturating_add(1), step);
    }

    /// The instant at which a clock shows `time`. `None` is so far off as to mean never.
    pub fn when(&self, clock: clockid_t, time: u64) -> Option<Instant> {
        const CENTURY: u64 = 100 * 365 * 86_400 * SECOND;
        Some(time.saturating_sub(self.start_of(clock))).filter(|&instant| instant < CENTURY)
    }

    pub fn after(&self, duration: u64) -> Option<Instant> {
        self.when(libc::CLOCK_PROCESS_CPUTIME_ID, self.now.saturating_add(duration))
    }

    pub fn set(&mut self, deadline: Instant, alarm: Alarm, patience: Patience, step: u64) {
        self.alarms.insert((deadline, alarm), (patience, step));
    }

    pub fn cancel(&mut self, deadline: Instant, alarm: Alarm) {
        self.alarms.remove(&(deadline, alarm));
    }

    pub fn next_alarm(&self) -> Option<(Instant, Patience)> {
        self.alarms.first_key_value().map(|(&(deadline, _), &(patience, _))| (deadline, patience))
    }

    pub fn alarms(&self) -> impl Iterator<Item = Alarm> {
        self.alarms.keys().map(|&(_, alarm)| alarm)
    }
}

impl Execution {
    /// Moves the clock on, and rings the alarms that it passes.
    pub fn advance_to(&mut self, instant: Instant) {
        self.clock.now = self.clock.now.max(instant);
        while let Some(due) =
            self.clock.alarms.first_entry().filter(|first| first.key().0 <= self.clock.now)
        {
            match due.remove_entry().0.1 {
                Alarm::Thread(thread) => self.wake(thread, WakeReason::TimedOut),
                Alarm::Signal => self.ring_interval_timer(),
                Alarm::Descriptor(descriptor) => self.ring_timer_descriptor(descriptor),
            }
        }
    }

    /// Lets the time pass that the steps since the last review took.
    pub(super) fn pass_time(&mut self) {
        let (steps, worked) = (self.scheduler.steps(), self.scheduler.common_steps());
        let clock = &mut self.clock;
        let (now, readings) = (clock.now, std::mem::take(&mut clock.readings));
        let spinning = self.scheduler.all_are_spinning();
        let quiet =
            if spinning { steps - self.scheduler.progress_at().max(clock.jumped_at) } else { 0 };
        if !spinning {
            clock.busy_until = now;
        }
        // A loop that watches the clock would take millions of steps to see a second go by.
        let mut target = now
            + match readings {
                1.. if spinning => ((now - clock.busy_until) / 4).clamp(1000, SECOND),
                8.. if worked > 0 => (now / 64).min(SECOND / 1000),
                _ => 0,
            };
        if let Some((&(deadline, _), &(patience, set_at))) = clock.alarms.first_key_value() {
            let (if_spinning, if_working) = patience.steps();
            if (quiet >= if_spinning && readings == 0) || steps - set_at >= if_working {
                (target, clock.jumped_at) = (deadline, steps);
            } else if patience == Patience::Timeout && !spinning && target >= deadline {
                target = now;
            }
            target = target.min(deadline);
        }
        self.run_for(target.max(now + worked * STEP) - now);
    }
}
