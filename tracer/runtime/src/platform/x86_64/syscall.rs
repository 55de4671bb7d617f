//! The instruction that makes a system call, and the calls that only this processor has.

use std::ffi::c_long;
use std::sync::atomic::AtomicU64;

/// What `SIGSYS` gives as the architecture of this processor's calls.
pub const AUDIT_ARCH: u32 = 0xC000_003E;

/// A system call: its number and its arguments.
#[derive(Clone, Copy)]
pub struct Call(pub c_long, pub [u64; 6]);

impl Call {
    #[inline]
    pub fn new(number: c_long, given: &[u64]) -> Self {
        Self(number, std::array::from_fn(|at| given.get(at).copied().unwrap_or(0)))
    }
}

/// The bytes of [`gate`]. Then where in it a call is made in place, and where a signal's handler returns to.
pub const GATE_BYTES: u64 = 24;
pub(super) const GATE_IN_PLACE: u64 = 3;
pub const GATE_RESTORER: u64 = 12;
/// Where a call that is made in place goes on.
pub(super) static RESUME_AT: AtomicU64 = AtomicU64::new(0);

/// The only `syscall` instructions that the runtime makes calls by, so that the kernel can tell them
/// from the C library's.
#[unsafe(naked)]
pub extern "C" fn gate() {
    std::arch::naked_asm!(
        ".cfi_startproc; syscall; ret; .cfi_endproc",
        "syscall; jmp [rip + {resume_at}]",
        // Unwinders find the interrupted registers in the `ucontext_t` that the stack pointer is at. Each
        // rule is an expression: that pointer plus an offset, which takes two bytes.
        ".cfi_startproc simple; .cfi_signal_frame",
        ".cfi_escape 0x0F, 4, 0x77, 0xA0, 1, 0x06",
        ".set .Lc11trace_offset, 40",
        ".irp register, 8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 3, 1, 0, 2, 7, 16",
        ".cfi_escape 0x10, \\register, 3, 0x77, .Lc11trace_offset % 128 + 128, .Lc11trace_offset / 128",
        ".set .Lc11trace_offset, .Lc11trace_offset + 8",
        ".endr",
        "nop; mov rax, {sigreturn}; syscall; ud2; int3; .cfi_endproc",
        resume_at = sym RESUME_AT,
        sigreturn = const libc::SYS_rt_sigreturn,
    )
}

pub fn is_in_gate(pc: u64) -> bool {
    pc.wrapping_sub(gate as *const () as u64) < GATE_BYTES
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
