//! How far a search got, and what keeps it from being a proof.

use std::collections::BTreeMap;

use c11trace_format::Pc;
use c11trace_format::search::Omission;

/// A reason why behaviours may have been left out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    Omitted(Omission),
    /// An execution did not do what an earlier one had done.
    Nondeterminism,
    /// A loop that seemed idle came to an end by itself.
    HiddenProgress,
    /// Another thread could count the turns of a loop that seemed idle.
    SeenTurns,
    /// The program needs more timeouts than the bound allows.
    Timeouts,
    /// With the library's file name.
    Trusted(String),
    Processes,
    OldRuntime,
    /// An execution was stopped, or ended unseen.
    Unfinished,
    /// An execution had a finding.
    Failure,
}

/// A call stack, with an empty trace that has its modules.
#[derive(Clone, Debug)]
pub struct Place {
    pub trace: Vec<u8>,
    pub stack: Vec<Pc>,
}

#[derive(Clone, Debug, Default)]
pub struct Coverage {
    /// Whether no branch was left.
    pub is_exhausted: bool,
    /// Whether the search was stopped since it could no longer be a proof.
    pub was_given_up: bool,
    /// Whether it has left out turns of loops that store.
    pub has_idle_stores: bool,
    /// Whether other shards were left some of the branches.
    pub is_shared: bool,
    /// Each with the first place at which it showed.
    pub gaps: BTreeMap<Gap, Option<Place>>,
    /// The executions that the whole would take.
    pub estimate: Option<f64>,
    pub assumed: Assumed,
    /// How far a search that was stopped has got.
    pub reach: Option<Reach>,
}

/// What a search that was stopped has left nothing out of. Neither has load buffering.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The executions with at most so many preemptions, waits and stale reads.
    UpTo(usize),
    All,
}

/// What the program has done, for which a proof needs an assumption.
#[derive(Clone, Copy, Debug, Default)]
pub struct Assumed {
    pub clocks: bool,
    pub timeouts: bool,
    pub no_buffering: bool,
    /// Some turns of the standard library's spins are left out.
    pub library_spins: bool,
    /// It has had more chances for a spurious event before its first thread than are taken.
    pub few_early_chances: bool,
    /// Its runtime does not tell what the C library does.
    pub old_runtime: bool,
}

impl Assumed {
    pub fn add(&mut self, more: Self) {
        self.clocks |= more.clocks;
        self.timeouts |= more.timeouts;
        self.no_buffering |= more.no_buffering;
        self.library_spins |= more.library_spins;
        self.few_early_chances |= more.few_early_chances;
        self.old_runtime |= more.old_runtime;
    }
}

impl Coverage {
    /// Whether this shard has left nothing out.
    pub fn is_whole(&self) -> bool {
        self.is_exhausted && self.gaps.is_empty()
    }
}
