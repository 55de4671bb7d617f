//! Symmetric transfer between gcc's coroutines, which must not grow the stack.
//!
//! The hook for a function's exit keeps gcc from making the transfer a tail call. The driver sends such
//! calls here, with the target in r11. The first becomes a loop, and each later one leaves its coroutine
//! for that loop to resume.

use std::arch::naked_asm;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Pc;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;

/// The frame of the coroutine to resume next, or 0. No other thread runs while it is set.
static NEXT: AtomicU64 = AtomicU64::new(0);
/// Where a coroutine that the loop resumed returns to.
static LOOP: AtomicU64 = AtomicU64::new(0);

// The driver puts these bytes before each function that resumes a coroutine. Any other call is left be.
entry_point!("__c11trace_transfer" => transfer, [
    "cmp dword ptr [r11 - 8], {first}; jne 2f; cmp dword ptr [r11 - 4], {second}; je 3f",
    "2: jmp r11",
    "3:"
],
    first = const u32::from_le_bytes(*b"c11r"),
    second = const u32::from_le_bytes(*b"esum")
);

extern "C-unwind" fn transfer(frame: Ptr) {
    let is_in_loop =
        Entry::new().is_some_and(|rt| rt.calls.iter().next() == Some(Pc(LOOP.load(Relaxed))));
    if is_in_loop { NEXT.store(frame.address(), Relaxed) } else { resume_each(frame) }
}

/// A frame starts with the function that resumes it.
#[unsafe(naked)]
extern "C-unwind" fn resume_each(frame: Ptr) {
    naked_asm!(
        ".cfi_startproc; push rax; .cfi_adjust_cfa_offset 8",
        "lea rax, [rip + 3f]; mov [rip + {returns_to}], rax",
        "2: call [rdi]",
        "3: mov rdi, [rip + {next}]; mov qword ptr [rip + {next}], 0; test rdi, rdi; jnz 2b",
        "pop rax; .cfi_adjust_cfa_offset -8; ret; .cfi_endproc",
        returns_to = sym LOOP,
        next = sym NEXT,
    )
}
