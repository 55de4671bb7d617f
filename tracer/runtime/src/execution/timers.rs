//! Interval timers and POSIX timers, on virtual time and on the processor time that goes with it.
//!
//! One alarm of the clock stands for the earliest. As in the kernel, a timer whose signal is pending
//! does not run, and counts what it has missed when that is taken.

use std::collections::BTreeMap;
use std::ffi::c_int;

use c11trace_format::ThreadId;
use libc::clockid_t;

use super::Execution;
use super::cpu_time::{CpuClock, is_cpu_clock};
use super::pending_signals::{Info, Signal};
use super::time::{Alarm, Instant, Patience};
use crate::platform::signal::bit;

#[derive(Clone, Copy)]
pub struct Timer {
    pub clock: clockid_t,
    /// What it sends, if anything.
    pub signal: Option<Info>,
    /// The id of the thread to which it does, or nothing for the process.
    pub target: Option<c_int>,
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
    pub all: BTreeMap<c_int, Timer>,
    pub created: c_int,
    alarm: Option<Instant>,
    /// Whether those on processor time were left out of the alarm, as no thread could run.
    is_idle: bool,
}

impl Execution {
    /// A thread's clock stops at its end.
    fn time_of(&self, clock: clockid_t) -> u64 {
        match self.cpu_clock(clock) {
            Some(clock) => self.cpu_time(clock),
            None if is_cpu_clock(clock) => 0,
            None => self.clock.now(),
        }
    }

    pub fn timer_setting(&self, id: c_int) -> Option<Setting> {
        let mut timer = *self.signals.timers.all.get(&id)?;
        let now = self.time_of(timer.clock);
        timer.catch_up(now);
        Some((timer.next.map_or(0, |next| next - now), timer.period))
    }

    /// `first` is a reading of the timer's clock if it is `absolute`.
    pub fn set_timer(&mut self, id: c_int, (first, period): Setting, absolute: bool) {
        let Some(mut timer) = self.signals.timers.all.get(&id).copied() else { return };
        let next = match (is_cpu_clock(timer.clock), absolute) {
            _ if first == 0 => None,
            (true, true) => Some(first),
            (true, false) => Some(self.time_of(timer.clock).saturating_add(first)),
            (false, true) => self.clock.when(timer.clock, first),
            (false, false) => self.clock.after(first),
        };
        (timer.next, timer.period) = (next, if first == 0 { 0 } else { period });
        timer.overrun = 0;
        self.signals.timers.all.insert(id, timer);
        self.ring_interval_timer();
    }

    pub fn delete_timer(&mut self, id: c_int) -> bool {
        let existed = self.signals.timers.all.remove(&id).is_some();
        self.set_timer_alarm();
        existed
    }

    pub(super) fn delete_all_timers(&mut self) {
        self.signals.timers.all.clear();
        self.set_timer_alarm();
    }

    /// Sends the signals of the timers that are due.
    pub(super) fn ring_interval_timer(&mut self) {
        for (id, mut timer) in self.signals.timers.all.clone() {
            let now = self.time_of(timer.clock);
            let Some(mut info) = timer.signal.filter(|_| timer.is_running()) else { continue };
            let Some(missed) = timer.catch_up(now).checked_sub(1) else { continue };
            let to = match timer.target {
                Some(id) => self.threads.living().find(|&thread| self.visible_id(thread) == id),
                None if is_cpu_clock(timer.clock) => self.any_worker(info.signal),
                None => None,
            };
            info.detail = if id < 0 { 0 } else { missed.try_into().unwrap_or(c_int::MAX) };
            let signal = Signal { info, timer: Some(id) };
            timer.is_pending =
                (timer.target.is_none() || to.is_some()) && self.post_signal(signal, to);
            self.signals.timers.all.insert(id, timer);
        }
        self.set_timer_alarm();
    }

    /// A profiler wants to hear from each thread that is at work, whichever the schedule favours.
    fn any_worker(&mut self, signal: c_int) -> Option<ThreadId> {
        let mut workers = self.scheduler.runnable().to_vec();
        workers.retain(|&thread| self.threads[thread].signals.mask & bit(signal) == 0);
        self.rng.choice(workers)
    }

    /// Lets a timer run again, as its signal is taken or discarded.
    pub(super) fn resume_timer(&mut self, Signal { mut info, timer: id }: Signal) -> Info {
        let timer = id.and_then(|id| Some((id, *self.signals.timers.all.get(&id)?)));
        let Some((id, mut timer)) = timer else { return info };
        let missed = timer.catch_up(self.time_of(timer.clock)).try_into().unwrap_or(c_int::MAX);
        if id >= 0 {
            info.detail = info.detail.saturating_add(missed);
        }
        self.signals
            .timers
            .all
            .insert(id, Timer { is_pending: false, overrun: info.detail, ..timer });
        self.set_timer_alarm();
        info
    }

    /// Comes now and then while threads run.
    pub(super) fn resume_cpu_timers(&mut self) {
        if self.signals.timers.is_idle {
            self.set_timer_alarm();
        }
    }

    fn set_timer_alarm(&mut self) {
        let working = self.scheduler.runnable().len() as u64;
        let running = || self.signals.timers.all.values().filter(|timer| timer.is_running());
        // Processor time may pass more slowly than this expects. The alarm is then set again.
        let due = |timer: &Timer| {
            let left = timer.next?.saturating_sub(self.time_of(timer.clock));
            let pace = match self.cpu_clock(timer.clock) {
                None if is_cpu_clock(timer.clock) => return None,
                None => 1,
                Some(CpuClock::Process) => working,
                Some(CpuClock::Thread(thread)) => self.threads[thread].waiting.is_none().into(),
            };
            self.clock.after(left.checked_div(pace)?.max(1))
        };
        let is_idle = running().any(|timer| is_cpu_clock(timer.clock) && due(timer).is_none());
        let alarm = running().filter_map(due).min();
        self.signals.timers.is_idle = is_idle;
        let before = std::mem::replace(&mut self.signals.timers.alarm, alarm);
        if before != alarm || before.is_some_and(|deadline| deadline <= self.clock.now()) {
            before.inspect(|&deadline| self.clock.cancel(deadline, Alarm::Signal));
            let steps = self.scheduler.steps();
            alarm.inspect(|&deadline| {
                self.clock.set(deadline, Alarm::Signal, Patience::Timeout, steps)
            });
        }
    }
}
