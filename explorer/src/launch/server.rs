//! Our end of the control protocol: one process that we started, and the pipes that it writes to.
//!
//! An instrumented program becomes a server for many executions. A script does not: it is one.

use std::fs::File;
use std::io::{self, BufReader, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use c11trace_format::control::{
    self, Done, Hello, PROTOCOL, Plan, SETTLED_TRACE_BYTES, STEPS_OFFSET, STOP_SIGNAL,
    TRACE_BYTES_OFFSET,
};
use c11trace_format::options;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{Errno, ioctl_fionbio};

use super::descendants::Descendant;
use super::input::ServerStdin;
use super::process::{self, Group};
use super::trace_bytes::{Spill, TraceBytes};
use super::{Capture, Program};

/// What a pipe holds by default.
const PIPE_BYTES: usize = 64 << 10;
/// The most that a process can make a pipe hold, in reads of [`PIPE_BYTES`].
const MOST_PIPEFULS: usize = 16;
/// Most executions are over within this, and waking for their output would cost two more switches.
const QUIET_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 5_000_000 };
/// How often a longer wait asks whether to go on.
const WATCHFUL_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
const NO_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 0 };
/// How often a supervisor that has caught up is shown the trace again.
const FOLLOWING: Duration = Duration::from_millis(200);

/// How long an execution has to obey a request to stop, before it is killed.
const STOP_GRACE: Duration = Duration::from_secs(3);
/// How long the end of a script is waited for once it has closed the socket, and the other way round.
const SCRIPT_GRACE: Duration = Duration::from_millis(200);

/// What one execution left behind.
#[derive(Clone, Debug, Default)]
pub struct Execution {
    pub status: ExitStatus,
    /// The first process's.
    pub trace: TraceBytes,
    pub descendants: Vec<Descendant>,
    /// The first process's `argv`.
    pub command: Vec<Vec<u8>>,
    /// See [`Program::target`].
    pub target: String,
    /// Whether it was asked to stop before its end.
    pub cut_off: bool,
    pub stdout: Capture,
    pub stderr: Capture,
}

impl Execution {
    /// One that has yet to run.
    pub fn of(program: &Program) -> Self {
        Self { command: program.words(), target: program.target().into(), ..Self::default() }
    }

    /// Those of its first process.
    pub fn steps(&self) -> u64 {
        let ending = self.trace.open().and_then(|trace| trace.ending);
        ending.map_or(0, |ending| ending.counts.steps)
    }
}

/// Says what is to become of an execution that is taking a while. By default it goes on.
pub trait Supervisor {
    /// Whether to drop it.
    fn cancels(&self) -> bool {
        false
    }

    /// Whether to stop it and keep what it has done, given the steps of its first process.
    fn cuts_off(&self, _steps: u64) -> bool {
        false
    }

    /// Whether it wants to [`follow`](Self::follow) the trace of the first process.
    fn follows(&self) -> bool {
        false
    }

    /// Takes in that trace so far, and says whether it has caught up.
    fn follow(&self, _trace: &TraceBytes) -> bool {
        true
    }
}

impl Supervisor for () {}

/// When to stop waiting for a server.
#[derive(Clone, Copy)]
pub struct WaitLimit<'a> {
    pub limit: Option<Duration>,
    pub supervisor: &'a dyn Supervisor,
}

/// Why a server gave no answer.
pub enum NoReply {
    Cancelled,
    Overdue,
    /// It was asked to stop, and did not.
    Unstoppable,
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
    pub memory: File,
    spill: Spill,
    /// That of the runtime, once it has said hello.
    pub protocol: Option<u32>,
    pub stdin: ServerStdin,
    /// Stdout and stderr, until nothing can write to them any more.
    pipes: [Option<PipeReader>; 2],
    buffer: Box<[u8]>,
}

impl Server {
    pub fn start(program: &Program, command: Command) -> Result<Self> {
        let stdin = program.input.open()?;
        Self::spawn(command, stdin).with_context(|| format!("cannot start {}", program.name()))
    }

