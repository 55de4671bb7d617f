//! What the program learns about its machine: processors, and random bytes from the seed.

use std::ffi::{c_int, c_long};

use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{error, to_int};

fn processors(rt: &Entry, size: usize, set: Ptr) -> c_int {
    let count = rt.options.cpus as usize;
    if count > 8 * size {
        return libc::EINVAL;
    }
    set.fill(0, size);
    (0..count).for_each(|cpu| set.add(cpu / 8).update(|byte| *byte |= 1 << (cpu % 8)));
    0
}

macro_rules! refused {
    ($($name:ident)*) => {$(
        intercept! {
            fn $name(rt) -> c_int {
                rt.abandon(format!("`{}` starts a thread inside the C library, which c11trace does not model", stringify!($name)))
            }
        }
    )*};
}
refused!(aio_read aio_read64 aio_write aio_write64 lio_listio lio_listio64 getaddrinfo_a);

intercept! {
    fn get_nprocs(rt) -> c_int {
        rt.options.cpus as c_int
    }

    fn get_nprocs_conf(rt) -> c_int {
        get_nprocs(rt)
    }

    fn sysconf(rt, name: c_int) -> c_long {
        match name {
            libc::_SC_NPROCESSORS_ONLN | libc::_SC_NPROCESSORS_CONF => get_nprocs(rt).into(),
            _ => real!("sysconf", extern "C" fn(c_int) -> c_long)(name),
        }
    }

    fn sched_getaffinity(rt, _process: c_int, size: usize, set: Ptr) -> c_int {
        to_int(error(processors(rt, size, set)))
    }

    fn pthread_getaffinity_np(rt, _thread: u64, size: usize, set: Ptr) -> c_int {
        processors(rt, size, set)
    }

    fn sched_setaffinity(_rt, _process: c_int, _size: usize, _set: Ptr) -> c_int {
        0
    }

    fn pthread_setaffinity_np(_rt, _thread: u64, _size: usize, _set: Ptr) -> c_int {
        0
    }

    fn sched_getcpu(rt) -> c_int {
        (u32::from(rt.me.0) % rt.options.cpus) as c_int
    }

    pub fn getrandom(rt, buffer: Ptr, size: usize, _flags: c_int) -> isize {
        rt.access_for_program(buffer.span(size), true);
        (0..size).for_each(|at| buffer.add(at).write(rt.rng.u8(..)));
        size as isize
    }

    fn getentropy(rt, buffer: Ptr, size: usize) -> c_int {
        getrandom(rt, buffer, size, 0);
        0
    }

    fn arc4random_buf(rt, buffer: Ptr, size: usize) {
        getrandom(rt, buffer, size, 0);
    }

    fn arc4random(rt) -> u32 {
        rt.rng.u32(..)
    }

    fn arc4random_uniform(rt, bound: u32) -> u32 {
        rt.rng.u32(..bound.max(1))
    }

    /// libstdc++'s `random_device::_M_getval()`, which would use the processor's own generator.
    fn _ZNSt13random_device9_M_getvalEv(rt, _device: Ptr) -> u32 {
        arc4random(rt)
    }

    /// libc++'s `random_device::operator()()`.
    fn _ZNSt3__113random_deviceclEv(rt, _device: Ptr) -> u32 {
        arc4random(rt)
    }

    /// These timers run on the machine's time. Only those that signal can work.
    fn timer_create(rt, clock: c_int, event: Ptr<libc::sigevent>, timer: Ptr) -> c_int {
        if event.get().is_some_and(|event| event.sigev_notify == libc::SIGEV_THREAD) {
            rt.abandon("`timer_create` with SIGEV_THREAD starts a thread inside the C library, which c11trace does not model".into());
        }
        rt.external.has_other_processes = true;
        real!("timer_create", extern "C" fn(c_int, Ptr<libc::sigevent>, Ptr) -> c_int)(clock, event, timer)
    }
}
