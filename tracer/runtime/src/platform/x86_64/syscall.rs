//! The instruction that makes a system call, and the calls that only this processor has.

use std::ffi::c_long;

/// What `SIGSYS` gives as the architecture of this processor's calls.
pub const AUDIT_ARCH: u32 = 0xC000_003E;
/// The calls that do nothing but fork.
pub const FORKS: &[c_long] = &[libc::SYS_fork, libc::SYS_vfork];

/// A system call: its number and its arguments.
#[derive(Clone, Copy)]
pub struct Call(pub c_long, pub [u64; 6]);

impl Call {
    #[inline]
    pub fn new(number: c_long, given: &[u64]) -> Self {
        Self(number, std::array::from_fn(|at| given.get(at).copied().unwrap_or(0)))
    }
}

/// The bytes of [`gate`], and where in it a signal handler may return to.
pub const GATE_BYTES: u64 = 16;
pub const GATE_RESTORER: u64 = 3;

/// The only `syscall` instructions that the runtime makes calls by, so that the kernel can tell them
/// from the C library's.
#[unsafe(naked)]
pub extern "C" fn gate() {
    std::arch::naked_asm!(
        ".cfi_startproc; syscall; ret; .cfi_endproc",
        "mov eax, {sigreturn}; syscall; ud2; .skip 4, 0xCC",
        sigreturn = const libc::SYS_rt_sigreturn,
    )
}

/// Makes a call that is never diverted.
///
/// # Safety
/// Its arguments must be fit for it, as those of a C function would have to be.
#[inline]
pub unsafe fn call_directly(Call(number, [a, b, c, d, e, f]): Call) -> isize {
    let result;
    // SAFETY: the caller's promise. The kernel clobbers only rcx and r11.
    unsafe {
        std::arch::asm!(
            "call {gate}",
            gate = sym gate,
            inlateout("rax") number as isize => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    result
}
