//! The part of a graph that is the same in every graph that comes from it.
//!
//! A revisit drops only events that took the plain course. So a choice against that stays for good, as does a
//! write that has revisited, and all that has led to either.

use c11trace_format::search::Act;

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

    /// A revisited read that only a revisit of its own thread can drop. What that thread then reads in its stead
    /// comes after the same write, so it is still set aside.
    fn lasting_revisit(&self) -> Option<usize> {
        let (events, lanes) = (&self.relations.graph.events, &self.relations.lane);
        let is_open = |&at: &usize| {
            events[at].role == Role::Read && events[at].outcome != Outcome::Blocked && !self.has(at)
        };
        let open = (0..events.len()).filter(is_open);
        let lane = lanes[open.clone().next()?];
        let mut own = open.take_while(|&at| lanes[at] == lane && !events[at].arrives());
        own.find(|&at| events[at].origin == Origin::Revisited)
    }

    /// The fewest preemptions, waits and stale reads that an execution with these events can have.
    ///
    /// A thread was set aside between two of its events if the first has led to the second by way of another
    /// thread. A read is stale if a later store than its own has led to it.
    pub fn least_cost(&self) -> usize {
        let (relations, graph) = (self.relations, &self.relations.graph);
        let (mut resumed_at, mut cost) = (vec![0; self.ends.len()], 0);
        let lasting = self.lasting_revisit();
        let counts = |&(at, _): &(usize, _)| self.has(at) || Some(at) == lasting;
        for (at, event) in graph.events.iter().enumerate().filter(counts) {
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
                    || event.arrives();
                (resumed_at[lane], cost) = (at, cost + usize::from(!is_free));
            }
            let is_missed = |store: usize| {
                let other = &graph.events[store];
                other.role == Role::Write
                    && other.rank > graph.rank(event.source)
                    && relations.causes(store, at)
            };
            let may_be_stale = event.role == Role::Read && !event.is_sync() && self.has(at);
            cost += usize::from(may_be_stale && relations.beside(at).any(is_missed));
        }
        cost
    }
}
