//! The results as JSON. Its keys are part of the product's contract.

use std::collections::BTreeMap;
use std::io::{self, Write};

use c11trace_analyzer::{Group, Report, groups};
use serde::Serialize;

use super::{Results, Work, replay_command};
use crate::explore::Reach;
use crate::findings::{Finding, Reduction, Suggestion};
use crate::orders::Answer;
use crate::replay::Replay;

#[derive(Serialize)]
struct Json<'a> {
    executions: u64,
    buggy_executions: u64,
    findings: Vec<JsonFinding<'a>>,
    groups: Vec<Group<'a>>,
    warnings: Vec<JsonFinding<'a>>,
    outputs: Vec<JsonOutput<'a>>,
    suppressed: BTreeMap<&'a str, u64>,
    #[serde(flatten)]
    work: JsonWork<'a>,
    #[serde(flatten)]
    search: Option<JsonSearch>,
    #[serde(skip_serializing_if = "Option::is_none")]
    orders: Option<&'a [Answer]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    orders_complete: Option<bool>,
    not_judged: Vec<String>,
    errors: Vec<String>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum JsonWork<'a> {
    Exploration { seed: u64, model: String, behaviours: u64, saturated: bool, caveats: Vec<String> },
    Replays { replays: &'a [Replay] },
}

#[derive(Serialize)]
struct JsonSearch {
    complete: bool,
    left_out: Vec<String>,
    assumptions: Vec<String>,
    complete_up_to: Option<usize>,
}

#[derive(Serialize)]
struct JsonFinding<'a> {
    #[serde(flatten)]
    report: &'a Report,
    count: u64,
    seed: u64,
    trace: Option<String>,
    replay: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    shrunk: Option<Reduction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    suggestion: Option<&'a Suggestion>,
}

#[derive(Serialize)]
struct JsonOutput<'a> {
    stdout: &'a str,
    count: u64,
}

impl Results {
    /// Writes one JSON object.
    pub fn write_json(&self, out: &mut dyn Write) -> io::Result<()> {
        serde_json::to_writer_pretty(&mut *out, &self.json())?;
        writeln!(out)
    }

    fn json<'a>(&'a self) -> Json<'a> {
        let statistics = &self.statistics;
        let element = |found: &'a Finding| JsonFinding {
            report: &found.entry.report,
            count: found.entry.count,
            seed: found.entry.seed,
            trace: found.entry.trace.as_ref().map(|path| path.to_string_lossy().into_owned()),
            replay: replay_command(found),
            shrunk: found.reduction,
            suggestion: found.suggestion.as_ref(),
        };
        let outputs =
            statistics.outputs().into_iter().map(|(stdout, count)| JsonOutput { stdout, count });
        Json {
            executions: statistics.executions,
            buggy_executions: statistics.buggy_executions,
            findings: self.bugs().map(element).collect(),
            groups: groups(self.bugs().map(|found| &found.entry)),
            warnings: self.warnings().map(element).collect(),
            outputs: outputs.collect(),
            suppressed: self.suppressed(),
            work: match &self.work {
                Work::Replays(replays) => JsonWork::Replays { replays },
                Work::Exploration(campaign) => JsonWork::Exploration {
                    seed: campaign.seeds.base,
                    model: campaign.options.model.to_string(),
                    behaviours: statistics.behaviours(),
                    saturated: statistics.is_saturated(),
                    caveats: self.caveats(),
                },
            },
            search: self.is_complete().map(|complete| JsonSearch {
                complete,
                left_out: self.left_out(),
                assumptions: self.assumptions(),
                complete_up_to: self.reach().and_then(|reach| {
                    if let Reach::UpTo(most) = reach { Some(most) } else { None }
                }),
            }),
            orders: self.weakens.then(|| self.weakest.as_ref().map_or(&[][..], |it| &it.answers)),
            orders_complete: self
                .weakens
                .then(|| self.weakest.as_ref().is_some_and(|it| it.is_whole())),
            not_judged: self.not_judged(),
            errors: self.errors(),
        }
    }
}
