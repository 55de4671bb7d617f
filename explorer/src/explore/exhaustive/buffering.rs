//! Load buffering. Each graph is a witness for the promises that would let one of its reads take a later store.
//!
//! Such a promise, with all that has led to it and to its witness's reads, is the *root* of a search of its own.
//! The events of a root are never revisited. The graphs that come from it are witnesses in their turn.

use c11trace_format::Order;
use c11trace_format::search::{Act, EventName, SPURIOUS};

use super::graph::{Event, Graph, Origin, Outcome, Promised, Role, Seen};
use super::relations::Relations;

/// A root as far as it is the same in every execution.
#[derive(PartialEq, Eq, Hash)]
pub struct Outline {
    /// For each event in order of name: its source, its alternative, and how many writes precede it.
    events: Vec<((u16, u32), Option<EventName>, u32, usize)>,
    /// For each promise, what its witness reads.
    promises: Vec<((u16, u32), Vec<Result<EventName, Seen>>)>,
}

impl Outline {
    pub fn of(root: &Graph) -> Self {
        let (all, name) = (&root.events, |it: &Event| (it.name.thread, it.name.index));
        let outline = |event: &Event| {
            let precedes = |it: &&Event| {
                (it.role, it.cell) == (Role::Write, event.cell) && it.rank < event.rank
            };
            let place =
                if event.role == Role::Write { 1 + all.iter().filter(precedes).count() } else { 0 };
            (name(event), event.source.map(|source| all[source].name), event.alternative, place)
        };
        let seen =
            |&seen: &Seen| if let Seen::Store(at) = seen { Ok(all[at].name) } else { Err(seen) };
        let promises =
            root.promises.iter().map(|it| (name(&all[it.at]), it.reads.iter().map(seen).collect()));
        let mut outline =
            Self { events: all.iter().map(outline).collect(), promises: promises.collect() };
        outline.events.sort_unstable_by_key(|it| (it.0, it.3));
        outline.promises.sort_unstable_by_key(|it| it.0);
        outline
    }
}

/// Whether a promise can pass it, and be of it.
fn is_relaxed(event: &Event) -> bool {
    use Order::Relaxed;
    match event.act {
        Act::Load(Relaxed) | Act::Store(Relaxed) | Act::Update(Relaxed) | Act::Keep => true,
        Act::CompareExchange { success: Relaxed, failure: Relaxed, .. } => {
            event.alternative != SPURIOUS
        }
        _ => false,
    }
}

/// Each relaxed read and later write of a thread, where the write has led to another thread's store to the
/// read's cell. That store does not happen after the read, as nothing later in the thread has led to it.
fn pairs(relations: &Relations) -> Vec<(usize, usize)> {
    let (events, mut pairs) = (&relations.graph.events, Vec::new());
    for (at, store) in
        events.iter().enumerate().filter(|(_, it)| it.role == Role::Write && !it.is_sync())
    {
        for write in relations
            .last_causes(at)
            .filter(|&it| events[it].role == Role::Write && events[it].cell != store.cell)
        {
            let earlier = std::iter::successors(Some(write), |&it| relations.previous[it]);
            let passed = earlier.take_while(|&it| is_relaxed(&events[it]));
            let reads =
                passed.filter(|&it| (events[it].role, events[it].cell) == (Role::Read, store.cell));
            pairs.extend(reads.map(|read| (read, write)));
        }
    }
    pairs.sort_unstable();
    pairs.dedup();
    pairs
}

pub fn roots(relations: &Relations) -> Vec<Graph> {
    pairs(relations).into_iter().filter_map(|(read, write)| root(relations, read, write)).collect()
}

