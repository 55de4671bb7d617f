//! The default for a program that runs by itself: one of the other strategies, by the seed.
//!
//! Once an execution is long it has had its fill of fine interleavings, and deep states matter more.
//! It then runs in long bursts with few stale reads, and returns to the strategy for a stretch now and
//! then. `c11run` has a portfolio of its own, which learns across executions.

use c11trace_format::{ThreadId, options};
use fastrand::Rng;

use super::burst::Burst;
use super::{Mixed, Moment, Operation, Pick, Strategy, Turn, named};
use crate::schedule::LONG_RUN;

/// Of every `PERIOD` steps in a long execution, the first `STRETCH` belong to the strategy.
const PERIOD: u64 = 1 << 16;
const STRETCH: u64 = 1 << 11;

pub struct Portfolio {
    member: Box<dyn Strategy>,
    long: Burst,
}

impl Portfolio {
    pub fn new(length: u32, rng: &mut Rng) -> Self {
        let members = &options::Strategy::ALL[1..];
        let member = named(members[rng.usize(..members.len())], length, rng);
        Self { member, long: Burst::LONG }
    }
}

impl Strategy for Portfolio {
    fn next(&mut self, moment: &mut Moment<'_>) -> Turn {
        if moment.step > LONG_RUN && moment.step % PERIOD >= STRETCH {
            return Turn { is_cruising: true, ..self.long.next(moment) };
        }
        let turn = self.member.next(moment);
        Turn { steps: turn.steps.min(STRETCH as u32), ..turn }
    }

    fn read(&mut self, thread: ThreadId, read: Operation, mixed: Mixed, rng: &mut Rng) -> Pick {
        self.member.read(thread, read, mixed, rng)
    }

    fn spawned(&mut self, thread: ThreadId, rng: &mut Rng) {
        self.member.spawned(thread, rng);
    }
}
