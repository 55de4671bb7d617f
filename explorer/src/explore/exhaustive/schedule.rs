//! Turns a graph into the turns by which the runtime performs it.

use c11trace_format::Age;
use c11trace_format::promise::{OLDEST, Promise};
use c11trace_format::search::{Act, PrefixEvent};

use super::graph::{Event, Outcome, Promised, Role, Seen};
use super::relations::Relations;

#[derive(Clone, Default)]
pub struct Schedule {
    pub turns: Vec<PrefixEvent>,
    pub promises: Vec<Promise>,
}

/// `seq_cst` is the graph's order S. Events run in that order as far as their causes let them, since
/// the runtime can put an event only a short way before the end of S.
pub fn of(relations: &Relations, seq_cst: &[usize]) -> Schedule {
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
    // A witness must find memory as the root leaves it.
    let root = relations.graph.promises.iter().map(|it| it.at + 1).max().unwrap_or(0);
    order.sort_by_key(|&at| (at >= root, needed_by[at]));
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
    let promises = relations.graph.promises.iter().map(|it| promise(events, it, &order)).collect();
    Schedule { turns: order.into_iter().map(turn).collect(), promises }
}

/// `order` has the events as they will run.
fn promise(events: &[Event], promised: &Promised, order: &[usize]) -> Promise {
    let age = |seen: &Seen| match *seen {
        Seen::Latest => Age(0),
        Seen::Initial => OLDEST,
        Seen::Store(store) => {
            let later = order
                .iter()
                .take_while(|&&at| at != promised.at)
                .skip_while(|&&at| at != store)
                .skip(1);
            Age(later
                .filter(|&&at| {
                    (events[at].role, events[at].cell) == (Role::Write, events[store].cell)
                })
                .count() as u32)
        }
    };
    let (name, reads) = (events[promised.at].name, promised.reads.iter().map(age).collect());
    Promise { process: Promise::digest_of(""), thread: name.thread, at: name.index, reads }
}
