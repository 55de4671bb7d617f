//! What `--weaken` has to say of each site: as JSON, as text and as a patch.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use c11trace_analyzer::{Frame, Hook, Language};
use c11trace_format::Order;
use c11trace_format::control::Plan;
use serde::Serialize;
use similar::TextDiff;

use super::spelling::Call;
use super::trials::{Evidence, Trials};
use super::weaken::Weakening;
use crate::executor::{Executor, spared};
use crate::explore::{Campaign, Census, Statistics};
use crate::findings::Findings;
use crate::line_coverage::sites_in_code;
use crate::progress::{Activity, Progress};
use crate::text::{counted, shown};

/// The least executions that a set of orders must pass.
const LEAST_RUNS: u64 = 3000;

/// One access or fence.
#[derive(Serialize)]
pub struct Answer {
    file: String,
    line: u32,
    column: u32,
    order: Option<&'static str>,
    weakest: Option<&'static str>,
    /// Whether another thread has used its atomic. A fence that ran counts as shared.
    shared: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    breaks: Option<Breakage>,
    #[serde(skip)]
    frame: Frame,
    /// The order that it can go down to, if that is advised.
    #[serde(skip)]
    advised: Option<Order>,
    #[serde(skip)]
    is_in_wrapper: bool,
}

/// What is found with a weaker order.
#[derive(Serialize)]
struct Breakage {
    order: &'static str,
    kind: &'static str,
    title: String,
    trace: Option<String>,
}

pub struct Weakest {
    pub answers: Vec<Answer>,
    evidence: Evidence,
    /// The budget, if it has run out.
    spent: Option<Duration>,
}

fn name(order: Order, hook: Option<Hook>) -> &'static str {
    if (order, hook) == (Order::Relaxed, Some(Hook::Fence)) { "none" } else { order.name() }
}

impl Answer {
    fn at(frame: &Frame) -> Self {
        let (order, weakest, shared, breaks, advised, is_in_wrapper) = Default::default();
        let Frame { file, line, column, .. } = frame.clone();
        Self {
            file,
            line,
            column,
            order,
            weakest,
            shared,
            breaks,
            frame: frame.clone(),
            advised,
            is_in_wrapper,
        }
    }

    fn with_source(&self, remark: String) -> [String; 2] {
        [
            format!("  {}: {remark}", self.frame.place()),
            format!("      {}", self.frame.source_line().unwrap_or_default().trim()),
        ]
    }
}

/// There is no answer if a finding turns up in the program as it is written. That is then among the `findings`.
pub fn weakest(
    (findings, statistics): (&mut Findings, &mut Statistics),
    (campaign, census): (&Campaign, &Census),
    time: Duration,
    progress: &dyn Progress,
) -> Result<Option<Weakest>> {
    let in_code = sites_in_code(census);
    let taken = census.lock();
    let mut numbers =
        Vec::from_iter((0..taken.sites.all.len()).filter(|&at| taken.sites.all[at].has_order()));
    // Where a fence and an order would each do, the fence goes.
    let key = |&at: &usize| {
        (
            taken.sites.all[at].hook != Some(Hook::Fence),
            taken.sites.all[at].line(),
            taken.sites.all[at].position(),
        )
    };
    numbers.sort_by_cached_key(key);
    let sites = Vec::from_iter(numbers.iter().map(|&at| &taken.sites.all[at]));

    let like = Plan { options: campaign.options.to_string(), ..Plan::default() };
    let tools = (
        Executor::new(&campaign.program, &like, &mut findings.symbolizer)?,
        &findings.suppressions,
    );
    let trials = Trials::new(
        tools,
        (campaign, statistics.executions),
        time,
        Activity::new(progress, "Weakening"),
    );
    let mut search = Weakening::new(trials, &sites, statistics.executions.max(LEAST_RUNS));
    let ended = spared(search.run())?;
    let (best, failures) = (search.best.take(), std::mem::take(&mut search.failures));
    drop(search);
    if let Some(Some(mut case)) = ended {
        statistics.add_execution(findings.admit(&campaign.program, &mut case, None));
        return Ok(None);
    }

    let (orders, evidence) =
        best.unwrap_or_else(|| (sites.iter().map(|it| it.order()).collect(), Evidence::default()));
    let mut answers = Vec::new();
    for (((site, number), weakest), failure) in sites.iter().zip(numbers).zip(orders).zip(failures)
    {
        let Some(frame) = site.stack.user_frame() else { continue };
        let shared = site.hook == Some(Hook::Fence) || taken.shared.contains(&number);
        let breaks = failure.filter(|it| it.0.within(weakest) == it.0 && it.0 != weakest).and_then(
            |(order, mut case)| {
                let reports = case.explain(&mut findings.symbolizer).into_iter().flatten();
                let report = reports.filter(|it| !findings.hides(it)).min_by_key(|it| it.rank())?;
                let stem =
                    format!("{}-weakened-{}", campaign.program.file_name().display(), frame.line);
                let trace = findings.save(&stem, &case).map(shown);
                Some(Breakage {
                    order: name(order, site.hook),
                    kind: report.kind.name(),
                    title: report.title,
                    trace,
                })
            },
        );
        answers.push(Answer {
            order: Some(site.order().name()),
            weakest: Some(name(weakest, site.hook)),
            advised: (shared && weakest != site.order()).then_some(weakest),
            is_in_wrapper: site.has_fixed_order(),
            shared,
            breaks,
            ..Answer::at(frame)
        });
    }
    let mut listed = BTreeSet::from_iter(answers.iter().map(|it| it.frame.place()));
    for frame in
        in_code.iter().filter_map(|it| it.stack.user_frame()).filter(|it| listed.insert(it.place()))
    {
        let text = std::fs::read_to_string(&frame.file).unwrap_or_default();
        let order = Call::at(&text, frame.line, frame.column)
            .and_then(|call| call.order())
            .map(Order::name);
        answers.push(Answer { order, ..Answer::at(frame) });
    }
    answers.sort_by(|a, b| (&a.file, a.line, a.column).cmp(&(&b.file, b.line, b.column)));
    Ok(Some(Weakest { answers, evidence, spent: ended.is_none().then_some(time) }))
}

