//! Bursts: any thread, for a run of steps whose length is drawn from every scale.
//!
//! Switching at every step keeps queues shallow and threads abreast. Long runs fill the queues, and
//! the short ones between them stop a thread in the middle of an operation.

use fastrand::Rng;

use super::{Moment, Strategy, Turn, any_scale};

pub struct Burst {
    shortest: u32,
    /// The longest burst is 2^`bits` times the shortest.
    bits: u32,
    ends: u64,
}

impl Burst {
    /// Bursts of hundreds to tens of thousands of steps, the longest of which are like a time slice.
    pub const LONG: Self = Self { shortest: 128, bits: 9, ends: 0 };

    pub fn new(rng: &mut Rng) -> Self {
        Self { shortest: 1, bits: rng.u32(3..=11), ends: 0 }
    }
}

impl Strategy for Burst {
    fn next(&mut self, moment: &mut Moment<'_>) -> Turn {
        if moment.may_stay() && moment.step < self.ends {
            return Turn::until(moment.current, self.ends, moment);
        }
        self.ends = moment.step + u64::from(self.shortest * any_scale(moment.rng, self.bits));
        Turn::until(moment.any(), self.ends, moment)
    }
}
