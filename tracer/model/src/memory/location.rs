//! The history of one atomic location.
//!
//! While modification order is known to be the order of execution there is no graph, and stores
//! compare by number. The first store or read that leaves room for another order builds one.

use c11trace_format::{Age, ThreadId};

use super::clock::Clock;
use super::crowd::Crowd;
use super::futex::Futex;
use super::mo_graph::MoGraph;
use super::prior_set::PriorSet;
use super::stores::{ChainId, Store, StoreId, Stores, Summary, Touches, Visitor, Visits};

/// A location that has more visitors than this has a [`Crowd`].
const FEW_VISITORS: usize = 8;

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
    /// The latest read-modify-write that released, or else the initial store.
    pub releasing_update: StoreId,
    pub futex: Option<Box<Futex>>,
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
            releasing_update: StoreId(0),
            futex: None,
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
            has_just_written: false,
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

    /// Notes the store that an access wrote or read, for the prior sets of later ones.
    #[inline(always)]
    pub fn touch(
        &mut self,
        visitor: Visitor,
        now: u32,
        store: StoreId,
        value: u128,
        is_seq_cst_write: bool,
    ) {
        let visits = self.visits_mut(visitor);
        visits.last_value = Some(value as u64);
        let follows_write = std::mem::replace(&mut visits.has_just_written, is_seq_cst_write);
        if (visits.last.replace(store) != Some(store)) | follows_write {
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

    /// Orders the prior set's stores before `read`, which the prior set allows. No edge is ever taken back.
    pub fn read_above(&mut self, prior_set: &PriorSet, read: StoreId) {
        let Some(graph) = &mut self.graph else { return };
        let to = self.stores[read].chain;
        let mut changed = false;
        for &store in prior_set.stores() {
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

    /// Starts a chain after the prior set's stores, and no others.
    pub fn insert(&mut self, prior_set: &PriorSet, store: Store) -> StoreId {
        if self.newest_is_last && prior_set.stores() == [self.newest] {
            return self.append(store);
        }
        self.build_graph();
        let id = self.start_chain(store);
        if let Some(graph) = &mut self.graph {
            graph.start_chain(&self.stores, id, prior_set.stores());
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

    /// Commits to the newest store being the last.
    #[inline]
    pub fn put_newest_last(&mut self) {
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
