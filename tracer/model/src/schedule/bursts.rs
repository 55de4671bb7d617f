//! Once an execution is long it has had its fill of fine interleavings, and deep states matter more.
//!
//! It then runs in long bursts, in which every read takes the newest store, and which cost a fraction.
//! The strategy has it back for a *stretch* now and then, and whenever a thread comes to an atomic access
//! that the bursts have not seen, so that code which runs once late is explored too. A step of a stretch
//! costs in proportion to the threads, so stretches are budgeted by that cost.

use c11trace_format::{Action, Options, Pc};
use rustc_hash::FxHashSet;

use super::strategy::Burst;
use super::{LONG_RUN, Scheduler};

/// The steps of a stretch that comes in its turn, and those of the bursts before it.
const STRETCH: u64 = 1 << 10;
const GAP: u64 = 1 << 17;
/// The steps of one for a new access. Such stretches take at most one step in so many.
const NEWS_STRETCH: u64 = 1 << 8;
const NEWS_RARITY: u64 = 8;
/// With each so many threads, a step of the strategy counts once more.
const THREADS_IN_A_UNIT: usize = 16;
/// The accesses that are recognised at once.
const RECENT: usize = 256;

pub struct Bursts {
    is_allowed: bool,
    pub is_on: bool,
    pub strategy: Burst,
    /// What the present stretch may still cost, and the step up to which that is counted.
    left: u64,
    counted_to: u64,
    /// The step at which the next stretch is due.
    due_at: u64,
    /// The accesses that the bursts have seen, and what the stretches for them have cost.
    sites: FxHashSet<Pc>,
    recent: Box<[u64; RECENT]>,
    news_cost: u64,
}

impl Bursts {
    pub fn new(options: &Options, now: u64) -> Self {
        Self {
            is_allowed: options.has_bursts(),
            is_on: false,
            strategy: Burst::LONG,
            left: LONG_RUN,
            counted_to: now,
            due_at: 0,
            sites: FxHashSet::default(),
            recent: vec![0; RECENT].try_into().expect("it has that length"),
            news_cost: 0,
        }
    }

    /// Whether the bursts are to be on, at a step with so many threads that can run.
    fn are_due(&mut self, now: u64, threads: usize) -> bool {
        let steps = now - std::mem::replace(&mut self.counted_to, now);
        if !self.is_on {
            self.left =
                self.left.saturating_sub(steps * (threads / THREADS_IN_A_UNIT).max(1) as u64);
        } else if now >= self.due_at {
            self.left = STRETCH;
        }
        if now >= self.due_at && self.left > 0 {
            self.due_at = now + GAP;
        }
        self.left == 0
    }
}

impl Scheduler {
    /// Whether the execution is in its long bursts. That changes only in [`Self::decide`].
    #[inline(always)]
    pub fn is_in_bursts(&self) -> bool {
        self.bursts.is_on
    }

    /// Whether an atomic access is in the bursts, needs no [`Self::see_access`], and its step no decision.
    #[inline(always)]
    pub fn lets_pass(&self, pc: Pc) -> bool {
        self.bursts.is_on
            && self.counts.steps + 1 < self.ask_at.min(self.spins_at)
            && self.has_just_seen(pc)
    }

    #[inline(always)]
    fn has_just_seen(&self, pc: Pc) -> bool {
        self.bursts.recent[pc.0 as usize % RECENT] == pc.0
    }

    /// Comes before the step of an atomic access.
    #[inline(always)]
    pub fn see_access(&mut self, pc: Pc) {
        if self.bursts.is_on && !self.has_just_seen(pc) {
            self.look_up_access(pc);
        }
    }

    #[inline(never)]
    fn look_up_access(&mut self, pc: Pc) {
        let (age, bursts) = (self.age(), &mut self.bursts);
        bursts.recent[pc.0 as usize % RECENT] = pc.0;
        if bursts.sites.insert(pc) && bursts.news_cost * NEWS_RARITY <= age {
            (bursts.left, bursts.news_cost) = (NEWS_STRETCH, bursts.news_cost + NEWS_STRETCH);
            self.ask_at = 0;
        }
    }

    /// Begins or ends the bursts, if it is time.
    #[inline(always)]
    pub(super) fn consider_bursts(&mut self) {
        let is_due = self.bursts.is_on || self.is_review_due();
        if self.script.is_some() || (self.bursts.is_allowed && is_due) {
            self.decide_on_bursts();
        }
    }

    #[inline(never)]
    fn decide_on_bursts(&mut self) {
        let is_on = match &mut self.script {
            Some(script) => script.bursts(self.point).unwrap_or(self.bursts.is_on),
            None => self.bursts.are_due(self.counts.steps, self.runnable.len()),
        };
        if is_on != self.bursts.is_on {
            self.recorder.add(self.point, Action::Bursts(is_on));
            (self.bursts.is_on, self.turn_ends) = (is_on, 0);
        }
    }
}
