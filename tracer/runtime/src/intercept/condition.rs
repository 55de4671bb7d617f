//! Condition variables. They order nothing themselves: the mutex does.
//!
//! A wait may end for no reason, a signal may wake any waiter, and a wait that is close to its
//! deadline may time out just as it is signalled.

use std::ffi::c_int;

use c11trace_format::{Op, Quirk, ThreadId};
use c11trace_model::Surprise;
use libc::{clockid_t, timespec};

use super::mutex::{self, Mutex};
use super::{Limit, lifetime, process_shared, status};
use crate::execution::wait::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// A deadline this near, in nanoseconds, is one that a real machine misses now and then.
const NEAR: u64 = 50_000_000;

/// The start of a `pthread_cond_t`. Zeros are the static initialiser's.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Condition {
    clock: clockid_t,
    shared: c_int,
    /// Counted only in one that other processes have too.
    notifications: u32,
}

/// Its count of notifications, if other processes may have it too.
fn shared_count(rt: &mut Entry, condition: Ptr<Condition>) -> Option<Ptr<u32>> {
    let is_shared = condition.read().shared != 0 && rt.is_process_shared(condition.address());
    is_shared.then(|| condition.field(std::mem::offset_of!(Condition, notifications)))
}

fn is_searched(rt: &mut Entry, condition: Ptr<Condition>) -> bool {
    rt.search.is_on && shared_count(rt, condition).is_none()
}

pub fn wait(
    rt: &mut Entry,
    condition: Ptr<Condition>,
    mutex: Ptr<Mutex>,
    limit: Limit,
) -> Result<(), c_int> {
    if is_searched(rt, condition) {
        return wait_in_search(rt, condition, mutex, limit);
    }
    rt.sync_step(condition.address());
    rt.test_cancel();
    let deadline = limit.deadline(rt)?;
    lifetime::used(rt, condition);
    let shared = shared_count(rt, condition).map(|count| (count, count.read()));
    mutex::unlock(rt, mutex)?;
    let woke = if rt.scheduler.surprise(Surprise::Wake) {
        let pc = rt.site();
        rt.note(pc, Op::Quirk(Quirk::SpuriousWake));
        WakeReason::Interrupted
    } else if let Some((count, seen)) = shared {
        process_shared::await_notification(rt, count, seen, deadline)
    } else {
        rt.block(Key::at(condition.address()), WaitKind::Condition, deadline)
    };
    let locked = mutex::lock_within(rt, mutex, Limit::Never);
    conclude(rt, locked, woke)
}

#[cold]
fn wait_in_search(
    rt: &mut Entry,
    condition: Ptr<Condition>,
    mutex: Ptr<Mutex>,
    limit: Limit,
) -> Result<(), c_int> {
    rt.test_cancel();
    let (key, deadline) = (Key::at(condition.address()), limit.deadline(rt)?);
    rt.join_queue(key);
    lifetime::used(rt, condition);
    mutex::step_to_unlock(rt, mutex);
    if let Err(why) = mutex::unlock(rt, mutex) {
        rt.leave_queue(key, WakeReason::Interrupted);
        return Err(why);
    }
    let mut woke = rt.wait_in_queue(key, WaitKind::Condition, deadline);
    let locked = mutex::lock_within(rt, mutex, Limit::Never);
    // To leave only now loses nothing, and keeps it in step with what others do under the mutex.
    if woke == WakeReason::Interrupted {
        woke = rt.leave_queue(key, woke);
    }
    conclude(rt, locked, woke)
}

/// `locked` is the status of taking the mutex again.
fn conclude(rt: &mut Entry, locked: c_int, woke: WakeReason) -> Result<(), c_int> {
    // A thread that has taken a signal must not take it to its grave.
    if woke != WakeReason::Notified {
        rt.test_cancel();
    }
    match (locked, woke) {
        (0, WakeReason::TimedOut) => Err(libc::ETIMEDOUT),
        (0, _) => Ok(()),
        (error, _) => Err(error),
    }
}

/// Wakes a waiter, and says whether that used the notification up.
fn notify(rt: &mut Entry, waiter: ThreadId) -> bool {
    let deadline = rt.threads[waiter].waiting.and_then(|waiting| waiting.deadline);
    let is_next = |&deadline: &u64| rt.clock.next_alarm().is_some_and(|(next, _)| next == deadline);
    let near =
        deadline.filter(is_next).filter(|deadline| deadline.saturating_sub(rt.clock.now()) <= NEAR);
    if let Some(deadline) = near
        && rt.scheduler.surprise(Surprise::Timeout)
    {
        rt.advance_to(deadline);
        return false;
    }
    rt.wake(waiter, WakeReason::Notified);
    true
}

/// Gives the queue to notify, unless the search has done that.
fn begin_notifying(rt: &mut Entry, condition: Ptr<Condition>, all: bool) -> Option<Key> {
    let key = Key::at(condition.address());
    if is_searched(rt, condition) {
        rt.wake_queue(key, all);
        lifetime::used(rt, condition);
        return None;
    }
    rt.sync_step(condition.address());
    lifetime::used(rt, condition);
    if let Some(count) = shared_count(rt, condition) {
        process_shared::notify(rt, count);
    }
    Some(key)
}

intercept! {
    pub fn pthread_cond_init(rt, condition: Ptr<Condition>, attributes: Ptr) -> c_int {
        unsafe extern "C" {
            safe fn pthread_condattr_getclock(attributes: Ptr, clock: &mut clockid_t) -> c_int;
            safe fn pthread_condattr_getpshared(attributes: Ptr, shared: &mut c_int) -> c_int;
        }
        let mut state = Condition::default();
        if !attributes.is_null() {
            pthread_condattr_getclock(attributes, &mut state.clock);
            pthread_condattr_getpshared(attributes, &mut state.shared);
        }
        condition.write(state);
        lifetime::initialised(rt, condition);
        0
    }

    pub fn pthread_cond_destroy(rt, condition: Ptr<Condition>) -> c_int {
        lifetime::destroy(rt, condition);
        0
    }

    fn pthread_cond_wait(rt, condition: Ptr<Condition>, mutex: Ptr<Mutex>) -> c_int {
        status(wait(rt, condition, mutex, Limit::Never))
    }

    pub fn pthread_cond_timedwait(rt, condition: Ptr<Condition>, mutex: Ptr<Mutex>, time: Ptr<timespec>) -> c_int {
        status(wait(rt, condition, mutex, Limit::At(condition.read().clock, time)))
    }

    fn pthread_cond_clockwait(rt, condition: Ptr<Condition>, mutex: Ptr<Mutex>, clock: clockid_t, time: Ptr<timespec>) -> c_int {
        status(wait(rt, condition, mutex, Limit::At(clock, time)))
    }

    pub fn pthread_cond_signal(rt, condition: Ptr<Condition>) -> c_int {
        let Some(key) = begin_notifying(rt, condition, false) else { return 0 };
        while let Some(waiter) = rt.any_waiter(key, |_| true) && !notify(rt, waiter) {}
        0
    }

    pub fn pthread_cond_broadcast(rt, condition: Ptr<Condition>) -> c_int {
        let Some(key) = begin_notifying(rt, condition, true) else { return 0 };
        while let Some(&waiter) = rt.waiters.of(key).first() {
            notify(rt, waiter);
        }
        0
    }
}
