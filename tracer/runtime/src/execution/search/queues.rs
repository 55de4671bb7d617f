//! The waiters of a condition variable or a futex, under the search.
//!
//! A thread joins the queue in one event and sleeps in a later one, so that the unlock of a mutex or the
//! look at a futex can come between. The object's state counts the waiters.

use c11trace_format::search::{Effect, Guard, SPURIOUS, TIMEOUT};
use c11trace_format::{Op, Quirk, ThreadId};

use super::{Operation, Role};
use crate::execution::time::Instant;
use crate::execution::wait::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};

/// The bit of the state that is set while a futex's word is compared. Wakers wait for it.
const LOCKED: i128 = 1 << 64;

#[derive(Default)]
pub struct Queue {
    waiters: Vec<ThreadId>,
    is_locked: bool,
}

impl Queue {
    fn state(&self) -> u128 {
        self.waiters.len() as u128 + if self.is_locked { LOCKED as u128 } else { 0 }
    }
}

impl Entry {
    fn queue(&mut self, key: Key) -> &mut Queue {
        &mut self.search.objects.entry(key).or_default().queue
    }

    /// Gives the alternative that the plan wants. `guarded` is false for the holder of the queue's lock.
    fn operate_on_queue(
        &mut self,
        key: Key,
        effect: Effect,
        guarded: bool,
    ) -> Option<super::Dictated> {
        if !self.search.objects.contains_key(&key) {
            let cell = self.search.add_cell(0);
            self.search.objects.entry(key).or_default().cell = cell;
        }
        let guard = Guard::Clear(if guarded { LOCKED as u128 } else { 0 });
        let state = self.queue(key).state();
        let (_, turn) = self.operate(key, state, Operation::new(Role::Change, effect).when(guard));
        while guarded && self.queue(key).is_locked {
            self.give_way();
        }
        turn
    }

    /// Corrects the event that has just been logged.
    fn amend(&mut self, key: Key, alternative: u32) {
        let state = self.queue(key).state();
        self.search.objects.entry(key).or_default().state = state;
        if let Some(event) = self.search.open_log().and_then(|log| log.events.last_mut()) {
            (event.alternative, event.written) = (alternative, Some(state));
        }
    }

    pub fn join_queue(&mut self, key: Key) {
        self.operate_on_queue(key, Effect::Add(1), true);
        let me = self.me;
        self.queue(key).waiters.push(me);
    }

    /// Joins the queue if `still_holds`, which no waker can overtake. Says whether it did.
    pub fn join_queue_if(&mut self, key: Key, still_holds: impl FnOnce(&mut Self) -> bool) -> bool {
        self.operate_on_queue(key, Effect::Add(LOCKED), true);
        self.queue(key).is_locked = true;
        let (me, joins) = (self.me, still_holds(self));
        self.operate_on_queue(key, Effect::Add(i128::from(joins) - LOCKED), false);
        let queue = self.queue(key);
        queue.is_locked = false;
        queue.waiters.extend(joins.then_some(me));
        joins
    }

    /// Leaves the queue after a wait that no notification ended. If one has come since, that is the
    /// reason after all.
    pub fn leave_queue(&mut self, key: Key, reason: WakeReason) -> WakeReason {
        self.operate_on_queue(key, Effect::Leave, true);
        let me = self.me;
        self.queue(key).waiters.retain(|&waiter| waiter != me);
        self.amend(key, 0);
        if self.strand().woken_by.take().is_none() {
            return reason;
        }
        self.strand().idle.park_as_redundant();
        WakeReason::Notified
    }

    /// Sleeps in the queue. If this gives `Interrupted`, [`Self::leave_queue`] must follow.
    pub fn wait_in_queue(
        &mut self,
        key: Key,
        what: WaitKind,
        deadline: Option<Instant>,
    ) -> WakeReason {
        let pc = self.site();
        let mut reason = match self.step_to_wait(true, deadline.is_some()) {
            SPURIOUS => {
                self.note(pc, Op::Quirk(Quirk::SpuriousWake));
                WakeReason::Interrupted
            }
            TIMEOUT if self.has_own_clocks() => WakeReason::TimedOut,
            _ if self.step_to_wake(key) => return WakeReason::Notified,
            _ => self.block(key, what, deadline),
        };
        if reason == WakeReason::Notified && self.follow_waker() {
            return reason;
        }
        if reason != WakeReason::TimedOut {
            return WakeReason::Interrupted;
        }
        reason = self.leave_queue(key, reason);
        if let Some(deadline) =
            deadline.filter(|&it| reason == WakeReason::TimedOut && it > self.clock.now())
        {
            self.skip_to_deadline(what, deadline);
        }
        reason
    }

    /// Wakes one waiter or all, and gives their number.
    pub fn wake_queue(&mut self, key: Key, all: bool) -> usize {
        let turn =
            self.operate_on_queue(key, if all { Effect::Set(0) } else { Effect::WakeOne }, true);
        let count = self.queue(key).waiters.len();
        let chosen = if all || count < 2 { 0 } else { self.choose(count, turn) };
        let range = if all { 0..count } else { chosen as usize..count.min(chosen as usize + 1) };
        let woken: Vec<ThreadId> = self.queue(key).waiters.drain(range).collect();
        self.amend(key, chosen);
        for &thread in &woken {
            self.release_waiter(thread, key, false);
            self.wake(thread, WakeReason::Notified);
        }
        woken.len()
    }
}
