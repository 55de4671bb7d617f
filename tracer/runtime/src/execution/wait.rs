//! Blocking and waking. Every wait is in the queue of a [`Key`], with or without a deadline.
//!
//! A lock's waiter simply [blocks](Entry::block), and looks again when it is woken. A notification is lost
//! on a thread that is not in the queue, so the waiter of a condition variable or a futex first
//! [joins](Entry::join_queue) that, and [sleeps](Entry::sleep_in_queue) once it has unlocked or compared.

use std::hash::BuildHasher;

use c11trace_format::search::{Effect, Guard, Omission, SPURIOUS, TIMEOUT};
use c11trace_format::{Op, Order, Quirk, Span, ThreadId, ThreadState};
use c11trace_model::Surprise;
use rustc_hash::FxBuildHasher;

use super::clock::{Alarm, Instant};
use super::driver::mode::News;
use super::operation::{Operation, Role, Transition};
use super::progress::budget::SHORTEST_STALL;
use super::threads::queue::{WaitKind, Waiting, WakeReason};
use super::{Entry, Execution, Key};

/// The state of a queue counts its waiters, and has this bit while it is locked.
const LOCKED: i128 = 1 << 64;
/// The calls that tell one timed wait from another.
const WAIT_FRAMES: usize = 4;
/// A deadline this near, in nanoseconds, is one that a real machine misses now and then.
const NEAR: u64 = 50_000_000;

impl Entry {
    /// One of the threads in a queue that `fit`: the `first`, or else any.
    pub fn any_waiter(
        &mut self,
        key: Key,
        first: bool,
        fits: impl Fn(WaitKind) -> bool,
    ) -> Option<ThreadId> {
        let count = if first {
            0
        } else {
            self.threads.queues().of(key).iter().filter(|it| fits(it.1)).count()
        };
        let chosen = if count > 1 { self.threads.scheduler().any_of(count) } else { 0 };
        if chosen > 0 {
            let pc = self.site();
            self.trace.note(pc, Op::Quirk(Quirk::WokeLater));
        }
        Some(self.threads.queues().of(key).iter().filter(|it| fits(it.1)).nth(chosen)?.0)
    }

    /// Blocks the running thread, which may be in the queue already. The caller looks again at what it
    /// waited for, whatever this gives.
    pub fn block(&mut self, key: Key, what: WaitKind, deadline: Option<Instant>) -> WakeReason {
        let me = self.threads.me();
        if self.kernel.signals().may_be_pending() {
            // A handler may wait too, or never return.
            self.threads.dequeue(me, WakeReason::Interrupted);
            if self.take_signals() {
                return WakeReason::Interrupted;
            }
        }
        if deadline.is_some_and(|deadline| self.times_out_at_once(what, deadline)) {
            return WakeReason::TimedOut;
        }
        if self.thread().woke().is_some() {
            self.threads.enqueue(me, key, what);
        }
        // A timeout overruns as a sleep does, so that the two can end together.
        let Execution { clock, kernel, .. } = &mut **self;
        let overrun =
            |it| if what == WaitKind::Sleep { it } else { clock.end_of_sleep(it, kernel.rng()) };
        let deadline = deadline.map(overrun);
        let waiting = Waiting { key, what, deadline, since: self.clock.now() };
        if let Some(deadline) = deadline {
            self.progress.count_sleep(me);
            let calls = self.trace.calls().iter().take(WAIT_FRAMES);
            let wait = calls.fold(self.site().0, |hash, pc| FxBuildHasher.hash_one((hash, pc)));
            let steps = self.threads.steps();
            if self.clock.set(deadline, Alarm::Thread(me), (wait, what != WaitKind::Sleep), steps) {
                self.offer_hold(true);
            }
        }
        self.threads.suspend(waiting);
        self.run_others();
        let woke = self.thread().woke().unwrap_or_default();
        if self.kernel.signals().may_be_pending() {
            self.take_signals_in_wait(waiting);
        }
        if woke == WakeReason::TimedOut && what != WaitKind::Sleep {
            self.note(Op::Quirk(Quirk::TimedOut));
        }
        woke
    }

