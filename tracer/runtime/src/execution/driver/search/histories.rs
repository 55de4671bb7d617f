//! Atomic accesses as events of the search.

use std::collections::VecDeque;

use c11trace_format::search::{Act, EventName, MOST_EVENTS, PrefixEvent};
use c11trace_format::{Age, LocationId, Span};
use c11trace_model::{Access, Pick};
use rustc_hash::FxHashMap;

use super::actors::{Actor, Source};
use super::footprint::Store;
use super::logbook::Logbook;
use super::spins::Load;
use crate::execution::scene::Scene;

/// The stores to a location since the search began, in order of execution.
struct History {
    cell: u32,
    stores: VecDeque<Source>,
}

/// An access that has had its step.
struct Begun {
    act: Act,
    alternative: u32,
    /// What was in memory, and the store that it came from.
    before: u128,
    newest: Age,
}

#[derive(Default)]
pub struct Histories {
    /// By location and the time at which that started, as numbers are used again.
    all: FxHashMap<(LocationId, u32), History>,
    begun: Option<Begun>,
}

impl Histories {
    /// Has an access read what the prefix's event does, if there is one.
    pub fn begin(
        &mut self,
        span: Span,
        act: Act,
        alternative: u32,
        turn: Option<PrefixEvent>,
        scene: &mut Scene<'_>,
    ) {
        let (location, memory) = (scene.atomics.find(span), scene.atomics.memory());
        if let Some(turn) = turn {
            let history = location.and_then(|it| self.all.get(&(it, memory.started(it))));
            let stores = history.into_iter().flat_map(|history| history.stores.iter().rev());
            let age = stores.take_while(|store| Some(store.name) != turn.source).count();
            let prescribed = &mut scene.threads.scheduler().prescribed;
            (prescribed.read, prescribed.passed) =
                (Some(Pick::Exactly(Age(age as u32))), turn.passed);
        }
        let newest = location.map_or(Age(0), |location| memory.newest(location));
        self.begun =
            Some(Begun { act, alternative, before: scene.atomics.values().read(span), newest });
    }

    /// Logs that access as it was `made`, and gives its cell and the store that it read.
    pub fn end(
        &mut self,
        span: Span,
        made: Access,
        actor: &mut Actor,
        logbook: &mut Logbook,
        scene: &mut Scene<'_>,
    ) -> Option<(u32, Option<EventName>)> {
        let Begun { act, alternative, before, newest } = self.begun.take()?;
        let Scene { atomics, clock, .. } = scene;
        let location = atomics.find(span)?;
        if matches!(act, Act::Store(_)) && alternative != 0 {
            atomics.memory().prefer(location, Age(newest.0 + 1));
            atomics.restore(location);
        }
        let History { cell, stores } = self
            .all
            .entry((location, atomics.memory().started(location)))
            .or_insert_with(|| History { cell: logbook.add_cell(before), stores: VecDeque::new() });
        let source = made.age.and_then(|age| stores.iter().rev().nth(age.0 as usize)).copied();
        clock.set_own_time(clock.now().max(source.map_or(0, |source| source.time)));
        let name = logbook.add(actor, act, |event| {
            (event.cell, event.source) = (*cell, source.map(|source| source.name));
            (event.alternative, event.written) = (alternative, made.written);
        });
        match act {
            Act::Load(_) => actor.idle.spin.add(Load {
                address: span.address,
                source: source.map(|it| it.name),
                value: made.value,
            }),
            Act::CompareExchange { weak: false, .. } if made.written.is_none() => {
                actor.idle.spin.fail_exchange(span.address);
            }
            _ => actor.idle.spin.end(),
        }
        if let Some(written) = made.written {
            stores.drain(..stores.len().saturating_sub(MOST_EVENTS));
            stores.push_back(Source { name, time: clock.now() });
            if made.age.is_none() {
                let (event, site) = (name.index, actor.site);
                actor.idle.store(Store { event, site, cell: *cell, found: before, value: written });
            } else if written != made.value {
                actor.idle.forget();
            }
        }
        if let Some((_, values)) = logbook.open() {
            values[*cell as usize] = atomics.memory().value(location);
        }
        Some((*cell, source.map(|source| source.name)))
    }
}
