//! Turns a graph into the turns by which the runtime performs it.

use c11trace_format::search::{Act, PrefixEvent};

use super::graph::{Outcome, Role};
use super::relations::Relations;

/// `seq_cst` is the graph's order S. Events run in that order as far as their causes let them, since
/// the runtime can put an event only a short way before the end of S.
pub fn of(relations: &Relations, seq_cst: &[usize]) -> Vec<PrefixEvent> {
    let events = &relations.graph.events;
    let mut place = vec![usize::MAX; events.len()];
    seq_cst.iter().enumerate().for_each(|(rank, &at)| place[at] = rank);
    let mut needed_by = place.clone();
    for &at in relations.causal_order.iter().rev() {
        for cause in relations.direct_causes(at) {
            needed_by[cause] = needed_by[cause].min(needed_by[at]);
        }
    }
    let mut order = relations.causal_order.clone();
    order.sort_by_key(|&at| needed_by[at]);
    // A read-modify-write runs as one, in the turn of its write.
    order.retain(|&at| {
        events[at].act.is_scheduled() && !(events[at].role == Role::Read && events[at].updates())
    });

    let (mut places_taken, mut last_ranks) = (Vec::new(), vec![0; relations.accesses.len()]);
    let turn = |at: usize| {
        let event = &events[at];
        let mut turn = PrefixEvent {
            thread: event.name.thread,
            source: event.source.map(|source| events[source].name),
            is_blocked: event.outcome == Outcome::Blocked,
            alternative: event.alternative,
            passed: 0,
        };
        if place[at] != usize::MAX {
            let earlier = places_taken.partition_point(|&other| other < place[at]);
            turn.passed = (places_taken.len() - earlier) as u32;
            places_taken.insert(earlier, place[at]);
        }
        if event.role == Role::Write {
            let last_rank = &mut last_ranks[event.cell as usize];
            if matches!(event.act, Act::Store(_)) {
                turn.alternative = u32::from(event.rank < *last_rank);
            }
            *last_rank = event.rank.max(*last_rank);
        }
        turn
    };
    order.into_iter().map(turn).collect()
}
