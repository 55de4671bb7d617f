//! Hooks for plain and volatile accesses, and for the call stack.

use c11trace_format::{Pc, Span};

use super::prebuilt;
use crate::execution::Entry;
use crate::platform::pointer::Ptr;

#[inline(always)]
fn access(span: Span, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = rt.caller.hook_pc();
        rt.plain(pc, span, write);
    }
}

#[inline(never)]
fn range(span: Span, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = rt.caller.hook_pc();
        rt.plain_range(pc, span, write);
    }
}

#[inline(never)]
fn volatile(span: Span, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = rt.caller.hook_pc();
        if rt.foreign.prebuilt().is_shared(span) {
            return prebuilt::access_by_assembly(&mut rt, span, || (!write, write), false);
        }
        rt.volatile(pc, span, write);
    }
}

/// A return within the program's allocator.
#[inline(never)]
fn leave_watched(mut rt: Entry) {
    let (caller, me) = (rt.caller, rt.threads.me());
    rt.foreign.own_heap().see_return(me);
    rt.trace.calls_mut().leave(caller);
}

/// An access that fits a word does the repeated-access test before anything else, as a leaf.
macro_rules! tested {
    ($verb:literal, $size:literal, $write:literal) => {
        const _: () = {
            extern "C-unwind" fn missed(address: u64) {
                let span = Span::new(address, $size);
                if !Entry::if_open()
                    .is_some_and(|mut rt| rt.try_plain(rt.caller.hook_pc(), span, $write))
                {
                    slowly(address);
                }
            }
            #[inline(never)]
            extern "C-unwind" fn slowly(address: u64) {
                if let Some(mut rt) = Entry::new() {
                    rt.plain_in_full(rt.caller.hook_pc(), Span::new(address, $size), $write);
                }
            }
    filtered_entry_point!(concat!("__tsan_", $verb, $size) => missed, $size, $write);
    entry_point!(concat!("__tsan_unaligned_", $verb, $size) => missed);
        };
    };
}

macro_rules! of_kind {
    ($verb:literal, $write:literal) => {
        tested!($verb, 1, $write);
        tested!($verb, 2, $write);
        tested!($verb, 4, $write);
        tested!($verb, 8, $write);
        of_kind!($verb, $write, 1 2 4 8 16);
        hook! {
            [concat!("__tsan_", $verb, 16), concat!("__tsan_unaligned_", $verb, 16)] fn(address: u64) {
                if let Some(mut rt) = Entry::new() {
                    rt.plain_in_full(rt.caller.hook_pc(), Span::new(address, 16), $write);
                }
            }
            [concat!("__tsan_", $verb, "_range")] fn(address: u64, size: u64) {
                range(Span::new(address, size), $write);
            }
        }
    };
    ($verb:literal, $write:literal, $($size:literal)*) => {$(
        hook! {
            [concat!("__tsan_volatile_", $verb, $size), concat!("__tsan_unaligned_volatile_", $verb, $size)] fn(address: u64) {
                volatile(Span::new(address, $size), $write);
            }
        }
    )*};
}

of_kind!("read", false);
of_kind!("write", true);

hook! {
    ["__tsan_vptr_read"] fn(place: Ptr<u64>) {
        access(place.span(1), false);
    }

    /// A destructor sets the pointer that is there already, which no other thread can notice.
    ["__tsan_vptr_update"] fn(place: Ptr<u64>, new: u64) {
        access(place.span(1), place.read() != new);
    }

    ["__tsan_init"] fn() {
        let Some(mut rt) = Entry::new() else { return };
        let pc = rt.caller.hook_pc();
        let loaded = rt.foreign.modules_mut().mark(pc);
        rt.list_modules();
        if let Some(library) = loaded {
            rt.refresh_memory(Pc(0), library);
        }
    }

    ["__tsan_func_entry"] fn(returns_to: u64) {
        if let Some(mut rt) = Entry::new() {
            let caller = rt.caller;
            rt.trace.calls_mut().enter(Pc(returns_to), caller);
        }
    }

    ["__tsan_func_exit"] fn() {
        if let Some(mut rt) = Entry::new() {
            let caller = rt.caller;
            if rt.foreign.own_heap().is_running() {
                return leave_watched(rt);
            }
            rt.trace.calls_mut().leave(caller);
        }
    }

    ["__c11trace_unwound"] fn() {
        if let Some(mut rt) = Entry::new() {
            let slot = rt.caller.slot;
            rt.trace.calls_mut().unwind_to(slot);
        }
    }

    ["__c11trace_pause"] fn() {
        if let Some(mut rt) = Entry::new() {
            rt.give_way();
        }
    }
}
