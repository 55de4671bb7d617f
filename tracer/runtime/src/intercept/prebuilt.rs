//! Where patched libraries and inline assembly call the runtime, with every register saved.

use c11trace_format::Order;

use super::system_calls;
use crate::execution::Entry;
use crate::execution::foreign::prebuilt::libraries;
use crate::execution::operation::Operation;
use crate::hooks::prebuilt::{access_by_assembly, is_alone};
use crate::platform::arch::instruction::Effect;
use crate::platform::arch::simulate::find_spin;
use crate::platform::arch::stub::{Saved, Stop};

pub fn stop_in_prebuilt_code(stop: Stop, saved: &mut Saved) {
    saved.announce(stop == Stop::Entry);
    let Some(mut rt) = Entry::new() else { return };
    if stop == Stop::Entry {
        if !is_alone(&mut rt) {
            rt.step(Operation::Foreign(0));
        }
        let (prebuilt, mut to) = rt.prebuilt();
        return prebuilt.enter(saved, &mut to);
    }
    let (library, (prebuilt, mut to)) =
        (libraries::synchronising_at(saved.resume_at), rt.prebuilt());
    let is_foreseen = library.is_some_and(|library| !prebuilt.stop_in(library, &mut to));
    match stop {
        // The turns of a loop with a call in it are counted, and every so often one is a step.
        Stop::LastTurn => {
            prebuilt.count_turns_afresh(&mut to);
            if !prebuilt.is_alone(&mut to) {
                spin(&mut rt, Operation::Foreign(0));
            }
        }
        // The thread stays here until the loop would end, to spare it another wait for the watchdog.
        Stop::Spin => {
            while find_spin(saved, libraries::target).is_some() {
                saved.announce(false);
                rt.give_way();
            }
        }
        _ if is_foreseen => {}
        _ => before_instruction(&mut rt, saved, library.is_some()),
    }
}

fn spin(rt: &mut Entry, operation: Operation) {
    rt.step(operation);
    let may_have_handled = rt.kernel.signals().may_be_pending();
    rt.foreign.prebuilt().has_spun(may_have_handled);
}

fn before_instruction(rt: &mut Entry, saved: &mut Saved, is_in_library: bool) {
    let pc = rt.caller.pc();
    match (saved.effect(), is_in_library) {
        (Some(Effect::SystemCall), _) => {
            saved.replace_system_call(|call| system_calls::make(rt, call))
        }
        // Real cycles would make a library's spinning, and so the schedule, differ from run to run.
        (Some(Effect::Clock), _) => {
            saved.replace_time_stamp(super::time::read(rt, libc::CLOCK_MONOTONIC))
        }
        (Some(Effect::Pause), true) => spin(rt, Operation::Yield),
        (_, true) if is_alone(rt) => {}
        (_, true) => {
            let (operand, is_step) =
                (saved.operand().map(|it| it.0), rt.foreign.prebuilt().count_fence());
            if is_step {
                rt.step(Operation::Foreign(operand.map_or(0, |span| span.address)));
            }
            let (site, (prebuilt, mut to)) = (rt.site(), rt.prebuilt());
            // What other threads have released in the meantime comes before the fence.
            if is_step {
                prebuilt.settle(&mut to);
            }
            prebuilt.fence(site, operand, &mut to);
        }
        (Some(Effect::Pause), false) => rt.give_way(),
        (Some(Effect::FullFence), false) => rt.fence(pc, Order::SeqCst),
        (Some(Effect::StoreFence), false) => rt.fence(pc, Order::Release),
        (Some(Effect::LoadFence), false) => rt.fence(pc, Order::Acquire),
        (effect, false) => {
            if let Some((span, uses)) = saved.operand() {
                access_by_assembly(rt, span, uses, effect.is_some());
            }
        }
    }
}
