//! Load buffering. Each graph is a witness for the promises that would let one of its reads take a later store.
//!
//! Such a promise, with all that has led to it and to its witness's reads, is the *root* of a search of its own.
//! The events of a root are never revisited. The graphs that come from it are witnesses in their turn.

use c11trace_format::Order;
use c11trace_format::search::{Act, EventName, SPURIOUS};

use super::graph::{Event, Graph, Origin, Outcome, Promised, Role, Seen};
use super::relations::Relations;
use crate::explore::passing::{Shape, promised};

/// An event by its thread and its index there.
type Position = (u16, u32);

/// A root as far as it is the same in every execution.
#[derive(PartialEq, Eq, Hash)]
pub struct Outline {
    /// For each event in order of name: its source, its alternative, and how many writes precede it.
    events: Vec<(Position, Option<EventName>, u32, usize)>,
    /// For each promise, what its witness reads.
    promises: Vec<(Position, Vec<Result<EventName, Seen>>)>,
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

/// Whether it may stand between a load and a store that passes it.
fn is_access(event: &Event) -> bool {
    match event.act {
        Act::Load(_) | Act::Store(_) | Act::Update(_) | Act::Keep => true,
        Act::CompareExchange { failure, .. } => {
            event.alternative != SPURIOUS && (event.updates() || failure != Order::SeqCst)
        }
        _ => false,
    }
}

fn shape(event: &Event) -> Shape<u32> {
    let writes = event.role == Role::Write || event.updates();
    Shape {
        cell: event.cell,
        order: event.order(),
        reads: !matches!(event.act, Act::Store(_)),
        writes,
    }
}

/// Each relaxed read and later write of a thread, where the write has led to another thread's store to the
/// read's cell. That store does not happen after the read, as nothing later in the thread has led to it.
fn pairs(relations: &Relations) -> Vec<(usize, usize)> {
    let (events, mut pairs) = (&relations.graph.events, Vec::new());
    for (at, store) in
        events.iter().enumerate().filter(|(_, it)| it.role == Role::Write && !it.is_sync())
    {
        let may_pass =
            |it: &Event| it.role == Role::Write && it.cell != store.cell && !shape(it).releases();
        let is_passed =
            |it: &Event| (it.role, it.cell) == (Role::Read, store.cell) && !shape(it).acquires();
        for write in relations.last_causes(at).filter(|&it| may_pass(&events[it])) {
            let earlier = std::iter::successors(Some(write), |&it| relations.previous[it]);
            let reads = earlier
                .take_while(|&it| is_access(&events[it]))
                .filter(|&it| is_passed(&events[it]));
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
        let event = Some(&events[at]).filter(|it| is_access(it))?;
        if event.origin != Origin::Promised && !(event.role == Role::Read && event.updates()) {
            window.push(if event.act == Act::Keep { event.source? } else { at });
        }
        if window.last() == Some(&write) {
            return Some(window);
        }
    }
    None
}

/// The root in which `write` is promised just before `read`, with the accesses in between that must go too.
/// There is none if the witness reads what it has itself brought about: another witness will do without that.
fn root(relations: &Relations, read: usize, write: usize) -> Option<Graph> {
    let (graph, window) = (&relations.graph, window(relations, read, write)?);
    let (events, goes) = (&graph.events, members(relations, read, &window)?);
    let mut needed: Vec<usize> = relations.previous[read].into_iter().collect();
    let mut seen = Vec::new();
    for (nth, &at) in window.iter().enumerate() {
        let is_own_store = |&earlier: &usize| {
            let store = &events[window[earlier]];
            window[earlier] >= read && (store.role, store.cell) == (Role::Write, events[at].cell)
        };
        let own_store = (0..nth).rfind(is_own_store);
        seen.push(match (events[at].source, own_store) {
            _ if at < read || !shape(&events[at]).reads => Seen::Latest,
            (source, Some(own)) if !goes[own] => {
                (source == Some(window[own])).then_some(Seen::Latest)?
            }
            (Some(source), Some(own)) if source == window[own] => Seen::Store(source),
            (None, _) => Seen::Initial,
            (Some(source), _) => {
                needed.push((!relations.causes(read, source)).then_some(source)?);
                Seen::Store(source)
            }
        });
    }
    // Earlier promises stay unless they rest on the read.
    needed.extend(graph.promises.iter().map(|it| it.at).filter(|&at| !relations.causes(read, at)));
    let is_needed = |&at: &usize| needed.iter().any(|&last| relations.causes(at, last));
    let frozen = |at: usize| (at, Event { origin: events[at].origin.frozen(), ..events[at] });
    let mut root: Vec<(usize, Event)> = (0..events.len()).filter(is_needed).map(frozen).collect();
    let mut promises =
        Vec::from_iter(graph.promises.iter().filter(|it| is_needed(&it.at)).cloned());

    let Event { mut name, site, .. } = events[read];
    for (nth, &at) in window.iter().enumerate().filter(|&(nth, _)| goes[nth]) {
        let order = events[at].order();
        let (act, first_half) = match (events[at].updates(), events[at].role) {
            (true, _) => (Act::Update(order), relations.previous[at]),
            (_, Role::Read) => (Act::Load(order), None),
            _ => (Act::Store(order), None),
        };
        let (origin, outcome) = (Origin::Promised, Outcome::Succeeds);
        let promise =
            |half: usize| (half, Event { name, site, act, origin, outcome, ..events[half] });
        root.extend(first_half.into_iter().chain([at]).map(promise));
        let reads = (0..=nth).map(|it| if goes[it] && it < nth { Seen::Latest } else { seen[it] });
        promises.push(Promised { at, reads: reads.collect() });
        name.index += 1;
    }
    Some(renumbered(graph, &root, promises))
}

/// Which accesses of a window are promised. Those that are already, before `read`, stay where they are.
fn members(relations: &Relations, read: usize, window: &[usize]) -> Option<Vec<bool>> {
    let (graph, write) = (&relations.graph, *window.last()?);
    let open: Vec<usize> = window.iter().copied().filter(|&at| at >= read).collect();
    // A read cannot stay behind an acquire that would hide its store.
    let is_hidden = |nth: usize| {
        let hides = |other: usize| {
            relations.lane[other] != relations.lane[write]
                && relations.happens_before(other, write)
                && graph.rank_touched(other) > graph.rank_touched(open[nth])
        };
        graph.events[open[nth]].role == Role::Read && relations.beside(open[nth]).any(hides)
    };
    let shapes: Vec<_> = open.iter().map(|&at| shape(&graph.events[at])).collect();
    let mut goes = promised(&shapes, is_hidden)?.into_iter();
    Some(window.iter().map(|&at| at >= read && goes.next() == Some(true)).collect())
}

/// A graph of some events, each given with its position in the `witness`, to which they all still refer.
fn renumbered(witness: &Graph, events: &[(usize, Event)], mut promises: Vec<Promised>) -> Graph {
    let mut moved_to = vec![0; witness.events.len()];
    events.iter().enumerate().for_each(|(to, &(at, _))| moved_to[at] = to);
    for promise in &mut promises {
        promise.at = moved_to[promise.at];
        for seen in &mut promise.reads {
            if let Seen::Store(at) = seen {
                *at = moved_to[*at];
            }
        }
    }
    let moved = |&(_, event): &(usize, Event)| Event {
        source: event.source.map(|at| moved_to[at]),
        ..event
    };
    Graph {
        events: events.iter().map(moved).collect(),
        initial: witness.initial.clone(),
        promises: promises.into(),
        search_from: witness.search_from,
        ..Graph::default()
    }
}
