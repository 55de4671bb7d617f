//! Virtual time, on which every clock, sleep and timeout agrees.
//!
//! It passes with the threads' steps, at the [`pace`] of the execution. It jumps to the next alarm when
//! no thread can run, or when those that can are proved to spin.
//!
//! Processor time is the share of it during which a thread can run, as if that had a core of its own.

mod pace;
mod visibility;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

use c11trace_format::options::Pace;
use c11trace_format::{FastForward, ThreadId};
use c11trace_model::{Memory, Rng, Scheduler};
use libc::{clockid_t, timespec};
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::platform::sys::SECOND;
use pace::Pacer;
use visibility::Visibility;

/// Nanoseconds since the execution began.
pub type Instant = u64;

const LONGEST_OVERRUN: u64 = 100_000;
/// How many waits that may be repeated are remembered.
const MOST_WAITS: usize = 4096;
/// A timeout keeps the true pace this many times as long as a sleep. A sleep that ends early only
/// changes the schedule, while a timeout that does can make a correct program fail.
const TIMEOUT_FACTOR: u64 = 4;
/// The monotonic clocks start here, and the wall clock within a day of 1 January 2026.
const BOOT: u64 = 1000 * SECOND;
const EPOCH: u64 = 1_767_225_600 * SECOND;
/// Nanoseconds that a reading of processor time costs, about those of the system call.
const CPU_READING: u64 = 1000;

// A thread that the scheduler holds keeps the clock still, like any starved one. But a rival may wait
// for it by the clock or with short sleeps before it takes its slow path, and those get an allowance.
/// The longest wait that is short: a millisecond, and what a sleep may overrun.
const SHORT_WAIT: u64 = 1_100_000;
/// The allowance of one execution. Nor may it be more than this share of what is left of a longer wait.
const ALLOWANCE: u64 = SECOND / 20;
const SHARE: u64 = 8;
/// What a reading of the clock takes meanwhile.
const HELD_READING: u64 = 2000;

/// What happens at a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Alarm {
    Thread(ThreadId),
    /// `SIGALRM`.
    Signal,
    /// A timer descriptor expires.
    Descriptor(i32),
}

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

/// An alarm that is set.
struct Pending {
    is_timeout: bool,
    /// Names the wait. One that is repeated, as by a ticker, counts as one long wait.
    wait: u64,
    /// The step at which that wait would have begun, had it never been broken off.
    since: u64,
    is_short: bool,
}

