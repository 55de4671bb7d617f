//! The standard libraries' spins, which count their turns only to know when to sleep or to yield.
//!
//! What a later turn would see may as well have been seen by the first, or after the spin. So once a turn has
//! looked at only one atomic, or has read the same stores as the last, the further turns are *merged*: their
//! loads give the same values again, and are no events.

use c11trace_format::search::EventName;

/// No such spin that ends by itself has more turns, or more loads in one.
const MOST_TURNS: u32 = 128;
const MOST_LOADS: usize = 16;

/// A load, or with no address a fence.
#[derive(Clone, Copy, PartialEq)]
pub struct Load {
    pub address: u64,
    pub source: Option<EventName>,
    pub value: u128,
}

/// What a pause or a yield comes to.
pub enum Pause {
    Plain,
    /// It ends such a turn, and is not known to be the library's.
    Unknown,
    /// The loop has no end of its own. Its turn has so many events.
    Endless(u32),
}

#[derive(Default)]
pub struct Spin {
    last: Vec<Load>,
    turn: Vec<Load>,
    /// The turns that have been merged, with the one under way.
    merged: u32,
}

impl Spin {
    /// The thread has done something else than to load.
    pub fn end(&mut self) {
        self.last.clear();
        self.turn.clear();
        self.merged = 0;
    }

    pub fn add(&mut self, load: Load) {
        if self.turn.len() >= MOST_LOADS {
            self.end();
        }
        self.merged = 0;
        self.turn.push(load);
    }

    pub fn is_merging(&self) -> bool {
        self.merged > 0
    }

    /// The value of a load that is merged.
    pub fn merge(&mut self, address: u64) -> Option<u128> {
        let &load = self.last.get(self.turn.len()).filter(|it| it.address == address)?;
        self.turn.push(load);
        Some(load.value)
    }

    pub fn pause(&mut self, is_the_librarys: impl FnOnce() -> bool) -> Pause {
        if self.turn.is_empty() {
            return Pause::Plain;
        }
        let is_single =
            self.turn.iter().all(|it| it.address == self.turn[0].address && it.address != 0);
        let (repeats, merged) =
            (is_single || self.turn == self.last, std::mem::take(&mut self.merged));
        if is_single {
            self.turn.drain(..self.turn.len() - 1);
        }
        std::mem::swap(&mut self.turn, &mut self.last);
        self.turn.clear();
        if !repeats {
            Pause::Plain
        } else if !is_the_librarys() {
            Pause::Unknown
        } else if merged == MOST_TURNS {
            Pause::Endless(self.last.len() as u32)
        } else {
            self.merged = merged + 1;
            Pause::Plain
        }
    }
}
