//! Spins in a library that have no `pause`, and are too involved for the scan to recognise.
//!
//! The turns of a loop with a call in it are counted, and every so often one is a step.
//!
//! In any other loop the watchdog finds the thread, after a while of real time. If the loop provably gets
//! nowhere, a trap goes at one fixed instruction of it, and the thread gives way when it comes to that. So
//! neither the moment nor the place of the watchdog's signal has any effect on the execution.

use std::arch::naked_asm;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::libraries;
use crate::execution::{Entry, Execution};
use crate::platform::code::instruction::{RSP, Registers};
use crate::platform::code::patch::Breakpoint;
use crate::platform::code::simulate::{self, Target};
use crate::platform::code::stub::{RED_ZONE, Saved, call_with_saved_state};
use crate::platform::global::Local;
use crate::platform::pointer::Ptr;

/// The turns of loops that are left until the next step. It is more than a followed call can take.
static TURNS: AtomicU32 = AtomicU32::new(TURNS_IN_A_STEP);
const TURNS_IN_A_STEP: u32 = 128;
const TURNS_ALONE: u32 = 1 << 16;

static BREAKPOINT: Local<Option<Breakpoint>> = Local::new(None);

/// The general registers of a signal's context, in the kernel's order.
pub type Context = Ptr<[u64; 18]>;
const REG_RSP: usize = libc::REG_RSP as usize;
const REG_RIP: usize = libc::REG_RIP as usize;

/// The watchdog has interrupted a thread that has taken no step for a while.
pub fn look_for_spin(context: Context) {
    use libc::{REG_EFL, REG_RAX, REG_RBP, REG_RBX, REG_RCX, REG_RDI, REG_RDX, REG_RSI};
    let kernel = context.read();
    let first = [REG_RAX, REG_RCX, REG_RDX, REG_RBX, libc::REG_RSP, REG_RBP, REG_RSI, REG_RDI];
    // The kernel's order starts with r8 to r15.
    let registers: Registers =
        std::array::from_fn(|at| kernel[first.get(at).map_or_else(|| at - 8, |&it| it as usize)]);
    let state = Saved { registers, flags: kernel[REG_EFL as usize], resume_at: kernel[REG_RIP] };
    if libraries::target(state.resume_at) == Target::Followed && BREAKPOINT.with(|it| it.is_none())
    {
        let breakpoint = simulate::find_spin(&state, libraries::target).and_then(Breakpoint::set);
        BREAKPOINT.with(|it| *it = breakpoint);
    }
}

/// Deals with an invalid instruction, if it is a trap of the runtime's.
pub fn resume_from_trap(context: Context) -> bool {
    let mut kernel = context.read();
    let pc = kernel[REG_RIP];
    if let Some(breakpoint) = BREAKPOINT.with(|it| it.take_if(|it| it.address == pc)) {
        breakpoint.remove();
        // The thread calls the stub from there, on its own stack and not the handler's.
        kernel[REG_RSP] -= RED_ZONE + 8;
        Ptr::at(kernel[REG_RSP]).write(pc);
        kernel[REG_RIP] = breakpoint_stub as *const () as u64;
    } else if let Some(trampoline) = libraries::trampoline_for_trap(pc) {
        kernel[REG_RIP] = trampoline;
    } else {
        return false;
    }
    context.write(kernel);
    true
}

impl Execution {
    pub(super) fn count_turns_afresh(&mut self) {
        TURNS.store(if self.is_alone() { TURNS_ALONE } else { TURNS_IN_A_STEP }, Relaxed);
    }
}

/// It comes just before a conditional branch, so it leaves the flags alone.
#[unsafe(naked)]
pub extern "C" fn turn_stub() {
    naked_asm!(
        "push rcx; mov ecx, [rip + {turns}]; lea ecx, [rcx - 1]; mov [rip + {turns}], ecx",
        "jrcxz 2f; pop rcx; ret 128",
        "2: pop rcx; jmp {last_turn}",
        turns = sym TURNS,
        last_turn = sym last_turn_stub,
    )
}

#[unsafe(naked)]
extern "C" fn last_turn_stub() {
    extern "C-unwind" fn step(saved: &mut Saved) {
        if let Some(mut rt) = enter(saved) {
            rt.count_turns_afresh();
            if !rt.is_alone() {
                rt.sync_step(0);
                rt.prebuilt.has_released = !rt.signals.may_be_pending;
            }
        }
    }
    call_with_saved_state!(step)
}

#[unsafe(naked)]
extern "C" fn breakpoint_stub() {
    extern "C-unwind" fn give_way(saved: &mut Saved) {
        let Some(mut rt) = enter(saved) else { return };
        // The thread stays here until the loop would end, to spare it another wait for the watchdog.
        while simulate::find_spin(saved, libraries::target).is_some() {
            rt.give_way();
        }
    }
    call_with_saved_state!(give_way)
}

fn enter(saved: &Saved) -> Option<Entry> {
    saved.announce(saved.registers[RSP] - RED_ZONE - 8);
    let mut rt = Entry::new()?;
    if let Some(library) = libraries::synchronising_at(saved.resume_at) {
        rt.stop_in_library(library);
    }
    Some(rt)
}
