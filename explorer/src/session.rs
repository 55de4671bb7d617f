//! The whole job, from first execution to results: explore or replay, then shrink, keep and suggest.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::Suppressions;
use c11trace_format::{Model, sanitizer};

use crate::corpus::Corpus;
use crate::explore::{Campaign, Census, Statistics, explore, follow_up_time};
use crate::findings::{Findings, FirstSight};
use crate::follow_up::{FollowUp, Shrinking};
use crate::launch::process;
use crate::line_coverage::LineCoverage;
use crate::progress::{Activity, Progress};
use crate::replay::{ReplayRequest, Replayer, reopened};
use crate::results::{Results, Work, proof, unjudged};
use crate::trace_folder::TraceFolder;
use crate::{cross_check, orders, proof_check};

/// What to do with the findings.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The folder for their traces.
    pub out: PathBuf,
    /// Files that name those to hide.
    pub suppressions: Vec<PathBuf>,
    /// Earlier reports in JSON, whose findings are hidden too.
    pub baselines: Vec<PathBuf>,
    /// A folder of regression cases to add them to.
    pub corpus: Option<PathBuf>,
    /// How hard to try to reduce each.
    pub shrink: Shrinking,
    /// Whether to search for the orders and fences that make them vanish.
    pub suggest: bool,
    /// How long that may take, if not the default for the campaign.
    pub suggest_time: Option<Duration>,
    /// Whether to count the lines whose atomics are shared.
    pub coverage: bool,
    /// Whether to search for the weakest orders.
    pub weaken: bool,
    /// How long that may take, if not the default for the campaign.
    pub weaken_time: Option<Duration>,
    /// Whether a warning gives the status of a finding.
    pub deny_warnings: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            out: "c11trace-findings".into(),
            suppressions: Vec::new(),
            baselines: Vec::new(),
            corpus: None,
            shrink: Shrinking::default(),
            suggest: false,
            suggest_time: None,
            coverage: false,
            weaken: false,
            weaken_time: None,
            deny_warnings: false,
        }
    }
}

impl Settings {
    /// Fails now, and not after an hour's exploration, if no trace could be saved.
    pub fn probe_output(&self) -> Result<()> {
        TraceFolder::at(&self.out).probe("--out")
    }
}

/// One exploration or replay of one program, with all that follows from it.
pub struct Session<'a> {
    settings: Settings,
    findings: Findings,
    corpus: Option<Corpus>,
    progress: &'a dyn Progress,
    began: Instant,
}

impl<'a> Session<'a> {
    /// Reads the suppressions and the corpus, so that a mistake in them shows before any work.
    pub fn open(settings: Settings, progress: &'a dyn Progress) -> Result<Self> {
        let mut suppressions = Suppressions::load(&settings.suppressions)?;
        settings.baselines.iter().try_for_each(|path| suppressions.add_baseline(path))?;
        let sanitizer = sanitizer::Options::inherited().context(sanitizer::VARIABLE)?;
        suppressions.obey(&sanitizer).context(sanitizer::VARIABLE)?;
        let mut findings = Findings::new(TraceFolder::at(&settings.out), suppressions);
        let open = |path| Corpus::open(path, &mut findings.symbolizer);
        let corpus = settings.corpus.as_deref().map(open).transpose()?;
        Ok(Self { settings, findings, corpus, progress, began: Instant::now() })
    }

    /// Explores the program's executions. An error is the answer only if it came before any of them.
    pub fn explore(mut self, campaign: &Campaign) -> Result<Results> {
        ensure!(
            campaign.exhaustive.is_none() || campaign.options.model == Model::Cpp20,
            "--exhaustive works only under the model cpp20"
        );
        let census = (self.settings.coverage || self.settings.weaken).then(Census::default);
        let campaign = &Campaign { census, ..campaign.clone() };
        let activity = Activity::new(self.progress, "Exploring");
        let mut observer = FirstSight::new(&mut self.findings, &campaign.program, self.progress);
        let (mut statistics, ended) = explore(campaign, &activity, &mut observer);
        drop(activity);
        let ended = ended.and_then(|()| {
            proof_check::sample(campaign, &mut statistics, self.progress, &mut observer)
        });
        observer.finish(&mut statistics);
        match ended {
            Err(why) if statistics.executions == 0 => return Err(why),
            ended => self.findings.errors.extend(ended.err()),
        }
        self.finish(campaign, Work::Exploration(campaign.clone().into()), statistics)
    }

