//! What one execution tells the search: where to go on, and what it cannot vouch for.

use std::sync::Arc;

use c11trace_format::search::{Act, Log, Omission, Stop};
use c11trace_format::{Ending, Outcome, Trace, write_trace};

use super::Bounds;
use super::branch::{Branch, at_new_events};
use super::buffering::{self, Outline};
use super::expansion::Prefix;
use super::extension::extend;
use super::graph::{self, Graph, Origin};
use super::open::Open;
use super::relations::Relations;
use crate::explore::completeness::{Gap, Place};

pub struct Feedback {
    pub branches: Vec<Branch>,
    /// What those have become, if they are for the search itself.
    pub open: Vec<Open>,
    pub roots: Vec<(Outline, Graph)>,
    pub gaps: Vec<(Gap, Option<Place>)>,
    /// For the first execution, the whole of it.
    pub whole: Option<Prefix>,
    pub read_clock: bool,
    pub has_timed_wait: bool,
    /// Whether it is a witness for a promise that is not to be tried, or that its runtime cannot make.
    pub omits_buffering: bool,
}

impl Default for Feedback {
    fn default() -> Self {
        Self {
            branches: Vec::new(),
            open: Vec::new(),
            roots: Vec::new(),
            gaps: vec![(Gap::Unfinished, None)],
            whole: None,
            read_clock: false,
            has_timed_wait: false,
            omits_buffering: false,
        }
    }
}

impl Feedback {
    pub fn of(prefix: &Prefix, is_first: bool, trace: &Trace<'_>, bounds: Bounds) -> Self {
        let mut feedback = Self::default();
        let Ok(ending) = &trace.ending else { return feedback };
        feedback.gaps.clear();
        let mut add = |gap, applies: bool| feedback.gaps.extend(applies.then_some((gap, None)));
        let has_others = ending.activity.children > 0
            || trace.header.process.is_some()
            || ending.outcome == Outcome::Replaced;
        add(Gap::Processes, has_others);
        add(Gap::Unfinished, matches!(ending.outcome, Outcome::Abandoned { .. }));
        add(Gap::OldRuntime, ending.search.is_none() && !has_others);
        feedback.gaps.extend(ending.trusted.iter().map(|name| (Gap::Trusted(name.clone()), None)));
        if let Some(log) = &ending.search {
            feedback.read(prefix, is_first, (trace, ending, log), bounds);
        }
        feedback
    }

    fn read(
        &mut self,
        prefix: &Prefix,
        is_first: bool,
        (trace, ending, log): (&Trace<'_>, &Ending, &Log),
        bounds: Bounds,
    ) {
        for (omission, stack) in log.omissions.iter().filter(|it| it.0 != Omission::Refusal) {
            let bytes = write_trace(&trace.header, &trace.modules, [], &Ending::default());
            let place = bytes.ok().map(|trace| Place { trace, stack: stack.clone() });
            self.gaps.push((Gap::Omitted(*omission), place));
        }
        // Any other end is a finding, or is reported as it is.
        let has_exited = ending.outcome == Outcome::default();
        let is_dropped = ending.outcome == Outcome::Dropped;
        let Some(graph) = extend(&prefix.graph, log) else {
            let was_guess = prefix.graph.events.iter().any(|event| event.is_guess);
            if (has_exited || is_dropped)
                && !was_guess
                && log.stop != Stop::Barred
                && self.gaps.is_empty()
            {
                self.gaps.push((Gap::Nondeterminism, None));
            }
            return;
        };
        let relations = Arc::new(Relations::of(graph));
        let events = &relations.graph.events;
        self.read_clock = log.read_clock;
        self.has_timed_wait =
            events.iter().any(|it| matches!(it.act, Act::Wait { may_time_out: true, .. }));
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
        if trace.has_current_version() && !trace.header.options.contains("buffering=0") {
            self.roots = roots.into_iter().map(|root| (Outline::of(&root), root)).collect();
        } else {
            self.omits_buffering = !roots.is_empty();
        }
        self.whole = is_first.then(|| Prefix::of(&relations)).flatten();
        // A thread whose idle turn ends in a read that is settled stays parked in every graph from here.
        let is_settled =
            |poll| events.iter().any(|event| event.name == poll && event.origin == Origin::Chosen);
        if !log.polls.iter().copied().any(is_settled) {
            self.branches = at_new_events(&relations, prefix.graph.events.len(), bounds);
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
