//! The history of one atomic location.
//!
//! While modification order is known to be the order of execution there is no graph, and stores
//! compare by number. The first store or read that leaves room for another order builds one.

use std::num::NonZeroU16;
use std::ops::Index;

use c11trace_format::{Age, Order, ThreadId};

use super::clock::Clock;
use super::crowd::Crowd;
use super::floor::Floor;
use super::happens_before::{Thread, lane_of};
use super::mo_graph::{MoGraph, boundary};

/// A store's number at its location, in order of execution. The initial store is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoreId(pub u32);

/// A store together with the read-modify-writes that read from it in turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChainId(pub u32);

/// A location that has more visitors than this has a [`Crowd`].
const FEW_VISITORS: usize = 8;

/// A thread's place among those that have accessed a location, from 1.
pub type Visitor = NonZeroU16;

#[derive(Clone, Debug)]
pub struct Store {
    pub value: u128,
    /// What a reader that synchronises with it learns.
    pub released: Clock,
    pub time: u32,
    pub chain: ChainId,
    /// `None` for the initial store.
    pub writer: Option<Visitor>,
    /// The writer's lane in a clock.
    pub lane: u16,
    pub seq_cst: bool,
    /// Whether a read-modify-write has read it.
    pub updated: bool,
    /// Pruned, and kept only because an older store is not.
    pub dead: bool,
}

impl Store {
    /// One that has yet to be given its chain.
    #[inline(always)]
    pub fn new(
        value: u128,
        released: Clock,
        time: u32,
        (thread, visitor): (ThreadId, Visitor),
        order: Order,
    ) -> Self {
        Self {
            value,
            released,
            time,
            chain: ChainId::default(),
            writer: Some(visitor),
            lane: lane_of(thread) as u16,
            seq_cst: order == Order::SeqCst,
            updated: false,
            dead: false,
        }
    }

    /// Has a thread read it.
    #[inline(always)]
    pub fn be_read(&self, thread: &mut Thread, me: ThreadId, order: Order) {
        thread.observe(&self.released, order);
        if !(self.seq_cst & order.acquires()) && !self.is_known(&thread.clock, lane_of(me)) {
            thread.unsynchronised = thread.unsynchronised.max(self.time);
        }
    }

    /// Whether it happens before the next step of the thread with this clock and lane.
    #[inline(always)]
    pub fn is_known(&self, clock: &Clock, lane: usize) -> bool {
        (usize::from(self.lane) == lane) | (clock.get(self.lane.into()) >= self.time)
    }

    #[inline(always)]
    fn summary(&self) -> Summary {
        Summary { value: self.value, time: self.time, lane: self.lane }
    }
}

/// The stores from the oldest that is not pruned.
#[derive(Clone, Debug)]
pub struct Stores {
    pub first: StoreId,
    pub list: Vec<Store>,
}

impl Stores {
    #[inline(always)]
    pub fn latest(&self) -> StoreId {
        StoreId(self.first.0 + self.list.len() as u32 - 1)
    }

    /// The latest.
    #[inline(always)]
    pub fn last(&self) -> &Store {
        &self.list[self.list.len() - 1]
    }

    #[inline(always)]
    pub fn get_mut(&mut self, store: StoreId) -> &mut Store {
        &mut self.list[(store.0 - self.first.0) as usize]
    }

    pub fn is_live(&self, store: StoreId) -> bool {
        store >= self.first && !self[store].dead
    }

    pub fn iter(&self) -> impl Iterator<Item = (StoreId, &Store)> {
        (self.first.0..).map(StoreId).zip(&self.list)
    }
}

impl Index<StoreId> for Stores {
    type Output = Store;

    #[inline(always)]
    fn index(&self, store: StoreId) -> &Store {
        &self.list[(store.0 - self.first.0) as usize]
    }
}

/// When each store was first written or read by a series of accesses. By coherence the stores rise
/// in modification order.
#[derive(Clone, Debug, Default)]
pub struct Touches(pub Vec<(u32, StoreId)>);

impl Touches {
    #[inline(always)]
    pub fn add(&mut self, time: u32, store: StoreId) {
        if self.last() != Some(store) {
            self.0.push((time, store));
        }
    }

    #[inline(always)]
    pub fn last(&self) -> Option<StoreId> {
        self.0.last().map(|&(_, store)| store)
    }

    /// In a series that goes by places in S, frees one by moving those from there on back.
    pub fn make_room(&mut self, place: u32) {
        self.0.iter_mut().rev().take_while(|(at, _)| *at >= place).for_each(|(at, _)| *at += 1);
    }

    /// Adds an access at a free place.
    pub fn insert(&mut self, place: u32, store: StoreId) {
        self.0.insert(boundary(&self.0, |&(at, _)| at < place), (place, store));
    }

    /// The last store touched up to `time`.
    #[inline(always)]
    pub fn until(&self, time: u32) -> Option<StoreId> {
        if self.0.first()?.0 > time {
            return None;
        }
        Some(self.0[boundary(&self.0, |&(touched, _)| touched <= time) - 1].1)
    }
}

