//! What is wrong with an execution, read off its verdict and its ending.
//!
//! This runs on every execution of an exploration, so it needs no symbols and reads no events.

use std::fmt;
use std::hash::{Hash, Hasher};

use c11trace_format::{Ending, Module, Notice, Outcome, Pc, ThreadState, Trace};
use rustc_hash::FxHasher;
use serde::{Deserialize, Serialize};

use crate::check::{Conflict, ConflictKind, Incident, NestedLock, Verdict};

/// What a report is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs)]
pub enum Kind {
    Race,
    Assertion,
    Deadlock,
    UseAfterFree,
    DoubleFree,
    Crash,
    ExitStatus,
    Timeout,
    /// A fault of c11trace and not of the program. [`findings`] never gives it.
    BrokenAxiom,
    Misuse,
    /// This and the rest are those of [`warnings`].
    LockOrder,
    ThreadLeak,
    SignalHandler,
}

impl Kind {
    /// Whether it is a hazard, where the others are something that went wrong.
    pub fn is_warning(self) -> bool {
        matches!(self, Self::LockOrder | Self::ThreadLeak | Self::SignalHandler)
    }

    /// The name in reports and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Race => "race",
            Self::Assertion => "assertion",
            Self::Deadlock => "deadlock",
            Self::UseAfterFree => "use-after-free",
            Self::DoubleFree => "double-free",
            Self::Crash => "crash",
            Self::ExitStatus => "exit-status",
            Self::Timeout => "timeout",
            Self::BrokenAxiom => "broken-axiom",
            Self::Misuse => "misuse",
            Self::LockOrder => "lock-order",
            Self::ThreadLeak => "thread-leak",
            Self::SignalHandler => "signal-handler",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

/// Tells findings of one build apart by their machine code, wherever it was loaded.
///
/// Several keys can share one [`Identity`](crate::Identity), as when a line was inlined twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// The finding's kind.
    pub kind: Kind,
    digest: u64,
}

/// One thing that went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    /// What and where.
    pub key: Key,
    /// The two accesses, if it is a race or an error of the heap.
    pub conflict: Option<Conflict>,
}

/// The conflicts in order of occurrence, then the misuses, then the ending if it is a failure.
pub fn findings(trace: &Trace<'_>, verdict: &Verdict) -> Vec<Finding> {
    let conflicts = verdict.conflicts.iter().map(|conflict| {
        let kind = match conflict.kind {
            ConflictKind::Race => Kind::Race,
            ConflictKind::UseAfterFree => Kind::UseAfterFree,
            ConflictKind::DoubleFree => Kind::DoubleFree,
        };
        let mut sites = [conflict.earlier, conflict.later]
            .map(|access| (unbiased(&trace.modules, access.pc), access.kind));
        sites.sort_unstable();
        Finding { key: Key { kind, digest: digest(sites) }, conflict: Some(*conflict) }
    });
    // What happens after a broken axiom or a damaged chunk was not judged.
    let judged = verdict.unread.is_none() && verdict.violation.is_none();
    let ending = judged.then(|| ending_key(trace)).flatten();
    let incidents = verdict.incidents.iter().filter_map(|incident| incident_key(trace, incident));
    let others = incidents.filter(|key| !key.kind.is_warning()).chain(ending);
    conflicts.chain(others.map(|key| Finding { key, conflict: None })).collect()
}

/// What did no harm in this execution, and may in another.
pub fn warnings(trace: &Trace<'_>, verdict: &Verdict) -> Vec<Key> {
    let incidents = verdict.incidents.iter().filter_map(|incident| incident_key(trace, incident));
    let cycles = verdict.lock_cycles.iter().map(|cycle| cycle_key(trace, cycle));
    incidents.filter(|key| key.kind.is_warning()).chain(cycles).collect()
}

pub(crate) fn incident_key(trace: &Trace<'_>, incident: &Incident) -> Option<Key> {
    let kind = match incident.notice {
        notice if notice.is_remark() => return None,
        Notice::ThreadLeak => Kind::ThreadLeak,
        Notice::HandlerAllocates | Notice::HandlerChangesErrno => Kind::SignalHandler,
        _ => Kind::Misuse,
    };
    let place = (unbiased(&trace.modules, incident.pc), incident.callers);
    Some(Key { kind, digest: digest((incident.notice, place)) })
}

pub(crate) fn cycle_key(trace: &Trace<'_>, cycle: &[NestedLock]) -> Key {
    let places = cycle.iter().map(|step| (unbiased(&trace.modules, step.pc), step.callers));
    Key { kind: Kind::LockOrder, digest: digest(std::collections::BTreeSet::from_iter(places)) }
}

/// Why the trace does not show a whole execution, if it does not. That is no finding.
pub fn shortfall(trace: &Trace<'_>, verdict: &Verdict) -> Option<String> {
    match (&verdict.unread, trace.ending.as_ref().map(|ending| &ending.outcome)) {
        (Some(unread), _) => Some(unread.to_string()),
        (None, Ok(Outcome::Abandoned { reason })) => {
            Some(format!("incomplete: {}", crate::printable(reason)))
        }
        _ => None,
    }
}

