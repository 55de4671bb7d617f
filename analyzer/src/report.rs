//! A finding explained: plain data that needs neither the trace nor the program.
//!
//! Strings hold the program's text as it came. Each renderer escapes them for its own format.

use std::fmt;

use c11trace_format::Order;
use serde::{Serialize, Serializer};

use crate::finding::{Key, Kind};
pub use crate::stack::{Excerpt, Frame, Stack};

/// One finding, a warning, or a broken axiom.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Report {
    /// What it is about.
    pub kind: Kind,
    /// The same for the same bug in another execution, or in another build of the same source.
    #[serde(rename = "id")]
    pub identity: Identity,
    /// Like `identity` but blind to line numbers, so that it outlasts an edit.
    #[serde(skip)]
    pub outline: Identity,
    /// Like `outline` with the text of its lines, if that is known. It tells two bugs of one function apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Identity>,
    /// Shared by the findings that one fix would end. Any other report has its own identity here.
    pub group: Identity,
    /// Where the cause is known: the orders that must be raised. There are none for a race in
    /// which no atomic operation leads from the one access to the other.
    #[serde(skip)]
    pub remedy: Option<Remedy>,
    /// Whether its help has been tried in other executions, and has ended it.
    #[serde(rename = "tested")]
    pub is_help_tested: bool,
    /// Whether it has only come of what another execution left behind.
    #[serde(rename = "disturbed", skip_serializing_if = "std::ops::Not::not")]
    pub is_disturbed: bool,
    /// The keys of the execution's findings that this report stands for.
    #[serde(skip)]
    pub keys: Vec<Key>,
    /// One line.
    pub title: String,
    /// The name of the variable concerned, if it has one.
    #[serde(skip)]
    pub variable: Option<String>,
    /// The runtime's notice, if it is about one.
    #[serde(skip)]
    pub notice: Option<c11trace_format::Notice>,
    /// The rule that hides it, among the suppressions and options that its program had.
    #[serde(skip)]
    pub waived_by: Option<String>,
    /// The library functions, such as `memcpy`, that made its accesses. A rule may name them.
    #[serde(skip)]
    pub callees: Vec<String>,
    /// Where it happened, the most telling place first.
    pub sites: Vec<Site>,
    /// How it came about, and what to do.
    pub notes: Vec<Note>,
    /// Races between the same lines that need another fix.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_causes: Vec<Report>,
    /// For one of those: its trace, if that is not the first cause's.
    #[serde(rename = "trace", skip_serializing_if = "Option::is_none")]
    pub own_trace: Option<String>,
    /// The program's last lines of output, by the name of the stream.
    #[serde(skip)]
    pub output: Vec<(&'static str, String)>,
    /// The events around it.
    #[serde(skip)]
    pub graph: Graph,
}

/// Places in the source, each with an order that its atomic operation lacks.
pub type Remedy = std::collections::BTreeSet<(String, Order)>;

impl Report {
    /// This one, then those on its other causes.
    pub fn causes(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.other_causes)
    }

    /// Its notes that ask for a change to the program.
    pub fn help(&self) -> impl Iterator<Item = &Note> + Clone {
        self.notes.iter().filter(|note| note.tone == Tone::Help)
    }

    /// The message of one of its notes, which says so if it is help that was only worked out from one execution.
    pub fn wording(&self, note: &Note) -> String {
        let is_deduced = self.kind == Kind::Race || self.remedy.is_some() || !note.sites.is_empty();
        let is_candidate = note.tone == Tone::Help && is_deduced && !self.is_help_tested;
        format!("{}{}", if is_candidate { "(a candidate) " } else { "" }, note.message)
    }

    /// Reports that are worse have a lower one.
    pub fn rank(&self) -> (bool, u8) {
        let rank = match self.kind {
            Kind::BrokenAxiom => 0,
            Kind::Crash | Kind::Assertion => 1,
            Kind::UseAfterFree | Kind::DoubleFree => 2,
            Kind::Deadlock | Kind::Timeout | Kind::ExitStatus | Kind::Misuse => 3,
            Kind::Race => 4,
            Kind::LockOrder | Kind::ThreadLeak | Kind::SignalHandler => return (true, 5),
        };
        (self.is_disturbed, rank)
    }

    /// Takes in another report with this identity, and says what became of it.
    ///
    /// If two lines can race with no atomic operation between them, no order is their fix, and a
    /// path that another execution happened to have is a coincidence.
    pub fn absorb(&mut self, mut other: Self) -> Absorbed {
        let more = std::mem::take(&mut other.other_causes);
        let is_known = self.causes().any(|known| known.group == other.group);
        let absorbed = match (&self.remedy, &other.remedy) {
            _ if self.kind != Kind::Race => Absorbed::Known,
            (Some(own), Some(new)) if !own.is_empty() && new.is_empty() => {
                *self = other;
                Absorbed::Replaced
            }
            (Some(own), Some(_)) if !own.is_empty() && !is_known => {
                self.other_causes.push(other);
                Absorbed::Added
            }
            _ => Absorbed::Known,
        };
        more.into_iter().map(|other| self.absorb(other)).fold(absorbed, Absorbed::max)
    }

    /// Whether this is a deadlock that came of what `warning` warns of, and so makes that needless.
    pub fn fulfils(&self, warning: &Self) -> bool {
        let place = |site: &Site| site.stack.user_frame().map(Frame::place);
        let is_blocked_at = |site| self.sites.iter().any(|own| place(own) == place(site));
        (self.kind, warning.kind) == (Kind::Deadlock, Kind::LockOrder)
            && warning.sites.iter().any(is_blocked_at)
    }
}

