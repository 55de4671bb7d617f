//! What one execution tells the search: where to go on, and what it cannot vouch for.

use std::sync::Arc;

use c11trace_format::search::{Act, Hint, Log, Omission, Spinning, Stop};
use c11trace_format::{Ending, Outcome, Pc, Trace, write_trace};

use super::branch::{Branch, at_new_events};
use super::buffering::{self, Outline};
use super::expansion::Prefix;
use super::extension::extend;
use super::frozen::Frozen;
use super::graph::{self, Graph};
use super::open::Open;
use super::reductions::is_vain;
use super::relations::Relations;
use super::restores::Restores;
use super::{Bounds, Purpose, Task};
use crate::explore::completeness::{Assumed, Gap, Place};

#[derive(Default)]
pub struct Feedback {
    /// Whether the execution has left an ending.
    pub is_finished: bool,
    pub branches: Vec<Branch>,
    /// What those have become, if they are for the search itself.
    pub open: Vec<Open>,
    pub roots: Vec<(Outline, Graph)>,
    pub gaps: Vec<(Gap, Option<Place>)>,
    /// For the first execution, the whole of it.
    pub whole: Option<Prefix>,
    pub assumed: Assumed,
    /// The runtime's [hints](Hint) that are for the search as a whole.
    pub spins: Vec<(Spinning, u64, Place)>,
    pub twins: Vec<([u16; 2], bool)>,
    pub has_early_chance: bool,
    pub restores: Restores,
}

fn place(trace: &Trace<'_>, stack: &[Pc]) -> Option<Place> {
    let trace = write_trace(&trace.header, &trace.modules, [], &Ending::default()).ok()?;
    Some(Place { trace, stack: stack.to_vec() })
}

impl Feedback {
    pub fn of(task: &Task, trace: &Trace<'_>) -> Self {
        let Ok(ending) = &trace.ending else { return Self::default() };
        let mut feedback = Self { is_finished: true, ..Self::default() };
        let mut add = |gap, applies: bool| feedback.gaps.extend(applies.then_some((gap, None)));
        let has_others = ending.activity.children > 0
            || trace.header.process.is_some()
            || ending.outcome == Outcome::Replaced;
        add(Gap::Processes, has_others);
        add(Gap::Unfinished, matches!(ending.outcome, Outcome::Abandoned { .. }));
        add(Gap::OldRuntime, ending.search.is_none() && !has_others);
        feedback.gaps.extend(ending.trusted.iter().map(|name| (Gap::Trusted(name.clone()), None)));
        let Some(log) = &ending.search else { return feedback };
        for (omission, stack) in log.omissions.iter().filter(|it| it.0 != Omission::Refusal) {
            feedback.gaps.push((Gap::Omitted(*omission), place(trace, stack)));
        }
        for hint in &log.hints.0 {
            match hint {
                Hint::Spin(what, site, stack) if !task.spins.others.contains(site) => {
                    feedback.spins.extend(place(trace, stack).map(|place| (*what, *site, place)));
                }
                &Hint::Twins(names, are_alike) => feedback.twins.push((names, are_alike)),
                &Hint::Restores(site) => _ = feedback.restores.in_idle_turns.insert(site),
                Hint::EarlyChance => feedback.has_early_chance = true,
                _ => {}
            }
        }
        feedback.read(task, trace, ending, log);
        feedback
    }

    fn read(&mut self, task: &Task, trace: &Trace<'_>, ending: &Ending, log: &Log) {
        let (known, bounds) = (&task.prefix.graph, task.bounds);
        // Any other end is a finding, or is reported as it is.
        let has_exited = ending.outcome == Outcome::default();
        let Some(mut graph) = extend(known, log) else {
            let is_expected =
                log.stop == Stop::Barred || known.events.iter().any(|event| event.is_guess);
            if (has_exited || ending.outcome == Outcome::Dropped)
                && !is_expected
                && self.gaps.is_empty()
            {
                self.gaps.push((Gap::Nondeterminism, None));
            }
            return;
        };
        graph.twins =
            self.twins.iter().filter(|it| it.1 && task.has_twins).map(|it| it.0).collect();
        let relations = Arc::new(Relations::of(graph));
        let events = &relations.graph.events;
        self.restores.look_at(&relations);
        self.assumed = Assumed {
            clocks: log.read_clock,
            timeouts: events
                .iter()
                .any(|it| matches!(it.act, Act::Wait { may_time_out: true, .. })),
            library_spins: !task.spins.of_library.is_empty(),
            old_runtime: !trace.has_current_version(),
            ..Assumed::default()
        };
        match log.stop {
            Stop::Stuck if has_exited => {
                self.gaps.extend(escape(&relations, bounds).map(|it| (it, None)))
            }
            Stop::Early
                if (has_exited || relations.graph.has_open_promise()) && self.gaps.is_empty() =>
            {
                self.gaps.push((Gap::Unfinished, None))
            }
            _ => {}
        }
        let roots = buffering::roots(&relations);
        if task.has_buffering && trace.has_current_version() {
            self.roots = roots.into_iter().map(|root| (Outline::of(&root), root)).collect();
        } else {
            self.assumed.no_buffering = !roots.is_empty();
        }
        self.whole =
            matches!(task.purpose, Purpose::First).then(|| Prefix::of(&relations)).flatten();
        // An early chance is the first event, and is not to be taken back.
        let first = known.events.len().max(usize::from(known.search_from > 0));
        if relations.graph.vain.is_empty() || !is_vain(&Frozen::of(&relations)) {
            self.branches = at_new_events(&relations, first, bounds);
        }
    }
}

/// The search took every thread to be stuck, and yet the program got to its end. That is as it should
/// be only if a wait timed out in a way that another branch tries.
fn escape(relations: &Relations, bounds: Bounds) -> Option<Gap> {
    let events = &relations.graph.events;
    let timed_wait = |&last: &usize| {
        let mut earlier = std::iter::successors(Some(last), |&at| relations.previous[at]);
        let wait = earlier.find(|&at| events[at].outcome != graph::Outcome::Blocked)?;
        matches!(events[wait].act, Act::Wait { may_time_out: true, .. }).then_some(wait)
    };
    let waits: Vec<usize> = relations.last.iter().filter_map(timed_wait).collect();
    if waits.is_empty() {
        return Some(Gap::HiddenProgress);
    }
    (!waits.iter().any(|&wait| relations.graph.may_time_out(wait, bounds))).then_some(Gap::Timeouts)
}
