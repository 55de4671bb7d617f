//! The kernel's own signal dispositions, which the program never sees.

use std::ffi::c_int;

use super::arch::syscall::{GATE_RESTORER, gate};
use super::pointer::Ptr;
use super::region;
use super::sys::{self, syscall};

/// A signal's disposition as the kernel has it: handler, flags, restorer and mask.
pub type KernelAction = [u64; 4];

/// A signal's place in a set.
pub const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// Faults are handled on a stack of this size, since the thread's own may be what ran out.
const FAULT_STACK: u64 = 2 << 20;
local! { unsafe static FAULT_STACK_START: u64 = 0; }

pub fn make_fault_stack() {
    if let Some(start) = region::map(region::layout::STACKS - FAULT_STACK, FAULT_STACK, 0) {
        FAULT_STACK_START.with(|known| *known = start);
        syscall!(unsafe SYS_sigaltstack, Ptr::to(&mut [start, 0, FAULT_STACK]), 0);
    }
}

/// For a handler that has moved to another stack from a frame at `address`. The kernel would take the
/// stack for faults to be free again, so it is told to use the half that the frame is not in.
pub fn keep_faults_clear_of(address: u64) {
    let (start, half) = (FAULT_STACK_START.with(|start| *start), FAULT_STACK / 2);
    if (start..start + FAULT_STACK).contains(&address) {
        let other = if address < start + half { start + half } else { start };
        syscall!(unsafe SYS_sigaltstack, Ptr::to(&mut [other, 0, half]), 0);
    }
}

/// Sets the handler, if one is given, and gives the one before.
pub fn kernel_action(signal: c_int, handler: Option<usize>, flags: c_int) -> usize {
    const SA_RESTORER: c_int = 0x0400_0000;
    // The C library's own restorer would be trapped.
    let (restorer, flags) = (gate as *const () as u64 + GATE_RESTORER, flags | SA_RESTORER);
    let mut new: Option<KernelAction> =
        handler.map(|it| [it as u64, flags as u32 as u64, restorer, 0]);
    let mut old = KernelAction::default();
    syscall!(unsafe SYS_rt_sigaction, signal, new.as_mut().map_or(Ptr::NULL, Ptr::to), Ptr::to(&mut old), 8);
    old[0] as usize
}

/// Ends the process by a signal's default action. An explored execution spares itself the core dump.
pub fn die(signal: c_int, quickly: bool) -> ! {
    if !quickly {
        kernel_action(signal, Some(libc::SIG_DFL), 0);
        sys::mask_signals(libc::SIG_UNBLOCK, bit(signal));
        syscall!(unsafe SYS_tgkill, sys::pid(), sys::pid(), signal);
    }
    sys::exit(128 + signal)
}
