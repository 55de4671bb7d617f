//! Picks a store from the paper's may-read-from set, without listing the set.
//!
//! The allowed stores of each thread are a suffix of its stores, so a search for each thread gives
//! the size of the set and any member of it.

use c11trace_format::Age;

use super::location::Location;
use super::prior_set::PriorSet;
use super::stores::StoreId;

/// Which of the allowed stores to read. If it is not allowed, the newest is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    /// The one in memory, which is always allowed.
    Newest,
    /// The one that ran first.
    Oldest,
    /// The one at this fraction of 2^32 among them.
    Uniform(u32),
    /// This one.
    Exactly(Age),
}

pub fn share(fraction: u32, count: usize) -> usize {
    ((u64::from(fraction) * count as u64) >> 32) as usize
}

impl Location {
    /// The store that `pick` names among those above `prior set`.
    #[inline]
    pub(super) fn pick(&self, prior_set: &PriorSet, pick: Pick) -> Option<StoreId> {
        match (pick, &self.graph) {
            (Pick::Newest, _) => Some(self.newest),
            (Pick::Exactly(age), _) => (self.stores.latest().0.checked_sub(age.0).map(StoreId))
                .filter(|&store| self.stores.is_live(store) && prior_set.allows(self, store)),
            (Pick::Oldest, None) => Some(prior_set.stores()[0]),
            (Pick::Uniform(fraction), None) => {
                let oldest = prior_set.stores()[0];
                Some(StoreId(oldest.0 + share(fraction, self.age(oldest).0 as usize + 1) as u32))
            }
            (Pick::Oldest, Some(graph)) => graph
                .not_before(&self.stores, prior_set.stores())
                .filter_map(<[_]>::first)
                .min()
                .copied(),
            (Pick::Uniform(fraction), Some(graph)) => {
                // One pass: each thread's stores take over in proportion to their number.
                let (mut dice, mut count, mut chosen) =
                    (fastrand::Rng::with_seed(fraction.into()), 0, None);
                for allowed in graph.not_before(&self.stores, prior_set.stores()) {
                    count += allowed.len();
                    chosen = allowed.get(share(dice.u32(..), count)).copied().or(chosen);
                }
                chosen
            }
        }
    }

    /// The store that `pick` names among those that fit. The latest stands in for the newest.
    pub(super) fn pick_among(
        &self,
        pick: Pick,
        fits: impl Fn(&StoreId) -> bool,
    ) -> Option<StoreId> {
        let all = (self.stores.first.0..=self.stores.latest().0).map(StoreId);
        let mut live = all.filter(|&store| self.stores.is_live(store));
        match pick {
            Pick::Newest => std::iter::once(self.newest).chain(live.rev()).find(fits),
            Pick::Oldest => live.find(fits),
            Pick::Uniform(fraction) => {
                let fitting: Vec<StoreId> = live.filter(fits).collect();
                fitting.get(share(fraction, fitting.len())).copied()
            }
            Pick::Exactly(age) => (self.stores.latest().0.checked_sub(age.0).map(StoreId))
                .filter(|store| self.stores.is_live(*store) && fits(store)),
        }
    }

    /// The last store of `store`'s chain, which is the only one that a read-modify-write can read.
    pub(super) fn tail_of(&self, store: StoreId) -> StoreId {
        let chain = self.stores[store].chain;
        match &self.graph {
            Some(graph) => graph.tail(chain),
            None => {
                let after = self.stores.list.partition_point(|store| store.chain <= chain);
                StoreId(self.stores.first.0 + after as u32 - 1)
            }
        }
    }

    /// C++11 29.3/3, the filter in the paper's BuildMayReadFrom: a seq_cst read takes the last
    /// seq_cst store, or a weaker store that does not happen before it. Those up to a time are taken to.
    pub(super) fn hidden_from_seq_cst(&self, store: StoreId, known_to_all: u32) -> bool {
        let Some((last, clock)) = self.last_seq_cst.as_deref() else { return false };
        let candidate = &self.stores[store];
        let known = clock.get(candidate.lane.into()).max(known_to_all) >= candidate.time;
        store < *last && (candidate.seq_cst || known)
    }
}
