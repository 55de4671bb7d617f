//! Calls from patched code and from inline assembly, which must leave every register as it was.
//!
//! The caller has stepped over its red zone, and the stub steps back as it returns.

use std::arch::naked_asm;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use c11trace_format::Span;
use iced_x86::Mnemonic;

use super::entry;
use super::instruction::{self, Effect, RAX, RCX, RDX, RSP, Registers, decode};
use super::syscall::Call;
use crate::platform::export::Caller;
use crate::platform::pointer::Ptr;

pub(super) const RED_ZONE: u64 = 128;

/// Where a stub has been called from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// The entry of a library's function.
    Entry,
    /// Before an instruction that other threads may notice.
    Instruction,
    /// A loop that has used up the [`TURNS`].
    LastTurn,
    /// A breakpoint in a spin.
    Spin,
}

impl Stop {
    const ALL: [Self; 4] = [Self::Entry, Self::Instruction, Self::LastTurn, Self::Spin];
}

static HANDLER: OnceLock<fn(Stop, &mut Saved)> = OnceLock::new();
static HAS_XSAVE: AtomicBool = AtomicBool::new(false);

/// Whether the running thread is in a library already.
pub static IS_VISITING: AtomicBool = AtomicBool::new(false);
/// The start and end of the program, of a range that holds every instrumented library, and of one that
/// holds every prebuilt archive. They tell the program's calls from a library's own.
pub static INSTRUMENTED: [AtomicU64; 6] = [const { AtomicU64::new(0) }; 6];
/// The turns of loops that are left.
pub static TURNS: AtomicU32 = AtomicU32::new(128);
static MISSES: [AtomicU8; 1 << 16] = [const { AtomicU8::new(0) }; _];

/// It must come before any call to a stub.
pub fn prepare(handler: fn(Stop, &mut Saved)) {
    HANDLER.get_or_init(|| handler);
    HAS_XSAVE.store(std::arch::is_x86_feature_detected!("xsave"), Relaxed);
}

/// The caller's state. What is changed here is changed for the caller.
#[repr(C)]
pub struct Saved {
    pub(super) registers: Registers,
    pub(super) flags: u64,
    /// The instruction after the call.
    pub resume_at: u64,
}

impl Saved {
    /// Does what an entry point does, for the stub's own call or else for that of the function which
    /// it is at the start of.
    pub fn announce(&mut self, at_function: bool) {
        let (own, saved) = (Ptr::to(&mut self.resume_at).address(), Ptr::to(self).cast::<u64>());
        let slot = if at_function { self.registers[RSP] } else { own };
        Caller { slot }.restore();
        if entry::KEEPS_STATE.load(Relaxed) {
            let below = saved.address() - (saved.address() - 2688) / 64 * 64;
            let vectors = saved.field::<u64>(160usize.wrapping_sub(below as usize)).to_vec(32);
            entry::keep_registers(
                slot,
                self.registers.into_iter().chain([self.flags]).chain(vectors),
            );
        }
    }

    /// For the function that is being entered, a count of the times that following it was in vain. At
    /// `u8::MAX`, [`quiet_entry`] returns at once.
    pub fn misses(&self) -> &'static AtomicU8 {
        &MISSES[(self.resume_at >> 4) as usize % MISSES.len()]
    }

    pub fn effect(&self) -> Option<Effect> {
        instruction::effect(&decode(self.resume_at))
    }

    /// The bytes that the next instruction accesses, and whether it reads and writes them. An access
    /// outside the address space is left to crash.
    pub fn operand(&self) -> Option<(Span, (bool, bool))> {
        let next = decode(self.resume_at);
        let span = instruction::memory_operand(&next, &self.registers)?;
        ((1..=16).contains(&{ span.size }) && (1 << 12..1 << 47).contains(&{ span.address }))
            .then(|| (span, instruction::reads_and_writes(&next)))
    }

    /// Has `make` stand in for the next instruction, a system call, unless that depends on its stack.
    pub fn replace_system_call(&mut self, make: impl FnOnce(Call) -> isize) {
        use libc::{SYS_clone, SYS_clone3, SYS_rt_sigreturn, SYS_vfork};
        // rdi, rsi, rdx, r10, r8 and r9.
        let call = Call(self.registers[RAX] as _, [7, 6, 2, 10, 8, 9].map(|it| self.registers[it]));
        if ![SYS_clone, SYS_clone3, SYS_vfork, SYS_rt_sigreturn].contains(&call.0) {
            self.registers[RAX] = make(call) as u64;
            self.resume_at = decode(self.resume_at).next_ip();
        }
    }

    /// Stands in for the next instruction, which reads the time stamp counter.
    pub fn replace_time_stamp(&mut self, nanoseconds: u64) {
        let (next, cycles) = (decode(self.resume_at), nanoseconds.wrapping_mul(3));
        (self.registers[RAX], self.registers[RDX]) = (cycles & 0xFFFF_FFFF, cycles >> 32);
        if next.mnemonic() == Mnemonic::Rdtscp {
            self.registers[RCX] = 0;
        }
        self.resume_at = next.next_ip();
    }
}

