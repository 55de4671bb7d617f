//! An execution graph: its events in the order in which they were added, what each reads, and the
//! modification order. A read-modify-write is two events, and may be without its second for a while.

use std::sync::Arc;

use c11trace_format::Order;
use c11trace_format::search::{Act, Effect, EventName, SPURIOUS, TIMEOUT};

use super::Bounds;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Read,
    Write,
    Other,
}

/// What comes of a compare-exchange or of an operation on an object. Anything else succeeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Succeeds,
    Fails,
    Blocked,
}

/// How an event came to be as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// By the plain course: it read the last store, or became it.
    Plain,
    /// By a choice against that. It stays so in every graph that comes from this one.
    Chosen,
    /// A write that was added later revisited it.
    Revisited,
    /// It is made ahead of earlier events of its thread, and stays as it is.
    Promised,
}

impl Origin {
    /// What it is in a [root](super::buffering).
    pub fn frozen(self) -> Self {
        if self == Self::Promised { self } else { Self::Chosen }
    }
}

/// What an access reads in the witness of a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Seen {
    /// Nothing, or the witness's own store.
    Latest,
    Initial,
    Store(usize),
}

#[derive(Clone, Debug)]
pub struct Promised {
    /// Its event, or the last half of that.
    pub at: usize,
    /// For each access that it passes, and for itself.
    pub reads: Vec<Seen>,
}

/// A write, or `None` for a cell's initial value.
pub type Store = Option<usize>;

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub name: EventName,
    pub act: Act,
    pub role: Role,
    pub site: u32,
    pub cell: u32,
    /// What it reads or follows. Both halves of a read-modify-write have it.
    pub source: Store,
    pub outcome: Outcome,
    pub alternative: u32,
    pub origin: Origin,
    /// What a write stores, and whether that is known. It may not be before the write has run.
    pub value: u128,
    pub is_exact: bool,
    /// A write's place in its cell's modification order, above 0. There may be gaps.
    pub rank: u32,
    /// Whether its outcome was assumed, for want of the value that it reads.
    pub is_guess: bool,
}

impl Event {
    pub fn is_sync(&self) -> bool {
        matches!(self.act, Act::Sync(_))
    }

    /// Whether it is an arrival at a barrier.
    pub fn arrives(&self) -> bool {
        matches!(self.act, Act::Sync(op) if matches!(op.effect, Effect::Arrive(_)))
    }

    /// Whether it is either half of a read-modify-write.
    pub fn updates(&self) -> bool {
        match self.act {
            Act::Update(_) => true,
            Act::CompareExchange { .. } => self.outcome == Outcome::Succeeds,
            Act::Sync(_) => self.outcome != Outcome::Blocked,
            _ => false,
        }
    }

    /// Whether it is the write of an atomic read-modify-write that releases.
    pub fn is_releasing_update(&self) -> bool {
        self.role == Role::Write && self.updates() && self.order().releases()
    }

    /// That of an atomic access or fence. Anything else is relaxed.
    pub fn order(&self) -> Order {
        match self.act {
            Act::Load(order) | Act::Store(order) | Act::Update(order) | Act::Fence(order) => order,
            Act::Inspect(order) => order,
            Act::CompareExchange { success, .. } if self.outcome == Outcome::Succeeds => success,
            Act::CompareExchange { failure, .. } => failure,
            _ => Order::Relaxed,
        }
    }

    fn is_spurious(&self) -> bool {
        matches!(self.act, Act::CompareExchange { .. } | Act::Wait { .. })
            && self.alternative == SPURIOUS
    }
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub events: Vec<Event>,
    /// By cell.
    pub initial: Vec<u128>,
    /// They are in its root, so their positions hold in every graph that comes from it.
    pub promises: Arc<[Promised]>,
    /// The option of that name.
    pub search_from: u32,
    /// The runtime's [hints](c11trace_format::search::Hint), as far as they still hold.
    pub vain: Vec<Vec<usize>>,
    pub twins: Arc<[[u16; 2]]>,
}

impl Graph {
    /// The graph as it was when the event at `last` had been added. That event is about to change.
    pub fn up_to(&self, last: usize) -> Self {
        let mut events = Vec::with_capacity(last + 3);
        events.extend_from_slice(&self.events[..=last]);
        let vain =
            self.vain.iter().filter(|ends| ends.iter().all(|&at| at < last)).cloned().collect();
        let (initial, promises, twins) =
            (self.initial.clone(), self.promises.clone(), self.twins.clone());
        Self { events, initial, promises, search_from: self.search_from, vain, twins }
    }

    /// Drops the events that are not `kept`, which no other may read, now that one has been `revisited`.
    pub fn retain(&mut self, revisited: usize, kept: impl Fn(usize) -> bool) {
        self.vain.retain(|ends| ends.iter().all(|&at| at != revisited && kept(at)));
        let (mut moved_to, mut count) = (vec![0; self.events.len()], 0);
        for at in (0..self.events.len()).filter(|&at| kept(at)) {
            (moved_to[at], self.events[count]) = (count, self.events[at]);
            count += 1;
        }
        self.events.truncate(count);
        self.vain.iter_mut().flatten().for_each(|at| *at = moved_to[*at]);
        self.events.iter_mut().for_each(|it| it.source = it.source.map(|at| moved_to[at]));
    }

    pub fn rank(&self, store: Store) -> u32 {
        store.map_or(0, |at| self.events[at].rank)
    }

    /// The rank of the store that an access writes or reads.
    pub fn rank_touched(&self, access: usize) -> u32 {
        let event = &self.events[access];
        if event.role == Role::Write { event.rank } else { self.rank(event.source) }
    }

    /// A store's value, and whether that is known.
    pub fn value(&self, cell: u32, store: Store) -> (u128, bool) {
        let stored = |at: usize| (self.events[at].value, self.events[at].is_exact);
        store.map_or((self.initial[cell as usize], true), stored)
    }

    /// Puts a write straight after another in modification order.
    pub fn place(&mut self, write: usize, after: Store) {
        let (cell, rank) = (self.events[write].cell, self.rank(after) + 1);
        let is_later =
            |it: &&mut Event| it.role == Role::Write && it.cell == cell && it.rank >= rank;
        self.events.iter_mut().filter(is_later).for_each(|event| event.rank += 1);
        self.events[write].rank = rank;
    }

    /// The stores that the witness has read, if the event is a promise.
    pub fn witnessed(&self, at: usize) -> impl Iterator<Item = usize> {
        let reads = self.promises.iter().filter(move |it| it.at == at).flat_map(|it| &it.reads);
        reads.filter_map(|&seen| if let Seen::Store(at) = seen { Some(at) } else { None })
    }

    pub fn has_open_promise(&self) -> bool {
        !self.promises.is_empty()
            && self.events.iter().filter(|it| it.act == Act::Keep).count() < self.promises.len()
    }

    pub fn may_be_spurious(&self, bounds: Bounds) -> bool {
        self.events.iter().filter(|event| event.is_spurious()).count() < bounds.spurious as usize
    }

    pub fn may_time_out(&self, wait: usize, bounds: Bounds) -> bool {
        let Event { name, site, act, .. } = self.events[wait];
        let is_earlier_timeout = |it: &&Event| {
            (it.name.thread, it.site, it.act, it.alternative) == (name.thread, site, act, TIMEOUT)
        };
        matches!(act, Act::Wait { may_time_out: true, .. })
            && self.events[..wait].iter().filter(is_earlier_timeout).count()
                < bounds.timeouts as usize
    }
}
