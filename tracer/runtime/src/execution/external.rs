//! Waiting for what the kernel delivers: descriptors, child processes and signals.
//!
//! A thread never blocks the kernel thread on these. It joins a queue, and is woken when a poll finds
//! its descriptors ready. Real time is spent only when no thread can run and something outside the
//! process could change that.

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Outcome, Pc, ThreadId};
use libc::pollfd;
use rustc_hash::FxHashMap;

use super::time::{Instant, Patience};
use super::wait::{WaitKind, WakeReason};
use super::{Entry, Execution, Key, heap, limits};
use crate::platform::pointer::Ptr;
use crate::platform::procfs;
use crate::platform::region::PAGE;
use crate::platform::sys::{self, SECOND, syscall};

/// Nanoseconds between looks at child processes, and steps between looks at descriptors.
const CHILD_POLL: u64 = SECOND / 2000;
const POLL_STEPS: u64 = 4096;
/// Nanoseconds that the kernel gets to deliver what the process has sent to itself.
const DELIVERY: u64 = SECOND / 500;

/// What one thread waits for.
struct Interest {
    descriptors: Vec<pollfd>,
    /// Whether only this process can make them ready.
    private: bool,
}

#[derive(Default)]
pub struct External {
    interests: FxHashMap<ThreadId, Interest>,
    /// Whether another process may share this one's descriptors and memory.
    pub has_other_processes: bool,
    /// The step at which the program last looked at something that another process may change.
    pub polled_at: u64,
    /// Whether the user has been told of a call that holds every thread up.
    pub has_warned: bool,
    last_poll: u64,
    /// The real time that has been waited for the next alarm, while other processes run.
    waited: u64,
    /// For each page that was asked about, whether other processes may have it too.
    shared_pages: FxHashMap<u64, bool>,
}

impl External {
    /// In a forked child, whose steps count from 0.
    pub(super) fn restart(&mut self) {
        *self = Self { has_other_processes: true, ..Self::default() };
    }
}

/// Polls for at most this many nanoseconds.
pub fn poll(descriptors: &mut [pollfd], time: u64) -> isize {
    syscall!(
        SYS_ppoll,
        Ptr::to_slice(descriptors),
        descriptors.len(),
        Ptr::to(&mut sys::timespec(time)),
        0,
        8
    )
}

impl Entry {
    /// Blocks until one of the descriptors may be ready.
    pub fn wait_for_descriptors(
        &mut self,
        descriptors: &[pollfd],
        private: bool,
        deadline: Option<Instant>,
    ) -> WakeReason {
        let me = self.me;
        self.external.interests.insert(me, Interest { descriptors: descriptors.to_vec(), private });
        let woke = self.block(Key::EXTERNAL, WaitKind::Descriptors, deadline);
        self.external.interests.remove(&me);
        woke
    }

    /// Called while no thread can run. Returns when that may have changed.
    pub(super) fn idle(&mut self) {
        self.collect_signals();
        self.wake_ready();
        if !self.scheduler.runnable().is_empty() {
            return;
        }
        let (listening, alarm) = (self.awaits_external_event(), self.clock.next_alarm());
        match alarm {
            Some((deadline, _)) if !listening && self.processes.keeps_real_pace() => {
                self.wait_at_real_pace(deadline);
            }
            Some((deadline, patience))
                if !listening
                    || (patience == Patience::Sleep && !self.external.has_other_processes) =>
            {
                self.jump_unless_signalled(deadline);
            }
            Some((deadline, _)) if self.hears_only_itself() => {
                if poll(&mut self.awaited_descriptors(), DELIVERY) == 0 {
                    self.advance_to(deadline);
                }
            }
            None if !listening => {
                let steps = self.scheduler.steps();
                if self.processes.has_hung_for_good(steps) {
                    self.stop(Outcome::Deadlock);
                }
                self.await_signal_from_outside();
            }
            _ => self.listen(alarm.map(|(deadline, _)| deadline)),
        }
    }

    /// Waits a moment in real time, and says whether a signal came.
    pub(super) fn await_signal_from_outside(&mut self) -> bool {
        self.rest(&mut [], CHILD_POLL);
        let has_arrived = super::signals::ARRIVED.load(Relaxed) != 0;
        self.collect_signals();
        has_arrived
    }
}

impl Execution {
    /// Whether other processes may have this memory too. Most addresses need no look at the mappings.
    pub fn is_process_shared(&mut self, address: u64) -> bool {
        let is_on_stack =
            || self.threads.living().any(|thread| self.threads[thread].stack.contains(&address));
        if heap::extent().contains(&address)
            || self.modules.is_instrumented(Pc(address))
            || is_on_stack()
        {
            return false;
        }
        *self.external.shared_pages.entry(address / PAGE).or_insert_with(|| {
            procfs::mappings()
                .iter()
                .any(|mapping| mapping.shared && mapping.range.contains(&address))
        })
    }

