//! Explains a trace's findings, in a few more walks over it.
//!
//! [`remedies`] works out the fix for each race. [`context`] finds the stacks that tell findings
//! apart and what led up to each, of which [`relevance`] picks what to show. [`missing_edges`] seeks
//! the synchronisation that was missing, and [`slice`] collects every event that the others named.
//! The walks stream, and keep an amount that depends on the findings and not on the trace's length.

mod anomalies;
mod blocks;
mod causes;
mod conflict;
mod context;
mod describe;
mod draft;
mod ending;
mod failed_check;
mod graph;
mod history;
mod listing;
mod missing_edges;
mod notices;
mod relevance;
mod remedies;
mod signature;
mod slice;
mod values;

use std::collections::BTreeSet;

use c11trace_format::{EventId, Notes, Trace};
use rustc_hash::FxHashMap;

pub use self::causes::MOST_PREEMPTIONS;
use self::describe::Describer;
use self::draft::{Draft, blank, on_symbols};
pub use self::ending::failure_of_child;
use self::graph::GraphRequest;
pub use self::listing::{EventFilter, list_events};
use self::missing_edges::PathSearch;
use crate::check::{Verdict, Violation};
use crate::finding::Kind;
use crate::report::{Identity, Note, Relation, Report, Tone};
use crate::suppress::Suppressions;
use crate::symbols::{Resolver, Symbolizer};

/// How many links of a broken axiom's cycle are shown.
const MOST_LINKS: usize = 32;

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
    explain_after(trace, verdict, symbolizer, &[])
}

/// Like [`explain`], for a program of which there are `earlier` reports. A race that one of their
/// fixes would end joins its group.
pub fn explain_after(
    trace: &Trace<'_>,
    verdict: &Verdict,
    symbolizer: &mut Symbolizer,
    earlier: &[&Report],
) -> Explanation {
    let mut describer = Describer::new(Resolver::new(trace, symbolizer));
    let advised = remedies::advise(trace, verdict, earlier, &mut describer);
    let drafts = draft::start(trace, verdict, Some(advised), &mut describer);
    finish(trace, verdict, drafts, describer)
}

/// Reports with only what identifies them and what a suppression looks at, at a fraction of the cost.
pub fn identify(trace: &Trace<'_>, verdict: &Verdict, symbolizer: &mut Symbolizer) -> Explanation {
    let mut describer = Describer::new(Resolver::new(trace, symbolizer));
    let drafts = draft::start(trace, verdict, None, &mut describer);
    let mut rest = finish(trace, verdict, Vec::new(), describer);
    rest.reports
        .splice(..0, drafts.into_iter().map(|draft| with_failed_check(trace, draft.report)));
    Suppressions::waive(&trace.header.sanitizer, &mut rest.reports);
    rest
}

fn finish(
    trace: &Trace<'_>,
    verdict: &Verdict,
    mut drafts: Vec<Draft<'_>>,
    mut describer: Describer<'_>,
) -> Explanation {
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
        blocks::find(trace, events, &mut describer);
    }

    let (mut reports, mut places) = (Vec::<Report>::new(), FxHashMap::default());
    for draft in drafts {
        let report = with_failed_check(trace, draft.write(trace, &mut describer));
        let at = *places.entry(report.identity).or_insert(reports.len());
        match reports.get_mut(at) {
            Some(same) => {
                let keys = [&same.keys[..], &report.keys].concat();
                same.absorb(report);
                same.keys = keys;
            }
            None => reports.push(report),
        }
    }
    let notices = notices::reports(trace, verdict, &mut describer).into_iter();
    reports.extend(notices.map(|report| Report { group: report.identity, ..report }));
    Suppressions::waive(&trace.header.sanitizer, &mut reports);
    let violation = verdict.violation.as_ref().map(|it| broken_axiom(trace, it, &mut describer));
    let Notes { stdout, stderr, tested, preemptions, failed_check, .. } =
        trace.notes.clone().unwrap_or_default();
    let symbols = describer.resolver.into_notes();
    let notes = Notes { stdout, stderr, tested, preemptions, failed_check, ..symbols };
    Explanation { reports, violation, notes }
}

fn with_failed_check(trace: &Trace<'_>, mut report: Report) -> Report {
    let check = trace.notes.as_ref().and_then(|notes| notes.failed_check.as_ref());
    if let (Kind::ExitStatus, Some(check)) = (report.kind, check) {
        failed_check::show(check, &mut report);
    }
    report
}

fn broken_axiom(trace: &Trace<'_>, broken: &Violation, describer: &mut Describer<'_>) -> Report {
    let mut report = blank(Kind::BrokenAxiom);
    let on = broken.location.map(|span| format!(" on {}", describer.memory(Some(span))));
    report.title =
        format!("the execution breaks the {} axiom{}", broken.axiom, on.unwrap_or_default());
    report.identity = Identity::of(report.kind, vec![broken.axiom.to_string()]);
    (report.outline, report.group) = (report.identity, report.identity);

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