    /// Repeats saved executions on the campaign's program. The rest of it serves a suggestion.
    pub fn replay(mut self, campaign: &Campaign, request: &ReplayRequest<'_>) -> Result<Results> {
        let mut replayer = Replayer {
            request,
            campaign,
            findings: &mut self.findings,
            statistics: Statistics::default(),
        };
        let replays = replayer.replay_all(self.progress)?;
        let statistics = replayer.statistics;
        if let Some(corpus) = &mut self.corpus {
            replays.iter().flat_map(|replay| &replay.moved).for_each(|case| corpus.pass_over(case));
        }
        self.finish(campaign, Work::Replays(replays), statistics)
    }

    fn finish(
        self,
        campaign: &Campaign,
        work: Work,
        mut statistics: Statistics,
    ) -> Result<Results> {
        let Self { settings, mut findings, corpus, progress, began } = self;
        let census = campaign.census.as_ref();
        let coverage_of_lines =
            census.filter(|_| settings.coverage).map(|it| LineCoverage::of(it, &statistics));
        let mut weakest = None;
        if let Some(census) = census.filter(|_| {
            settings.weaken && findings.worst_first().is_empty() && !process::interrupted()
        }) {
            let time =
                settings.weaken_time.unwrap_or_else(|| orders::default_time(campaign.budget));
            let found = orders::weakest(
                (&mut findings, &mut statistics),
                (campaign, census),
                time,
                progress,
            );
            weakest = found
                .context("cannot weaken the orders")
                .map_err(|why| findings.errors.push(why))
                .ok()
                .flatten();
        }
        let time = follow_up_time(campaign.budget).filter(|_| matches!(work, Work::Exploration(_)));
        let deadline = time.and_then(|time| Instant::now().checked_add(time));
        findings.count(&statistics.counts);
        let notes = match work {
            Work::Exploration(_) => cross_check::notes(campaign, &statistics, &mut findings),
            Work::Replays(_) => Vec::new(),
        };
        let cut_off = statistics.cut_off.iter();
        let cut_off_places =
            cut_off.flat_map(|it| unjudged::places(it, &mut findings.symbolizer)).collect();
        let coverage = statistics.coverage.iter();
        let gaps = coverage.flat_map(|it| proof::gaps(it, &mut findings.symbolizer)).collect();
        let explored = matches!(work, Work::Exploration(_)).then_some(campaign);
        let around = match explored {
            None if settings.suggest => &around(&findings, campaign.clone())?,
            _ => campaign,
        };
        let time = settings.suggest_time.unwrap_or_else(|| orders::default_time(campaign.budget));
        FollowUp {
            suggest: settings.suggest.then_some((around, time)),
            findings: &mut findings,
            shrinking: settings.shrink,
            corpus,
            deadline,
            progress,
        }
        .run(explored, &statistics);
        Ok(Results {
            subject: campaign.program.name(),
            work,
            statistics,
            findings,
            notes,
            cut_off_places,
            gaps,
            elapsed: began.elapsed(),
            lines: coverage_of_lines,
            weakest,
            weakens: settings.weaken,
            has_corpus: settings.corpus.is_some(),
            deny_warnings: settings.deny_warnings,
        })
    }
}

/// A campaign under the options of the replayed finding, with the portfolio's choices open again.
fn around(findings: &Findings, campaign: Campaign) -> Result<Campaign> {
    let Some(found) = findings.found.first() else { return Ok(campaign) };
    Ok(Campaign { options: reopened(&found.plan.options.parse()?), ..campaign })
}