    /// The threads that must look again now and then, since nothing says when to wake them.
    fn pollers(&self) -> impl Iterator<Item = ThreadId> {
        self.waits_for(WaitKind::Child).chain(self.waits_for(WaitKind::OtherProcess))
    }

    fn waits_for(&self, what: WaitKind) -> impl Iterator<Item = ThreadId> {
        let waiters = self.waiters.of(Key::EXTERNAL).iter().copied();
        waiters.filter(move |&thread| {
            self.threads[thread].waiting.is_some_and(|waiting| waiting.what == what)
        })
    }

    fn interests(&self) -> impl Iterator<Item = (ThreadId, &Interest)> {
        self.waits_for(WaitKind::Descriptors)
            .filter_map(|thread| Some((thread, self.external.interests.get(&thread)?)))
    }

    /// Whether a blocked thread waits for something that another process, or a person, may bring.
    pub(super) fn awaits_external_event(&self) -> bool {
        let has_other_processes = self.external.has_other_processes;
        let may_be_signalled = has_other_processes
            || !self.processes.is_first()
            || (!self.explored && self.clock.next_alarm().is_none());
        self.interests().any(|(_, interest)| has_other_processes || !interest.private)
            || self.pollers().next().is_some()
            || (may_be_signalled && self.waits_for(WaitKind::Signal).next().is_some())
    }

    fn awaited_descriptors(&self) -> Vec<pollfd> {
        self.interests().flat_map(|(_, interest)| interest.descriptors.clone()).collect()
    }

    fn hears_only_itself(&self) -> bool {
        let is_settled = |awaited: &pollfd| awaited.fd < 0 || self.is_settled(awaited.fd);
        !self.external.has_other_processes && self.awaited_descriptors().iter().all(is_settled)
    }

    /// Wakes the threads whose descriptors are ready.
    pub fn wake_ready(&mut self) {
        let is_ready =
            |(_, interest): &(_, &Interest)| poll(&mut interest.descriptors.clone(), 0) > 0;
        let ready: Vec<ThreadId> =
            self.interests().filter(is_ready).map(|(thread, _)| thread).collect();
        ready.into_iter().for_each(|thread| self.wake(thread, WakeReason::Notified));
    }

    pub fn wake_pollers(&mut self) {
        let pollers: Vec<ThreadId> = self.pollers().collect();
        pollers.into_iter().for_each(|thread| self.wake(thread, WakeReason::Notified));
    }

    /// Keeps threads that are busy from shutting the outside out.
    pub(super) fn poll_external(&mut self) {
        if self.scheduler.steps() >= self.external.last_poll + POLL_STEPS {
            self.external.last_poll = self.scheduler.steps();
            self.wake_ready();
            self.wake_pollers();
        }
    }

    /// Waits in real time, and lets as much virtual time pass.
    fn listen(&mut self, deadline: Option<Instant>) {
        let mut descriptors = self.awaited_descriptors();
        // A signal that arrives just before the poll does not end it, so it is never long.
        let longest = if self.pollers().next().is_some() { CHILD_POLL } else { SECOND / 10 };
        let now = self.clock.now();
        let time = deadline.map_or(longest, |deadline| deadline.saturating_sub(now).min(longest));
        self.processes.set_only_waits(deadline.is_none());
        let waited = self.rest(&mut descriptors, time);
        self.processes.set_only_waits(false);
        self.advance_to(now + waited);
        self.wake_pollers();
    }

    /// Jumps to the alarm only once that much real time has passed. The clock then shows the same
    /// as if there had been no need to wait.
    fn wait_at_real_pace(&mut self, deadline: Instant) {
        let left = deadline.saturating_sub(self.clock.now() + self.external.waited);
        self.external.waited += self.rest(&mut [], left.min(CHILD_POLL));
        if left == 0 || !self.processes.keeps_real_pace() {
            self.jump_unless_signalled(deadline);
        }
    }

    /// A parent that has just been seen to wait may have sent a signal first. Any system call lets
    /// that in.
    fn jump_unless_signalled(&mut self, deadline: Instant) {
        if !self.processes.is_first() {
            sys::pid();
        }
        if super::signals::ARRIVED.load(Relaxed) == 0 {
            self.external.waited = 0;
            self.advance_to(deadline);
        }
    }

    /// Polls for at most `time`, and gives how much of it has passed.
    fn rest(&mut self, descriptors: &mut [pollfd], time: u64) -> u64 {
        if self.recorder.is_past_last_event() {
            self.stop_here(limits::cut_off());
        }
        // A child may be killed outright while it waits.
        if !self.processes.is_first() {
            self.write_chunk();
        }
        let start = sys::real_time();
        self.heartbeat.listening.store(true, Relaxed);
        poll(descriptors, time);
        self.heartbeat.listening.store(false, Relaxed);
        (sys::real_time() - start).min(time)
    }
}
