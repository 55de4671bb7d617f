//! Signals from the kernel: crashes, the watchdog's and the program's own.

use std::ffi::c_int;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Outcome, Pc};
use libc::siginfo_t;

use super::prebuilt;
use crate::execution::driver::mode::News;
use crate::execution::kernel::pending::{Info, keep_arrival};
use crate::execution::kernel::signals::FAULTS;
use crate::execution::signal::Occasion;
use crate::execution::{Entry, Execution, Phase};
use crate::platform::arch::entry::forget_registers;
use crate::platform::arch::interrupted::Interrupted;
use crate::platform::arch::syscall::is_in_gate;
use crate::platform::arch::translation::{cache, lookup};
use crate::platform::context::GUARD;
use crate::platform::export::Caller;
use crate::platform::filter::Filter;
use crate::platform::heartbeat::{self, Request, WATCHDOG_SIGNAL};
use crate::platform::pointer::Ptr;
use crate::platform::signal::{bit, die};
use crate::platform::{accounting, loader, sys};

/// The innermost frames, down to one in instrumented code.
fn top(entry: &Entry, context: Interrupted, in_runtime: bool) -> Vec<Pc> {
    let (calls, modules) = (entry.trace.calls(), entry.foreign.modules());
    let pc = cache::original(context.pc()).unwrap_or(context.pc());
    let (call, pc) = (calls.call_out(context.stack_pointer(), modules), Pc(pc.wrapping_add(1)));
    if in_runtime {
        return vec![call.unwrap_or_else(|| calls.site(Caller::latest(), modules))];
    }
    if is_in_gate(context.pc()) {
        return Vec::from_iter(call);
    }
    [pc].into_iter().chain(call.filter(|_| !modules.is_instrumented(pc))).collect()
}

/// The address of the access that has brought on a signal, if one has.
fn fault_address(signal: c_int, info: Ptr<siginfo_t>) -> Option<u64> {
    const ADDRESS: usize = 16;
    let is_access = matches!(signal, libc::SIGSEGV | libc::SIGBUS) && info.read().si_code > 0;
    is_access.then(|| info.field(ADDRESS).read())
}

pub fn catch(signal: c_int, info: Ptr<siginfo_t>, context: Interrupted) {
    if signal != libc::SIGSEGV
        || !fault_address(signal, info).is_some_and(|it| prebuilt::pass_guard(it, context))
    {
        handle(signal, info, context);
        // No other execution would have had this signal.
        accounting::give_up();
    }
}

fn handle(signal: c_int, info: Ptr<siginfo_t>, context: Interrupted) {
    let phase = Phase::now();
    if matches!(phase, Phase::Unstarted | Phase::Starting) {
        return if signal != WATCHDOG_SIGNAL {
            die(signal, false)
        };
    }
    if signal == WATCHDOG_SIGNAL && info.read().si_code == libc::SI_USER {
        heartbeat::ask_to_stop();
    }
    let in_runtime = phase == Phase::Inside;
    // These may be sent like any other. `abort` sends its own by `tgkill`.
    let Info { code, sender, .. } = info.cast().read();
    let is_fault =
        FAULTS & bit(signal) != 0 && (code > 0 || (code == libc::SI_TKILL && sender == sys::pid()));
    let occasion = if is_fault { Occasion::Fault } else { Occasion::Interruption };
    if in_runtime && !is_fault {
        match signal {
            // The runtime sees the watchdog's other requests itself before long.
            WATCHDOG_SIGNAL => Filter::hide(),
            // This comes from the trace's own file, whose writer reports the error.
            libc::SIGXFSZ => {}
            _ => keep_arrival(info.cast().read()),
        }
        return;
    }
    let is_translated = lookup::is_under_way(context.pc(), context.stack_pointer());
    if let (true, Some(original)) = (is_fault, cache::original(context.pc())) {
        context.jump_to(original);
    }
    // The signal may have come between an entry point's first instructions and their use.
    let caller = Caller::latest();
    // SAFETY: the program was running, or else this is a fault, and the runtime is not resumed from one
    // unless the program's handler has mended it.
    let mut entry = unsafe { Entry::seize() };
    let errno = sys::errno().read();
    if signal == WATCHDOG_SIGNAL {
        obey_watchdog(&mut entry, context);
    } else if entry.signals().mask & bit(signal) != 0
        // Its handler waits for the next step.
        || (is_translated && !is_fault)
        || !entry.run_handler(info.cast(), context.0, occasion)
    {
        if is_fault {
            crash(&mut entry, signal, info, context, in_runtime);
        }
        let Execution { kernel, threads, clock, .. } = &mut *entry;
        kernel.signals().post_arrival(info.cast().read(), threads, clock);
        let action = kernel.signals().action(signal);
        let is_fatal = action.handler == libc::SIG_DFL && !action.does_nothing(signal);
        if entry.signals().mask & bit(signal) == 0 && is_fatal {
            let top = top(&entry, context, in_runtime);
            entry.die_by(signal, &top, 0, false);
        }
    }
    sys::errno().write(errno);
    caller.restore();
    forget_registers();
    drop(entry);
    phase.begin();
}

