//! Calls from patched code and from inline assembly, which must leave every register as it was.
//!
//! The caller has stepped over its red zone, and the stub steps back as it returns.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::instruction::Registers;
use crate::platform::export::CALLER_REGISTERS;
use crate::platform::export::CALLER_SLOT;

pub const RED_ZONE: u64 = 128;

pub static HAS_XSAVE: AtomicBool = AtomicBool::new(false);

/// Finds out how to save the vector registers. It must come before any call to a stub.
pub fn prepare() {
    HAS_XSAVE.store(std::arch::is_x86_feature_detected!("xsave"), Relaxed);
}

/// The caller's state. What is changed here is changed for the caller.
#[repr(C)]
pub struct Saved {
    pub registers: Registers,
    pub flags: u64,
    /// The instruction after the call.
    pub resume_at: u64,
}

impl Saved {
    /// Does what an entry point does, for a call whose return address is at `slot`.
    pub fn announce(&self, slot: u64) {
        let digest = self.registers.iter().fold(0, |digest: u64, it| digest.rotate_left(7) ^ it);
        CALLER_SLOT.store(slot, Relaxed);
        CALLER_REGISTERS.store(digest, Relaxed);
    }
}

/// The body of a naked function that calls `$handler(&mut Saved)`. Unwinders stop at it.
macro_rules! call_with_saved_state {
    ($handler:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc; .cfi_undefined rip",
            "pushfq; push r15; push r14; push r13; push r12; push r11; push r10; push r9; push r8",
            "push rdi; push rsi; push rbp; push rsp; push rbx; push rdx; push rcx; push rax",
            "lea rax, [rsp + 18 * 8 + 128]; mov [rsp + 4 * 8], rax",
            // Room for x87, SSE, AVX and AVX-512, whose mask is 0xE7. The header must start as zeros.
            "cld; mov rbx, rsp; sub rsp, 2688; and rsp, -64",
            "cmp byte ptr [rip + {has_xsave}], 0; je 2f",
            "xor edx, edx; mov [rsp + 512], rdx; mov [rsp + 520], rdx; mov [rsp + 528], rdx",
            "mov [rsp + 536], rdx; mov [rsp + 544], rdx; mov [rsp + 552], rdx; mov [rsp + 560], rdx",
            "mov [rsp + 568], rdx; mov eax, 0xE7; xsave64 [rsp]",
            "emms; mov rdi, rbx; call {handler}",
            "xor edx, edx; mov eax, 0xE7; xrstor64 [rsp]; jmp 3f",
            "2: fxsave64 [rsp]; emms; mov rdi, rbx; call {handler}; fxrstor64 [rsp]",
            "3: mov rsp, rbx; pop rax; pop rcx; pop rdx; pop rbx; pop rbp; pop rbp; pop rsi; pop rdi",
            "pop r8; pop r9; pop r10; pop r11; pop r12; pop r13; pop r14; pop r15; popfq",
            "ret 128",
            ".cfi_endproc",
            has_xsave = sym $crate::platform::code::stub::HAS_XSAVE,
            handler = sym $handler,
        )
    };
}
pub(crate) use call_with_saved_state;
