//! Condition variables. They order nothing themselves: the mutex does.
//!
//! A wait may end for no reason, a signal may wake any waiter, and a wait that is close to its
//! deadline may time out just as it is signalled.

use std::ffi::c_int;

use libc::{clockid_t, timespec};

use super::mutex::{self, Mutex};
use super::{Limit, lifetime, process_shared, status};
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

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

pub fn wait(
    rt: &mut Entry,
    condition: Ptr<Condition>,
    mutex: Ptr<Mutex>,
    limit: Limit,
) -> Result<(), c_int> {
    rt.test_cancel();
    let (key, deadline) = (Key::at(condition.address()), limit.deadline(rt)?);
    rt.join_queue(key, WaitKind::Condition);
    lifetime::used(rt, condition);
    let shared = shared_count(rt, condition).map(|count| (count, count.read()));
    mutex::step_to_unlock(rt, mutex, true);
    let unlocked = mutex::unlock(rt, mutex);
    // A cancellation may have come during those steps.
    let leaves = unlocked.is_err() || shared.is_some() || rt.is_cancelled();
    let mut woke = match leaves {
        true => rt.leave_queue(key, WakeReason::Interrupted),
        false => rt.sleep_in_queue(key, WaitKind::Condition, deadline),
    };
    unlocked?;
    if let Some((count, seen)) = shared {
        woke = process_shared::await_notification(rt, count, seen, deadline);
    }
    let locked = mutex::lock_within(rt, mutex, Limit::Never);
    // To leave only now loses nothing, and keeps it in step with what others do under the mutex.
    if woke == WakeReason::Interrupted && !leaves {
        woke = rt.leave_queue(key, woke);
    }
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

fn notify(rt: &mut Entry, condition: Ptr<Condition>, count: usize) -> c_int {
    let key = Key::at(condition.address());
    rt.step_to_notify(key, count);
    lifetime::used(rt, condition);
    if let Some(notifications) = shared_count(rt, condition) {
        process_shared::notify(rt, notifications);
    }
    rt.notify(key, count, |_| true);
    0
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
        notify(rt, condition, 1)
    }

    pub fn pthread_cond_broadcast(rt, condition: Ptr<Condition>) -> c_int {
        notify(rt, condition, usize::MAX)
    }
}
