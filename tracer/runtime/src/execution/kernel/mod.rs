//! What the program has in the kernel: descriptors, signals, timers, other processes and random bytes.
//! It also speaks to the watchdog, and is the one place that waits in real time.

pub mod descriptor_uses;
pub mod descriptors;
pub mod external;
mod loopback;
pub mod pending;
pub mod processes;
pub mod signals;
pub mod timers;

use std::ffi::{c_int, c_long};
use std::mem::{forget, take};
use std::sync::atomic::Ordering::Relaxed;

use c11trace_model::Rng;
use libc::pollfd;
use rustc_hash::FxHashMap;

use super::clock::{Alarm, Clock, Instant};
use super::heap;
use super::threads::Threads;
use super::threads::queue::{WaitKind, WakeReason};
use crate::platform::heartbeat::Heartbeat;
use crate::platform::region::PAGE;
use crate::platform::signal::bit;
use crate::platform::sys::{self, SECOND};
use crate::platform::{procfs, watchdog};
use descriptor_uses::DescriptorUses;
use descriptors::Descriptors;
use external::{External, poll, pollers};
use pending::{Info, has_arrivals, take_arrivals};
use processes::Processes;
use signals::Signals;
use timers::{Setting, Timers};

/// Nanoseconds between looks at child processes, and steps between looks at descriptors.
const CHILD_POLL: u64 = SECOND / 2000;
const POLL_STEPS: u64 = 4096;
/// Nanoseconds that the kernel gets to deliver what the process has sent to itself.
const DELIVERY: u64 = SECOND / 500;

/// What comes of waiting while no thread can run.
pub enum Idleness {
    /// Virtual time is to move on to here.
    Until(Instant),
    /// Nothing has happened yet.
    Lasts,
    /// Nothing ever will, unless a signal comes from outside.
    Endless,
}

pub struct Kernel {
    descriptors: Descriptors,
    uses: DescriptorUses,
    external: External,
    signals: Signals,
    timers: Timers,
    processes: Processes,
    /// For what the program draws and the runtime varies apart from the schedule.
    rng: Rng,
    heartbeat: &'static Heartbeat,
    /// Whether `c11run` started this execution.
    is_explored: bool,
    /// Whether this is a fork that has had no second thread yet.
    needs_watchdog: bool,
    /// Whether another process may share this one's descriptors and memory.
    has_other_processes: bool,
    /// The steps at which the program last used state that is not in its memory, and at which it last
    /// looked at something that another process may change.
    called_at: u64,
    polled_at: u64,
    /// The step at which the runtime last looked at descriptors.
    last_poll: u64,
    /// The real time that has been waited for the next alarm, while other processes run.
    waited: u64,
    /// For each page that was asked about, whether other processes may have it too.
    shared_pages: FxHashMap<u64, bool>,
    /// A system call that has been made, and of which the runtime knows nothing.
    unknown_call: Option<c_long>,
}

impl Kernel {
    pub fn new(
        signals: Signals,
        processes: Processes,
        rng: Rng,
        heartbeat: &'static Heartbeat,
        is_explored: bool,
    ) -> Self {
        Self {
            descriptors: Descriptors::default(),
            uses: DescriptorUses::default(),
            external: External::default(),
            signals,
            timers: Timers::default(),
            processes,
            rng,
            heartbeat,
            is_explored,
            needs_watchdog: false,
            has_other_processes: false,
            called_at: 0,
            polled_at: 0,
            last_poll: 0,
            waited: 0,
            shared_pages: FxHashMap::default(),
            unknown_call: None,
        }
    }

    /// Its descriptors stay, and its steps count from 0. It has no timer.
    pub fn restart_in_fork(&mut self, threads: &Threads, rng: Rng) {
        self.signals.restart_in_fork(threads.me());
        forget((
            take(&mut self.uses),
            take(&mut self.external),
            take(&mut self.timers),
            take(&mut self.shared_pages),
        ));
        (self.rng, self.heartbeat, self.needs_watchdog) = (rng, Heartbeat::private(), true);
        (self.called_at, self.polled_at, self.last_poll, self.waited) = (0, 0, 0, 0);
    }

    pub fn descriptors(&mut self) -> &mut Descriptors {
        &mut self.descriptors
    }

    pub fn uses(&mut self) -> &mut DescriptorUses {
        &mut self.uses
    }

    pub fn external(&mut self) -> &mut External {
        &mut self.external
    }

    #[inline(always)]
    pub fn signals(&mut self) -> &mut Signals {
        &mut self.signals
    }

