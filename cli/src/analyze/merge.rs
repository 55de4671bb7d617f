//! Reports on many traces at once, with each distinct finding once.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::Context;
use c11trace_analyzer::{
    Absorbed, Document, Entry, Explanation, Identity, Kind, Report, Suppressions, Symbolizer,
    caveats, explain, failure_of_child, findings, groups, is_failed_child, render, render_in_full,
    shortfall, warnings,
};
use c11trace_format::sanitizer;
use serde::Serialize;
use serde_json::json;

use super::Status;
use super::arguments::Arguments;
use super::inputs::{Inputs, TRACE_EXTENSION, about, examine};
use super::output::{complain, counted, to_stdout};

/// What one trace showed.
#[derive(Default)]
struct Examined {
    seed: u64,
    /// Which process it is of, unless that is the first of its execution.
    process: Option<String>,
    events: u64,
    error: Option<String>,
    caveats: Vec<String>,
    explanation: Explanation,
}

/// An element of `traces` in the JSON.
#[derive(Serialize)]
struct TraceJson {
    path: String,
    complete: bool,
    consistent: bool,
    events: u64,
    findings: Vec<Mention>,
    warnings: Vec<Mention>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    violation: Option<Report>,
}

#[derive(Serialize)]
struct Mention {
    kind: Kind,
    id: Identity,
}

/// An element of `findings` or `warnings` in the JSON.
#[derive(Serialize)]
struct FindingJson<'a> {
    #[serde(flatten)]
    report: &'a Report,
    count: u64,
    seed: u64,
    trace: Option<std::borrow::Cow<'a, str>>,
}

#[derive(Default)]
struct Merged {
    document: Document,
    traces: Vec<TraceJson>,
    places: HashMap<Identity, usize>,
    /// By rule, the findings that it hid.
    hidden: BTreeMap<String, BTreeSet<Identity>>,
    caveats: BTreeSet<String>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Status> {
    let start = Instant::now();
    let mut suppressions = Suppressions::load(&arguments.suppressions)?;
    arguments.baseline.iter().try_for_each(|path| suppressions.add_baseline(path))?;
    let sanitizer = sanitizer::Options::inherited().context(sanitizer::VARIABLE)?;
    suppressions.obey(&sanitizer).context(sanitizer::VARIABLE)?;
    sanitizer.without_exploration().notice().iter().for_each(|notice| complain(notice));
    let inputs = Inputs::find(&arguments.paths, TRACE_EXTENSION);
    let (checks, symbolizer) = (arguments.checks(), Mutex::new(Symbolizer::default()));
    let work = |path: &Path| {
        let examined = examine(path, checks, |trace, verdict| {
            let mut explanation = Explanation::default();
            let is_quiet =
                findings(trace, verdict).is_empty() && warnings(trace, verdict).is_empty();
            if verdict.violation.is_some() || !is_quiet {
                let mut symbolizer = symbolizer.lock().unwrap_or_else(PoisonError::into_inner);
                explanation = explain(trace, verdict, &mut symbolizer);
            }
            let mut caveats = caveats(trace, verdict);
            if is_failed_child(trace) {
                let mut symbolizer = symbolizer.lock().unwrap_or_else(PoisonError::into_inner);
                caveats.extend(failure_of_child(trace, &mut symbolizer));
            }
            Examined {
                seed: trace.header.seed,
                process: trace.header.process.as_ref().map(|process| format!("in {process}")),
                events: verdict.events,
                error: shortfall(trace, verdict).map(|why| about(path, why)),
                caveats,
                explanation,
            }
        });
        examined.unwrap_or_else(|why| Examined { error: Some(why), ..Examined::default() })
    };

    let mut merged = Merged::default();
    merged.document.errors.clone_from(&inputs.errors);
    for (path, examined) in inputs.map(checks.parallel, work) {
        merged.add(path, examined, &suppressions);
    }
    merged.document.elapsed = start.elapsed();
    merged.document.deny_warnings = arguments.deny_warnings;
    merged.put_warnings_last();
    let names: Vec<_> = arguments.paths.iter().map(|path| path.to_string_lossy()).collect();
    merged.document.subject = match &names[..] {
        [one] => one.to_string(),
        _ => counted(inputs.files.len(), "trace"),
    };
    merged.document.summary = merged.summary();
    merged.document.errors.iter().for_each(|error| complain(error));
    let render = if arguments.full { render_in_full } else { render };
    to_stdout(|out| match arguments.format.renderer() {
        Some(format) => render(&merged.document, format, out),
        None => merged.write_json(out),
    })?;
    Ok(merged.status())
}

impl Merged {
    fn add(&mut self, path: &Path, examined: Examined, suppressions: &Suppressions) {
        let Examined { seed, process, events, error, caveats, explanation } = examined;
        let mut row = TraceJson {
            path: path.to_string_lossy().into_owned(),
            complete: error.is_none(),
            consistent: explanation.violation.is_none(),
            events,
            findings: Vec::new(),
            warnings: Vec::new(),
            error: error.clone(),
            violation: explanation.violation.clone(),
        };
        for report in explanation.reports.into_iter().chain(explanation.violation) {
            if let Some(rule) = suppressions.hides(&report) {
                self.hidden.entry(rule.to_owned()).or_default().insert(report.identity);
                continue;
            }
            if report.kind != Kind::BrokenAxiom {
                let list =
                    if report.kind.is_warning() { &mut row.warnings } else { &mut row.findings };
                list.push(Mention { kind: report.kind, id: report.identity });
            }
            let entries = &mut self.document.entries;
            let at = *self.places.entry(report.identity).or_insert(entries.len());
            let entry = |report| {
                let remarks = Vec::from_iter(process.clone());
                Entry { report, count: 0, seed, trace: Some(path.into()), remarks }
            };
            if let Some(known) = entries.get_mut(at) {
                let causes = known.report.other_causes.len();
                match known.report.absorb(report) {
                    Absorbed::Known => {}
                    Absorbed::Added => (known.report.other_causes[causes..].iter_mut())
                        .for_each(|cause| cause.own_trace = Some(row.path.clone())),
                    Absorbed::Replaced => {
                        *known = Entry { count: known.count, ..entry(known.report.clone()) }
                    }
                }
            } else {
                entries.push(entry(report));
            }
            entries[at].count += 1;
        }
        self.traces.push(row);
        self.caveats.extend(caveats);
        self.document.errors.extend(error);
        self.document.executions += 1;
    }

