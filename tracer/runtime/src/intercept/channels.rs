//! Making, duplicating and closing descriptors: pipes, socket pairs, and event and timer descriptors.

use std::ffi::c_int;

use libc::{clockid_t, itimerspec};

use super::file_locks;
use super::system_calls::{as_it_is, is_in_c_library};
use crate::execution::clock::nanoseconds;
use crate::execution::kernel::descriptors::Anonymous;
use crate::execution::{Entry, Execution};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Call, error, syscall, to_int};

/// Notes the two ends that a call has just made.
fn made_pair(rt: &mut Entry, ends: Ptr<[c_int; 2]>, result: isize) -> c_int {
    if result == 0 {
        rt.access_for_program(ends.span(1), true);
        ends.read().into_iter().for_each(|end| rt.kernel.uses().retire(end));
        rt.kernel.descriptors().add_pair(ends.read());
    }
    to_int(result)
}

pub fn made(rt: &mut Entry, kind: Anonymous, result: isize) -> c_int {
    if result >= 0 {
        forget(rt, result as c_int);
        rt.kernel.uses().retire(result as c_int);
        rt.kernel.descriptors().add(result as c_int, kind);
    }
    to_int(result)
}

/// The other end sees a close, or a shutdown, as the end of the data.
fn hang_up(rt: &mut Entry, descriptor: c_int, call: impl FnOnce(&mut Entry) -> isize) -> isize {
    let channel = rt.kernel.descriptors().channel(descriptor);
    if channel.local {
        rt.release(channel.outgoing);
    }
    let result = call(rt);
    rt.wake_ready();
    result
}

/// The number names nothing from now on, and a lock that was taken by it may go.
fn forget(rt: &mut Entry, descriptor: c_int) {
    if rt.kernel.descriptors().lockers().contains(&descriptor) {
        file_locks::let_go(rt, descriptor);
    }
    let Execution { kernel, clock, objects, .. } = &mut **rt;
    kernel.descriptors().close(descriptor, clock).inspect(|&key| objects.end(key));
}

fn close_now(rt: &mut Entry, descriptor: c_int) -> isize {
    hang_up(rt, descriptor, |rt| {
        forget(rt, descriptor);
        syscall!(unsafe SYS_close, descriptor)
    })
}

/// The system call. The C library closes files of its own, which no thread need know of.
pub fn close_by_number(rt: &mut Entry, descriptor: c_int) -> isize {
    if !is_in_c_library(rt.caller.pc().0) {
        return sys::from_libc(|| close(rt, descriptor) as isize);
    }
    if rt.threads.created() > 1 {
        return close_now(rt, descriptor);
    }
    forget(rt, descriptor);
    syscall!(unsafe SYS_close, descriptor)
}

pub fn close_range(rt: &mut Entry, call @ Call(_, [first, last, flags, ..]): Call) -> isize {
    let is_closed = |&it: &c_int| (first as u32..=last as u32).contains(&(it as u32));
    if flags as u32 & libc::CLOSE_RANGE_CLOEXEC == 0 {
        let known = Vec::from_iter(rt.kernel.descriptors().known().filter(is_closed));
        known.into_iter().for_each(|descriptor| forget(rt, descriptor));
    }
    let result = as_it_is(rt, call);
    rt.wake_ready();
    result
}

/// `dup` and its kin, the system calls.
pub fn duplicate(rt: &mut Entry, call @ Call(number, [old, new, ..]): Call) -> isize {
    let (old, new) = (old as c_int, new as c_int);
    let replaces = !matches!(number, libc::SYS_dup | libc::SYS_fcntl) && new != old;
    let duplicate = |rt: &mut Entry| {
        let result = as_it_is(rt, call);
        if result >= 0 && result as c_int != old {
            forget(rt, result as c_int);
            rt.kernel.descriptors().duplicate(old, result as c_int);
        }
        result
    };
    if replaces { hang_up(rt, new, duplicate) } else { duplicate(rt) }
}

intercept! {
    fn pipe(rt, ends: Ptr<[c_int; 2]>) -> c_int {
        pipe2(rt, ends, 0)
    }

    pub fn pipe2(rt, ends: Ptr<[c_int; 2]>, flags: c_int) -> c_int {
        made_pair(rt, ends, syscall!(unsafe SYS_pipe2, ends, flags))
    }

    pub fn socketpair(rt, domain: c_int, kind: c_int, protocol: c_int, ends: Ptr<[c_int; 2]>) -> c_int {
        made_pair(rt, ends, syscall!(unsafe SYS_socketpair, domain, kind, protocol, ends))
    }

    pub fn eventfd(rt, count: u32, flags: c_int) -> c_int {
        made(rt, Anonymous::Event, syscall!(unsafe SYS_eventfd2, count, flags))
    }

    /// The two kinds of descriptor have the same flags, and are read in the same way.
    pub fn timerfd_create(rt, clock: clockid_t, flags: c_int) -> c_int {
        made(rt, Anonymous::Timer { clock, deadline: None, period: 0 }, syscall!(unsafe SYS_eventfd2, 0, flags))
    }

    pub fn timerfd_gettime(rt, descriptor: c_int, current: Ptr<itimerspec>) -> c_int {
        let Some(&mut Anonymous::Timer { deadline, period, .. }) = rt.kernel.descriptors().anonymous(descriptor) else {
            return to_int(error(libc::EINVAL));
        };
        let left = deadline.map_or(0, |deadline| deadline.saturating_sub(rt.clock.now()).max(1));
        rt.writes(current);
        current.set(itimerspec { it_value: sys::timespec(left), it_interval: sys::timespec(period) });
        0
    }

    pub fn timerfd_settime(rt, descriptor: c_int, flags: c_int, new: Ptr<itimerspec>, old: Ptr<itimerspec>) -> c_int {
        rt.step_to_call(0);
        rt.use_descriptor(descriptor);
        rt.reads(new);
        let new = new.read();
        let (Some(&mut Anonymous::Timer { clock, .. }), Some(first), Some(period)) =
            (rt.kernel.descriptors().anonymous(descriptor), nanoseconds(new.it_value), nanoseconds(new.it_interval))
        else {
            return to_int(error(libc::EINVAL));
        };
        timerfd_gettime(rt, descriptor, old);
        if super::io::is_ready(descriptor, libc::POLLIN) {
            syscall!(unsafe SYS_read, descriptor, Ptr::to(&mut 0u64), 8);
        }
        let deadline = if flags & libc::TFD_TIMER_ABSTIME != 0 { rt.clock.when(clock, first) } else { rt.clock.after(first) };
        let now = rt.clock.now();
        let key = rt.kernel.descriptors().channel(descriptor).outgoing;
        rt.release(key);
        let Execution { kernel, threads, clock, .. } = &mut **rt;
        kernel.descriptors().arm_timer(descriptor, (deadline.filter(|_| first > 0), period), clock, threads.steps());
        rt.advance_to(now);
        0
    }

    pub fn close(rt, descriptor: c_int) -> c_int {
        rt.step_to_call(0);
        rt.close_descriptor(descriptor);
        to_int(close_now(rt, descriptor))
    }

    pub fn shutdown(rt, socket: c_int, how: c_int) -> c_int {
        rt.step_to_call(0);
        rt.use_descriptor(socket);
        // This end's own readers and writers see it too.
        let own = rt.kernel.descriptors().channel(socket).incoming;
        rt.release(own);
        to_int(hang_up(rt, socket, |_| syscall!(unsafe SYS_shutdown, socket, how)))
    }
}
