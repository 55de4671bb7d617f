//! Semaphores. A wait that succeeds follows every post so far.

use std::ffi::c_int;

use c11trace_format::search::{Effect, Guard};
use libc::{clockid_t, timespec};

use super::{Limit, lifetime, process_shared, step};
use crate::execution::operation::{Role, Transition};
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{error, to_int};

/// The start of a `sem_t`, laid out as the C library has it so that `sem_open` and `sem_getvalue` work.
#[derive(Clone, Copy)]
#[repr(C)]
struct Semaphore {
    value: u32,
    waiters: u32,
    shared: c_int,
}

/// The C library's value of `shared` for one that other processes may use.
const SHARED: c_int = 128;

fn is_shared(rt: &mut Entry, semaphore: Ptr<Semaphore>) -> bool {
    semaphore.read().shared != 0 && rt.is_process_shared(semaphore.address())
}

/// The step before an operation that adds `amount` to the value.
#[inline(always)]
fn step_to_add(rt: &mut Entry, semaphore: Ptr<Semaphore>, limit: Limit, amount: i128) {
    step(rt, semaphore.address(), limit, |_| {
        let operation = Transition::new(Role::Probe, Effect::Add(amount));
        let operation = match amount {
            ..0 => operation.when(Guard::Positive).acquiring(1),
            0 => operation,
            1.. => operation.releasing(1),
        };
        Some((semaphore.read().value.into(), operation))
    });
}

fn take(rt: &mut Entry, semaphore: Ptr<Semaphore>, limit: Limit) -> Result<(), c_int> {
    step_to_add(rt, semaphore, limit, -1);
    lifetime::used(rt, semaphore);
    if is_shared(rt, semaphore) {
        return process_shared::take_semaphore(rt, semaphore.cast(), limit);
    }
    let key = Key::at(semaphore.address());
    loop {
        if !matches!(limit, Limit::Try) {
            rt.test_cancel();
        }
        if semaphore.read().value > 0 {
            break;
        }
        let deadline = limit
            .deadline(rt)
            .map_err(|why| if why == libc::EBUSY { libc::EAGAIN } else { why })?;
        match rt.interruptibly(|rt| rt.block(key, WaitKind::Semaphore, deadline)) {
            _ if semaphore.read().value > 0 => break,
            WakeReason::TimedOut => return Err(libc::ETIMEDOUT),
            WakeReason::Interrupted => return Err(libc::EINTR),
            WakeReason::Notified => {}
        }
    }
    semaphore.update(|state| state.value -= 1);
    rt.acquire(key);
    // It may have been freed meanwhile.
    lifetime::access(rt, semaphore, false);
    Ok(())
}

fn wait(rt: &mut Entry, semaphore: Ptr<Semaphore>, limit: Limit) -> c_int {
    to_int(take(rt, semaphore, limit).map_or_else(error, |()| 0))
}

intercept! {
    fn sem_init(rt, semaphore: Ptr<Semaphore>, shared: c_int, value: u32) -> c_int {
        if value > i32::MAX as u32 {
            return to_int(error(libc::EINVAL));
        }
        rt.objects.end(Key::at(semaphore.address()));
        semaphore.write(Semaphore { value, waiters: 0, shared: if shared == 0 { 0 } else { SHARED } });
        lifetime::initialised(rt, semaphore);
        0
    }

    fn sem_destroy(rt, semaphore: Ptr<Semaphore>) -> c_int {
        lifetime::destroy(rt, semaphore);
        0
    }

    fn sem_post(rt, semaphore: Ptr<Semaphore>) -> c_int {
        step_to_add(rt, semaphore, Limit::Never, 1);
        if semaphore.read().value == i32::MAX as u32 {
            return to_int(error(libc::EOVERFLOW));
        }
        let key = Key::at(semaphore.address());
        lifetime::used(rt, semaphore);
        if is_shared(rt, semaphore) {
            return process_shared::post_semaphore(rt, semaphore.cast());
        }
        semaphore.update(|state| state.value += 1);
        rt.release(key);
        rt.wake_all(key);
        0
    }

    fn sem_wait(rt, semaphore: Ptr<Semaphore>) -> c_int {
        wait(rt, semaphore, Limit::Never)
    }

    fn sem_trywait(rt, semaphore: Ptr<Semaphore>) -> c_int {
        wait(rt, semaphore, Limit::Try)
    }

    fn sem_timedwait(rt, semaphore: Ptr<Semaphore>, time: Ptr<timespec>) -> c_int {
        wait(rt, semaphore, Limit::wall_clock(time))
    }

    fn sem_clockwait(rt, semaphore: Ptr<Semaphore>, clock: clockid_t, time: Ptr<timespec>) -> c_int {
        wait(rt, semaphore, Limit::At(clock, time))
    }

    /// A loop on this must let others run.
    fn sem_getvalue(rt, semaphore: Ptr<Semaphore>, value: Ptr<u32>) -> c_int {
        step_to_add(rt, semaphore, Limit::Never, 0);
        lifetime::used(rt, semaphore);
        rt.writes(value);
        value.write(semaphore.read().value);
        0
    }
}
