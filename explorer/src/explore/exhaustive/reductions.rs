//! Tells from its frozen part that all which can come from a graph is also covered by other graphs.

use std::cmp::Ordering;

use c11trace_format::search::Act;

use super::frozen::Frozen;
use super::graph::{Event, Origin, Outcome, Role};

pub fn is_redundant(frozen: &Frozen<'_>) -> bool {
    let graph = &frozen.relations.graph;
    is_vain(frozen)
        || graph.twins.iter().any(|&twins| are_exchanged(frozen, twins))
        || has_late_arrival(frozen)
        || graph.promises.iter().any(|promise| is_needless(frozen, promise.at))
}

/// Whether it has stretches that the execution could do without.
pub fn is_vain(frozen: &Frozen<'_>) -> bool {
    frozen.relations.graph.vain.iter().any(|ends| ends.iter().all(|&at| frozen.has(at)))
}

/// Whether a promise, and those made with it, have led to nothing that the reads which they pass have read.
/// Each could then be made in its own place.
fn is_needless(frozen: &Frozen<'_>, promise: usize) -> bool {
    let (relations, events) = (frozen.relations, &frozen.relations.graph.events);
    let (lane, mut open) = (relations.lane[promise], 0);
    let mut is_among = false;
    for (at, event) in events.iter().enumerate().filter(|&(at, _)| relations.lane[at] == lane) {
        if event.origin == Origin::Promised {
            // Only the first of several is asked.
            if open == 0 {
                is_among =
                    at == promise || (event.updates() && relations.previous[promise] == Some(at));
            }
            open += usize::from(!(event.role == Role::Read && event.updates()));
        } else if event.act == Act::Keep {
            open -= 1;
            if open == 0 && is_among {
                return true;
            }
        } else if is_among && event.role == Role::Read {
            let is_fed =
                |source| relations.lane[source] != lane && relations.causes(promise, source);
            if !frozen.has(at) || event.source.is_some_and(is_fed) {
                return false;
            }
        }
    }
    false
}

/// Threads may come to a barrier in order of name, but for the last, which is told that it is.
fn has_late_arrival(frozen: &Frozen<'_>) -> bool {
    let events = &frozen.relations.graph.events;
    let waits = |it: &Event| it.arrives() && it.role == Role::Write && it.value != 0;
    let is_late = |event: &Event| {
        event
            .source
            .is_some_and(|it| waits(&events[it]) && events[it].name.thread > event.name.thread)
    };
    events.iter().enumerate().any(|(at, event)| waits(event) && is_late(event) && frozen.has(at))
}

/// Twins do the same until they read or write different stores. The first may be the one whose store is then
/// the earlier in modification order.
fn are_exchanged(frozen: &Frozen<'_>, twins: [u16; 2]) -> bool {
    let (relations, graph) = (frozen.relations, &frozen.relations.graph);
    let events = &graph.events;
    let [mut firsts, seconds] =
        twins.map(|name| (0..events.len()).filter(move |&at| events[at].name.thread == name));
    let Some(start) = firsts.next() else { return false };
    let is_made = |at: &usize| events[*at].outcome != Outcome::Blocked;
    for second in seconds.skip(1).filter(is_made).take_while(|&at| frozen.has(at)) {
        let Some(first) = firsts.clone().find(is_made).or_else(|| firsts.clone().next()) else {
            break;
        };
        let (one, other) = (&events[first], &events[second]);
        if (one.role, one.cell) != (other.role, other.cell)
            || matches!(one.act, Act::Follow { .. } | Act::Keep)
        {
            break;
        } else if !(frozen.has(first) && is_made(&first)) {
            // It has yet to make that update, and there is no room for it before the other's.
            let mut chain = std::iter::successors(other.source, |&at| events[at].source);
            return matches!(other.act, Act::Update(_) | Act::Sync(_))
                && chain.all(|at| events[at].updates() || relations.happens_before(at, start));
        }
        let key = |at: usize| {
            (
                if one.role == Role::Other { 0 } else { graph.rank_touched(at) },
                events[at].alternative,
            )
        };
        match key(first).cmp(&key(second)) {
            Ordering::Equal => _ = firsts.find(|&at| at == first),
            order => return order == Ordering::Greater,
        }
    }
    false
}
