//! Finds the turn of a loop that changes nothing, after which its thread is *parked*.
//!
//! A turn is idle if it leaves the thread's registers, stack and locks as they were, and changes nothing
//! that another thread can see. Whatever can follow such a turn can also happen without it.

use std::ops::Range;

use c11trace_format::search::{Act, EventName, Log, Logged, SPURIOUS};
use c11trace_format::{Span, ThreadId};
use rustc_hash::FxHashMap;

use super::footprint::{Footprint, Store, Stores};
use super::spins::Spin;
use crate::execution::key::Key;
use crate::execution::recurrence::FiberState;

/// A moment before one of a thread's events.
#[derive(Clone, Copy)]
struct Mark {
    event: u32,
    shared_reads: u64,
}

#[derive(Clone, Copy)]
enum Parked {
    After(Mark),
    /// Another execution does all that it could from here.
    Redundant,
}

/// Another thread has failed to take a lock, because this one held it.
#[derive(Clone, Copy)]
pub struct Sighting {
    /// The event that took it.
    pub taken: u32,
    pub by: ThreadId,
    /// The other's event.
    pub at: u32,
}

/// How a thread stood as it began to wait in a queue.
#[derive(PartialEq)]
struct Waiter {
    state: FiberState,
    locks: Vec<Key>,
}

/// How a thread stands, and each cell that its stores have changed, with the value.
type Standing = (FiberState, Vec<(u32, u128)>);

#[derive(Default)]
pub struct Idle {
    /// Those at which an idle turn could have begun, each with the changes in its `stores` by then.
    marks: Vec<(Mark, Standing)>,
    /// Its locks, each with the event that took it.
    held: Vec<(Key, u32)>,
    footprint: Footprint,
    /// Its plain reads of memory that others may use.
    shared_reads: u64,
    /// Since the first mark.
    stores: Stores,
    sightings: Vec<Sighting>,
    /// The events of each turn that would have been idle but for sightings.
    cycles: Vec<Range<u32>>,
    /// Its latest wait, and that which has ended for no reason if it has changed nothing since.
    waiter: Option<Waiter>,
    woken: Option<Waiter>,
    parked: Option<Parked>,
    pub spin: Spin,
}

impl Idle {
    /// The thread has changed something.
    pub fn forget(&mut self) {
        self.change_queue();
        self.woken = None;
        self.footprint.forget();
    }

    /// It has joined a queue of waiters, or left one.
    pub fn change_queue(&mut self) {
        self.marks.clear();
        self.stores.clear();
        self.spin.end();
    }

    /// Parks the thread if it has been in this state before. `event` is its next. If others have seen a lock
    /// of that turn, this gives the turn instead.
    pub fn look(&mut self, state: FiberState, event: u32) -> Option<Range<u32>> {
        let last_lock = self.held.iter().map(|&(_, taken)| taken).max();
        let state = (state, self.stores.changes());
        let repeats = |it: &&(Mark, _)| last_lock < Some(it.0.event) && it.1 == state;
        let earlier = self.marks.iter().rev().find(repeats).map(|it| it.0);
        self.marks.push((Mark { event, shared_reads: self.shared_reads }, state));
        let turn = earlier?.event..event;
        // Others may yet read what it has stored for a while.
        let is_cycle = self.stores.since(turn.start).all(|it| it.value == it.found);
        self.cycles.extend(is_cycle.then(|| turn.clone()));
        if self.sightings_in(&turn).next().is_some() {
            return is_cycle.then_some(turn);
        }
        self.parked = self.parked.or(earlier.map(Parked::After));
        None
    }

    /// Comes before a plain access, or else `is_late`. `stack` is the thread's.
    pub fn see_plain_access(&mut self, span: Span, write: bool, is_late: bool, stack: &Range<u64>) {
        let is_private = stack.contains(&{ span.address }) && !self.footprint.is_exposed(span);
        self.shared_reads += u64::from(!is_private);
        let may_be_idle = !self.marks.is_empty() || self.woken.is_some();
        if write && !(may_be_idle && self.footprint.write(span, is_late, stack)) {
            self.forget();
        }
    }

    /// Comes before each of its steps. `live` is where the part of its stack that is in use begins.
    pub fn settle(&mut self, stack: &Range<u64>, live: u64) {
        if !self.footprint.settle(stack, live) {
            self.forget();
        }
    }

    /// Another thread accesses its stack.
    pub fn expose(&mut self, span: Span) {
        if self.footprint.expose(span) {
            self.forget();
        }
    }

    pub fn store(&mut self, store: Store) {
        let is_same = store.value == store.found;
        self.woken.take_if(|_| !is_same);
        if !(if self.marks.is_empty() { is_same } else { self.stores.add(store) }) {
            self.forget();
        }
    }

    /// Another thread accesses a cell. If this one stores there in each turn, that may now change something.
    pub fn see_access(&mut self, cell: u32, writes: bool) {
        let shows = |it: &&Store| it.cell == cell && (writes || it.value != it.found);
        let Some(event) = self.stores.since(0).filter(shows).map(|it| it.event).last() else {
            return;
        };
        self.parked.take_if(|it| matches!(it, Parked::After(mark) if mark.event <= event));
        self.marks.retain(|it| it.0.event > event);
        if writes && !self.is_parked() {
            self.forget();
        }
    }

