//! Symmetric transfer between gcc's coroutines, which must not grow the stack.
//!
//! The hook for a function's exit keeps gcc from making the transfer a tail call. The driver sends such
//! calls here. The first becomes a loop, and each later one leaves its coroutine
//! for that loop to resume.

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Pc;

use crate::execution::Entry;
use crate::platform::arch::entry::{NEXT_COROUTINE, RESUMED_FROM, resume_each};
use crate::platform::pointer::Ptr;

transfer_entry_point!("__c11trace_transfer" => transfer);

/// No other thread runs while a coroutine is next.
extern "C-unwind" fn transfer(frame: Ptr) {
    let the_loop = Some(Pc(RESUMED_FROM.load(Relaxed)));
    let is_in_loop = Entry::new().is_some_and(|rt| rt.trace.calls().iter().next() == the_loop);
    if is_in_loop { NEXT_COROUTINE.store(frame.address(), Relaxed) } else { resume_each(frame) }
}
