//! Follows up each finding: shrinks it, tests its notes and its help, and keeps it in a corpus.
//!
//! A step that fails leaves the finding as it was. That is an error only if the user asked for it.

mod causes;
mod shrink;

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use c11trace_analyzer::{Kind, Report};

use crate::anchors;
use crate::corpus::{Corpus, Kept};
use crate::executor::{Allowance, Executor};
use crate::explore::{Campaign, Statistics};
use crate::findings::{Finding, Findings, Reduction, Shown};
use crate::judge::Case;
use crate::launch::process;
use crate::nearby::bounded;
use crate::orders::{Effort, test_help};
use crate::progress::Progress;
use crate::saved_trace::SavedTrace;
use crate::text::shown;

/// For each finding, when the user asks.
const THOROUGH: Allowance =
    Allowance { executions: 5000, events: u64::MAX, time: Duration::from_secs(30) };
/// For each finding otherwise, once to shrink it and once to test its notes.
const CHEAP: Allowance =
    Allowance { executions: 400, events: 6_000_000, time: Duration::from_secs(2) };
/// No more findings are followed up unasked after this time, or beyond those that a report shows.
const CHEAP_TIME: Duration = Duration::from_secs(5);
const CHEAP_FINDINGS: usize = 10;
const LEAST_TRIES: u64 = 100;
/// Nor any, if an execution has taken longer than this.
const SLOWEST: Duration = Duration::from_secs(2);
/// The help is tested unasked for as long as so many executions take, within these limits.
const HELP_EXECUTIONS: u32 = 100;
const HELP_TIME: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(8)];
/// A follow-up takes at least so many executions.
const LEAST_EXECUTIONS: u32 = 4;

/// How hard to try to reduce findings to few context switches and stale reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shrinking {
    /// Run no execution again, and so leave notes and help untested.
    Never,
    /// Briefly, for the findings that a report shows in full.
    #[default]
    WhereCheap,
    /// Every finding, into a new trace.
    Thoroughly,
}

pub struct FollowUp<'a> {
    pub findings: &'a mut Findings,
    pub shrinking: Shrinking,
    pub corpus: Option<Corpus>,
    /// The campaign and the time for a suggestion, if the user asks for one.
    pub suggest: Option<(&'a Campaign, Duration)>,
    /// When the budget ends, for what the user has not asked for.
    pub deadline: Option<Instant>,
    pub progress: &'a dyn Progress,
}

/// An execution that is to stand for a finding.
struct Witness {
    case: Case,
    reduction: Option<Reduction>,
}

