//! The one way to tested help. The findings that one fix ends become one group, with that fix.
//!
//! A fix counts as tested if the saved executions are no longer possible, none near them fails, and an exploration
//! has passed in which the finding would have been expected several times.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use c11trace_analyzer::{Identity, Kind, Note, Report, Tone};
use c11trace_format::control::Plan;

use super::edits::Edits;
use super::mend::{Search, Set};
use super::trials::{Evidence, Trials};
use crate::executor::{Allowance, Executor, spared};
use crate::explore::{Budget, Campaign};
use crate::findings::{Finding, Findings, Suggestion};
use crate::progress::{Activity, Progress};
use crate::text::counted;

/// How often a finding must have been expected where it did not show.
const ENOUGH_HITS: f64 = 7.0;
/// What is taken off a finding's count, since one that has shown once is mostly rarer than that.
const LUCK: f64 = 0.7;
/// How many executions tell how rare the findings of a replay are.
const COUNTING_RUNS: u64 = 2000;
/// The findings' own executions that are tried.
const MOST_ORIGINALS: usize = 48;
/// For telling which finding needs which edit, once the search is over.
const DIVIDING: Allowance =
    Allowance { executions: u64::MAX, events: u64::MAX, time: Duration::from_secs(2) };

const LEAST_TIME: Duration = Duration::from_secs(20);
/// For an exploration that is bounded only by a number of executions.
const TIME_WITHOUT_BUDGET: Duration = Duration::from_secs(60);

/// How long `--suggest` may take if the user does not say.
pub fn default_time(explored: Budget) -> Duration {
    explored.time.map_or(TIME_WITHOUT_BUDGET, |time| time.saturating_mul(2).max(LEAST_TIME))
}

#[derive(Clone, Copy)]
pub struct Effort {
    pub time: Duration,
    /// Whether the user has asked, and so wants the cheapest fix and more evidence.
    pub is_asked: bool,
}

impl Effort {
    /// The executions that a fix must pass, if the rarest finding shows in this share of them. Half a fix leaves
    /// it rarer still.
    fn runs(self, rate: f64) -> u64 {
        let (hits, least) = if self.is_asked { (100.0, 4000) } else { (2.0 * ENOUGH_HITS, 500) };
        ((hits / rate) as u64).max(least)
    }
}

/// What a search has come to.
struct Outcome {
    edits: Edits,
    needs: BTreeMap<Identity, Set>,
    evidence: Evidence,
    /// By finding, the share of executions that show it.
    rates: BTreeMap<Identity, f64>,
    unordered: BTreeMap<Identity, Report>,
    is_over: bool,
}

/// `explored` is how many executions of `campaign` the findings came from, or 0 for a replay.
pub fn test_help(
    findings: &mut Findings,
    (campaign, explored): (&Campaign, u64),
    effort: Effort,
    progress: &dyn Progress,
) -> Result<()> {
    let order = findings.worst_first();
    let Some(outcome) = search(findings, &order, (campaign, explored), effort, progress)? else {
        return Ok(());
    };
    let mut fixes = BTreeMap::new();
    for cause in order.iter().flat_map(|&at| findings.found[at].entry.report.causes()) {
        let set = cause.remedy.as_ref().map(|it| outcome.edits.of_remedy(it)).unwrap_or_default();
        if let Some(help) = cause.help().find(|it| it.sites.iter().any(|site| site.is_to_change)) {
            fixes.entry((set, cause.kind == Kind::Race)).or_insert_with(|| help.clone());
        }
    }
    let mut standings = BTreeMap::new();
    for at in order {
        let found = &mut findings.found[at];
        let report = &mut found.entry.report;
        if let Some(in_seq_cst) = outcome.unordered.get(&report.identity) {
            withdraw_orders(report, in_seq_cst, effort);
        } else if let Some(set) = outcome.needs.get(&report.identity) {
            // The worst finding of a group speaks for it.
            let is_tested =
                *standings.entry(set).or_insert_with(|| outcome.is_enough_for(report.identity));
            outcome.advise(found, set, is_tested, &fixes);
        } else if effort.is_asked {
            let seconds = effort.time.as_secs_f64();
            let message = match outcome.is_over {
                true => {
                    "--suggest found no fix among the program's own orders and fences".to_owned()
                }
                false => format!(
                    "--suggest found no fix in {seconds} s; try a smaller test or a longer --suggest-time"
                ),
            };
            report.notes.push(Note::new(Tone::Aside, message));
        }
    }
    Ok(())
}

