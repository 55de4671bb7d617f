//! S, the total order of seq_cst accesses and fences, and the tail of it that is open to insertion.
//!
//! A place is a rank in S, from 1. Inserting an event moves the later ones back, and since only the
//! tail can move, only the tail is kept. It also holds the weaker accesses that its fences bind.

use c11trace_format::{LocationId, limits};

use super::clock::Clock;
use super::stores::StoreId;

const KEPT: usize = limits::PASSABLE as usize;

/// How an entry came by its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It went at the end, so every entry that ran before it has an earlier place.
    Appended,
    Inserted,
    /// It has the place of the last fence that happens before it, and none of its own that is later.
    Bound,
}

/// What an access did, as far as modification order cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Touch {
    pub location: LocationId,
    pub store: StoreId,
    /// Whether it wrote that store, and did not read it.
    pub wrote: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub time: u32,
    pub place: u32,
    pub lane: u16,
    pub role: Role,
    /// `None` for a fence.
    pub touch: Option<Touch>,
}

impl Entry {
    /// Whether it happens before the next step of the thread with this clock and lane.
    pub fn is_known(&self, clock: &Clock, lane: usize) -> bool {
        usize::from(self.lane) == lane || clock.get(self.lane.into()) >= self.time
    }

    /// [intro.races]/12: whether it strongly does, so that S must have it first. The clock is that before
    /// the step's own acquire, and must know of a later event of its thread.
    pub fn is_strongly_known(&self, clock: &Clock, lane: usize) -> bool {
        usize::from(self.lane) == lane || clock.get(self.lane.into()) > self.time
    }
}

/// The places before the end of S that a thread's next seq_cst event may try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenPlaces {
    /// It may pass up to this many events. Which of those places fit depends on the event.
    pub count: u32,
    /// Whether earlier places were closed by a limit, and not by the model.
    pub cut: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Tail {
    /// The last place.
    pub length: u32,
    /// The events up to this place can no longer be passed.
    closed: u32,
    /// In order of execution.
    entries: Vec<Entry>,
}

impl Tail {
    #[inline(always)]
    pub fn push(&mut self, entry: Entry) {
        if self.entries.len() == self.entries.capacity() {
            self.make_space();
        }
        self.entries.push(entry);
    }

    #[cold]
    fn make_space(&mut self) {
        if self.entries.len() < 2 * KEPT {
            return self.entries.reserve_exact(self.entries.len().max(16));
        }
        let dropped = self.entries.drain(..self.entries.len() - KEPT);
        self.closed = dropped.fold(self.closed, |closed, entry| closed.max(entry.place));
    }

    /// Makes the places up to this one final.
    pub fn close(&mut self, place: u32) {
        self.closed = self.closed.max(place);
    }

    /// The entries at or after a place, the latest to have run first.
    pub fn from(&self, place: u32) -> impl Iterator<Item = &Entry> {
        let entries = self.entries.iter().rev();
        let recent = entries.take_while(move |it| it.role != Role::Appended || it.place >= place);
        recent.filter(move |entry| entry.place >= place)
    }

    /// Frees a place, by moving the entries from there on back by one.
    pub fn make_room(&mut self, place: u32) {
        for entry in self.entries.iter_mut().rev() {
            if entry.place >= place {
                entry.place += 1;
            } else if entry.role == Role::Appended {
                break;
            }
        }
    }

    /// Up to `most` places for the thread with this clock and lane. Events up to the time `expired`
    /// cannot be passed.
    pub fn open_places(&self, clock: &Clock, lane: usize, expired: u32, most: u32) -> OpenPlaces {
        let (mut known, mut closed) = (0, self.closed.max(self.length.saturating_sub(most)));
        for entry in self.entries.iter().rev().filter(|entry| entry.role != Role::Bound) {
            if entry.is_strongly_known(clock, lane) {
                known = known.max(entry.place);
            } else if entry.time <= expired {
                closed = closed.max(entry.place);
            }
            if entry.role == Role::Appended && entry.place <= known.max(closed) {
                break;
            }
        }
        OpenPlaces { count: self.length - known.max(closed), cut: closed > known }
    }
}