/// What [`Report::absorb`] did with a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Absorbed {
    /// It told nothing new.
    Known,
    /// It is now among the other causes.
    Added,
    /// It explains the finding better, and has taken the place of the old one.
    Replaced,
}

/// A digest of a finding's kind and its places in the user's source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity(u64);

impl Identity {
    /// The digest of a set of places. It is FNV-1a because users keep these values, so they must
    /// not change with a library's version.
    pub(crate) fn of(kind: Kind, mut places: Vec<String>) -> Self {
        places.sort_unstable();
        places.dedup();
        let parts = std::iter::once(kind.name()).chain(places.iter().map(String::as_str));
        let bytes = parts.flat_map(|part| part.bytes().chain([0]));
        Self(bytes.fold(0xcbf2_9ce4_8422_2325, |sum, byte| {
            (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        }))
    }

    /// That of the group which these changes would end.
    pub fn of_remedy(remedy: &Remedy) -> Self {
        let parts = remedy.iter().map(|(place, order)| format!("{place} {}", order.name()));
        Self::of(Kind::Race, parts.collect())
    }
}

impl From<Identity> for u64 {
    fn from(identity: Identity) -> Self {
        identity.0
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

impl Serialize for Identity {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

/// A place in the program, and what happened there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Site {
    /// Who did what.
    pub label: String,
    /// The event's number, if it is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<u32>,
    /// Where.
    pub stack: Stack,
    /// Whether help asks for a change there.
    #[serde(skip)]
    pub is_to_change: bool,
}

/// Something more that is known about a finding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Note {
    /// How to take it.
    #[serde(skip)]
    pub tone: Tone,
    /// One sentence.
    pub message: String,
    /// The places that it speaks of.
    pub sites: Vec<Site>,
}

impl Note {
    /// One that names no place.
    pub fn new(tone: Tone, message: impl Into<String>) -> Self {
        Self { tone, message: message.into(), sites: Vec::new() }
    }
}

/// The part that a [`Note`] plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    /// A step on the way to the finding.
    Cause,
    /// A change to the program.
    Help,
    /// Background, whose sites need no excerpt.
    Aside,
}

/// The slice of an execution that bears on a finding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Graph {
    /// The names of the threads.
    pub lanes: Vec<String>,
    /// Events in order of execution.
    pub nodes: Vec<Node>,
    /// Relations between them, besides program order.
    pub edges: Vec<Edge>,
    /// How many events the whole execution has.
    pub events: u64,
}

/// An event, or a thread's state at the end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// An index into [`Graph::lanes`].
    pub lane: usize,
    /// The event's number, if it is one.
    pub event: Option<u32>,
    /// What it did.
    pub text: String,
    /// Why it is shown.
    pub role: Role,
    /// Where.
    pub stack: Stack,
}

/// Why a [`Node`] is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It is the finding.
    Fault,
    /// It read a store other than the latest.
    Stale,
    /// It ran nearby.
    Context,
}

/// A relation between two indexes into [`Graph::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub relation: Relation,
}

/// What an [`Edge`] means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Relation {
    /// From a store to a read of it, where that orders nothing.
    ReadsFrom,
    /// From a release to an acquire that it synchronises with.
    SynchronisesWith,
    /// Between stores whose modification order is forced.
    ModificationOrder,
    /// From a store to a later read that missed it.
    Missed,
    /// Between the two accesses of a finding, or along the cycle that breaks an axiom.
    Conflict,
}

impl Relation {
    /// The label on an edge.
    pub fn name(self) -> &'static str {
        match self {
            Self::ReadsFrom => "rf",
            Self::SynchronisesWith => "sw",
            Self::ModificationOrder => "mo",
            Self::Missed => "missed",
            Self::Conflict => "conflict",
        }
    }
}
