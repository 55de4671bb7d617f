//! Starting in a *host*: a program that was not linked with the runtime, and loads instrumented code.
//!
//! The build also links the runtime as two shared libraries. `c11run` preloads the *scout*, which shows only
//! the hooks and so changes nothing. A process that calls one leaves a mark for its executable, and ends.
//! When `c11run` tries again, the scout starts that executable afresh with the whole runtime in its place.

use std::ffi::{CString, c_int};

use c11trace_format::control::{HOSTS_VARIABLE, PRELOADED, SCOUT};

use super::{preinit, process};
use crate::execution::{Entry, Execution};
use crate::platform::image::Image;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::procfs;
use crate::platform::sys::{self, syscall};

/// The loader calls one of these before any other library's constructor.
#[unsafe(export_name = "__c11trace_start_scout")]
#[unsafe(link_section = ".text.c11trace")]
extern "C" fn start_scout(_: c_int, arguments: Ptr<Ptr>, environment: Ptr<Ptr>) {
    process::keep_strings(arguments, environment);
    Entry::start_with(leave_mark);
    if mark().is_some_and(|mark| syscall!(unsafe SYS_access, &*mark, libc::F_OK) == 0)
        && let Ok(executable) = CString::new(procfs::executable())
    {
        preload(PRELOADED, SCOUT);
        syscall!(unsafe SYS_execve, &*executable, arguments, environment);
        sys::fail(2, &format!("cannot start {} again", executable.to_string_lossy()));
    }
}

#[unsafe(export_name = "__c11trace_start_preloaded")]
#[unsafe(link_section = ".text.c11trace")]
extern "C" fn start_preloaded(count: c_int, arguments: Ptr<Ptr>, environment: Ptr<Ptr>) {
    // The host's code will be guarded.
    Image::with_runtime().bind_past(&Image::all()[0].extent());
    preinit::before_any_constructor(count, arguments, environment);
    preload(SCOUT, PRELOADED);
}

/// Changes the environment in place. The two names are equally long.
fn preload(library: &str, instead_of: &str) {
    let list = process::variable("LD_PRELOAD").unwrap_or_default();
    if let Some(at) = memchr::memmem::find(&list.c_bytes(), instead_of.as_bytes()) {
        list.add(at).write_slice(library.as_bytes());
    }
}

/// The file that says that this executable is a host.
fn mark() -> Option<CString> {
    let (folder, mut status) = (process::variable(HOSTS_VARIABLE)?.c_bytes(), libc::stat::zeroed());
    (syscall!(unsafe SYS_stat, c"/proc/self/exe", Ptr::to(&mut status)) == 0).then_some(())?;
    CString::new([folder, format!("/{}-{}", status.st_dev, status.st_ino).into()].concat()).ok()
}

fn leave_mark() -> Execution {
    let flags = libc::O_CREAT | libc::O_EXCL | libc::O_WRONLY;
    match mark().map(|mark| syscall!(unsafe SYS_open, &*mark, flags, 0o600)) {
        Some(made) if made >= 0 || made == sys::error(libc::EEXIST) => sys::exit(2),
        _ => sys::fail(
            2,
            &format!("instrumented code was loaded by a process that has lost {HOSTS_VARIABLE}"),
        ),
    }
}
