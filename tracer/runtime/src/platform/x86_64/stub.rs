//! Calls from translated code and from inline assembly, which must leave every register as it was.
//!
//! The caller has stepped over its red zone, and the stub steps back as it returns.

use std::arch::naked_asm;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Span;
use iced_x86::Mnemonic;

use super::entry;
use super::instruction::{self, Effect, RAX, RCX, RDI, RDX, RSP, Registers, decode, truncate};
use super::syscall::Call;
use super::translation::{Label, lookup};
use crate::platform::export::Caller;
use crate::platform::pointer::Ptr;

pub(super) const RED_ZONE: u64 = 128;

/// Where a stub has been called from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// Other code has come to code that is to be translated.
    Arrival,
    /// Before an instruction of inline assembly that other threads may notice.
    Assembly,
    /// The same in translated code.
    Instruction,
    /// Translated code has filled its log.
    FullLog,
    /// It needs the block for the [`Saved::label`]. The stub is not on the thread's stack.
    Missing,
}

impl Stop {
    const ALL: [Self; 5] =
        [Self::Arrival, Self::Assembly, Self::Instruction, Self::FullLog, Self::Missing];
}

static HANDLER: OnceLock<fn(Stop, &mut Saved)> = OnceLock::new();
static HAS_XSAVE: AtomicBool = AtomicBool::new(false);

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

    /// Whether an arrival is by a return, which leaves its target just below the stack pointer.
    pub fn has_returned(&self) -> bool {
        let follows_call = |length| {
            let before = decode(self.resume_at - length);
            before.mnemonic() == Mnemonic::Call && before.next_ip() == self.resume_at
        };
        Caller { slot: self.registers[RSP] - 8 }.word(0).read() == self.resume_at
            && (2..=8).any(follows_call)
    }

    /// For an arrival by a call.
    pub fn first_argument(&self) -> u64 {
        self.registers[RDI]
    }

    /// Has the thread go on in the original code, and not in its translation.
    pub fn leave_translation(&mut self) {
        self.resume_at = Label::Original(self.resume_at).key();
    }

    pub fn label(&self) -> Label {
        Label::of(self.registers[RCX])
    }

    pub fn answer_with(&mut self, block: u64) {
        self.registers[RAX] = block;
    }

    pub fn is_at_unknown_instruction(&self) -> bool {
        decode(self.resume_at).is_invalid()
    }

    pub fn effect(&self) -> Option<Effect> {
        instruction::effect(&decode(self.resume_at))
    }

    /// The bytes that the next instruction accesses, and whether it will read and write them. An access
    /// outside the address space is left to crash.
    pub fn operand(&self) -> Option<(Span, (bool, bool))> {
        let next = decode(self.resume_at);
        let span = instruction::memory_operand(&next, &self.registers)?;
        ((1..=16).contains(&{ span.size }) && (1 << 12..1 << 47).contains(&{ span.address }))
            .then_some(())?;
        let (reads, writes) = instruction::uses_of_memory(&next);
        let expected = [self.registers[RAX], self.registers[RDX]];
        let holds = |offset: u64, size: u64, value| {
            let found = instruction::code_at::<u8>(span.address + offset);
            let found =
                (0..size as usize).rfold(0, |all, at| all << 8 | u64::from(found.add(at).read()));
            found == truncate(value, size as usize)
        };
        let succeeds = match (next.mnemonic(), span.size / 2) {
            (Mnemonic::Cmpxchg, _) => holds(0, span.size, expected[0]),
            (Mnemonic::Cmpxchg8b | Mnemonic::Cmpxchg16b, half) => {
                holds(0, half, expected[0]) && holds(half, half, expected[1])
            }
            _ => true,
        };
        Some((span, (reads, writes && succeeds)))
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
    let pc = saved.resume_at;
    HANDLER.get().inspect(|handler| handler(Stop::ALL[STOP], saved));
    if Stop::ALL[STOP] == Stop::Instruction && saved.resume_at == pc {
        saved.resume_at = Label::AfterStop(pc).key();
    }
}

/// The body of a naked function that calls the handler for a [`Stop`]. Unwinders stop at it. It returns,
/// or else goes on in the translation of its return address.
macro_rules! call_with_saved_state {
    ($handler:ident, return) => { call_with_saved_state!($handler, "ret 128",) };
    ($handler:ident, translated) => {
        call_with_saved_state!($handler, "jmp {resume}", resume = sym lookup::c11trace_resume)
    };
    ($handler:ident, $ending:literal, $($operand:tt)*) => {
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
            $ending,
            ".cfi_endproc",
            has_xsave = sym HAS_XSAVE,
            handler = sym handle::<{ Stop::$handler as usize }>,
            keeps = sym entry::KEEPS_STATE,
            scrubbed = const entry::SCRUBBED + 2752,
            $($operand)*
        )
    };
}

#[unsafe(naked)]
#[unsafe(export_name = "__c11trace_instruction")]
#[unsafe(link_section = ".text.c11trace")]
extern "C" fn assembly() {
    call_with_saved_state!(Assembly, return)
}

#[unsafe(naked)]
pub(super) extern "C" fn arrival() {
    call_with_saved_state!(Arrival, translated)
}

#[unsafe(naked)]
pub(super) extern "C" fn translated_instruction() {
    call_with_saved_state!(Instruction, translated)
}

#[unsafe(naked)]
pub(super) extern "C" fn log_is_full() {
    call_with_saved_state!(FullLog, translated)
}

#[unsafe(naked)]
pub(super) extern "C" fn translate() {
    call_with_saved_state!(Missing, return)
}
