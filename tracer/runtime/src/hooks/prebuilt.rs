//! Where instrumented code meets prebuilt code, and the spins in that code which the watchdog finds.
//!
//! A loop with no `pause` and no call takes no step. If it provably gets nowhere, a trap goes at one fixed
//! instruction of it, and the thread gives way when it comes to that. So neither the moment nor the place
//! of the watchdog's signal has any effect on the execution.

use c11trace_format::{Pc, Span};

use crate::execution::Entry;
use crate::execution::foreign::prebuilt::libraries;
use crate::execution::operation::Operation;
use crate::platform::arch::interrupted::Interrupted;
use crate::platform::arch::patch::Breakpoint;
use crate::platform::arch::simulate::{Target, find_spin};

local! { unsafe static BREAKPOINT: Option<Breakpoint> = None; }

pub fn is_alone(rt: &mut Entry) -> bool {
    let (prebuilt, mut to) = rt.prebuilt();
    prebuilt.is_alone(&mut to)
}

/// An instruction is about to access `span`, and `uses` says whether it reads and writes.
pub fn access_by_assembly(rt: &mut Entry, span: Span, uses: (bool, bool), is_locked: bool) {
    rt.step(Operation::Foreign(span.address));
    let (pc, (prebuilt, mut to)) = (rt.caller.pc(), rt.prebuilt());
    if is_locked {
        to.full_fence(pc);
    }
    prebuilt.access(pc, span, uses, &mut to);
}

/// An instrumented function is returning to `pc`, which may be in the library that called it.
#[cold]
pub fn return_to(rt: &mut Entry, pc: Pc) {
    if let Some(library) = libraries::synchronising_at(pc.0) {
        if !is_alone(rt) {
            rt.step(Operation::Foreign(0));
        }
        let (prebuilt, mut to) = rt.prebuilt();
        prebuilt.trust(library, &mut to);
    }
}

/// The watchdog has interrupted a thread that has taken no step for a while.
pub fn look_for_spin(context: Interrupted) {
    if libraries::target(context.pc()) == Target::Followed && BREAKPOINT.with(|it| it.is_none()) {
        let breakpoint =
            find_spin(&context.registers(), libraries::target).and_then(Breakpoint::set);
        BREAKPOINT.with(|it| *it = breakpoint);
    }
}

/// Deals with an invalid instruction, if it is a trap of the runtime's.
pub fn resume_from_trap(context: Interrupted) -> bool {
    if let Some(breakpoint) = BREAKPOINT.with(|it| it.take_if(|it| it.address == context.pc())) {
        breakpoint.remove();
        context.call_spin_handler();
        return true;
    }
    libraries::trampoline_for_trap(context.pc()).inspect(|&pc| context.jump_to(pc)).is_some()
}
