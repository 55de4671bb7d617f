//! The branches of the search: the other ways in which each event could have been added.
//!
//! A read may take any store that is there already, and a write any place in modification order. A
//! write may also *revisit* an earlier read: that reads it instead, and all that was added since and
//! did not lead to the write is dropped. Many graphs would give the same one in this way, so only that
//! whose dropped events all took the plain course does.

use std::sync::Arc;

use c11trace_format::search::{Act, Effect, SPURIOUS, TIMEOUT};

use super::Bounds;
use super::graph::{Event, Graph, Origin, Outcome, Role, Store};
use super::relations::Relations;

/// What a read makes of the value that it gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub outcome: Outcome,
    pub alternative: u32,
}

#[derive(Clone, Copy, Debug)]
pub enum Choice {
    Read(Store, Reading),
    /// The write comes straight after this one.
    Place(Store),
    Alternative(u32),
    /// The write revisits this read.
    Revisit(usize),
}

/// A part of the search: the graph up to the event `at`, with that event added in another way.
#[derive(Clone)]
pub struct Branch {
    pub from: Arc<Relations>,
    pub at: usize,
    pub choice: Choice,
}

/// What may come of reading a value. If that is not exact, some are guesses.
pub fn readings(act: Act, (value, is_exact): (u128, bool), may_be_spurious: bool) -> Vec<Reading> {
    let plain = |outcome| Reading { outcome, alternative: 0 };
    match act {
        Act::CompareExchange { expected, weak, .. } => {
            let (may_match, may_differ) =
                (!is_exact || value == expected, !is_exact || value != expected);
            let spurious = Reading { outcome: Outcome::Fails, alternative: SPURIOUS };
            let all = [
                may_match.then_some(plain(Outcome::Succeeds)),
                may_differ.then_some(plain(Outcome::Fails)),
                (may_match && weak && may_be_spurious).then_some(spurious),
            ];
            all.into_iter().flatten().collect()
        }
        Act::Sync(op) if !op.passes(value) => {
            vec![plain(if op.blocks { Outcome::Blocked } else { Outcome::Fails })]
        }
        _ => vec![plain(Outcome::Succeeds)],
    }
}

/// In how many ways a write can be made: it may have the choice of a waiter to wake.
pub fn ways(graph: &Graph, write: &Event) -> u32 {
    match write.act {
        Act::Sync(op) if op.effect == Effect::WakeOne => {
            (graph.value(write.cell, write.source).0 as u32).max(1)
        }
        _ => 1,
    }
}

/// The branches at each event from `first` on, all of which took the plain course.
pub fn at_new_events(from: &Arc<Relations>, first: usize, bounds: Bounds) -> Vec<Branch> {
    let graph = &from.graph;
    let (may_be_spurious, mut branches) = (graph.may_be_spurious(bounds), Vec::new());
    for (at, event) in graph.events.iter().enumerate().skip(first) {
        let mut add = |choice| branches.push(Branch { from: Arc::clone(from), at, choice });
        let is_earlier = |other: usize| other < at;
        match (event.role, event.act) {
            (Role::Read, act) => {
                let taken = (event.source, Reading { outcome: event.outcome, alternative: 0 });
                for store in from.stores(at, from.floor(at), is_earlier) {
                    let others = readings(act, graph.value(event.cell, store), may_be_spurious)
                        .into_iter()
                        .filter(|&it| it.outcome != Outcome::Blocked && (store, it) != taken);
                    others.for_each(|reading| add(Choice::Read(store, reading)));
                }
            }
            (Role::Write, Act::Store(_)) => {
                let mut places = from.places(at, from.floor(at), is_earlier);
                places.pop();
                places.into_iter().for_each(|after| add(Choice::Place(after)));
            }
            (Role::Write, _) => {
                (1..ways(graph, event)).for_each(|way| add(Choice::Alternative(way)))
            }
            (Role::Other, Act::Wait { may_wake, .. }) => {
                if may_wake && may_be_spurious {
                    add(Choice::Alternative(SPURIOUS));
                }
                if graph.may_time_out(at, bounds) {
                    add(Choice::Alternative(TIMEOUT));
                }
            }
            (Role::Other, _) => {}
        }
        if event.role == Role::Write {
            add_revisits(from, at, &mut branches);
        }
    }
    branches
}

pub fn add_revisits(from: &Arc<Relations>, write: usize, branches: &mut Vec<Branch>) {
    let events = &from.graph.events;
    // A blocked attempt is never revisited. Its thread tries again instead.
    let is_revisitable = |at: usize| {
        (events[at].role, events[at].cell) == (Role::Read, events[write].cell)
            && events[at].outcome != Outcome::Blocked
            && !from.causes(at, write)
    };
    let Some(earliest) = from.beside(write).find(|&at| at < write && is_revisitable(at)) else {
        return;
    };
    let dropped = (earliest..write).rev().filter(|&at| !from.causes(at, write));
    let reads =
        dropped.take_while(|&at| is_maximal(from, at, write)).filter(|&at| is_revisitable(at));
    branches.extend(reads.map(|read| Branch {
        from: Arc::clone(from),
        at: write,
        choice: Choice::Revisit(read),
    }));
}

/// Whether an event is as the plain course would add it, after the earlier events and the causes of `write`.
fn is_maximal(relations: &Relations, at: usize, write: usize) -> bool {
    let (graph, event) = (&relations.graph, &relations.graph.events[at]);
    let is_before =
        |other: usize| other != write && (other <= at || relations.causes(other, write));
    let is_last = || {
        let is_above = |other: usize| {
            graph.events[other].role == Role::Write
                && graph.events[other].rank > graph.rank_touched(at)
        };
        !relations.beside(at).any(|other| is_above(other) && is_before(other))
    };
    let has_revisited =
        || relations.beside(at).any(|it| it < at && graph.events[it].source == Some(at));
    (matches!(event.origin, Origin::Plain | Origin::Revisited) && event.alternative == 0)
        && match event.role {
            Role::Read if event.outcome == Outcome::Blocked => event.source.is_none_or(is_before),
            Role::Read => event.source.is_none_or(is_before) && is_last(),
            Role::Write => !has_revisited() && is_last(),
            Role::Other => true,
        }
}