    /// A thread with a clock of its own waits for no deadline that only other threads could forestall.
    fn times_out_at_once(&mut self, what: WaitKind, deadline: Instant) -> bool {
        use WaitKind::{Condition, Futex, Mutex, ReadWriteLock, Semaphore, Sleep};
        if deadline > self.clock.now()
            && matches!(what, Sleep | Mutex(_) | ReadWriteLock | Semaphore | Condition | Futex(_))
        {
            self.clock.set_own_time(deadline);
            if self.clock.is_per_thread() && what != Sleep {
                self.note(Op::Quirk(Quirk::TimedOut));
            }
        }
        deadline <= self.clock.now()
    }

    /// A handler may end the program from there.
    #[cold]
    fn take_signals_in_wait(&mut self, waiting: Waiting) {
        if self.clock.now() - waiting.since >= SHORTEST_STALL {
            let state = self.thread_state(self.threads.me(), &[self.site()]);
            let state = ThreadState { wait: Some(self.describe(waiting)), ..state };
            self.progress.budget().note_interrupted(Some((waiting, state)));
        }
        self.take_signals();
        self.progress.budget().note_interrupted(None);
    }

    /// Does `wait`, for a call that fails with `EINTR`. It gives `Interrupted` only after a handler that
    /// does not let the call start again.
    pub fn interruptibly(&mut self, wait: impl FnOnce(&mut Self) -> WakeReason) -> WakeReason {
        self.signals().handled = None;
        match wait(self) {
            WakeReason::Interrupted if self.signals().handled != Some(false) => {
                WakeReason::Notified
            }
            woke => woke,
        }
    }

    /// The step before a change to a queue. Only the thread that has locked it goes on while it is locked.
    fn step_to_queue(&mut self, key: Key, effect: Effect, is_inner: bool) {
        let (queues, unlocks) = (self.threads.queues(), matches!(effect, Effect::Add(..0)));
        let state = queues.of(key).len() as i128 + LOCKED * i128::from(queues.is_locked(key));
        let guard = Guard::Clear(if unlocks { 0 } else { LOCKED as u128 });
        let role = if matches!(effect, Effect::Add(_) | Effect::Leave) {
            Role::Queue
        } else {
            Role::Change
        };
        let transition = Transition::new(role, effect).when(guard).inner(is_inner);
        self.step(Operation::Object(key, state as u128, transition));
        while !unlocks && self.threads.queues().is_locked(key) {
            self.give_way();
        }
    }

    fn offer_turn_round(&mut self) {
        if self.thread().pins == 0 && self.threads.scheduler().offer_turn_round() {
            self.give_way();
        }
    }

    pub fn join_queue(&mut self, key: Key, what: WaitKind) {
        self.tell(News::Waiting);
        self.offer_turn_round();
        self.step_to_queue(key, Effect::Add(1), false);
        let me = self.threads.me();
        self.threads.enqueue(me, key, what);
    }

    /// Joins a futex's queue if it holds `expected`, which no waker can overtake. Says whether it did.
    pub fn join_queue_if(&mut self, word: Span, expected: u128, what: WaitKind) -> bool {
        // The kernel reads the word behind a full barrier. What a library has done before is not known, so
        // its wait misses nothing.
        let (key, me, is_own) =
            (Key::at(word.address), self.threads.me(), self.called_by_program());
        self.tell(News::Waiting);
        // If it would sleep anyway, the others could only keep it from that.
        if self.atomics.values().read(word) != expected {
            self.offer_turn_round();
        }
        if is_own {
            self.fence(self.site(), Order::SeqCst);
        }
        self.step_to_queue(key, Effect::Add(LOCKED), false);
        self.threads.set_queue_locked(key, true);
        let joins = expected
            == if is_own { self.load_futex(word) } else { self.inspect(word, Order::Relaxed) };
        self.step_to_queue(key, Effect::Add(i128::from(joins) - LOCKED), true);
        self.threads.set_queue_locked(key, false);
        if joins {
            if !is_own && !self.driver.mode().wants_all() {
                self.atomics.memory().close_places();
            }
            self.threads.enqueue(me, key, what);
        }
        joins
    }