/// The thread's accesses in its own order from the event `first` to `write`, each by its last half.
fn window(relations: &Relations, first: usize, write: usize) -> Option<Vec<usize>> {
    let (events, mut window) = (&relations.graph.events, Vec::new());
    for at in (first..events.len()).filter(|&at| relations.lane[at] == relations.lane[first]) {
        let event = Some(&events[at]).filter(|it| is_relaxed(it))?;
        if event.origin != Origin::Promised && !(event.role == Role::Read && event.updates()) {
            window.push(if event.act == Act::Keep { event.source? } else { at });
        }
        if window.last() == Some(&write) {
            return Some(window);
        }
    }
    None
}

/// The root in which `write` is promised just before `read`, and with it the accesses to its cell in between.
/// There is none if the witness reads what it has itself brought about: another witness will do without that.
fn root(relations: &Relations, read: usize, write: usize) -> Option<Graph> {
    let (graph, window) = (&relations.graph, window(relations, read, write)?);
    let events = &graph.events;
    let is_promised = |at: usize| at >= read && events[at].cell == events[write].cell;
    let mut needed: Vec<usize> = relations.previous[read].into_iter().collect();
    let mut seen = Vec::new();
    for (nth, &at) in window.iter().enumerate() {
        let is_own_store = |&&it: &&usize| {
            it >= read && (events[it].role, events[it].cell) == (Role::Write, events[at].cell)
        };
        let own_store = window[..nth].iter().rfind(is_own_store).copied();
        seen.push(match events[at].source {
            _ if at < read || matches!(events[at].act, Act::Store(_)) => Seen::Latest,
            Some(source) if Some(source) == own_store => {
                if is_promised(source) {
                    Seen::Store(source)
                } else {
                    Seen::Latest
                }
            }
            _ if own_store.is_some() && !is_promised(at) => return None,
            None => Seen::Initial,
            Some(source) if relations.causes(read, source) => return None,
            Some(source) => {
                needed.push(source);
                Seen::Store(source)
            }
        });
    }
    // Earlier promises stay unless they rest on the read.
    needed.extend(graph.promises.iter().map(|it| it.at).filter(|&at| !relations.causes(read, at)));
    let is_needed = |&at: &usize| needed.iter().any(|&last| relations.causes(at, last));
    let mut order: Vec<usize> = (0..events.len()).filter(is_needed).collect();
    let mut promises: Vec<Promised> =
        graph.promises.iter().filter(|it| is_needed(&it.at)).cloned().collect();
    let mut root: Vec<Event> = order
        .iter()
        .map(|&at| Event { origin: events[at].origin.frozen(), ..events[at] })
        .collect();

    let Event { mut name, site, .. } = events[read];
    for (nth, &at) in window.iter().enumerate().filter(|&(_, &at)| is_promised(at)) {
        (nth > 0).then_some(())?;
        let (act, first_half) = match (events[at].updates(), events[at].role) {
            (true, _) => (Act::Update(Order::Relaxed), relations.previous[at]),
            (_, Role::Read) => (Act::Load(Order::Relaxed), None),
            _ => (Act::Store(Order::Relaxed), None),
        };
        for half in first_half.into_iter().chain([at]) {
            let (origin, outcome) = (Origin::Promised, Outcome::Succeeds);
            root.push(Event { name, site, act, origin, outcome, ..events[half] });
            order.push(half);
        }
        let is_open = |(&at, &seen): (&usize, &Seen)| {
            if is_promised(at) && at != window[nth] { Seen::Latest } else { seen }
        };
        promises.push(Promised {
            at,
            reads: window.iter().zip(&seen).take(nth + 1).map(is_open).collect(),
        });
        name.index += 1;
    }

    let mut moved_to = vec![0; events.len()];
    order.iter().enumerate().for_each(|(to, &at)| moved_to[at] = to);
    root.iter_mut().for_each(|event| event.source = event.source.map(|at| moved_to[at]));
    for promise in &mut promises {
        promise.at = moved_to[promise.at];
        for seen in &mut promise.reads {
            if let Seen::Store(at) = seen {
                *at = moved_to[*at];
            }
        }
    }
    Some(Graph { events: root, initial: graph.initial.clone(), promises: promises.into() })
}
