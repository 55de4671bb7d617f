//! All that knows of x86-64: its registers, its instructions and its calling convention. The rest of the
//! runtime uses this folder as `platform::arch`, so another processor needs another folder like it.

#[macro_use]
pub mod entry;
#[macro_use]
pub mod forward;

pub mod assembler;
pub mod detour;
pub mod fiber;
pub mod imports;
pub mod instruction;
pub mod interrupted;
pub mod scan;
pub mod stub;
pub mod syscall;
pub mod translation;

use std::arch::{asm, naked_asm};
use std::ops::Range;

use super::pointer::Ptr;

/// Where in a thread's control block the C library may keep the kernel's id for it.
pub const THREAD_ID_OFFSETS: Range<usize> = 0x280..0x400;

/// The kinds of relocation that fill in a symbol's address, in data, for reading and for a call.
pub const BINDINGS: [u32; 3] = [1, 6, 7];

/// Stops in the debugger.
#[inline(always)]
pub fn trap() {
    // SAFETY: the instruction only raises SIGTRAP.
    unsafe { asm!("int3") }
}

/// The address of a weak symbol, which is 0 if the program does not define it.
macro_rules! weak_symbol {
    ($name:literal) => {{
        let address: usize;
        // SAFETY: it only reads the GOT.
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name, "; mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(nostack, readonly, preserves_flags),
            );
        }
        address
    }};
}

/// Where a function goes, if it starts with a jump.
pub fn jump_target(function: Ptr) -> Option<u64> {
    let target = || function.address().wrapping_add_signed(function.field::<i32>(1).read().into());
    (function.read() == 0xE9).then(|| target() + 5)
}

/// Calls `function` so that its return address lies within the 16 bytes at `code`, if they hold a `ret`.
///
/// # Safety
/// It must take these arguments, and must not unwind.
pub unsafe fn call_by_way_of(code: Ptr, function: usize, [a, b, c]: [u64; 3]) -> Option<u64> {
    #[unsafe(naked)]
    unsafe extern "C" fn by_way_of(a: u64, b: u64, c: u64, function: usize, ret: Ptr) -> u64 {
        naked_asm!("push r8; jmp rcx")
    }
    #[unsafe(naked)]
    unsafe extern "C" fn aligned(a: u64, b: u64, c: u64, function: usize, ret: Ptr) -> u64 {
        naked_asm!("call {}; ret", sym by_way_of)
    }
    let ret = (0..16).map(|at| code.add(at)).find(|byte| byte.read() == 0xC3)?;
    // SAFETY: the function returns to the `ret`, and that to here. The two calls align the stack.
    Some(unsafe { aligned(a, b, c, function, ret) })
}

/// The C library's `jmp_buf`: eight registers, whether a mask is kept, and a `sigset_t`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct JumpBuffer(pub Ptr<u64>);

impl JumpBuffer {
    pub fn stack_pointer(self) -> u64 {
        let guard: u64;
        // SAFETY: glibc keeps the key with which it scrambles pointers at this place in the control block.
        unsafe { asm!("mov {}, fs:0x30", out(reg) guard, options(nostack, readonly)) };
        self.0.add(6).read().rotate_right(17) ^ guard
    }

    pub fn keeps_mask(self) -> bool {
        self.0.add(8).cast::<i32>().read() != 0
    }

    /// The last word of the `sigset_t`, which the C library leaves alone.
    pub fn spare_word(self) -> Ptr<u64> {
        self.0.add(24)
    }
}

/// The floating-point and vector registers.
#[repr(C, align(16))]
pub struct FloatingPoint([u8; 512]);

impl FloatingPoint {
    pub fn save(&mut self) {
        // SAFETY: it writes the 512 aligned bytes.
        unsafe { asm!("fxsave64 [{}]", in(reg) self, options(nostack)) };
    }

    /// # Safety
    /// They must have been saved.
    #[inline(always)]
    pub unsafe fn restore(&self) {
        // SAFETY: the caller's promise.
        unsafe { asm!("fxrstor64 [{}]", in(reg) self, clobber_abi("C")) };
    }
}

/// `memcpy`, with no use of the C library's variables.
///
/// # Safety
/// As for `memcpy`.
pub unsafe fn copy(to: u64, from: u64, bytes: u64) {
    // SAFETY: the caller's promise.
    unsafe {
        asm!("rep movsb", inout("rdi") to => _, inout("rsi") from => _, inout("rcx") bytes => _, options(nostack));
    }
}
