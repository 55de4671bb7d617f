//! How `c11run` drives an instrumented program.
//!
//! `c11run` starts the program with [`SERVER_VARIABLE`] set to `SOCKET,MEMORY`, two inherited
//! descriptors. At its first hook the program becomes a server and sends [`Hello`] on the socket. For
//! each [`Plan`] that it receives it performs one execution, in a new process or in one that was
//! reset, and sends [`Done`]. The execution's trace is then in the memory file, from
//! [`TRACE_OFFSET`]. The server exits when the socket closes, and an execution dies with its server.
//! Executions share the server's stdin, stdout and stderr; `c11run` rewinds and drains them.
//!
//! With a plan, `c11run` may leave a *batch* of more plans at [`BATCH_OFFSET`]. After a small execution that
//! has touched nothing but its output, the program then puts a [`Shelved`] at [`SHELF_OFFSET`] and takes the
//! next of those plans, without a word. It sends `Done` for the first execution that it does not shelve.

use std::io::{self, Read, Write};

use bincode::{Decode, Encode};

use crate::frame::{BINCODE, table_bytes};
use crate::search::PrefixEvent;
use crate::tables::{Action, Change, Choice};
use crate::{limits, options, v1};

/// The version of this protocol, and of the trace format that comes through it.
pub const PROTOCOL: u32 = 3;
/// The environment variable that makes a program a server.
pub const SERVER_VARIABLE: &str = "C11TRACE_SERVER";
/// The environment variable that names a file with one [`Plan`], as [`Plan::send`] writes it. The program
/// carries it out in its own process, which suits a debugger.
pub const PLAN_VARIABLE: &str = "C11TRACE_PLAN";
/// The environment variable that names the folder through which an execution's other processes take
/// part. Each reads the [`Plan`] in [`PLAN_FILE`], and writes its trace to a file there that has
/// the process's [name](crate::Process::name).
pub const FOLDER_VARIABLE: &str = "C11TRACE_EXECUTION";
/// See [`FOLDER_VARIABLE`]. No process has this name.
pub const PLAN_FILE: &str = "plan";
/// Sent by `kill`, this signal asks a process to end its trace and exit. A server ignores it.
pub const STOP_SIGNAL: i32 = 63;
/// The environment variable that names the folder in which a process that was not linked with the runtime
/// says that it needs it.
pub const HOSTS_VARIABLE: &str = "C11TRACE_HOSTS";
/// The file name of the library that says so.
pub const SCOUT: &str = "libc11trace-scout.so";
/// That of the runtime which then takes its place.
pub const PRELOADED: &str = "libc11trace-whole.so";
/// The environment variable that limits the ways in which a server starts its executions.
pub const RESTART_VARIABLE: &str = "C11TRACE_RESTART";
/// The environment variable that gives the path of `c11run`, for a program that explores itself.
pub const RUNNER_VARIABLE: &str = "C11TRACE_C11RUN";
/// The first argument with which such a program starts `c11run`. Its path follows, then its own `argv`.
pub const EXPLORE_FLAG: &str = "--explore-self";
/// The ELF section that marks an instrumented program.
pub const MARKER_SECTION: &str = ".c11trace";
/// Where the memory file has the steps of the execution under way, as a native 64-bit word.
pub const STEPS_OFFSET: usize = 0;
/// Where it has the length of that execution's trace so far, likewise.
pub const TRACE_BYTES_OFFSET: usize = 8;
/// Where it has three native 32-bit words: the bytes of the batch, those taken so far, and those of the shelf.
pub const BATCH_COUNTS_OFFSET: usize = 48;
/// Where it has those two, and where they end at the latest. Only a trace that is not shelved comes so far.
pub const BATCH_OFFSET: usize = 1 << 20;
/// See [`BATCH_OFFSET`].
pub const SHELF_OFFSET: usize = 3 << 19;
/// See [`BATCH_OFFSET`].
pub const SHELF_END: usize = 4 << 20;
/// Where it has the trace. The server keeps the rest of the bytes before that for itself.
pub const TRACE_OFFSET: usize = 64;

