//! A report in the making: what the walks have found out about one finding so far.

use std::collections::BTreeSet;

use c11trace_format::{EventId, Notes, ThreadId, Trace};
use rustc_hash::FxHashMap;

use super::anomalies::Anomaly;
use super::causes::Cause;
use super::conflict::ConflictDraft;
use super::context::Context;
use super::describe::Describer;
use super::ending::EndingDraft;
use super::graph::GraphRequest;
use super::history::Thread;
use super::missing_edges::PathSearch;
use super::relevance::{self, Tie};
use super::remedies::{Advice, CallSites};
use super::signature::{Signature, sign};
use crate::check::{Conflict, Verdict};
use crate::finding::{Finding, Kind, findings};
use crate::report::{Graph, Identity, Note, Relation, Remedy, Report, Site, Tone};
use crate::symbols::clipped;

/// How many conflicts of one trace get causes and context. The rest get their stacks and their fix.
const MOST_IN_FULL: usize = 24;
/// How many of the last lines of each stream of output are shown.
const OUTPUT_LINES: usize = 10;
const LONGEST_ECHO: usize = 160;

pub struct Draft<'a> {
    /// Its identity and its keys are final. Until it is written, its sites are bare stacks.
    pub report: Report,
    subject: Subject<'a>,
    causes: Vec<Cause>,
    in_full: bool,
}

enum Subject<'a> {
    Conflict(Box<ConflictDraft>),
    Ending(EndingDraft<'a>),
}

/// Walks the trace, and merges the findings that have the same lines and the same fix. `advised`
/// stands for the verdict's conflicts. Without it, only identities are wanted.
pub fn start<'a>(
    trace: &'a Trace<'_>,
    verdict: &Verdict,
    advised: Option<Vec<(Conflict, Advice)>>,
    describer: &mut Describer<'_>,
) -> Vec<Draft<'a>> {
    let thorough = advised.is_some();
    let (conflicts, advice) = advised
        .map_or_else(|| (verdict.conflicts.clone(), Vec::new()), |all| all.into_iter().unzip());
    let verdict = &Verdict { conflicts, ..verdict.clone() };
    let mut findings = findings(trace, verdict);
    findings.retain(|finding| finding.key.kind != Kind::Misuse);
    if findings.is_empty() {
        return Vec::new();
    }
    let ending = trace.ending.as_ref().ok();
    let to_end = findings.iter().any(|it| it.conflict.is_none());
    let mut context = Context::collect(trace, verdict, to_end, thorough);
    describer.steps.append(&mut context.steps);
    for state in ending.iter().flat_map(|it| &it.threads).filter(|state| !state.name.is_empty()) {
        if let Some(&(thread, _)) = context.threads.get(state.thread.index()) {
            describer.names.insert(thread, state.name.chars().take(64).collect());
        }
    }

    for (number, name) in ending.iter().flat_map(|it| &it.names.0) {
        describer.names.insert(Thread(*number), name.chars().take(64).collect());
    }

    let (mut advice, mut by_identity) = (advice.into_iter(), FxHashMap::<_, Vec<usize>>::default());
    let mut drafts: Vec<Draft<'_>> = Vec::new();
    for (&Finding { key, conflict }, found) in findings.iter().zip(&context.findings) {
        let mut report = blank(key.kind);
        let in_full = drafts.len() < MOST_IN_FULL || conflict.is_none();
        let (subject, tie) = match (conflict, ending) {
            (Some(conflict), _) => {
                let accesses = [conflict.later.event, conflict.earlier.event];
                let site = |event| Site { stack: describer.stack(event), ..Site::default() };
                report.sites = accesses.map(site).into();
                report.variable = describer.resolver.variable(conflict.address).map(|it| it.name);
                let parts = Vec::from_iter(report.sites.iter().map(|it| Signature::of(&it.stack)));
                sign(&mut report, &parts);
                let advice = advice.next().unwrap_or_default();
                let alike = by_identity.entry(report.identity).or_default();
                if let Some(&same) = alike.iter().find(|&&at| drafts[at].covers(&advice)) {
                    drafts[same].report.keys.push(key);
                    continue;
                }
                alike.push(drafts.len());
                let draft = ConflictDraft { conflict, owner: found.owner, advice };
                // Stale reads only distract from a race that a missing ordering accounts for.
                let tie =
                    Tie::Address { address: conflict.address, is_race: key.kind == Kind::Race };
                let tie = (in_full && !draft.is_explained()).then_some(tie);
                (Subject::Conflict(Box::new(draft)), tie)
            }
            (None, Some(ending)) => {
                let draft = EndingDraft::new(ending, &context);
                let mut sketch = blank(key.kind);
                draft.write(describer, &mut sketch);
                (report.identity, report.outline, report.fingerprint) =
                    (sketch.identity, sketch.outline, sketch.fingerprint);
                let tie = tie_of_ending(&sketch);
                report.sites = sketch.sites;
                (Subject::Ending(draft), Some(tie))
            }
            (None, None) => continue,
        };
        report.group = report.identity;
        report.keys.push(key);
        let causes =
            tie.map(|tie| causes(trace, report.identity, &found.anomalies, &tie, describer));
        drafts.push(Draft { report, subject, causes: causes.unwrap_or_default(), in_full });
    }
    drafts
}

