//! System calls made directly, which no interceptor sees and which leave `errno` alone.
//!
//! A result below zero is an error number. Arguments that are addresses follow the rules of
//! [`Ptr`]: they are the program's, or point to a live value of the right type.

use std::ffi::{CStr, c_int, c_long};
use std::io;

use super::global::Local;
use super::pointer::Ptr;

/// Something that fits an argument register.
pub trait Word: Copy {
    fn word(self) -> u64;
}

macro_rules! words {
    ($($type:ty)*) => {$(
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

/// A system call: its number and its arguments.
#[derive(Clone, Copy)]
pub struct Call(pub c_long, pub [u64; 6]);

/// Something that makes the runtime's calls in its place.
type Diversion = fn(Call) -> isize;

static DIVERSION: Local<Option<Diversion>> = Local::new(None);

/// Gives the one before.
pub fn divert(to: Option<Diversion>) -> Option<Diversion> {
    DIVERSION.with(|diversion| std::mem::replace(diversion, to))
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
#[inline]
pub fn call_directly(Call(number, [a, b, c, d, e, f]): Call) -> isize {
    let result;
    // SAFETY: see the module's comment. The kernel clobbers only rcx and r11.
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

impl Call {
    #[inline]
    pub fn new(number: c_long, given: &[u64]) -> Self {
        Self(number, std::array::from_fn(|at| given.get(at).copied().unwrap_or(0)))
    }
}

#[inline]
pub fn call(number: c_long, given: &[u64]) -> isize {
    DIVERSION.with(|diversion| *diversion).unwrap_or(call_directly)(Call::new(number, given))
}

macro_rules! direct_syscall {
    ($number:ident $(, $argument:expr)* $(,)?) => {
        $crate::platform::sys::call_directly($crate::platform::sys::Call::new(
            libc::$number,
            &[$($crate::platform::sys::Word::word($argument)),*],
        ))
    };
}
pub(crate) use direct_syscall;

macro_rules! syscall {
    ($number:ident $(, $argument:expr)* $(,)?) => {
        $crate::platform::sys::call(libc::$number, &[$($crate::platform::sys::Word::word($argument)),*])
    };
}
pub(crate) use syscall;

pub fn errno() -> Ptr<c_int> {
    // SAFETY: it takes nothing and only computes an address.
    Ptr::at(unsafe { libc::__errno_location() }.expose_provenance() as u64)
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

pub fn to_io(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result as i32))
}

pub fn pid() -> c_int {
    direct_syscall!(SYS_getpid) as c_int
}

/// The machine's monotonic clock, in nanoseconds.
pub fn real_time() -> u64 {
    let mut time = timespec(0);
    direct_syscall!(SYS_clock_gettime, libc::CLOCK_MONOTONIC, Ptr::to(&mut time));
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

pub const SECOND: u64 = 1_000_000_000;

pub fn timespec(nanoseconds: u64) -> libc::timespec {
    libc::timespec { tv_sec: (nanoseconds / SECOND) as i64, tv_nsec: (nanoseconds % SECOND) as i64 }
}

/// Changes the kernel thread's signal mask, and gives the old one.
pub fn mask_signals(how: c_int, mut set: u64) -> u64 {
    let mut old = 0u64;
    syscall!(SYS_rt_sigprocmask, how, Ptr::to(&mut set), Ptr::to(&mut old), 8);
    old
}

/// Sets it for a moment of the runtime's own. The call is never diverted.
pub fn set_signal_mask(mut set: u64) {
    direct_syscall!(SYS_rt_sigprocmask, libc::SIG_SETMASK, Ptr::to(&mut set), 0, 8);
}

pub fn exit(status: c_int) -> ! {
    loop {
        syscall!(SYS_exit_group, status);
    }
}

/// Stops in the debugger.
#[inline(always)]
pub fn trap() {
    // SAFETY: the instruction only raises SIGTRAP.
    unsafe { std::arch::asm!("int3") }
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

/// Lets the program's last output out of its buffer, without the lock that a stopped thread may hold.
pub fn flush_stdout() {
    unsafe extern "C" {
        safe static stdout: Ptr;
        safe fn fflush_unlocked(stream: Ptr) -> c_int;
    }
    fflush_unlocked(stdout);
}

/// An open file.
pub struct Descriptor(pub c_int);

impl Descriptor {
    /// Opens a file for the length of `work`.
    pub fn with<R>(
        path: &CStr,
        flags: c_int,
        work: impl FnOnce(&mut Self) -> io::Result<R>,
    ) -> io::Result<R> {
        let opened = syscall!(SYS_openat, libc::AT_FDCWD, path, flags | libc::O_CLOEXEC, 0o666);
        let mut file = Self(to_io(opened)? as c_int);
        let result = work(&mut file);
        let closed = to_io(syscall!(SYS_close, file.0));
        result.and_then(|result| closed.map(|_| result))
    }
}

impl io::Read for Descriptor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        to_io(syscall!(SYS_read, self.0, Ptr::to_slice(buffer), buffer.len()))
    }
}

impl io::Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        to_io(syscall!(SYS_write, self.0, bytes.as_ptr().expose_provenance(), bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
