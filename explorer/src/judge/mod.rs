//! Has the analyzer judge each process of an execution.

mod case;
mod failed_check;
mod processes;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;

use c11trace_analyzer::{
    self as analyzer, Access, Axiom, Checks, Finding, Judge, Kind, Unread, Verdict, check,
};
use c11trace_format::{
    Checkpoint, Decoder, Ending, Event, EventId, FailedCheck, Outcome, ReadError, Trace,
};
use rustc_hash::FxBuildHasher;

use crate::call_stacks::CallStacks;
use crate::code_offset::CodeOffset;
use crate::launch::{Execution, Failure, TraceBytes};
pub use case::{Case, plan_of};
pub use processes::Gap;
use processes::Opened;

/// A trace that was cut off may be huge. Starts of it are judged first, of this many chunks and then
/// of so many times more, and one with a finding is answer enough.
const FIRST_CHUNKS: usize = 64;
const GROWTH: usize = 16;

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

    /// Whether it is about how the execution ended.
    pub fn is_failure(&self) -> bool {
        use Kind::{Assertion, Crash, Deadlock, ExitStatus, Timeout};
        matches!(self, Self::Finding(key, _) if matches!(key.kind, Assertion | Crash | Deadlock | ExitStatus | Timeout))
    }

    pub fn is_race(self) -> bool {
        matches!(self, Self::Finding(key, _) if key.kind == Kind::Race)
    }

    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Finding(key, _) if key.kind == Kind::Timeout)
    }
}

/// One process of an execution.
pub struct Judged<'a> {
    bytes: &'a TraceBytes,
    pub trace: Trace<'a>,
    pub verdict: Verdict,
    pub keys: Vec<Key>,
    /// Why it could not be judged whole, through no bug of the program or of ours. Being cut off,
    /// and a [`Gap`], are told apart from this.
    pub unjudged: Option<String>,
    /// Whether the end of a cut-off trace was left unread, since its start has a finding.
    pub is_shortened: bool,
    failed_check: Option<FailedCheck>,
}

/// What has been worked out of the set-up that one runner's executions share.
#[derive(Default)]
pub struct SetUps {
    judge: Judge,
    calls: Checkpoint<CallStacks>,
}

impl SetUps {
    /// Judges some more of the execution under way, as [`judge`] will, and says whether it has caught up.
    /// Also gives [`Judge::suspicions`].
    pub fn follow(&mut self, trace: &Trace<'_>, verify: bool) -> (bool, (usize, usize)) {
        let has_caught_up =
            self.judge.follow(trace, Checks { axioms: verify, ..Checks::default() });
        (has_caught_up, self.judge.suspicions())
    }
}

/// Judges every process, the first one first. The axioms are checked if `verify` says so, and before
/// any finding is believed.
pub fn judge<'a>(
    execution: &'a Execution,
    verify: bool,
    set_ups: &mut SetUps,
) -> Result<(Vec<Judged<'a>>, Vec<Gap>), Failure> {
    let (opened, gaps) = processes::open_all(execution)?;
    let judged = opened.into_iter().map(|opened| Judged::of(opened, execution, verify, set_ups));
    let mut judged: Vec<_> = judged.collect();
    if judged.iter().any(Judged::is_dropped) {
        judged.iter_mut().for_each(|it| (it.keys, it.unjudged) = Default::default());
        return Ok((judged, Vec::new()));
    }
    Ok((judged, gaps))
}

impl<'a> Judged<'a> {
    fn of(
        Opened { bytes, mut trace }: Opened<'a>,
        execution: &Execution,
        verify: bool,
        set_ups: &mut SetUps,
    ) -> Self {
        let is_shortened = shorten(&mut trace);
        let mut judge =
            |axioms| set_ups.judge.check(&trace, Checks { axioms, ..Checks::default() });
        let mut verdict = judge(verify);
        if !verify && is_suspect(&trace, &verdict) {
            verdict = judge(true);
        }
        let mut keys = keys(&trace, &verdict, &mut set_ups.calls);
        let mut failed_check = None;
        for key in &mut keys {
            let Key::Finding(found, digest) = key else { continue };
            if found.kind == Kind::ExitStatus {
                failed_check = failed_check::find(&execution.stdout.kept());
                *digest =
                    FxBuildHasher.hash_one(failed_check.as_ref().map(|it| (&it.file, it.line)));
            }
            // Two programs may each have a finding at the same offset.
            *digest ^= FxBuildHasher.hash_one(trace.modules.first().map(|it| &it.build_id));
        }
        let unjudged = match (&verdict.unread, &trace.ending) {
            (Some(Unread::File(ReadError::Incomplete(_))), _) if trace.header.process.is_none() => {
                Some(format!(
                    "it ended ({}) without the runtime's knowledge, so its last events are lost. \
                 A program under c11run should end by exit, _exit or returning from main",
                    execution.status
                ))
            }
            (Some(Unread::Memory(_)), _) => Some(
                "its analysis is over the memory limit; raise --max-memory, or lower --jobs".into(),
            ),
            (_, Ok(Ending { outcome: Outcome::Abandoned { reason }, cut_off: false, .. })) => {
                Some(analyzer::printable(reason))
            }
            _ => None,
        };
        Self { bytes, trace, verdict, keys, unjudged, is_shortened, failed_check }
    }