fn search(
    Findings { found, symbolizer, suppressions, .. }: &mut Findings,
    order: &[usize],
    (campaign, explored): (&Campaign, u64),
    effort: Effort,
    progress: &dyn Progress,
) -> Result<Option<Outcome>> {
    let (bugs, disturbed): (Vec<&Finding>, Vec<_>) =
        order.iter().map(|&at| &found[at]).partition(|it| !it.entry.report.is_disturbed);
    let Some(first) = bugs.first() else { return Ok(None) };
    let mut originals: Vec<(&Plan, Vec<&Report>)> = Vec::new();
    for bug in &bugs {
        match originals.iter().position(|it| std::ptr::eq(it.0, &*bug.plan)) {
            Some(at) => originals[at].1.push(&bug.entry.report),
            None if originals.len() < MOST_ORIGINALS => {
                originals.push((&bug.plan, vec![&bug.entry.report]))
            }
            None => {}
        }
    }
    let campaign = Campaign { program: first.program.clone(), ..campaign.clone() };
    let tools = (Executor::new(&first.program, &first.plan, symbolizer)?, &*suppressions);
    let activity = Activity::new(progress, "Testing the help");
    let mut search = Search::new(Trials::new(tools, (&campaign, explored), effort.time, activity));
    search.trials.ignored.extend(disturbed.iter().map(|it| it.identity()));
    let (mut rates, mut for_races) = (BTreeMap::new(), None);
    let ended = (|| {
        originals.iter().try_for_each(|(plan, reports)| search.add(plan, reports))?;
        let (executions, counts) = match explored {
            // The order of an exhaustive search says nothing of chances.
            _ if campaign.exhaustive.is_some() || search.targets.is_empty() => Default::default(),
            0 => search.trials.count_findings(COUNTING_RUNS, 0.2)?,
            _ => (
                explored,
                BTreeMap::from_iter(bugs.iter().map(|it| (it.identity(), it.entry.count))),
            ),
        };
        rates.extend(
            counts
                .into_iter()
                .map(|(it, count)| (it, (count as f64 - LUCK).max(0.0) / executions as f64)),
        );
        let open =
            Vec::from_iter(bugs.iter().filter(|it| search.targets.contains_key(&it.identity())));
        let (races, others): (Vec<&&Finding>, Vec<_>) =
            open.iter().partition(|it| it.entry.report.kind == Kind::Race);
        if !races.is_empty() && !others.is_empty() {
            search.runs = effort.runs(rarest(&races, &rates));
            for_races = search.run_for_races()?;
        }
        search.runs = effort.runs(rarest(&open, &rates));
        search.run(effort.is_asked)
    })();
    let is_over = spared(ended)?.is_some();
    search.trials.counts_only_races = search.passed.is_none() && for_races.is_some();
    let passed = search.passed.take().or(for_races);
    let (whole, evidence) =
        passed.unwrap_or_else(|| (search.likeliest.clone(), Evidence::default()));
    if search.trials.counts_only_races {
        let races = BTreeSet::from_iter(
            bugs.iter().filter(|it| it.entry.report.kind == Kind::Race).map(|it| it.identity()),
        );
        search.targets.retain(|it, _| races.contains(it));
    }
    search.trials.executor.allow(DIVIDING);
    let divided = if whole.len() > 1 { spared(search.divide(&whole))? } else { None };
    let undivided = || {
        search.targets.keys().filter(|_| !whole.is_empty()).map(|&it| (it, whole.clone())).collect()
    };
    let needs = divided.unwrap_or_else(undivided);
    Ok(Some(Outcome {
        edits: search.edits,
        needs,
        evidence,
        rates,
        unordered: search.unordered,
        is_over,
    }))
}

/// The rate of the rarest group, which is that of its commonest finding.
fn rarest(bugs: &[&&Finding], rates: &BTreeMap<Identity, f64>) -> f64 {
    let mut commonest = BTreeMap::<Identity, f64>::new();
    for bug in bugs {
        let rate = commonest.entry(bug.entry.report.group).or_default();
        *rate = rate.max(rates.get(&bug.identity()).copied().unwrap_or_default());
    }
    commonest.into_values().fold(1.0, f64::min)
}

