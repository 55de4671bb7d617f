//! The first instructions of each way into the runtime. They note who called, and then jump to Rust.

use std::arch::naked_asm;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::platform::pointer::Ptr;

/// Where the latest entry point's return address is on the stack.
pub static CALLER_SLOT: AtomicU64 = AtomicU64::new(0);
/// Whether entry points keep their callers' registers and leave no trace on their stacks, so that two
/// states of a thread can be compared.
pub static KEEPS_STATE: AtomicBool = AtomicBool::new(false);
/// The slot of the call whose registers are kept, how many they are, and they themselves.
static KEPT: [AtomicU64; 52] = [const { AtomicU64::new(0) }; _];
/// The bytes that are cleared below a caller's frame.
pub(super) const SCRUBBED: usize = 2048;

/// The registers that may be live across the call at `slot`, unless there has been a later one.
pub fn kept_registers(slot: u64) -> Option<Vec<u64>> {
    let [kept_slot, count] = [0, 1].map(|at| KEPT[at].load(Relaxed));
    let registers = KEPT[2..][..count as usize].iter().map(|word| word.load(Relaxed));
    (kept_slot == slot && slot != 0).then(|| registers.collect())
}

pub fn forget_registers() {
    KEPT[0].store(0, Relaxed);
}

pub(super) fn keep_registers(slot: u64, registers: impl Iterator<Item = u64>) {
    let count = KEPT[2..].iter().zip(registers).map(|(word, it)| word.store(it, Relaxed)).count();
    KEPT[0].store(slot, Relaxed);
    KEPT[1].store(count as u64, Relaxed);
}

/// Calls the function in r11, and masks its result with r10. What the runtime leaves in registers and
/// on the stack would otherwise show in the unused words of the program's next frames.
#[unsafe(naked)]
pub extern "C" fn call_keeping_state() {
    naked_asm!(
        ".cfi_startproc",
        "mov [rip + {kept}], rsp; mov qword ptr [rip + {kept} + 8], 6",
        "mov [rip + {kept} + 16], rbx; mov [rip + {kept} + 24], rbp; mov [rip + {kept} + 32], r12",
        "mov [rip + {kept} + 40], r13; mov [rip + {kept} + 48], r14; mov [rip + {kept} + 56], r15",
        // No entry point has more than two arguments on the stack.
        "push r10; .cfi_adjust_cfa_offset 8",
        ".rept 2; push qword ptr [rsp + 24]; .cfi_adjust_cfa_offset 8; .endr",
        "call r11",
        "and rax, [rsp + 16]; mov r11, rax; add rsp, 24; .cfi_adjust_cfa_offset -24",
        "lea rdi, [rsp - {bytes}]; mov ecx, {bytes}; xor eax, eax; rep stosb; mov rax, r11; ret",
        ".cfi_endproc",
        kept = sym KEPT,
        bytes = const SCRUBBED,
    )
}

/// Exports `$target` as `$name`, after any instructions of its own. `$result` is its type, if it has one.
macro_rules! entry_point {
    ($name:expr => $target:path $(: $result:ty)? $(, [$($first:expr),*] $(, $($operand:tt)*)?)?) => {
        const _: () = {
            #[unsafe(naked)]
            #[unsafe(export_name = $name)]
            #[unsafe(link_section = ".text.c11trace")]
            extern "C" fn entry_point() {
                std::arch::naked_asm!(
                    ".cfi_startproc",
                    $($($first,)*)?
                    "mov [rip + {slot}], rsp; cmp byte ptr [rip + {keeps}], 0; je {target}",
                    "lea r11, [rip + {target}]; mov r10, {mask}; jmp {call}",
                    ".cfi_endproc",
                    slot = sym $crate::platform::arch::entry::CALLER_SLOT,
                    keeps = sym $crate::platform::arch::entry::KEEPS_STATE,
                    call = sym $crate::platform::arch::entry::call_keeping_state,
                    target = sym $target,
                    mask = const -(!stringify!($($result)?).is_empty() as i64),
                    $($($($operand)*)?)?
                )
            }
        };
    };
}

