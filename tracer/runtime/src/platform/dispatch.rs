//! Sees every system call of the process, by syscall user dispatch, and enters it in a [`Ledger`].
//!
//! The runtime's calls are diverted here, and the kernel turns any other into `SIGSYS`. The first call
//! that the ledger cannot account for ends the watch before it is made, and leaves the process as if
//! it had never been watched.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use super::arch::interrupted::Interrupted;
use super::arch::syscall::{AUDIT_ARCH, GATE_BYTES, GATE_RESTORER, gate};
use super::global::Global;
use super::ledger::{KernelAction, Ledger};
use super::pointer::Ptr;
use super::sys::{self, Call, syscall};

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
/// The code of a `SIGSYS` that comes from dispatch.
const SYS_USER_DISPATCH: c_int = 2;
const SA_RESTORER: c_int = 0x0400_0000;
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

// SAFETY: other kernel threads make only direct calls.
static WATCH: Global<Cell<Option<Watch>>> = unsafe { Global::new(Cell::new(None)) };
local! { unsafe static LEDGER: Ledger = Ledger::EMPTY; }

/// Starts a watch with an empty ledger, unless the kernel cannot.
pub fn start(hidden: c_int, at_exit: fn(c_int)) -> bool {
    let gate = gate as *const () as u64;
    // The program's stack stays as it would be unwatched, and no other handler comes between.
    let flags = (libc::SA_SIGINFO | libc::SA_ONSTACK | SA_RESTORER) as u64;
    let mut own: KernelAction =
        [trapped as *const () as u64, flags, gate + GATE_RESTORER, u64::MAX];
    if syscall!(unsafe direct SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 1, gate, GATE_BYTES, 0) < 0 {
        return false;
    }
    let mut action = KernelAction::default();
    syscall!(unsafe direct SYS_rt_sigaction, libc::SIGSYS, Ptr::to(&mut own), Ptr::to(&mut action), 8);
    LEDGER.with(|ledger| ledger.clear(hidden));
    WATCH.set(Some(Watch { hidden, action, at_exit }));
    sys::DIVERSION.get_or_init(|| diverted);
    sys::IS_DIVERTED.store(true, Relaxed);
    true
}

/// Ends the watch, if there is one. The hidden descriptor stays open.
pub fn stop() {
    if let Some(mut watch) = WATCH.take() {
        sys::IS_DIVERTED.store(false, Relaxed);
        syscall!(unsafe direct SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 0, 0, 0, 0);
        syscall!(unsafe direct SYS_rt_sigaction, libc::SIGSYS, Ptr::to(&mut watch.action), 0, 8);
    }
}

/// Ends the watch for good, if there is one.
pub fn give_up() {
    if let Some(watch) = WATCH.get() {
        stop();
        syscall!(unsafe direct SYS_close, watch.hidden);
    }
}

/// Uses the ledger, if it has had every call since the watch began. `work` must make only direct ones.
pub fn with_ledger<R>(work: impl FnOnce(&mut Ledger) -> R) -> Option<R> {
    // A signal's handler may find it in use.
    WATCH.get().and(LEDGER.try_borrow_mut().ok()).map(|mut ledger| work(&mut ledger))
}

/// Makes a call if the ledger can account for it. Otherwise the watch is over.
///
/// # Safety
/// As for [`sys::call`].
unsafe fn account(call: Call) -> Option<isize> {
    if let (Call(libc::SYS_exit_group, [status, ..]), Some(watch)) = (call, WATCH.get()) {
        (watch.at_exit)(status as c_int & 0xFF);
    }
    // SAFETY: the caller's promise.
    let result = with_ledger(|ledger| unsafe { ledger.enter(call) }).flatten();
    if result.is_none() {
        give_up();
    }
    result
}

unsafe fn diverted(call: Call) -> isize {
    // SAFETY: the promise that `sys::call` was given.
    unsafe { account(call).unwrap_or_else(|| sys::call_directly(call)) }
}

extern "C" fn trapped(signal: c_int, info: Ptr<libc::siginfo_t>, context: Interrupted) {
    if info.read().si_code != SYS_USER_DISPATCH {
        give_up();
        syscall!(unsafe direct SYS_tgkill, sys::pid(), sys::pid(), signal);
        return;
    }
    let is_native = info.field::<u32>(ARCHITECTURE).read() == AUDIT_ARCH;
    // SAFETY: the program has made this call.
    let result = is_native.then(|| unsafe { account(context.call()) }).flatten();
    if result.is_none() {
        give_up();
    }
    context.answer_call(result);
}
