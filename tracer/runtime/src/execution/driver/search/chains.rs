//! Operations on locks, wait queues and the like as events of the search. Those on one object form a chain,
//! in which each reads the state that the last one left.

use c11trace_format::search::{Act, Effect, EventName, PrefixEvent};
use rustc_hash::FxHashMap;

use super::actors::{Actor, Source};
use super::logbook::Logbook;
use crate::execution::clock::Instant;
use crate::execution::key::Key;
use crate::execution::operation::{Role, Transition};
use crate::execution::scene::Scene;

/// All but its time and its visitors hold only while the execution is steered.
#[derive(Default)]
pub struct Chain {
    pub cell: u32,
    pub state: u128,
    pub last: Option<EventName>,
    pub time: Instant,
    /// How often it has been notified, if it is a queue.
    wakes: u32,
    /// The names of the threads that have had an event on it.
    visitors: Vec<u16>,
}

#[derive(Default)]
pub struct Chains(FxHashMap<Key, Chain>);

impl Chains {
    pub fn of(&self, key: Key) -> &Chain {
        &self.0[&key]
    }

    /// Whether an operation could be news to a thread, given that nothing can change the state any more.
    pub fn has_yet_to_visit(&self, key: Key, state: u128, name: u16) -> bool {
        self.0.get(&key).is_some_and(|it| it.state == state && !it.visitors.contains(&name))
    }

    /// Another state than the chain's is that of a new object in the same memory.
    pub fn prepare(&mut self, key: Key, state: u128, logbook: &mut Logbook) {
        if self.0.get(&key).is_none_or(|chain| chain.state != state) {
            let chain = self.0.entry(key).or_default();
            *chain = Chain {
                cell: logbook.add_cell(state),
                state,
                time: chain.time,
                ..Chain::default()
            };
        }
    }

    /// Logs the running thread's operation, and gives the state before it.
    pub fn extend(
        &mut self,
        (key, Transition { op, role, .. }): (Key, Transition),
        turn: Option<PrefixEvent>,
        actor: &mut Actor,
        logbook: &mut Logbook,
        Scene { threads, clock, .. }: &mut Scene<'_>,
    ) -> u128 {
        let chain = self.0.entry(key).or_default();
        let (state, waiters) = (chain.state, threads.queues().of(key).len() as u32);
        let leaves = op.effect == Effect::Leave && threads.running().woke().is_none();
        let wanted = turn.map_or(0, |turn| turn.alternative);
        let waiter = if op.effect == Effect::WakeOne && wanted < waiters { wanted } else { 0 };
        threads.scheduler().prescribed.alternative = waiter;
        clock.set_own_time(clock.now().max(chain.time));
        (chain.state, chain.time) = (op.apply(state).saturating_sub(leaves.into()), clock.now());
        chain.last = Some(logbook.add(actor, Act::Sync(op), |event| {
            (event.cell, event.source) = (chain.cell, chain.last);
            (event.alternative, event.written) = (waiter, Some(chain.state));
        }));
        match op.effect {
            Effect::WakeOne | Effect::Set(_) => chain.wakes += 1,
            Effect::Leave => actor.wakes = chain.wakes,
            // It may have missed a notification, so its return to the queue is not in vain.
            Effect::Add(_) if role == Role::Queue && actor.wakes != chain.wakes => {
                actor.idle.forget()
            }
            _ => {}
        }
        if !chain.visitors.contains(&actor.name) {
            chain.visitors.push(actor.name);
        }
        (actor.blocked_by, actor.object) = (None, Some(key));
        state
    }

    /// The latest event on an object.
    pub fn latest(&self, key: Key) -> Option<Source> {
        self.0.get(&key).and_then(|chain| Some(Source { name: chain.last?, time: chain.time }))
    }
}
