//! `syscall()`, for futexes and the few other calls that programs make through it.
//!
//! A wake orders no memory. A wait reads the word as the kernel does: the last store there.

use std::ffi::{c_int, c_long};

use c11trace_format::Order;
use c11trace_format::search::Omission;
use libc::timespec;

use super::{children, process_shared, system};
use crate::execution::time::{Instant, nanoseconds};
use crate::execution::wait::{WaitKind, WakeReason};
use crate::execution::{Access, Entry, Key};
use crate::platform::loader;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, error, to_libc};

const ANY_BITS: u32 = u32::MAX;

fn holds(rt: &mut Entry, word: Ptr<u32>, expected: u32) -> bool {
    let pc = rt.site();
    rt.observe(pc, word.span(1), Order::Relaxed);
    word.read() == expected
}

fn wait(
    rt: &mut Entry,
    word: Ptr<u32>,
    expected: u32,
    bits: u32,
    deadline: Option<Instant>,
) -> isize {
    let (key, by_library) = (Key::at(word.address()), !rt.called_by_program());
    // A library's wait, such as libc++'s for an atomic, counts on ordering in its own uninstrumented
    // code to make the last read before it fresh. If that read may have been stale, it looks again.
    if by_library && std::mem::take(&mut rt.thread().read_stale) {
        rt.give_way();
        return 0;
    }
    if !holds(rt, word, expected) {
        return error(libc::EAGAIN);
    }
    // The kernel has read the word behind a full barrier. A waker that changes it later, and then
    // counts the waiters with a seq_cst load, as libstdc++'s does, finds this one on any machine.
    rt.memory.close_places();
    match rt.block_interruptibly(key, WaitKind::Futex(bits), deadline) {
        WakeReason::Notified => 0,
        WakeReason::TimedOut => error(libc::ETIMEDOUT),
        WakeReason::Interrupted => error(libc::EINTR),
    }
}

#[cold]
fn wait_in_search(
    rt: &mut Entry,
    word: Ptr<u32>,
    expected: u32,
    deadline: Option<Instant>,
) -> isize {
    let (key, access) = (Key::at(word.address()), Access { span: word.span(1), pc: rt.site() });
    if !rt.join_queue_if(key, |rt| rt.inspect(access, Order::Relaxed).0 as u32 == expected) {
        return error(libc::EAGAIN);
    }
    match rt.wait_in_queue(key, WaitKind::Futex(ANY_BITS), deadline) {
        WakeReason::TimedOut => return error(libc::ETIMEDOUT),
        WakeReason::Interrupted => _ = rt.leave_queue(key, WakeReason::Interrupted),
        WakeReason::Notified => {}
    }
    0
}

#[cold]
fn wake_in_search(rt: &mut Entry, word: Ptr<u32>, count: c_int) -> isize {
    let woken = rt.wake_queue(Key::at(word.address()), count > 1) as isize;
    // The others then wake for no reason, which they may. That they need not is left untried.
    if woken > (count as isize).max(1) {
        rt.omit(Omission::Call);
    }
    woken.min((count as isize).max(1))
}

fn is_called_by_libcxx(rt: &Entry) -> bool {
    let in_libcxx = || loader::variable(c"_ZNSt3__123__cxx_atomic_notify_allEPVKv");
    !rt.called_by_program() && loader::same_module(rt.caller.pc().0, in_libcxx())
}

/// libc++ gives its untimed waits for an atomic a timeout of two seconds. The standard promises no
/// such thing, and it would hide a forgotten notify.
fn is_safety_net(rt: &Entry, duration: u64) -> bool {
    duration == 2 * sys::SECOND && is_called_by_libcxx(rt)
}

