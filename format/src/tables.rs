//! What a trace says besides its events: how the execution began and how it ended.
//!
//! The order of fields and variants is the file format. Changing it takes a new version.

use bincode::de::{BorrowDecoder, Decoder};
use bincode::error::DecodeError;
use bincode::{BorrowDecode, Decode, Encode};

use crate::event::{Age, Order, Pc, ThreadId};
use crate::options::Model;

/// The first frame of a trace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Header {
    /// The model whose axioms the execution obeys.
    pub model: Model,
    /// The seed.
    pub seed: u64,
    /// Every option that shaped the execution, in the syntax of `C11TRACE_OPTIONS`.
    pub options: String,
    /// The program's name and arguments.
    pub command: Vec<Vec<u8>>,
    /// Orders that were overridden. The events have the orders as changed.
    pub changes: Vec<Change>,
    /// Which of the execution's processes this is, unless it is the first.
    pub process: Option<Process>,
    /// ThreadSanitizer's options and suppressions, as the program had them.
    pub sanitizer: crate::sanitizer::Setup,
}

/// A process that the first one of an execution started, directly or not. Its trace holds what it did
/// after its `fork` or `exec`, and the rest of its [`Header`] describes the whole execution.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Process {
    /// The same whenever the execution is repeated. `helper#2` is the second start of a program
    /// called `helper`, `helper#2+1` the first fork of that, and `+1` the first fork of the first process.
    pub name: String,
    /// Its own name and arguments.
    pub command: Vec<Vec<u8>>,
    /// Its process id, or 0 in a trace that `c11run` saved.
    pub id: i32,
    /// Whether the way in which it ended is the execution's, as for the one program of a script.
    /// Otherwise its failure is for its parent to judge.
    pub ends_execution: bool,
}

impl std::fmt::Display for Process {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let relation = if self.name.contains('+') { "a fork of" } else { "started as" };
        let command = self.command.join(&b' ');
        write!(
            out,
            "process {}, {relation} `{:.120}`",
            self.name,
            String::from_utf8_lossy(&command)
        )
    }
}

/// An executable or shared library. The first of a trace is the program.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Module {
    /// Where it was loaded from.
    pub path: Vec<u8>,
    /// Its GNU build id, or nothing.
    pub build_id: Vec<u8>,
    /// What the loader added to the addresses in the file.
    pub bias: u64,
    /// Its lowest address in memory.
    pub start: u64,
    /// One past its highest.
    pub end: u64,
}

/// Another ordering at one site, applied without recompiling.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Change {
    /// Applies to atomic accesses and fences whose stack starts with these, innermost first. More than one
    /// tells apart the callers of a library function that was not inlined.
    pub stack: Vec<Pc>,
    /// What to do there.
    pub fix: Fix,
}

/// A way to change an atomic access or a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Fix {
    /// Make it at least this strong, also where it is a compare-exchange that fails.
    Order(Order),
    /// Run a fence just before it.
    FenceBefore(Order),
    /// Run a fence just after it.
    FenceAfter(Order),
    /// Make it at most this strong, in the same way. A relaxed fence is none.
    AtMost(Order),
}

/// A decision that departs from the plain course, which is to keep running the same thread, to read
/// the newest store and to do nothing spurious. A list of these is a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Choice {
    /// The running thread, counted in order of creation from 0 for the main thread.
    pub thread: u32,
    /// How many visible operations it had begun. Fences do not count, so that a script still fits
    /// a program that has gained one.
    pub step: u32,
    /// How many decisions it had met since then.
    pub decision: u32,
    /// What was decided.
    pub action: Action,
}

/// What a [`Choice`] decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Action {
    /// Take the processor from a thread that could go on, and run this one (in order of creation).
    Preempt(u32),
    /// Run this thread, as the running one blocks, yields or ends.
    Resume(u32),
    /// Read this store instead of the newest.
    Read(Age),
    /// Take this alternative, above 0: fail or wake spuriously, time out, or wake a later waiter.
    Other(u32),
    /// Put this seq_cst access or fence in S before that many others, instead of at the end.
    Insert(u32),
    /// As the running thread yields or sleeps, hold the threads that have work to do, for at most
    /// that many steps.
    Hold(u32),
    /// Set the running thread aside in the loop on plain variables that it is in after that many events.
    Interrupt(u32),
    /// Begin the [long bursts](crate::Op::Bursts), or end them.
    Bursts(bool),
    /// Make a [promise](crate::promise) of the thread's access that comes after so many others.
    Promise(u32),
    /// In the witness of that promise, have the access with this number, from 0, read this store.
    Witness(u32, Age),
}

/// How well an execution followed the script that it was given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Fidelity {
    /// Every choice was taken, or there was no script.
    #[default]
    Followed,
    /// The first choice that was missed, at this index, is a read that the model now forbids.
    ReadRefused(u32),
    /// The first choice that was missed, at this index, did not fit the program.
    Lost(u32),
}

