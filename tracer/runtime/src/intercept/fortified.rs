//! What `_FORTIFY_SOURCE` makes of the calls that block or order. Distributions build their libraries
//! with it, and the C library's own versions go straight to the kernel.

use std::ffi::c_int;

use libc::{pollfd, timespec};

use super::{io, poll};
use crate::execution::Entry;
use crate::platform::pointer::Ptr;

/// Aborts the program as the C library does, if the buffer is smaller than the call was told.
fn check(rt: &mut Entry, wanted: usize, room: usize) {
    if wanted > room {
        let fail = real!(unsafe "__chk_fail", extern "C-unwind" fn());
        rt.in_program(|| fail());
    }
}

intercept! {
    fn __read_chk(rt, descriptor: c_int, buffer: Ptr, size: usize, room: usize) -> isize {
        check(rt, size, room);
        io::read(rt, descriptor, buffer, size)
    }

    fn __recv_chk(rt, socket: c_int, buffer: Ptr, size: usize, room: usize, flags: c_int) -> isize {
        __recvfrom_chk(rt, socket, buffer, size, room, flags, Ptr::NULL, Ptr::NULL)
    }

    fn __recvfrom_chk(rt, socket: c_int, buffer: Ptr, size: usize, room: usize, flags: c_int, from: Ptr, from_size: Ptr) -> isize {
        check(rt, size, room);
        io::recvfrom(rt, socket, buffer, size, flags, from, from_size.cast())
    }

    fn __poll_chk(rt, list: Ptr<pollfd>, count: usize, time: c_int, room: usize) -> c_int {
        check(rt, count, room / size_of::<pollfd>());
        poll::poll(rt, list, count, time)
    }

    fn __ppoll_chk(rt, list: Ptr<pollfd>, count: usize, time: Ptr<timespec>, mask: Ptr<u64>, room: usize) -> c_int {
        check(rt, count, room / size_of::<pollfd>());
        poll::ppoll(rt, list, count, time, mask)
    }
}
