//! Virtual time, on which every clock, sleep and timeout agrees.
//!
//! It passes with the threads' steps, at the [`pace`] of the execution, and jumps to the next alarm
//! when no thread can run.

mod hold;
mod pace;
mod visibility;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

use c11trace_format::ThreadId;
use c11trace_format::options::Pace;
use c11trace_model::Rng;
use libc::{clockid_t, timespec};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::wait::WakeReason;
use super::{Entry, Execution};
use crate::platform::sys::SECOND;
use pace::Pacer;
use visibility::Visibility;

/// Nanoseconds since the execution began.
pub type Instant = u64;

const LONGEST_OVERRUN: u64 = 100_000;
/// How many waits that may be repeated are remembered, and how many calls tell one from another.
const MOST_WAITS: usize = 4096;
const WAIT_FRAMES: usize = 4;
/// The monotonic clocks start here, and the wall clock within a day of 1 January 2026.
const BOOT: u64 = 1000 * SECOND;
const EPOCH: u64 = 1_767_225_600 * SECOND;

/// What happens at a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

/// An alarm that is set.
struct Pending {
    patience: Patience,
    /// Names the wait. One that is repeated, as by a ticker, counts as one long wait.
    wait: u64,
    is_repeated: bool,
    /// The step at which that wait would have begun, had it never been broken off.
    since: u64,
    is_short: bool,
}

pub struct Clock {
    now: Instant,
    wall_start: u64,
    has_shown_time_of_day: Cell<bool>,
    alarms: BTreeMap<(Instant, Alarm), Pending>,
    /// The steps that each earlier wait lasted.
    waited: FxHashMap<u64, u64>,
    pacer: Pacer,
    visibility: Visibility,
    /// The step of the last review.
    reviewed_at: u64,
    /// The step at which the program last read a clock.
    pub read_at: u64,
    /// The time that has passed while threads were held.
    held_time: u64,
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
    pub fn new(pace: Pace, family: u64) -> Self {
        let mut clock = Self::starting(0, 0, Pacer::for_set_up(pace));
        clock.set_time_of_day(family);
        clock
    }

    /// Draws the time at which the wall clock started, for a family of seeds.
    pub(super) fn set_time_of_day(&mut self, family: u64) {
        self.wall_start = EPOCH + Rng::with_seed(!family).u64(..86_400) * SECOND;
    }

    pub(super) fn has_shown_time_of_day(&self) -> bool {
        self.has_shown_time_of_day.get()
    }

    pub(super) fn draw_pace(&mut self, rng: &mut Rng) {
        self.pacer.draw(rng);
    }

    /// A forked child's: the same time, with no alarm and no steps behind it.
    pub fn forked(&self) -> Self {
        Self::starting(self.now, self.wall_start, self.pacer.forked(self.now))
    }

