//! Hooks for plain and volatile accesses, and for the call stack.

use c11trace_format::{Pc, Span};

use crate::execution::{Access, Entry};
use crate::platform::filter;
use crate::platform::pointer::Ptr;

#[inline(always)]
fn access(span: Span, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = rt.caller.pc();
        rt.plain(pc, span, write);
    }
}

#[inline(never)]
fn range(span: Span, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = rt.caller.pc();
        rt.plain_range(pc, span, write);
    }
}

#[inline(never)]
fn volatile(span: Span, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = rt.caller.pc();
        if rt.is_shared_with_prebuilt_code(span) {
            return rt.access_by_assembly(span, (!write, write), false);
        }
        rt.volatile(Access { span, pc }, write);
    }
}

/// A return that may be to a prebuilt library, or within the program's allocator.
#[inline(never)]
fn leave_watched(mut rt: Entry) {
    let caller = rt.caller;
    rt.own_heap.is_instrumented |= rt.own_heap.callers.contains(&rt.me);
    rt.calls.unwind_to(caller.slot);
    let returns_to = rt.calls.iter().next();
    if let Some(pc) = returns_to.filter(|&pc| !rt.modules.is_instrumented(pc)) {
        rt.return_to(pc);
    }
    rt.calls.leave(caller);
}

/// An access that fits a word does the repeated-access test before anything else, as a leaf.
macro_rules! tested {
    ($verb:literal, $size:literal, $write:literal) => {
        const _: () = {
            extern "C-unwind" fn missed(address: u64) {
                access(Span::new(address, $size), $write);
            }
            entry_point!(concat!("__tsan_", $verb, $size) => missed, [
                // The word of the test and the access itself often both miss the cache. This overlaps the two.
                "prefetcht0 [rdi]; test dil, {size} - 1; jnz 2f",
                "mov eax, edi; and eax, 0x7FFFF8; lea rdx, [rip + {table}]; mov rax, [rdx + rax]",
                "mov rdx, rdi; and rdx, -8; xor rdx, [rip + {salt}]; xor rax, rdx",
                "mov ecx, edi; and ecx, 7; mov edx, {need}; shl edx, cl; or rdx, -0x10000",
                "test rax, rdx; jnz 2f; ret",
                "2:"
            ],
                size = const $size,
                need = const ((1u32 << $size) - 1) << if $write { 0 } else { 8 },
                table = sym filter::TABLE,
                salt = sym filter::SALT
            );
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
                range(Span::new(address, 16), $write);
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
        let pc = rt.caller.pc();
        if let Some(library) = rt.modules.mark(pc) {
            rt.refresh_memory(library);
        }
    }

    ["__tsan_func_entry"] fn(returns_to: u64) {
        if let Some(mut rt) = Entry::new() {
            let caller = rt.caller;
            rt.calls.enter(Pc(returns_to), caller);
        }
    }

    ["__tsan_func_exit"] fn() {
        if let Some(mut rt) = Entry::new() {
            let caller = rt.caller;
            if rt.prebuilt.is_active | !rt.own_heap.callers.is_empty() {
                return leave_watched(rt);
            }
            rt.calls.leave(caller);
        }
    }

    ["__c11trace_unwound"] fn() {
        if let Some(mut rt) = Entry::new() {
            let slot = rt.caller.slot;
            rt.calls.unwind_to(slot);
        }
    }

    ["__c11trace_pause"] fn() {
        if let Some(mut rt) = Entry::new() {
            rt.give_way();
        }
    }
}
