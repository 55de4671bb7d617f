//! Streams of `fopencookie`. The C library calls their functions under the stream's lock, so each call
//! happens before the next.

use c11trace_format::Pc;

use super::memory;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// Each takes the cookie, and then at most two integers.
type Function = extern "C-unwind" fn(u64, u64, u64) -> isize;

/// A `cookie_io_functions_t`: read, write, seek and close.
#[derive(Clone, Copy)]
#[repr(C)]
struct Functions([Option<Function>; 4]);

const CLOSE: usize = 3;

/// The cookie that the library is given.
#[derive(Clone, Copy)]
struct Stream {
    cookie: u64,
    functions: Functions,
}

extern "C-unwind" fn locked<const WHICH: usize>(stream: u64, first: u64, second: u64) -> isize {
    let (block, key) = (memory::block_at(stream), Key::beside(stream));
    let Stream { cookie, functions } = block.cast().read();
    Entry::new().iter_mut().for_each(|rt| rt.acquire_at(Pc(0), key));
    let result = functions.0[WHICH].map_or(0, |function| function(cookie, first, second));
    if let Some(mut rt) = Entry::new() {
        rt.caller.slot = 0;
        rt.release(key);
        if WHICH == CLOSE {
            rt.objects.end(key);
            memory::free(block);
        }
    }
    result
}

intercept! {
    fn fopencookie(rt, cookie: u64, mode: Ptr, functions: Functions) -> Ptr {
        let stream = memory::allocate(size_of::<Stream>(), 8, false);
        stream.cast().write(Stream { cookie, functions });
        let ours: [Function; 4] = [locked::<0>, locked::<1>, locked::<2>, locked::<CLOSE>];
        let given = std::array::from_fn(|at| (at == CLOSE || functions.0[at].is_some()).then_some(ours[at]));
        let open = real!(unsafe "fopencookie", extern "C" fn(Ptr, Ptr, Functions) -> Ptr);
        rt.in_program(|| open(stream, mode, Functions(given)))
    }
}
