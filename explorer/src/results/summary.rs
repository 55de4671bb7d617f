//! The lines that close a report: how much was explored, and what that leaves open.

use std::path::Path;

use super::{Results, Work};
use crate::explore::Campaign;
use crate::replay::{Replay, Status};
use crate::text::{counted, grouped, shell_line};

const MOST_OUTPUTS_AS_TEXT: usize = 200;

impl Results {
    pub(super) fn caveats(&self) -> Vec<String> {
        let statistics = &self.statistics;
        let caveat =
            |(text, count): (_, &u64)| format!("in {}, {text}", counted(*count, "execution"));
        let mut caveats: Vec<String> = statistics.caveats.iter().map(caveat).collect();
        caveats.extend(self.notes.iter().chain(&statistics.fewer_jobs).cloned());
        if statistics.other_outputs > 0 {
            let executions = counted(statistics.other_outputs, "execution");
            caveats.push(format!("the outputs of {executions} found no room in the histogram"));
        }
        caveats
    }

    pub(super) fn summary(&self) -> Vec<String> {
        let mut lines = match &self.work {
            Work::Exploration(campaign) => {
                let extent = self.search_summary().unwrap_or_else(|| self.coverage(campaign));
                [self.histogram(), extent].concat()
            }
            Work::Replays(replays) => replay_summary(replays, self.has_corpus),
        };
        lines.splice(..0, self.weakest.iter().flat_map(|it| it.text()));
        if self.weakens && self.bugs().next().is_some() {
            lines.push(
                "Nothing was weakened, since the program has a finding as it is written.".into(),
            );
        }
        lines.extend(self.lines.iter().flat_map(|it| it.summary()));
        lines.extend(self.caveats().iter().map(|caveat| format!("Note: {caveat}.")));
        let hidden = |(rule, count)| format!("Suppressed {} by {rule}", counted(count, "finding"));
        lines.extend(self.suppressed().into_iter().map(hidden));
        if let count @ 1.. = self.warnings().count() as u64 {
            let effect = if self.deny_warnings { "fails" } else { "would fail" };
            lines.push(format!(
                "{}, for which --deny-warnings {effect} the run.",
                counted(count, "warning")
            ));
        }
        let not_judged = self.not_judged().join("; ");
        let rest = if not_judged.is_empty() {
            String::new()
        } else {
            format!(" Not all was judged: {not_judged}.")
        };
        lines.push(match self.bugs().count() as u64 {
            0 if rest.is_empty() => "No findings.".into(),
            0 => format!("Nothing was found in what was judged.{rest}"),
            count => format!(
                "{}, in {} of {}.{rest}",
                counted(count, "finding"),
                grouped(self.statistics.buggy_executions),
                counted(self.statistics.executions, "execution")
            ),
        });
        lines
    }

    fn histogram(&self) -> Vec<String> {
        let outputs = self.statistics.outputs();
        if outputs.is_empty() {
            return Vec::new();
        }
        let mut lines = vec![format!("{}:", counted(outputs.len() as u64, "distinct output"))];
        for (stdout, count) in outputs.iter().take(MOST_OUTPUTS_AS_TEXT) {
            let mut count = grouped(*count);
            for line in if stdout.is_empty() { "(nothing)" } else { stdout }.lines() {
                lines.push(format!("{:>9}  {line}", std::mem::take(&mut count)));
            }
        }
        if outputs.len() > MOST_OUTPUTS_AS_TEXT {
            lines.push("The rarer ones are in --format json.".into());
        }
        lines
    }

    fn coverage(&self, campaign: &Campaign) -> Vec<String> {
        let (statistics, seeds) = (&self.statistics, campaign.seeds);
        let shard = match seeds.shard.of {
            1 => String::new(),
            of => format!(" --shard {}/{of}", seeds.shard.number),
        };
        let mut lines = vec![format!(
            "Explored {} under {} in {:.1} s (--seed {}{shard}).",
            counted(statistics.executions, "execution"),
            campaign.options.model,
            statistics.elapsed.as_secs_f64(),
            seeds.base
        )];
        let bound = if statistics.is_full() { "At least " } else { "" };
        let trend = if statistics.is_saturated() {
            format!(
                "none was new in the last {}",
                counted(statistics.since_new_behaviour, "execution")
            )
        } else {
            "new ones were still turning up, so a longer --time may find more".into()
        };
        if statistics.behaviours() > 0 {
            lines.push(format!(
                "{bound}{}; {trend}.",
                counted(statistics.behaviours(), "distinct behaviour")
            ));
        }
        lines
    }
}

fn replay_summary(replays: &[Replay], is_kept: bool) -> Vec<String> {
    let mut lines: Vec<String> = replays.iter().map(ToString::to_string).collect();
    let has_heir = |old: &Replay| {
        replays
            .iter()
            .any(|new| new.moved.is_none() && old.shown.iter().all(|it| new.shown.contains(it)))
    };
    if let Some(case) =
        replays.iter().filter(|it| !is_kept && !has_heir(it)).find_map(|it| it.moved.as_ref())
    {
        let folder = case.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
        let flag = shell_line([Path::new("--corpus"), folder]);
        lines.push(format!(
            "To save the new trace of a case that has moved, replay it with {flag}."
        ));
    }
    if replays.len() > 1 {
        let [fail, pass, rest] = [Status::Fails, Status::Passes, Status::Inapplicable]
            .map(|status| replays.iter().filter(|replay| replay.status == status).count());
        lines
            .push(format!("Still failing: {fail}. Passing: {pass}. No longer applicable: {rest}."));
    }
    lines
}