    fn spawn(mut command: Command, stdin: ServerStdin) -> io::Result<Self> {
        let (socket, their_socket) = UnixStream::pair()?;
        let memory = File::from(memfd_create("c11trace", MemfdFlags::CLOEXEC)?);
        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        ioctl_fionbio(&stdout, true)?;
        ioctl_fionbio(&stderr, true)?;

        // Plans carry the options, so this variable matters only to a program of the first protocol that
        // an execution starts.
        command.env(options::VARIABLE, "trace=/dev/null");
        command.stdin(stdin.file.try_clone()?).stdout(their_stdout).stderr(their_stderr);
        Ok(Self {
            group: Group::spawn(command, their_socket.as_fd(), memory.as_fd())?,
            socket: BufReader::new(socket),
            memory,
            spill: Spill::default(),
            protocol: None,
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
        // The count of a long trace must not be taken for this one's, while the server gets ready.
        if into.trace.len() as u64 > SETTLED_TRACE_BYTES {
            self.memory.write_all_at(&[0; 8], TRACE_BYTES_OFFSET as u64)?;
        }
        plan.send(self.socket.get_ref(), self.protocol.unwrap_or(PROTOCOL))?;
        self.wait(into, wait, quiet)?;
        let done: Done = control::receive(&mut self.socket)?;
        into.status = ExitStatus::from_raw(done.status);
        self.read_trace(done.trace_bytes, into)
    }

    /// Kills an execution that does not stop, and takes the part of its trace that is written.
    pub fn salvage(mut self, into: &mut Execution) -> Result<(), NoReply> {
        self.group.kill();
        into.status = ExitStatus::from_raw(libc::SIGKILL);
        self.read_trace(self.counter(TRACE_BYTES_OFFSET), into)
    }

    /// One of the counts that the memory file has of the execution under way.
    fn counter(&self, offset: usize) -> u64 {
        let mut word = [0; 8];
        // Until a server has sized the file, there is nothing to count.
        drop(self.memory.read_exact_at(&mut word, offset as u64));
        u64::from_ne_bytes(word)
    }

    /// Waits for a script that has closed the socket to end. Its processes are left alone.
    pub fn await_end(
        &mut self,
        into: &mut Execution,
        wait: WaitLimit<'_>,
    ) -> Result<ExitStatus, NoReply> {
        let (start, mut stopped_at) = (Instant::now(), None);
        loop {
            let ended = self.group.ended();
            self.drain(into)?;
            if let Some(status) = ended {
                return Ok(status);
            }
            self.supervise(into, wait, start, &mut stopped_at)?;
            std::thread::sleep((start.elapsed() / 8).min(SCRIPT_GRACE));
        }
    }

    fn supervise(
        &self,
        into: &mut Execution,
        wait: WaitLimit<'_>,
        start: Instant,
        stopped_at: &mut Option<Instant>,
    ) -> Result<(), NoReply> {
        if wait.supervisor.cancels() || process::interrupted() {
            return Err(NoReply::Cancelled);
        }
        into.cut_off = into.cut_off || wait.supervisor.cuts_off(self.counter(STEPS_OFFSET));
        if into.cut_off {
            let since = stopped_at.get_or_insert_with(Instant::now);
            // The first protocol has no such request.
            if self.protocol == Some(1) || since.elapsed() > STOP_GRACE {
                return Err(NoReply::Unstoppable);
            }
            self.group.signal(STOP_SIGNAL);
        } else if wait.limit.is_some_and(|limit| start.elapsed() > limit) {
            return Err(NoReply::Overdue);
        }
        Ok(())
    }

    fn read_trace(&mut self, bytes: u64, into: &mut Execution) -> Result<(), NoReply> {
        into.trace = self.spill.finish(&self.memory, bytes).map_err(NoReply::Broken)?;
        Ok(())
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
            let (start, mut stopped_at, mut ended_at) = (Instant::now(), None, None);
            let (mut has_caught_up, mut followed_at) = (true, start);
            while !self.poll(true, if has_caught_up { &WATCHFUL_WAIT } else { &NO_WAIT })? {
                self.drain(into)?;
                self.supervise(into, wait, start, &mut stopped_at)?;
                // The first protocol does not promise the count.
                if self.protocol.is_some_and(|protocol| protocol > 1) {
                    let length = self.counter(TRACE_BYTES_OFFSET);
                    self.spill.keep_up(&self.memory, length);
                    if wait.supervisor.follows()
                        && (!has_caught_up || followed_at.elapsed() >= FOLLOWING)
                    {
                        let trace = self.spill.so_far(&self.memory, length);
                        has_caught_up = trace.is_none_or(|trace| wait.supervisor.follow(trace));
                        followed_at = Instant::now();
                    }
                }
                // What a script has left running in the background holds the socket open.
                if self.protocol.is_none()
                    && self.group.ended().is_some()
                    && ended_at.get_or_insert_with(Instant::now).elapsed() > SCRIPT_GRACE
                {
                    return Err(NoReply::Gone);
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
