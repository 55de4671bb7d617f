//! Checks that loops which store, and leave every atomic as it was, were rightly taken for idle.
//!
//! A thread that accesses such an atomic while the loop's thread is parked makes that go on. One that comes to it
//! only after the loop has ended cannot, and might have told one turn from several.

use c11trace_format::search::Act;
use rustc_hash::FxHashSet;

use super::graph::Role;
use super::relations::Relations;

/// The sites of stores.
#[derive(Default)]
pub struct Restores {
    pub in_idle_turns: FxHashSet<u32>,
    /// Those that another thread may see or miss after it has heard of a later write by their thread.
    pub seen_late: FxHashSet<u32>,
}

impl Restores {
    pub fn look_at(&mut self, relations: &Relations) {
        let events = &relations.graph.events;
        for (store, event) in
            events.iter().enumerate().filter(|it| matches!(it.1.act, Act::Store(_)))
        {
            let lane = relations.lane[store];
            let is_news = |&at: &usize| {
                relations.lane[at] == lane
                    && events[at].role == Role::Write
                    && events[at].cell != event.cell
            };
            let is_late = |other: usize| {
                relations.lane[other] != lane
                    && relations.causes(store, other)
                    && !relations.happens_before(store, other)
                    && (store..events.len())
                        .find(is_news)
                        .is_some_and(|it| relations.causes(it, other))
            };
            self.seen_late.extend(relations.beside(store).any(is_late).then_some(event.site));
        }
    }

    pub fn add(&mut self, more: Self) {
        self.in_idle_turns.extend(more.in_idle_turns);
        self.seen_late.extend(more.seen_late);
    }

    pub fn are_hidden(&self) -> bool {
        self.in_idle_turns.is_disjoint(&self.seen_late)
    }
}
