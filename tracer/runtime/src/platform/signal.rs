//! The kernel's own signal dispositions, which the program never sees.

use std::ffi::c_int;

use super::pointer::Zeroed;
use super::sys::{self, syscall};

/// A signal's place in a set.
pub const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// Sets the handler, if one is given, and gives the one before.
pub fn kernel_action(signal: c_int, handler: Option<usize>, flags: c_int) -> usize {
    type Sigaction = extern "C" fn(c_int, Option<&libc::sigaction>, &mut libc::sigaction) -> c_int;
    let new = handler.map(|handler| libc::sigaction {
        sa_sigaction: handler,
        sa_flags: flags,
        ..Zeroed::zeroed()
    });
    let mut old = libc::sigaction::zeroed();
    sys::keeping_errno(|| real!("sigaction", Sigaction)(signal, new.as_ref(), &mut old));
    old.sa_sigaction
}

/// Ends the process by a signal's default action. An explored execution spares itself the core dump.
pub fn die(signal: c_int, quickly: bool) -> ! {
    if !quickly {
        kernel_action(signal, Some(libc::SIG_DFL), 0);
        sys::mask_signals(libc::SIG_UNBLOCK, bit(signal));
        syscall!(SYS_tgkill, sys::pid(), sys::pid(), signal);
    }
    sys::exit(128 + signal)
}
