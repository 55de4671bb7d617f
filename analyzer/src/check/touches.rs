//! Series of accesses to one location whose stores must rise in modification order: those of one
//! thread, by event number, and the seq_cst ones, by place in S.

use super::batch::push_with;
use super::mo::{Kept, Touch};

/// A member of a series.
pub trait Member: Copy {
    /// What the series is sorted by.
    fn key(self) -> u32;
    fn touch(self) -> Touch;
}

impl Member for Touch {
    fn key(self) -> u32 {
        self.event.0
    }

    fn touch(self) -> Touch {
        self
    }
}

/// A seq_cst access.
#[derive(Clone, Copy)]
pub struct Placed {
    pub place: u32,
    pub touch: Touch,
}

impl Member for Placed {
    fn key(self) -> u32 {
        self.place
    }

    fn touch(self) -> Touch {
        self.touch
    }
}

/// A series. An access that touches the same store as the one before it may be left out.
#[derive(Clone)]
pub struct Touches<T>(Vec<T>);

impl<T> Default for Touches<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Member> Touches<T> {
    /// Adds one at the end.
    #[inline]
    pub fn add(&mut self, member: T) {
        if self.0.last().is_none_or(|last| last.touch().store != member.touch().store) {
            push_with(&mut self.0, || member);
        }
    }

    /// The same, even if it touches the last one's store.
    pub fn push(&mut self, member: T) {
        self.0.push(member);
    }

    /// The last with a key below `bound`.
    #[inline]
    pub fn last_before(&self, bound: u32) -> Option<Touch> {
        let last = self.0.last()?;
        if last.key() < bound {
            return Some(last.touch());
        }
        if self.0[0].key() >= bound {
            return None;
        }
        Some(self.0[self.0.partition_point(|member| member.key() < bound) - 1].touch())
    }

    /// Drops those of forgotten chains, and all but one of a run within a chain's pruned part.
    pub fn prune(&mut self, oldest_store: u32, kept: &Kept) {
        let is_pruned = |member: &T| member.touch().store < oldest_store;
        let mut spent = 0;
        while let Some(first) = self.0.get(spent).filter(|first| is_pruned(first)) {
            let chain = first.touch().chain;
            let rest =
                self.0[spent..].iter().take_while(|it| is_pruned(it) && it.touch().chain == chain);
            spent += rest.count();
            if kept.has(chain) {
                spent -= 1;
                break;
            }
        }
        self.0.drain(..spent);
    }

    pub fn footprint(&self) -> usize {
        self.0.capacity() * size_of::<T>()
    }
}

impl Touches<Placed> {
    /// Frees a place, by moving the accesses from there on back by one.
    pub fn make_room(&mut self, place: u32) {
        let later = self.0.iter_mut().rev().take_while(|placed| placed.place >= place);
        later.for_each(|placed| placed.place += 1);
    }

    /// Adds one at a free place.
    #[inline]
    pub fn insert(&mut self, placed: Placed) {
        if self.0.last().is_none_or(|last| last.place < placed.place) {
            self.add(placed);
        } else {
            self.0.insert(self.0.partition_point(|other| other.place < placed.place), placed);
        }
    }
}
