//! Reads a log: checks that the execution repeated the graph, and adds the events that came after.

use c11trace_format::search::{Act, EventName, Hint, Log, Logged, SPURIOUS};
use rustc_hash::FxHashMap;

use super::graph::{Event, Graph, Origin, Outcome, Role, Store};

/// Larger values may be addresses, which can differ from one server to the next.
const SMALL: u128 = 1 << 32;

/// The graph with the log's other events, and with this execution's cells and values. `None` if the
/// log departs from it or lacks part of it.
pub fn extend(known: &Graph, log: &Log) -> Option<Graph> {
    let mut graph = Graph { initial: log.initial.clone(), ..known.clone() };
    // The first and the last half of each event.
    let mut positions: FxHashMap<EventName, [usize; 2]> = FxHashMap::default();
    for (at, event) in known.events.iter().enumerate() {
        positions.entry(event.name).or_insert([at; 2])[1] = at;
    }
    let mut top_rank = known.events.iter().map(|event| event.rank).max().unwrap_or(0);
    let mut repeated = 0;
    for logged in &log.events {
        let source = match logged.source {
            Some(name) => Some(positions.get(&name)?[1]),
            None => None,
        };
        let (first, second) = halves(&graph, logged, source)?;
        match positions.get(&logged.name).copied() {
            Some([one, other]) if (one == other) == second.is_none() => {
                for (at, new) in
                    [one, other].into_iter().zip([Some(first), second].into_iter().flatten())
                {
                    let old = graph.events.get(at).filter(|old| is_repeated(old, &new))?;
                    graph.events[at] = Event { rank: old.rank, origin: old.origin, ..new };
                    repeated += 1;
                }
            }
            Some(_) => return None,
            None => {
                let one = graph.events.len();
                top_rank += 1;
                let ranked = |event: Event| Event { rank: top_rank, ..event };
                graph.events.extend([Some(first), second].into_iter().flatten().map(ranked));
                positions.insert(logged.name, [one, graph.events.len() - 1]);
            }
        }
    }
    let polls = log.polls.iter().map(std::slice::from_ref);
    let vain = log
        .hints
        .0
        .iter()
        .filter_map(|hint| if let Hint::Vain(ends) = hint { Some(&ends[..]) } else { None });
    let ends =
        |names: &[EventName]| names.iter().map(|name| Some(positions.get(name)?[1])).collect();
    graph.vain = polls.chain(vain).filter_map(ends).collect();
    (repeated == known.events.len()).then_some(graph)
}

/// `None` if the log makes no sense, as after the program has overwritten it.
fn halves(graph: &Graph, logged: &Logged, source: Store) -> Option<(Event, Option<Event>)> {
    let role = match logged.act {
        Act::Store(_) => Role::Write,
        Act::Fence(_) | Act::Wait { .. } | Act::Signal | Act::Follow { .. } | Act::Keep => {
            Role::Other
        }
        _ => Role::Read,
    };
    if role != Role::Other && logged.cell as usize >= graph.initial.len() {
        return None;
    }
    let read = || graph.value(logged.cell, source).0;
    let outcome = match logged.act {
        _ if logged.is_blocked => Outcome::Blocked,
        Act::Sync(op) if !op.passes(read()) => Outcome::Fails,
        Act::CompareExchange { expected, .. }
            if logged.alternative == SPURIOUS && read() != expected =>
        {
            return None;
        }
        Act::CompareExchange { .. } if logged.written.is_none() => Outcome::Fails,
        _ => Outcome::Succeeds,
    };
    let whole = Event {
        name: logged.name,
        act: logged.act,
        role,
        site: logged.site,
        cell: logged.cell,
        source,
        outcome,
        alternative: if role == Role::Write { 0 } else { logged.alternative },
        origin: Origin::Plain,
        value: logged.written.unwrap_or(0),
        is_exact: true,
        rank: 0,
        is_guess: false,
    };
    Some(match whole.updates() {
        true => (Event { alternative: 0, ..whole }, Some(Event { role: Role::Write, ..whole })),
        false => (whole, None),
    })
}

fn is_repeated(old: &Event, new: &Event) -> bool {
    let outline = |it: &Event| {
        (
            std::mem::discriminant(&it.act),
            it.order(),
            it.site,
            it.source,
            it.outcome,
            it.alternative,
        )
    };
    let is_comparable = old.role == Role::Write && old.is_exact && old.value.max(new.value) < SMALL;
    outline(old) == outline(new) && (!is_comparable || old.value == new.value)
}
