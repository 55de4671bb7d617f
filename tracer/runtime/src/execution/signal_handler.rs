//! The one handler that the kernel calls, for crashes, the watchdog and the program's own signals.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Outcome, Pc};
use libc::{REG_RAX, REG_RDI, REG_RIP, REG_RSP, siginfo_t, ucontext_t};

use super::handlers::Occasion;
use super::pending_signals::{Info, keep_arrival};
use super::prebuilt::spins;
use super::signals::{Action, Signals};
use super::{Entry, Phase};
use crate::platform::context::GUARD;
use crate::platform::export::{CALLER_REGISTERS, CALLER_SLOT, Caller};
use crate::platform::filter::Filter;
use crate::platform::heartbeat::{self, Request, WATCHDOG_SIGNAL};
use crate::platform::pointer::Ptr;
use crate::platform::signal::{bit, die, kernel_action, make_fault_stack};
use crate::platform::{loader, sys};

/// Signals that the running code brings on itself.
const FAULTS: u64 = bit(libc::SIGSEGV)
    | bit(libc::SIGBUS)
    | bit(libc::SIGFPE)
    | bit(libc::SIGILL)
    | bit(libc::SIGABRT)
    | bit(libc::SIGTRAP)
    | bit(libc::SIGSYS);

/// Catches every signal that would end the process, so that the trace is ended first.
pub fn install() -> Signals {
    make_fault_stack();
    let mut signals = Signals::new(sys::mask_signals(libc::SIG_SETMASK, 0));
    // The C library keeps two for itself.
    for signal in
        (1..32).chain(34..=64).filter(|&signal| !matches!(signal, libc::SIGKILL | libc::SIGSTOP))
    {
        let ignored = kernel_action(signal, None, 0) == libc::SIG_IGN && signal != WATCHDOG_SIGNAL;
        signals.actions[signal as usize].handler =
            if ignored { libc::SIG_IGN } else { libc::SIG_DFL };
        route(&mut signals, signal, false);
    }
    signals
}

/// Tells the kernel what to do with a signal, given the program's action. A signal that does nothing
/// is caught only if the program may yet wait for it.
pub fn route(signals: &mut Signals, signal: c_int, awaited: bool) {
    // The program's use of the watchdog's signal stays within the runtime.
    let action = if signal == WATCHDOG_SIGNAL {
        Action::default()
    } else {
        signals.actions[signal as usize]
    };
    let kept = action.flags & (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT | libc::SA_RESTART);
    if action.does_nothing(signal) && !awaited {
        signals.caught &= !bit(signal);
        kernel_action(signal, Some(action.handler), kept);
        return;
    }
    let own_stack = FAULTS & bit(signal) != 0 || signal == WATCHDOG_SIGNAL;
    let flags = (libc::SA_SIGINFO | libc::SA_NODEFER | kept)
        | if own_stack { libc::SA_ONSTACK } else { 0 }
        | if action.handler == libc::SIG_DFL { libc::SA_RESTART } else { 0 };
    signals.caught |= bit(signal);
    kernel_action(signal, Some(catch as *const () as usize), flags);
}

/// The registers of the code that a signal interrupted.
#[derive(Clone, Copy)]
struct Interrupted {
    context: Ptr<ucontext_t>,
    in_runtime: bool,
}

impl Interrupted {
    fn register(self, which: c_int) -> u64 {
        self.context
            .field::<u64>(std::mem::offset_of!(ucontext_t, uc_mcontext))
            .add(which as usize)
            .read()
    }

    /// The innermost frames, down to one in instrumented code.
    fn top(self, entry: &Entry) -> Vec<Pc> {
        let call = entry.calls.call_out(self.register(REG_RSP), &entry.modules);
        if self.in_runtime {
            return vec![
                call.unwrap_or_else(|| entry.calls.site(Caller::latest(), &entry.modules)),
            ];
        }
        let pc = Pc(self.register(REG_RIP).wrapping_add(1));
        [pc].into_iter().chain(call.filter(|_| !entry.modules.is_instrumented(pc))).collect()
    }
}

