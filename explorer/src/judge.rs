//! Has the analyzer judge an execution, and keeps one that is worth a closer look.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, BufWriter, Write};
use std::os::unix::process::ExitStatusExt;

use c11trace_analyzer::{
    self as analyzer, Access, Axiom, Checks, Finding, RecordedVerdict, Report, Symbolizer, Unread,
    Verdict, check,
};
use c11trace_format::control::Plan;
use c11trace_format::{Counts, Ending, EventId, Notes, Outcome, ReadError, Trace};
use rustc_hash::FxBuildHasher;

use crate::call_stacks::{CallStacks, events};
use crate::code_offset::CodeOffset;
use crate::launch::{Execution, Failure};

/// An error that is c11trace's own, and so exit status 3.
#[derive(Debug)]
pub struct Fault(pub(crate) String);

impl std::fmt::Display for Fault {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}; this is a fault of c11trace, please report it", self.0)
    }
}

impl std::error::Error for Fault {}

/// Something wrong with an execution, told apart from others without symbols.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    /// With a digest of the callers of a conflict's accesses. One library function may race for
    /// several callers, and a suppression of one must not hide the others.
    Finding(analyzer::Key, u64),
    Broken(Axiom),
    /// The runtime wrote a trace that makes no sense.
    Damaged,
}

impl Key {
    pub fn is_warning(self) -> bool {
        matches!(self, Self::Finding(key, _) if key.kind.is_warning())
    }
}

pub struct Judged<'a> {
    pub trace: Trace<'a>,
    pub verdict: Verdict,
    pub keys: Vec<Key>,
    /// Why it could not be judged whole, through no bug of the program or of ours.
    pub unjudged: Option<String>,
}

impl<'a> Judged<'a> {
    /// The axioms are checked if `verify` says so, and before any finding is believed.
    pub fn of(execution: &'a Execution, verify: bool) -> Result<Self, Failure> {
        let status = execution.status;
        let mut trace = Trace::open(&execution.trace).map_err(|why| match why {
            ReadError::Newer(_) => Failure::Fatal(anyhow::anyhow!("the program's trace is {why}")),
            _ => Failure::Lost(format!("it ended ({status}) and left no readable trace")),
        })?;
        // The runtime gets no chance to describe an ending such as SIGKILL.
        if let (Err(ReadError::Incomplete(_)), Some(signal)) = (&trace.ending, status.signal()) {
            let outcome = Outcome::Crash { signal, address: 0, stack_overflow: false };
            trace.ending = Ok(Ending { outcome, ..Ending::default() });
        }
        let judge = |axioms| check(&trace, Checks { axioms, parallel: false, ..Checks::default() });
        let mut verdict = judge(verify);
        let suspect =
            verdict.violation.is_some() || !analyzer::findings(&trace, &verdict).is_empty();
        if suspect && !verify {
            verdict = judge(true);
        }
        let keys = keys(&trace, &verdict);
        let unjudged = match (&verdict.unread, &trace.ending) {
            (Some(Unread::File(ReadError::Incomplete(_))), _) => Some(format!(
                "it ended ({status}) without the runtime's knowledge, so its last events are lost. \
                 A program under c11run should end by exit, _exit or returning from main"
            )),
            (Some(Unread::Memory(_)), _) => {
                Some("its analysis needs more than 1 GiB; test with less data".into())
            }
            (_, Ok(Ending { outcome: Outcome::Abandoned { reason }, .. })) => {
                Some(analyzer::printable(reason))
            }
            _ => None,
        };
        Ok(Self { trace, verdict, keys, unjudged })
    }
}

/// The findings of an execution that breaks an axiom say nothing about the program.
fn keys(trace: &Trace<'_>, verdict: &Verdict) -> Vec<Key> {
    match (&verdict.violation, &verdict.unread) {
        (Some(violation), _) => vec![Key::Broken(violation.axiom)],
        (None, None | Some(Unread::Memory(_) | Unread::File(ReadError::Incomplete(_)))) => {
            let findings = analyzer::findings(trace, verdict);
            let callers = callers(trace, verdict);
            let digest = |access: Access| callers.get(&access.event).copied().unwrap_or_default();
            let key = |Finding { key, conflict }| {
                let both = conflict.map(|it| digest(it.earlier).wrapping_add(digest(it.later)));
                Key::Finding(key, both.unwrap_or_default())
            };
            let warnings = analyzer::warnings(trace, verdict).into_iter();
            findings.into_iter().map(key).chain(warnings.map(|it| Key::Finding(it, 0))).collect()
        }
        (None, Some(_)) => vec![Key::Damaged],
    }
}