fn tie_of_ending(report: &Report) -> Tie {
    let line = report.sites.first().and_then(|site| site.stack.user_frame()?.source_line());
    match report.kind {
        Kind::Deadlock | Kind::Timeout => Tie::Waiting,
        _ => Tie::Line(line.unwrap_or_default().to_owned()),
    }
}

fn causes(
    trace: &Trace<'_>,
    finding: Identity,
    anomalies: &[Anomaly],
    tie: &Tie,
    describer: &mut Describer<'_>,
) -> Vec<Cause> {
    let mut tested = trace.notes.iter().flat_map(|notes| &notes.tested);
    match tested.find(|(identity, _)| *identity == u64::from(finding)) {
        Some((_, needed)) => relevance::tested(anomalies, needed),
        None => relevance::untested(anomalies, tie, describer),
    }
}

impl Draft<'_> {
    /// Whether a conflict with its identity and this advice would add nothing to it.
    fn covers(&self, advice: &Advice) -> bool {
        let Subject::Conflict(own) = &self.subject else { return false };
        matches!(advice, Advice::Unknown | Advice::NoPath { certain: false })
            || !own.is_explained()
            || own.advice.remedy() == advice.remedy()
    }

    pub fn searches(&mut self) -> impl Iterator<Item = &mut PathSearch> {
        self.causes.iter_mut().filter_map(|cause| cause.search.as_mut())
    }

    /// Once the searches have run.
    pub fn settle(&mut self) {
        relevance::drop_scheduling(&mut self.causes);
    }

    pub fn events(&self) -> Vec<EventId> {
        let mut events = match &self.subject {
            Subject::Conflict(draft) => draft.events(),
            Subject::Ending(ending) => ending.events(),
        };
        events.extend(self.causes.iter().flat_map(Cause::events));
        events
    }

    pub fn asides(&self, describer: &Describer<'_>) -> Vec<EventId> {
        match &self.subject {
            Subject::Conflict(draft) => draft.asides(describer),
            Subject::Ending(ending) => ending.asides(),
        }
    }

    pub fn last_slots(&self) -> Vec<ThreadId> {
        match &self.subject {
            Subject::Conflict(_) => Vec::new(),
            Subject::Ending(ending) => ending.threads.iter().map(|it| it.state.thread).collect(),
        }
    }

    pub fn write(self, trace: &Trace<'_>, describer: &mut Describer<'_>) -> Report {
        let mut request = GraphRequest {
            events: self.events(),
            context: self.in_full,
            ..GraphRequest::default()
        };
        request.edges.extend(self.causes.iter().filter_map(Cause::edge));
        let mut report = self.report;
        report.notes = describer.causes(&self.causes);
        let preempted = trace.notes.iter().flat_map(|notes| &notes.preemptions.0);
        for (_, preemptions) in preempted.filter(|it| it.0 == u64::from(report.identity)).take(1) {
            report.notes.insert(0, describer.preemptions(preemptions));
        }
        let paths = self.causes.iter().filter_map(Cause::tested_path);
        let mut remedies =
            BTreeSet::from_iter(paths.map(|it| CallSites::default().remedy(it, describer)));
        report.remedy = remedies.pop_first().filter(|_| remedies.is_empty());
        match &self.subject {
            Subject::Conflict(draft) => {
                draft.write(describer, &mut report);
                let (from, to) = (draft.conflict.earlier.event, draft.conflict.later.event);
                request.edges.push((from, to, Relation::Conflict));
            }
            Subject::Ending(ending) => {
                ending.write(describer, &mut report);
                let remedy =
                    Remedy::from_iter(self.causes.iter().flat_map(|it| it.remedy(describer)));
                report.remedy = Some(remedy).filter(|it| !it.is_empty());
                report.output = trace.notes.as_ref().map(last_output).unwrap_or_default();
                request.ends =
                    ending.threads.iter().map(|it| it.thread).zip(&report.sites).collect();
            }
        }
        report.graph = describer.graph(&request, trace.events());
        report.notes.extend(on_symbols(&report, describer));
        report
    }
}

