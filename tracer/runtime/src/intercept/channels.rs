//! Making and closing pipes, socket pairs, and event and timer descriptors.

use std::ffi::c_int;

use libc::{clockid_t, itimerspec};

use crate::execution::clock::nanoseconds;
use crate::execution::kernel::descriptors::Anonymous;
use crate::execution::{Entry, Execution, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, error, syscall, to_int};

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
        rt.objects.end(Key::descriptor(result as c_int));
        rt.kernel.uses().retire(result as c_int);
        rt.kernel.descriptors().add(result as c_int, kind);
    }
    to_int(result)
}

/// The other end sees a close, or a shutdown, as the end of the data.
fn hang_up(rt: &mut Entry, descriptor: c_int, call: impl FnOnce(&mut Entry) -> isize) -> c_int {
    let channel = rt.kernel.descriptors().channel(descriptor);
    if channel.local {
        rt.release(channel.outgoing);
    }
    let result = call(rt);
    rt.wake_ready();
    to_int(result)
}

intercept! {
    fn pipe(rt, ends: Ptr<[c_int; 2]>) -> c_int {
        pipe2(rt, ends, 0)
    }

    fn pipe2(rt, ends: Ptr<[c_int; 2]>, flags: c_int) -> c_int {
        made_pair(rt, ends, syscall!(unsafe SYS_pipe2, ends, flags))
    }

    fn socketpair(rt, domain: c_int, kind: c_int, protocol: c_int, ends: Ptr<[c_int; 2]>) -> c_int {
        made_pair(rt, ends, syscall!(unsafe SYS_socketpair, domain, kind, protocol, ends))
    }

    fn eventfd(rt, count: u32, flags: c_int) -> c_int {
        made(rt, Anonymous::Event, syscall!(unsafe SYS_eventfd2, count, flags))
    }

    /// The two kinds of descriptor have the same flags, and are read in the same way.
    fn timerfd_create(rt, clock: clockid_t, flags: c_int) -> c_int {
        made(rt, Anonymous::Timer { clock, deadline: None, period: 0 }, syscall!(unsafe SYS_eventfd2, 0, flags))
    }

    fn timerfd_gettime(rt, descriptor: c_int, current: Ptr<itimerspec>) -> c_int {
        let Some(&mut Anonymous::Timer { deadline, period, .. }) = rt.kernel.descriptors().anonymous(descriptor) else {
            return to_int(error(libc::EINVAL));
        };
        let left = deadline.map_or(0, |deadline| deadline.saturating_sub(rt.clock.now()).max(1));
        rt.writes(current);
        current.set(itimerspec { it_value: sys::timespec(left), it_interval: sys::timespec(period) });
        0
    }

    fn timerfd_settime(rt, descriptor: c_int, flags: c_int, new: Ptr<itimerspec>, old: Ptr<itimerspec>) -> c_int {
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
        rt.release(Key::descriptor(descriptor));
        let Execution { kernel, threads, clock, .. } = &mut **rt;
        kernel.descriptors().arm_timer(descriptor, (deadline.filter(|_| first > 0), period), clock, threads.steps());
        rt.advance_to(now);
        0
    }

    pub fn close(rt, descriptor: c_int) -> c_int {
        rt.step_to_call(0);
        rt.close_descriptor(descriptor);
        hang_up(rt, descriptor, |rt| {
            let Execution { kernel, clock, .. } = &mut **rt;
            kernel.descriptors().close(descriptor, clock);
            syscall!(unsafe SYS_close, descriptor)
        })
    }

    fn shutdown(rt, socket: c_int, how: c_int) -> c_int {
        rt.step_to_call(0);
        rt.use_descriptor(socket);
        // This end's own readers and writers see it too.
        let own = rt.kernel.descriptors().channel(socket).incoming;
        rt.release(own);
        hang_up(rt, socket, |_| syscall!(unsafe SYS_shutdown, socket, how))
    }
}