impl Weakest {
    pub fn is_whole(&self) -> bool {
        self.spent.is_none()
    }

    pub fn text(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let mut section = |title: String, items: Vec<[String; 2]>| {
            if !items.is_empty() {
                lines.extend(
                    [title].into_iter().chain(items.into_iter().flatten()).chain([String::new()]),
                );
            }
        };
        let executions = counted(self.evidence.executions, "execution");
        let evidence = match self.evidence.is_proof {
            true => format!(
                "no execution of this test fails, as an exhaustive search of {executions} proves"
            ),
            false => format!("nothing was found in {executions}"),
        };
        let lowered = self.answers.iter().filter(|it| it.advised.is_some()).map(|it| {
            let wrapper = if it.is_in_wrapper { ", for this call of a wrapper" } else { "" };
            it.with_source(format!(
                "{} -> {}{wrapper}",
                it.order.unwrap_or_default(),
                it.weakest.unwrap_or_default()
            ))
        });
        section(
            format!(
                "Either these orders are too strong, or the test is too weak. With all of them lowered, {evidence}:"
            ),
            lowered.collect(),
        );
        let needed = self.answers.iter().filter_map(|it| {
            let Breakage { order, title, trace, .. } = it.breaks.as_ref()?;
            let trace =
                trace.as_ref().map(|path| format!(" (c11analyze {path})")).unwrap_or_default();
            Some(it.with_source(format!("needs {}; with {order}: {title}{trace}", it.weakest?)))
        });
        section("These can go no lower:".into(), needed.collect());
        let untested = self.answers.iter().filter(|it| !it.shared);
        let untested = untested.map(|it| {
            it.with_source(if it.weakest.is_some() { "never shared" } else { "never ran" }.into())
        });
        section("The test says nothing of these:".into(), untested.collect());
        if let Some(time) = self.spent {
            lines.push(format!("--weaken ran out of its {} s, so more orders may be too strong; raise --weaken-time.", time.as_secs_f64()));
        } else if self.answers.iter().all(|it| it.advised.is_none()) {
            lines.push("No order that the test shares between threads can be weaker.".into());
        }
        lines
    }

    /// A unified diff for `patch -p1`, and the places whose orders it could not rewrite.
    pub fn patch(&self) -> (String, Vec<String>) {
        let mut files = BTreeMap::<_, Vec<_>>::new();
        for answer in &self.answers {
            files
                .entry(answer.frame.short_file())
                .or_default()
                .extend(answer.advised.map(|order| (answer, order)));
        }
        let (mut patch, mut left) = (String::new(), Vec::new());
        for (file, answers) in files {
            let (old, mut edits) = (std::fs::read_to_string(file).unwrap_or_default(), Vec::new());
            for (answer, order) in answers {
                let call =
                    Call::at(&old, answer.line, answer.column).filter(|_| !answer.is_in_wrapper);
                let call = call.filter(|it| it.order().map(Order::name) == answer.order);
                let replacements = call.and_then(|call| {
                    match call.own_line().filter(|_| answer.weakest == Some("none")) {
                        Some(line) => Some(vec![(line, String::new())]),
                        // Rust has no relaxed fence.
                        None if answer.weakest == Some("none")
                            && Language::of_file(file) == Language::Rust =>
                        {
                            None
                        }
                        None => call.lowered(order),
                    }
                });
                left.extend(replacements.is_none().then(|| answer.frame.place()));
                edits.extend(replacements.into_iter().flatten());
            }
            edits.sort_by_key(|it| it.0.start);
            let mut new = old.clone();
            edits.into_iter().rev().for_each(|(place, text)| new.replace_range(place, &text));
            let names = ["a", "b"].map(|side| format!("{side}/{}", file.trim_start_matches('/')));
            patch += &TextDiff::from_lines(&old, &new)
                .unified_diff()
                .header(&names[0], &names[1])
                .to_string();
        }
        (patch, left)
    }
}
