//! What an exploration did not judge: executions that were cut off or abandoned, and gaps in others.

use c11trace_analyzer::{Symbolizer, printable};
use c11trace_format::Trace;

use super::{Results, Work};
use crate::explore::{Campaign, CutOff};
use crate::launch::process;
use crate::text::{counted, grouped};

/// An execution that has taken this many times as long as any that ended is taken to be stuck.
const STUCK_FACTOR: u32 = 20;
const MOST_PLACES: usize = 8;

/// Where each thread of a cut-off execution was.
pub fn places(cut_off: &CutOff, symbolizer: &mut Symbolizer) -> Vec<String> {
    let mut places = Vec::new();
    for trace in cut_off.endings.iter().flat_map(|bytes| Trace::open(bytes)) {
        let process = trace.header.process.as_ref().map(|it| format!(" of process {}", it.name));
        for state in trace.ending.iter().flat_map(|ending| &ending.threads).take(MOST_PLACES) {
            let stack = symbolizer.stack(&trace, &state.stack);
            let place =
                stack.user_frame().map(|it| format!(" in {} at {}", it.function, it.place()));
            let deed =
                state.wait.as_ref().map_or("runs".into(), |it| format!("waits for {}", it.what));
            let thread = if state.thread.0 == 0 { "the main thread" } else { "a thread" };
            let [process, place] = [process.clone(), place].map(Option::unwrap_or_default);
            places.push(printable(&format!("{thread}{process} {deed}{place}")));
        }
    }
    places.truncate(MOST_PLACES);
    places
}

impl Results {
    /// Whether cutting executions off has left the user without what was asked for. It has not if
    /// the time merely ran out after others like them had ended.
    fn cut_off_is_an_error(&self, cut_off: &CutOff) -> bool {
        let is_stuck = |slowest| {
            cut_off.age > slowest * STUCK_FACTOR && cut_off.age > self.statistics.elapsed / 2
        };
        !cut_off.by_budget || self.statistics.slowest.is_none_or(is_stuck)
    }

    fn describe_cut_off(&self, cut_off: &CutOff) -> String {
        let count = self.statistics.cut_off_count;
        let (subject, which) = if count == 1 { ("was", "") } else { ("were", "the longest ") };
        let rest = if cut_off.is_judged_in_part { ", where it had a finding" } else { "" };
        format!(
            "{} {subject} cut off, {which}after {:.1} s, and judged up to event {}{rest}",
            counted(count, "execution"),
            cut_off.age.as_secs_f64(),
            grouped(cut_off.events)
        )
    }

    pub(super) fn unjudged_errors(&self, campaign: &Campaign) -> Vec<String> {
        let statistics = &self.statistics;
        let rerun = |options: &c11trace_format::Options| {
            campaign.program.rerun_command(&options.to_string())
        };
        let mut errors = Vec::from_iter(statistics.unjudged.iter().map(|unjudged| {
            let executions = counted(unjudged.count, "execution");
            let (message, command) = (&unjudged.message, rerun(&unjudged.options));
            format!("{executions} could not be judged whole: {message}\n  to repeat one: {command}")
        }));
        if let Some(cut_off) = statistics.cut_off.as_ref().filter(|it| self.cut_off_is_an_error(it))
        {
            let trouble = match statistics.slowest {
                _ if !cut_off.by_budget => {
                    "an execution was still at work at its time limit; raise --timeout"
                }
                None => {
                    "no execution finished in time; raise --time, or give --runs 1 to let one end"
                }
                Some(_) => "an execution seems stuck: it took far longer than any that ended",
            };
            let places: String =
                self.cut_off_places.iter().map(|place| format!("\n  {place}")).collect();
            errors.push(format!("{trouble}{places}\n  to repeat it: {}", rerun(&cut_off.options)));
        }
        if statistics.executions == 0 && !process::interrupted() {
            errors.push("no execution finished in time; raise --time".into());
        }
        errors
    }

    /// Clauses that say what was not judged. There are none only if everything was.
    pub(super) fn not_judged(&self) -> Vec<String> {
        let statistics = &self.statistics;
        let mut clauses =
            Vec::from_iter(statistics.cut_off.iter().map(|it| self.describe_cut_off(it)));
        if let count @ 1.. = statistics.unjudged.iter().map(|unjudged| unjudged.count).sum() {
            clauses.push(format!("{} could not be judged whole", counted(count, "execution")));
        }
        if statistics.gave_up {
            clauses.push("no more were started, since executions kept reaching --timeout".into());
        }
        let gaps = statistics.gaps.iter();
        clauses.extend(gaps.map(|(gap, &count)| {
            format!("in {}, {}", counted(count, "execution"), gap.describe())
        }));
        if let Work::Replays(replays) = &self.work
            && let count @ 1.. = replays.iter().filter(|it| it.is_inapplicable()).count() as u64
        {
            clauses.push(format!("{} could not be tried", counted(count, "saved case")));
        }
        if process::interrupted() {
            clauses.push("the work was interrupted".into());
        } else if self.incomplete_error().is_some() {
            clauses.push("the search left executions out".into());
        } else if clauses.is_empty() && matches!(self.status(), 2 | 3) {
            clauses.push("an error kept the work from being whole".into());
        }
        clauses
    }
}
