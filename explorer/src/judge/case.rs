//! A judged process that is worth a closer look, and so is kept.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use c11trace_analyzer::{self as analyzer, Explanation, Identity, Report, Symbolizer, Verdict};
use c11trace_format::control::Plan;
use c11trace_format::{Counts, Ending, Header, Notes, Origin, Preemption, ReadError, Trace};
use rustc_hash::FxHashMap;

use super::{Judged, Key};
use crate::launch::{Execution, TraceBytes};

/// A judged process that owns its trace.
#[derive(Clone)]
pub struct Case {
    bytes: TraceBytes,
    header: Header,
    /// How many of the chunks in `bytes` were judged.
    chunks: usize,
    notes: Notes,
    pub(crate) origin: Origin,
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
        // A replay starts the whole execution again, and two that do the same save the same bytes.
        let mut header =
            Header { command: execution.command.clone(), ..judged.trace.header.clone() };
        header.process.iter_mut().for_each(|process| process.id = 0);
        Self {
            bytes: judged.bytes.clone(),
            header,
            chunks: judged.trace.chunks.len(),
            notes: Notes {
                stdout,
                stderr,
                failed_check: judged.failed_check.clone(),
                ..Notes::default()
            },
            origin: Origin { target: execution.target.clone(), ..Origin::default() },
            ending: judged.trace.ending.clone().map(|ending| Ending { search: None, ..ending }),
            verdict: judged.verdict.clone(),
            keys: judged.keys.clone(),
            unjudged: judged.unjudged.clone(),
        }
    }

    /// With the program's output, and the symbols of its last explanation.
    pub fn trace(&self) -> Trace<'_> {
        let mut trace = self.bytes.open().expect("it was opened to be judged");
        trace.chunks.truncate(self.chunks);
        Trace {
            header: self.header.clone(),
            notes: Some(self.notes.clone()),
            origin: Some(self.origin.clone()).filter(|it| *it != Origin::default()),
            ending: self.ending.clone(),
            ..trace
        }
    }

    /// The plan that repeats it, given the same changes.
    pub fn plan(&self) -> Plan {
        plan_of(&self.trace())
    }

    pub(crate) fn counts(&self) -> Counts {
        self.ending.as_ref().map(|ending| ending.counts).unwrap_or_default()
    }

    /// The report for each of its keys that has one. The symbols are kept for [`Self::write`].
    pub(crate) fn explain(&mut self, symbolizer: &mut Symbolizer) -> Vec<Option<Report>> {
        self.explain_after(symbolizer, &[])
    }

    /// The same, with the races that a fix among the `earlier` reports would end in its group.
    pub(crate) fn explain_after(
        &mut self,
        symbolizer: &mut Symbolizer,
        earlier: &[&Report],
    ) -> Vec<Option<Report>> {
        if self.keys.is_empty() {
            return Vec::new();
        }
        let mut explanation =
            analyzer::explain_after(&self.trace(), &self.verdict, symbolizer, earlier);
        self.notes = Notes {
            failed_check: self.notes.failed_check.take(),
            ..std::mem::take(&mut explanation.notes)
        };
        self.by_key(&explanation).map(Option::<&Report>::cloned).collect()
    }

    /// The same in outline, which is enough to tell a finding from others and to suppress it.
    pub(crate) fn identify(&self, symbolizer: &mut Symbolizer) -> Vec<Option<Report>> {
        let explanation = analyzer::identify(&self.trace(), &self.verdict, symbolizer);
        self.by_key(&explanation).map(Option::<&Report>::cloned).collect()
    }

    /// Records that, of its stale reads and quirks, a finding needs just these.
    pub(crate) fn note_tested(&mut self, finding: Identity, needed: Vec<u32>) {
        self.notes.tested.push((finding.into(), needed));
    }

    /// Records the preemptions of a finding that needs nothing else.
    pub(crate) fn note_preemptions(&mut self, finding: Identity, preemptions: Vec<Preemption>) {
        self.notes.preemptions.0.push((finding.into(), preemptions));
    }

    fn by_key<'a>(&self, explanation: &'a Explanation) -> impl Iterator<Item = Option<&'a Report>> {
        let keyed = explanation
            .reports
            .iter()
            .rev()
            .flat_map(|it| it.keys.iter().map(move |key| (key, it)));
        let reports = FxHashMap::from_iter(keyed);
        let report = move |key: &Key| match key {
            Key::Finding(key, _) => reports.get(key).copied(),
            Key::Broken(_) => explanation.violation.as_ref(),
            Key::Damaged => None,
        };
        self.keys.iter().map(report)
    }

    pub(crate) fn write(&self, mut file: File) -> io::Result<()> {
        if self.keys.contains(&Key::Damaged) {
            return file.write_all(&self.bytes);
        }
        self.trace().save(BufWriter::new(file))
    }
}

/// The plan that repeats a trace's execution, given the same changes.
pub fn plan_of(trace: &Trace<'_>) -> Plan {
    let ending = trace.ending.as_ref().ok();
    Plan {
        options: trace.header.options.clone(),
        script: ending.and_then(|ending| ending.script.clone()),
        process: trace.header.process.as_ref().map(|it| it.name.clone()).unwrap_or_default(),
        events: ending.filter(|ending| ending.cut_off).map(|_| trace.events() as u32),
        ..Plan::default()
    }
}
