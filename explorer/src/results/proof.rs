//! What an exhaustive search has proved, or why it has not.

use c11trace_analyzer::{Symbolizer, printable};
use c11trace_format::Trace;
use c11trace_format::search::{MOST_EVENTS, Omission};

use super::{Results, Work};
use crate::explore::{Bounds, Campaign, Coverage, Gap};
use crate::text::{SMALLER_TEST, counted, roughly};

/// A clause for each gap, with its place in the program.
pub fn gaps(coverage: &Coverage, symbolizer: &mut Symbolizer) -> Vec<String> {
    let mut clauses = Vec::new();
    for (gap, place) in &coverage.gaps {
        let place = place.as_ref().and_then(|place| {
            let stack = symbolizer.stack(&Trace::open(&place.trace).ok()?, &place.stack);
            stack.user_frame().map(|it| format!(" (in {} at {})", it.function, it.place()))
        });
        clauses.push(printable(&format!("{}{}", describe(gap), place.unwrap_or_default())));
    }
    clauses
}

fn describe(gap: &Gap) -> String {
    let text = match gap {
        Gap::Omitted(Omission::Length) => {
            return format!(
                "an execution passes the bound of {MOST_EVENTS} events, as a loop does that counts its \
                 turns, stores or reads the clock while it waits"
            );
        }
        Gap::Trusted(library) => {
            return format!(
                "it runs through {library}, which is only trusted to order its threads"
            );
        }
        Gap::Omitted(Omission::Call) => {
            "threads use something that the search does not model, such as a descriptor, a signal, \
             inline assembly or a prebuilt library"
        }
        Gap::Omitted(Omission::Ordering) => {
            "threads are ordered by something that the search does not model, such as an annotation or \
             a shared exception"
        }
        Gap::Omitted(Omission::Reshaped) => {
            "an atomic is written in two sizes, or by code that is not instrumented"
        }
        Gap::Omitted(Omission::Promise) => {
            "load buffering could not be tried, which takes a fork and Linux 5.11; `--set buffering=0` assumes \
             that there is none"
        }
        Gap::Omitted(Omission::Random) => "the program draws random numbers",
        Gap::Omitted(Omission::Timer) => "the program sets a timer, which the search never rings",
        Gap::Omitted(Omission::Size) => {
            "it has too many threads, or one of them allocates over 32 MiB"
        }
        Gap::Omitted(Omission::Refusal) | Gap::Nondeterminism => {
            "the program is not deterministic: a thread read the same values as before and did \
             something else"
        }
        Gap::HiddenProgress => {
            "a loop that seemed to change nothing came to an end, so it has state that cannot be seen"
        }
        Gap::Timeouts => "a wait has to time out more often than --timeouts allows",
        Gap::Processes => "it has more than one process",
        Gap::OldRuntime => "the program was linked by a c11trace that cannot search; link it again",
        Gap::Unfinished => "an execution was stopped before its end",
        Gap::Failure => "an execution has a finding, beyond which the model says nothing",
    };
    text.into()
}

fn assumptions(bounds: Bounds, coverage: &Coverage) -> String {
    let spurious = match bounds.spurious {
        0 => "no spurious failure or wake-up".into(),
        1 => "at most 1 spurious failure or wake-up in an execution".into(),
        most => format!("at most {most} spurious failures and wake-ups in an execution"),
    };
    let mut list = vec!["this input".into(), "this binary".into()];
    list.extend(coverage.omits_buffering.then(|| "no load buffering".into()));
    if coverage.has_timed_wait {
        list.push(format!("at most {} of each wait", counted(bounds.timeouts.into(), "timeout")));
    }
    if coverage.read_clock {
        list.push("clocks that move only by sleeps and timeouts".into());
    }
    format!("{} and {spurious}", list.join(", "))
}

impl Results {
    fn search(&self) -> Option<(&Campaign, Bounds, &Coverage)> {
        let Work::Exploration(campaign) = &self.work else { return None };
        Some((campaign, campaign.exhaustive?, self.statistics.coverage.as_ref()?))
    }

    /// Why an exhaustive search may have left behaviours out. There is none only if it has not.
    pub(super) fn left_out(&self) -> Vec<String> {
        let Some((_, _, coverage)) = self.search() else { return Vec::new() };
        let mut clauses = self.gaps.clone();
        if !coverage.is_exhausted
            && !coverage.was_given_up
            && !coverage.gaps.contains_key(&Gap::Failure)
        {
            let of = coverage.estimate.map(|total| format!(" of {}", roughly(total)));
            let done = counted(self.statistics.executions, "execution");
            clauses
                .push(format!("it stopped after {done}{}; {SMALLER_TEST}", of.unwrap_or_default()));
        }
        if clauses.is_empty() && !self.statistics.is_all_judged() {
            clauses.push("not all of every execution was judged".into());
        }
        clauses
    }

    /// `None` unless it is an exhaustive search.
    pub(super) fn is_complete(&self) -> Option<bool> {
        self.search().map(|(_, _, coverage)| !coverage.is_shared && self.left_out().is_empty())
    }

    /// For a search that has no finding to show for itself either.
    pub(super) fn incomplete_error(&self) -> Option<String> {
        let left_out = self.left_out();
        (!left_out.is_empty() && self.bugs().next().is_none())
            .then(|| format!("the search is not complete: {}", left_out.join("; ")))
    }

    pub(super) fn search_summary(&self) -> Option<Vec<String>> {
        let (campaign, bounds, coverage) = self.search()?;
        let (statistics, shard) = (&self.statistics, campaign.seeds.shard);
        let searched = format!(
            "Searched {} under {} in {:.1} s.",
            counted(statistics.executions, "execution"),
            campaign.options.model,
            statistics.elapsed.as_secs_f64()
        );
        let (left_out, assumptions) = (self.left_out(), assumptions(bounds, coverage));
        let verdict = if !left_out.is_empty() {
            format!("The search is not complete: {}.", left_out.join("; "))
        } else if coverage.is_shared {
            format!(
                "Shard {} of {} is done. If all are, no execution fails, assuming {assumptions}.",
                shard.number, shard.of
            )
        } else {
            format!("Proved: no execution fails, assuming {assumptions}.")
        };
        Some(vec![searched, verdict])
    }
}