/// Whether a function is an entry point with no instructions of its own.
pub fn is_entry_point(function: Ptr) -> bool {
    const STORE_RSP: [u8; 3] = [0x48, 0x89, 0x25];
    let target = || function.address().wrapping_add_signed(function.field::<i32>(3).read().into());
    function.cast::<[u8; 3]>().read() == STORE_RSP && target() + 7 == CALLER_SLOT.as_ptr() as u64
}

/// The body of a naked function that notes its caller and goes on to `$target`.
macro_rules! noting_caller {
    ($target:path) => {
        std::arch::naked_asm!(
            "mov [rip + {}], rsp; jmp {}",
            sym $crate::platform::arch::entry::CALLER_SLOT,
            sym $target,
        )
    };
}

/// An entry point for an access that fits a word. It does the repeated-access test first, as a leaf.
macro_rules! filtered_entry_point {
    ($name:expr => $target:path, $size:literal, $write:literal) => {
        entry_point!($name => $target, [
            // The word of the test and the access itself often both miss the cache. This overlaps the two.
            "prefetcht0 [rdi]; test dil, {size} - 1; jnz 2f",
            "mov eax, edi; and eax, 0x7FFFF8; lea rdx, [rip + {table}]; mov rax, [rdx + rax]",
            "mov rdx, rdi; and rdx, -8; xor rdx, [rip + {salt}]; xor rax, rdx",
            "mov ecx, edi; and ecx, 7; mov edx, {need}; shl edx, cl; or rdx, -0x10000",
            "and rax, rdx; jnz 2f; ret",
            "2:"
        ],
            size = const $size,
            need = const ((1u32 << $size) - 1) << if $write { 0 } else { 8 },
            table = sym $crate::platform::filter::TABLE,
            salt = sym $crate::platform::filter::SALT
        );
    };
}

/// An entry point for a call whose target is in r11. It jumps there, unless the driver has marked the
/// target as a function that resumes a coroutine.
macro_rules! transfer_entry_point {
    ($name:expr => $target:path) => {
        entry_point!($name => $target, [
            "cmp dword ptr [r11 - 8], {first}; jne 2f; cmp dword ptr [r11 - 4], {second}; je 3f",
            "2: jmp r11",
            "3:"
        ],
            first = const u32::from_le_bytes(*b"c11r"),
            second = const u32::from_le_bytes(*b"esum")
        );
    };
}

/// The frame of the coroutine that [`resume_each`] is to resume next, or 0.
pub static NEXT_COROUTINE: AtomicU64 = AtomicU64::new(0);
/// Where a coroutine that it resumed returns to.
pub static RESUMED_FROM: AtomicU64 = AtomicU64::new(0);

/// Resumes coroutines until none is next. A frame starts with the function that resumes it.
#[unsafe(naked)]
pub extern "C-unwind" fn resume_each(frame: Ptr) {
    naked_asm!(
        ".cfi_startproc; push rax; .cfi_adjust_cfa_offset 8",
        "lea rax, [rip + 3f]; mov [rip + {returns_to}], rax",
        "2: call [rdi]",
        "3: mov rdi, [rip + {next}]; mov qword ptr [rip + {next}], 0; test rdi, rdi; jnz 2b",
        "pop rax; .cfi_adjust_cfa_offset -8; ret; .cfi_endproc",
        returns_to = sym RESUMED_FROM,
        next = sym NEXT_COROUTINE,
    )
}

/// The body of a naked function that rounds the stack pointer down to `$alignment`, and calls `$target`
/// with its seven arguments.
macro_rules! on_aligned_stack {
    ($alignment:expr, $target:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc; .cfi_undefined rip",
            "mov rax, [rsp + 8]; and rsp, -{}; push rax; push rax; call {}; ud2",
            ".cfi_endproc",
            const $alignment,
            sym $target,
        )
    };
}
