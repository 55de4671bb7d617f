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
}

impl ReadPolicy {
    pub fn new(reads: Reads, rng: &mut Rng) -> Self {
        Self { reads, mixed: Mixed::new(rng) }
    }

    pub fn may_be_stale(&self) -> bool {
        self.reads != Reads::Newest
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
            Reads::Auto => strategy.read(thread, read, self.mixed, rng),
            Reads::Newest => Pick::Newest,
            Reads::Oldest => Pick::Oldest,
            Reads::Uniform => Pick::Uniform(rng.u32(..)),
            Reads::Mixed => self.mixed.pick(read, rng),
        }
    }
}
