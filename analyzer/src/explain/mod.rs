//! Explains a trace's findings, in up to three more walks over it.
//!
//! [`context`] finds the stacks that tell findings apart and what led up to each. [`missing_edges`]
//! seeks the synchronisation that was missing. [`slice`] collects every event that those two named.
//! Each streams, and keeps an amount that depends on the findings and not on the length of the trace.

mod causes;
mod conflict;
mod context;
mod describe;
mod ending;
mod graph;
mod history;
mod listing;
mod missing_edges;
mod notices;
mod slice;

use std::collections::BTreeSet;

use c11trace_format::{EventId, Notes, ThreadId, Trace};

use self::causes::Cause;
use self::conflict::ConflictDraft;
use self::context::Context;
use self::describe::{Describer, signature};
use self::ending::EndingDraft;
use self::graph::GraphRequest;
pub use self::listing::{EventFilter, list_events};
use self::missing_edges::PathSearch;
use crate::check::{Verdict, Violation};
use crate::finding::{Finding, Kind, findings};
use crate::report::{Graph, Identity, Note, Relation, Report, Tone};
use crate::symbols::{Resolver, Symbolizer, clipped};

/// How many conflicts of one trace get causes, advice and context. The rest get their stacks.
const MOST_IN_FULL: usize = 24;
/// How many links of a broken axiom's cycle are shown.
const MOST_LINKS: usize = 32;
/// How many of the last lines of each stream of output are shown.
const OUTPUT_LINES: usize = 10;

/// All that there is to say about one trace.
#[derive(Clone, Debug, Default)]
pub struct Explanation {
    /// One for each distinct finding or warning.
    pub reports: Vec<Report>,
    /// The axiom that the execution breaks.
    pub violation: Option<Report>,
    /// The trace's notes with the symbols and source that the reports use. A trace that is saved
    /// with these reads the same once the program and its sources are gone.
    pub notes: Notes,
}

/// Explains the findings. The program's output is taken from the trace's notes.
pub fn explain(trace: &Trace<'_>, verdict: &Verdict, symbolizer: &mut Symbolizer) -> Explanation {
    let mut describer = Describer::new(Resolver::new(trace, symbolizer));
    let mut drafts = start_drafts(trace, verdict, &mut describer);
    PathSearch::run(trace, verdict.events, drafts.iter_mut().flat_map(Draft::searches).collect());

    let links = verdict.violation.iter().flat_map(|broken| broken.cycle.iter().take(MOST_LINKS));
    let mut named = BTreeSet::from_iter(links.flat_map(|link| [link.from, link.to]));
    named.extend(notices::events(verdict));
    let mut last = Vec::new();
    for draft in &mut drafts {
        draft.settle();
        named.extend(draft.events().into_iter().chain(draft.asides(&describer)));
        last.extend(draft.last_slots());
    }
    // The event that breaks an axiom may be the first that was not judged.
    let events = verdict.events + u64::from(verdict.violation.is_some());
    if !named.is_empty() || !last.is_empty() {
        describer.steps.append(&mut slice::collect(trace, events, named, &last));
    }

    let mut reports: Vec<_> =
        drafts.into_iter().map(|draft| draft.write(trace, &mut describer)).collect();
    reports.extend(notices::reports(trace, verdict, &mut describer));
    let violation = verdict.violation.as_ref().map(|it| broken_axiom(trace, it, &mut describer));
    let output = trace.notes.as_ref().map(|notes| (notes.stdout.clone(), notes.stderr.clone()));
    let (stdout, stderr) = output.unwrap_or_default();
    let notes = Notes { stdout, stderr, ..describer.resolver.into_notes() };
    Explanation { reports, violation, notes }
}

/// A report in the making.
struct Draft<'a> {
    report: Report,
    subject: Subject<'a>,
    causes: Vec<Cause>,
    in_full: bool,
}

enum Subject<'a> {
    Conflict(Box<ConflictDraft>),
    Ending(EndingDraft<'a>),
}

/// Walks the trace, and merges the findings that are the same in the source.
fn start_drafts<'a>(
    trace: &'a Trace<'_>,
    verdict: &Verdict,
    describer: &mut Describer<'_>,
) -> Vec<Draft<'a>> {
    let mut findings = findings(trace, verdict);
    findings.retain(|finding| finding.key.kind != Kind::Misuse);
    if findings.is_empty() {
        return Vec::new();
    }
    let ending = trace.ending.as_ref().ok();
    let mut context =
        Context::collect(trace, verdict, findings.iter().any(|it| it.conflict.is_none()));
    describer.steps.append(&mut context.steps);
    for state in ending.iter().flat_map(|it| &it.threads).filter(|state| !state.name.is_empty()) {
        if let Some(&(thread, _)) = context.threads.get(state.thread.index()) {
            describer.names.insert(thread, state.name.chars().take(64).collect());
        }
    }

    let mut drafts: Vec<Draft<'_>> = Vec::new();
    for (&Finding { key, conflict }, found) in findings.iter().zip(&context.findings) {
        let mut report = blank(key.kind);
        let in_full = drafts.len() < MOST_IN_FULL || conflict.is_none();
        let subject = match (conflict, ending) {
            (Some(conflict), _) => {
                let (from, to) = (conflict.earlier.event, conflict.later.event);
                let signatures = [from, to].map(|event| signature(&describer.stack(event)));
                let (places, functions) = signatures.into_iter().unzip();
                report.identity = Identity::of(key.kind, places);
                report.outline = Identity::of(key.kind, functions);
                if let Some(same) =
                    drafts.iter_mut().find(|it| it.report.identity == report.identity)
                {
                    same.report.keys.push(key);
                    continue;
                }
                let search =
                    (in_full && key.kind == Kind::Race).then(|| PathSearch::race(from, to));
                Subject::Conflict(Box::new(ConflictDraft { conflict, owner: found.owner, search }))
            }
            (None, Some(ending)) => Subject::Ending(EndingDraft::new(ending, &context)),
            (None, None) => continue,
        };
        report.keys.push(key);
        let causes = found.anomalies.iter().filter(|_| in_full).map(Cause::new).collect();
        drafts.push(Draft { report, subject, causes, in_full });
    }
    drafts
}