impl FollowUp<'_> {
    /// `campaign` is the one that was explored. A replayed finding keeps its execution, unless the
    /// user asks.
    pub fn run(mut self, campaign: Option<&Campaign>, statistics: &Statistics) {
        let slowest = statistics.slowest.unwrap_or_default();
        let unasked = self.shrinking != Shrinking::Never && slowest <= SLOWEST;
        let (start, mut left, leaders) = (Instant::now(), CHEAP_FINDINGS, self.findings.leaders());
        for at in self.findings.worst_first() {
            let found = &self.findings.found[at];
            // An execution that gets nowhere is as slow to repeat as it was to detect.
            let is_cheap = found.entry.report.kind != Kind::Timeout && start.elapsed() < CHEAP_TIME;
            let mut witness = None;
            if self.shrinking == Shrinking::Thoroughly && !process::interrupted() {
                witness = self.thoroughly(at).map_err(|why| self.findings.errors.push(why)).ok();
            } else if unasked
                && is_cheap
                && left > 0
                && self.has_time_for(slowest)
                && leaders.contains(&at)
                && !found.entry.report.is_disturbed
            {
                left -= 1;
                let _ = self.briefly(at, campaign.is_some());
            }
            if let Err(why) = self.keep(at, witness, slowest) {
                self.findings.errors.push(why);
            }
        }
        if let Some((around, time)) = self.suggest.filter(|_| !process::interrupted()) {
            let (explored, effort) =
                (campaign.map_or(0, |_| statistics.executions), Effort { time, is_asked: true });
            let tested = test_help(self.findings, (around, explored), effort, self.progress);
            self.findings.errors.extend(tested.context("cannot suggest a fix").err());
        } else if let Some(campaign) = campaign.filter(|_| unasked && self.has_time_for(slowest)) {
            let effort = Effort {
                time: (slowest * HELP_EXECUTIONS)
                    .clamp(HELP_TIME[0], HELP_TIME[1])
                    .min(self.time_left() / 2),
                is_asked: false,
            };
            let _ =
                test_help(self.findings, (campaign, statistics.executions), effort, self.progress);
        }
    }

    fn time_left(&self) -> Duration {
        self.deadline.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    /// Whether the budget has room for a follow-up, if an execution takes so long.
    fn has_time_for(&self, execution: Duration) -> bool {
        !process::interrupted() && self.time_left() > execution * LEAST_EXECUTIONS
    }

    /// One that leaves time for the rest of a follow-up.
    fn clipped(&self, allowance: Allowance) -> Allowance {
        Allowance { time: allowance.time.min(self.time_left() / 3), ..allowance }
    }

    fn briefly(&mut self, at: usize, explored: bool) -> Result<()> {
        let allowance = self.clipped(CHEAP);
        let mut witness = self.witness(at, explored.then_some(allowance), allowance)?;
        witness.reduction = witness.reduction.filter(Reduction::is_gain);
        let Some(report) = self.explain(at, &mut witness.case) else { return Ok(()) };
        let entry = &mut self.findings.found[at].entry;
        if !explored {
            entry.report.notes = report.notes;
            entry.report.graph = report.graph;
        } else if let Some(first) = entry.trace.clone()
            && (witness.reduction.is_some() || report.notes != entry.report.notes)
        {
            self.adopt(at, report, &witness);
            self.replace_trace(at, &first)?;
        }
        Ok(())
    }

    fn thoroughly(&mut self, at: usize) -> Result<Case> {
        let entry = &self.findings.found[at].entry;
        let context = format!("cannot shrink the {} of seed {}", entry.report.kind, entry.seed);
        let mut witness = self.witness(at, Some(THOROUGH), THOROUGH).context(context)?;
        if let Some(report) = self.explain(at, &mut witness.case) {
            self.adopt(at, report, &witness);
        }
        Ok(witness.case)
    }

    /// Adds a finding to the corpus, unless it is there. With no time to shrink it, its trace goes as it is.
    fn keep(&mut self, at: usize, mut shrunk: Option<Case>, slowest: Duration) -> Result<()> {
        let Some(holder) = self.corpus.as_ref().map(|it| it.holder(&self.findings.found[at]))
        else {
            return Ok(());
        };
        if holder.is_none() && shrunk.is_none() && self.has_time_for(slowest) {
            let allowance = self.clipped(THOROUGH);
            shrunk = self.witness(at, Some(allowance), allowance).ok().map(|witness| witness.case);
            shrunk.iter_mut().for_each(|case| drop(self.explain(at, case)));
        }
        let (Findings { found, symbolizer, .. }, Some(corpus)) =
            (&mut *self.findings, &mut self.corpus)
        else {
            return Ok(());
        };
        let found = &mut found[at];
        let kept = match (holder, shrunk, &found.entry.trace) {
            (Some(holder), ..) => Kept::Already(holder),
            (None, Some(mut case), _) => {
                let mut executor = Executor::new(&found.program, &found.plan, symbolizer)?;
                executor.allow(CHEAP);
                case.origin.anchors = anchors::of(&mut executor, &case.plan()).unwrap_or_default();
                corpus.add(found, (&case.trace(), &case.verdict), executor.symbolizer)?
            }
            (None, None, Some(path)) => {
                let saved = SavedTrace::read(path, symbolizer)?;
                corpus.add(found, (&saved.trace(), &saved.verdict), symbolizer)?
            }
            (None, None, None) => {
                bail!("the {} has no trace for the corpus", found.entry.report.kind)
            }
        };
        found.entry.remarks.push(match kept {
            Kept::Already(path) => format!("already in the corpus: {}", shown(path)),
            Kept::Added(path) => format!("added to the corpus: {}", shown(path)),
        });
        Ok(())
    }

    /// The finding's execution, shrunk if there is an allowance for that, and with its notes tested.
    fn witness(
        &mut self,
        at: usize,
        to_shrink: Option<Allowance>,
        to_test: Allowance,
    ) -> Result<Witness> {
        let Findings { found, symbolizer, .. } = &mut *self.findings;
        let (found, report) = (&found[at], &found[at].entry.report);
        let mut executor = Executor::new(&found.program, &found.plan, symbolizer)?;
        let original = executor.repeat(&found.plan, found.identity())?;
        // A long execution gets as many tries as its length needs.
        let for_length = |it: Allowance| Allowance {
            events: it.events.max(LEAST_TRIES * original.verdict.events),
            ..it
        };
        let (to_shrink, to_test) = (to_shrink.map(for_length), for_length(to_test));
        let (mut case, reduction) = match to_shrink {
            None => (original, None),
            Some(allowance) => {
                executor.allow(allowance);
                shrink::shrink(&mut executor, found, &original, self.progress)?
            }
        };
        // A race that a missing edge accounts for has no notes to test.
        if report.kind != Kind::Race || report.remedy.as_ref().is_none_or(|it| it.is_empty()) {
            executor.allow(to_test);
            if let Ok(Some(needed)) = causes::needed(
                &mut executor,
                bounded(&case.plan(), &case)?,
                &case,
                found.identity(),
            ) {
                if needed.is_empty() && report.kind != Kind::Race && reduction.is_some() {
                    executor.allow(to_test);
                    let preemptions = anchors::preemptions(&mut executor, &case.plan());
                    preemptions
                        .into_iter()
                        .flatten()
                        .for_each(|it| case.note_preemptions(found.identity(), it));
                }
                case.note_tested(found.identity(), needed);
            }
        }
        Ok(Witness { case, reduction })
    }

    /// The finding's report in another execution. If a race has another cause there, the finding
    /// takes that in, and there is no report to put in place of its own.
    fn explain(&mut self, at: usize, case: &mut Case) -> Option<Report> {
        let reports = self.findings.explain(case);
        let old = &self.findings.found[at].entry.report;
        let new = reports.into_iter().flatten().find(|it| it.identity == old.identity)?;
        let has_edge =
            old.kind == Kind::Race && old.remedy.as_ref().is_some_and(|it| !it.is_empty());
        if has_edge && new.group != old.group {
            self.findings.absorb(at, new, &mut Shown::of(case));
            return None;
        }
        Some(new)
    }

    /// Saves the witness and has it stand for the finding. Other causes keep the trace that shows them.
    fn adopt(&mut self, at: usize, report: Report, witness: &Witness) {
        let stem = format!("{}-shrunk", self.findings.found[at].stem());
        let Some(path) = self.findings.save(&stem, &witness.case) else { return };
        let found = &mut self.findings.found[at];
        let first = found.entry.trace.replace(path).map(|it| it.to_string_lossy().into_owned());
        for mut cause in std::mem::replace(&mut found.entry.report, report).other_causes {
            cause.own_trace = cause.own_trace.or_else(|| first.clone());
            found.entry.report.absorb(cause);
        }
        (found.plan, found.reduction) = (witness.case.plan().into(), witness.reduction);
        found.entry.remarks.extend(witness.reduction.map(|it| it.to_string()));
    }

    /// Moves a finding's new trace to the name of its first, unless another report needs that one.
    fn replace_trace(&mut self, at: usize, first: &Path) -> Result<()> {
        let needs_it = |Finding { entry, .. }: &Finding| {
            let mut own = entry.report.causes().filter_map(|it| it.own_trace.as_deref());
            entry.trace.as_deref() == Some(first) || own.any(|it| it == first.to_string_lossy())
        };
        if !self.findings.found.iter().any(needs_it)
            && let Some(trace) = &mut self.findings.found[at].entry.trace
        {
            fs::rename(&*trace, first)?;
            first.clone_into(trace);
        }
        Ok(())
    }
}
