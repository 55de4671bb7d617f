//! The `reads` option: a rule for which store to read, in place of the strategy's own.

use c11trace_format::ThreadId;
use c11trace_format::options::Reads;
use fastrand::Rng;

use super::strategy::Strategy;
use super::{Kind, Operation};
use crate::memory::Pick;

/// The newest store for some reads, and the oldest or any for the others.
#[derive(Clone, Copy)]
pub struct Mixed {
    /// One read in this many is free to be stale. It is a power of two.
    odds: u32,
    /// Unless this is 0, the reads at one site are all treated alike, by a hash with it. A bug often
    /// needs one load to lag every time while the rest keep up.
    salt: u64,
}

impl Mixed {
    pub fn new(rng: &mut Rng) -> Self {
        if rng.u8(..3) == 0 {
            Self { odds: [2, 2, 4, 8][rng.usize(..4)], salt: 0 }
        } else {
            Self { odds: 2, salt: rng.u64(1..) }
        }
    }

    #[inline]
    pub fn pick(self, read: Operation, rng: &mut Rng) -> Pick {
        let dice = rng.u64(..);
        // The low bits of an address are the same wherever the module is loaded.
        let fate = if self.salt == 0 {
            dice
        } else {
            Rng::with_seed(self.salt ^ read.pc.0 & 0xFFF).u64(..)
        };
        match (fate as u32 & (self.odds - 1), fate >> 31 & 1) {
            (0, 0) if read.kind == Kind::Load => Pick::Oldest,
            (0, _) => Pick::Uniform((dice >> 32) as u32),
            _ => Pick::Newest,
        }
    }
}

pub struct ReadPolicy {
    reads: Reads,
    mixed: Mixed,
    is_cruising: bool,
    /// How many more reads take the newest store with no draw.
    newest_reads: u32,
}

/// While a strategy cruises, about one read in this many is free to be stale.
const RARELY: u32 = 64;

impl ReadPolicy {
    pub fn new(reads: Reads, rng: &mut Rng) -> Self {
        Self { reads, mixed: Mixed::new(rng), is_cruising: false, newest_reads: 0 }
    }

    /// Takes in the strategy's latest turn.
    #[inline(always)]
    pub fn set_cruising(&mut self, is_cruising: bool) {
        self.is_cruising = is_cruising;
        self.newest_reads *= u32::from(is_cruising);
    }

    /// Whether the next read is one of those that take the newest store with no draw.
    #[inline(always)]
    pub fn takes_newest(&mut self) -> bool {
        self.newest_reads.checked_sub(1).map(|left| self.newest_reads = left).is_some()
    }

    #[inline(always)]
    pub fn pick(
        &mut self,
        strategy: &mut dyn Strategy,
        thread: ThreadId,
        read: Operation,
        rng: &mut Rng,
    ) -> Pick {
        match self.reads {
            Reads::Auto if self.is_cruising => {
                // Any gap is possible, and short ones are the likelier.
                self.newest_reads = rng.u32(..3 * RARELY).min(rng.u32(..3 * RARELY));
                Mixed { odds: 1, salt: 0 }.pick(read, rng)
            }
            Reads::Auto => strategy.read(thread, read, self.mixed, rng),
            Reads::Newest => Pick::Newest,
            Reads::Oldest => Pick::Oldest,
            Reads::Uniform => Pick::Uniform(rng.u32(..)),
            Reads::Mixed => self.mixed.pick(read, rng),
        }
    }
}
