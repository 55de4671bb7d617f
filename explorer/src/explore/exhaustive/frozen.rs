//! The part of a graph that is the same in every graph that comes from it.
//!
//! A revisit drops only events that took the plain course. So a choice against that stays for good, as does a
//! write that has revisited, and all that has led to either.

use c11trace_format::search::{Act, Effect};

use super::graph::{Origin, Outcome, Role};
use super::relations::Relations;

pub struct Frozen<'a> {
    pub relations: &'a Relations,
    /// For each lane, one more than the position of its last such event.
    ends: Vec<u32>,
}

impl<'a> Frozen<'a> {
    pub fn of(relations: &'a Relations) -> Self {
        let mut ends = vec![0; relations.last.len()];
        for (at, event) in relations.graph.events.iter().enumerate() {
            let stays = match event.origin {
                Origin::Plain if event.alternative == 0 => None,
                Origin::Revisited => event.source,
                _ => Some(at),
            };
            let causes = stays.into_iter().flat_map(|at| relations.causal_clock(at));
            ends.iter_mut().zip(causes).for_each(|(end, &time)| *end = time.max(*end));
        }
        Self { relations, ends }
    }

    pub fn has(&self, at: usize) -> bool {
        self.ends[self.relations.lane[at]] as usize > at
    }

    /// The fewest preemptions, waits and stale reads that an execution with these events can have.
    ///
    /// A thread was set aside between two of its events if the first has led to the second by way of another
    /// thread. A read is stale if a later store than its own has led to it.
    pub fn least_cost(&self) -> usize {
        let (relations, graph) = (self.relations, &self.relations.graph);
        let (mut resumed_at, mut cost) = (vec![0; self.ends.len()], 0);
        for (at, event) in graph.events.iter().enumerate().filter(|&(at, _)| self.has(at)) {
            if event.role == Role::Write || event.outcome == Outcome::Blocked {
                continue;
            }
            let lane = relations.lane[at];
            let source = event.source.filter(|&source| relations.lane[source] != lane);
            if source.is_some_and(|source| {
                relations.causal_clock(source)[lane] as usize > resumed_at[lane]
            }) {
                // A join is free, and the order of arrivals at a barrier is the search's own.
                let is_free = source.is_some_and(|source| graph.events[source].act == Act::Signal)
                    || matches!(event.act, Act::Sync(op) if matches!(op.effect, Effect::Arrive(_)));
                (resumed_at[lane], cost) = (at, cost + usize::from(!is_free));
            }
            let is_missed = |store: usize| {
                let other = &graph.events[store];
                other.role == Role::Write
                    && other.rank > graph.rank(event.source)
                    && relations.causes(store, at)
            };
            cost += usize::from(
                event.role == Role::Read && !event.is_sync() && relations.beside(at).any(is_missed),
            );
        }
        cost
    }
}