extern "C-unwind" fn handle<const STOP: usize>(saved: &mut Saved) {
    HANDLER.get().inspect(|handler| handler(Stop::ALL[STOP], saved));
}

/// The body of a naked function that calls the handler for a [`Stop`]. Unwinders stop at it.
macro_rules! call_with_saved_state {
    ($handler:ident) => {
        naked_asm!(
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
            "3: mov rsp, rbx; cmp byte ptr [rip + {keeps}], 0; je 4f",
            "lea rdi, [rsp - {scrubbed}]; mov ecx, {scrubbed}; xor eax, eax; rep stosb",
            "4: pop rax; pop rcx; pop rdx; pop rbx; pop rbp; pop rbp; pop rsi; pop rdi",
            "pop r8; pop r9; pop r10; pop r11; pop r12; pop r13; pop r14; pop r15; popfq",
            "ret 128",
            ".cfi_endproc",
            has_xsave = sym HAS_XSAVE,
            handler = sym handle::<{ Stop::$handler as usize }>,
            keeps = sym entry::KEEPS_STATE,
            scrubbed = const entry::SCRUBBED + 2752,
        )
    };
}

/// A library's calls to its own functions pass through here, and must cost next to nothing. The flags
/// are dead at a function's entry.
#[unsafe(naked)]
pub extern "C" fn entry() {
    naked_asm!(
        "cmp byte ptr [rip + {is_visiting}], 0; je {enter}; jmp {if_from_program}",
        is_visiting = sym IS_VISITING,
        enter = sym enter,
        if_from_program = sym enter_if_from_program,
    )
}

#[unsafe(naked)]
pub extern "C" fn quiet_entry() {
    naked_asm!(
        "push rax; push rcx; mov eax, [rsp + 16]; shr eax, 4; movzx eax, ax",
        "lea rcx, [rip + {misses}]; cmp byte ptr [rcx + rax], 255; pop rcx; pop rax",
        "jne {if_from_program}; ret 128",
        misses = sym MISSES,
        if_from_program = sym enter_if_from_program,
    )
}

#[unsafe(naked)]
extern "C" fn enter_if_from_program() {
    naked_asm!(
        "push rax; mov rax, [rsp + 16 + 128]",
        "cmp rax, [rip + {ranges} + 32]; jb 5f; cmp rax, [rip + {ranges} + 40]; jb 3f",
        "5: cmp rax, [rip + {ranges}]; jb 2f; cmp rax, [rip + {ranges} + 8]; jb 4f",
        "2: cmp rax, [rip + {ranges} + 16]; jb 3f; cmp rax, [rip + {ranges} + 24]; jb 4f",
        "3: pop rax; ret 128",
        "4: pop rax; jmp {enter}",
        ranges = sym INSTRUMENTED,
        enter = sym enter,
    )
}

/// It comes just before a conditional branch, so it leaves the flags alone.
#[unsafe(naked)]
pub extern "C" fn turn() {
    naked_asm!(
        "push rcx; mov ecx, [rip + {turns}]; lea ecx, [rcx - 1]; mov [rip + {turns}], ecx",
        "jrcxz 2f; pop rcx; ret 128",
        "2: pop rcx; jmp {last_turn}",
        turns = sym TURNS,
        last_turn = sym last_turn,
    )
}

#[unsafe(naked)]
extern "C" fn enter() {
    call_with_saved_state!(Entry)
}

#[unsafe(naked)]
#[unsafe(export_name = "__c11trace_instruction")]
#[unsafe(link_section = ".text.c11trace")]
pub extern "C" fn instruction() {
    call_with_saved_state!(Instruction)
}

#[unsafe(naked)]
extern "C" fn last_turn() {
    call_with_saved_state!(LastTurn)
}

#[unsafe(naked)]
pub(super) extern "C" fn spin() {
    call_with_saved_state!(Spin)
}
