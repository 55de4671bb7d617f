//! What the pass over a trace concludes. Events are named by number; stacks and symbols come later.

use std::fmt;

use c11trace_format::{EventId, Pc, ReadError, Span, ThreadId};
use thiserror::Error;

use super::{Incident, NestedLock};

/// The result of [`check`](crate::check).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// How many events were judged.
    pub events: u64,
    /// Why the rest of the trace was not, if it is not whole.
    pub unread: Option<Unread>,
    /// An axiom that the execution breaks.
    pub violation: Option<Violation>,
    /// Races and misuses of the heap: the first for each pair of sites, in order of occurrence.
    pub conflicts: Vec<Conflict>,
    /// Whether there were more such pairs than are kept: [`Self::MAX_CONFLICTS`], or more with suppressions.
    pub more_conflicts: bool,
    /// The runtime's notices: the first of each kind at each place, in order of occurrence.
    pub incidents: Vec<Incident>,
    /// Orders of locking that could deadlock.
    pub lock_cycles: Vec<Vec<NestedLock>>,
    /// Whether a limit kept either of those two from being whole.
    pub more_incidents: bool,
    /// Whether the execution went into [long bursts](c11trace_format::Op::Bursts).
    pub has_bursts: bool,
}

impl Verdict {
    /// The most conflicts kept for one trace.
    pub const MAX_CONFLICTS: usize = 1000;

    /// Whether the trace has this notice.
    pub fn has_notice(&self, notice: c11trace_format::Notice) -> bool {
        self.incidents.iter().any(|incident| incident.notice == notice)
    }
}

/// Why part of a trace was not judged.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Unread {
    #[error(transparent)]
    File(#[from] ReadError),
    #[error("damaged: event {} {why}", event.0)]
    Senseless { event: EventId, why: &'static str },
    #[error("analysis needs more than its memory limit at event {}; raise --max-memory", .0.0)]
    Memory(EventId),
    #[error("the promise in event {} is not kept, so this is no execution of the program", .0.0)]
    Dropped(EventId),
}

/// What an access did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum AccessKind {
    Read,
    Write,
    AtomicRead,
    /// A store or a read-modify-write.
    AtomicWrite,
    Free,
}

impl AccessKind {
    /// Itself as a member of a set of bits.
    #[inline(always)]
    pub(super) const fn bit(self) -> u8 {
        1 << self as u8
    }

    /// The kinds with which it conflicts ([intro.races]): one writes and one is not atomic.
    #[inline(always)]
    pub(super) const fn rivals(self) -> u8 {
        let always = Self::Write.bit() | Self::Free.bit();
        match self {
            Self::Read => always | Self::AtomicWrite.bit(),
            Self::AtomicRead => always,
            Self::AtomicWrite => always | Self::Read.bit(),
            Self::Write | Self::Free => u8::MAX,
        }
    }
}

/// One side of a [`Conflict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Access {
    pub event: EventId,
    pub thread: ThreadId,
    pub pc: Pc,
    pub kind: AccessKind,
}

/// What is wrong with two accesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ConflictKind {
    /// One writes, one is not atomic, and neither happens before the other.
    Race,
    /// The earlier one freed the memory.
    UseAfterFree,
    /// Both freed it.
    DoubleFree,
}

/// Two accesses to one byte that a correct program cannot make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Conflict {
    pub kind: ConflictKind,
    /// The first byte that both touch.
    pub address: u64,
    pub earlier: Access,
    pub later: Access,
}

/// A rule that every execution obeys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Axiom {
    /// hb ∪ rf has no cycle: a thread runs after its creation and before its join.
    Causality,
    /// A read takes its value from a store to its location that has run and was not pruned.
    ReadsFrom,
    /// Modification order agrees with happens-before ([intro.races]).
    Coherence,
    /// A read-modify-write comes straight after the store that it reads ([atomics.order]).
    Atomicity,
    /// S follows "strongly happens before", and seq_cst accesses agree with it.
    SeqCst,
    /// Accesses around seq_cst fences agree with S.
    SeqCstFence,
    /// A lock has one holder at a time.
    MutualExclusion,
}

impl fmt::Display for Axiom {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Causality => "causality",
            Self::ReadsFrom => "reads-from",
            Self::Coherence => "coherence",
            Self::Atomicity => "atomicity",
            Self::SeqCst => "seq-cst",
            Self::SeqCstFence => "seq-cst-fence",
            Self::MutualExclusion => "mutual-exclusion",
        })
    }
}

/// One step of a cycle, to be read as "`from` `relation` `to`".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Link {
    pub from: EventId,
    pub relation: &'static str,
    pub to: EventId,
}

/// A broken axiom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which.
    pub axiom: Axiom,
    /// The atomic location concerned, if there is one.
    pub location: Option<Span>,
    /// The events that cannot all be so ordered.
    pub cycle: Vec<Link>,
}

/// Why a stage cannot go on.
#[derive(Clone, Debug)]
pub(super) enum Halt {
    Unread(Unread),
    Broken(Box<Violation>),
}

impl Halt {
    #[cold]
    pub(super) fn senseless(event: EventId, why: &'static str) -> Self {
        Self::Unread(Unread::Senseless { event, why })
    }

    pub(super) fn broken(axiom: Axiom, location: Option<Span>, cycle: &[Link]) -> Self {
        Self::Broken(Box::new(Violation { axiom, location, cycle: cycle.to_vec() }))
    }
}
