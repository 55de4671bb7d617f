//! What an exhaustive search has proved, or why it has not.

use c11trace_analyzer::{Symbolizer, printable};
use c11trace_format::Trace;
use c11trace_format::options::Volatile;
use c11trace_format::search::{MOST_EVENTS, Omission};

use super::{Results, Work};
use crate::explore::{Bounds, Campaign, Coverage, Gap, MOST_EARLY_CHANCES, Reach};
use crate::text::{SMALLER_TEST, counted, roughly};

/// A clause for each gap, with its place in the program.
pub fn gaps(coverage: &Coverage, symbolizer: &mut Symbolizer) -> Vec<String> {
    let mut clauses = Vec::new();
    for (gap, place) in &coverage.gaps {
        let place = place.as_ref().and_then(|place| {
            let stack = symbolizer.stack(&Trace::open(&place.trace).ok()?, &place.stack);
            let names_code = matches!(gap, Gap::Omitted(Omission::Function | Omission::Object));
            let code = stack
                .0
                .first()
                .filter(|_| names_code)
                .map(|it| format!("`{}`", it.bare_function()));
            let caller = stack.user_frame().filter(|_| *gap != Gap::Omitted(Omission::Object));
            let caller = caller.map(|it| format!("in {} at {}", it.function, it.place()));
            let words = Vec::from_iter(code.into_iter().chain(caller));
            (!words.is_empty()).then(|| format!(" ({})", words.join(", ")))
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
            "threads are ordered by something that the search does not model, such as an annotation"
        }
        Gap::Omitted(Omission::Reshaped) => {
            "an atomic is written in two sizes, or by code that is not instrumented"
        }
        Gap::Omitted(Omission::Promise) => {
            "load buffering could not be tried, which takes a fork and Linux 5.11; `--set buffering=0` assumes \
             that there is none"
        }
        Gap::Omitted(Omission::Function) => {
            "threads call a function of the C or C++ library that may keep state which the search cannot see"
        }
        Gap::Omitted(Omission::Object) => {
            "it is linked with an object file that c11cc did not instrument; compile that with c11cc, or put it in an \
             archive if no thread calls it"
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
        Gap::SeenTurns => {
            "a loop stores to an atomic while it waits, and another thread could tell from that how long it has waited"
        }
        Gap::Timeouts => "a wait has to time out more often than --timeouts allows",
        Gap::Processes => "it has more than one process",
        Gap::OldRuntime => "the program was linked by a c11trace that cannot search; link it again",
        Gap::Unfinished => "an execution was stopped before its end",
        Gap::Failure => "an execution has a finding, beyond which the model says nothing",
    };
    text.into()
}

/// A few words that join up with commas.
fn listed(items: &[String]) -> String {
    items
        .split_last()
        .map_or_else(String::new, |(last, rest)| format!("{} and {last}", rest.join(", ")))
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
        if clauses.is_empty() && (self.bugs().next().is_some() || self.is_faulty()) {
            clauses.push("sampling has shown what the search did not".into());
        }
        if clauses.is_empty() && !self.statistics.is_all_judged() {
            clauses.push("not all of every execution was judged".into());
        }
        clauses
    }

    /// All that a proof rests on. There is nothing unless it is an exhaustive search.
    pub(super) fn assumptions(&self) -> Vec<String> {
        let Some((campaign, bounds, Coverage { assumed, .. })) = self.search() else {
            return Vec::new();
        };
        let spurious = match bounds.spurious {
            0 => "no spurious failure or wake-up".into(),
            1 => "at most 1 spurious failure or wake-up in an execution".into(),
            most => format!("at most {most} spurious failures and wake-ups in an execution"),
        };
        let timeouts =
            format!("at most {} of each wait", counted(bounds.timeouts.into(), "timeout"));
        let early = format!(
            "only the first {MOST_EARLY_CHANCES} chances for a spurious failure before any thread starts"
        );
        let takes_volatile =
            self.statistics.used_volatile && campaign.options.volatile != Volatile::Plain;
        let all = [
            (true, "this input"),
            (true, "this binary"),
            (true, "no reuse of freed blocks"),
            (true, "no reliance on addresses or on uninitialised memory"),
            (true, "no race in code that is not instrumented"),
            (assumed.old_runtime, "no shared state in the C library"),
            (assumed.library_spins, "a standard library whose own spinning is correct"),
            (takes_volatile, "volatile accesses that are atomic"),
            (assumed.no_buffering, "no load buffering"),
            (assumed.timeouts, &timeouts),
            (assumed.clocks, "clocks that move only by sleeps and timeouts"),
            (assumed.few_early_chances, &early),
            (true, &spurious),
        ];
        all.into_iter().filter(|it| it.0).map(|it| it.1.into()).collect()
    }

    /// How far a search has got that only its budget has stopped.
    pub(super) fn reach(&self) -> Option<Reach> {
        let (_, _, coverage) = self.search()?;
        let is_sound =
            coverage.gaps.is_empty() && !coverage.is_shared && self.statistics.unjudged.is_empty();
        coverage.reach.filter(|_| is_sound && self.bugs().next().is_none())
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
        let (campaign, _, coverage) = self.search()?;
        let (statistics, shard) = (&self.statistics, campaign.seeds.shard);
        let searched = format!(
            "Searched {} under {} in {:.1} s.",
            counted(statistics.executions, "execution"),
            campaign.options.model,
            statistics.elapsed.as_secs_f64()
        );
        let (left_out, assumptions) = (self.left_out(), listed(&self.assumptions()));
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
        let reach = self.reach().map(|reach| {
            let bound = match reach {
                Reach::UpTo(most) => format!(" whose preemptions, waits and stale reads come to at most {most}"),
                Reach::All => String::new(),
            };
            format!("That is no proof. But without load buffering, no execution{bound} fails, assuming {assumptions}.")
        });
        Some([searched, verdict].into_iter().chain(reach).collect())
    }
}
