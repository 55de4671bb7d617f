//! Finds an order S for a graph's seq_cst events, if it has one.
//!
//! [atomics.order]/4: S follows "strongly happens before", and coherence order between seq_cst accesses and
//! between the fences before and after accesses. A load of its own thread's weaker store may come early. To keep the edges few, each step of a location's
//! coherence order is a node of its own, and only a thread's nearest event gets an edge.

use c11trace_format::Order;
use c11trace_format::search::Act;
use petgraph::algo::toposort;
use petgraph::graph::{DiGraph, NodeIndex};

use super::graph::Role;
use super::relations::Relations;

pub fn order(relations: &Relations) -> Option<Vec<usize>> {
    let events = &relations.graph.events;
    // A read-modify-write has one place, which is that of its write.
    let is_seq_cst = |at: usize| {
        events[at].order() == Order::SeqCst
            && !(events[at].role == Role::Read && events[at].updates())
    };
    let is_forwarded = |at: usize| {
        let is_own_weaker =
            |store| relations.lane[store] == relations.lane[at] && !is_seq_cst(store);
        events[at].role == Role::Read && events[at].source.is_some_and(is_own_weaker)
    };
    let members: Vec<usize> = (0..events.len()).filter(|&at| is_seq_cst(at)).collect();
    if members.len() < 2 {
        return Some(members);
    }
    let mut by_lane = vec![Vec::new(); relations.last.len()];
    members.iter().for_each(|&at| by_lane[relations.lane[at]].push(at));
    by_lane.retain(|lane| !lane.is_empty());
    let is_fence = |at: &usize| events[*at].role == Role::Other;
    let fences = by_lane.iter().map(|lane| Vec::from_iter(lane.iter().copied().filter(is_fence)));
    let fences: Vec<Vec<usize>> = fences.filter(|lane| !lane.is_empty()).collect();
    let latest_before = |lane: &[usize], later: usize| {
        let count = lane.partition_point(|&at| at != later && relations.happens_before(at, later));
        lane[..count].last().copied()
    };
    let first_after = |lane: &[usize], earlier: usize| {
        lane.get(lane.partition_point(|&at| !relations.happens_before(earlier, at))).copied()
    };

    let mut edges: Vec<(usize, usize)> = Vec::new();
    for &at in &members {
        for lane in &by_lane {
            let count = lane.partition_point(|&it| relations.strongly_happens_before(it, at));
            edges.extend(lane[..count].last().map(|&earlier| (earlier, at)));
        }
    }
    // The kernel's look at a futex sees every releasing read-modify-write that has run, and for a library
    // every store. So whatever comes after one that it missed comes after all that was before it.
    let is_futex = |&at: &usize| {
        matches!(events[at].act, Act::Inspect(_) | Act::FutexLoad)
            && relations.previous[at].is_some_and(|previous| events[previous].is_sync())
    };
    for look in (0..events.len()).filter(is_futex) {
        let missed = relations.stores(look, relations.graph.rank_touched(look) + 1, |_| true);
        let is_seen_at_once =
            |&at: &usize| events[look].act != Act::FutexLoad || events[at].is_releasing_update();
        for store in missed.into_iter().flatten().filter(is_seen_at_once) {
            for from in by_lane.iter().filter_map(|lane| latest_before(lane, look)) {
                edges.extend(
                    by_lane.iter().filter_map(|lane| Some((from, first_after(lane, store)?))),
                );
            }
        }
    }
    // A read comes just after its store. The node of a step leads to that step and to all after it.
    let step = |at: usize| (relations.graph.rank_touched(at), events[at].role == Role::Read);
    let mut node = events.len();
    for accesses in &relations.accesses {
        let matters = |&at: &usize| !events[at].is_sync() && (is_seq_cst(at) || !fences.is_empty());
        let mut accesses: Vec<usize> = accesses.iter().copied().filter(matters).collect();
        accesses.sort_unstable_by_key(|&at| step(at));
        for together in accesses.chunk_by(|&a, &b| step(a) == step(b)) {
            edges.push((node, node + 1));
            for &at in together {
                let own = is_seq_cst(at).then_some(at);
                let before = fences.iter().filter_map(|lane| latest_before(lane, at));
                edges.extend(before.chain(own).map(|from| (from, node + 1)));
                let after = fences.iter().filter_map(|lane| first_after(lane, at));
                edges.extend(after.chain(own.filter(|&at| !is_forwarded(at))).map(|to| (node, to)));
            }
            node += 1;
        }
        node += 1;
    }

    let mut constraints = DiGraph::<(), ()>::with_capacity(node, edges.len());
    (0..node).for_each(|_| _ = constraints.add_node(()));
    constraints.extend_with_edges(edges.into_iter().map(|(from, to)| (from as u32, to as u32)));
    let sorted = toposort(&constraints, None).ok()?.into_iter().map(NodeIndex::index);
    Some(sorted.filter(|&at| at < events.len() && is_seq_cst(at)).collect())
}
