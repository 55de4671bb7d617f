//! The `reads` option: a rule for which store to read, in place of the strategy's own.

use c11trace_format::ThreadId;
use c11trace_format::options::Reads;
use fastrand::Rng;

use super::Operation;
use super::strategy::{Mixed, Strategy};
use crate::memory::Pick;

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
                Mixed::one_in(1).pick(read, rng)
            }
            Reads::Auto => strategy.read(thread, read, self.mixed, rng),
            Reads::Newest => Pick::Newest,
            Reads::Oldest => Pick::Oldest,
            Reads::Uniform => Pick::Uniform(rng.u32(..)),
            Reads::Mixed => self.mixed.pick(read, rng),
        }
    }
}