    fn starting(now: Instant, wall_start: u64, pacer: Pacer) -> Self {
        Self {
            now,
            wall_start,
            has_shown_time_of_day: Cell::new(false),
            alarms: BTreeMap::new(),
            waited: FxHashMap::default(),
            pacer,
            visibility: Visibility::default(),
            reviewed_at: 0,
            read_at: 0,
            held_time: 0,
            process_cpu_time: 0,
        }
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// Rings no alarm.
    pub(super) fn set_now(&mut self, now: Instant) {
        self.now = now;
    }

    fn start_of(&self, clock: clockid_t) -> u64 {
        use libc::{CLOCK_REALTIME, CLOCK_REALTIME_ALARM, CLOCK_REALTIME_COARSE, CLOCK_TAI};
        match clock {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_REALTIME_ALARM | CLOCK_TAI => {
                self.has_shown_time_of_day.set(true);
                self.wall_start
            }
            ..0 | libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID => 0,
            _ => BOOT,
        }
    }

    /// The program has looked at a clock, which took `time`.
    pub(super) fn note_reading(&mut self, time: u64, step: u64) {
        self.now += time;
        self.read_at = step;
        self.pacer.note_reading(step);
    }

    /// The instant at which a clock shows `time`. `None` is so far off as to mean never.
    pub fn when(&self, clock: clockid_t, time: u64) -> Option<Instant> {
        const CENTURY: u64 = 100 * 365 * 86_400 * SECOND;
        Some(time.saturating_sub(self.start_of(clock))).filter(|&instant| instant < CENTURY)
    }

    pub fn after(&self, duration: u64) -> Option<Instant> {
        self.when(libc::CLOCK_PROCESS_CPUTIME_ID, self.now.saturating_add(duration))
    }

    /// Sets a timer.
    pub fn set(&mut self, deadline: Instant, alarm: Alarm, patience: Patience, step: u64) {
        let pending = self.pending(FxBuildHasher.hash_one(alarm), patience, step);
        self.alarms.insert((deadline, alarm), pending);
    }

    fn pending(&self, wait: u64, patience: Patience, step: u64) -> Pending {
        let before = self.waited.get(&wait);
        let since = step.saturating_sub(before.copied().unwrap_or(0));
        Pending { patience, wait, is_repeated: before.is_some(), since, is_short: false }
    }

    pub fn cancel(&mut self, deadline: Instant, alarm: Alarm) {
        if let Some(pending) = self.alarms.remove(&(deadline, alarm)) {
            self.end_wait(&pending);
        }
    }

    fn end_wait(&mut self, pending: &Pending) {
        if self.waited.len() == MOST_WAITS {
            self.waited.clear();
        }
        let lasted = self.waited.entry(pending.wait).or_default();
        *lasted = self.reviewed_at.saturating_sub(pending.since).max(*lasted);
    }

    pub fn next_alarm(&self) -> Option<(Instant, Patience)> {
        self.alarms.first_key_value().map(|(&(deadline, _), alarm)| (deadline, alarm.patience))
    }

    pub fn alarms(&self) -> impl Iterator<Item = Alarm> {
        self.alarms.keys().map(|&(_, alarm)| alarm)
    }
}

impl Entry {
    /// Sets the alarm that ends the running thread's wait.
    pub(super) fn set_deadline(&mut self, deadline: Instant, patience: Patience) {
        let calls = self.calls.iter().take(WAIT_FRAMES);
        let wait = calls.fold(self.site().0, |hash, pc| FxBuildHasher.hash_one((hash, pc)));
        let is_short = deadline - self.clock.now <= hold::SHORT_WAIT;
        let pending = self.clock.pending(wait, patience, self.scheduler.steps());
        let alarm = Alarm::Thread(self.me);
        self.clock.alarms.insert((deadline, alarm), Pending { is_short, ..pending });
        if is_short {
            self.offer_hold(true);
        }
    }
}

impl Execution {
    /// Sleeps overrun a little, as real ones do. In most executions those that end about together
    /// end at one instant, and the threads then race. In the others each overruns by chance.
    pub fn end_of_sleep(&mut self, deadline: Instant) -> Instant {
        let slack = (deadline.saturating_sub(self.clock.now) / 8).clamp(1, LONGEST_OVERRUN);
        if self.clock.pacer.gathers_sleeps {
            deadline.next_multiple_of(1 << slack.ilog2())
        } else {
            deadline + self.rng.u64(..slack)
        }
    }

    /// What a clock shows. No two readings are the same.
    pub fn read_clock(&mut self, clock: clockid_t) -> u64 {
        let time = self.reading_time();
        self.clock.note_reading(time, self.scheduler.steps());
        self.clock.start_of(clock) + self.clock.now
    }

    /// Moves the clock on, and rings the alarms that it passes.
    pub fn advance_to(&mut self, instant: Instant) {
        let instant = self.clock.now.max(instant);
        self.clock.visibility.advance(self.clock.now, instant, &mut self.memory);
        self.clock.now = instant;
        while let Some(due) =
            self.clock.alarms.first_entry().filter(|first| first.key().0 <= self.clock.now)
        {
            let ((_, alarm), pending) = due.remove_entry();
            self.clock.end_wait(&pending);
            let (step, progress_at) = (self.scheduler.steps(), self.scheduler.progress_at());
            self.clock.pacer.note_alarm(pending.patience, step, progress_at);
            match alarm {
                Alarm::Thread(thread) => self.wake(thread, WakeReason::TimedOut),
                Alarm::Signal => self.ring_interval_timer(),
                Alarm::Descriptor(descriptor) => self.ring_timer_descriptor(descriptor),
            }
        }
    }
}
