//! The rule for reads that most strategies share.

use fastrand::Rng;

use crate::memory::Pick;
use crate::schedule::{Kind, Operation};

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
            Self::one_in([2, 2, 4, 8][rng.usize(..4)])
        } else {
            Self { odds: 2, salt: rng.u64(1..) }
        }
    }

    fn one_in(odds: u32) -> Self {
        Self { odds, salt: 0 }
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