    /// Sleeps in the queue that it has joined. If this gives `Interrupted`, [`Self::leave_queue`] must follow.
    pub fn sleep_in_queue(
        &mut self,
        key: Key,
        what: WaitKind,
        deadline: Option<Instant>,
    ) -> WakeReason {
        let reason = match self.step(Operation::Wait(Some(what), deadline.is_some())) {
            SPURIOUS => {
                self.note(Op::Quirk(Quirk::SpuriousWake));
                WakeReason::Interrupted
            }
            TIMEOUT => WakeReason::TimedOut,
            _ => {
                self.step(Operation::Wake(key));
                self.thread().woke().unwrap_or_else(|| self.block(key, what, deadline))
            }
        };
        if reason != WakeReason::TimedOut {
            return reason;
        }
        let reason = self.leave_queue(key, reason);
        deadline
            .filter(|_| reason == WakeReason::TimedOut)
            .inspect(|&it| _ = self.times_out_at_once(what, it));
        reason
    }

    /// Leaves the queue after a wait that no notification ended. If one has come since, that is the
    /// reason after all.
    pub fn leave_queue(&mut self, key: Key, reason: WakeReason) -> WakeReason {
        self.step_to_queue(key, Effect::Leave, true);
        let me = self.threads.me();
        self.threads.dequeue(me, reason);
        self.thread().woke().filter(|&woke| woke == WakeReason::Notified).unwrap_or(reason)
    }

    /// The step before [`Self::notify`] of up to `count` waiters.
    pub fn step_to_notify(&mut self, key: Key, count: usize) {
        self.step_to_queue(key, if count > 1 { Effect::Set(0) } else { Effect::WakeOne }, false);
        // A search takes a count above 1 for all.
        if (2..self.threads.queues().of(key).len()).contains(&count) {
            self.tell(News::Unsearchable(Omission::Call));
        }
    }

    /// Wakes any `count` of the waiters that `fit`, and gives their number.
    pub fn notify(&mut self, key: Key, count: usize, fits: impl Fn(WaitKind) -> bool) -> usize {
        let mut woken = 0;
        while woken < count
            && let Some(waiter) = self.any_waiter(key, count == usize::MAX, &fits)
        {
            if !self.misses_notification(waiter) {
                self.wake(waiter, WakeReason::Notified);
                self.tell(News::Woke(waiter, key, false));
                woken += 1;
            }
        }
        woken
    }
}

impl Execution {
    /// Whether a wait on a condition variable, which is close to its deadline, times out just as it is notified.
    fn misses_notification(&mut self, waiter: ThreadId) -> bool {
        let waiting = self.threads[waiter].waiting().filter(|it| it.what == WaitKind::Condition);
        let next = self.clock.next_alarm().map(|(deadline, _)| deadline);
        let near = waiting
            .and_then(|it| it.deadline)
            .filter(|&it| Some(it) == next && it.saturating_sub(self.clock.now()) <= NEAR);
        let missed = near.filter(|_| self.threads.scheduler().surprise(Surprise::Timeout));
        missed.inspect(|&deadline| self.advance_to(deadline)).is_some()
    }

    pub fn has_waiters(&self, key: Key) -> bool {
        !self.threads.queues().of(key).is_empty()
    }

    pub fn wake(&mut self, thread: ThreadId, reason: WakeReason) {
        self.threads.wake(thread, reason, &mut self.clock);
    }

    pub fn wake_all(&mut self, key: Key) {
        self.threads.wake_all(key, &mut self.clock);
    }
}