    /// Whether it has a promise that is not kept. Nothing that its execution did counts then.
    pub fn is_dropped(&self) -> bool {
        matches!(self.verdict.unread, Some(Unread::Dropped(_)))
    }

    /// As in [`c11trace_format::Process::name`].
    pub fn process(&self) -> &str {
        self.trace.header.process.as_ref().map_or("", |process| &process.name)
    }

    pub fn ending(&self) -> Option<&Ending> {
        self.trace.ending.as_ref().ok()
    }
}

fn is_suspect(trace: &Trace<'_>, verdict: &Verdict) -> bool {
    verdict.violation.is_some() || !analyzer::findings(trace, verdict).is_empty()
}

/// Keeps only the start of a cut-off trace if that has a finding, and says whether it did.
fn shorten(trace: &mut Trace<'_>) -> bool {
    let lengths = std::iter::successors(Some(FIRST_CHUNKS), |length| length.checked_mul(GROWTH));
    let most =
        if trace.ending.as_ref().is_ok_and(|it| it.cut_off) { trace.chunks.len() / 4 } else { 0 };
    for length in lengths.take_while(|&length| length <= most) {
        let rest = trace.chunks.split_off(length);
        if is_suspect(
            trace,
            &check(trace, Checks { axioms: false, parallel: false, ..Checks::default() }),
        ) {
            return true;
        }
        trace.chunks.extend(rest);
    }
    false
}

/// The findings of an execution that breaks an axiom say nothing about the program.
fn keys(trace: &Trace<'_>, verdict: &Verdict, set_up: &mut Checkpoint<CallStacks>) -> Vec<Key> {
    match (&verdict.violation, &verdict.unread) {
        (Some(violation), _) => vec![Key::Broken(violation.axiom)],
        (None, None | Some(Unread::Memory(_) | Unread::File(ReadError::Incomplete(_)))) => {
            let findings = analyzer::findings(trace, verdict);
            let callers = callers(trace, verdict, set_up);
            let digest = |access: Access| callers.get(&access.event).copied().unwrap_or_default();
            let key = |Finding { key, conflict }| {
                let both = conflict.map(|it| digest(it.earlier).wrapping_add(digest(it.later)));
                Key::Finding(key, both.unwrap_or_default())
            };
            let warnings = analyzer::warnings(trace, verdict).into_iter();
            findings.into_iter().map(key).chain(warnings.map(|it| Key::Finding(it, 0))).collect()
        }
        (None, Some(Unread::Dropped(_))) => Vec::new(),
        (None, Some(_)) => vec![Key::Damaged],
    }
}

/// A digest of the callers at each access of a conflict. It is of their set, so that a recursion
/// does not make a new key at each depth.
fn callers(
    trace: &Trace<'_>,
    verdict: &Verdict,
    set_up: &mut Checkpoint<CallStacks>,
) -> BTreeMap<EventId, u64> {
    let accesses = verdict.conflicts.iter().flat_map(|it| [it.earlier, it.later]);
    let mut wanted: BTreeSet<EventId> = accesses.map(|access| access.event).collect();
    let Some(&first) = wanted.first() else { return BTreeMap::new() };
    let before = trace.chunks.partition_point(|chunk| chunk.first() <= first).saturating_sub(1);
    let (skipped, mut calls) = set_up
        .resume(&trace.chunks[..before])
        .map(|(at, calls)| (at, calls.clone()))
        .unwrap_or_default();
    let (mut decoder, mut events, mut digests) = (Decoder::default(), Vec::new(), BTreeMap::new());
    for (at, chunk) in trace.chunks.iter().enumerate().skip(skipped) {
        if wanted.is_empty() || decoder.decode(chunk, &mut events).is_err() {
            break;
        }
        set_up.offer(&trace.chunks[..at], || events.iter().any(Event::is_spawn), &calls);
        let later = wanted.split_off(&EventId(chunk.first().0 + chunk.events()));
        let mut followed = 0;
        for id in std::mem::replace(&mut wanted, later) {
            let next = (id.0 - chunk.first().0) as usize;
            events[std::mem::replace(&mut followed, next)..next]
                .iter()
                .for_each(|it| calls.follow(it));
            let places =
                calls.callers(events[next].thread).map(|pc| CodeOffset::of(pc, &trace.modules));
            digests.insert(id, FxBuildHasher.hash_one(BTreeSet::from_iter(places)));
        }
        events[followed..].iter().for_each(|event| calls.follow(event));
    }
    digests
}