impl Draft<'_> {
    fn searches(&mut self) -> impl Iterator<Item = &mut PathSearch> {
        let own = match &mut self.subject {
            Subject::Conflict(draft) => draft.search.as_mut(),
            Subject::Ending(_) => None,
        };
        self.causes.iter_mut().filter_map(|cause| cause.search.as_mut()).chain(own)
    }

    /// Stale reads only distract from a race that a missing ordering accounts for.
    fn settle(&mut self) {
        if matches!(&self.subject, Subject::Conflict(draft) if draft.is_explained()) {
            self.causes.clear();
        }
    }

    fn events(&self) -> Vec<EventId> {
        let mut events = match &self.subject {
            Subject::Conflict(draft) => draft.events(),
            Subject::Ending(ending) => ending.events(),
        };
        events.extend(self.causes.iter().flat_map(Cause::events));
        events
    }

    fn asides(&self, describer: &Describer<'_>) -> Vec<EventId> {
        match &self.subject {
            Subject::Conflict(draft) => draft.asides(describer),
            Subject::Ending(ending) => ending.asides(),
        }
    }

    fn last_slots(&self) -> Vec<ThreadId> {
        match &self.subject {
            Subject::Conflict(_) => Vec::new(),
            Subject::Ending(ending) => ending.threads.iter().map(|it| it.state.thread).collect(),
        }
    }

    fn write(self, trace: &Trace<'_>, describer: &mut Describer<'_>) -> Report {
        let mut request = GraphRequest {
            events: self.events(),
            context: self.in_full,
            ..GraphRequest::default()
        };
        request.edges.extend(self.causes.iter().filter_map(Cause::edge));
        let mut report = self.report;
        report.notes = describer.causes(&self.causes);
        match &self.subject {
            Subject::Conflict(draft) => {
                draft.write(describer, &mut report);
                let (from, to) = (draft.conflict.earlier.event, draft.conflict.later.event);
                request.edges.push((from, to, Relation::Conflict));
            }
            Subject::Ending(ending) => {
                ending.write(describer, &mut report);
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

fn blank(kind: Kind) -> Report {
    Report {
        kind,
        identity: Identity::default(),
        outline: Identity::default(),
        keys: Vec::new(),
        title: String::new(),
        variable: None,
        notice: None,
        waived_by: None,
        sites: Vec::new(),
        notes: Vec::new(),
        output: Vec::new(),
        graph: Graph::default(),
    }
}

fn broken_axiom(trace: &Trace<'_>, broken: &Violation, describer: &mut Describer<'_>) -> Report {
    let mut report = blank(Kind::BrokenAxiom);
    let on = broken.location.map(|span| format!(" on {}", describer.memory(Some(span))));
    report.title =
        format!("the execution breaks the {} axiom{}", broken.axiom, on.unwrap_or_default());
    report.identity = Identity::of(report.kind, vec![broken.axiom.to_string()]);
    report.outline = report.identity;

    let mut request = GraphRequest { context: true, ..GraphRequest::default() };
    let mut note = |tone, message| report.notes.push(Note { tone, message, sites: Vec::new() });
    for link in broken.cycle.iter().take(MOST_LINKS) {
        note(Tone::Cause, format!("event {} {} event {}", link.from.0, link.relation, link.to.0));
        request.edges.push((link.from, link.to, Relation::Conflict));
        for event in [link.from, link.to] {
            if !request.events.contains(&event) {
                request.events.push(event);
            }
        }
    }
    if broken.cycle.len() > MOST_LINKS {
        note(Tone::Cause, format!("the cycle has {} more links", broken.cycle.len() - MOST_LINKS));
    }
    let blame =
        "this is a fault of c11trace and not of the program; please report it with the trace";
    note(Tone::Help, blame.to_owned());
    let site = |event: &EventId| describer.site(*event, &format!(" in event {}", event.0));
    report.sites = request.events.iter().map(site).collect();
    report.graph = describer.graph(&request, trace.events());
    report
}

fn last_output(notes: &Notes) -> Vec<(&'static str, String)> {
    let streams = [("stdout", &notes.stdout), ("stderr", &notes.stderr)];
    let tail = |(name, bytes): (&'static str, &Vec<u8>)| {
        let text = String::from_utf8_lossy(bytes);
        let mut lines: Vec<String> =
            text.trim_end().lines().rev().take(OUTPUT_LINES).map(clipped).collect();
        lines.reverse();
        (!lines.is_empty()).then(|| (name, lines.join("\n")))
    };
    streams.into_iter().filter_map(tail).collect()
}

/// Says why a report has less source than it could have, or source that may be wrong.
fn on_symbols(report: &Report, describer: &Describer<'_>) -> Vec<Note> {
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
            Some(why) => format!("there are no symbols, because {module} {why}"),
            None => format!("{module} has no line numbers here; compile it with -g"),
        })
    });
    let note = |message| Note { tone: Tone::Aside, message, sites: Vec::new() };
    BTreeSet::from_iter(messages).into_iter().map(note).collect()
}