/// What may have kept a finding out of sight. The sentences hold no counts, so that those of many
/// executions merge.
pub fn caveats(trace: &Trace<'_>, verdict: &Verdict) -> Vec<String> {
    let counts = trace.ending.as_ref().map(|ending| ending.counts).unwrap_or_default();
    let outcome = trace.ending.as_ref().map(|ending| &ending.outcome);
    let fast_forward = trace.ending.as_ref().map(|ending| ending.fast_forward).unwrap_or_default();
    let all = [
        (
            // `c11run` sets the pace, and confirms a failure before it keeps the trace.
            (fast_forward.outran_work || fast_forward.outran_spin)
                && trace.header.options.contains("pace=auto")
                && outcome.is_ok_and(|outcome| *outcome != Outcome::default()),
            "virtual time ran ahead before the program failed, so a wait may have ended early; \
             confirm the failure with `pace=true`, or under c11run",
        ),
        (
            counts.window_cuts > 0,
            "the window dropped old stores that could still have been read; a larger `window` \
             option allows staler reads",
        ),
        (
            counts.forced_slots > 0,
            "a new thread took the slot of an ended one that it had not synchronised with, which \
             can hide a race between the two",
        ),
        (
            is_failed_child(trace),
            "a child process failed an assertion or died by a signal, which is left to its parent to judge",
        ),
        (
            verdict.more_conflicts,
            "an execution had more conflicting pairs of sites than are kept; mend these to see \
             the rest",
        ),
        (
            verdict.more_incidents,
            "an execution had more misuses or nestings of locks than are examined, so a misuse or \
             a warning may be missing",
        ),
        (
            verdict.has_notice(Notice::AccessesIgnored),
            "the program's annotations kept some accesses from being checked for races",
        ),
        (
            verdict.has_notice(Notice::BusyLibrary),
            "prebuilt code made over 100 million accesses, which are slow to follow; a library that \
             only computes can be left out with an option such as `native=libz`",
        ),
        (
            verdict.has_notice(Notice::CallsUnseen),
            "the kernel did not hand over the system calls that bypass the C library's functions, so \
             those ordered nothing; that needs Linux 5.11, and no debugger or filter in the way",
        ),
    ];
    let trusted = trace.ending.iter().flat_map(|ending| &ending.trusted).map(|library| {
        format!(
            "the prebuilt library {} was trusted to order the threads that called it, which can \
             hide a race",
            crate::printable(library)
        )
    });
    all.into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, text)| text.into())
        .chain(trusted)
        .collect()
}

/// Whether this is a child process that crashed or failed an assertion, where that is no finding.
pub fn is_failed_child(trace: &Trace<'_>) -> bool {
    let has_exited = |it: &Ending| matches!(it.outcome, Outcome::Exited { .. });
    is_parents_business(trace) && !trace.ending.as_ref().is_ok_and(has_exited)
}

/// Whether this is a child process that failed. A test may want that, and its parent will know.
fn is_parents_business(trace: &Trace<'_>) -> bool {
    let outcome = trace.ending.as_ref().map(|ending| &ending.outcome);
    trace.header.process.as_ref().is_some_and(|process| !process.ends_execution)
        && matches!(
            outcome,
            Ok(Outcome::Exited { status: 1.. } | Outcome::Assertion { .. } | Outcome::Crash { .. })
        )
}

fn ending_key(trace: &Trace<'_>) -> Option<Key> {
    let ending = trace.ending.as_ref().ok()?;
    let place = |thread: &ThreadState| {
        let innermost = thread.stack.iter().take(KEY_FRAMES);
        digest(innermost.map(|&pc| unbiased(&trace.modules, pc)).collect::<Vec<_>>())
    };
    let places = |blocked: bool| {
        let threads = ending.threads.iter().filter(|thread| thread.wait.is_some() == blocked);
        let mut places: Vec<u64> = threads.map(place).collect();
        places.sort_unstable();
        places.dedup();
        digest(places)
    };
    let (kind, digest) = match &ending.outcome {
        _ if is_parents_business(trace) => return None,
        Outcome::Exited { status: 0 }
        | Outcome::Replaced
        | Outcome::Dropped
        | Outcome::Abandoned { .. } => {
            return None;
        }
        Outcome::Exited { status } => (Kind::ExitStatus, digest(status)),
        Outcome::Assertion { expression, file, line } => {
            (Kind::Assertion, digest((expression, file, line)))
        }
        Outcome::Crash { stack_overflow: true, .. } => (Kind::Crash, 0),
        Outcome::Crash { signal, .. } => {
            (Kind::Crash, digest((signal, ending.threads.first().map(place))))
        }
        Outcome::Deadlock => (Kind::Deadlock, places(true)),
        Outcome::Timeout { .. } => (Kind::Timeout, places(false)),
    };
    Some(Key { kind, digest })
}

/// Enough to get from inside a library out to the program's own code.
const KEY_FRAMES: usize = 16;

/// The address within its file, or 0 for one in no file.
fn unbiased(modules: &[Module], pc: Pc) -> u64 {
    let module = modules.iter().find(|module| (module.start..module.end).contains(&pc.0));
    module.map_or(0, |module| pc.0.wrapping_sub(module.bias))
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = FxHasher::default();
    value.hash(&mut hasher);
    hasher.finish()
}