/// Wakes up to `count` waiters, or with `to` moves them there.
fn release(rt: &mut Entry, word: Ptr<u32>, count: c_int, bits: u32, to: Option<Ptr<u32>>) -> isize {
    let key = Key::at(word.address());
    let fits = |what| matches!(what, WaitKind::Futex(wanted) if wanted & bits != 0);
    let mut done = 0;
    while done < count
        && let Some(waiter) = rt.any_waiter(key, fits)
    {
        match to.filter(|to| to.address() != word.address()) {
            Some(to) => rt.requeue(waiter, Key::at(to.address())),
            None => rt.wake(waiter, WakeReason::Notified),
        }
        done += 1;
    }
    done as isize
}

fn futex(rt: &mut Entry, [word, operation, value, fourth, other, last]: [u64; 6]) -> isize {
    let (word, operation, time) =
        (Ptr::<u32>::at(word), operation as c_int, Ptr::<timespec>::at(fourth));
    let command = operation & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
    let has_bits = matches!(command, libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET);
    let bits = if has_bits { last as u32 } else { ANY_BITS };
    let is_shared =
        operation & libc::FUTEX_PRIVATE_FLAG == 0 && rt.is_process_shared(word.address());
    // libc++ keeps state of its own around its futexes.
    let is_searched = rt.search.is_on && !is_shared && !is_called_by_libcxx(rt);
    if !is_searched {
        rt.sync_step(word.address());
    }
    match command {
        _ if bits == 0 || word.address() % 4 != 0 => error(libc::EINVAL),
        _ if is_searched
            && (bits != ANY_BITS
                || matches!(command, libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE)) =>
        {
            rt.abandon("--exhaustive does not model futexes with requeues or sets of bits".into())
        }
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
            if is_searched {
                wait_in_search(rt, word, value as u32, deadline)
            } else if !is_shared {
                wait(rt, word, value as u32, bits, deadline)
            } else if word.read() == value as u32 {
                process_shared::wait_on_futex(rt, word, value as u32, deadline)
            } else {
                error(libc::EAGAIN)
            }
        }
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET if is_searched => {
            wake_in_search(rt, word, value as c_int)
        }
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET if is_shared => {
            process_shared::wake_futex(rt, word, value as c_int, bits)
        }
        // The kernel wakes one waiter even if it is asked for none.
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET => {
            release(rt, word, (value as c_int).max(1), bits, None)
        }
        libc::FUTEX_CMP_REQUEUE if !holds(rt, word, last as u32) => error(libc::EAGAIN),
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
            release(rt, word, value as c_int, bits, None)
                + release(rt, word, fourth as c_int, bits, Some(Ptr::at(other)))
        }
        _ => rt.abandon(format!(
            "futex operation {command} is not modelled; only waits, wakes and requeues are"
        )),
    }
}

intercept! {
    pub fn syscall(rt, number: c_long, a: u64, b: u64, c: u64, d: u64, e: u64, f: u64) -> isize {
        let arguments = [a, b, c, d, e, f];
        to_libc(match number {
            libc::SYS_futex => futex(rt, arguments),
            libc::SYS_gettid => rt.visible_id(rt.me) as isize,
            libc::SYS_sched_yield => super::thread::sched_yield(rt) as isize,
            libc::SYS_getrandom => system::getrandom(rt, Ptr::at(a), b as usize, 0),
            libc::SYS_clock_gettime => super::time::clock_gettime(rt, a as c_int, Ptr::at(b)) as isize,
            libc::SYS_tgkill if a as c_int == rt.pid => super::signal::send_to_id(rt, b as c_int, c as c_int),
            libc::SYS_fork | libc::SYS_vfork => children::bare_fork(rt, || sys::call(libc::SYS_fork, &[])),
            libc::SYS_clone | libc::SYS_clone3 => children::raw_clone(rt, number, arguments),
            libc::SYS_exit_group => super::process::_exit(rt, a as c_int),
            // Programs then fall back on fences, which are modelled.
            libc::SYS_membarrier => error(libc::ENOSYS),
            _ => rt.in_program(|| sys::call(number, &arguments)),
        })
    }
}
