//! What the program learns about its machine: processors, and random bytes from the seed.

use std::ffi::{CString, c_int, c_long};

use c11trace_format::search::Omission;
use c11trace_model::Rng;

use super::system_calls::as_it_is;
use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{Call, error, syscall};

fn draw(rt: &mut Entry) -> &mut Rng {
    rt.omit(Omission::Random);
    rt.note_call(false);
    rt.kernel.rng()
}

/// The system call, whose argument `at` is a path. The kernel's files on processors and threads are made
/// to agree with what the program is told in other ways.
pub fn open(rt: &mut Entry, mut call: Call, at: usize) -> isize {
    const LISTS: [&str; 3] = ["possible", "present", "online"];
    let result = as_it_is(rt, call);
    // SAFETY: the kernel has read a path there.
    let path = || unsafe { Ptr::<u8>::at(call.1[at]) }.text();
    if result >= 0 {
        if path().strip_prefix("/sys/devices/system/cpu/").is_some_and(|it| LISTS.contains(&it)) {
            let list = if rt.options.cpus > 1 {
                format!("0-{}\n", rt.options.cpus - 1)
            } else {
                "0\n".into()
            };
            replace_file(result as c_int, call.1[at + 1] as c_int & libc::O_CLOEXEC, &list);
        }
    } else if result == error(libc::ENOENT)
        && let Some(real) = kernels_path(rt, &path())
    {
        call.1[at] = Ptr::of_c_str(&real).address();
        return as_it_is(rt, call);
    }
    result
}

/// The path under `/proc` for the kernel's thread, if this is one for a thread of the program.
fn kernels_path(rt: &Entry, path: &str) -> Option<CString> {
    let is_thread =
        |part: &str| part.parse().is_ok_and(|id| rt.threads.with_visible_id(id).is_some());
    let pid = rt.threads.pid().to_string();
    let parts = path
        .strip_prefix("/proc/")?
        .split('/')
        .map(|part| if is_thread(part) { &pid } else { part });
    CString::new(format!("/proc/{}", Vec::from_iter(parts).join("/"))).ok()
}

/// Has a descriptor lead to this text.
fn replace_file(descriptor: c_int, flags: c_int, text: &str) {
    let file = syscall!(unsafe SYS_memfd_create, c"c11trace", 0);
    syscall!(unsafe SYS_pwrite64, file, text.as_ptr().expose_provenance(), text.len(), 0);
    syscall!(unsafe SYS_dup3, file, descriptor, flags);
    syscall!(unsafe SYS_close, file);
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