extern "C-unwind" fn catch(signal: c_int, info: Ptr<siginfo_t>, context: Ptr<ucontext_t>) {
    if signal == libc::SIGILL && spins::resume_from_trap(registers_of(context)) {
        return;
    }
    let phase = Phase::now();
    if matches!(phase, Phase::Unstarted | Phase::Starting) {
        return if signal != WATCHDOG_SIGNAL {
            die(signal, false)
        };
    }
    if signal == WATCHDOG_SIGNAL && info.read().si_code == libc::SI_USER {
        heartbeat::ask_to_stop();
    }
    let interrupted = Interrupted { context, in_runtime: phase == Phase::Inside };
    // These may be sent like any other. `abort` sends its own by `tgkill`.
    let Info { code, sender, .. } = info.cast().read();
    let is_fault =
        FAULTS & bit(signal) != 0 && (code > 0 || (code == libc::SI_TKILL && sender == sys::pid()));
    let occasion = if is_fault { Occasion::Fault } else { Occasion::Interruption };
    if interrupted.in_runtime && !is_fault {
        match signal {
            // The runtime sees the watchdog's other requests itself before long.
            WATCHDOG_SIGNAL => Filter::hide(),
            // This comes from the trace's own file, whose writer reports the error.
            libc::SIGXFSZ => {}
            _ => keep_arrival(info.cast().read()),
        }
        return;
    }
    // The signal may have come between an entry point's first instructions and their use.
    let saved = [&CALLER_SLOT, &CALLER_REGISTERS].map(|word| (word, word.load(Relaxed)));
    let mut entry = Entry::seize();
    let errno = sys::errno().read();
    if signal == WATCHDOG_SIGNAL {
        obey_watchdog(&mut entry, interrupted);
    } else if entry.thread().signals.mask & bit(signal) != 0
        || !entry.run_handler(info.cast(), context, occasion)
    {
        if is_fault {
            crash(&mut entry, signal, info, interrupted);
        }
        entry.post_arrival(info.cast().read());
        let action = entry.signals.actions[signal as usize];
        if entry.thread().signals.mask & bit(signal) == 0 && !action.does_nothing(signal) {
            let top = interrupted.top(&entry);
            entry.die_by(signal, &top, 0, false);
        }
    }
    sys::errno().write(errno);
    saved.into_iter().for_each(|(word, value)| word.store(value, Relaxed));
    drop(entry);
    phase.begin();
}

fn registers_of(context: Ptr<ucontext_t>) -> spins::Context {
    context.field(std::mem::offset_of!(ucontext_t, uc_mcontext))
}

fn crash(entry: &mut Entry, signal: c_int, info: Ptr<siginfo_t>, interrupted: Interrupted) -> ! {
    const ADDRESS: usize = 16;
    let is_access = matches!(signal, libc::SIGSEGV | libc::SIGBUS) && info.read().si_code > 0;
    let address: u64 = if is_access { info.field(ADDRESS).read() } else { 0 };
    let (limit, stack_pointer) = (entry.thread().stack.start, interrupted.register(REG_RSP));
    let is_near = |place: u64| address.abs_diff(place) < GUARD;
    let overflow =
        is_access && (is_near(limit) || (stack_pointer < limit && is_near(stack_pointer)));
    let top = interrupted.top(entry);
    entry.die_by(signal, &top, address, overflow)
}

fn obey_watchdog(entry: &mut Entry, interrupted: Interrupted) {
    match entry.heartbeat.request() {
        Request::LookForSpin => {
            Filter::hide();
            spins::look_for_spin(registers_of(interrupted.context));
        }
        Request::Stuck => stuck(entry, interrupted),
        Request::TimeIsUp => {
            let (top, outcome) = (interrupted.top(entry), entry.time_is_up());
            entry.stop_at(&top, outcome);
        }
    }
}

/// The kernel thread is blocked in a call that is not modelled, and the other threads with it.
fn stuck(entry: &mut Entry, interrupted: Interrupted) {
    const SYSCALL: [u8; 2] = [0x0F, 0x05];
    // A call that will start again has its number back in place, and its instruction is next.
    let restarts = Ptr::<[u8; 2]>::at(interrupted.register(REG_RIP)).read() == SYSCALL;
    let number = restarts.then(|| interrupted.register(REG_RAX) as i64);
    let frames =
        loader::backtrace().into_iter().skip_while(|&pc| pc != interrupted.register(REG_RIP));
    let outermost = frames
        .take_while(|&pc| !entry.modules.is_instrumented(Pc(pc)))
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
            !entry.is_private(interrupted.register(REG_RDI) as c_int)
        }
        _ => false,
    };
    let reason = format!(
        "a thread is blocked in {call}, which c11trace does not model, so no other thread can run"
    );
    if !may_end_by_itself {
        let top = interrupted.top(entry);
        entry.stop_at(&top, Outcome::Abandoned { reason });
    }
    if !std::mem::replace(&mut entry.external.has_warned, true) {
        sys::say(&format!("{reason} until it returns"));
    }
}