/// What one thread has done at a location.
#[derive(Clone, Debug)]
pub struct Visits {
    pub thread: ThreadId,
    /// How many of its reads in a row were stale.
    pub stale_run: u16,
    /// The low bits of the value that it last read or wrote.
    pub last_value: Option<u64>,
    /// The store that it last read or wrote, even if that has been pruned.
    pub last: Option<StoreId>,
    pub accesses: Touches,
    /// Kept only under `cpp11`.
    pub writes: Touches,
}

/// What every step asks of the newest store. The store itself is often out of the cache.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub value: u128,
    pub time: u32,
    /// The lane of its writer in a clock. The initial store has time 0, which every lane has reached.
    pub lane: u16,
}

#[derive(Clone, Debug)]
pub struct Location {
    pub summary: Summary,
    pub stores: Stores,
    pub visits: Vec<Visits>,
    /// The visitors that the first few threads are. A search would mispredict at every switch.
    visitors: [Option<Visitor>; 12],
    pub crowd: Option<Box<Crowd>>,
    /// The seq_cst accesses, by their places in S; under `cpp11`, the stores among them.
    pub seq_cst: Touches,
    /// Under `cpp11`, the latest seq_cst store and what happens before it.
    pub last_seq_cst: Option<Box<(StoreId, Clock)>>,
    pub graph: Option<Box<MoGraph>>,
    /// A store that precedes no other, whose value is the one in memory.
    pub newest: StoreId,
    /// Whether every other store precedes it.
    pub newest_is_last: bool,
    pub last_chain: ChainId,
    /// The number of stores at which to prune next.
    pub prune_at: usize,
    /// Accesses up to this time were to an earlier location with its number.
    pub started: u32,
}

impl Location {
    pub fn new(value: u128, released: Clock, started: u32, prune_at: usize) -> Self {
        let chain = ChainId(0);
        let initial = Store {
            value,
            released,
            time: 0,
            chain,
            writer: None,
            lane: 0,
            seq_cst: false,
            updated: false,
            dead: false,
        };
        let mut list = Vec::with_capacity(2);
        list.push(initial);
        Self {
            summary: Summary { value, time: 0, lane: 0 },
            stores: Stores { first: StoreId(0), list },
            visits: Vec::new(),
            visitors: [None; _],
            crowd: None,
            seq_cst: Touches::default(),
            last_seq_cst: None,
            graph: None,
            newest: StoreId(0),
            newest_is_last: true,
            last_chain: chain,
            prune_at,
            started,
        }
    }

    #[inline(always)]
    pub fn visitor(&mut self, thread: ThreadId) -> Visitor {
        self.quick_visitor(thread).unwrap_or_else(|| self.find_visitor(thread))
    }

    /// The visitor that a thread is, if it has been here and that takes no search.
    #[inline(always)]
    pub fn quick_visitor(&self, thread: ThreadId) -> Option<Visitor> {
        match self.visitors.get(thread.index()) {
            Some(&visitor) => visitor,
            None => self.crowd.as_ref()?.visitor(thread),
        }
    }

    /// Whether a visitor with this clock has touched the newest store, or it happens before it.
    #[inline(always)]
    pub fn is_newest_in_view(&self, visitor: Visitor, clock: &Clock) -> bool {
        let has_touched = self.visits_of(visitor).last == Some(self.newest);
        has_touched | (clock.get(self.summary.lane.into()) >= self.summary.time)
    }