/// A field at the end of a table, which an earlier version does not have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode)]
pub struct Later<T>(pub T);

impl<C, T: Decode<C> + Default> Decode<C> for Later<T> {
    fn decode<D: Decoder<Context = C>>(decoder: &mut D) -> Result<Self, DecodeError> {
        match T::decode(decoder) {
            Err(DecodeError::UnexpectedEnd { .. }) => Ok(Self(T::default())),
            decoded => decoded.map(Self),
        }
    }
}

impl<'de, C, T: Decode<C> + Default> BorrowDecode<'de, C> for Later<T> {
    fn borrow_decode<D: BorrowDecoder<'de, Context = C>>(
        decoder: &mut D,
    ) -> Result<Self, DecodeError> {
        Self::decode(decoder)
    }
}

/// A thread as the execution ended.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ThreadState {
    /// Its slot.
    pub thread: ThreadId,
    /// The name that the program gave it, or nothing.
    pub name: String,
    /// Where it was, innermost first.
    pub stack: Vec<Pc>,
    /// What it was blocked on, if anything.
    pub wait: Option<Wait>,
}

/// What a blocked thread waits for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Wait {
    /// A noun phrase that follows "waits for", such as "a mutex" or "the end of a thread".
    pub what: String,
    /// The address of that thing, or 0.
    pub address: u64,
    /// The threads that hold it, or the one being joined.
    pub holders: Vec<ThreadId>,
}

/// Why an execution ended.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[allow(missing_docs)]
pub enum Outcome {
    /// The program exited.
    Exited { status: i32 },
    /// An `assert` failed in the first of [`Ending::threads`].
    Assertion { expression: String, file: String, line: u32 },
    /// A signal killed the program in the first of [`Ending::threads`]. `address` is the one that
    /// faulted, or 0.
    Crash { signal: i32, address: u64, stack_overflow: bool },
    /// Every thread is blocked.
    Deadlock,
    /// Threads could run but got nowhere. `reason` is a clause that says which limit was reached.
    Timeout { reason: String },
    /// The program replaced itself with another.
    Replaced,
    /// The tracer could not go on, through no bug of the program: a call that is not modelled, a
    /// limit, the cap on the trace's size or a request to terminate. `reason` is a whole message.
    Abandoned { reason: String },
    /// A thread broke its [promise](crate::promise), so this is no execution of the program.
    Dropped,
}

impl Default for Outcome {
    fn default() -> Self {
        Self::Exited { status: 0 }
    }
}

/// Counts from one execution.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Counts {
    /// Visible operations.
    pub steps: u64,
    /// Those among them that were not part of a spin: the value for the `length` option.
    pub length: u64,
    /// Switches between threads.
    pub switches: u64,
    /// Reads of a store other than the newest.
    pub stale_reads: u64,
    /// Times that the window dropped stores which could still have been read.
    pub window_cuts: u64,
    /// Threads that took the slot of an ended thread with which they had not synchronised. That
    /// adds an ordering, which can hide a race with the ended thread.
    pub forced_slots: u64,
}

/// What a process started and used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Activity {
    /// The threads that it created.
    pub threads: u64,
    /// The child processes that it started.
    pub children: u64,
    /// Whether one of those was still running at its end.
    pub left_children: bool,
    /// Whether it made a volatile access while it had several threads.
    pub used_volatile: bool,
}

/// Where virtual time ran ahead of its true pace. A failure may then be owed to that alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct FastForward {
    /// It ran ahead of threads that could run, and a wait ended or a clock was read afterwards.
    pub outran_work: bool,
    /// Up to version 2: the same, for threads that only seemed to spin.
    pub outran_spin: bool,
    /// A wait that ended afterwards was a timeout or a timer, and not just a sleep.
    pub early_timeout: bool,
    /// Up to version 2: such a spin ended by itself.
    pub spin_ended: bool,
}

/// The last frame of a whole trace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Ending {
    /// Why the execution ended.
    pub outcome: Outcome,
    /// The live threads, the running one first. Empty after an exit with status 0.
    pub threads: Vec<ThreadState>,
    /// What it did.
    pub counts: Counts,
    /// The choices that reproduce it, unless there were too many to keep.
    pub script: Option<Vec<Choice>>,
    /// How well it followed the script that it was given.
    pub fidelity: Fidelity,
    /// What it started and used.
    pub activity: Activity,
    /// Whether it was [abandoned](Outcome::Abandoned) only because the time for it was up.
    pub cut_off: bool,
    /// How the program's own alarm or watchdog ended it, if the outcome is the hang behind that.
    pub watchdog: Option<Outcome>,
    /// How far its clock can be trusted.
    pub fast_forward: FastForward,
    /// The file names of the prebuilt libraries that were trusted to order the threads which called them.
    pub trusted: Vec<String>,
    /// The answer to a plan with a schedule prefix. A saved trace has none.
    pub search: Option<crate::search::Log>,
    /// The names that the program gave its threads, by order of creation.
    pub names: Later<Vec<(u32, String)>>,
}