/// A digest of the callers at each access of a conflict. It is of their set, so that a recursion
/// does not make a new key at each depth.
fn callers(trace: &Trace<'_>, verdict: &Verdict) -> BTreeMap<EventId, u64> {
    let accesses = verdict.conflicts.iter().flat_map(|it| [it.earlier, it.later]);
    let threads: BTreeMap<_, _> = accesses.map(|access| (access.event, access.thread)).collect();
    let (mut calls, mut events, mut followed) = (CallStacks::default(), events(trace), 0);
    let digest = |(event, thread): (EventId, _)| {
        events.by_ref().take((event.0 - followed) as usize).for_each(|it| calls.follow(&it));
        followed = event.0;
        let places = calls.callers(thread).map(|pc| CodeOffset::of(pc, &trace.modules));
        (event, FxBuildHasher.hash_one(BTreeSet::from_iter(places)))
    };
    threads.into_iter().map(digest).collect()
}

/// A judged execution that owns its trace.
pub struct Case {
    bytes: Vec<u8>,
    notes: Notes,
    /// How it ended, or why that is unknown.
    pub ending: Result<Ending, ReadError>,
    /// The analyzer's.
    pub verdict: Verdict,
    pub(crate) keys: Vec<Key>,
    /// Why it could not be judged whole.
    pub unjudged: Option<String>,
}

impl Case {
    pub(crate) fn new(execution: &Execution, judged: &Judged<'_>) -> Self {
        let [stdout, stderr] = [&execution.stdout, &execution.stderr].map(|it| it.tail().to_vec());
        Self {
            bytes: execution.trace.clone(),
            notes: Notes { stdout, stderr, ..Notes::default() },
            ending: judged.trace.ending.clone(),
            verdict: judged.verdict.clone(),
            keys: judged.keys.clone(),
            unjudged: judged.unjudged.clone(),
        }
    }

    /// With the program's output, and the symbols of its last explanation.
    pub fn trace(&self) -> Trace<'_> {
        let trace = Trace::open(&self.bytes).expect("it was opened to be judged");
        Trace { notes: Some(self.notes.clone()), ending: self.ending.clone(), ..trace }
    }

    /// The plan that repeats it, given the same changes.
    pub fn plan(&self) -> Plan {
        let script = self.ending.as_ref().ok().and_then(|ending| ending.script.clone());
        Plan { options: self.trace().header.options, script, ..Plan::default() }
    }

    pub(crate) fn counts(&self) -> Counts {
        self.ending.as_ref().map(|ending| ending.counts).unwrap_or_default()
    }

    /// The report for each of its keys that has one. The symbols are kept for [`Self::write`].
    pub(crate) fn explain(&mut self, symbolizer: &mut Symbolizer) -> Vec<Option<Report>> {
        if self.keys.is_empty() {
            return Vec::new();
        }
        let explanation = analyzer::explain(&self.trace(), &self.verdict, symbolizer);
        self.notes = explanation.notes;
        let report = |key: &Key| match key {
            Key::Finding(key, _) => explanation.reports.iter().find(|it| it.keys.contains(key)),
            Key::Broken(_) => explanation.violation.as_ref(),
            Key::Damaged => None,
        };
        self.keys.iter().map(|key| report(key).cloned()).collect()
    }

    pub(crate) fn write(&self, mut file: File) -> io::Result<()> {
        if self.keys.contains(&Key::Damaged) {
            return file.write_all(&self.bytes);
        }
        self.trace().save(BufWriter::new(file))
    }

    /// Only right for one with findings, whose axioms were checked.
    pub(crate) fn recorded_verdict(&self) -> RecordedVerdict {
        RecordedVerdict::of(&self.trace(), &self.verdict)
    }
}
