//! Takes in what an exploration shows, and tells the front end of each finding at once.

use std::collections::BTreeSet;
use std::path::Path;

use c11trace_analyzer::{Identity, Kind, Report};
use c11trace_format::sanitizer;

use super::Findings;
use crate::explore::{Class, Observer, Statistics};
use crate::judge::Case;
use crate::launch::Program;
use crate::progress::Progress;

/// As many as a report shows in full.
const MOST_TOLD: usize = 10;

pub struct FirstSight<'a> {
    findings: &'a mut Findings,
    program: &'a Program,
    progress: &'a dyn Progress,
    /// The findings that were told of, and their groups.
    told: BTreeSet<Identity>,
    groups: BTreeSet<Identity>,
    /// The glimpses that were the first to show any.
    glimpses: Vec<Case>,
}

impl<'a> FirstSight<'a> {
    pub fn new(
        findings: &'a mut Findings,
        program: &'a Program,
        progress: &'a dyn Progress,
    ) -> Self {
        let (told, groups, glimpses) = Default::default();
        Self { findings, program, progress, told, groups, glimpses }
    }

    /// Says whether it is new.
    fn tell(&mut self, case: &Case, report: &Report, trace: Option<&Path>) -> bool {
        let is_new = self.told.insert(report.identity);
        let goes_to_file = || {
            let options = case.trace().header.sanitizer.options.parse::<sanitizer::Options>();
            options.is_ok_and(|it| it.log_path.is_some_and(|path| path != "stderr"))
        };
        // A failure is told of however many races have come before it.
        let has_room =
            self.groups.len() < MOST_TOLD * if report.kind == Kind::Race { 1 } else { 2 };
        if is_new && has_room && self.groups.insert(report.group) && !goes_to_file() {
            self.progress.found(report, trace);
        }
        is_new
    }

    fn is_bug(&self, report: &Report) -> bool {
        !report.kind.is_warning() && !self.findings.hides(report)
    }

    /// Lets a glimpse stand for an execution that was given up before it showed its findings.
    pub fn finish(mut self, statistics: &mut Statistics) {
        for mut case in std::mem::take(&mut self.glimpses) {
            let reports = case.identify(&mut self.findings.symbolizer);
            if reports
                .iter()
                .flatten()
                .any(|it| self.is_bug(it) && self.findings.position(it).is_none())
            {
                statistics.add_execution(self.findings.admit(self.program, &mut case, None));
            }
        }
    }
}

impl Observer for FirstSight<'_> {
    fn classify(&mut self, mut case: Case) -> Vec<Class> {
        let known = self.findings.found.len();
        let classes = self.findings.admit(self.program, &mut case, None);
        let new = self.findings.found[known..].iter().filter(|found| found.is_bug());
        for entry in Vec::from_iter(new.map(|found| found.entry.clone())) {
            self.tell(&case, &entry.report, entry.trace.as_deref());
        }
        classes
    }

    fn glimpse(&mut self, mut case: Case) {
        let outlines = case.identify(&mut self.findings.symbolizer);
        if outlines.iter().flatten().any(|it| self.is_bug(it) && !self.told.contains(&it.identity))
        {
            let reports = self.findings.explain(&mut case).into_iter().flatten();
            if reports
                .filter(|report| self.is_bug(report) && self.tell(&case, report, None))
                .count()
                > 0
            {
                self.glimpses.push(case);
            }
        }
    }
}
