//! Linked into every Rust program that we build: runs before `main`, and has the runtime told of each
//! panic.
//!
//! The user's rustc compiles this, without instrumentation.

use std::ffi::{c_char, c_int};
use std::fs::File;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::panic::{self, PanicHookInfo};

const SIGBUS: c_int = 7;
const SIGSEGV: c_int = 11;
const SIG_IGN: usize = 1;

extern "C" {
    fn signal(number: c_int, action: usize) -> usize;
    fn __c11trace_panic(message: *const c_char, file: *const c_char, line: u32);
}

#[used]
#[link_section = ".init_array"]
static INSTALL: extern "C" fn() = install;

extern "C" fn install() {
    panic::set_hook(Box::new(report));
    // Unless these are taken, std prepares to report a stack overflow, which the runtime does better.
    // It would take one global lock at the start and end of every thread, and so hide their races.
    // A fault that is ignored still ends the process.
    for fault in [SIGBUS, SIGSEGV] {
        // SAFETY: this installs no code.
        unsafe { signal(fault, SIG_IGN) };
    }
}

/// It stands in for the usual hook, whose locks would order threads and whose backtrace is slow.
fn report(panic: &PanicHookInfo<'_>) {
    let payload = panic.payload();
    let message = payload.downcast_ref::<String>().map(String::as_str);
    let message = message.or(payload.downcast_ref::<&str>().copied()).unwrap_or("Box<dyn Any>");
    let Some(place) = panic.location() else { return };
    let (text, file) = (format!("{message}\0"), format!("{}\0", place.file()));
    // SAFETY: both strings end in NUL, and the runtime copies them.
    unsafe { __c11trace_panic(text.as_ptr().cast(), file.as_ptr().cast(), place.line()) };
    // SAFETY: the descriptor is only borrowed, as the file is never dropped.
    let mut stderr = ManuallyDrop::new(unsafe { File::from_raw_fd(2) });
    let _ = stderr.write_all(format!("thread panicked at {place}:\n{message}\n").as_bytes());
}
