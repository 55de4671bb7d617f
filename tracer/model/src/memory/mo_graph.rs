//! The paper's mo-graph: constraints on modification order, with reachability by clock vectors.
//!
//! A node is a chain, since nothing comes between a store and the read-modify-write that reads it.
//! One thread's stores are totally ordered, so a chain's clock holds, for each thread, the latest
//! chain started by it that reaches this one. For the same reason the chains that a node reaches are
//! a suffix of each thread's, and an update finds them by search: no edges are stored.
//!
//! Among many threads, a lane whose stores have all been pruned passes to the next new writer. Places
//! only rise, so what clocks still say of that lane reaches none of the new chains.

use super::clock::Clock;
use super::stores::{ChainId, Store, StoreId, Stores, boundary};

/// The first visitors keep the lanes of their own numbers.
const OWN_LANES: usize = 12;

#[derive(Clone, Debug, Default)]
struct Chain {
    reached_by: Clock,
    /// Its writer's lane, and its place there. A pruned chain has place 0.
    lane: u32,
    place: u32,
    tail: StoreId,
}

/// What one thread wrote and is not pruned, in modification order. Lane 0 has the initial store.
#[derive(Clone, Debug, Default)]
struct Lane {
    chains: Vec<ChainId>,
    stores: Vec<StoreId>,
    /// The visitor that has it on loan, or 0.
    borrower: u16,
}

#[derive(Clone, Debug)]
pub struct MoGraph {
    first: ChainId,
    chains: Vec<Chain>,
    lanes: Vec<Lane>,
    /// By visitor, the lane that it has on loan, or 0.
    loans: Vec<u16>,
    returned: Vec<u16>,
    /// The chains that reach no other.
    tops: Vec<ChainId>,
    /// What reaches every chain, present or future: the initial store, or the one put first.
    base: Clock,
    /// Whether any chain has more than one store.
    has_updates: bool,
}

impl MoGraph {
    /// The graph of stores whose modification order is their order of execution.
    pub fn of_sequence(stores: &Stores, last_chain: ChainId) -> Self {
        let mut graph = Self {
            first: stores.list[0].chain,
            chains: Vec::new(),
            lanes: Vec::new(),
            loans: Vec::new(),
            returned: Vec::new(),
            tops: Vec::new(),
            base: Clock::default(),
            has_updates: false,
        };
        let lane = graph.lane_of(&stores.list[0]);
        graph.base.set(lane, stores.first.0 + 1);
        let mut previous: Option<StoreId> = None;
        for (id, store) in stores.iter() {
            if previous.is_some_and(|previous| stores[previous].chain == store.chain) {
                graph.extend_chain(stores, id);
            } else {
                graph.skip_to(store.chain);
                graph.start_chain(stores, id, previous.as_slice());
            }
            previous = Some(id);
        }
        graph.skip_to(ChainId(last_chain.0 + 1));
        graph
    }

    /// Leaves room for the chains below `next`, which have been pruned.
    fn skip_to(&mut self, next: ChainId) {
        self.chains.resize_with((next.0 - self.first.0) as usize, Chain::default);
    }

    #[inline(always)]
    fn chain(&self, chain: ChainId) -> &Chain {
        &self.chains[(chain.0 - self.first.0) as usize]
    }

    #[inline(always)]
    fn chain_mut(&mut self, chain: ChainId) -> &mut Chain {
        &mut self.chains[(chain.0 - self.first.0) as usize]
    }

    #[inline(always)]
    fn lane_mut(&mut self, lane: usize) -> &mut Lane {
        if self.lanes.len() <= lane {
            self.lanes.resize_with(lane + 1, Lane::default);
        }
        &mut self.lanes[lane]
    }

    /// The lane of a store's writer.
    #[inline(always)]
    fn lane_of(&mut self, store: &Store) -> usize {
        let visitor = store.writer.map_or(0, |writer| writer.get());
        if usize::from(visitor) < OWN_LANES { visitor.into() } else { self.lend(visitor) }
    }

    #[inline(never)]
    fn lend(&mut self, visitor: u16) -> usize {
        let at = usize::from(visitor);
        self.loans.resize(self.loans.len().max(at + 1), 0);
        if self.loans[at] == 0 {
            let lane = self.returned.pop().unwrap_or(self.lanes.len().max(OWN_LANES) as u16);
            (self.loans[at], self.lane_mut(lane.into()).borrower) = (lane, visitor);
        }
        self.loans[at].into()
    }

    /// Whether there is a path from `from` to `to`, or they are the same.
    #[inline(always)]
    pub fn reaches(&self, from: ChainId, to: ChainId) -> bool {
        let from = self.chain(from);
        self.chain(to).reached_by.get(from.lane as usize) >= from.place
    }

    /// Whether a chain precedes every chain that is yet to start.
    pub fn is_first(&self, chain: ChainId) -> bool {
        let chain = self.chain(chain);
        self.base.get(chain.lane as usize) >= chain.place
    }

    /// Whether `a` comes strictly before `b`.
    #[inline(always)]
    pub fn precedes(&self, stores: &Stores, a: StoreId, b: StoreId) -> bool {
        let (from, to) = (stores[a].chain, stores[b].chain);
        if from == to { a < b } else { self.reaches(from, to) }
    }

    #[inline]
    pub fn tail(&self, chain: ChainId) -> StoreId {
        self.chain(chain).tail
    }

