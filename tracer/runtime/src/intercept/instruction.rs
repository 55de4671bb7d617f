//! Where patched libraries and inline assembly call the runtime, with every register saved.

use std::arch::{asm, naked_asm};
use std::ffi::c_long;

use c11trace_format::Order;
use iced_x86::{Instruction, Mnemonic};

use crate::execution::Entry;
use crate::execution::prebuilt::libraries::{self, INSTRUMENTED, Stubs};
use crate::execution::prebuilt::spins;
use crate::execution::prebuilt::visits::{FUTILITY, IS_VISITING};
use crate::platform::code::instruction::{
    Effect, RAX, RCX, RDX, RSP, decode, effect, memory_operand, reads_and_writes,
};
use crate::platform::code::stub::{Saved, call_with_saved_state};
use crate::platform::pointer::Ptr;
use crate::platform::sys;

/// The time stamp counter runs on virtual time, at this many cycles to the nanosecond.
const CYCLES: u64 = 3;

/// Patches the libraries that are loaded.
pub fn patch_libraries() {
    let marker: u64;
    // SAFETY: it reads the GOT. The front ends define the symbol wherever they hook inline assembly.
    unsafe {
        asm!(
            ".weak __c11trace_uses_assembly; mov {}, [rip + __c11trace_uses_assembly@GOTPCREL]",
            out(reg) marker,
            options(nostack, readonly, preserves_flags),
        );
    }
    let stubs: [extern "C" fn(); 4] =
        [entry_stub, quiet_entry_stub, instruction_stub, spins::turn_stub];
    let [entry, quiet_entry, instruction, turn] = stubs.map(|stub| stub as usize as u64);
    libraries::prepare(Stubs { entry, quiet_entry, instruction, turn }, marker != 0);
}

/// A library's calls to its own functions pass through here, and must cost next to nothing. The flags
/// are dead at a function's entry.
#[unsafe(naked)]
extern "C" fn entry_stub() {
    naked_asm!(
        "cmp byte ptr [rip + {is_visiting}], 0; je {enter}; jmp {if_from_program}",
        is_visiting = sym IS_VISITING,
        enter = sym enter_stub,
        if_from_program = sym enter_if_from_program,
    )
}

#[unsafe(naked)]
extern "C" fn quiet_entry_stub() {
    naked_asm!(
        "push rax; push rcx; mov eax, [rsp + 16]; shr eax, 4; movzx eax, ax",
        "lea rcx, [rip + {futility}]; cmp byte ptr [rcx + rax], 255; pop rcx; pop rax",
        "jne {if_from_program}; ret 128",
        futility = sym FUTILITY,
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
        enter = sym enter_stub,
    )
}

#[unsafe(naked)]
extern "C" fn enter_stub() {
    call_with_saved_state!(enter)
}

#[unsafe(naked)]
#[unsafe(export_name = "__c11trace_instruction")]
#[unsafe(link_section = ".text.c11trace")]
extern "C" fn instruction_stub() {
    call_with_saved_state!(before_instruction)
}

extern "C-unwind" fn enter(saved: &mut Saved) {
    saved.announce(saved.registers[RSP]);
    if let Some(mut rt) = Entry::new() {
        rt.enter_library(saved);
    }
}

extern "C-unwind" fn before_instruction(saved: &mut Saved) {
    let slot = Ptr::to(&mut saved.resume_at).address();
    saved.announce(slot);
    let Some(mut rt) = Entry::new() else { return };
    let library = libraries::synchronising_at(saved.resume_at);
    if library.is_some_and(|library| !rt.stop_in_library(library)) {
        return;
    }
    let (instruction, pc) = (decode(saved.resume_at), rt.caller.pc());
    // An access outside the address space is left to crash.
    let operand = memory_operand(&instruction, &saved.registers).filter(|span| {
        (1..=16).contains(&{ span.size }) && (1 << 12..1 << 47).contains(&{ span.address })
    });
    match (effect(&instruction), library) {
        (Some(Effect::SystemCall), _) => system_call(&mut rt, saved, &instruction),
        (Some(Effect::Clock), _) => read_time_stamp(&mut rt, saved, &instruction),
        (Some(Effect::Pause), Some(_)) => rt.pause_in_library(),
        (_, Some(_)) => rt.fence_in_library(operand),
        (Some(Effect::Pause), None) => rt.give_way(),
        (Some(Effect::FullFence), None) => rt.fence(pc, Order::SeqCst),
        (Some(Effect::StoreFence), None) => rt.fence(pc, Order::Release),
        (Some(Effect::LoadFence), None) => rt.fence(pc, Order::Acquire),
        (effect, None) => {
            if let Some(span) = operand {
                rt.access_by_assembly(span, reads_and_writes(&instruction), effect.is_some());
            }
        }
    }
}

/// Makes the call as `syscall()` would, and skips the instruction.
fn system_call(rt: &mut Entry, saved: &mut Saved, instruction: &Instruction) {
    let number = saved.registers[RAX] as c_long;
    // These depend on the stack that they are made from.
    if matches!(
        number,
        libc::SYS_clone | libc::SYS_clone3 | libc::SYS_vfork | libc::SYS_rt_sigreturn
    ) {
        return;
    }
    // rdi, rsi, rdx, r10, r8 and r9.
    let [a, b, c, d, e, f] = [7, 6, 2, 10, 8, 9].map(|register| saved.registers[register]);
    saved.registers[RAX] =
        sys::keeping_errno(|| match super::futex::syscall(rt, number, a, b, c, d, e, f) {
            -1 => sys::error(sys::errno().read()),
            result => result,
        }) as u64;
    saved.resume_at = instruction.next_ip();
}

/// Real cycles would make a library's spinning, and so the schedule, differ from run to run.
fn read_time_stamp(rt: &mut Entry, saved: &mut Saved, instruction: &Instruction) {
    let mut time = sys::timespec(0);
    super::time::clock_gettime(rt, libc::CLOCK_MONOTONIC, Ptr::to(&mut time));
    let cycles = (time.tv_sec as u64 * sys::SECOND + time.tv_nsec as u64).wrapping_mul(CYCLES);
    (saved.registers[RAX], saved.registers[RDX]) = (cycles & 0xFFFF_FFFF, cycles >> 32);
    if instruction.mnemonic() == Mnemonic::Rdtscp {
        saved.registers[RCX] = 0;
    }
    saved.resume_at = instruction.next_ip();
}