    /// The sites of the atomic stores in the turn after which it is parked.
    pub fn restoring_sites(&self) -> impl Iterator<Item = u32> {
        let first = if let Some(Parked::After(mark)) = self.parked { mark.event } else { u32::MAX };
        self.stores.since(first).map(|it| it.site)
    }

    /// Comes before it joins a queue.
    pub fn begin_wait(&mut self, state: Option<FiberState>) {
        self.waiter =
            state.map(|state| Waiter { state, locks: self.held.iter().map(|it| it.0).collect() });
    }

    /// Comes as it is about to sleep there, or to wake for no reason. Says whether it has only come back from
    /// doing that, to the same wait.
    pub fn wait(&mut self, is_spurious: bool) -> bool {
        let is_back = self.woken.is_some() && self.woken == self.waiter;
        self.forget();
        self.woken = self.waiter.take().filter(|_| is_spurious);
        is_back
    }

    pub fn is_parked(&self) -> bool {
        self.parked.is_some()
    }

    /// Its events from this one on are a turn that it would repeat for ever.
    pub fn park_after(&mut self, event: u32) {
        self.parked.get_or_insert(Parked::After(Mark { event, shared_reads: u64::MAX }));
    }

    /// The same for a turn that has read one atomic and nothing else.
    pub fn park_after_poll(&mut self, event: u32) {
        self.parked.get_or_insert(Parked::After(Mark { event, shared_reads: self.shared_reads }));
    }

    pub fn park_as_redundant(&mut self) {
        self.parked = Some(Parked::Redundant);
    }

    pub fn unpark(&mut self) {
        self.parked = None;
    }

    pub fn lock(&mut self, lock: Key, event: u32) {
        self.held.push((lock, event));
    }

    /// A turn that lets others into a critical section which it began in is not idle.
    pub fn unlock(&mut self, lock: Key) {
        match self.held.iter().rposition(|&(key, _)| key == lock) {
            Some(at) => {
                let (_, taken) = self.held.remove(at);
                self.marks.retain(|(mark, _)| mark.event <= taken);
            }
            None => self.forget(),
        }
    }

    /// A thread has failed to take a lock, which this one may hold.
    pub fn see_attempt(&mut self, lock: Key, by: ThreadId, at: u32) {
        for &(_, taken) in self.held.iter().filter(|it| it.0 == lock) {
            self.sightings.push(Sighting { taken, by, at });
            self.woken = None;
        }
    }

    pub fn sightings_in(&self, turn: &Range<u32>) -> impl Iterator<Item = Sighting> {
        self.sightings.iter().copied().filter(|it| turn.contains(&it.taken))
    }

    pub fn cycles(&self) -> &[Range<u32>] {
        &self.cycles
    }
}

/// Whether a parked thread would see something new in its next turn, and the log's `polls`. `threads` are
/// the live ones with their names, and `values` those of the cells.
pub fn survey<'a>(
    threads: impl Iterator<Item = (u16, &'a Idle)>,
    log: &Log,
    values: &[u128],
) -> (bool, Vec<EventName>) {
    let (mut is_stale, mut polls, mut turns) = (false, Vec::new(), FxHashMap::default());
    for (name, idle) in threads {
        match idle.parked {
            Some(Parked::After(mark)) => {
                _ = turns.insert(name, (mark.event, mark.shared_reads == idle.shared_reads))
            }
            Some(Parked::Redundant) => is_stale = true,
            None => {}
        }
    }
    let is_idle = |event: &Logged| {
        turns.get(&event.name.thread).is_some_and(|&(first, _)| event.name.index >= first)
    };
    let value_read = |event: &Logged| match event.source {
        Some(source) => log.events.iter().rev().find(|it| it.name == source)?.written,
        None => Some(log.initial[event.cell as usize]),
    };
    let mut touched: FxHashMap<u16, Vec<&Logged>> = FxHashMap::default();
    for (at, event) in log.events.iter().enumerate() {
        if !is_idle(event) || event.is_blocked || matches!(event.act, Act::Fence(_)) {
            continue;
        }
        touched.entry(event.name.thread).or_default().push(event);
        let is_news = |it: &Logged| it.cell == event.cell && it.written.is_some() && !is_idle(it);
        is_stale |= match event.act {
            Act::CompareExchange { .. } if event.alternative == SPURIOUS => true,
            Act::Store(_) => false,
            Act::Sync(_) => log.events[at..].iter().any(is_news),
            _ => value_read(event) != Some(values[event.cell as usize]),
        };
    }
    for (thread, events) in touched {
        let polls_first =
            |it: &&Logged| it.cell == events[0].cell && !matches!(it.act, Act::Store(_));
        let is_poll = turns[&thread].1 && events.iter().all(polls_first);
        polls.extend(events.last().filter(|_| is_poll).map(|last| last.name));
    }
    (is_stale, polls)
}
