//! What the stores to one location release. Stores that release nothing are only counted.

use c11trace_format::{Age, EventId, Span};

use super::batch::push_with;
use super::clock::Clock;
use super::verdict::{Axiom, Halt, Link};

/// Boxed, so that a location which has none pays one word.
#[derive(Clone, Default)]
struct Clocks(Vec<Clock>);

/// The stores that can still be read, in order of execution.
#[derive(Clone)]
pub struct Releases {
    address: u64,
    size: u32,
    start: EventId,
    /// How many stores before them were pruned.
    pruned: u32,
    /// The first so many release nothing.
    silent: u32,
    /// What each of the others releases.
    clocks: Option<Box<Clocks>>,
}

const _: () = assert!(size_of::<Releases>() == 32);

impl Releases {
    pub fn new(address: u64, size: u32, start: EventId) -> Self {
        Self { address, size, start, pruned: 0, silent: 1, clocks: None }
    }

    #[inline(always)]
    pub fn span(&self) -> Span {
        Span::new(self.address, self.size.into())
    }

    #[inline(always)]
    fn clocks(&self) -> &[Clock] {
        self.clocks.as_ref().map_or(&[], |clocks| &clocks.0)
    }

    /// The number of the latest store.
    #[inline(always)]
    pub fn latest(&self) -> u32 {
        self.pruned + self.silent + self.clocks().len() as u32 - 1
    }

    /// How many clocks it has room for.
    pub fn room(&self) -> usize {
        self.clocks.as_ref().map_or(0, |clocks| clocks.0.capacity())
    }

    /// What a store releases, if anything.
    #[inline(always)]
    pub fn released_by(&self, Age(age): Age, reader: EventId) -> Result<Option<&Clock>, Halt> {
        let clocks = self.clocks();
        match clocks.len().checked_sub(age as usize + 1) {
            Some(at) => Ok(Some(&clocks[at])),
            None if age as usize - clocks.len() < self.silent as usize => Ok(None),
            None => Err(self.no_such_store(reader)),
        }
    }

    #[cold]
    fn no_such_store(&self, reader: EventId) -> Halt {
        let relation = "reads no store that is left of the location started by";
        let link = Link { from: reader, relation, to: self.start };
        Halt::broken(Axiom::ReadsFrom, Some(self.span()), &[link])
    }

    /// Adds a store, which also releases what the store that it `continues` does. Counts any more
    /// `room` that this takes.
    #[inline(always)]
    pub fn add(&mut self, own: Option<&Clock>, continues: Option<Age>, room: &mut usize) {
        if own.is_none() && self.clocks.is_none() {
            self.silent += 1;
            return;
        }
        let Clocks(clocks) = &mut **self.clocks.get_or_insert_default();
        let (at, before) = (clocks.len(), clocks.capacity());
        if at == before {
            clocks.reserve_exact(at.max(1));
            *room += clocks.capacity() - before;
        }
        let read = continues.and_then(|age| at.checked_sub(age.0 as usize + 1));
        let clock = match (own, read.map(|read| &clocks[read])) {
            (Some(own), Some(read)) => own.joined(read),
            (Some(only), None) | (None, Some(only)) => only.clone(),
            (None, None) => Clock::default(),
        };
        push_with(clocks, || clock);
    }

    /// What the initial store of a location just started releases.
    pub fn initial(&mut self, room: &mut usize) -> &mut Clock {
        if self.clocks.is_none() {
            self.silent -= 1;
            self.add(Some(&Clock::default()), None, room);
        }
        &mut self.clocks.get_or_insert_default().0[0]
    }

    /// Drops all but the latest stores, of which there is at least one.
    pub fn prune(&mut self, keep: u32) {
        let dropped = (self.silent + self.clocks().len() as u32).saturating_sub(keep);
        let silent = dropped.min(self.silent);
        (self.pruned, self.silent) = (self.pruned + dropped, self.silent - silent);
        if let Some(clocks) = &mut self.clocks {
            clocks.0.drain(..(dropped - silent) as usize);
        }
    }
}
