//! How the program's calls get into the runtime, and how the runtime's get out to the C library.
//!
//! Every entry point is a few instructions that note who called, then a jump to Rust. The build keeps
//! global only the symbols in sections named `*.c11trace*`.

use std::ffi::CStr;
use std::hash::Hasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use c11trace_format::Pc;
use rustc_hash::FxHasher;

use super::pointer::Ptr;
use super::sys;

/// Where the latest entry point's return address is on the stack.
pub static CALLER_SLOT: AtomicU64 = AtomicU64::new(0);
/// A digest of its caller's preserved registers, by which a loop that gets nowhere is recognised.
pub static CALLER_REGISTERS: AtomicU64 = AtomicU64::new(0);

#[unsafe(export_name = "__c11trace_marker")]
#[unsafe(link_section = ".c11trace")]
static MARKER: u32 = c11trace_format::control::PROTOCOL;

/// The call that entered the runtime.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// The address of its return address: the caller's stack pointer during the call. 0 for none.
    pub slot: u64,
}

impl Caller {
    #[inline(always)]
    pub fn latest() -> Self {
        Self { slot: CALLER_SLOT.load(Relaxed) }
    }

    /// A digest of the latest caller's preserved registers, and of this one's stack up to `end`.
    pub fn state(self, end: u64) -> FxHasher {
        let mut state = FxHasher::default();
        state.write_u64(CALLER_REGISTERS.load(Relaxed));
        (self.slot..end - 7).step_by(8).for_each(|word| state.write_u64(Ptr::at(word).read()));
        state
    }

    #[inline(always)]
    pub fn pc(self) -> Pc {
        Pc(Ptr::at(self.slot).read())
    }
}

/// Exports `$target` as `$name`, after any instructions of its own.
macro_rules! entry_point {
    ($name:expr => $target:path $(, [$($first:expr),*] $(, $($operand:tt)*)?)?) => {
        const _: () = {
            #[unsafe(naked)]
            #[unsafe(export_name = $name)]
            #[unsafe(link_section = ".text.c11trace")]
            extern "C" fn entry_point() {
                std::arch::naked_asm!(
                    ".cfi_startproc",
                    $($($first,)*)?
                    "mov [rip + {slot}], rsp",
                    "lea r11, [rbx + 2 * rbp]",
                    "lea r11, [r12 + 2 * r11]",
                    "lea r11, [r13 + 2 * r11]",
                    "lea r11, [r14 + 2 * r11]",
                    "lea r11, [r15 + 2 * r11]",
                    "mov [rip + {registers}], r11",
                    "jmp {target}",
                    ".cfi_endproc",
                    slot = sym $crate::platform::export::CALLER_SLOT,
                    registers = sym $crate::platform::export::CALLER_REGISTERS,
                    target = sym $target,
                    $($($($operand)*)?)?
                )
            }
        };
    };
}

/// The library's own `$name`, as a function of the given type.
macro_rules! real {
    ($name:expr, $type:ty) => {{
        static CACHE: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        let name = const { $crate::platform::export::c_name(concat!($name, "\0")) };
        $crate::platform::export::next_function::<$type>(&CACHE, name)
    }};
}

/// Defines functions that replace a library's. The first parameter is the [`Entry`]. When the runtime
/// itself makes the call, as through the unwinder, it goes to the library.
///
/// [`Entry`]: crate::execution::Entry
macro_rules! intercept {
    ($($(#[$meta:meta])* $vis:vis fn $name:ident($rt:ident $(, $arg:ident: $type:ty)* $(,)?) $(-> $result:ty)? $body:block)*) => {$(
        $(#[$meta])*
        #[allow(non_snake_case, clippy::too_many_arguments)]
        $vis fn $name($rt: &mut $crate::execution::Entry $(, $arg: $type)*) $(-> $result)? $body

        const _: () = {
            extern "C-unwind" fn enter($($arg: $type),*) $(-> $result)? {
                match $crate::execution::Entry::new() {
                    Some(mut entry) => $name(&mut entry $(, $arg)*),
                    None => real!(stringify!($name), extern "C-unwind" fn($($type),*) $(-> $result)?)($($arg),*),
                }
            }
            entry_point!(stringify!($name) => enter);
        };
    )*};
}

/// Defines entry points whose bodies enter the runtime themselves, if they need to.
macro_rules! hook {
    ($($(#[$meta:meta])* [$($name:expr),+] fn($($arg:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block)*) => {$(
        $(#[$meta])*
        const _: () = {
            extern "C-unwind" fn hook($($arg: $type),*) $(-> $result)? $body
            $(entry_point!($name => hook);)+
        };
    )*};
}

pub const fn c_name(name: &'static str) -> &'static CStr {
    match CStr::from_bytes_with_nul(name.as_bytes()) {
        Ok(name) => name,
        Err(_) => panic!("a symbol's name has one NUL, at its end"),
    }
}

/// The address of the next definition of a symbol, or 0.
fn next_symbol(name: &CStr) -> usize {
    // A C program may have loaded the C++ library privately, with a plug-in.
    const PRIVATE: [&CStr; 3] = [c"libstdc++.so.6", c"libc++.so.1", c"libc++abi.so.1"];
    let look_in = |handle| {
        // SAFETY: the name is a C string, and the handle is special or came from dlopen.
        Some(unsafe { libc::dlsym(handle, name.as_ptr()) } as usize).filter(|&found| found != 0)
    };
    let look_privately = |library: &&CStr| {
        // SAFETY: with RTLD_NOLOAD this runs no code of the library.
        let handle = unsafe { libc::dlopen(library.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
        if handle.is_null() { None } else { look_in(handle) }
    };
    let found = || look_in(libc::RTLD_NEXT).or_else(|| PRIVATE.iter().find_map(look_privately));
    sys::keeping_errno(found).unwrap_or(0)
}

/// The work of [`real`]. `F` is the function's type.
pub fn next_function<F: Copy>(cache: &AtomicUsize, name: &CStr) -> F {
    const { assert!(size_of::<F>() == size_of::<usize>()) };
    if cache.load(Relaxed) == 0 {
        cache.store(next_symbol(name), Relaxed);
    }
    let address = cache.load(Relaxed);
    if address == 0 {
        sys::fail(
            2,
            &format!("no shared library defines {}; link it dynamically", name.to_string_lossy()),
        );
    }
    // SAFETY: the caller names a function and gives its C prototype.
    unsafe { std::mem::transmute_copy(&address) }
}
