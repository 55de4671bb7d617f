//! Stalls: one thread is stalled at one site while the others run, as when it is descheduled.
//!
//! Chance goes by site and not by step, so that code which runs once is stalled as often as a busy
//! loop. The thread is let go when no other gets anywhere, or after a time; then another may be stalled.

use c11trace_format::{Pc, ThreadId};
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::{Moment, Strategy, Turn, any_scale};

struct Stalled {
    thread: ThreadId,
    until: u64,
}

pub struct Stall {
    /// A thread's first arrival at a site stalls it once in this many times; later ones less often.
    odds: u32,
    /// The others switch once in this many steps.
    switch_odds: u32,
    /// How many fruitless yields the others make before it is let go.
    max_yields: u32,
    arrivals: FxHashMap<(ThreadId, Pc), u32>,
    /// Only slots that leave this remainder by this divisor are stalled. A busy thread would otherwise
    /// take most of the stalls.
    victims: (u16, u16),
    /// By slot, whether a thread has yet to take a step. Stalling it then would only start it late.
    fresh: Vec<bool>,
    stalled: Option<Stalled>,
}

impl Stall {
    pub fn new(rng: &mut Rng) -> Self {
        let divisor = [1, 2, 2, 2, 3][rng.usize(..5)];
        let bits = [5, 5, 5, 10][rng.usize(..4)];
        Self {
            odds: [2, 3, 4, 8, 24][rng.usize(..5)],
            switch_odds: [1, 1, 2, 8][rng.usize(..4)],
            max_yields: 2 * any_scale(rng, bits),
            arrivals: FxHashMap::default(),
            victims: (rng.u16(..divisor), divisor),
            fresh: Vec::new(),
            stalled: None,
        }
    }

    fn consider_stalling(&mut self, moment: &mut Moment<'_>) {
        let operation = moment.pending(moment.current);
        if moment.current.0 % self.victims.1 != self.victims.0 {
            return;
        }
        let arrivals = self.arrivals.entry((moment.current, operation.pc)).or_default();
        *arrivals = arrivals.saturating_add(1);
        if self.stalled.is_none() && moment.rng.u32(..self.odds.saturating_mul(*arrivals)) == 0 {
            let steps =
                if moment.rng.u8(..4) == 0 { any_scale(moment.rng, 9).into() } else { 1 << 16 };
            self.stalled = Some(Stalled { thread: moment.current, until: moment.step + steps });
        }
    }
}

impl Strategy for Stall {
    fn next(&mut self, moment: &mut Moment<'_>) -> Turn {
        // Stalling a thread as it creates another only runs them in turn, which others do often enough.
        if moment.is_creating() {
            return Turn::one_step(moment.current);
        }
        let fresh = std::mem::take(&mut self.fresh[moment.current.index()]);
        if moment.may_stay() && moment.runnable.len() > 1 && !fresh {
            self.consider_stalling(moment);
        }
        let stuck = moment.runnable.len() == 1 || moment.fruitless_yields > self.max_yields;
        if let Some(stalled) = self.stalled.take_if(|stalled| stuck || moment.step >= stalled.until)
        {
            let can_run = moment.runnable.contains(&stalled.thread);
            return Turn::one_step(if can_run { stalled.thread } else { moment.any() });
        }
        let stalled = self.stalled.as_ref().map(|stalled| stalled.thread);
        if moment.may_stay()
            && stalled != Some(moment.current)
            && moment.rng.u32(..self.switch_odds) != 0
        {
            return Turn::one_step(moment.current);
        }
        // With a yielding thread as the only other, `any` would give the stalled one every time.
        moment.yielding &= stalled.is_none() || moment.runnable.len() > 2;
        moment.yielding &= stalled != Some(moment.current);
        let thread =
            std::iter::repeat_with(|| moment.any()).find(|&thread| Some(thread) != stalled);
        Turn::one_step(thread.expect("the draws never end"))
    }

    fn spawned(&mut self, thread: ThreadId, _: &mut Rng) {
        self.fresh.resize(self.fresh.len().max(thread.index() + 1), true);
        self.fresh[thread.index()] = true;
    }
}
