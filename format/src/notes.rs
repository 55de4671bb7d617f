//! What is added to a saved finding so that it can be read without the program.
//!
//! The order of fields is the file format. Changing it takes a new version.

use bincode::{Decode, Encode};

use crate::event::Pc;

/// Symbols, source and output kept in a trace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Notes {
    /// The end of what the program wrote to stdout.
    pub stdout: Vec<u8>,
    /// The end of what it wrote to stderr.
    pub stderr: Vec<u8>,
    /// The code at each address that the reports mention: inlined calls first, then their caller.
    pub code: Vec<(Pc, Vec<CodeNote>)>,
    /// The variables that they mention.
    pub variables: Vec<VariableNote>,
    /// The lines of source that they show.
    pub sources: Vec<SourceNote>,
    /// The first check that a test framework reported as failed.
    pub failed_check: Option<FailedCheck>,
    /// The members and elements that the reports name.
    pub members: Vec<MemberNote>,
    /// For the code at an atomic operation and around it: whether each of its [`CodeNote`]s is a
    /// wrapper, as far out as the first that is not.
    pub wrappers: Vec<(Pc, Vec<Wrapping>)>,
    /// For each finding whose causes were tested, by its identity: the events that it does not occur
    /// without, among the stale reads and other departures from the plain course.
    pub tested: Vec<(u64, Vec<u32>)>,
    /// For each finding that needs none of those, by its identity: the few preemptions that are left.
    pub preemptions: crate::Later<Vec<(u64, Vec<Preemption>)>>,
}

/// A thread was set aside where it could have gone on. Threads are counted in order of creation.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Preemption {
    /// Which.
    pub thread: u32,
    /// The one that ran instead.
    pub by: u32,
    /// The operation that it was about to perform, innermost first.
    pub stack: Vec<Pc>,
}

/// A part of a variable or of a heap block.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct MemberNote {
    /// The event that allocated the block. A variable has none.
    pub allocation: Option<u32>,
    /// The first byte that was accessed.
    pub address: u64,
    /// How many were.
    pub size: u64,
    /// Such as `queue.slots[3].sequence`.
    pub name: String,
    /// How far into that part the first byte is.
    pub offset: u64,
}

/// Whether a function only performs an atomic operation for its caller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Wrapping {
    /// It does more, or works on one particular atomic.
    #[default]
    None,
    /// It is a wrapper that chooses the memory order.
    FixedOrder,
    /// It is a wrapper whose caller chooses the memory order.
    TakesOrder,
}

/// What GoogleTest, Catch2 or doctest printed about a check.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct FailedCheck {
    /// The source file, as it was printed.
    pub file: String,
    /// The line from 1, or 0.
    pub line: u32,
    /// The lines of the message.
    pub message: Vec<String>,
}

/// A place in a function.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CodeNote {
    /// The demangled name, or nothing.
    pub function: String,
    /// The source file, or nothing.
    pub file: String,
    /// The line from 1, or 0.
    pub line: u32,
    /// The byte of the line from 1, or 0.
    pub column: u32,
}

/// A variable with static storage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct VariableNote {
    /// The demangled name.
    pub name: String,
    /// Its first byte in the traced process.
    pub address: u64,
    /// Its size.
    pub size: u64,
}

/// Part of a source file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct SourceNote {
    /// As in [`CodeNote::file`].
    pub file: String,
    /// Whether the file was changed after the program was built.
    pub changed: bool,
    /// Line numbers with their text.
    pub lines: Vec<(u32, String)>,
}
