//! An access's prior set, as the paper calls it: the stores that it may not fall behind.

use c11trace_format::Model;

use super::clock::Clock;
use super::crowd::each_of;
use super::happens_before::lane_of;
use super::location::Location;
use super::stores::{StoreId, Touches, Visits};

/// What is ordered before an access.
pub struct View<'a> {
    pub model: Model,
    /// The last store that its own thread touched.
    pub own: Option<StoreId>,
    pub clock: &'a Clock,
    /// See [`fences`](super::fences).
    pub fenced: &'a Clock,
    /// The seq_cst accesses up to this place in S.
    pub last_place: u32,
    /// Every access up to this time.
    pub visible: u32,
    /// One in the location's [crowd](super::crowd) that happens before the access.
    pub anchor: Option<usize>,
}

/// The maximal stores of a prior set. It is empty if they have all been pruned.
#[derive(Clone, Debug, Default)]
pub struct PriorSet(Vec<StoreId>);

impl PriorSet {
    #[inline(always)]
    pub fn stores(&self) -> &[StoreId] {
        &self.0
    }

    /// The last access of each thread in view stands for all its earlier ones.
    #[inline]
    pub fn gather(&mut self, location: &Location, view: &View<'_>) {
        self.0.clear();
        if location.graph.is_none() {
            // Most threads have touched nothing above the access's own last store, and need no search.
            let mut highest = view.own.unwrap_or(location.stores.first);
            in_view(location, view, |touches, time| {
                if touches.last() > Some(highest) {
                    highest = touches.until(time).map_or(highest, |store| store.max(highest));
                }
            });
            self.0.push(highest);
        } else {
            self.0.extend(view.own);
            in_view(location, view, |touches, time| {
                if let Some(store) = touches.until(time) {
                    self.add(location, store);
                }
            });
        }
    }

    /// The prior set that all threads share, given a clock that they have all reached.
    pub fn gather_common(&mut self, location: &Location, horizon: &Clock, visible: u32) {
        self.0.clear();
        for visits in &location.visits {
            let known = horizon.get(lane_of(visits.thread)).max(visible);
            if let Some(store) = visits.accesses.until(known) {
                self.add(location, store);
            }
        }
    }

    /// Adds those of some stores that have not been pruned.
    pub fn extend(&mut self, location: &Location, stores: &[StoreId]) {
        stores
            .iter()
            .filter(|&&it| location.stores.is_live(it))
            .for_each(|&it| self.add(location, it));
    }

    #[inline]
    fn add(&mut self, location: &Location, store: StoreId) {
        if !self.0.iter().any(|&known| known == store || location.precedes(store, known)) {
            self.0.retain(|&known| !location.precedes(known, store));
            self.0.push(store);
        }
    }

    /// Whether reading `store` would close no cycle.
    #[inline]
    pub fn allows(&self, location: &Location, store: StoreId) -> bool {
        !self.0.iter().any(|&limit| location.precedes(store, limit))
    }
}

/// Gives each series of accesses with the time up to which it is in view.
#[inline(always)]
fn in_view(location: &Location, view: &View<'_>, mut offer: impl FnMut(&Touches, u32)) {
    let mut look_at = |visits: &Visits| {
        let lane = lane_of(visits.thread);
        // [intro.races]/15-18, the four coherence rules.
        let (known, fenced) = (view.clock.get(lane).max(view.visible), view.fenced.get(lane));
        if known | fenced == 0 {
            return;
        }
        if view.model == Model::Cpp20 {
            offer(&visits.accesses, known.max(fenced));
        } else {
            offer(&visits.accesses, known);
            offer(&visits.writes, fenced);
        }
    };
    match location.crowd.as_ref().zip(view.anchor) {
        Some((crowd, anchor)) => each_of(crowd.others(anchor), |at| look_at(&location.visits[at])),
        None => location.visits.iter().for_each(look_at),
    }
    offer(&location.seq_cst, view.last_place);
}
