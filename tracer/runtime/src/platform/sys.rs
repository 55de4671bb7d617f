//! System calls made directly, which no interceptor sees and which leave `errno` alone.
//!
//! A result below zero is an error number. Arguments that are addresses follow the rules of
//! [`Ptr`]: they are the program's, or point to a live value of the right type.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::io;

pub use super::arch::syscall::{Call, call_directly};
use super::global::Global;
use super::pointer::Ptr;

/// Something that fits an argument register.
pub trait Word: Copy {
    fn word(self) -> u64;
}

/// Something that an argument register may hold.
pub trait Argument {
    /// # Safety
    /// An address must be as for [`Ptr::at`].
    unsafe fn of(word: u64) -> Self;
}

impl<T> Argument for Ptr<T> {
    unsafe fn of(word: u64) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::at(word) }
    }
}

macro_rules! words {
    ($($type:ty)*) => {$(
        impl Argument for $type {
            unsafe fn of(word: u64) -> Self {
                word as Self
            }
        }

        impl Word for $type {
            #[inline(always)]
            fn word(self) -> u64 {
                self as u64
            }
        }
    )*};
}
words!(i32 u32 i64 u64 isize usize);

impl<T> Word for Ptr<T> {
    #[inline(always)]
    fn word(self) -> u64 {
        self.address()
    }
}

impl Word for &CStr {
    fn word(self) -> u64 {
        Ptr::of_c_str(self).address()
    }
}

/// Makes the runtime's calls in its place.
pub type Diversion = unsafe fn(Call) -> isize;

// SAFETY: other kernel threads make only direct calls.
static DIVERSION: Global<Cell<Option<Diversion>>> = unsafe { Global::new(Cell::new(None)) };

/// Gives the one that there was.
pub fn divert(diversion: Option<Diversion>) -> Option<Diversion> {
    DIVERSION.replace(diversion)
}

/// # Safety
/// As for [`call_directly`].
#[inline]
pub unsafe fn call(call: Call) -> isize {
    // SAFETY: the caller's promise.
    unsafe { DIVERSION.get().map_or_else(|| call_directly(call), |diverted| diverted(call)) }
}

/// Makes a call. By the word `unsafe` its writer vouches for the arguments, and `direct` keeps it from
/// being diverted.
macro_rules! syscall {
    (unsafe direct $($rest:tt)*) => { $crate::platform::sys::syscall!(@call_directly $($rest)*) };
    (unsafe $($rest:tt)*) => { $crate::platform::sys::syscall!(@call $($rest)*) };
    (@$way:ident $number:ident $(, $argument:expr)* $(,)?) => {{
        use $crate::platform::sys;
        // Unlike `let`, this keeps alive a temporary that an argument points to.
        match sys::Call::new(libc::$number, &[$(sys::Word::word($argument)),*]) {
            // SAFETY: the writer's promise.
            call => unsafe { sys::$way(call) },
        }
    }};
}
pub(crate) use syscall;

pub fn errno() -> Ptr<c_int> {
    // SAFETY: it takes nothing and gives the address of the calling thread's `errno`.
    unsafe { Ptr::at(libc::__errno_location().expose_provenance() as u64) }
}

pub fn keeping_errno<R>(work: impl FnOnce() -> R) -> R {
    let before = errno().read();
    let result = work();
    errno().write(before);
    result
}

/// The kernel's form of an error.
pub const fn error(number: c_int) -> isize {
    -(number as isize)
}

/// Turns the kernel's form of a result into the C library's.
pub fn to_libc(result: isize) -> isize {
    if !(-4095..0).contains(&result) {
        return result;
    }
    errno().write(-result as c_int);
    -1
}

/// The same, for a function that gives an `int`.
pub fn to_int(result: isize) -> c_int {
    to_libc(result) as c_int
}

