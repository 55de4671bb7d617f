//! C11's `<threads.h>`, which glibc builds on its inner functions and not on the pthread symbols.

use std::ffi::c_int;

use libc::timespec;

use super::condition::{self, Condition};
use super::keys;
use super::mutex::{self, Mutex};
use super::thread;
use super::{Limit, lifetime, once, status, time};
use crate::execution::threads::lifecycle::Routine;
use crate::execution::threads::locals::Destructor;
use crate::platform::pointer::Ptr;

/// `thrd_success` and the rest, for a pthread function's status.
fn outcome(status: c_int) -> c_int {
    match status {
        0 => 0,
        libc::EBUSY => 1,
        libc::ENOMEM => 3,
        libc::ETIMEDOUT => 4,
        _ => 2,
    }
}

intercept! {
    fn thrd_create(rt, handle: Ptr<u64>, routine: Routine, argument: u64) -> c_int {
        outcome(thread::pthread_create(rt, handle, Ptr::NULL, routine, argument))
    }

    fn thrd_join(rt, handle: u64, result: Ptr<c_int>) -> c_int {
        let joined = thread::join(rt, handle, Limit::Never);
        if let (Ok(value), false) = (joined, result.is_null()) {
            rt.access_for_program(result.span(1), true);
            result.write(value as c_int);
        }
        outcome(status(joined.map(drop)))
    }

    fn thrd_detach(rt, handle: u64) -> c_int {
        outcome(thread::pthread_detach(rt, handle))
    }

    fn thrd_exit(rt, result: c_int) -> ! {
        thread::pthread_exit(rt, result as u64)
    }

    fn thrd_yield(rt) {
        thread::sched_yield(rt);
    }

    fn thrd_sleep(rt, duration: Ptr<timespec>, left: Ptr<timespec>) -> c_int {
        match time::clock_nanosleep(rt, libc::CLOCK_REALTIME, 0, duration, left) {
            0 => 0,
            libc::EINTR => -1,
            _ => -2,
        }
    }

    fn mtx_init(rt, mutex: Ptr<Mutex>, kind: c_int) -> c_int {
        let outcome = real!(unsafe "mtx_init", extern "C" fn(Ptr<Mutex>, c_int) -> c_int)(mutex, kind);
        lifetime::initialised(rt, mutex);
        outcome
    }

    fn mtx_destroy(rt, mutex: Ptr<Mutex>) {
        mutex::destroy(rt, mutex);
    }

    fn mtx_lock(rt, mutex: Ptr<Mutex>) -> c_int {
        outcome(mutex::lock_within(rt, mutex, Limit::Never))
    }

    fn mtx_trylock(rt, mutex: Ptr<Mutex>) -> c_int {
        outcome(mutex::pthread_mutex_trylock(rt, mutex))
    }

    fn mtx_timedlock(rt, mutex: Ptr<Mutex>, time: Ptr<timespec>) -> c_int {
        outcome(mutex::pthread_mutex_timedlock(rt, mutex, time))
    }

    fn mtx_unlock(rt, mutex: Ptr<Mutex>) -> c_int {
        outcome(mutex::pthread_mutex_unlock(rt, mutex))
    }

    fn cnd_init(rt, condition: Ptr<Condition>) -> c_int {
        outcome(condition::pthread_cond_init(rt, condition, Ptr::NULL))
    }

    fn cnd_destroy(rt, condition: Ptr<Condition>) {
        condition::pthread_cond_destroy(rt, condition);
    }

    fn cnd_wait(rt, condition: Ptr<Condition>, mutex: Ptr<Mutex>) -> c_int {
        outcome(status(condition::wait(rt, condition, mutex, Limit::Never)))
    }

    fn cnd_timedwait(rt, condition: Ptr<Condition>, mutex: Ptr<Mutex>, time: Ptr<timespec>) -> c_int {
        outcome(condition::pthread_cond_timedwait(rt, condition, mutex, time))
    }

    fn cnd_signal(rt, condition: Ptr<Condition>) -> c_int {
        outcome(condition::pthread_cond_signal(rt, condition))
    }

    fn cnd_broadcast(rt, condition: Ptr<Condition>) -> c_int {
        outcome(condition::pthread_cond_broadcast(rt, condition))
    }

    fn call_once(rt, control: Ptr<u8>, routine: extern "C-unwind" fn()) {
        once::pthread_once(rt, control, routine);
    }

    fn tss_create(rt, key: Ptr<u32>, destructor: Option<Destructor>) -> c_int {
        outcome(keys::pthread_key_create(rt, key, destructor))
    }

    fn tss_delete(rt, key: u32) {
        keys::pthread_key_delete(rt, key);
    }

    fn tss_get(rt, key: u32) -> u64 {
        keys::pthread_getspecific(rt, key)
    }

    fn tss_set(rt, key: u32, value: u64) -> c_int {
        outcome(keys::pthread_setspecific(rt, key, value))
    }
}