/// A report with nothing in it yet.
pub fn blank(kind: Kind) -> Report {
    Report {
        kind,
        identity: Identity::default(),
        outline: Identity::default(),
        fingerprint: None,
        group: Identity::default(),
        remedy: None,
        is_help_tested: false,
        is_disturbed: false,
        keys: Vec::new(),
        title: String::new(),
        variable: None,
        notice: None,
        waived_by: None,
        callees: Vec::new(),
        sites: Vec::new(),
        notes: Vec::new(),
        other_causes: Vec::new(),
        own_trace: None,
        output: Vec::new(),
        graph: Graph::default(),
    }
}

fn last_output(notes: &Notes) -> Vec<(&'static str, String)> {
    let streams = [("stdout", &notes.stdout), ("stderr", &notes.stderr)];
    let tail = |(name, bytes): (&'static str, &Vec<u8>)| {
        let text = String::from_utf8_lossy(bytes);
        // The C library repeats a failed assertion with its function's whole signature.
        let is_echo = |line: &str| line.len() > LONGEST_ECHO && line.contains(": Assertion `");
        let lines = text.trim_end().lines().rev().filter(|line| !is_echo(line));
        let mut lines: Vec<String> = lines.take(OUTPUT_LINES).map(clipped).collect();
        lines.reverse();
        (!lines.is_empty()).then(|| (name, lines.join("\n")))
    };
    streams.into_iter().filter_map(tail).collect()
}

/// Says why a report has less source than it could have, or source that may be wrong.
pub fn on_symbols(report: &Report, describer: &Describer<'_>) -> Vec<Note> {
    let sites = report.sites.iter().chain(report.notes.iter().flat_map(|note| &note.sites));
    let frames = sites.filter_map(|site| site.stack.user_frame()).filter(|frame| !frame.library);
    let messages = frames.filter_map(|frame| {
        let module = &frame.module;
        if frame.excerpt.as_ref().is_some_and(|excerpt| excerpt.changed) {
            let file = frame.file_name();
            return Some(format!(
                "{file} was changed after the build, so its excerpts may be wrong"
            ));
        }
        if frame.line > 0 || module.is_empty() {
            return None;
        }
        Some(match describer.resolver.why_missing(module) {
            _ if !frame.file.is_empty() => format!(
                "the optimiser merged several lines of {} into this code; -O1 or less keeps them apart",
                frame.file_name()
            ),
            Some(why) => format!("there are no symbols, because {module} {why}"),
            None if frame.function.is_empty() => format!("{module} has no symbols for this code"),
            None => format!("{module} has no line numbers here; compile it with -g"),
        })
    });
    let note = |message| Note::new(Tone::Aside, message);
    BTreeSet::from_iter(messages).into_iter().map(note).collect()
}