    /// Adds the next chain, which `head` starts, after the chains of `after`.
    #[inline]
    pub fn start_chain(&mut self, stores: &Stores, head: StoreId, after: &[StoreId]) {
        let mut known = after.iter().map(|&store| &self.chain(stores[store].chain).reached_by);
        // Starting from a chain's clock lets a run of one thread's stores share it.
        let mut reached_by = known.next().unwrap_or(&self.base).clone();
        known.chain([&self.base]).for_each(|clock| reached_by.join(clock));
        let (lane, place) = (self.lane_of(&stores[head]), head.0 + 1);
        reached_by.set(lane, place);
        let Self { first, chains, tops, .. } = self;
        tops.retain(|top| {
            let top = &chains[(top.0 - first.0) as usize];
            reached_by.get(top.lane as usize) < top.place
        });
        tops.push(stores[head].chain);
        self.chains.push(Chain { reached_by, lane: lane as u32, place, tail: head });
        let lane = self.lane_mut(lane);
        lane.chains.push(stores[head].chain);
        lane.stores.push(head);
    }

    #[inline]
    pub fn extend_chain(&mut self, stores: &Stores, tail: StoreId) {
        self.chain_mut(stores[tail].chain).tail = tail;
        self.has_updates = true;
        let lane = self.lane_of(&stores[tail]);
        self.lane_mut(lane).stores.push(tail);
    }

    /// Adds an edge that closes no cycle, and says whether it was new.
    #[inline]
    pub fn add_edge(&mut self, from: ChainId, to: ChainId) -> bool {
        if self.reaches(from, to) {
            return false;
        }
        debug_assert!(!self.reaches(to, from), "the edge closes a cycle");
        let gained = self.chain(from).reached_by.clone();
        self.tops.retain(|&top| top != from);
        if self.tops.contains(&to) {
            self.chain_mut(to).reached_by.join(&gained);
            return true;
        }
        for lane in 0..self.lanes.len() {
            let start = boundary(&self.lanes[lane].chains, |&chain| !self.reaches(to, chain));
            for at in start..self.lanes[lane].chains.len() {
                let chain = self.lanes[lane].chains[at];
                if self.reaches(from, chain) {
                    break;
                }
                self.chain_mut(chain).reached_by.join(&gained);
            }
        }
        true
    }

    /// Orders every other store before `last`, which precedes none.
    pub fn put_last(&mut self, stores: &Stores, last: StoreId) {
        for top in self.tops.clone() {
            self.add_edge(top, stores[last].chain);
        }
    }

    /// Orders `first`, which no live chain precedes, before every other.
    pub fn put_first(&mut self, first: ChainId) {
        self.base = self.chain(first).reached_by.clone();
        for lane in 0..self.lanes.len() {
            if let Some(&chain) = self.lanes[lane].chains.first() {
                self.add_edge(first, chain);
            }
        }
    }

    /// A store at or after `from` that precedes no other, and whether all others precede it.
    #[inline]
    pub fn maximal_from(&self, stores: &Stores, from: StoreId) -> (StoreId, bool) {
        let from = stores[from].chain;
        let top = self.tops.iter().copied().rfind(|&top| self.reaches(from, top));
        (self.tail(top.expect("a live chain reaches a live top")), self.tops.len() == 1)
    }

    /// Each thread's stores that precede none of `prior set`.
    #[inline]
    pub fn not_before<'a>(
        &'a self,
        stores: &'a Stores,
        prior_set: &'a [StoreId],
    ) -> impl Iterator<Item = &'a [StoreId]> {
        let is_behind =
            |&store: &StoreId| prior_set.iter().any(|&limit| self.precedes(stores, store, limit));
        self.lanes.iter().enumerate().filter(|(_, lane)| !lane.stores.is_empty()).map(
            move |(number, lane)| {
                if self.has_updates {
                    return &lane.stores[boundary(&lane.stores, is_behind)..];
                }
                // Each store is a chain, whose place is one above its number.
                let reach = |limit: &StoreId| {
                    let chain = self.chain(stores[*limit].chain);
                    chain.reached_by.get(number) - u32::from(chain.lane as usize == number)
                };
                let behind = prior_set.iter().map(reach).max().unwrap_or(0);
                &lane.stores[boundary(&lane.stores, |store| store.0 < behind)..]
            },
        )
    }

    /// A test for the chains that reach any of `chains`, or are among them.
    pub fn reaching(&self, chains: impl Iterator<Item = ChainId>) -> impl Fn(ChainId) -> bool {
        let mut all = Clock::default();
        chains.for_each(|chain| all.join(&self.chain(chain).reached_by));
        move |chain| all.get(self.chain(chain).lane as usize) >= self.chain(chain).place
    }

    /// Forgets dead stores, and chains whose every store is dead.
    pub fn prune(&mut self, stores: &Stores) {
        let Self { first, chains, lanes, loans, returned, tops, .. } = self;
        let is_dead = |chain: &Chain| chain.place == 0 || !stores.is_live(chain.tail);
        tops.retain(|top| !is_dead(&chains[(top.0 - first.0) as usize]));
        for (lane, number) in lanes.iter_mut().zip(0..) {
            lane.stores.drain(..lane.stores.partition_point(|&store| !stores.is_live(store)));
            let dead =
                lane.chains.partition_point(|chain| is_dead(&chains[(chain.0 - first.0) as usize]));
            lane.chains.drain(..dead);
            if lane.borrower != 0 && lane.stores.is_empty() && lane.chains.is_empty() {
                loans[usize::from(std::mem::take(&mut lane.borrower))] = 0;
                returned.push(number);
            }
        }
        let dead = chains.iter().take_while(|chain| is_dead(chain)).count();
        chains.drain(..dead);
        first.0 += dead as u32;
    }
}
