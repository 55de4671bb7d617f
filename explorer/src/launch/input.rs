//! Gives every execution the same stdin.
//!
//! A file is reopened for each server and rewound. A pipe or terminal may never end, so it is left
//! alone until an execution shows, by consuming a decoy, that the program reads its input. A program
//! that may be a tool, and so must run only once, has a pipe [relayed](super::relay) to it the first time.

use std::fs::{File, FileTimes};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::{Mutex, OnceLock};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{MemfdFlags, memfd_create};

use super::relay::{self, Offered, Relay};

/// A stream is kept in memory, and may be endless.
const MOST_SPOOLED_BYTES: u64 = 256 << 20;

/// Our own stdin.
pub struct Input(Source);

enum Source {
    Empty,
    File { start: u64 },
    Stream { spool: OnceLock<Result<File, String>>, prompt: fn(), relay: Mutex<Relaying> },
}

#[derive(Default)]
enum Relaying {
    #[default]
    Off,
    Wanted,
    Begun(Relay),
}

/// One server's stdin. Its offset is shared with that server's executions.
pub struct ServerStdin {
    /// Open for reading.
    pub file: File,
    role: Role,
}

enum Role {
    Empty,
    Decoy,
    Relayed(Offered),
    Data { start: u64 },
}

impl Input {
    /// `prompt` is called before a stream is read, since a person may have to type it.
    pub fn of_this_process(prompt: fn()) -> Self {
        let Ok(mut stdin) = io::stdin().as_fd().try_clone_to_owned().map(File::from) else {
            return Self(Source::Empty);
        };
        let null = std::fs::metadata("/dev/null").map(|null| null.rdev()).ok();
        Self(match (stdin.metadata(), stdin.stream_position()) {
            (Ok(it), _) if it.file_type().is_char_device() && Some(it.rdev()) == null => {
                Source::Empty
            }
            (Ok(it), Ok(start)) if it.is_file() && reopen(&stdin).is_ok() => Source::File { start },
            _ => Source::Stream { spool: OnceLock::new(), prompt, relay: Mutex::default() },
        })
    }

    /// Has the next process that is started read a pipe as it comes.
    pub fn relay_once(&self) {
        let is_pipe = rustix::pipe::fcntl_getpipe_size(io::stdin()).is_ok();
        if let (Source::Stream { relay, .. }, true) = (&self.0, is_pipe) {
            relay.lock().iter_mut().for_each(|it| **it = Relaying::Wanted);
        }
    }

    /// A descriptor of its own for one process.
    pub fn open(&self) -> Result<ServerStdin> {
        let (mut file, role) = match &self.0 {
            Source::Empty => (File::open("/dev/null")?, Role::Empty),
            Source::File { start } => (reopen(&io::stdin())?, Role::Data { start: *start }),
            Source::Stream { spool, relay, .. } => match spool.get() {
                Some(Ok(spool)) => (reopen(spool)?, Role::Data { start: 0 }),
                Some(Err(why)) => return Err(anyhow!("{why}")),
                None => match relay.lock().as_deref_mut() {
                    Ok(relaying @ Relaying::Wanted) => {
                        let source = io::stdin().as_fd().try_clone_to_owned()?.into();
                        let (file, offered, relay) =
                            relay::start(source, MOST_SPOOLED_BYTES as usize + 1)?;
                        *relaying = Relaying::Begun(relay);
                        (file, Role::Relayed(offered))
                    }
                    _ => (decoy()?, Role::Decoy),
                },
            },
        };
        if let Role::Data { start } = role {
            file.seek(SeekFrom::Start(start))?;
        }
        Ok(ServerStdin { file, role })
    }

    /// Reads a stream to its end, once. Later servers get it, or report why they cannot.
    pub(super) fn spool(&self) {
        if let Source::Stream { spool, prompt, relay } = &self.0 {
            spool.get_or_init(|| {
                prompt();
                let relaying = relay.lock().map(|mut it| std::mem::take(&mut *it));
                read_to_end(relaying.unwrap_or_default()).map_err(|why| format!("{why:#}"))
            });
        }
    }
}

impl ServerStdin {
    /// Whether it holds input for the program.
    pub fn has_data(&self) -> bool {
        matches!(self.role, Role::Data { .. })
    }

    /// Makes the present offset the one to rewind to: a wrapper script may have read some already.
    pub(super) fn mark(&mut self) -> io::Result<()> {
        if let Role::Data { start } = &mut self.role {
            *start = self.file.stream_position()?;
        }
        Ok(())
    }

    pub(super) fn rewind(&mut self) -> io::Result<()> {
        if let Role::Data { start } = self.role {
            self.file.seek(SeekFrom::Start(start))?;
        }
        Ok(())
    }

    /// Whether it serves only one execution.
    pub(super) fn is_relayed(&self) -> bool {
        matches!(self.role, Role::Relayed(_))
    }

    /// Whether the program has read something that its other executions would not get. One that opens
    /// `/dev/stdin` has an offset of its own, and shows only in the time of the last access.
    pub(super) fn has_misled(&mut self) -> bool {
        match &self.role {
            Role::Decoy => {
                let accessed = self.file.metadata().and_then(|it| it.accessed());
                accessed.is_ok_and(|it| it != SystemTime::UNIX_EPOCH)
                    || self.file.stream_position().is_ok_and(|at| at != 0)
            }
            Role::Relayed(offered) => offered.is_read(&self.file),
            Role::Empty | Role::Data { .. } => false,
        }
    }
}

fn decoy() -> io::Result<File> {
    let mut decoy = memory_file()?;
    decoy.write_all(b"\n")?;
    decoy.set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH))?;
    reopen(&decoy)
}

fn read_to_end(relaying: Relaying) -> Result<File> {
    let taken = match relaying {
        Relaying::Begun(relay) => relay.join().map_err(|_| anyhow!("cannot pass stdin on"))??,
        Relaying::Off | Relaying::Wanted => Vec::new(),
    };
    let mut spool = memory_file()?;
    let copied = io::copy(&mut taken.chain(io::stdin()).take(MOST_SPOOLED_BYTES + 1), &mut spool);
    ensure!(
        copied.context("cannot read stdin for the program")? <= MOST_SPOOLED_BYTES,
        "stdin is a stream of more than {} MiB; save it to a file and redirect from that",
        MOST_SPOOLED_BYTES >> 20
    );
    Ok(spool)
}

fn memory_file() -> io::Result<File> {
    Ok(memfd_create("c11trace-stdin", MemfdFlags::CLOEXEC)?.into())
}

/// Unlike a duplicate, the result has an offset of its own and cannot be written.
fn reopen(file: &impl AsRawFd) -> io::Result<File> {
    File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
}
