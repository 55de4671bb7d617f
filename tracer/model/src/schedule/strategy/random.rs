//! The C11Tester paper's strategy: any runnable thread at every step, and any allowed store.
//!
//! A run of relaxed or release stores by one thread is not interrupted. Later loads can read any of
//! them, so nothing is lost, and the early ones are no longer favoured. Nor, in most executions, is a
//! run of thread creations: the first thread would otherwise win nearly every race.

use std::hint::select_unpredictable;

use c11trace_format::ThreadId;
use fastrand::Rng;

use super::{Kind, Mixed, Moment, Operation, Pick, Strategy, Turn};

pub struct Random {
    /// Drawn a step ahead, so that the switch does not wait for the generator.
    dice: u32,
    starts_together: bool,
}

impl Random {
    pub fn new(rng: &mut Rng) -> Self {
        Self { dice: rng.u32(..), starts_together: rng.u8(..4) != 0 }
    }
}

impl Strategy for Random {
    fn next(&mut self, moment: &mut Moment<'_>) -> Turn {
        // This test is a coin toss, which costs less computed than mispredicted.
        let in_a_run = ((moment.kinds == [Kind::WeakStore; 2])
            | (self.starts_together & (moment.kinds[1] == Kind::Spawn)))
            & moment.may_stay();
        let thread = select_unpredictable(in_a_run, moment.current, moment.drawn(self.dice));
        self.dice = moment.rng.u32(..);
        Turn::one_step(thread)
    }

    fn read(&mut self, _: ThreadId, _: Operation, _: Mixed, rng: &mut Rng) -> Pick {
        Pick::Uniform(rng.u32(..))
    }
}
