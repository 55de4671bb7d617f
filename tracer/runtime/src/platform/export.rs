//! How the program's calls get into the runtime, and how the runtime's get out to the C library.
//!
//! Every entry point is a few instructions that note who called, then a jump to Rust. The build keeps
//! global only the symbols in sections named `*.c11trace*`.

use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Pc;

use super::arch::entry::CALLER_SLOT;
use super::arch::translation::cache;
use super::pointer::Ptr;
use super::sys;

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

    /// Makes it the latest again.
    pub fn restore(self) {
        CALLER_SLOT.store(self.slot, Relaxed);
    }

    /// The word of its stack that is so far above the return address.
    #[inline(always)]
    pub fn word(self, above: usize) -> Ptr<u64> {
        // SAFETY: an entry point found the stack pointer there.
        unsafe { Ptr::at(self.slot) }.add(above)
    }

    #[inline(always)]
    pub fn pc(self) -> Pc {
        Pc(cache::original_return(self.word(0).read()))
    }

    /// The same for the call of a hook, which only instrumented code makes.
    #[inline(always)]
    pub fn hook_pc(self) -> Pc {
        Pc(self.word(0).read())
    }
}

/// The library's own `$name`, as a function of the given type. By the word `unsafe` its writer vouches
/// for that type.
macro_rules! real {
    (unsafe $name:expr, $type:ty) => {{
        static CACHE: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        let name = const { $crate::platform::export::c_name(concat!($name, "\0")) };
        // SAFETY: the writer's promise.
        unsafe { $crate::platform::export::next_function::<$type>(&CACHE, name) }
    }};
}

/// Defines entry points whose bodies enter the runtime themselves, if they need to.
macro_rules! hook {
    (@export [$($name:expr),+]) => { $(entry_point!($name => hook);)+ };
    (@export [$($name:expr),+] $result:ty) => { $(entry_point!($name => hook: $result);)+ };
    ($($(#[$meta:meta])* [$($name:expr),+] fn($($arg:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block)*) => {$(
        $(#[$meta])*
        const _: () = {
            extern "C-unwind" fn hook($($arg: $type),*) $(-> $result)? $body
            hook!(@export [$($name),+] $($result)?);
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

/// The work of [`real`].
///
/// # Safety
/// `F` must be the function's type, and `cache` must serve no other.
pub unsafe fn next_function<F: Copy>(cache: &AtomicUsize, name: &CStr) -> F {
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
    // SAFETY: the caller's promise.
    unsafe { std::mem::transmute_copy(&address) }
}
