//! Where translated code and inline assembly call the runtime, with every register saved.

use c11trace_format::search::Omission;
use c11trace_format::{Notice, Order, Pc};

use super::system_calls;
use crate::execution::Entry;
use crate::execution::driver::mode::News;
use crate::execution::foreign::prebuilt::libraries;
use crate::execution::operation::Operation;
use crate::execution::trace::NO_EVENT;
use crate::hooks::prebuilt::access_by_assembly;
use crate::platform::accounting;
use crate::platform::arch::instruction::Effect;
use crate::platform::arch::stub::{Saved, Stop};
use crate::platform::arch::translation::log;
use crate::platform::arch::{detour, scan};
use crate::platform::image::Image;

pub fn stop_in_prebuilt_code(stop: Stop, saved: &mut Saved) {
    if stop == Stop::Missing {
        return saved.answer_with(libraries::translate(saved.label()));
    }
    let is_call = stop == Stop::Arrival && !saved.has_returned();
    saved.announce(is_call);
    // The runtime itself may call a library, which then orders nothing.
    let Some(mut rt) = Entry::new() else { return log::restart() };
    rt.settle_prebuilt();
    match stop {
        Stop::Assembly | Stop::Instruction => {
            before_instruction(&mut rt, saved, stop == Stop::Instruction)
        }
        _ if is_call && rt.called_by_program() => enter(&mut rt, saved),
        // It has come by way of a page that reads the clock, and has no need to stay.
        Stop::FullLog if !rt.foreign.prebuilt().is_active() => {
            log::restart();
            saved.leave_translation();
        }
        _ if log::is_full() => {
            let spins = rt.foreign.prebuilt().seems_to_spin();
            if !spins {
                rt.threads.progress();
                if rt.foreign.prebuilt().count_full_log() {
                    rt.trace.notice(Pc(0), Notice::BusyLibrary, 0, NO_EVENT);
                }
            }
            step(&mut rt, if spins { Operation::Yield } else { Operation::Foreign(0) });
        }
        _ => {}
    }
}

/// Until the first thread, a library takes no steps, as most of it then runs untranslated.
fn step(rt: &mut Entry, operation: Operation) {
    log::restart();
    if rt.foreign.prebuilt().is_active() {
        rt.step(operation);
    }
}

/// The program has called a library.
fn enter(rt: &mut Entry, start: &Saved) {
    let (returns_to, function, (prebuilt, mut to)) =
        (rt.caller.pc(), start.resume_at, rt.prebuilt());
    prebuilt.enter((function, start.first_argument()), scan::does_nothing, &mut to);
    if prebuilt.is_active()
        && prebuilt.count_call(returns_to)
        && let Some(image) = Image::around(returns_to.0)
        && let Some(call) = scan::fixed_call(returns_to.0, function, &image.constants())
    {
        // A reset would not undo it.
        accounting::give_up();
        detour::shorten_call(&image, call, function);
    }
    step(rt, Operation::Foreign(0));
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
        (_, true) if saved.is_at_unknown_instruction() => {
            let name = libraries::name_at(pc.0).unwrap_or_default();
            rt.abandon(format!("{name} has an instruction that c11trace does not know"))
        }
        (_, true) if !rt.foreign.prebuilt().is_active() => {}
        (Some(Effect::Pause), true) => step(rt, Operation::Yield),
        (_, true) => {
            if rt.foreign.prebuilt().count_fence() {
                step(rt, Operation::Foreign(saved.operand().map_or(0, |(span, _)| span.address)));
            }
            let (site, (prebuilt, mut to)) = (rt.site(), rt.prebuilt());
            // Compilers make a fence of a locked instruction on the stack. Any other is a read-modify-write,
            // which only code with `volatile` for its atomics counts on to be a fence too.
            let (operand, stack) = (saved.operand(), &to.threads.running().stack);
            match operand.is_none_or(|(span, _)| stack.contains(&{ span.address }))
                || to.atomics.used_volatile()
            {
                true => to.full_fence(site),
                false => to.drain_stores(),
            }
            operand.inspect(|&(span, uses)| prebuilt.access(site, span, uses, &mut to));
            if rt.threads.live() > 1 {
                rt.tell(News::Omitted(Omission::Call));
            }
        }
        (Some(Effect::Pause), false) => rt.give_way(),
        (Some(Effect::FullFence), false) => rt.fence(pc, Order::SeqCst),
        (Some(Effect::StoreFence), false) => rt.fence(pc, Order::Release),
        (Some(Effect::LoadFence), false) => rt.fence(pc, Order::Acquire),
        (effect, false) => {
            if let Some((span, _)) = saved.operand() {
                let uses = || saved.operand().map_or((false, false), |(_, uses)| uses);
                access_by_assembly(rt, span, uses, effect.is_some());
            }
        }
    }
}