    pub fn timers(&mut self) -> &mut Timers {
        &mut self.timers
    }

    pub fn processes(&mut self) -> &mut Processes {
        &mut self.processes
    }

    pub fn unknown_call(&mut self) -> &mut Option<c_long> {
        &mut self.unknown_call
    }

    pub fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    #[inline(always)]
    pub fn heartbeat(&self) -> &'static Heartbeat {
        self.heartbeat
    }

    pub fn is_explored(&self) -> bool {
        self.is_explored
    }

    /// Whether a server forked this process, so that no parent of the program's sees how it ends.
    pub fn is_servers_execution(&self) -> bool {
        self.is_explored && self.processes.is_first()
    }

    /// Tells the watchdog of the threads and of the time limit, and starts one if a fork now needs it.
    pub fn show_threads(&mut self, threads: &mut Threads, timeout: u32) {
        if threads.live() > 1 && take(&mut self.needs_watchdog) {
            watchdog::start_thread(self.heartbeat, timeout);
        }
        self.heartbeat.steps.store(threads.steps(), Relaxed);
        self.heartbeat.threads.store(threads.live(), Relaxed);
        self.heartbeat.timeout.fetch_max(timeout, Relaxed);
        self.heartbeat.contexts.fetch_max(threads.pool().made(), Relaxed);
    }

    pub fn has_other_processes(&self) -> bool {
        self.has_other_processes
    }

    /// Whether a child or a parent may have some of this process's memory too.
    pub fn may_share_memory(&self) -> bool {
        self.has_other_processes || !self.processes.is_first()
    }

    pub fn expect_other_processes(&mut self) {
        self.has_other_processes = true;
    }

    /// Whether other processes may have this memory too. Most addresses need no look at the mappings.
    pub fn is_shared(&mut self, address: u64, threads: &Threads) -> bool {
        let is_shared = |it: &procfs::Mapping| it.shared && it.range.contains(&address);
        !heap::extent().contains(&address)
            && !threads.living().any(|thread| threads[thread].stack.contains(&address))
            && *self
                .shared_pages
                .entry(address / PAGE)
                .or_insert_with(|| procfs::mappings().iter().any(is_shared))
    }

    /// The program has used state that is not in its memory. It may be another process's to change, if
    /// that is `outside`.
    pub fn note_call(&mut self, step: u64, outside: bool) {
        (self.called_at, self.polled_at) = (step, if outside { step } else { self.polled_at });
    }

    /// The steps of the latest such call, and of the latest to the outside.
    pub fn called_at(&self) -> (u64, u64) {
        (self.called_at, self.polled_at)
    }

    pub fn set_timer(
        &mut self,
        id: c_int,
        setting: Setting,
        absolute: bool,
        threads: &mut Threads,
        clock: &mut Clock,
    ) {
        self.timers.set(id, setting, absolute, threads, clock);
        self.ring(Alarm::Signal, threads, clock);
    }

    pub fn ring(&mut self, alarm: Alarm, threads: &mut Threads, clock: &mut Clock) {
        match alarm {
            Alarm::Thread(thread) => threads.wake(thread, WakeReason::TimedOut, clock),
            Alarm::Signal => self.timers.ring(&mut self.signals, &mut self.rng, threads, clock),
            Alarm::Descriptor(description) => {
                self.descriptors.ring_timer(description, clock, threads.steps());
                self.external.wake_ready(threads, clock);
            }
        }
    }

    /// Takes one of `set` off the running thread's pending signals, or the process's.
    pub fn pop_signal(&mut self, set: u64, threads: &Threads, clock: &mut Clock) -> Option<Info> {
        let signal = self.signals.pop(threads.me(), set)?;
        Some(self.timers.resume(signal, threads, clock))
    }

    /// Drops a signal wherever it is pending, as ignoring it does.
    pub fn discard_signal(&mut self, number: c_int, threads: &Threads, clock: &mut Clock) {
        for thread in threads.living() {
            while let Some(signal) = self.signals.pop(thread, bit(number)) {
                self.timers.resume(signal, threads, clock);
            }
        }
    }

    /// Posts the signals that arrived while the runtime was in use.
    pub fn collect_signals(&mut self, threads: &mut Threads, clock: &mut Clock) {
        take_arrivals()
            .into_iter()
            .for_each(|info| self.signals.post_arrival(info, threads, clock));
        self.timers.resume_on_cpu_time(threads, clock);
    }

    pub fn wake_pollers(&self, threads: &mut Threads, clock: &mut Clock) {
        pollers(threads).into_iter().for_each(|it| threads.wake(it, WakeReason::Notified, clock));
    }

    /// Keeps threads that are busy from shutting the outside out.
    pub fn poll_if_due(&mut self, threads: &mut Threads, clock: &mut Clock) {
        if threads.steps() >= self.last_poll + POLL_STEPS {
            self.last_poll = threads.steps();
            self.external.wake_ready(threads, clock);
            self.wake_pollers(threads, clock);
        }
    }

    /// Whether a blocked thread waits for something that another process, or a person, may bring.
    fn is_listening(&self, threads: &Threads, clock: &Clock) -> bool {
        let others = self.has_other_processes;
        let may_be_signalled = others
            || !self.processes.is_first()
            || (!self.is_explored && clock.next_alarm().is_none());
        self.external.interests(threads).any(|(_, interest)| others || !interest.private)
            || !pollers(threads).is_empty()
            || (may_be_signalled && !external::waiters(threads, &[WaitKind::Signal]).is_empty())
    }

    /// Whether something outside the process may yet change what its threads see.
    pub fn may_hear_from_outside(&self, threads: &Threads, clock: &Clock) -> bool {
        self.is_listening(threads, clock) || self.processes.has_live_children()
    }

    /// The next alarm, if the clock may jump there with no regard for the outside.
    pub fn may_jump(&self, threads: &Threads, clock: &Clock) -> Option<Instant> {
        let (deadline, is_timeout) = clock.next_alarm()?;
        match self.is_listening(threads, clock) {
            true => !is_timeout && !self.has_other_processes,
            false => !self.processes.keeps_real_pace(),
        }
        .then_some(deadline)
    }

    /// Waits a while, as no thread can run. `before_waiting` comes before any real time is spent.
    pub fn idle(
        &mut self,
        threads: &mut Threads,
        clock: &mut Clock,
        before_waiting: impl FnOnce(),
    ) -> Idleness {
        let (now, deadline) = (clock.now(), clock.next_alarm().map(|(deadline, _)| deadline));
        if let Some(deadline) = self.may_jump(threads, clock) {
            return self.jump_unless_signalled(deadline);
        }
        before_waiting();
        let mut descriptors = self.external.descriptors(threads);
        let is_settled = |it: &pollfd| it.fd < 0 || self.descriptors.is_settled(it.fd);
        match (self.is_listening(threads, clock), deadline) {
            (false, None) => Idleness::Endless,
            // Once that much real time has passed, the clock shows the same as if it had jumped.
            (false, Some(deadline)) => {
                let left = deadline.saturating_sub(now + self.waited);
                self.waited += self.rest(&mut [], left.min(CHILD_POLL));
                if left == 0 { self.jump_unless_signalled(deadline) } else { Idleness::Lasts }
            }
            (true, Some(deadline))
                if !self.has_other_processes && descriptors.iter().all(is_settled) =>
            {
                if poll(&mut descriptors, DELIVERY) == 0 {
                    Idleness::Until(deadline)
                } else {
                    Idleness::Lasts
                }
            }
            (true, _) => {
                // A signal that arrives just before the poll does not end it, so it is never long.
                let longest = if pollers(threads).is_empty() { SECOND / 10 } else { CHILD_POLL };
                let time = deadline.map_or(longest, |it| it.saturating_sub(now).min(longest));
                self.processes.set_only_waits(deadline.is_none());
                let waited = self.rest(&mut descriptors, time);
                self.processes.set_only_waits(false);
                self.wake_pollers(threads, clock);
                Idleness::Until(now + waited)
            }
        }
    }

    /// A parent that has just been seen to wait may have sent a signal first. Any system call lets
    /// that in.
    fn jump_unless_signalled(&mut self, deadline: Instant) -> Idleness {
        if !self.processes.is_first() {
            sys::pid();
        }
        if has_arrivals() {
            return Idleness::Lasts;
        }
        self.waited = 0;
        Idleness::Until(deadline)
    }

    /// Waits a moment in real time, and says whether a signal came.
    pub fn await_signal(&self) -> bool {
        self.rest(&mut [], CHILD_POLL);
        has_arrivals()
    }

    /// Polls for at most `time`, and gives how much of it has passed.
    fn rest(&self, descriptors: &mut [pollfd], time: u64) -> u64 {
        let start = sys::real_time();
        self.heartbeat.listening.store(true, Relaxed);
        poll(descriptors, time);
        self.heartbeat.listening.store(false, Relaxed);
        (sys::real_time() - start).min(time)
    }
}
