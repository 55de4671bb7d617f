//! Judges a trace: whether it obeys the memory model's axioms, where it races, and why.
//!
//! Nothing here comes from the tracer, so that each is a check on the other.
//!
//! [`check`] makes one pass and names events by number. [`findings`] lists what is wrong, cheaply.
//! Only then does [`explain`] go over the trace again for [`Report`]s, which [`render`] writes out.

#![forbid(unsafe_code)]

mod baseline;
mod check;
mod corpus;
mod encoding;
mod explain;
mod finding;
mod language;
mod names;
mod render;
mod report;
mod stack;
mod suppress;
mod symbols;

pub use check::{
    Access, AccessKind, Axiom, Checks, Conflict, ConflictKind, Incident, Judge, Link, NestedLock,
    Unread, Verdict, Violation, check,
};
pub use corpus::RecordedVerdict;
pub use explain::{
    EventFilter, Explanation, MOST_PREEMPTIONS, explain, explain_after, failure_of_child, identify,
    list_events,
};
pub use finding::{Finding, Key, Kind, caveats, findings, is_failed_child, shortfall, warnings};
pub use language::Language;
pub use render::{
    Document, Entry, Format, Group, groups, printable, render, render_in_full, render_suite,
};
pub use report::*;
pub use suppress::{SuppressionError, Suppressions};
pub use symbols::{AtomicSite, Hook, Symbolizer};
