//! `signal`, and the calls of System V and BSD. The C library builds them on inner functions that
//! cannot be replaced.

use std::ffi::c_int;

use super::signal::{await_handler, is_free, raise, set_action, set_mask, with_mask};
use crate::execution::Entry;
use crate::execution::kernel::signals::Action;
use crate::platform::pointer::Ptr;
use crate::platform::signal::bit;
use crate::platform::sys::{error, to_int};

const SIG_HOLD: usize = 2;

/// Gives the handler before.
fn replace_handler(rt: &mut Entry, signal: c_int, handler: usize, flags: c_int) -> isize {
    if !is_free(signal) || handler == libc::SIG_ERR {
        return to_int(error(libc::EINVAL)) as isize;
    }
    let old = rt.kernel.signals().action(signal).handler;
    set_action(rt, signal, Action { handler, mask: 0, flags });
    old as isize
}

/// Blocks or unblocks one signal. Gives whether it was blocked, or -1.
fn set_blocked(rt: &mut Entry, signal: c_int, blocks: bool) -> c_int {
    if !is_free(signal) && !matches!(signal, libc::SIGKILL | libc::SIGSTOP) {
        return to_int(error(libc::EINVAL));
    }
    let mask = rt.signals().mask;
    set_mask(rt, if blocks { mask | bit(signal) } else { mask & !bit(signal) });
    (mask & bit(signal) != 0).into()
}

intercept! {
    fn signal(rt, number: c_int, handler: usize) -> isize {
        let interrupts = is_free(number) && *rt.kernel.signals().interrupting() & bit(number) != 0;
        replace_handler(rt, number, handler, if interrupts { 0 } else { libc::SA_RESTART })
    }

    fn bsd_signal(rt, number: c_int, handler: usize) -> isize {
        signal(rt, number, handler)
    }

    fn ssignal(rt, number: c_int, handler: usize) -> isize {
        signal(rt, number, handler)
    }

    /// What `signal` is in strict ISO C.
    fn __sysv_signal(rt, number: c_int, handler: usize) -> isize {
        replace_handler(rt, number, handler, libc::SA_RESETHAND | libc::SA_NODEFER)
    }

    fn sysv_signal(rt, number: c_int, handler: usize) -> isize {
        __sysv_signal(rt, number, handler)
    }

    fn gsignal(rt, number: c_int) -> c_int {
        raise(rt, number)
    }

    fn siginterrupt(rt, signal: c_int, interrupts: c_int) -> c_int {
        if !is_free(signal) {
            return to_int(error(libc::EINVAL));
        }
        let mut action = rt.kernel.signals().action(signal);
        action.flags = action.flags & !libc::SA_RESTART | if interrupts == 0 { libc::SA_RESTART } else { 0 };
        *rt.kernel.signals().interrupting() = *rt.kernel.signals().interrupting() & !bit(signal) | if interrupts == 0 { 0 } else { bit(signal) };
        set_action(rt, signal, action);
        0
    }

    fn sighold(rt, signal: c_int) -> c_int {
        set_blocked(rt, signal, true).min(0)
    }

    fn sigrelse(rt, signal: c_int) -> c_int {
        set_blocked(rt, signal, false).min(0)
    }

    fn sigignore(rt, signal: c_int) -> c_int {
        if replace_handler(rt, signal, libc::SIG_IGN, 0) == -1 { -1 } else { 0 }
    }

    fn sigset(rt, signal: c_int, handler: usize) -> isize {
        let old = match handler {
            SIG_HOLD => rt.kernel.signals().action(signal).handler as isize,
            _ => replace_handler(rt, signal, handler, 0),
        };
        match if old == -1 { -1 } else { set_blocked(rt, signal, handler == SIG_HOLD) } {
            0 => old,
            1 => SIG_HOLD as isize,
            _ => -1,
        }
    }

    /// `given` is a signal to unblock as in System V, or a whole mask as in BSD.
    fn __sigpause(rt, given: c_int, is_signal: c_int) -> c_int {
        if is_signal != 0 && !(1..=64).contains(&given) {
            return to_int(error(libc::EINVAL));
        }
        let mut mask = if is_signal == 0 { u64::from(given as u32) } else { rt.signals().mask & !bit(given) };
        with_mask(rt, Ptr::to(&mut mask), await_handler)
    }

    fn __xpg_sigpause(rt, signal: c_int) -> c_int {
        __sigpause(rt, signal, 1)
    }

    fn sigpause(rt, mask: c_int) -> c_int {
        __sigpause(rt, mask, 0)
    }

    fn sigsetmask(rt, mask: u32) -> u32 {
        let old = rt.signals().mask;
        set_mask(rt, mask.into());
        old as u32
    }

    fn sigblock(rt, more: u32) -> u32 {
        let old = rt.signals().mask;
        set_mask(rt, old | u64::from(more));
        old as u32
    }

    fn siggetmask(rt) -> u32 {
        sigblock(rt, 0)
    }
}
