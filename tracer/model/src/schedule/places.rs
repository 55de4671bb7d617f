//! Chooses where in S a seq_cst access or fence goes.

use c11trace_format::Action;
use c11trace_format::options::Reads;
use fastrand::Rng;

use super::{LONG_RUN, Scheduler};
use crate::memory::Place;

/// How often an execution asks for a place before the end.
pub struct PlacePolicy {
    /// For one event in this many; 0 for none.
    odds: u32,
    /// Whether it then always asks for the earliest, or half of the time.
    earliest: bool,
}

impl PlacePolicy {
    /// A bug may need a whole run of one thread's events to be early, so the odds are short.
    pub fn new(reads: Reads, rng: &mut Rng) -> Self {
        let (odds, earliest) = ([1, 1, 2, 2, 4, 0][rng.usize(..6)], rng.bool());
        match reads {
            Reads::Newest => Self { odds: 0, earliest },
            Reads::Oldest => Self { odds: 1, earliest: true },
            _ => Self { odds, earliest },
        }
    }
}

impl Scheduler {
    /// Where the running thread's seq_cst event should go, given [`may_insert`](crate::Memory::may_insert).
    /// Ask before [`Self::pick`]. Unless it is the end, follow it with [`Self::did_place`].
    #[inline(always)]
    pub fn place(&mut self, may_insert: bool) -> Place {
        if (may_insert || self.script.is_some()) && !self.bursts.is_on {
            self.choose_place()
        } else {
            Place::Last
        }
    }

    #[inline(never)]
    fn choose_place(&mut self) -> Place {
        self.placed_at = self.point;
        if let Some(script) = &mut self.script {
            return match std::mem::take(&mut self.prescribed.passed) {
                0 => script.place(self.point),
                passed => Place::Passing(passed),
            };
        }
        let PlacePolicy { odds, earliest } = self.places;
        let odds = odds * if self.age() > LONG_RUN { 64 } else { 1 };
        if odds == 0 || self.spinning || self.is_calm || self.rng.u32(..odds) != 0 {
            Place::Last
        } else if earliest || self.rng.bool() {
            Place::Earliest
        } else {
            Place::Uniform(self.rng.u32(..))
        }
    }

    /// Takes note of how many events in S it passed.
    pub fn did_place(&mut self, passed: u32) {
        if passed > 0 {
            self.recorder.add(self.placed_at, Action::Insert(passed));
        }
        if let Some(script) = &mut self.script {
            script.did_place(self.placed_at, passed > 0);
        }
    }
}
