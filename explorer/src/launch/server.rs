//! Our end of the control protocol: one server process, and the pipes that its executions write to.

use std::fs::File;
use std::io::{self, BufReader, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use c11trace_format::control::{self, Done, Hello, Plan, TRACE_OFFSET};
use c11trace_format::options;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{Errno, ioctl_fionbio};

use super::input::ServerStdin;
use super::process::Group;
use super::{Execution, Program};

/// What a pipe holds by default.
const PIPE_BYTES: usize = 64 << 10;
/// The most that a process can make a pipe hold, in reads of [`PIPE_BYTES`].
const MOST_PIPEFULS: usize = 16;
/// Most executions are over within this, and waking for their output would cost two more switches.
const QUIET_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 5_000_000 };
/// How often a longer wait asks whether to go on.
const WATCHFUL_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// When to stop waiting for a server.
#[derive(Clone, Copy)]
pub struct WaitLimit<'a> {
    pub limit: Option<Duration>,
    pub cancelled: &'a dyn Fn() -> bool,
}

/// Why a server gave no answer.
pub enum NoReply {
    Cancelled,
    Overdue,
    Gone,
    Broken(io::Error),
}

impl From<io::Error> for NoReply {
    fn from(why: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match why.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::Gone,
            _ => Self::Broken(why),
        }
    }
}

pub struct Server {
    group: Group,
    socket: BufReader<UnixStream>,
    memory: File,
    pub stdin: ServerStdin,
    /// Stdout and stderr, until nothing can write to them any more.
    pipes: [Option<PipeReader>; 2],
    buffer: Box<[u8]>,
}

impl Server {
    pub fn start(program: &Program) -> Result<Self> {
        let stdin = program.input.open()?;
        Self::spawn(program, stdin).with_context(|| format!("cannot start {}", program.name()))
    }

    fn spawn(program: &Program, stdin: ServerStdin) -> io::Result<Self> {
        let (socket, their_socket) = UnixStream::pair()?;
        let memory = File::from(memfd_create("c11trace", MemfdFlags::CLOEXEC)?);
        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        ioctl_fionbio(&stdout, true)?;
        ioctl_fionbio(&stderr, true)?;

        let mut command = program.command();
        // Symbols are bound once, not in every execution. Plans carry the options, so this variable
        // reaches only programs that an execution starts, which should leave no files.
        command.env("LD_BIND_NOW", "1").env(options::VARIABLE, "trace=/dev/null");
        command.stdin(stdin.file.try_clone()?).stdout(their_stdout).stderr(their_stderr);
        Ok(Self {
            group: Group::spawn(command, their_socket.as_fd(), memory.as_fd())?,
            socket: BufReader::new(socket),
            memory,
            stdin,
            pipes: [Some(stdout), Some(stderr)],
            buffer: vec![0; PIPE_BYTES].into(),
        })
    }

    /// Waits for the first message. What the program writes before that goes to `into`.
    pub fn hello(&mut self, into: &mut Execution, wait: WaitLimit<'_>) -> Result<Hello, NoReply> {
        self.wait(into, wait, false)?;
        let hello = control::receive(&mut self.socket)?;
        self.stdin.mark()?;
        Ok(hello)
    }

    pub fn execute(
        &mut self,
        plan: &Plan,
        into: &mut Execution,
        wait: WaitLimit<'_>,
    ) -> Result<(), NoReply> {
        let quiet = into.stdout.total().max(into.stderr.total()) < PIPE_BYTES as u64 / 2;
        self.stdin.rewind()?;
        control::send(self.socket.get_ref(), plan)?;
        self.wait(into, wait, quiet)?;
        let done: Done = control::receive(&mut self.socket)?;
        into.status = ExitStatus::from_raw(done.status);

        let bytes = usize::try_from(done.trace_bytes).unwrap_or(usize::MAX);
        let more = bytes.saturating_sub(into.trace.len());
        into.trace.try_reserve(more).map_err(io::Error::from)?;
        into.trace.resize(bytes, 0);
        self.memory.read_exact_at(&mut into.trace, TRACE_OFFSET as u64).map_err(NoReply::Broken)
    }

    /// Ends the server and says how it ended.
    pub fn kill(mut self) -> Option<ExitStatus> {
        self.group.kill()
    }

    /// Captures output until the socket has something to say.
    fn wait(
        &mut self,
        into: &mut Execution,
        wait: WaitLimit<'_>,
        quiet: bool,
    ) -> Result<(), NoReply> {
        into.stdout.clear();
        into.stderr.clear();
        if !(quiet && self.poll(false, &QUIET_WAIT)?) {
            let start = Instant::now();
            while !self.poll(true, &WATCHFUL_WAIT)? {
                self.drain(into)?;
                if (wait.cancelled)() {
                    return Err(NoReply::Cancelled);
                }
                if wait.limit.is_some_and(|limit| start.elapsed() > limit) {
                    return Err(NoReply::Overdue);
                }
            }
        }
        Ok(self.drain(into)?)
    }

    /// Whether the socket is ready.
    fn poll(&self, wake_for_output: bool, timeout: &Timespec) -> io::Result<bool> {
        let socket = self.socket.get_ref();
        let mut watched = std::array::from_fn::<_, 3, _>(|_| PollFd::new(socket, PollFlags::IN));
        let mut count = 1;
        for pipe in self.pipes.iter().flatten().filter(|_| wake_for_output) {
            watched[count] = PollFd::new(pipe, PollFlags::IN);
            count += 1;
        }
        match poll(&mut watched[..count], Some(timeout)) {
            Ok(_) => Ok(!watched[0].revents().is_empty()),
            Err(Errno::INTR) => Ok(false),
            Err(why) => Err(why.into()),
        }
    }

    /// Reads what the pipes hold now. The bound keeps an endless writer from holding us here.
    fn drain(&mut self, into: &mut Execution) -> io::Result<()> {
        for (slot, capture) in self.pipes.iter_mut().zip([&mut into.stdout, &mut into.stderr]) {
            for _ in 0..MOST_PIPEFULS {
                let Some(pipe) = slot else { break };
                match pipe.read(&mut self.buffer) {
                    Ok(0) => *slot = None,
                    Ok(count) => {
                        capture.push(&self.buffer[..count]);
                        if count < PIPE_BYTES {
                            break;
                        }
                    }
                    Err(why) if why.kind() == io::ErrorKind::WouldBlock => break,
                    Err(why) => return Err(why),
                }
            }
        }
        Ok(())
    }
}
