//! Strategies choose the thread and the store. Each draws its own parameters from the seed.
//!
//! None has to be fair, though each takes a yield as a reason to run another thread. During a
//! [hold](super::hold) it is shown only the threads that are free.

mod burst;
mod exchanges;
mod lockstep;
mod mixed;
mod pct;
mod pctwm;
mod pos;
mod priorities;
mod random;
mod stall;

pub use burst::Burst;
pub use mixed::Mixed;

use std::hint::select_unpredictable;

use c11trace_format::{ThreadId, options};
use fastrand::Rng;

use super::{Kind, Operation, Thread};
use crate::memory::Pick;

/// A way to explore.
pub trait Strategy {
    /// Chooses a runnable thread. It may be asked again before the turn is over.
    fn next(&mut self, moment: &mut Moment<'_>) -> Turn;

    /// Chooses the store for a read by the running thread.
    fn read(&mut self, _thread: ThreadId, read: Operation, mixed: Mixed, rng: &mut Rng) -> Pick {
        mixed.pick(read, rng)
    }

    /// Learns of a new thread, whose slot may have been used before.
    fn spawned(&mut self, _thread: ThreadId, _rng: &mut Rng) {}
}

/// A thread, and how many steps it may take before the strategy is asked again.
pub struct Turn {
    pub thread: ThreadId,
    pub steps: u32,
}

impl Turn {
    fn one_step(thread: ThreadId) -> Self {
        Self { thread, steps: 1 }
    }

    fn until(thread: ThreadId, step: u64, moment: &Moment<'_>) -> Self {
        let steps = step.saturating_sub(moment.step).min(u32::MAX.into()) as u32;
        Self { thread, steps }
    }
}

/// What a strategy may know when it chooses a thread.
pub struct Moment<'a> {
    /// Never empty.
    pub runnable: &'a [ThreadId],
    pub(super) threads: &'a [Thread],
    /// The thread that ran last.
    pub current: ThreadId,
    /// The kinds of its operations when it was last considered, and now.
    pub kinds: [Kind; 2],
    /// Whether it is about to perform an operation, and has not blocked or ended.
    pub continuing: bool,
    /// Whether it has asked to give way, or is spinning.
    pub yielding: bool,
    /// Yields since any thread made progress.
    pub fruitless_yields: u32,
    pub step: u64,
    /// The low bits of what the last atomic access wrote, or else read.
    pub value: u64,
    pub rng: &'a mut Rng,
}

impl Moment<'_> {
    /// What a runnable thread will do next.
    fn pending(&self, thread: ThreadId) -> Operation {
        self.threads[thread.index()].pending
    }

    /// Whether the running thread is able and willing to go on.
    fn may_stay(&self) -> bool {
        self.continuing & !self.yielding
    }

    /// Whether it is creating a thread.
    fn is_creating(&self) -> bool {
        self.may_stay() && self.kinds[1] == Kind::Spawn
    }

    /// Any runnable thread. One that is yielding is chosen only if it is alone.
    fn any(&mut self) -> ThreadId {
        let dice = self.rng.u32(..);
        self.drawn(dice)
    }

    /// The same, by this fraction of 2^32.
    #[inline(always)]
    fn drawn(&self, dice: u32) -> ThreadId {
        let among = |threads: &[ThreadId]| {
            threads[((u64::from(dice) * threads.len() as u64) >> 32) as usize]
        };
        match self.runnable {
            [first, rest @ ..] if self.yielding && !rest.is_empty() => {
                let thread = among(rest);
                select_unpredictable(thread == self.current, *first, thread)
            }
            all => among(all),
        }
    }
}

/// A number from 1 to below 2^`bits`, with every power of two as likely as the next.
fn any_scale(rng: &mut Rng, bits: u32) -> u32 {
    let low = 1 << rng.u32(..bits);
    rng.u32(low..2 * low)
}

/// The strategy of this name, for an execution of about `length` steps, or of any if that is 0.
pub fn named(name: options::Strategy, length: u32, rng: &mut Rng) -> Box<dyn Strategy> {
    let length = if length == 0 { 16 * any_scale(rng, 8) } else { length };
    match name {
        // `c11run` has a portfolio of its own, which learns across executions.
        options::Strategy::Portfolio => {
            let members = &options::Strategy::ALL[1..];
            named(members[rng.usize(..members.len())], length, rng)
        }
        options::Strategy::Random => Box::new(random::Random::new(rng)),
        options::Strategy::Pct => Box::new(pct::Pct::new(length, rng)),
        options::Strategy::Pctwm => Box::new(pctwm::Pctwm::new(length, rng)),
        options::Strategy::Pos => Box::new(pos::Pos::default()),
        options::Strategy::Burst => or_exchanges(Box::new(burst::Burst::new(rng)), rng),
        options::Strategy::Lockstep => Box::new(lockstep::Lockstep::new(rng)),
        options::Strategy::Stall => or_exchanges(Box::new(stall::Stall::new(rng)), rng),
    }
}

/// The strategies that let one thread wait while others run on do so, for half of the seeds, at compare-exchanges.
fn or_exchanges(strategy: Box<dyn Strategy>, rng: &mut Rng) -> Box<dyn Strategy> {
    if rng.bool() { Box::new(exchanges::Exchanges::after(strategy, rng)) } else { strategy }
}
