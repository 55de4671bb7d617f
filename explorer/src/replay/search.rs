//! Looks for a saved case's finding in a program on which its script no longer shows it.
//!
//! The choices are first put at their places in the source, then varied a little, and then left to the
//! portfolio. All of it is seeded by the case, so a gate gives the same answer each time.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use c11trace_analyzer::{Identity, Report};
use c11trace_format::Module;
use c11trace_format::control::Plan;
use fastrand::Rng;

use crate::anchors;
use crate::executor::{Allowance, Executor, Spent};
use crate::explore::{Budget, Campaign, Class, Seeds, Shard, Stretch, explore};
use crate::findings::Findings;
use crate::judge::Case;
use crate::nearby::{bounded, varied};
use crate::progress::Activity;
use crate::saved_trace::SavedTrace;

/// For the executions near the saved choices, and for the others.
const NEARBY: Allowance =
    Allowance { executions: 1000, events: 20_000_000, time: Duration::from_secs(3) };
pub const SAMPLED: Budget =
    Budget { runs: Some(3000), time: Some(Duration::from_secs(5)), stretch: Stretch::Endless };

/// What a search came to.
#[derive(Default)]
pub struct Searched {
    /// An execution that shows the finding, and how it was come by.
    pub found: Option<(Case, &'static str)>,
    /// The executions that were judged.
    pub executions: u64,
    /// Whether any was not.
    pub has_gaps: bool,
    /// Each finding that showed, and whether it is the saved one. Hidden ones are left out.
    met: BTreeMap<Identity, bool>,
}

impl Searched {
    pub fn other_findings(&self) -> u64 {
        self.met.values().filter(|is_saved| !**is_saved).count() as u64
    }
}

/// Whether a report is of a saved bug, whose function may have been renamed since.
pub fn is_saved(saved: &SavedTrace, report: &Report, modules: &[Module]) -> bool {
    let is_on_it = |own: &Report| {
        own.kind == report.kind && own.variable.is_some() && own.variable == report.variable
    };
    saved.shows(report, modules) || saved.reports.iter().any(is_on_it)
}

pub struct Search<'a> {
    pub saved: &'a SavedTrace,
    pub findings: &'a mut Findings,
    pub progress: &'a Activity<'a>,
    pub searched: Searched,
}

impl Search<'_> {
    /// `plan` is the saved one, and `replayed` what it gives now. `campaign` is for the sample.
    pub fn run(mut self, plan: &Plan, replayed: &Case, campaign: Campaign) -> Result<Searched> {
        // The executor has the symbolizer for itself.
        let mut symbolizer = std::mem::take(&mut self.findings.symbolizer);
        let near =
            Executor::new(&campaign.program, plan, &mut symbolizer).and_then(|mut executor| {
                self.try_nearby(&mut executor, &bounded(plan, replayed)?, plan)
            });
        self.findings.symbolizer = symbolizer;
        match near {
            Err(why) if !why.is::<Spent>() => return Err(why),
            _ if self.searched.found.is_none() => self.sample(campaign)?,
            _ => {}
        }
        Ok(self.searched)
    }

    /// For each of a case's keys, whether it is a saved finding.
    fn sort(&mut self, reports: Vec<Option<Report>>, case: &Case) -> Vec<bool> {
        let modules = case.trace().modules;
        let sort = |report: Option<Report>| {
            let bug = report.filter(|it| !it.kind.is_warning() && !self.findings.hides(it));
            bug.is_some_and(|it| {
                *self
                    .searched
                    .met
                    .entry(it.identity)
                    .or_insert_with(|| is_saved(self.saved, &it, &modules))
            })
        };
        reports.into_iter().map(sort).collect()
    }

    fn try_nearby(
        &mut self,
        executor: &mut Executor<'_>,
        bounded: &Plan,
        plan: &Plan,
    ) -> Result<()> {
        let Some(mut script) = plan.script.clone().filter(|script| !script.is_empty()) else {
            return Ok(());
        };
        executor.allow(NEARBY);
        let trace = self.saved.trace();
        let mut how = "with its choices at their places in the source";
        match trace.origin.filter(|origin| origin.anchors.len() == script.len()) {
            Some(origin) => script = anchors::follow(executor, bounded, &origin.anchors)?,
            None => how = "",
        }
        let (mut rng, mut seen) = (Rng::with_seed(trace.header.seed), Vec::new());
        loop {
            let tried = if how.is_empty() { varied(&script, &mut rng) } else { script.clone() };
            let case = executor
                .try_plan(&Plan { script: Some(tried), events: None, ..bounded.clone() }, &[])?;
            self.searched.executions += u64::from(case.is_some());
            if let Some(case) = case.filter(|case| !seen.contains(&case.keys)) {
                seen.push(case.keys.clone());
                let reports = case.identify(executor.symbolizer);
                if self.sort(reports, &case).contains(&true) {
                    // Once more under the user's own limits, which a new trace should carry.
                    let case = executor
                        .run(&Plan { options: plan.options.clone(), ..case.plan() }, &[])?;
                    self.searched.found =
                        Some((case, if how.is_empty() { "near its choices" } else { how }));
                    return Ok(());
                }
            }
            how = "";
        }
    }

    fn sample(&mut self, campaign: Campaign) -> Result<()> {
        let seeds = Seeds::new(Some(self.saved.trace().header.seed), Shard::default());
        let (campaign, progress) = (Campaign { seeds, fail_fast: true, ..campaign }, self.progress);
        let (statistics, ended) = explore(&campaign, progress, &mut |case: Case| {
            let reports = case.identify(&mut self.findings.symbolizer);
            let are_saved = self.sort(reports, &case);
            if are_saved.contains(&true) {
                self.searched.found.get_or_insert((case, "in a short exploration"));
            }
            are_saved.into_iter().map(|is_bug| Class { number: is_bug.into(), is_bug }).collect()
        });
        self.searched.executions += statistics.judged();
        self.searched.has_gaps = !statistics.unjudged.is_empty() || statistics.judged() == 0;
        ended
    }
}