#[derive(Default)]
pub struct Clock {
    now: Instant,
    wall_start: u64,
    has_shown_time_of_day: Cell<bool>,
    alarms: BTreeMap<(Instant, Alarm), Pending>,
    /// The steps that each earlier wait lasted.
    waited: FxHashMap<u64, u64>,
    pacer: Pacer,
    visibility: Visibility,
    /// The step up to which time has passed.
    passed_at: u64,
    /// What is spent of the allowance.
    held_time: u64,
    /// Processor time by slot, and that of all threads together, ended ones too.
    cpu_times: Vec<u64>,
    process_cpu_time: u64,
    /// Whether each thread has a time of its own, which only its waits move.
    is_per_thread: bool,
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
        let mut clock = Self { pacer: Pacer::for_set_up(pace), ..Self::default() };
        clock.set_time_of_day(family);
        clock
    }

    /// Keeps the time, with no alarm and no steps behind it.
    pub fn restart_in_fork(&mut self) {
        let (now, wall_start, pacer) = (self.now, self.wall_start, self.pacer.forked());
        *self = Self { now, wall_start, pacer, ..Self::default() };
    }

    /// Draws the time at which the wall clock started, for a family of seeds.
    pub fn set_time_of_day(&mut self, family: u64) {
        self.wall_start = EPOCH + Rng::with_seed(!family).u64(..86_400) * SECOND;
    }

    pub fn has_shown_time_of_day(&self) -> bool {
        self.has_shown_time_of_day.get()
    }

    pub fn draw_pace(&mut self, rng: &mut Rng) {
        self.pacer.draw(rng);
    }

    /// How far it can be trusted.
    pub fn fast_forward(&self) -> FastForward {
        self.pacer.fast_forward()
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// The step at which the program last read a clock.
    pub fn read_at(&self) -> u64 {
        self.pacer.read_at()
    }

    pub fn is_per_thread(&self) -> bool {
        self.is_per_thread
    }

    pub fn set_per_thread(&mut self, is_per_thread: bool) {
        self.is_per_thread = is_per_thread;
    }

    /// Shows the running thread's own time, if it has one. That rings no alarm.
    pub fn set_own_time(&mut self, now: Instant) {
        self.now = if self.is_per_thread { now } else { self.now };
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

    /// The instant at which a clock shows `time`. `None` is so far off as to mean never.
    pub fn when(&self, clock: clockid_t, time: u64) -> Option<Instant> {
        const CENTURY: u64 = 100 * 365 * 86_400 * SECOND;
        Some(time.saturating_sub(self.start_of(clock))).filter(|&instant| instant < CENTURY)
    }

    pub fn after(&self, duration: u64) -> Option<Instant> {
        self.when(libc::CLOCK_PROCESS_CPUTIME_ID, self.now.saturating_add(duration))
    }

    /// What a clock shows. No two readings are the same. One that is `alone` in its execution may let
    /// time pass while threads are held.
    pub fn read(&mut self, clock: clockid_t, scheduler: &Scheduler, alone: bool) -> u64 {
        let is_slow = scheduler.is_holding() && alone && self.spend_allowance(HELD_READING);
        self.now += if is_slow { HELD_READING } else { 1 };
        self.pacer.note_reading(scheduler.steps());
        self.start_of(clock) + self.now
    }

    /// The nanoseconds used so far.
    pub fn cpu_time(&self, clock: CpuClock) -> u64 {
        match clock {
            CpuClock::Process => self.process_cpu_time,
            CpuClock::Thread(thread) => self.cpu_times.get(thread.index()).copied().unwrap_or(0),
        }
    }

    /// The same for a thread of the program, which uses some by asking.
    pub fn read_cpu_time(&mut self, clock: CpuClock, reader: ThreadId, step: u64) -> u64 {
        self.now += CPU_READING;
        self.pacer.note_reading(step);
        self.spend_cpu_time(&[reader], CPU_READING);
        self.cpu_time(clock)
    }

    pub fn spend_cpu_time(&mut self, threads: &[ThreadId], time: u64) {
        for thread in threads {
            self.cpu_times.resize(self.cpu_times.len().max(thread.index() + 1), 0);
            self.cpu_times[thread.index()] += time;
            self.process_cpu_time = self.process_cpu_time.saturating_add(time);
        }
    }

    /// A new thread has used none.
    pub fn spawn(&mut self, child: ThreadId) {
        self.cpu_times.get_mut(child.index()).into_iter().for_each(|time| *time = 0);
    }

    /// Sleeps overrun a little, as real ones do. In most executions those that end about together
    /// end at one instant, and the threads then race. In the others each overruns by chance.
    pub fn end_of_sleep(&self, deadline: Instant, rng: &mut Rng) -> Instant {
        let slack = (deadline.saturating_sub(self.now) / 8).clamp(1, LONGEST_OVERRUN);
        match (self.is_per_thread, self.pacer.gathers_sleeps) {
            (true, _) => deadline,
            (false, true) => deadline.next_multiple_of(1 << slack.ilog2()),
            (false, false) => deadline + rng.u64(..slack),
        }
    }

    pub fn set_timer(&mut self, deadline: Instant, alarm: Alarm, step: u64) {
        self.set(deadline, alarm, (FxBuildHasher.hash_one(alarm), true), step);
    }

    /// Sets an alarm for the wait of this name, which is a timeout or else a sleep. Says whether it is
    /// a short wait of a thread.
    pub fn set(
        &mut self,
        deadline: Instant,
        alarm: Alarm,
        (wait, is_timeout): (u64, bool),
        step: u64,
    ) -> bool {
        let since = step.saturating_sub(self.waited.get(&wait).copied().unwrap_or(0));
        let is_short = matches!(alarm, Alarm::Thread(_)) && deadline - self.now <= SHORT_WAIT;
        self.alarms.insert((deadline, alarm), Pending { is_timeout, wait, since, is_short });
        is_short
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
        *lasted = self.passed_at.saturating_sub(pending.since).max(*lasted);
    }

    /// Its deadline, and whether it is a timeout.
    pub fn next_alarm(&self) -> Option<(Instant, bool)> {
        self.alarms.first_key_value().map(|(&(deadline, _), alarm)| (deadline, alarm.is_timeout))
    }

    pub fn alarms(&self) -> impl Iterator<Item = Alarm> {
        self.alarms.keys().map(|&(_, alarm)| alarm)
    }

    /// The time that the steps since the last call have taken.
    pub fn time_of_steps(&mut self, scheduler: &mut Scheduler) -> u64 {
        let step = scheduler.steps();
        let steps = step - std::mem::replace(&mut self.passed_at, step);
        let age = |alarm: &Pending| {
            step.saturating_sub(alarm.since) / if alarm.is_timeout { TIMEOUT_FACTOR } else { 1 }
        };
        self.pacer.time_of(steps, self.alarms.values().map(age).min(), scheduler)
    }

    /// Moves on. [`Self::take_due`] then gives the alarms that were passed.
    pub fn advance(&mut self, to: Instant, memory: &mut Memory) {
        self.visibility.advance(self.now, self.now.max(to), memory);
        self.now = self.now.max(to);
    }

    pub fn take_due(&mut self) -> Option<Alarm> {
        let due = self.alarms.first_entry().filter(|first| first.key().0 <= self.now)?;
        let ((_, alarm), pending) = due.remove_entry();
        self.end_wait(&pending);
        self.pacer.show(pending.is_timeout);
        Some(alarm)
    }

    /// The end of the next wait, if that is short and may come while threads are held.
    pub fn allow_short_wait(&mut self) -> Option<Instant> {
        let (&(deadline, _), _) = self.alarms.first_key_value().filter(|it| it.1.is_short)?;
        self.spend_allowance(deadline.saturating_sub(self.now)).then_some(deadline)
    }

    fn spend_allowance(&mut self, time: u64) -> bool {
        let (now, total) = (self.now, self.held_time + time);
        let has_room = |(&(deadline, _), alarm): (&(Instant, _), &Pending)| {
            alarm.is_short || deadline.saturating_sub(now) / SHARE >= total
        };
        let allowed = total <= ALLOWANCE && self.alarms.iter().all(has_room);
        if allowed {
            self.held_time = total;
        }
        allowed
    }
}
