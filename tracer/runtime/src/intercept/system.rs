//! What the program learns about its machine: processors, and random bytes from the seed.

use std::ffi::{c_int, c_long};

use c11trace_format::search::Omission;
use c11trace_model::Rng;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;

fn draw(rt: &mut Entry) -> &mut Rng {
    rt.omit(Omission::Random);
    rt.note_call(false);
    rt.kernel.rng()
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
            _ => real!(unsafe "sysconf", extern "C" fn(c_int) -> c_long)(name),
        }
    }

    pub fn getrandom(rt, buffer: Ptr, size: usize, _flags: c_int) -> isize {
        rt.access_for_program(buffer.span(size), true);
        let rng = draw(rt);
        (0..size).for_each(|at| buffer.add(at).write(rng.u8(..)));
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
        draw(rt).u32(..)
    }

    fn arc4random_uniform(rt, bound: u32) -> u32 {
        draw(rt).u32(..bound.max(1))
    }

    /// libstdc++'s `random_device::_M_getval()`, which would use the processor's own generator.
    fn _ZNSt13random_device9_M_getvalEv(rt, _device: Ptr) -> u32 {
        arc4random(rt)
    }

    /// libc++'s `random_device::operator()()`.
    fn _ZNSt3__113random_deviceclEv(rt, _device: Ptr) -> u32 {
        arc4random(rt)
    }
}
