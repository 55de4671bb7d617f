//! Joining an execution that `c11run` has under way, as a program that a script or another process
//! of it has started.

use std::ffi::{OsStr, c_int};
use std::io;
use std::os::unix::ffi::OsStrExt;

use c11trace_format::control::{FOLDER_VARIABLE, PLAN_FILE, Plan};

use super::process;
use crate::execution::trace::sink::{Sink, TracePaths};
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::procfs;
use crate::platform::sys::{self, error, syscall};

/// Keeps a name with its forks within what a file system allows.
const LONGEST_PROGRAM_NAME: usize = 64;

/// The folder that the processes of one execution share, with a slash at its end.
pub struct Folder(Vec<u8>);

impl Folder {
    /// A parent may give its child an environment of its own making, so ancestors are asked too.
    pub fn find() -> Option<Self> {
        let own = process::variable(FOLDER_VARIABLE).map(Ptr::c_bytes);
        let path = own.or_else(|| procfs::ancestors_variable(FOLDER_VARIABLE))?;
        (!path.is_empty()).then(|| Self([&path[..], b"/"].concat()))
    }

    pub fn trace_paths(&self) -> TracePaths {
        TracePaths { prefix: self.0.clone(), suffix: "" }
    }

    /// Whether this process is all of the execution: the one that `c11run` started, or what a script
    /// has replaced itself with before it started anything instrumented.
    pub fn holds_only_this_process(&self, socket: c_int) -> bool {
        let (mut peer, mut size) = ([0; 3], size_of::<libc::ucred>() as libc::socklen_t);
        let (level, option) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
        syscall!(
            unsafe SYS_getsockopt,
            socket,
            level,
            option,
            Ptr::<[c_int; 3]>::to(&mut peer),
            Ptr::to(&mut size)
        );
        let (mut info, flags) =
            (libc::siginfo_t::zeroed(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
        let entries = std::fs::read_dir(OsStr::from_bytes(&self.0)).into_iter().flatten().flatten();
        syscall!(unsafe SYS_getppid) == peer[0] as isize
            && syscall!(unsafe SYS_waitid, libc::P_ALL, 0, Ptr::to(&mut info), flags, 0)
                == error(libc::ECHILD)
            && entries.into_iter().all(|entry| entry.file_name() == PLAN_FILE)
    }

    /// Gives the process's name, the execution's plan and the place for the trace.
    pub fn join(&self) -> (String, Plan, Sink) {
        let plan = super::read_plan(&[&self.0, PLAN_FILE.as_bytes()].concat());
        let path = procfs::executable();
        let file_name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let tame = |&byte: &u8| {
            if byte.is_ascii_alphanumeric() || byte == b'-' { char::from(byte) } else { '_' }
        };
        let program: String = file_name.iter().take(LONGEST_PROGRAM_NAME).map(tame).collect();
        for start in 1u64.. {
            let name = format!("{program}#{start}");
            match Sink::create(&[&self.0, name.as_bytes()].concat(), false) {
                Ok(sink) => return (name, plan, Sink { is_collected: true, ..sink }),
                Err(why) if why.kind() == io::ErrorKind::AlreadyExists => {}
                Err(why) => {
                    sys::fail(2, &format!("cannot give c11run the trace of {program}: {why}"))
                }
            }
        }
        unreachable!("a folder holds fewer files than that")
    }
}
