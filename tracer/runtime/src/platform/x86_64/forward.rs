//! Entry points that look at a call and pass it on, whatever its prototype.
//!
//! The stub saves the argument registers and asks a handler. That either makes the call itself, or
//! names a function to jump to, which then finds the stack and its return address as they were.

use std::arch::naked_asm;
use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::platform::export::Caller;
use crate::platform::pointer::Ptr;
use crate::platform::{loader, sys};

/// What the stub leaves on the stack. It starts with the ABI's register save area.
#[repr(C)]
pub struct Frame {
    pub integers: [u64; 6],
    floats: [[f64; 2]; 8],
    rax: u64,
    padding: [u64; 2],
    return_address: u64,
}

/// Both registers in which a function may give its result.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Returned(pub u64, f64);

impl Frame {
    pub fn caller(&self) -> Caller {
        Caller { slot: (&raw const self.return_address).expose_provenance() as u64 }
    }

    pub fn pointer<T>(&mut self, argument: usize) -> Ptr<T> {
        Ptr::to(&mut self.integers[argument]).cast().read()
    }

    /// The arguments that follow `fixed` ones of integer class.
    pub fn variadic(&mut self, fixed: usize) -> VaList {
        VaList {
            integer: 8 * fixed as u32,
            float: VaList::FLOATS,
            stack: self.caller().word(1),
            registers: Ptr::to(self).cast(),
        }
    }

    /// Calls a function that has at most seven arguments, all of integer class. The seventh is the
    /// caller's own.
    pub fn call(&self, mut function: usize, [a, b, c, d, e, f]: [u64; 6]) -> Returned {
        type Any = extern "C-unwind" fn(u64, u64, u64, u64, u64, u64, u64) -> Returned;
        let seventh = self.caller().word(1).read();
        Ptr::to(&mut function).cast::<Any>().read()(a, b, c, d, e, f, seventh)
    }

    /// Sets the result, and gives what a handler does to have the stub return.
    pub fn give(&mut self, Returned(integer, float): Returned) -> usize {
        (self.rax, self.floats[0][0]) = (integer, float);
        0
    }
}

/// A `va_list` (System V x86-64 ABI, section 3.5.7).
#[derive(Clone, Copy)]
#[repr(C)]
pub struct VaList {
    integer: u32,
    float: u32,
    stack: Ptr<u64>,
    registers: Ptr,
}

impl VaList {
    const FLOATS: u32 = 48;
    const END: u32 = 176;

    /// The next argument of integer class, which may be a pointer.
    pub fn next_word(&mut self) -> Ptr {
        let place = if self.integer < Self::FLOATS {
            self.integer += 8;
            self.registers.field(self.integer as usize - 8)
        } else {
            let next = self.stack.add(1);
            std::mem::replace(&mut self.stack, next)
        };
        place.cast().read()
    }

    pub fn skip_double(&mut self) {
        if self.float < Self::END {
            self.float += 16;
        } else {
            self.stack = self.stack.add(1);
        }
    }

    pub fn skip_long_double(&mut self) {
        self.stack = self.stack.add(2 + self.stack.address() as usize / 8 % 2);
    }
}

/// An exported function. `handler` gives the address to jump to, or else [`Frame::give`].
#[repr(C)]
pub struct Forwarded<T: 'static> {
    handler: extern "C-unwind" fn(&Self, &mut Frame) -> usize,
    pub name: &'static CStr,
    next: AtomicUsize,
    pub about: T,
}

impl<T> Forwarded<T> {
    pub const fn new(
        name: &'static CStr,
        handler: extern "C-unwind" fn(&Self, &mut Frame) -> usize,
        about: T,
    ) -> Self {
        Self { handler, name, next: AtomicUsize::new(0), about }
    }

    /// Looks up the definition that this one stands before. Gives 0 if there is none.
    pub fn resolve(&self) -> usize {
        if self.next.load(Relaxed) == 0 {
            self.next.store(loader::next_definition(self.name), Relaxed);
        }
        self.next.load(Relaxed)
    }

    /// That definition, which the program is about to call.
    pub fn next(&self) -> usize {
        match self.resolve() {
            0 => {
                sys::fail(2, &format!("no shared library defines {}", self.name.to_string_lossy()))
            }
            address => address,
        }
    }
}

/// Exports the [`Forwarded`] in the static `$function` as `$name`.
macro_rules! forward {
    ($name:expr => $function:path) => {
        const _: () = {
            #[unsafe(naked)]
            #[unsafe(export_name = $name)]
            #[unsafe(link_section = ".text.c11trace_forward")]
            extern "C" fn entry_point() {
                std::arch::naked_asm!(
                    "lea r11, [rip + {function}]",
                    "jmp {stub}",
                    function = sym $function,
                    stub = sym $crate::platform::arch::forward::stub,
                )
            }
        };
    };
}

const _: () = assert!(std::mem::offset_of!(Frame, return_address) == 200);

/// What every forwarded function runs, with its [`Forwarded`] in `r11`.
#[unsafe(naked)]
pub extern "C" fn stub() {
    naked_asm!(
        ".cfi_startproc",
        "sub rsp, 200; .cfi_adjust_cfa_offset 200",
        "mov [rsp], rdi; mov [rsp + 8], rsi; mov [rsp + 16], rdx; mov [rsp + 24], rcx",
        "mov [rsp + 32], r8; mov [rsp + 40], r9; mov [rsp + 176], rax",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups [rsp + 48 + 16 * \\n], xmm\\n",
        ".endr",
        "mov rdi, r11; mov rsi, rsp; call [r11]; mov r11, rax",
        "mov rdi, [rsp]; mov rsi, [rsp + 8]; mov rdx, [rsp + 16]; mov rcx, [rsp + 24]",
        "mov r8, [rsp + 32]; mov r9, [rsp + 40]; mov rax, [rsp + 176]",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups xmm\\n, [rsp + 48 + 16 * \\n]",
        ".endr",
        "add rsp, 200; .cfi_adjust_cfa_offset -200",
        "test r11, r11; jz 2f; jmp r11",
        "2: ret",
        ".cfi_endproc",
    )
}
