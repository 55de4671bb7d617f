//! Sees every system call of the process, by syscall user dispatch, and enters it in a [`Ledger`].
//!
//! The runtime's calls are diverted here, and the kernel turns any other into `SIGSYS`. The first call
//! that the ledger cannot account for ends the watch before it is made, and leaves the process as if
//! it had never been watched.

use std::ffi::c_int;

use libc::{REG_R8, REG_R9, REG_R10, REG_RAX, REG_RDI, REG_RDX, REG_RIP, REG_RSI};

use super::global::Local;
use super::ledger::{KernelAction, Ledger};
use super::pointer::Ptr;
use super::sys::{self, Call, direct_syscall};

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
/// The code of a `SIGSYS` that comes from dispatch.
const SYS_USER_DISPATCH: c_int = 2;
const SA_RESTORER: c_int = 0x0400_0000;
const AUDIT_ARCH_X86_64: u32 = 0xC000_003E;
/// Where a `siginfo_t` has the architecture of the call.
const ARCHITECTURE: usize = 28;

#[derive(Clone, Copy)]
struct Watch {
    /// A descriptor that the program is not to know of. It is closed if the ledger gives up.
    hidden: c_int,
    /// What `SIGSYS` did before.
    action: KernelAction,
    /// Comes in place of the process's exit, and returns if that is to go ahead.
    at_exit: fn(c_int),
}

static WATCH: Local<Option<Watch>> = Local::new(None);
static LEDGER: Local<Ledger> = Local::new(Ledger::EMPTY);

/// Starts a watch with an empty ledger, unless the kernel cannot.
pub fn start(hidden: c_int, at_exit: fn(c_int)) -> bool {
    let gate = sys::gate as *const () as u64;
    // The program's stack stays as it would be unwatched, and no other handler comes between.
    let flags = (libc::SA_SIGINFO | libc::SA_ONSTACK | SA_RESTORER) as u64;
    let mut own: KernelAction =
        [trapped as *const () as u64, flags, gate + sys::GATE_RESTORER, u64::MAX];
    if direct_syscall!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 1, gate, sys::GATE_BYTES, 0) < 0 {
        return false;
    }
    let mut action = KernelAction::default();
    direct_syscall!(SYS_rt_sigaction, libc::SIGSYS, Ptr::to(&mut own), Ptr::to(&mut action), 8);
    LEDGER.with(|ledger| ledger.clear(hidden));
    WATCH.with(|watch| *watch = Some(Watch { hidden, action, at_exit }));
    sys::divert(Some(diverted));
    true
}

/// Ends the watch, if there is one. The hidden descriptor stays open.
pub fn stop() {
    if let Some(mut watch) = WATCH.with(Option::take) {
        sys::divert(None);
        direct_syscall!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 0, 0, 0, 0);
        direct_syscall!(SYS_rt_sigaction, libc::SIGSYS, Ptr::to(&mut watch.action), 0, 8);
    }
}

/// Ends the watch for good, if there is one.
pub fn give_up() {
    if let Some(watch) = WATCH.with(|watch| *watch) {
        stop();
        direct_syscall!(SYS_close, watch.hidden);
    }
}

/// Uses the ledger, if it has had every call since the watch began. `work` must make only direct ones.
pub fn with_ledger<R>(work: impl FnOnce(&mut Ledger) -> R) -> Option<R> {
    WATCH.with(|watch| watch.is_some()).then(|| LEDGER.with(work))
}

/// Makes a call if the ledger can account for it. Otherwise the watch is over.
fn account(call: Call) -> Option<isize> {
    if let (Call(libc::SYS_exit_group, [status, ..]), Some(watch)) = (call, WATCH.with(|it| *it)) {
        (watch.at_exit)(status as c_int & 0xFF);
    }
    let result = with_ledger(|ledger| ledger.enter(call)).flatten();
    if result.is_none() {
        give_up();
    }
    result
}

fn diverted(call: Call) -> isize {
    account(call).unwrap_or_else(|| sys::call_directly(call))
}

extern "C" fn trapped(signal: c_int, info: Ptr<libc::siginfo_t>, context: Ptr<libc::ucontext_t>) {
    if info.read().si_code != SYS_USER_DISPATCH {
        give_up();
        direct_syscall!(SYS_tgkill, sys::pid(), sys::pid(), signal);
        return;
    }
    let registers = context.field::<u64>(std::mem::offset_of!(libc::ucontext_t, uc_mcontext));
    let register = |which: c_int| registers.add(which as usize);
    let arguments = [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(register);
    let call = Call(register(REG_RAX).read() as i64, arguments.map(Ptr::read));
    if info.field::<u32>(ARCHITECTURE).read() == AUDIT_ARCH_X86_64
        && let Some(result) = account(call)
    {
        return register(REG_RAX).write(result as u64);
    }
    // The instruction runs again, now unwatched.
    give_up();
    register(REG_RIP).update(|next| *next -= 2);
}
