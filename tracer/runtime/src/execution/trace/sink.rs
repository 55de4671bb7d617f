//! Where a trace's bytes go.
//!
//! A file is opened anew by its absolute path for each frame. The runtime thus holds no descriptor
//! that the program could close or replace, and does not care where the program changes folder to.

use std::ffi::CString;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Release;

use libc::AT_FDCWD;

use crate::platform::heartbeat::Heartbeat;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::sys::{self, Descriptor, syscall};

/// Where the traces of forks go: to `prefix`, then the fork's name, then `suffix`.
#[derive(Clone)]
pub struct TracePaths {
    pub prefix: Vec<u8>,
    pub suffix: &'static str,
}

impl TracePaths {
    pub fn of(&self, name: &str) -> Vec<u8> {
        [&self.prefix, name.as_bytes(), self.suffix.as_bytes()].concat()
    }
}

pub enum Target {
    File {
        path: CString,
        shown: String,
    },
    /// Memory that `c11run` reads.
    Shared {
        start: Ptr,
        capacity: u64,
        heartbeat: &'static Heartbeat,
    },
}

pub struct Sink {
    pub target: Target,
    pub bytes: u64,
    /// Whether it is a file that `c11run` collects.
    pub is_collected: bool,
}

impl Sink {
    /// Creates the file at `path`. Unless it may `replace` one, it fails if there is one already.
    pub fn create(path: &[u8], replace: bool) -> io::Result<Self> {
        let mut absolute = Vec::new();
        if !path.starts_with(b"/") {
            absolute.resize(4096, 0);
            let length = sys::to_io(
                syscall!(unsafe SYS_getcwd, Ptr::to_slice(&mut absolute), absolute.len()),
            )?;
            absolute.truncate(length - 1);
            absolute.push(b'/');
        }
        absolute.extend(path);
        let (shown, path) = (String::from_utf8_lossy(path).into_owned(), CString::new(absolute)?);
        let flags =
            libc::O_WRONLY | libc::O_CREAT | if replace { libc::O_TRUNC } else { libc::O_EXCL };
        Descriptor::with(&path, flags, |_| Ok(()))?;
        Ok(Self { target: Target::File { path, shown }, bytes: 0, is_collected: false })
    }

    pub fn exists(path: &[u8]) -> bool {
        CString::new(path).is_ok_and(|path| {
            syscall!(unsafe SYS_faccessat, AT_FDCWD, path.as_c_str(), libc::F_OK) == 0
        })
    }

    /// Deletes a file that will not be needed.
    pub fn remove(self) {
        if let Target::File { path, .. } = self.target {
            syscall!(unsafe SYS_unlinkat, AT_FDCWD, path.as_c_str(), 0);
        }
    }

    /// The places for the traces of forks, if this is an ordinary file.
    pub fn paths_beside(&self) -> Option<TracePaths> {
        const SUFFIX: &str = ".c11trace";
        let Target::File { path, .. } = &self.target else { return None };
        let mut status = libc::stat::zeroed();
        syscall!(unsafe SYS_newfstatat, AT_FDCWD, path.as_c_str(), Ptr::to(&mut status), libc::AT_SYMLINK_NOFOLLOW);
        let prefix = path.as_bytes().strip_suffix(SUFFIX.as_bytes()).unwrap_or(path.as_bytes());
        let is_ordinary = status.st_mode & libc::S_IFMT == libc::S_IFREG;
        is_ordinary.then(|| TracePaths { prefix: prefix.into(), suffix: SUFFIX })
    }

    /// The most that it can hold.
    pub fn capacity(&self) -> u64 {
        match self.target {
            Target::File { .. } => u64::MAX,
            Target::Shared { capacity, .. } => capacity,
        }
    }

    /// Takes back all but the first `bytes`.
    pub fn truncate(&mut self, bytes: u64) {
        self.bytes = bytes;
        match &self.target {
            Target::File { path, .. } => _ = syscall!(unsafe SYS_truncate, path.as_c_str(), bytes),
            Target::Shared { heartbeat, .. } => heartbeat.trace_bytes.store(bytes, Release),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let end = self.bytes + bytes.len() as u64;
        match &self.target {
            Target::File { path, .. } => {
                let written = Descriptor::with(path, libc::O_WRONLY | libc::O_APPEND, |file| {
                    file.write_all(bytes)
                });
                // This tells a lost trace from a killed process, and needs no room and no descriptor.
                if written.is_err() && self.is_collected {
                    syscall!(unsafe SYS_fchmodat, AT_FDCWD, path.as_c_str(), libc::S_IRUSR);
                }
                written?;
            }
            Target::Shared { capacity, .. } if end > *capacity => {
                return Err(io::ErrorKind::StorageFull.into());
            }
            Target::Shared { start, heartbeat, .. } => {
                start.add(self.bytes as usize).write_slice(bytes);
                heartbeat.trace_bytes.store(end, Release);
            }
        }
        self.bytes = end;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
