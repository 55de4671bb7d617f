//! The standard libraries' spins, which count their turns only to know when to sleep or to yield.
//!
//! What a later turn would see may as well have been seen by the first, or after the spin. So once a turn has
//! looked at only one atomic, or has read the same stores as the last, the further turns are *merged*: their
//! loads give the same values again, and are no events.
//!
//! A lock that is made of a futex is searched as if it only ever spun: a thread that finds it taken is parked.

use std::hash::BuildHasher;

use c11trace_format::search::{EventName, Hint, Spinning};
use rustc_hash::FxBuildHasher;

use super::logbook::{Logbook, OMISSION_FRAMES};
use crate::execution::scene::Scene;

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

/// The option `spins`. Only the explorer can tell whose code a site is.
#[derive(Default)]
pub struct Sites(pub Vec<u64>);

impl Sites {
    /// Whether the running thread is at one. If not, the log asks about its site.
    pub fn include(&self, what: Spinning, logbook: &mut Logbook, scene: &Scene<'_>) -> bool {
        let stack = Vec::from_iter(scene.stack().take(OMISSION_FRAMES));
        let digest = |hash, &pc| FxBuildHasher.hash_one((hash, scene.modules.offset_of(pc)));
        let site = stack.iter().take(super::SITE_FRAMES).fold(0, digest);
        let is_known = self.0.contains(&site);
        if !is_known {
            logbook.hint(Hint::Spin(what, site, stack));
        }
        is_known
    }
}

#[derive(Default)]
pub struct Spin {
    last: Vec<Load>,
    turn: Vec<Load>,
    /// The turns that have been merged, with the one under way.
    merged: u32,
    /// The atomic that the thread has failed to exchange, if that was its last event.
    contended: Option<u64>,
}

impl Spin {
    /// The thread has done something else than to load.
    pub fn end(&mut self) {
        self.last.clear();
        self.turn.clear();
        (self.merged, self.contended) = (0, None);
    }

    pub fn fail_exchange(&mut self, address: u64) {
        self.end();
        self.contended = Some(address);
    }

    pub fn contends_for(&self, address: u64) -> bool {
        self.contended == Some(address)
    }

    pub fn add(&mut self, load: Load) {
        if self.turn.len() >= MOST_LOADS {
            self.end();
        }
        (self.merged, self.contended) = (0, None);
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

    /// Gives the events in a turn, if the loop has no end of its own.
    pub fn pause(&mut self, is_the_librarys: impl FnOnce() -> bool) -> Option<u32> {
        if self.turn.is_empty() {
            return None;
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
        if repeats && is_the_librarys() {
            if merged == MOST_TURNS {
                return Some(self.last.len() as u32);
            }
            self.merged = merged + 1;
        }
        None
    }
}
