//! Decides which stale reads and quirks a report shows, and which of them it may give help on.
//!
//! Replays settle this where they have been made. Without them a trace does not say which values a
//! program's decisions depended on, so help is given only for a read of the finding's own memory.

use c11trace_format::{Op, Quirk};

use super::anomalies::Anomaly;
use super::causes::{Cause, Weight};
use super::describe::Describer;
use crate::symbols::{is_word, tokens};

/// The most stale reads in one report.
const STALE_READS: usize = 4;
/// How many of those that a finding needs are searched for a missing ordering.
const TESTED_READS: usize = 12;
/// The most that a race mentions with no sign that they matter.
const STALE_READS_OF_RACE: usize = 2;
/// The most quirks in one report.
const QUIRKS: usize = 2;
/// Words that two lines may share by chance.
const KEYWORDS: &[&str] =
    &["if", "while", "int", "long", "auto", "const", "std", "size_t", "return", "this"];

/// What ties a read to a finding that has not been tested.
pub enum Tie {
    /// The address of a race, or of a use of freed memory.
    Address { address: u64, is_race: bool },
    /// The text of the line at which a thread failed.
    Line(String),
    /// Threads wait for good on the strength of what they read last.
    Waiting,
}

/// The anomalies that replays have shown the finding to need.
pub fn tested(anomalies: &[Anomaly], needed: &[u32]) -> Vec<Cause> {
    let is_needed = |it: &&Anomaly| needed.contains(&it.step.id.0);
    // A turn of a spin loop can seem needed only because the later choices count on its steps.
    let any_stands = anomalies.iter().filter(is_needed).any(|it| it.stands);
    let needed = anomalies.iter().filter(is_needed).filter(|it| it.stands || !any_stands);
    // A wait that runs out in its own time is no choice, so no replay can take it away.
    let is_timeout = |it: &&Anomaly| it.step.event.op == Op::Quirk(Quirk::TimedOut);
    let timeout = anomalies.iter().find(is_timeout).filter(|it| !is_needed(it));
    let timeout = timeout.map(|it| (it, Weight::Background));
    few(needed.map(|it| (it, Weight::Tested)).chain(timeout).collect(), TESTED_READS)
}

/// A stale read with nothing leading to it from the store that it missed might as well have run
/// before that store. Like a thread that was held, it only steers the schedule, and is left out
/// where some other read shows an ordering to be missing. Of the rest, the latest stay.
pub fn drop_scheduling(causes: &mut Vec<Cause>) {
    if causes.iter().any(|cause| cause.is_tested() && cause.shows_missing_order()) {
        let is_quirk = |op| matches!(op, Op::Quirk(quirk) if quirk != Quirk::OthersHeld);
        causes.retain(|cause| cause.shows_missing_order() || is_quirk(cause.op()));
    }
    let mut excess =
        causes.iter().filter(|it| it.search.is_some()).count().saturating_sub(STALE_READS);
    causes.retain(|cause| {
        let goes = cause.search.is_some() && excess > 0;
        excess -= usize::from(goes);
        !goes
    });
}

/// The likeliest candidates. `anomalies` has those of the thread to blame first.
pub fn untested(anomalies: &[Anomaly], tie: &Tie, describer: &mut Describer<'_>) -> Vec<Cause> {
    let standing = || anomalies.iter().filter(|it| it.stands);
    let sole = standing().filter(|it| it.is_read()).count() == 1;
    let (weak, most) = match tie {
        Tie::Address { is_race: true, .. } => (Weight::Background, STALE_READS_OF_RACE),
        _ => (Weight::Candidate, STALE_READS),
    };
    let mut is_tied = |anomaly: &Anomaly| match tie {
        Tie::Address { address, .. } => {
            anomaly.step.span.is_some_and(|span| (span.address..span.end()).contains(address))
        }
        Tie::Line(line) => sole && anomaly.is_last || feeds(anomaly, line, describer),
        Tie::Waiting => anomaly.is_last,
    };
    let weight = |it| (it, if Anomaly::is_read(it) && is_tied(it) { Weight::Tied } else { weak });
    let mut weighed: Vec<_> = standing().map(weight).collect();
    if weighed.iter().any(|it| it.1 == Weight::Tied) {
        weighed.retain(|(anomaly, weight)| *weight == Weight::Tied || !anomaly.is_read());
    }
    few(weighed, most)
}

/// Whether the read is on the failing line, or goes into a variable which that line mentions.
fn feeds(anomaly: &Anomaly, failing: &str, describer: &mut Describer<'_>) -> bool {
    let stack = describer.resolver.atomic_stack(&anomaly.stack);
    let Some(line) = stack.user_frame().and_then(|frame| frame.source_line()) else { return false };
    let (own, mentioned) = (tokens(line), tokens(failing));
    let before_assignments = own.split_inclusive(|it| *it == "=").filter(|it| it.ends_with(&["="]));
    let mut assigned = before_assignments.filter_map(|part| {
        let part = part.rsplit(|it| matches!(*it, ";" | "," | "(" | ")")).next()?;
        part.split(|it| *it == "[").next()?.iter().rfind(|it| is_word(it) && !KEYWORDS.contains(it))
    });
    own == mentioned || assigned.any(|variable| mentioned.contains(variable))
}

/// The first few of each sort, in order of execution.
fn few(all: Vec<(&Anomaly, Weight)>, most_reads: usize) -> Vec<Cause> {
    let (reads, quirks): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| it.0.is_read());
    let mut chosen: Vec<_> =
        reads.into_iter().take(most_reads).chain(quirks.into_iter().take(QUIRKS)).collect();
    chosen.sort_unstable_by_key(|(anomaly, _)| anomaly.step.id);
    chosen.into_iter().map(|(anomaly, weight)| Cause::new(anomaly, weight)).collect()
}
