//! Interval timers and POSIX timers, on virtual time and on the processor time that goes with it.
//!
//! One alarm of the clock stands for the earliest. As in the kernel, a timer whose signal is pending
//! does not run, and counts what it has missed when that is taken.

use std::collections::BTreeMap;
use std::ffi::c_int;

use c11trace_model::Rng;
use libc::clockid_t;

use super::pending::{Info, Signal};
use super::signals::Signals;
use crate::execution::clock::{Alarm, Clock, CpuClock, Instant, is_cpu_clock};
use crate::execution::threads::Threads;
use crate::platform::signal::bit;

#[derive(Clone, Copy)]
pub struct Timer {
    clock: clockid_t,
    /// What it sends, if anything.
    pub signal: Option<Info>,
    /// The id of the thread to which it does, or nothing for the process.
    target: Option<c_int>,
    /// An [`Instant`], or an amount of processor time.
    next: Option<u64>,
    period: u64,
    is_pending: bool,
    /// The expiries that its last signal stood for, less one.
    pub overrun: c_int,
}

impl Timer {
    pub fn new(clock: clockid_t, signal: Option<Info>, target: Option<c_int>) -> Self {
        Self { clock, signal, target, next: None, period: 0, is_pending: false, overrun: 0 }
    }

    fn is_running(&self) -> bool {
        self.next.is_some() && self.signal.is_some() && !self.is_pending
    }

    /// Passes the expiries up to `now`, and counts them.
    fn catch_up(&mut self, now: u64) -> u64 {
        let Some(next) = self.next.filter(|&next| next <= now) else { return 0 };
        let expiries = 1 + (now - next).checked_div(self.period).unwrap_or(0);
        self.next = (self.period > 0).then(|| next.saturating_add(expiries * self.period));
        expiries
    }
}

/// The time left, or 0 for a timer that is not set, and the period.
pub type Setting = (u64, u64);

#[derive(Default)]
pub struct Timers {
    /// Those of `setitimer` have numbers below 0.
    all: BTreeMap<c_int, Timer>,
    created: c_int,
    alarm: Option<Instant>,
    /// Whether those on processor time were left out of the alarm, as no thread could run.
    is_idle: bool,
}

/// A thread's clock stops at its end.
fn time_of(id: clockid_t, threads: &Threads, clock: &Clock) -> u64 {
    match threads.cpu_clock(id) {
        Some(cpu) => clock.cpu_time(cpu),
        None if is_cpu_clock(id) => 0,
        None => clock.now(),
    }
}

impl Timers {
    pub fn next_id(&self) -> c_int {
        self.created
    }

    /// Adds a timer with the next id, or an interval timer unless that is there.
    pub fn add(&mut self, id: c_int, timer: Timer) {
        self.created = self.created.wrapping_add((id >= 0).into()) & c_int::MAX;
        self.all.entry(id).or_insert(timer);
    }

    pub fn get(&self, id: c_int) -> Option<Timer> {
        self.all.get(&id).copied()
    }

    pub fn setting(&self, id: c_int, threads: &Threads, clock: &Clock) -> Option<Setting> {
        let mut timer = self.get(id)?;
        let now = time_of(timer.clock, threads, clock);
        timer.catch_up(now);
        Some((timer.next.map_or(0, |next| next - now), timer.period))
    }

    /// `first` is a reading of the timer's clock if it is `absolute`.
    pub(super) fn set(
        &mut self,
        id: c_int,
        (first, period): Setting,
        absolute: bool,
        threads: &Threads,
        clock: &Clock,
    ) {
        let Some(timer) = self.all.get_mut(&id) else { return };
        timer.next = match (is_cpu_clock(timer.clock), absolute) {
            _ if first == 0 => None,
            (true, true) => Some(first),
            (true, false) => Some(time_of(timer.clock, threads, clock).saturating_add(first)),
            (false, true) => clock.when(timer.clock, first),
            (false, false) => clock.after(first),
        };
        (timer.period, timer.overrun) = (if first == 0 { 0 } else { period }, 0);
    }

    pub fn delete(&mut self, id: c_int, threads: &Threads, clock: &mut Clock) -> bool {
        let existed = self.all.remove(&id).is_some();
        self.set_alarm(threads, clock);
        existed
    }

    /// Sends the signals of the timers that are due.
    pub(super) fn ring(
        &mut self,
        signals: &mut Signals,
        rng: &mut Rng,
        threads: &mut Threads,
        clock: &mut Clock,
    ) {
        for (&id, timer) in &mut self.all {
            let now = time_of(timer.clock, threads, clock);
            let Some(mut info) = timer.signal.filter(|_| timer.is_running()) else { continue };
            let Some(missed) = timer.catch_up(now).checked_sub(1) else { continue };
            let to = match timer.target {
                Some(id) => threads.with_visible_id(id),
                // A profiler wants to hear from each thread at work, whichever the schedule favours.
                None if is_cpu_clock(timer.clock) => {
                    let mut workers = threads.runnable().to_vec();
                    workers.retain(|&thread| signals.of(thread).mask & bit(info.signal) == 0);
                    rng.choice(workers)
                }
                None => None,
            };
            info.detail = if id < 0 { 0 } else { missed.try_into().unwrap_or(c_int::MAX) };
            timer.is_pending = (timer.target.is_none() || to.is_some())
                && signals.post(Signal { info, timer: Some(id) }, to, threads, clock);
        }
        self.set_alarm(threads, clock);
    }

    /// Lets a timer run again, as its signal is taken or discarded.
    pub(super) fn resume(
        &mut self,
        Signal { mut info, timer }: Signal,
        threads: &Threads,
        clock: &mut Clock,
    ) -> Info {
        let Some((id, timer)) = timer.and_then(|id| Some((id, self.all.get_mut(&id)?))) else {
            return info;
        };
        let missed = timer.catch_up(time_of(timer.clock, threads, clock));
        if id >= 0 {
            info.detail = info.detail.saturating_add(missed.try_into().unwrap_or(c_int::MAX));
        }
        (timer.is_pending, timer.overrun) = (false, info.detail);
        self.set_alarm(threads, clock);
        info
    }

    /// Comes now and then while threads run.
    pub(super) fn resume_on_cpu_time(&mut self, threads: &Threads, clock: &mut Clock) {
        if self.is_idle {
            self.set_alarm(threads, clock);
        }
    }

    fn set_alarm(&mut self, threads: &Threads, clock: &mut Clock) {
        let running = || self.all.values().filter(|timer| timer.is_running());
        // Processor time may pass more slowly than this expects. The alarm is then set again.
        let due = |timer: &Timer| {
            let left = timer.next?.saturating_sub(time_of(timer.clock, threads, clock));
            let pace = match threads.cpu_clock(timer.clock) {
                None if is_cpu_clock(timer.clock) => return None,
                None => 1,
                Some(CpuClock::Process) => threads.runnable().len() as u64,
                Some(CpuClock::Thread(thread)) => threads[thread].waiting().is_none().into(),
            };
            clock.after(left.checked_div(pace)?.max(1))
        };
        let is_idle = running().any(|timer| is_cpu_clock(timer.clock) && due(timer).is_none());
        let alarm = running().filter_map(due).min();
        self.is_idle = is_idle;
        let before = std::mem::replace(&mut self.alarm, alarm);
        if before != alarm || before.is_some_and(|deadline| deadline <= clock.now()) {
            before.inspect(|&deadline| clock.cancel(deadline, Alarm::Signal));
            alarm.inspect(|&deadline| clock.set_timer(deadline, Alarm::Signal, threads.steps()));
        }
    }
}
