//! Atomic accesses and fences as events of the search.

use std::collections::VecDeque;

use c11trace_format::search::{Act, EventName, MOST_EVENTS, Omission, SPURIOUS};
use c11trace_format::{Age, LocationId, Order, Span};
use c11trace_model::{Kind, Read};

use super::{Pending, Source};
use crate::execution::{Entry, Execution};

/// The stores to a location since the search began, in order of execution.
pub struct History {
    cell: u32,
    stores: VecDeque<Source>,
}

impl History {
    fn age_of(&self, store: Option<EventName>) -> usize {
        let mut stores = self.stores.iter().rev();
        stores.position(|it| Some(it.name) == store).unwrap_or(self.stores.len())
    }
}

/// An access that has had its step.
pub struct Begun {
    act: Act,
    alternative: u32,
    /// What was in memory, and the store that it came from.
    before: u128,
    newest: Age,
}

impl Entry {
    /// The step before an access. Says whether a compare-exchange is to fail whatever it reads.
    #[cold]
    pub(in crate::execution) fn step_to_access(
        &mut self,
        span: Span,
        kind: Kind,
        act: Act,
    ) -> bool {
        match act {
            Act::Store(_) => {}
            Act::CompareExchange { expected, desired, .. } => {
                self.look_for_idle_turn((span.address, expected, desired));
            }
            _ => self.look_for_idle_turn(span.address),
        }
        let turn = self.announce(kind, span.address, Pending::Act(act));
        let location = self.known_location(span);
        let has_choice = matches!(act, Act::Store(_) | Act::CompareExchange { weak: true, .. });
        let alternative = if has_choice { self.choose(2, turn) } else { 0 };
        if let Some(turn) = turn {
            let history = location.and_then(|it| self.search.histories.get(&it));
            let age = history.map_or(0, |history| history.age_of(turn.source));
            self.scheduler.prescribed.read = Some(Age(age as u32));
            self.scheduler.prescribed.passed = turn.passed;
        }
        let newest = location.map_or(Age(0), |location| {
            let _ = location;
            Age(0) /*TODO18*/
        });
        self.search.access = Some(Begun { act, alternative, before: self.peek(span), newest });
        alternative == SPURIOUS && !matches!(act, Act::Store(_))
    }

    #[cold]
    pub(in crate::execution) fn step_to_fence(&mut self, order: Order) {
        let act = Act::Fence(order);
        if act.is_scheduled() {
            let turn = self.announce(Kind::Fence, 0, Pending::Act(act));
            self.scheduler.prescribed.passed = turn.map_or(0, |turn| turn.passed);
        }
        let me = self.me;
        self.search.add_event(me, act, |_| {});
    }
}

impl Execution {
    /// Follows [`Entry::step_to_access`] and the access.
    #[cold]
    pub(in crate::execution) fn did_access(
        &mut self,
        span: Span,
        read: Option<Read>,
        written: Option<u128>,
    ) {
        self.scheduler.prescribed = Default::default();
        let Some(Begun { act, alternative, before, newest }) = self.search.access.take() else {
            return;
        };
        let Some(location) = self.locations.find(span) else {
            // It was a load that covers atomics of another size.
            self.catch_up_with_all();
            return self.give_up_steering(Omission::Reshaped);
        };
        if matches!(act, Act::Store(_)) && alternative != 0 {
            let _ = newest; /*TODO18*/
            self.restore(location);
        }
        let mut history = self.search.histories.remove(&location).unwrap_or_else(|| History {
            cell: self.search.add_cell(before),
            stores: VecDeque::new(),
        });
        let source =
            read.and_then(|read| history.stores.iter().rev().nth(read.age.0 as usize)).copied();
        self.catch_up(source.map_or(0, |source| source.time));
        let name = self.search.add_event(self.me, act, |event| {
            (event.cell, event.source) = (history.cell, source.map(|source| source.name));
            (event.alternative, event.written) = (alternative, written);
        });
        if written.is_some() {
            if history.stores.len() > MOST_EVENTS {
                history.stores.pop_front();
            }
            history.stores.push_back(Source { name, time: self.clock.now() });
        }
        if written.is_some() && written != read.map(|read| read.value) {
            self.strand().idle.forget();
        }
        self.search.set_value(history.cell, self.memory.value(location));
        self.search.histories.insert(location, history);
    }

    /// A location begins, perhaps from the stores to others or from uninstrumented code.
    #[cold]
    pub(in crate::execution) fn restart_history(&mut self, location: LocationId, inherits: bool) {
        self.search.histories.remove(&location);
        if inherits && self.search.unjoined > 0 {
            self.omit(Omission::Reshaped);
        }
    }
}
