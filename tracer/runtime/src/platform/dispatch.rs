//! Syscall user dispatch, by which the kernel turns each system call that is not the runtime's own into a
//! `SIGSYS`. The handler for that runs on the caller's stack, and the signal is never blocked.

use std::ffi::c_int;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::accounting;
use super::arch::interrupted::Interrupted;
use super::arch::syscall::{AUDIT_ARCH, GATE_BYTES, gate};
use super::pointer::Ptr;
use super::sys::{self, BLOCKABLE, Call, syscall};

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
/// The code of a `SIGSYS` that comes from dispatch.
const SYS_USER_DISPATCH: c_int = 2;

/// The kernel looks here at each call.
static IS_ON: AtomicBool = AtomicBool::new(false);

/// Starts it for the calling kernel thread, unless the kernel cannot. A fork does not inherit it.
pub fn start() {
    let (gate, selector) = (gate as *const () as u64, IS_ON.as_ptr().expose_provenance());
    let result = syscall!(unsafe direct SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 1, gate, GATE_BYTES, selector);
    IS_ON.store(result == 0, Relaxed);
}

pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// Lets the calls of `work` go straight to the kernel.
pub fn suspended<R>(work: impl FnOnce() -> R) -> R {
    accounting::give_up();
    let was_on = IS_ON.swap(false, Relaxed);
    let result = work();
    IS_ON.store(was_on, Relaxed);
    result
}

/// A call that the kernel has handed to the runtime.
#[derive(Clone, Copy)]
pub struct Trap {
    pub context: Interrupted,
    /// Whether its number is one of this processor's, and not of its 32-bit mode.
    pub is_native: bool,
}

impl Trap {
    /// The call that a signal stands for, if it does.
    pub fn of(signal: c_int, info: Ptr<libc::siginfo_t>, context: Interrupted) -> Option<Self> {
        /// Where a `siginfo_t` has the architecture of the call.
        const ARCHITECTURE: usize = 28;
        (signal == libc::SIGSYS && info.read().si_code == SYS_USER_DISPATCH).then(|| Self {
            context,
            is_native: info.field::<u32>(ARCHITECTURE).read() == AUDIT_ARCH,
        })
    }

    /// Whether it would come back on another stack, or share this one with a child.
    pub fn leaves_stack(self) -> bool {
        match self.context.call() {
            Call(libc::SYS_clone, [flags, stack, ..]) => {
                flags as c_int & libc::CLONE_VM != 0 || stack != 0
            }
            Call(number, _) => {
                matches!(number, libc::SYS_clone3 | libc::SYS_vfork | libc::SYS_rt_sigreturn)
            }
        }
    }

    /// Makes the call as if it had not been trapped.
    pub fn pass(self) {
        if self.leaves_stack() {
            accounting::give_up();
            return self.context.call_in_place();
        }
        let mut call = self.context.call();
        let mut set;
        let changes_mask = call.0 == libc::SYS_rt_sigprocmask && call.1[1] != 0;
        if changes_mask {
            // SAFETY: the caller has given a set.
            set = unsafe { Ptr::<u64>::at(call.1[1]) }.read() & BLOCKABLE;
            call.1[1] = Ptr::to(&mut set).address();
        }
        // SAFETY: the program has made this call.
        self.context.answer_call(unsafe { sys::call(call) });
        if changes_mask {
            syscall!(unsafe direct SYS_rt_sigprocmask, libc::SIG_BLOCK, 0, self.context.mask(), 8);
        }
    }
}
