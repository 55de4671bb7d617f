//! Atomic accesses and fences as events of the search.

use std::collections::VecDeque;

use c11trace_format::search::{Act, EventName, MOST_EVENTS, Omission, SPURIOUS};
use c11trace_format::{Age, LocationId, Order, Span};
use c11trace_model::{Kind, Read};

use super::{Pending, Source};
use crate::execution::{Access, Entry, Execution};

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
            Act::Store(_) | Act::Inspect(_) => {}
            Act::CompareExchange { expected, desired, .. } => {
                self.look_for_idle_turn((span.address, expected, desired));
            }
            _ => self.look_for_idle_turn(span.address),
        }
        let turn = self.announce(kind, span.address, Pending::Act);
        let location = self.known_location(span);
        let has_choice = matches!(act, Act::Store(_) | Act::CompareExchange { weak: true, .. });
        let alternative = if has_choice { self.choose(2, turn) } else { 0 };
        if let Some(turn) = turn {
            let history = location.and_then(|it| self.search.histories.get(&it));
            let age = history.map_or(0, |history| history.age_of(turn.source));
            self.scheduler.prescribed.read = Some(Age(age as u32));
            self.scheduler.prescribed.passed = turn.passed;
        }
        let newest = location.map_or(Age(0), |location| self.memory.newest(location));
        self.search.access = Some(Begun { act, alternative, before: self.peek(span), newest });
        alternative == SPURIOUS && !matches!(act, Act::Store(_))
    }

    /// Gives the value, and the store that it came from.
    #[cold]
    pub fn inspect(&mut self, access: Access, order: Order) -> (u128, Option<EventName>) {
        self.step_to_access(access.span, Kind::Load, Act::Inspect(order));
        let read = self.read_atomic(access, order);
        (read.value, self.did_access(access.span, Some(read), None))
    }

    /// A load that covers smaller atomics, as libstdc++'s of a `shared_ptr`'s two counts does. It reads
    /// each, and then all but the last again. If that gives the same stores, they were there together.
    #[cold]
    pub(in crate::execution) fn load_in_pieces(
        &mut self,
        access: Access,
        order: Order,
    ) -> Option<u128> {
        if self.locations.find(access.span).is_some() || access.span.size > 16 {
            return None;
        }
        let pieces = self.covered_locations(access.span)?;
        let pieces: Vec<Span> = pieces.into_iter().map(|it| self.locations.span(it)).collect();
        loop {
            let mut read = |&span: &Span| self.inspect(Access { span, ..access }, order);
            let first: Vec<_> = pieces.iter().map(&mut read).collect();
            if pieces.iter().zip(&first).rev().skip(1).all(|(piece, seen)| read(piece) == *seen) {
                let shift = |piece: &Span| 8 * (piece.address - access.span.address);
                return Some(
                    pieces.iter().zip(first).map(|(at, (value, _))| value << shift(at)).sum(),
                );
            }
            self.strand().idle.park_as_redundant();
        }
    }

    #[cold]
    pub(in crate::execution) fn step_to_fence(&mut self, order: Order) {
        let act = Act::Fence(order);
        if act.is_scheduled() {
            let turn = self.announce(Kind::Fence, 0, Pending::Act);
            self.scheduler.prescribed.passed = turn.map_or(0, |turn| turn.passed);
        }
        let me = self.me;
        self.search.add_event(me, act, |_| {});
    }
}

impl Execution {
    /// Follows [`Entry::step_to_access`] and the access. Gives the store that was read.
    #[cold]
    pub(in crate::execution) fn did_access(
        &mut self,
        span: Span,
        read: Option<Read>,
        written: Option<u128>,
    ) -> Option<EventName> {
        self.scheduler.prescribed = Default::default();
        let Begun { act, alternative, before, newest } = self.search.access.take()?;
        let Some(location) = self.locations.find(span) else {
            // It was a load that covers atomics of another size.
            self.catch_up_with_all();
            self.give_up_steering(Omission::Reshaped);
            return None;
        };
        if matches!(act, Act::Store(_)) && alternative != 0 {
            self.memory.prefer(location, Age(newest.0 + 1));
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
        source.map(|source| source.name)
    }

    /// A location begins.
    #[cold]
    pub(in crate::execution) fn restart_history(&mut self, location: LocationId) {
        self.search.histories.remove(&location);
    }

    /// An access has found atomics of another size, or a value from uninstrumented code.
    #[cold]
    pub(in crate::execution) fn note_reshaping(&mut self) {
        if self.search.unjoined > 0 {
            self.omit(Omission::Reshaped);
        }
    }
}
