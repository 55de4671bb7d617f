//! A scratch copy of the process, which can change nothing outside itself and gives one answer.

use std::ffi::c_int;
use std::io::{Read, Write};

use super::pointer::Ptr;
use super::sys::{self, Call, syscall};
use super::{accounting, dispatch, procfs};

/// The seconds of processor time after which a copy is killed.
const MOST_SECONDS: u64 = 1;
/// The status of a copy that has come to something which it may not do.
const BARRED: c_int = 0;

pub enum Forked {
    /// This is the copy.
    Copy(Answer),
    /// The copy has ended with this answer. There is none if it came to a system call, or crashed.
    Answered(Vec<u8>),
    Failed,
}

/// Where a copy's answer goes.
pub struct Answer(Pipe);

struct Pipe(c_int);

/// Makes a copy, and waits for its end. The program hears nothing of it, and a reset is still possible.
pub fn fork() -> Forked {
    let mut ends = [0 as c_int; 2];
    let flags = libc::O_CLOEXEC | libc::O_NONBLOCK;
    if !dispatch::is_on() || syscall!(unsafe direct SYS_pipe2, Ptr::to(&mut ends), flags) < 0 {
        return Forked::Failed;
    }
    let [mut reader, writer] = ends.map(Pipe);
    // With no signal for its end, it is no child for the program's `wait`.
    let copy = syscall!(unsafe direct SYS_clone, 0, 0, 0, 0, 0);
    if copy == 0 {
        confine();
        return Forked::Copy(Answer(writer));
    }
    drop(writer);
    let (mut status, mut answer) = (-1 as c_int, Vec::new());
    let mut wait =
        || syscall!(unsafe direct SYS_wait4, copy, Ptr::to(&mut status), libc::__WCLONE, 0);
    while copy > 0 && wait() == sys::error(libc::EINTR) {}
    match status == BARRED && reader.read_to_end(&mut answer).is_ok() {
        true => Forked::Answered(answer),
        false => Forked::Failed,
    }
}

/// Ends the copy with no answer.
pub fn give_up() -> ! {
    exit(BARRED)
}

/// Ends it so that its parent has [`Forked::Failed`].
pub fn fail() -> ! {
    exit(1)
}

fn exit(status: c_int) -> ! {
    loop {
        syscall!(unsafe direct SYS_exit_group, status);
    }
}

impl Answer {
    /// It must fit a pipe.
    pub fn give(&mut self, answer: &[u8]) -> ! {
        if self.0.write_all(answer).is_ok() { give_up() } else { fail() }
    }
}

fn confine() {
    accounting::stop();
    sys::set_signal_mask(u64::MAX);
    syscall!(unsafe direct SYS_setrlimit, libc::RLIMIT_CPU, Ptr::to(&mut [MOST_SECONDS; 2]));
    let mappings = procfs::mappings();
    for range in mappings.iter().filter(|it| it.shared && it.writable).map(|it| &it.range) {
        syscall!(unsafe direct SYS_mprotect, range.start, range.end - range.start, libc::PROT_READ);
    }
    dispatch::start();
    if mappings.is_empty() || !dispatch::is_on() {
        fail();
    }
    sys::divert(Some(only_private));
}

/// Makes the calls by which the runtime gets memory and returns from a fault, and gives up at any other.
unsafe fn only_private(call: Call) -> isize {
    let is_private = match call {
        Call(libc::SYS_mmap, [_, _, _, flags, ..]) => flags as c_int & libc::MAP_SHARED == 0,
        Call(libc::SYS_madvise, [_, _, advice, ..]) => advice as c_int != libc::MADV_REMOVE,
        Call(number, _) => matches!(number, libc::SYS_munmap | libc::SYS_rt_sigprocmask),
    };
    // SAFETY: the promise that `sys::call` was given.
    if is_private { unsafe { sys::call_directly(call) } } else { give_up() }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        sys::to_io(syscall!(unsafe direct SYS_read, self.0, Ptr::to_slice(buffer), buffer.len()))
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let start = bytes.as_ptr().expose_provenance();
        sys::to_io(syscall!(unsafe direct SYS_write, self.0, start, bytes.len()))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        syscall!(unsafe direct SYS_close, self.0);
    }
}
