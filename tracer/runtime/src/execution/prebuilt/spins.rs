//! A spin in a library that has no `pause`, and too many branches for the scan to recognise.
//!
//! The watchdog finds the thread there after a while of real time. If the loop provably gets nowhere, a
//! trap goes at one fixed instruction of it, and the thread gives way when it comes to that. So neither
//! the moment nor the place of the watchdog's signal has any effect on the execution.

use super::libraries;
use crate::execution::Entry;
use crate::platform::code::instruction::{RSP, Registers};
use crate::platform::code::patch::Breakpoint;
use crate::platform::code::simulate::{self, Target};
use crate::platform::code::stub::{RED_ZONE, Saved, call_with_saved_state};
use crate::platform::global::Local;
use crate::platform::pointer::Ptr;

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
        kernel[REG_RIP] = stub as *const () as u64;
    } else if let Some(trampoline) = libraries::trampoline_for_trap(pc) {
        kernel[REG_RIP] = trampoline;
    } else {
        return false;
    }
    context.write(kernel);
    true
}

#[unsafe(naked)]
extern "C" fn stub() {
    call_with_saved_state!(give_way)
}

extern "C-unwind" fn give_way(saved: &mut Saved) {
    saved.announce(saved.registers[RSP] - RED_ZONE - 8);
    if let Some(mut rt) = Entry::new() {
        if let Some(library) = libraries::synchronising_at(saved.resume_at) {
            rt.stop_in_library(library);
        }
        rt.give_way_in_plain_spin();
    }
}
