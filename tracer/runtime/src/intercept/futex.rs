//! Futexes.
//!
//! A wake orders no memory. A wait is a full barrier and then a load, which sees what happens before an
//! earlier wake and may otherwise be stale.

use std::ffi::c_int;

use c11trace_format::Order;
use c11trace_format::search::Omission;
use libc::timespec;

use super::process_shared;
use super::system_calls::{as_it_is, is_in_c_library};
use crate::execution::clock::{Instant, nanoseconds};
use crate::execution::driver::mode::News;
use crate::execution::operation::Operation;
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Call, error};

const ANY_BITS: u32 = u32::MAX;

fn wait(
    rt: &mut Entry,
    word: Ptr<u32>,
    expected: u32,
    bits: u32,
    deadline: Option<Instant>,
) -> isize {
    // A library's wait, such as libc++'s for an atomic, counts on ordering in its own uninstrumented
    // code to make the last read before it fresh. If that read may have been stale, it looks again.
    if !rt.called_by_program()
        && rt.step(Operation::Recheck { is_opaque: is_called_by_libcxx(rt) }) != 0
    {
        rt.step_to_call(word.address());
        rt.give_way();
        return 0;
    }
    let (key, what) = (Key::at(word.address()), WaitKind::Futex(bits));
    if !rt.join_queue_if(word.span(1), expected.into(), what) {
        return error(libc::EAGAIN);
    }
    let woke = rt.interruptibly(|rt| match rt.sleep_in_queue(key, what, deadline) {
        WakeReason::Interrupted => rt.leave_queue(key, WakeReason::Interrupted),
        woke => woke,
    });
    match woke {
        WakeReason::Notified => 0,
        WakeReason::TimedOut => error(libc::ETIMEDOUT),
        WakeReason::Interrupted => error(libc::EINTR),
    }
}

fn is_called_by_libcxx(rt: &Entry) -> bool {
    !rt.called_by_program() && rt.foreign.modules().is_named(rt.caller.pc(), b"libc++.so")
}

/// libc++ gives its untimed waits for an atomic a timeout of two seconds. The standard promises no
/// such thing, and it would hide a forgotten notify.
fn is_safety_net(rt: &Entry, duration: u64) -> bool {
    duration == 2 * sys::SECOND && is_called_by_libcxx(rt)
}

fn wake(rt: &mut Entry, word: Ptr<u32>, count: c_int, bits: u32) -> isize {
    let fits = |what| matches!(what, WaitKind::Futex(wanted) if wanted & bits != 0);
    rt.wake_futex(word.span(1));
    rt.notify(Key::at(word.address()), count.max(0) as usize, fits) as isize
}

/// Moves up to `count` waiters to another futex.
fn requeue(rt: &mut Entry, word: Ptr<u32>, count: c_int, to: u64) -> isize {
    let is_futex = |what| matches!(what, WaitKind::Futex(_));
    let mut moved = Vec::new();
    while moved.len() < count.max(0) as usize
        && let Some(waiter) = rt.any_waiter(Key::at(word.address()), false, is_futex)
    {
        moved.extend(rt.threads.dequeue(waiter, WakeReason::Notified).map(|what| (waiter, what)));
    }
    moved.iter().for_each(|&(waiter, what)| rt.threads.enqueue(waiter, Key::at(to), what));
    moved.len() as isize
}

pub fn futex(
    rt: &mut Entry,
    call @ Call(_, [word, operation, value, time, other, last]): Call,
) -> isize {
    // SAFETY: the program makes this call, and so vouches for its arguments.
    let (word, time) = unsafe { (Ptr::<u32>::at(word), Ptr::<timespec>::at(time)) };
    let operation = operation as c_int;
    let command = operation & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
    // The C library wakes after each `pthread_once` of its own, and has inheriting locks in shared memory.
    if is_in_c_library(rt.caller.pc().0)
        && !matches!(command, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET)
        && !rt.has_waiters(Key::at(word.address()))
    {
        return as_it_is(rt, call);
    }
    let has_bits = matches!(command, libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET);
    let bits = if has_bits { last as u32 } else { ANY_BITS };
    let is_shared =
        operation & libc::FUTEX_PRIVATE_FLAG == 0 && rt.is_process_shared(word.address());
    // libc++ keeps state of its own around its futexes.
    if bits != ANY_BITS || is_called_by_libcxx(rt) {
        rt.tell(News::Unsearchable(Omission::Call));
    }
    if is_shared || matches!(command, libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE) {
        rt.tell(News::Unsearchable(Omission::Call));
        rt.step_to_call(word.address());
    }
    match command {
        _ if bits == 0 || !word.address().is_multiple_of(4) => error(libc::EINVAL),
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {
            let clock = if operation & libc::FUTEX_CLOCK_REALTIME != 0 {
                libc::CLOCK_REALTIME
            } else {
                libc::CLOCK_MONOTONIC
            };
            let deadline = match time.get().map(nanoseconds) {
                None => None,
                Some(None) => return error(libc::EINVAL),
                Some(Some(time)) if has_bits => rt.clock.when(clock, time),
                Some(Some(duration)) if is_safety_net(rt, duration) => None,
                Some(Some(duration)) => rt.clock.after(duration),
            };
            if !is_shared {
                wait(rt, word, value as u32, bits, deadline)
            } else if word.read() == value as u32 {
                process_shared::wait_on_futex(rt, word, value as u32, deadline)
            } else {
                error(libc::EAGAIN)
            }
        }
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET if is_shared => {
            process_shared::wake_futex(rt, word, value as c_int, bits)
        }
        // The kernel wakes one waiter even if it is asked for none.
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET => {
            let count = (value as c_int).max(1);
            rt.step_to_notify(Key::at(word.address()), count as usize);
            wake(rt, word, count, bits)
        }
        libc::FUTEX_CMP_REQUEUE
            if rt.inspect(word.span(1), Order::Relaxed) as u32 != last as u32 =>
        {
            error(libc::EAGAIN)
        }
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
            wake(rt, word, value as c_int, bits) + requeue(rt, word, time.address() as c_int, other)
        }
        _ => rt.abandon(format!(
            "futex operation {command} is not modelled; only waits, wakes and requeues are"
        )),
    }
}
