//! The paper's two ways to prune, which bound the memory of a long execution.
//!
//! Both remove only a set of stores that nothing left precedes. Placing that set first in
//! modification order is always consistent, so whatever referred to it can be forgotten.

use c11trace_format::ThreadId;
use c11trace_format::options::{Options, Prune};

use super::clock::Clock;
use super::happens_before::{Thread, lane_of};
use super::location::Location;
use super::prior_set::PriorSet;
use super::stores::boundary;
use super::stores::{ChainId, StoreId, Touches};

/// Histories shorter than this are not worth a look. The limit is higher where there are few of them,
/// as long as they all fit a core's cache.
fn shortest(histories: usize) -> usize {
    if histories >= 128 { 32 } else { (4096 / histories.max(1)).min(256) }
}

/// What pruning left of a location.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pruned {
    /// How many of the latest stores can still be read.
    pub keep: u32,
    /// Whether the window dropped some that the memory model would let a thread read.
    pub cut: bool,
}

/// Which ways are in use.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub conservative: bool,
    pub window: usize,
}

impl Policy {
    pub fn of(options: &Options) -> Self {
        let window = match options.prune {
            Prune::Conservative => usize::MAX / 4,
            Prune::Both | Prune::Aggressive => options.window as usize,
        };
        Self { conservative: options.prune != Prune::Aggressive, window }
    }

    /// The length at which to prune next, so that the cost for each store is constant.
    pub fn next_at(self, length: usize, histories: usize) -> usize {
        (2 * length).max(shortest(histories)).min(2 * self.window).max(length + 1)
    }

    pub fn overflows(self, length: usize) -> bool {
        length > self.window + self.window / 2
    }
}

/// The paper's CVmin: what happens before the next step of every live thread. A thread blocked in a
/// join will know all that the joined thread does, so it holds nothing back.
pub fn horizon(threads: &[Thread], now: u32) -> Clock {
    let mut horizon: Option<Clock> = None;
    for (slot, thread) in threads.iter().enumerate().filter(|(_, thread)| thread.live) {
        let mut clock = thread.clock.clone();
        clock.set(lane_of(ThreadId(slot as u16)), now);
        match thread.joining.map(|joined| &threads[joined.index()]) {
            Some(joined) if joined.live => continue,
            Some(joined) => clock.join(&joined.clock),
            None => {}
        }
        match &mut horizon {
            Some(horizon) => horizon.meet(&clock),
            None => horizon = Some(clock),
        }
    }
    horizon.unwrap_or_default()
}

impl Location {
    /// Conservative mode: drops the stores that are behind the prior set of every thread.
    pub(super) fn prune(&mut self, prior_set: &mut PriorSet, horizon: &Clock, visible: u32) {
        prior_set.gather_common(self, horizon, visible);
        match (prior_set.stores(), &self.graph) {
            ([], _) => {}
            (&[oldest], None) => self.drop_before(oldest),
            _ => {
                let behind =
                    self.stores.iter().map(|(id, store)| store.dead || !prior_set.allows(self, id));
                self.remove(&behind.collect::<Vec<_>>());
            }
        }
    }

    /// Aggressive mode: drops the stores that ran before the window, and all that precede them.
    pub(super) fn cut(&mut self, window: usize) {
        let edge = StoreId(self.stores.latest().0 + 1 - window as u32);
        let Some(graph) = &self.graph else { return self.drop_before(edge) };
        let live = || self.stores.iter().filter(|(_, store)| !store.dead);
        let old = || live().take_while(|&(id, _)| id < edge).map(|(_, store)| store.chain);
        // One old chain that precedes no other old chain may keep its part within the window.
        let climb = |best: ChainId, chain| if graph.reaches(best, chain) { chain } else { best };
        let Some(latest) = old().max_by_key(|&chain| graph.tail(chain)) else { return };
        let spared = old().fold(latest, climb);
        let is_doomed = graph.reaching(old());
        let mut dead: Vec<bool> = (self.stores.iter())
            .map(|(id, store)| {
                store.dead || id < edge || (store.chain != spared && is_doomed(store.chain))
            })
            .collect();
        drop(is_doomed);
        let tail = graph.tail(spared);
        if !dead.contains(&false) {
            dead[(tail.0 - self.stores.first.0) as usize] = false;
        }
        self.remove(&dead);
        if let (true, Some(graph)) = (self.stores.is_live(tail), &mut self.graph) {
            graph.put_first(spared);
            self.find_newest(self.newest);
        }
    }

    fn remove(&mut self, dead: &[bool]) {
        self.stores.list.iter_mut().zip(dead).for_each(|(store, &dead)| store.dead = dead);
        let oldest =
            StoreId(self.stores.first.0 + dead.iter().take_while(|&&dead| dead).count() as u32);
        self.drop_before(oldest);
        if let Some(graph) = &mut self.graph {
            graph.prune(&self.stores);
        }
        self.find_newest(if self.stores.is_live(self.newest) { self.newest } else { oldest });
        if self.is_in_sequence() {
            self.graph = None;
        }
    }

    /// Whether modification order is again the order of execution, and chains are numbered along it.
    fn is_in_sequence(&self) -> bool {
        let follows = |id: u32| {
            let (before, after) = (StoreId(id - 1), StoreId(id));
            let rises = self.stores[before].chain <= self.stores[after].chain;
            !self.stores[after].dead && rises && self.precedes(before, after)
        };
        (self.stores.first.0 + 1..=self.stores.latest().0).all(follows)
    }

    fn drop_before(&mut self, oldest: StoreId) {
        self.stores.list.drain(..(oldest.0 - self.stores.first.0) as usize);
        self.stores.first = oldest;
        let stores = &self.stores;
        let forget = |Touches(touches): &mut Touches| {
            touches.drain(..boundary(touches, |&(_, store)| !stores.is_live(store)));
        };
        forget(&mut self.seq_cst);
        for visits in &mut self.visits {
            forget(&mut visits.accesses);
            forget(&mut visits.writes);
        }
    }
}
