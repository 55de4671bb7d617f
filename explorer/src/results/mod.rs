//! What a session came to: its report, its errors and its exit status.

mod json;
pub mod proof;
mod summary;
pub mod unjudged;

use std::collections::BTreeMap;
use std::time::Duration;

use c11trace_analyzer::{Document, Entry, Kind, printable};
use c11trace_format::sanitizer;

use crate::explore::{Campaign, ShownExecution, Statistics};
use crate::findings::{Finding, Findings};
use crate::judge::Fault;
use crate::launch::{limits, process};
use crate::line_coverage::LineCoverage;
use crate::orders::Weakest;
use crate::replay::Replay;

/// Where the executions came from.
pub enum Work {
    Exploration(Box<Campaign>),
    Replays(Vec<Replay>),
}

/// All that one session found.
pub struct Results {
    pub(crate) subject: String,
    pub(crate) work: Work,
    pub(crate) statistics: Statistics,
    pub(crate) findings: Findings,
    /// Clauses from the checks that followed an exploration.
    pub(crate) notes: Vec<String>,
    /// Where the threads of the longest cut-off execution were.
    pub(crate) cut_off_places: Vec<String>,
    /// What keeps an exhaustive search from being a proof.
    pub(crate) gaps: Vec<String>,
    pub(crate) elapsed: Duration,
    pub(crate) lines: Option<LineCoverage>,
    /// What `--weaken` has found, and whether it was asked for.
    pub(crate) weakest: Option<Weakest>,
    pub(crate) weakens: bool,
    pub(crate) has_corpus: bool,
    pub(crate) deny_warnings: bool,
}

fn replay_command(found: &Finding) -> String {
    match &found.entry.trace {
        Some(trace) => found.program.replay_command(trace),
        None => found.program.rerun_command(&found.plan.options),
    }
}

impl Results {
    fn bugs(&self) -> impl Iterator<Item = &Finding> {
        self.findings.found.iter().filter(|found| found.is_bug())
    }

    /// One that came true in some execution is left to that finding.
    fn warnings(&self) -> impl Iterator<Item = &Finding> {
        self.findings.found.iter().filter(|found| {
            let report = &found.entry.report;
            report.kind.is_warning()
                && found.hidden_by.is_none()
                && !self.bugs().any(|bug| bug.entry.report.fulfils(report))
        })
    }

    fn broken_axioms(&self) -> impl Iterator<Item = &Finding> {
        self.findings.found.iter().filter(|found| found.entry.report.kind == Kind::BrokenAxiom)
    }

    fn is_faulty(&self) -> bool {
        self.findings.errors.iter().any(anyhow::Error::is::<Fault>)
            || self.broken_axioms().next().is_some()
    }

    /// 0 for nothing found, 1 for findings, 2 for work that is not whole, 3 for a fault of ours.
    pub fn status(&self) -> u8 {
        if self.is_faulty() {
            3
        } else if self.bugs().next().is_some()
            || (self.deny_warnings && self.warnings().next().is_some())
        {
            1
        } else if self.errors().is_empty() {
            0
        } else {
            2
        }
    }

    /// Whatever kept the work from being whole.
    pub fn errors(&self) -> Vec<String> {
        let mut errors: Vec<_> = self.findings.errors.iter().map(limits::describe).collect();
        for found in self.broken_axioms() {
            let (title, command) = (printable(&found.entry.report.title), replay_command(found));
            errors.push(Fault(format!("{title} (`{command}`)")).to_string());
        }
        if let Work::Exploration(campaign) = &self.work {
            errors.extend(self.unjudged_errors(campaign));
            errors.extend(self.incomplete_error());
        }
        if process::interrupted() {
            errors.push("interrupted".into());
        }
        errors.dedup();
        errors
    }

    /// If it was asked for.
    pub fn line_coverage(&self) -> Option<&LineCoverage> {
        self.lines.as_ref()
    }

    /// The weaker orders as a unified diff, and the places that it had to leave out.
    pub fn patch(&self) -> (String, Vec<String>) {
        self.weakest.as_ref().map(Weakest::patch).unwrap_or_default()
    }

    /// A buggy execution if there was one, for a campaign that stands in for the program.
    pub fn shown_execution(&self) -> Option<&ShownExecution> {
        self.statistics.shown.as_ref()
    }

    /// ThreadSanitizer's options: the program's own defaults, and then the environment's.
    pub fn sanitizer_options(&self) -> sanitizer::Options {
        let inherited = || sanitizer::Options::inherited().ok();
        self.statistics.sanitizer.clone().or_else(inherited).unwrap_or_default()
    }

    /// The report, for [`c11trace_analyzer::render`].
    pub fn document(&self) -> Document {
        let entry = |found: &Finding| {
            let replay = format!("replay: {}", replay_command(found));
            Entry { remarks: [&found.entry.remarks[..], &[replay]].concat(), ..found.entry.clone() }
        };
        Document {
            subject: self.subject.clone(),
            executions: self.statistics.executions,
            elapsed: self.elapsed,
            entries: self
                .broken_axioms()
                .chain(self.bugs())
                .chain(self.warnings())
                .map(entry)
                .collect(),
            deny_warnings: self.deny_warnings,
            summary: self.summary(),
            errors: self.errors(),
        }
    }

    /// How many distinct findings each rule hid.
    fn suppressed(&self) -> BTreeMap<&str, u64> {
        let mut counts = BTreeMap::new();
        for rule in self.findings.found.iter().filter_map(|found| found.hidden_by.as_deref()) {
            *counts.entry(rule).or_default() += 1;
        }
        counts
    }
}
