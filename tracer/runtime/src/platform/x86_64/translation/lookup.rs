//! The routines by which translated code gets from one block to another, and out to other code.
//!
//! Each is jumped to with `rcx` saved in [`SAVED`] and its argument there. They keep the flags and leave
//! nothing on the thread's stack. A block that is missing is translated on a stack of their own.

use std::arch::global_asm;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{cache, log};
use crate::platform::arch::assembler::NOP;
use crate::platform::arch::stub;
use crate::platform::filter;
use crate::platform::phase::{self, Phase};

/// Where translated code keeps two registers while it uses them. The routines use the rest.
pub(super) static SAVED: [AtomicU64; 5] = [const { AtomicU64::new(0) }; _];
/// The address of the cache's buckets.
static BUCKETS: AtomicU64 = AtomicU64::new(0);
/// The offset in the cache of a branch's end, if that branch is to lead to the missing block.
pub(super) static BRANCH: AtomicU64 = AtomicU64::new(0);

#[repr(align(16))]
struct Stack([AtomicU64; 16 << 10]);
static STACK: Stack = Stack([const { AtomicU64::new(0) }; _]);

global_asm!(
    ".pushsection .text.lookup, \"ax\", @progbits",
    ".macro c11_routine name; .globl \\name; .hidden \\name; \\name:; .endm",
    ".macro c11_save; mov [rip + {saved} + 8], rax; lahf; seto al; mov [rip + {saved} + 16], eax; .endm",
    ".macro c11_restore; mov eax, [rip + {saved} + 16]; add al, 127; sahf",
    "mov rax, [rip + {saved} + 8]; mov rcx, [rip + {saved}]; .endm",
    // Leaves the block for the key in rax, or else goes to `missing`.
    ".macro c11_search missing; imul eax, ecx, {hash}; shr eax, 32 - {bits}; shl eax, 3",
    "add rax, [rip + {buckets}]; add rax, 16",
    "9: mov rax, [rax - 16]; test rax, rax; jz \\missing; cmp [rax - 8], rcx; jne 9b; .endm",

    // A stub ends here, with a key where its return address was.
    "c11_routine c11trace_resume",
    "mov [rip + {saved}], rcx; pop rcx; lea rsp, [rsp + 128]",
    "c11_routine c11trace_find",
    "c11_save; jmp 2f",
    // The same for an indirect branch, which may be in a loop.
    "c11_routine c11trace_jump",
    "c11_save; lea rax, [rip + {log} + {full}]; cmp [rip + {written}], rax; jae 7f",
    "2: c11_search 5f",
    "3: mov [rip + {saved} + 24], rax",
    "4: c11_restore; jmp [rip + {saved} + 24]",
    "c11_routine c11trace_link",
    "c11_save",
    "5: mov [rip + {saved} + 32], rsp; lea rsp, [rip + {stack} + {stack_bytes} - 256]",
    "call {translate}; mov rsp, [rip + {saved} + 32]; jmp 3b",
    "7: mov [rip + {saved} + 24], rcx; c11_restore",
    "lea rsp, [rsp - 128]; push qword ptr [rip + {saved} + 24]; jmp {log_is_full}",

    // Goes to a function that is not translated, and has it return straight to its caller's translation.
    "c11_routine c11trace_call_out",
    "c11_save; mov [rip + {saved} + 24], rcx; mov rcx, [rsp]; not rcx; c11_search 6f",
    "cmp byte ptr [rax], {foreign}; je 6f; mov [rsp], rax; jmp 6f",
    // Goes to any other such code. If there is news in the log, the program's next hook must take it in.
    "c11_routine c11trace_leave",
    "c11_save; mov [rip + {saved} + 24], rcx",
    "6: mov rax, [rip + {written}]; cmp rax, [rip + {read}]; je 4b",
    "cmp byte ptr [rip + {phase}], {unfinished}; ja 4b; mov byte ptr [rip + {phase}], {unfinished}",
    "mov rax, {hidden}; mov [rip + {salt}], rax; jmp 4b",
    "c11_routine c11trace_lookup_end",
    ".purgem c11_routine; .purgem c11_save; .purgem c11_restore; .purgem c11_search; .popsection",
    saved = sym SAVED,
    buckets = sym BUCKETS,
    hash = const cache::HASH,
    bits = const cache::BUCKET_BITS,
    log = sym log::ENTRIES,
    full = const log::FULL,
    written = sym log::WRITTEN,
    read = sym log::READ,
    stack = sym STACK,
    stack_bytes = const size_of::<Stack>(),
    translate = sym stub::translate,
    log_is_full = sym stub::log_is_full,
    foreign = const FOREIGN,
    phase = sym phase::PHASE,
    unfinished = const Phase::Unfinished as u8,
    hidden = const filter::HIDDEN,
    salt = sym filter::SALT,
);

/// The first byte of a block for code that is not translated.
pub(super) const FOREIGN: u8 = NOP;

unsafe extern "C" {
    pub(in super::super) fn c11trace_resume();
    fn c11trace_find();
    fn c11trace_jump();
    fn c11trace_link();
    fn c11trace_call_out();
    fn c11trace_leave();
    fn c11trace_lookup_end();
}

#[derive(Clone, Copy)]
pub(super) enum Routine {
    /// These take a key.
    Find,
    Jump,
    Link,
    /// And these an address.
    CallOut,
    Leave,
}

impl Routine {
    pub fn address(self) -> u64 {
        let all = [c11trace_find, c11trace_jump, c11trace_link, c11trace_call_out, c11trace_leave];
        all[self as usize] as usize as u64
    }
}

/// It must come before any translated code runs.
pub fn prepare() {
    BUCKETS.store(cache::start() + cache::BUCKETS, Relaxed);
    log::restart();
}

/// Whether code that was interrupted here has state in [`SAVED`], so that no other may be run for now.
pub fn is_under_way(pc: u64, stack_pointer: u64) -> bool {
    let [first, end] = [c11trace_resume, c11trace_lookup_end].map(|it| it as usize as u64);
    cache::contains(pc)
        || (first..end).contains(&pc)
        || stack_pointer.wrapping_sub(STACK.0.as_ptr() as u64) < size_of::<Stack>() as u64
}
