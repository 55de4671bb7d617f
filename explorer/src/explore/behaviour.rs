//! Reduces an execution to its behaviour: which store each load read, and who had each lock before.
//!
//! Threads are named by their ancestry and stores by their thread, so the result does not depend on
//! how unrelated steps interleave. Nor does it depend on how often a spin loop goes round.
//! An execution that goes into long bursts is not followed there: its counts tell it from the others.

use std::collections::VecDeque;

use c11trace_format::{Age, Brief, Checkpoint, Decoder, Module, Op, Quirk, Run, Trace};
use rustc_hash::FxHashSet;

use super::coverage::Features;
use crate::code_offset::CodeOffset;

/// Marks the features that are pairs of a store's site and a load's, and that do not depend on how often a loop
/// goes round: the store is another thread's, and is no update that wrote what it read.
pub const READ: u64 = 1 << 63;
/// A spin loop over more locations than this counts as a new behaviour for each of its lengths.
const SPIN_LOADS: usize = 4;

/// Folds `value` into `state`, with the finaliser of SplitMix64.
#[inline]
pub fn mix(state: u64, value: u64) -> u64 {
    let mut bits = (state.rotate_left(23) ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

#[derive(Clone, Copy, Default)]
struct Thread {
    name: u64,
    /// Its stores, locks and spawns so far.
    acts: u64,
    observed: u64,
    /// What it observed lately, since its last act.
    recent: [u64; SPIN_LOADS],
}

impl Thread {
    /// Names the thread's next act.
    fn act(&mut self) -> u64 {
        self.acts += 1;
        self.recent = [0; SPIN_LOADS];
        mix(self.name, self.acts)
    }

    /// Whether the observation is news.
    fn observe(&mut self, site: CodeOffset, source: u64) -> bool {
        let observation = mix(site.0, source);
        let news = !self.recent.contains(&observation);
        if news {
            self.recent.rotate_right(1);
            self.recent[0] = observation;
            self.observed = mix(self.observed, observation);
        }
        news
    }

    fn summary(&self) -> u64 {
        if self.observed == 0 { 0 } else { mix(self.name, self.observed) }
    }
}

/// The default stands for an initial value.
#[derive(Clone, Copy, Default)]
struct Store {
    name: u64,
    site: CodeOffset,
    thread: Option<usize>,
    value: u64,
    is_echo: bool,
}

/// Belongs to one job, and keeps its buffers from one execution to the next.
#[derive(Default)]
pub struct BehaviourHasher {
    decoder: Decoder,
    run: Run,
    state: State,
    features: Features,
    set_up: Checkpoint<State>,
}

#[derive(Clone, Default)]
struct State {
    threads: Vec<Thread>,
    /// The summaries of threads whose slots were taken over.
    retired: u64,
    /// For each location, the latest first.
    stores: Vec<VecDeque<Store>>,
    last_locks: Vec<u64>,
    reached: FxHashSet<u64>,
}

impl BehaviourHasher {
    /// The behaviour's hash, and the [features](Features::take) that were reached.
    pub fn observe(&mut self, trace: &Trace<'_>) -> (u64, Vec<u64>) {
        let state = &mut self.state;
        state.threads.clear();
        state.last_locks.clear();
        state.retired = 0;
        let skipped = self.set_up.resume(&trace.chunks).map_or(0, |(chunks, resumed)| {
            state.clone_from(resumed);
            chunks
        });
        'chunks: for (at, chunk) in trace.chunks.iter().enumerate().skip(skipped) {
            let Ok((mut columns, mut numbers)) = self.decoder.open(chunk) else { break };
            self.set_up.offer(&trace.chunks[..at], || columns.has_spawn(), state);
            state
                .reached
                .extend(columns.places().map(|pc| CodeOffset::of(pc, &trace.modules).0 & !READ));
            while columns.read(&mut self.run) {
                for event in self.run.iter().filter(|event| event.short_access().is_none()) {
                    match event.op(&mut numbers) {
                        None | Some(Op::Bursts { .. }) => {
                            let counts =
                                trace.ending.as_ref().map(|it| it.counts).unwrap_or_default();
                            state.retired = mix(mix(state.retired, counts.steps), counts.switches);
                            break 'chunks;
                        }
                        Some(op) => state.step(event, op, &trace.modules),
                    }
                }
            }
        }
        let hash = state.threads.iter().map(Thread::summary).fold(state.retired, u64::wrapping_add);
        (hash, self.features.take(state.reached.drain()))
    }
}

impl State {
    #[inline]
    fn step(&mut self, event: &Brief, op: Op, modules: &[Module]) {
        let site = || CodeOffset::of(event.pc(), modules);
        let thread = event.thread.index();
        match op {
            Op::Load { location, age, .. } => _ = self.load(thread, site(), location.0, age),
            Op::Store { location, value, .. } => {
                self.store(thread, site(), location.0, value.0, false)
            }
            Op::Update { location, age, value, .. } => {
                let read = self.load(thread, site(), location.0, age);
                self.store(thread, site(), location.0, value.0, value.0 == read);
            }
            Op::Initial { location, value } => {
                let initial = Store { value: value.0, ..Store::default() };
                slot(&mut self.stores, location.0 as usize).push_back(initial);
            }
            Op::Location { location, .. } => slot(&mut self.stores, location.0 as usize).clear(),
            Op::Prune { location, keep, .. } => {
                slot(&mut self.stores, location.0 as usize).truncate(keep as usize);
            }
            Op::Object { object, .. } => *slot(&mut self.last_locks, object.0 as usize) = 0,
            Op::Lock { object } => {
                let thread = slot(&mut self.threads, thread);
                let last = slot(&mut self.last_locks, object.0 as usize);
                thread.observe(site(), *last);
                *last = thread.act();
            }
            Op::Quirk(quirk) if quirk != Quirk::OthersHeld => {
                slot(&mut self.threads, thread).observe(site(), quirk as u64 + 1);
            }
            Op::Spawn { child } => {
                let name = slot(&mut self.threads, thread).act();
                let child = slot(&mut self.threads, child.index());
                self.retired = self.retired.wrapping_add(child.summary());
                *child = Thread { name, ..Thread::default() };
            }
            _ => {}
        }
    }

    fn load(&mut self, thread: usize, site: CodeOffset, location: u32, age: Age) -> u64 {
        let stores = slot(&mut self.stores, location as usize);
        let store = stores.get(age.0 as usize).copied().unwrap_or_default();
        if slot(&mut self.threads, thread).observe(site, store.name) {
            let mark = if store.is_echo || store.thread == Some(thread) { 0 } else { READ };
            self.reached.insert(mix(store.site.0, site.0) & !READ | mark);
        }
        store.value
    }

    fn store(&mut self, thread: usize, site: CodeOffset, location: u32, value: u64, is_echo: bool) {
        let name = slot(&mut self.threads, thread).act();
        let store = Store { name, site, thread: Some(thread), value, is_echo };
        slot(&mut self.stores, location as usize).push_front(store);
    }
}

pub fn slot<T: Default>(table: &mut Vec<T>, index: usize) -> &mut T {
    if index >= table.len() {
        table.resize_with(index + 1, T::default);
    }
    &mut table[index]
}

#[cfg(test)]
mod tests {
    use c11trace_format::{
        Ending, Event, Header, LocationId, ObjectId, Order, Pc, ThreadId, Value, write_trace,
    };

    use super::*;

    const X: LocationId = LocationId(0);
    const STORE: Op = Op::Store { location: X, order: Order::Relaxed, value: Value(1) };
    const LOCK: Op = Op::Lock { object: ObjectId(0) };

    fn load(age: u32) -> Op {
        Op::Load { location: X, order: Order::Relaxed, age: Age(age) }
    }

    fn behaviour(steps: &[(u16, Op)]) -> u64 {
        let start = [
            (0, Op::Location { location: X, address: Value(64), size: 4 }),
            (0, Op::Spawn { child: ThreadId(1) }),
        ];
        let event = |&(thread, op): &(u16, Op)| Event { thread: ThreadId(thread), pc: Pc(16), op };
        let events = start.iter().chain(steps).map(event);
        let bytes = write_trace(&Header::default(), &[], events, &Ending::default()).unwrap();
        BehaviourHasher::default().observe(&Trace::open(&bytes).unwrap()).0
    }

    #[test]
    fn what_was_read_counts_and_when_does_not() {
        let early = behaviour(&[(0, load(0)), (1, STORE)]);
        assert_eq!(early, behaviour(&[(1, STORE), (0, load(1))]));
        assert_ne!(early, behaviour(&[(1, STORE), (0, load(0))]));
    }

    #[test]
    fn the_length_of_a_spin_does_not_count() {
        let once = behaviour(&[(0, load(0)), (1, STORE), (0, load(0))]);
        assert_eq!(once, behaviour(&[(0, load(0)), (0, load(0)), (1, STORE), (0, load(0))]));
    }

    #[test]
    fn the_order_of_locks_counts() {
        assert_ne!(behaviour(&[(0, LOCK), (1, LOCK)]), behaviour(&[(1, LOCK), (0, LOCK)]));
    }
}