    fn findings(&self) -> impl Iterator<Item = &Entry> {
        let is_finding = |kind: Kind| kind != Kind::BrokenAxiom && !kind.is_warning();
        self.document.entries.iter().filter(move |entry| is_finding(entry.report.kind))
    }

    fn warnings(&self) -> impl Iterator<Item = &Entry> {
        self.document.entries.iter().filter(|entry| entry.report.kind.is_warning())
    }

    /// Also drops those that came true in another trace.
    fn put_warnings_last(&mut self) {
        let entries = &mut self.document.entries;
        let warnings: Vec<Entry> =
            entries.extract_if(.., |it| it.report.kind.is_warning()).collect();
        for warning in warnings {
            if !entries.iter().any(|entry| entry.report.fulfils(&warning.report)) {
                entries.push(warning);
            }
        }
    }

    fn status(&self) -> Status {
        if self.traces.iter().any(|trace| !trace.consistent) {
            Status::BrokenAxiom
        } else if self.findings().next().is_some()
            || (self.document.deny_warnings && self.warnings().next().is_some())
        {
            Status::Findings
        } else if self.document.errors.is_empty() {
            Status::Clean
        } else {
            Status::BadInput
        }
    }

    fn summary(&self) -> Vec<String> {
        let is_whole = self.document.errors.is_empty();
        let found = match self.findings().count() {
            0 if !is_whole => "nothing found so far".to_owned(),
            0 => "no findings".to_owned(),
            count => counted(count, "finding"),
        };
        let events = self.traces.iter().map(|trace| trace.events as usize).sum();
        let (traces, events) = (counted(self.traces.len(), "trace"), counted(events, "event"));
        let mut total = format!("{found} in {traces} of {events}");
        if let count @ 1.. = self.warnings().count() {
            total += &format!("; {}", counted(count, "warning"));
        }
        let partial = self.traces.iter().filter(|trace| !trace.complete).count();
        let broken = self.traces.iter().filter(|trace| !trace.consistent).count();
        for (count, what) in [(partial, "not read whole"), (broken, "with a broken axiom")] {
            if count > 0 {
                total += &format!("; {count} {what}");
            }
        }
        let hidden = self.hidden.iter().map(|(rule, hidden)| {
            format!("{} suppressed by {rule}", counted(hidden.len(), "finding"))
        });
        let caveats = self.caveats.iter().map(|caveat| format!("note: {caveat}"));
        caveats.chain(hidden).chain([total]).collect()
    }

    fn write_json(&self, out: &mut dyn Write) -> io::Result<()> {
        fn element(Entry { report, count, seed, trace, .. }: &Entry) -> FindingJson<'_> {
            let trace = trace.as_deref().map(Path::to_string_lossy);
            FindingJson { report, count: *count, seed: *seed, trace }
        }
        let all = json!({
            "traces": self.traces,
            "findings": self.findings().map(element).collect::<Vec<_>>(),
            "groups": groups(self.findings()),
            "warnings": self.warnings().map(element).collect::<Vec<_>>(),
            "suppressed": self.hidden.values().map(BTreeSet::len).sum::<usize>(),
            "caveats": self.caveats,
        });
        serde_json::to_writer_pretty(&mut *out, &all)?;
        writeln!(out)
    }
}