    /// Whether it is time to prune.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.stores.list.len() >= self.prune_at
    }

    /// The visitor that a thread is, if it has been here.
    #[inline]
    pub fn known_visitor(&self, thread: ThreadId) -> Option<Visitor> {
        if let Some(crowd) = &self.crowd {
            return crowd.visitor(thread);
        }
        let at = self.visits.iter().position(|visits| visits.thread == thread)?;
        Some(Visitor::MIN.saturating_add(at as u16))
    }

    #[inline(never)]
    fn find_visitor(&mut self, thread: ThreadId) -> Visitor {
        self.known_visitor(thread).unwrap_or_else(|| self.add_visitor(thread))
    }

    fn add_visitor(&mut self, thread: ThreadId) -> Visitor {
        let (at, (accesses, writes)) = (self.visits.len(), Default::default());
        let numbered = |at: usize| Visitor::MIN.saturating_add(at as u16);
        self.visits.push(Visits {
            thread,
            stale_run: 0,
            last_value: None,
            last: None,
            accesses,
            writes,
        });
        if let Some(known) = self.visitors.get_mut(thread.index()) {
            *known = Some(numbered(at));
        }
        if at >= FEW_VISITORS {
            let unknown = if self.crowd.is_some() { at } else { 0 };
            let crowd = self.crowd.get_or_insert_default();
            (unknown..=at).for_each(|at| crowd.admit(self.visits[at].thread, numbered(at)));
        }
        numbered(at)
    }

    /// Notes the store that an access wrote or read, for the floors of later ones.
    #[inline(always)]
    pub fn touch(&mut self, visitor: Visitor, now: u32, store: StoreId, value: u128) {
        let visits = self.visits_mut(visitor);
        visits.last_value = Some(value as u64);
        if visits.last.replace(store) != Some(store) {
            visits.accesses.0.push((now, store));
            if let Some(crowd) = &mut self.crowd {
                crowd.touched(visitor);
            }
        }
    }

    #[inline(always)]
    pub fn visits_of(&self, visitor: Visitor) -> &Visits {
        &self.visits[visitor.get() as usize - 1]
    }

    #[inline(always)]
    pub fn visits_mut(&mut self, visitor: Visitor) -> &mut Visits {
        &mut self.visits[visitor.get() as usize - 1]
    }

    #[inline(always)]
    pub fn value_of(&self, store: StoreId) -> u128 {
        if store == self.newest { self.summary.value } else { self.stores[store].value }
    }

    #[inline(always)]
    pub fn age(&self, store: StoreId) -> Age {
        Age(self.stores.latest().0 - store.0)
    }

    /// Whether `a` is known to come strictly before `b` in modification order.
    #[inline]
    pub fn precedes(&self, a: StoreId, b: StoreId) -> bool {
        match &self.graph {
            None => a < b,
            Some(graph) => graph.precedes(&self.stores, a, b),
        }
    }

    /// Orders the floor's stores before `read`, which the floor allows. No edge is ever taken back.
    pub fn read_above(&mut self, floor: &Floor, read: StoreId) {
        let Some(graph) = &mut self.graph else { return };
        let to = self.stores[read].chain;
        let mut changed = false;
        for &store in floor.stores() {
            changed |= graph.add_edge(self.stores[store].chain, to);
        }
        if changed {
            let stays = !graph.precedes(&self.stores, self.newest, read);
            self.find_newest(if stays { self.newest } else { read });
        }
    }

    /// Starts a chain after every store. The newest must be last.
    #[inline(always)]
    pub fn append(&mut self, store: Store) -> StoreId {
        let previous = self.newest;
        let id = self.start_chain(store);
        if let Some(graph) = &mut self.graph {
            graph.start_chain(&self.stores, id, &[previous]);
        }
        id
    }

    /// Starts a chain after the floor's stores, and no others.
    pub fn insert(&mut self, floor: &Floor, store: Store) -> StoreId {
        if self.newest_is_last && floor.stores() == [self.newest] {
            return self.append(store);
        }
        self.build_graph();
        let id = self.start_chain(store);
        if let Some(graph) = &mut self.graph {
            graph.start_chain(&self.stores, id, floor.stores());
        }
        self.find_newest(id);
        id
    }

    #[inline(always)]
    fn start_chain(&mut self, mut store: Store) -> StoreId {
        self.last_chain.0 += 1;
        store.chain = self.last_chain;
        self.summary = store.summary();
        self.stores.list.push(store);
        self.newest = self.stores.latest();
        self.newest
    }

    /// Puts `store` straight after `tail`, the last of its chain.
    #[inline(always)]
    pub fn extend(&mut self, tail: StoreId, mut store: Store) -> StoreId {
        if tail != self.newest {
            self.build_graph();
        }
        let read = self.stores.get_mut(tail);
        read.updated = true;
        store.chain = read.chain;
        let summary = store.summary();
        self.stores.list.push(store);
        let id = self.stores.latest();
        if let Some(graph) = &mut self.graph {
            graph.extend_chain(&self.stores, id);
        }
        if tail == self.newest {
            (self.newest, self.summary) = (id, summary);
        }
        id
    }

    /// Does [`Self::extend`] to the newest store if the new one `updates` it, and else [`Self::append`].
    /// There must be no graph. The store is made in its place, as a copy would stall on its pieces.
    #[inline(always)]
    pub fn follow_newest(&mut self, updates: bool, store: impl FnOnce(&Store) -> Store) {
        let list = &mut self.stores.list;
        list.reserve(1);
        let (at, room) = (list.len() - 1, list.capacity());
        let mut store = store(&list[at]);
        list[at].updated |= updates;
        self.last_chain.0 += u32::from(!updates);
        store.chain = if updates { list[at].chain } else { self.last_chain };
        (self.summary, self.newest.0) = (store.summary(), self.newest.0 + 1);
        // Repeating the test lets the compiler drop the one in `push`.
        assert!(list.len() != room);
        list.push(store);
    }

    /// Commits to the newest store being the last.
    #[inline]
    pub fn settle(&mut self) {
        if let (false, Some(graph)) = (self.newest_is_last, &mut self.graph) {
            graph.put_last(&self.stores, self.newest);
            self.newest_is_last = true;
        }
    }

    fn build_graph(&mut self) {
        self.graph
            .get_or_insert_with(|| Box::new(MoGraph::of_sequence(&self.stores, self.last_chain)));
    }

    /// Makes a maximal store at or after `from` the newest.
    pub fn find_newest(&mut self, from: StoreId) {
        if let Some(graph) = &self.graph {
            (self.newest, self.newest_is_last) = graph.maximal_from(&self.stores, from);
            self.summary = self.stores[self.newest].summary();
        }
    }
}
