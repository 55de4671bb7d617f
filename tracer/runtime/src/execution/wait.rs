//! Blocking and waking. A thread waits in the queue of a [`Key`], with or without a deadline.

use c11trace_format::{Op, Quirk, ThreadId};
use rustc_hash::FxHashMap;

use super::search::scrub_stack;
use super::time::{Alarm, Instant, Patience};
use super::{Entry, Execution, Key};

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitKind {
    /// With the address at which it keeps its owner's id.
    Mutex(u64),
    SpinLock(u64),
    ReadWriteLock,
    Condition,
    Semaphore,
    Barrier,
    Once,
    /// With the bits by which it can be woken.
    Futex(u32),
    Stream,
    Join(ThreadId),
    Sleep,
    Descriptors,
    Signal,
    Child,
    /// A lock or the like in memory that another process has too.
    OtherProcess,
}

impl WaitKind {
    pub fn phrase(self) -> &'static str {
        match self {
            Self::Mutex(_) => "a mutex",
            Self::SpinLock(_) => "a spin lock",
            Self::ReadWriteLock => "a read-write lock",
            Self::Condition => "a condition variable",
            Self::Semaphore => "a semaphore",
            Self::Barrier => "a barrier",
            Self::Once => "a one-time initialisation",
            Self::Futex(_) => "a futex",
            Self::Stream => "a locked stream",
            Self::Join(_) => "the end of a thread",
            Self::Sleep => "time to pass",
            Self::Descriptors => "a descriptor to be ready",
            Self::Signal => "a signal",
            Self::Child => "a child process",
            Self::OtherProcess => "an object that is shared between processes",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    pub key: Key,
    pub what: WaitKind,
    pub deadline: Option<Instant>,
    pub since: Instant,
}

/// Why a wait ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WakeReason {
    #[default]
    Notified,
    TimedOut,
    /// A signal has come, or the thread is to be cancelled.
    Interrupted,
}

#[derive(Default)]
pub struct Waiters(FxHashMap<Key, Vec<ThreadId>>);

impl Waiters {
    /// In order of arrival.
    #[inline]
    pub fn of(&self, key: Key) -> &[ThreadId] {
        self.0.get(&key).map_or(&[], Vec::as_slice)
    }

    fn leave(&mut self, key: Key, thread: ThreadId) {
        let Some(queue) = self.0.get_mut(&key) else { return };
        queue.retain(|&waiter| waiter != thread);
        if queue.is_empty() {
            self.0.remove(&key);
        }
    }
}

impl Entry {
    /// Blocks the running thread. The caller looks again at what it waited for, whatever this gives.
    pub fn block(&mut self, key: Key, what: WaitKind, deadline: Option<Instant>) -> WakeReason {
        if self.signals.may_be_pending && self.take_signals() {
            return WakeReason::Interrupted;
        }
        if deadline.is_some_and(|deadline| deadline <= self.clock.now()) {
            return WakeReason::TimedOut;
        }
        if self.search.is_on && deadline.is_some_and(|it| self.skip_to_deadline(what, it)) {
            scrub_stack();
            return WakeReason::TimedOut;
        }
        self.livelock.sleeps += u64::from(deadline.is_some());
        if self.livelock.is_probing() {
            self.probe_thread(deadline.is_some());
        }
        let waiting = Waiting { key, what, deadline, since: self.clock.now() };
        let execution = &mut **self;
        let me = execution.me;
        execution.thread().waiting = Some(waiting);
        execution.waiters.0.entry(key).or_default().push(me);
        if let Some(deadline) = deadline {
            let patience =
                if what == WaitKind::Sleep { Patience::Sleep } else { Patience::Timeout };
            self.set_deadline(deadline, patience);
        }
        self.scheduler.suspend(me);
        self.run_others();
        let woke = self.threads[me].woke;
        if self.signals.may_be_pending {
            self.take_signals_in_wait(waiting);
        }
        if woke == WakeReason::TimedOut && what != WaitKind::Sleep {
            let pc = self.site();
            self.note(pc, Op::Quirk(Quirk::TimedOut));
        }
        woke
    }

    /// Like [`Self::block`], for a call that fails with `EINTR`. It gives `Interrupted` only after a
    /// handler that does not let the call start again.
    pub fn block_interruptibly(
        &mut self,
        key: Key,
        what: WaitKind,
        deadline: Option<Instant>,
    ) -> WakeReason {
        self.thread().signals.handled = None;
        match self.block(key, what, deadline) {
            WakeReason::Interrupted if self.thread().signals.handled != Some(false) => {
                WakeReason::Notified
            }
            woke => woke,
        }
    }
}

impl Execution {
    /// Ends a thread's wait, if it is in one.
    pub fn wake(&mut self, thread: ThreadId, woke: WakeReason) {
        let Some(waiting) = self.threads[thread].waiting.take() else { return };
        self.threads[thread].woke = woke;
        self.waiters.leave(waiting.key, thread);
        if let Some(deadline) = waiting.deadline {
            self.clock.cancel(deadline, Alarm::Thread(thread));
        }
        self.scheduler.wake(thread);
    }

    pub fn wake_all(&mut self, key: Key) {
        for thread in self.waiters.0.remove(&key).unwrap_or_default() {
            self.wake(thread, WakeReason::Notified);
        }
    }

    /// Any one of the threads in a queue for which `fits` holds.
    pub fn any_waiter(&mut self, key: Key, fits: impl Fn(WaitKind) -> bool) -> Option<ThreadId> {
        let fits = |thread: &&ThreadId| {
            self.threads[**thread].waiting.is_some_and(|waiting| fits(waiting.what))
        };
        let mut fitting = self.waiters.of(key).iter().filter(fits);
        let chosen = match fitting.clone().count() {
            0 | 1 => 0,
            count => self.scheduler.any_of(count),
        };
        fitting.nth(chosen).copied()
    }

    /// Moves a waiting thread to another queue.
    pub fn requeue(&mut self, thread: ThreadId, key: Key) {
        let Some(waiting) = &mut self.threads[thread].waiting else { return };
        self.waiters.leave(std::mem::replace(&mut waiting.key, key), thread);
        self.waiters.0.entry(key).or_default().push(thread);
    }
}
