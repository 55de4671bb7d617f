//! The stores to one location, and each thread's visits to them.

use std::num::NonZeroU16;
use std::ops::Index;

use c11trace_format::{Order, ThreadId};

use super::clock::Clock;
use super::happens_before::{Source, lane_of};

/// A store's number at its location, in order of execution. The initial store is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoreId(pub u32);

/// A store together with the read-modify-writes that read from it in turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChainId(pub u32);

/// A thread's number among those that have accessed a location, from 1.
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

    #[inline(always)]
    pub fn source(&self) -> Source<'_> {
        let Self { released, time, lane, seq_cst, .. } = self;
        Source { released, time: *time, lane: (*lane).into(), seq_cst: *seq_cst }
    }

    #[inline(always)]
    pub fn summary(&self) -> Summary {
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
    /// Whether that access was a seq_cst write. Its next counts even if it reads that store, as a fence
    /// may pass the write and not such a read.
    pub has_just_written: bool,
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

/// Like `partition_point`, but quick when the point is near the end.
#[inline(always)]
pub fn boundary<T>(items: &[T], is_before: impl Fn(&T) -> bool) -> usize {
    let (mut end, mut stride) = (items.len(), 1);
    while end > 0 {
        let probe = end.saturating_sub(stride);
        if is_before(&items[probe]) {
            return probe + 1 + items[probe + 1..end].partition_point(&is_before);
        }
        (end, stride) = (probe, stride * 2);
    }
    0
}
