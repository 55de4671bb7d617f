//! A finding explained: plain data that needs neither the trace nor the program.
//!
//! Strings hold the program's text as it came. Each renderer escapes them for its own format.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::finding::{Key, Kind};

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
    /// Where it happened, the most telling place first.
    pub sites: Vec<Site>,
    /// How it came about, and what to do.
    pub notes: Vec<Note>,
    /// The program's last lines of output, by the name of the stream.
    #[serde(skip)]
    pub output: Vec<(&'static str, String)>,
    /// The events around it.
    #[serde(skip)]
    pub graph: Graph,
}

impl Report {
    /// Whether this is a deadlock that came of what `warning` warns of, and so makes that needless.
    pub fn fulfils(&self, warning: &Self) -> bool {
        let place = |site: &Site| site.stack.user_frame().map(Frame::place);
        let is_blocked_at = |site| self.sites.iter().any(|own| place(own) == place(site));
        (self.kind, warning.kind) == (Kind::Deadlock, Kind::LockOrder)
            && warning.sites.iter().any(is_blocked_at)
    }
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

/// Frames, innermost first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Stack(pub Vec<Frame>);

impl Stack {
    /// The innermost frame that is the user's own, or failing that the innermost of all.
    pub fn user_frame(&self) -> Option<&Frame> {
        let own = || self.0.iter().filter(|frame| !frame.library);
        own().find(|frame| frame.line > 0).or_else(|| own().next()).or(self.0.first())
    }

    /// A line for each frame from the user's outwards. Runs of the standard library's frames, and
    /// repeats of one frame, take one line each.
    pub fn folded(&self) -> Vec<String> {
        let Some(user) = self.user_frame().filter(|frame| !frame.library) else {
            return self.0.iter().map(Frame::to_string).collect();
        };
        let start = self.0.iter().position(|frame| std::ptr::eq(frame, user)).unwrap_or(0);
        let (inner, outer) = self.0.split_at(start);
        // What lies beyond the program's outermost frame only started the thread.
        let outer = &outer[..outer.iter().rposition(|frame| !frame.library).map_or(0, |at| at + 1)];
        let alike = |a: &Frame, b: &Frame| {
            a.library == b.library && (a.library || a.to_string() == b.to_string())
        };
        let mut lines = Vec::new();
        for run in outer.chunk_by(alike) {
            lines.push(match run {
                [frame] if frame.library => "(1 frame in the standard library)".to_owned(),
                [frame] => frame.to_string(),
                _ if run[0].library => format!("({} frames in the standard library)", run.len()),
                _ => format!("{} (recursively)", run[0]),
            });
        }
        if let Some(callee) = inner.last().filter(|frame| !frame.function.is_empty()) {
            lines[0] += &format!(", inside {}", without_templates(&callee.function));
        }
        lines
    }
}

/// `std::vector::push_back` for `std::vector<int, std::allocator<int> >::push_back`.
fn without_templates(name: &str) -> String {
    let (scope, operator) = name.split_at(name.rfind("::operator").unwrap_or(name.len()));
    let mut depth = 0_u32;
    let outside = scope.chars().filter(|&c| {
        depth += u32::from(c == '<');
        let inside = depth > 0;
        depth = depth.saturating_sub(u32::from(c == '>'));
        !inside
    });
    outside.chain(operator.chars()).collect()
}

/// A call, inlined or not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Frame {
    /// The demangled name without parameters, or nothing.
    pub function: String,
    /// The source file, or nothing.
    pub file: String,
    /// The line from 1, or 0.
    pub line: u32,
    /// The byte of the line from 1, or 0.
    pub column: u32,
    /// The file name of the executable or shared library, or nothing.
    pub module: String,
    /// The address within it.
    pub offset: u64,
    /// Whether it belongs to the standard library, and so is folded.
    pub library: bool,
    /// The source around it. Only the user's frame of a stack has this.
    #[serde(skip)]
    pub excerpt: Option<Excerpt>,
}

impl Frame {
    /// `file:line:column` with the file relative to the current folder, or else `module+offset`.
    pub fn place(&self) -> String {
        match (self.line, self.column) {
            (0, _) if self.module.is_empty() => format!("{:#x}", self.offset),
            (0, _) => format!("{}+{:#x}", self.module, self.offset),
            (line, 0) => format!("{}:{line}", self.short_file()),
            (line, column) => format!("{}:{line}:{column}", self.short_file()),
        }
    }

    /// The file, relative to the current folder if it is inside it.
    pub fn short_file(&self) -> &str {
        let inside = |here| std::path::Path::new(&self.file).strip_prefix(here).ok()?.to_str();
        let here = std::env::current_dir().ok().filter(|here| here.parent().is_some());
        here.and_then(inside).unwrap_or(&self.file)
    }

    /// The file without its folders.
    pub(crate) fn file_name(&self) -> &str {
        self.file.rsplit('/').next().unwrap_or_default()
    }

    /// The text of its line, if that is known.
    pub fn source_line(&self) -> Option<&str> {
        let excerpt = self.excerpt.as_ref()?;
        let at = self.line.checked_sub(excerpt.first_line)?;
        excerpt.lines.get(at as usize).map(String::as_str)
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.function {
            "" => write!(out, "at {}", self.place()),
            function => write!(out, "in {function} at {}", self.place()),
        }
    }
}

/// A few lines of a source file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Excerpt {
    /// The number of the first.
    pub first_line: u32,
    /// Their text.
    pub lines: Vec<String>,
    /// Whether the file was changed after the program was built.
    pub changed: bool,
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