/// The kernel's form of what a function of the C library's kind gives. `errno` stays as it was.
pub fn from_libc(call: impl FnOnce() -> isize) -> isize {
    keeping_errno(|| match call() {
        -1 => error(errno().read()),
        result => result,
    })
}

pub fn to_io(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result as i32))
}

pub fn pid() -> c_int {
    syscall!(unsafe direct SYS_getpid) as c_int
}

/// The machine's monotonic clock, in nanoseconds.
pub fn real_time() -> u64 {
    let mut time = timespec(0);
    syscall!(unsafe direct SYS_clock_gettime, libc::CLOCK_MONOTONIC, Ptr::to(&mut time));
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

pub const SECOND: u64 = 1_000_000_000;

pub fn timespec(nanoseconds: u64) -> libc::timespec {
    libc::timespec { tv_sec: (nanoseconds / SECOND) as i64, tv_nsec: (nanoseconds % SECOND) as i64 }
}

/// The kernel kills a process that has the signal blocked by which a call, or a way into a library, is trapped.
pub const BLOCKABLE: u64 = !(1 << (libc::SIGSYS - 1) | 1 << (libc::SIGSEGV - 1));

/// Changes the kernel thread's signal mask, and gives the old one.
pub fn mask_signals(how: c_int, set: u64) -> u64 {
    let (mut set, mut old) = (set & BLOCKABLE, 0u64);
    syscall!(unsafe SYS_rt_sigprocmask, how, Ptr::to(&mut set), Ptr::to(&mut old), 8);
    old
}

/// Sets it for a moment of the runtime's own. The call is never diverted.
pub fn set_signal_mask(set: u64) {
    let mut set = set & BLOCKABLE;
    syscall!(unsafe direct SYS_rt_sigprocmask, libc::SIG_SETMASK, Ptr::to(&mut set), 0, 8);
}

pub fn exit(status: c_int) -> ! {
    loop {
        syscall!(unsafe SYS_exit_group, status);
    }
}

/// Writes one line to stderr.
pub fn say(message: &str) {
    // With stderr closed there is nobody to tell.
    let _ = io::Write::write_all(&mut Descriptor(2), format!("c11trace: {message}\n").as_bytes());
}

pub fn fail(status: c_int, message: &str) -> ! {
    say(message);
    exit(status)
}

unsafe extern "C" {
    safe static stdout: Ptr;
    safe static stderr: Ptr;
    safe fn fflush_unlocked(stream: Ptr) -> c_int;
}

/// Whether a stream is stdout or stderr, or is null.
pub fn is_for_output(stream: u64) -> bool {
    [0, stdout.address(), stderr.address()].contains(&stream)
}

/// Lets the program's last output out of its buffer, without the lock that a stopped thread may hold.
pub fn flush_stdout() {
    fflush_unlocked(stdout);
}

/// What to do when the system refuses a process or a thread.
pub const RAISE_LIMITS: &str = "raise the limit on processes (ulimit -u, or a container's pids.max) or on \
     memory (ulimit -v), or run fewer jobs";

/// An open file.
pub struct Descriptor(pub c_int);

impl Descriptor {
    /// Opens a file for the length of `work`.
    pub fn with<R>(
        path: &CStr,
        flags: c_int,
        work: impl FnOnce(&mut Self) -> io::Result<R>,
    ) -> io::Result<R> {
        let opened =
            syscall!(unsafe SYS_openat, libc::AT_FDCWD, path, flags | libc::O_CLOEXEC, 0o666);
        let mut file = Self(to_io(opened)? as c_int);
        let result = work(&mut file);
        let closed = to_io(syscall!(unsafe SYS_close, file.0));
        result.and_then(|result| closed.map(|_| result))
    }
}

impl io::Read for Descriptor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        to_io(syscall!(unsafe SYS_read, self.0, Ptr::to_slice(buffer), buffer.len()))
    }
}

impl io::Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        to_io(syscall!(unsafe SYS_write, self.0, bytes.as_ptr().expose_provenance(), bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
