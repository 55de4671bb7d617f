//! The switch between fibers: six registers, the floating-point modes and flags, and the thread pointer.
//!
//! Any fiber switches straight to any other. A coroutine library would go by way of a parent, which
//! takes two switches, and would not move thread-local storage.

use std::arch::{asm, naked_asm};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::syscall::{Call, call_directly};

/// A fiber that is not running. It may be resumed once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Suspended {
    stack_pointer: u64,
    thread_pointer: u64,
}

/// What [`switch_stacks`] leaves on a stack.
#[repr(C)]
struct Saved {
    modes: u64,
    /// r15, r14, r13, r12, rbx, rbp.
    registers: [u64; 6],
    resume_at: u64,
}

/// The running fiber's thread pointer, which is also its `pthread_t`.
#[inline]
pub fn thread_pointer() -> u64 {
    let pointer;
    // SAFETY: the x86-64 TLS ABI keeps a pointer to itself in the first word.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly)) };
    pointer
}

/// Whether the kernel lets a program set its own thread pointer, which is 20 times as fast.
static HAS_FSGSBASE: AtomicBool = AtomicBool::new(false);

pub fn prepare() {
    // SAFETY: it only reads the auxiliary vector.
    HAS_FSGSBASE.store(unsafe { libc::getauxval(libc::AT_HWCAP2) } & 2 != 0, Relaxed);
}

impl Suspended {
    /// A fiber that will call `body` on the unused stack below `top`, with the caller's modes.
    pub fn new(top: u64, thread_pointer: u64, body: extern "C-unwind" fn() -> !) -> Self {
        let mut modes = 0u64;
        let stack_pointer = (top & !15) - size_of::<Saved>() as u64;
        // SAFETY: the instructions write only `modes`, and the stack is the caller's to give.
        unsafe {
            asm!("stmxcsr [{0}]; fnstcw [{0} + 4]; fnstsw [{0} + 6]", in(reg) &raw mut modes, options(nostack));
            let registers = [0, 0, 0, 0, body as usize as u64, 0];
            let saved = Saved { modes, registers, resume_at: base as *const () as u64 };
            std::ptr::with_exposed_provenance_mut::<Saved>(stack_pointer as usize).write(saved);
        }
        Self { stack_pointer, thread_pointer }
    }

    /// The place into which to suspend a kernel thread's own fiber, which is running.
    pub fn place_for_running() -> Self {
        Self { stack_pointer: 0, thread_pointer: thread_pointer() }
    }

    /// Suspends the running fiber into `*place`, and resumes this one.
    ///
    /// # Safety
    /// `place` must be the running fiber's own and valid for a write, this fiber must not have been
    /// resumed already, and no reference to state that other fibers change may be held across the call.
    #[inline(always)]
    pub unsafe fn resume(self, place: *mut Self) {
        const ARCH_SET_FS: u64 = 0x1002;
        // SAFETY: the caller's promises. Nothing between the two halves uses thread-local storage.
        unsafe {
            if HAS_FSGSBASE.load(Relaxed) {
                asm!("wrfsbase {}", in(reg) self.thread_pointer, options(nostack));
            } else {
                call_directly(Call::new(libc::SYS_arch_prctl, &[ARCH_SET_FS, self.thread_pointer]));
            }
            switch_stacks(&raw mut (*place).stack_pointer, self.stack_pointer);
        }
    }
}

/// Loading the modes is slow and they seldom differ, so they are compared first. The x87 unit takes its flags
/// only as part of its whole environment.
#[unsafe(naked)]
unsafe extern "C" fn switch_stacks(save: *mut u64, load: u64) {
    naked_asm!(
        "push rbp; push rbx; push r12; push r13; push r14; push r15",
        "push 0; stmxcsr [rsp]; fnstcw [rsp + 4]; fnstsw [rsp + 6]",
        "mov eax, [rsp]; movzx ecx, word ptr [rsp + 4]; mov dl, [rsp + 6]",
        "mov [rdi], rsp",
        "mov rsp, rsi",
        "cmp eax, [rsp]; je 3f; ldmxcsr [rsp]",
        "3: xor cx, [rsp + 4]; xor dl, [rsp + 6]; or cl, dl; test ecx, ecx; jz 2f",
        "fnstenv [rsp - 32]; mov cx, [rsp + 4]; mov [rsp - 32], cx",
        "mov dl, [rsp + 6]; mov [rsp - 28], dl; fldenv [rsp - 32]",
        "2: pop rax; pop r15; pop r14; pop r13; pop r12; pop rbx; pop rbp",
        "ret",
    )
}

/// The outermost frame of a fiber, where unwinders stop.
#[unsafe(naked)]
unsafe extern "C" fn base() {
    naked_asm!(".cfi_startproc", ".cfi_undefined rip", "call rbx", "ud2", ".cfi_endproc")
}

/// Does `work` on the stack below `top`. Unwinders find their way back from there.
pub fn on_stack<F: FnOnce()>(top: u64, work: F) {
    extern "C-unwind" fn run<F: FnOnce()>(work: &mut Option<F>) {
        work.take().into_iter().for_each(|work| work());
    }
    #[unsafe(naked)]
    unsafe extern "C-unwind" fn call(argument: *mut (), function: *const (), top: u64) {
        naked_asm!(
            ".cfi_startproc",
            "push rbp; .cfi_adjust_cfa_offset 8; .cfi_offset rbp, -16",
            "mov rbp, rsp; .cfi_def_cfa_register rbp",
            "mov rsp, rdx; call rsi",
            "leave; .cfi_def_cfa rsp, 8",
            "ret",
            ".cfi_endproc",
        )
    }
    // SAFETY: the function takes that argument, and the program vouches for the stack.
    unsafe { call(std::ptr::from_mut(&mut Some(work)).cast(), run::<F> as *const (), top & !15) }
}
