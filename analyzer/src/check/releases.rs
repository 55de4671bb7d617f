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
    /// The address, with [`Self::SETTLED`] above it.
    address: u64,
    size: u32,
    /// The event that started it, or settled it last.
    pub start: EventId,
    /// How many stores before them were pruned.
    pruned: u32,
    /// The first so many release nothing.
    silent: u32,
    /// What each of the others releases.
    clocks: Option<Box<Clocks>>,
}

const _: () = assert!(size_of::<Releases>() == 32);

impl Releases {
    /// Set while it has one store, and the check of modification order knows nothing of it.
    const SETTLED: u64 = 1 << 63;

    /// One that is settled.
    pub fn new(address: u64, size: u32, start: EventId) -> Self {
        Self { address: address | Self::SETTLED, size, start, pruned: 0, silent: 1, clocks: None }
    }

    #[inline(always)]
    pub fn span(&self) -> Span {
        Span::new(self.address & !Self::SETTLED, self.size.into())
    }

    #[inline(always)]
    pub fn is_settled(&self) -> bool {
        self.address & Self::SETTLED != 0
    }

    #[inline(always)]
    pub fn unsettle(&mut self) {
        self.address &= !Self::SETTLED;
    }

    /// Keeps only the store of this age, which is there.
    pub fn settle(&mut self, Age(age): Age, now: EventId) {
        let kept = self.clocks().len().checked_sub(age as usize + 1);
        if let Some(Clocks(clocks)) = self.clocks.as_deref_mut() {
            let released = kept.map_or_else(Clock::default, |at| clocks.swap_remove(at));
            clocks.clear();
            clocks.push(released);
        }
        (self.pruned, self.silent) = (0, self.clocks.is_none().into());
        (self.address, self.start) = (self.address | Self::SETTLED, now);
    }

    /// What the store of a settled location releases, if anything.
    #[inline(always)]
    pub fn only(&self) -> Option<&Clock> {
        self.clocks().first()
    }

    /// Puts a store in the place of that one, whose release sequences it may continue.
    #[inline(always)]
    pub fn replace(&mut self, own: Option<&Clock>, continues: bool, room: &mut usize) {
        match (own, self.clocks.as_mut().and_then(|clocks| clocks.0.first_mut())) {
            (Some(own), Some(only)) if continues => _ = only.join(own),
            (Some(own), Some(only)) => only.assign(own),
            (Some(own), None) => self.initial(room).assign(own),
            (None, Some(only)) if !continues => *only = Clock::default(),
            (None, _) => {}
        }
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
        // It is built in its place, as a copy from the stack would stall.
        push_with(clocks, Clock::default);
        let (clock, older) = clocks.split_last_mut().expect("it has just been added");
        match (own, read.map(|read| &older[read])) {
            (Some(own), Some(read)) => {
                clock.assign(own);
                clock.join(read);
            }
            (Some(only), None) | (None, Some(only)) => clock.assign(only),
            (None, None) => {}
        }
    }

    /// What the initial store of a location just started releases.
    #[inline(never)]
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