/// Once a trace is longer than this, the runtime reads none of it back, and changes only its last frame.
/// `c11run` may then take the rest out of the memory file.
pub const SETTLED_TRACE_BYTES: u64 = 32 << 20;

/// The server's first message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Hello {
    /// The runtime's [`PROTOCOL`].
    pub protocol: u32,
}

/// One execution to perform.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Plan {
    /// Its options, in the syntax of `C11TRACE_OPTIONS`, which is itself ignored.
    pub options: String,
    /// Choices to take in place of a strategy's.
    pub script: Option<Vec<Choice>>,
    /// Orders to override.
    pub changes: Vec<Change>,
    /// Raise `SIGTRAP` at the event with this number, in the hook that records it. A number past the
    /// last event raises it where the execution ends, on the stack of a thread that is to blame.
    pub trap: Option<u32>,
    /// The [name](crate::Process::name) of the process that the script, the trap and `events` are
    /// for. It is empty for the first. The others choose by the seed.
    pub process: String,
    /// Cut the execution off after this many events.
    pub events: Option<u32>,
    /// With the option `search`, the events to begin with. The trace's ending then has a log.
    pub prefix: Option<Vec<PrefixEvent>>,
}

impl Plan {
    /// Writes it for a runtime of this protocol or a later one. The options that protocol 2 lacks follow
    /// the plan, where such a runtime does not look.
    ///
    /// # Errors
    /// The sink's.
    pub fn send(&self, sink: impl Write, protocol: u32) -> io::Result<()> {
        let mut plan = self.clone();
        let later = options::take_later(&mut plan.options);
        if protocol == 1 {
            plan.options = v1::options(&plan.options);
        }
        if let Some(script) = plan.script.as_mut().filter(|_| protocol < 3) {
            script.retain(|choice| {
                !matches!(
                    choice.action,
                    Action::Interrupt(_)
                        | Action::Bursts(_)
                        | Action::Promise(_)
                        | Action::Witness(..)
                )
            });
        }
        send(sink, &(plan, later))
    }

    /// Reads what [`Self::send`] has written.
    ///
    /// # Errors
    /// As for [`receive`].
    pub fn receive(source: impl Read) -> io::Result<Self> {
        let (mut plan, later): (Self, String) = receive(source)?;
        plan.options += &later;
        Ok(plan)
    }
}

/// An execution is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Done {
    /// Its status from `waitpid`.
    pub status: i32,
    /// The length of its trace, which has no ending if it was killed outright.
    pub trace_bytes: u64,
}

/// An execution of a batch is over.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Shelved {
    /// As in [`Done`].
    pub status: i32,
    /// The bytes that it wrote to stdout and to stderr.
    pub output_bytes: [u16; 2],
    /// Its whole trace.
    pub trace: Vec<u8>,
}

/// Writes one message, behind its length.
///
/// # Errors
/// The sink's.
pub fn send(mut sink: impl Write, message: &impl Encode) -> io::Result<()> {
    let body = table_bytes(message);
    sink.write_all(&[&(body.len() as u32).to_le_bytes()[..], &body].concat())
}

/// Reads one message.
///
/// # Errors
/// The source's (`UnexpectedEof` once the other side has gone), or `InvalidData`.
pub fn receive<T: Decode<()>>(mut source: impl Read) -> io::Result<T> {
    let invalid = || io::Error::new(io::ErrorKind::InvalidData, "not a c11trace control message");
    let mut length = [0; 4];
    source.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    if length > limits::TABLE_BYTES {
        return Err(invalid());
    }
    let mut body = vec![0; length];
    source.read_exact(&mut body)?;
    bincode::decode_from_slice(&body, BINCODE).map(|(message, _)| message).map_err(|_| invalid())
}