/// Any help on orders is now known to be wrong.
fn withdraw_orders(report: &mut Report, in_seq_cst: &Report, effort: Effort) {
    let mut help = Vec::from_iter(in_seq_cst.help().filter(|it| it.sites.is_empty()).cloned());
    if help.is_empty() || effort.is_asked {
        help.push(Note::new(
            Tone::Help,
            "ordering is not the cause: this also happens with every atomic access seq_cst",
        ));
    }
    set_help(report, help);
    (report.group, report.is_help_tested) = (in_seq_cst.group, true);
    report.remedy.clone_from(&in_seq_cst.remedy);
    report.other_causes.clear();
}

/// Help comes after the causes, and before what is said in passing.
fn set_help(report: &mut Report, help: Vec<Note>) {
    report.notes.retain(|note| note.tone != Tone::Help);
    let at = report.notes.iter().rposition(|note| note.tone == Tone::Cause).map_or(0, |at| at + 1);
    report.notes.splice(at..at, help);
}

impl Outcome {
    fn is_enough_for(&self, finding: Identity) -> bool {
        let rate = self.rates.get(&finding).copied().unwrap_or_default();
        self.evidence.is_proof || self.evidence.executions as f64 * rate >= ENOUGH_HITS
    }

    /// `fixes` has the help that reports have given for some sets, which says why they are needed.
    fn advise(
        &self,
        found: &mut Finding,
        set: &Set,
        is_tested: bool,
        fixes: &BTreeMap<(Set, bool), Note>,
    ) {
        let changes = self.edits.in_source(set).into_iter().map(|it| it.0).collect();
        let executions = self.evidence.executions;
        found.suggestion = Some(Suggestion { executions, complete: is_tested, changes });

        // Two lines may race for two reasons, and each keeps its entry.
        let report = &mut found.entry.report;
        let set_of = |cause: &Report| {
            cause.remedy.as_ref().map(|it| self.edits.of_remedy(it)).unwrap_or_default()
        };
        let is_part = |part: &Set| !part.is_empty() && part.is_subset(set) && part != set;
        let mut others = std::mem::take(&mut report.other_causes);
        others.retain(|cause| is_part(&set_of(cause)));
        let parts = Vec::from_iter(std::iter::once(&*report).chain(&others).map(set_of));
        let is_divided = report.kind == Kind::Race
            && parts.iter().map(Set::len).sum::<usize>() == set.len()
            && Set::from_iter(parts.iter().flatten().copied()) == *set;
        others.retain(|_| is_divided);
        for cause in std::iter::once(&mut *report).chain(&mut others) {
            let part = if is_divided { set_of(cause) } else { set.clone() };
            let own = cause.help().find(|_| set_of(cause) == part).cloned();
            let reason = own.or_else(|| {
                fixes.get(&(part.clone(), cause.kind == Kind::Race)).cloned().map(without_events)
            });
            set_help(cause, self.help(&part, reason, is_tested));
            let remedy = self.edits.remedy(&part);
            (cause.group, cause.is_help_tested) = (Identity::of_remedy(&remedy), is_tested);
            cause.remedy = Some(remedy);
        }
        report.other_causes = others;
    }

    fn help(&self, set: &Set, reason: Option<Note>, is_tested: bool) -> Vec<Note> {
        let sites = Vec::from_iter(self.edits.in_source(set).into_iter().map(|it| it.1));
        let these = if sites.len() == 1 {
            "this change".into()
        } else {
            format!("these {} changes", sites.len())
        };
        let has_others = self.needs.values().any(|other| !other.is_subset(set))
            || !self.needs.values().any(|it| it == set);
        let others = if has_others { " and the report's others" } else { "" };
        let executions = counted(self.evidence.executions, "execution");
        let evidence = match self.evidence {
            Evidence { is_proof: true, .. } => {
                format!("no execution fails, as an exhaustive search of {executions} proves")
            }
            _ if is_tested => format!("it did not show in {executions}"),
            Evidence { executions: 0, .. } => {
                "the saved execution passes; the time ran out before more were tried".into()
            }
            _ => format!(
                "the saved execution passes, but {executions} are too few to tell for so rare a finding; a longer --suggest tries more"
            ),
        };
        let sites = if reason.is_some() { Vec::new() } else { sites };
        let message = format!("with {these}{others}, {evidence}");
        reason.into_iter().chain([Note { tone: Tone::Help, message, sites }]).collect()
    }
}

/// The numbers are those of another trace.
fn without_events(mut note: Note) -> Note {
    note.sites.iter_mut().for_each(|site| site.event = None);
    note
}