fn crash(
    entry: &mut Entry,
    signal: c_int,
    info: Ptr<siginfo_t>,
    context: Interrupted,
    in_runtime: bool,
) -> ! {
    const SIGNAL_FRAME: u64 = 16 << 10;
    entry.tell(News::Failing);
    let access = fault_address(signal, info);
    let (is_access, address) = (access.is_some(), access.unwrap_or(0));
    let (limit, stack_pointer) = (entry.thread().stack.start, context.stack_pointer());
    let is_near = |place: u64| address.abs_diff(place) < GUARD;
    // The kernel gives no address if it has no room for the frame of a signal.
    let has_no_room =
        info.read().si_code == libc::SI_KERNEL && stack_pointer < limit + SIGNAL_FRAME;
    let overflow = is_access
        && (is_near(limit) || has_no_room || (stack_pointer < limit && is_near(stack_pointer)));
    let top = top(entry, context, in_runtime);
    entry.die_by(signal, &top, address, overflow)
}

fn obey_watchdog(entry: &mut Entry, context: Interrupted) {
    match entry.kernel.heartbeat().request() {
        Request::LookForSpin => Filter::hide(),
        Request::Stuck => stuck(entry, context),
        Request::TimeIsUp => {
            if let Some(outcome) = entry.time_is_up() {
                let top = top(entry, context, false);
                entry.stop_at(&top, outcome);
            }
        }
    }
}

/// The kernel thread is blocked in a call that is not modelled, and the other threads with it.
fn stuck(entry: &mut Entry, context: Interrupted) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    let number = context.restarts_call().then(|| context.call().0);
    let frames = loader::backtrace().into_iter().skip_while(|&pc| pc != context.pc());
    // A trapped call is made by the runtime, whose frames come first.
    let outermost = frames
        .skip_while(|&pc| entry.foreign.modules().is_instrumented(Pc(pc)))
        .take_while(|&pc| !entry.foreign.modules().is_instrumented(Pc(pc)))
        .filter_map(loader::symbol_at)
        .last();
    let call = match (outermost, number) {
        (Some((name, _)), _) => {
            format!("`{}`", name.trim_start_matches("_IO_").trim_start_matches("__"))
        }
        (None, Some(number)) => format!("system call {number}"),
        (None, None) => "a system call".to_owned(),
    };
    let may_end_by_itself = match number {
        Some(libc::SYS_wait4 | libc::SYS_waitid) => true,
        Some(libc::SYS_read | libc::SYS_write) => {
            !entry.kernel.descriptors().is_private(context.call().1[0] as c_int)
        }
        _ => false,
    };
    let reason = format!(
        "a thread is blocked in {call}, which c11trace does not model, so no other thread can run"
    );
    if !may_end_by_itself {
        let top = top(entry, context, false);
        entry.stop_at(&top, Outcome::Abandoned { reason });
    }
    if !HAS_WARNED.swap(true, Relaxed) {
        sys::say(&format!("{reason} until it returns"));
    }
}
