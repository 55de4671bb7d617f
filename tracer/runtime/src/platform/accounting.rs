//! Enters every system call of the process in a [`Ledger`], which needs [dispatch](super::dispatch).
//!
//! The first call that the ledger cannot account for ends that before it is made, and leaves the process
//! as if there had never been a ledger.

use std::cell::Cell;
use std::ffi::c_int;

use super::global::Global;
use super::ledger::{Entered, Ledger};
use super::sys::{self, Call, syscall};

#[derive(Clone, Copy)]
struct Terms {
    /// A descriptor that the program is not to know of. It is closed if the ledger gives up.
    hidden: c_int,
    /// Comes in place of the process's exit, and returns if that is to go ahead.
    at_exit: fn(c_int),
}

// SAFETY: other kernel threads make only direct calls.
static TERMS: Global<Cell<Option<Terms>>> = unsafe { Global::new(Cell::new(None)) };
local! { unsafe static LEDGER: Ledger = Ledger::EMPTY; }

/// Starts with an empty ledger.
pub fn start(hidden: c_int, at_exit: fn(c_int)) {
    LEDGER.with(|ledger| ledger.clear(hidden));
    TERMS.set(Some(Terms { hidden, at_exit }));
    sys::divert(Some(diverted));
}

/// The hidden descriptor stays open.
pub fn stop() {
    TERMS.set(None);
    sys::divert(None);
}

/// Stops for good.
pub fn give_up() {
    if let Some(terms) = TERMS.get() {
        stop();
        syscall!(unsafe direct SYS_close, terms.hidden);
    }
}

/// Uses the ledger, if it has had every call since the start. `work` must make only direct ones.
pub fn with_ledger<R>(work: impl FnOnce(&mut Ledger) -> R) -> Option<R> {
    // A signal's handler may find it in use.
    TERMS.get().and(LEDGER.try_borrow_mut().ok()).map(|mut ledger| work(&mut ledger))
}

unsafe fn diverted(call: Call) -> isize {
    if let (Call(libc::SYS_exit_group, [status, ..]), Some(terms)) = (call, TERMS.get()) {
        (terms.at_exit)(status as c_int & 0xFF);
    }
    // SAFETY: the promise that `sys::call` was given.
    match with_ledger(|ledger| unsafe { ledger.enter(call) }).flatten() {
        Some(Entered::Made(result)) => return result,
        Some(Entered::Harmless) => {}
        None => give_up(),
    }
    // SAFETY: likewise.
    unsafe { sys::call_directly(call) }
}
