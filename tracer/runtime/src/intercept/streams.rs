//! stdio streams on pipes and sockets, where the kernel does not hand over the C library's own reads and
//! writes. `fdopen` then gives a stream that calls the runtime's instead.

use std::ffi::c_int;

use super::{channels, io, system_calls};
use crate::execution::Entry;
use crate::platform::dispatch;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{error, to_int};

/// A `cookie_io_functions_t`, whose cookie is the descriptor.
#[repr(C)]
struct Functions {
    read: extern "C-unwind" fn(u64, Ptr, usize) -> isize,
    write: extern "C-unwind" fn(u64, Ptr, usize) -> isize,
    seek: extern "C" fn() -> c_int,
    close: extern "C-unwind" fn(u64) -> c_int,
}

/// Where a `FILE` keeps what `fileno` gives.
pub const FILENO: usize = 112;

fn for_library<R>(work: impl FnOnce(&mut Entry) -> R) -> Option<R> {
    let (mut rt, mut no_caller) = (Entry::new()?, 0u64);
    rt.caller.slot = Ptr::to(&mut no_caller).address();
    Some(system_calls::pinned(&mut rt, work))
}

extern "C-unwind" fn read(descriptor: u64, buffer: Ptr, size: usize) -> isize {
    for_library(|rt| io::read(rt, descriptor as c_int, buffer, size)).unwrap_or(-1)
}

/// A failure is a count of 0.
extern "C-unwind" fn write(descriptor: u64, buffer: Ptr, size: usize) -> isize {
    for_library(|rt| io::write(rt, descriptor as c_int, buffer, size)).unwrap_or(0).max(0)
}

extern "C" fn seek() -> c_int {
    to_int(error(libc::ESPIPE))
}

extern "C-unwind" fn close(descriptor: u64) -> c_int {
    for_library(|rt| channels::close(rt, descriptor as c_int)).unwrap_or(-1)
}

intercept! {
    fn fdopen(rt, descriptor: c_int, mode: Ptr) -> Ptr {
        let fopencookie = real!(unsafe "fopencookie", extern "C" fn(u64, Ptr, Functions) -> Ptr);
        if dispatch::is_on() || !rt.kernel.descriptors().channel(descriptor).local {
            let open = real!(unsafe "fdopen", extern "C" fn(c_int, Ptr) -> Ptr);
            return rt.in_program(|| open(descriptor, mode));
        }
        let stream = rt.in_program(|| fopencookie(descriptor as u64, mode, Functions { read, write, seek, close }));
        if !stream.is_null() {
            stream.field(FILENO).write(descriptor);
        }
        stream
    }
}
