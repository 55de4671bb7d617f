//! Holds: a yield is only a hint, and the thread that it waits for may have been preempted.
//!
//! Now and then, as a thread yields or takes a short sleep, all the threads that have work to do are
//! held. The waiter goes on by itself, into the slow path that follows its spinning. New threads may
//! be held from their creation. Held threads stay
//! runnable, and are let go when no other can run or after a number of steps, so spin loops still end.
//!
//! When the waiter gives up its spin and is about to sleep, the hold may turn round. The others then run first,
//! and what the waiter saw before its spin is as far out of date as it can be. A thread that has made a promise
//! is held likewise, so that the others can act on that.

use c11trace_format::{Action, Options, ThreadId};
use fastrand::Rng;

use super::Scheduler;
use super::script::Point;

/// The steps that a hold may last, for a seed to choose from. Real locks spin from a few times to
/// ten thousand, and a spin that never gives up uses them all.
const LENGTHS: [u32; 6] = [256, 256, 2048, 2048, 2048, 1 << 15];
/// Holds take at most one step in this many, apart from the first few.
const RARITY: u64 = 32;
const FIRST_STEPS: u64 = 1 << 16;

#[derive(Default)]
pub struct Holds {
    /// One chance in this many begins a hold; 0 for none.
    odds: u32,
    length: u32,
    /// The length of one that begins as a thread is created, if any does.
    at_spawn: Option<u32>,
    /// Whether a thread has waited during the present one.
    is_felt: bool,
    began: u64,
    /// The step at which the present one ends, or 0.
    ends: u64,
    /// The steps that all have taken, and the step before which no other begins.
    spent: u64,
    next: u64,
    /// During a hold, the runnable threads that are not held.
    pub free: Vec<ThreadId>,
}

impl Holds {
    pub fn new(options: &Options, rng: &mut Rng) -> Self {
        let odds = [0, 0, 0, 1, 3, 12][rng.usize(..6)] * u32::from(options.hold);
        let length = LENGTHS[rng.usize(..LENGTHS.len())];
        // A short one lets the new thread join in at any point of its creator's work.
        let short = rng.u32(1..=options.length.clamp(32, 2048));
        let at_spawn = [length, short].get(rng.usize(..8)).copied().filter(|_| options.hold);
        Self { odds, length, at_spawn, ..Self::default() }
    }

    /// Whether one has begun and not been wound up. It may have run out.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.ends != 0
    }
}

impl Scheduler {
    /// Comes before [`Self::decide`] at a yield, or before a thread is suspended for a short wait.
    /// Says whether this is the first wait of a hold.
    pub fn offer_hold(&mut self, blocking: bool) -> bool {
        self.consider_hold(self.holds.odds, self.holds.length, blocking);
        self.is_holding() && !std::mem::replace(&mut self.holds.is_felt, true)
    }

    /// Comes as the running thread is about to join a queue. If this says so, it is held and must give way.
    pub fn offer_turn_round(&mut self) -> bool {
        let is_possible =
            self.is_holding() && self.holds.is_felt && self.holds.free.len() < self.runnable.len();
        let is_calm = self.is_calm;
        let turns =
            is_possible && self.alternative(2, |rng| u32::from(!is_calm && rng.bool())) == 1;
        if turns {
            let free = std::mem::take(&mut self.holds.free);
            self.holds.free =
                self.runnable.iter().copied().filter(|it| !free.contains(it)).collect();
        }
        turns
    }

    /// Comes once a new thread is runnable. It joins any that are held.
    pub(super) fn hold_child(&mut self, child: ThreadId) {
        self.holds.free.retain(|&free| free != child);
        let length = self.holds.at_spawn;
        self.consider_hold(length.is_some().into(), length.unwrap_or(0), true);
    }

    /// A thread may yield and then, `later` in the same step, block or create another.
    fn consider_hold(&mut self, odds: u32, length: u32, later: bool) {
        let now = self.counts.steps;
        if self.is_holding() || ((odds == 0 || self.is_calm) && self.script.is_none()) {
            return;
        }
        self.end_hold();
        let is_free =
            |&thread: &ThreadId| thread == self.current || self.threads[thread.index()].spinning;
        if self.runnable.iter().all(is_free) {
            return;
        }
        let point = Point { decision: self.point.decision + u32::from(later), ..self.point };
        let chosen = match &mut self.script {
            Some(script) => script.hold(point),
            None => (now >= self.holds.next && self.rng.u32(..odds) == 0).then_some(length),
        };
        let Some(steps) = chosen else { return };
        self.holds.free = self.runnable.iter().copied().filter(is_free).collect();
        self.begin_hold(point, steps);
    }

    /// Comes once the running thread has made a promise, and before its next step.
    pub fn hold_promiser(&mut self, is_wanted: bool) {
        let point = Point { decision: self.point.decision + 1, ..self.point };
        let chosen = match &mut self.script {
            Some(script) => script.hold(point),
            None => is_wanted
                .then(|| [self.rng.u32(2..16), self.holds.length, LENGTHS[0]][self.rng.usize(..3)]),
        };
        let Some(steps) = chosen else { return };
        self.end_hold();
        self.holds.free = self.runnable.iter().copied().filter(|&it| it != self.current).collect();
        self.begin_hold(point, steps);
        self.holds.is_felt = true;
    }

    fn begin_hold(&mut self, point: Point, steps: u32) {
        let now = self.counts.steps;
        (self.holds.began, self.holds.ends) = (now, now + u64::from(steps).clamp(1, FIRST_STEPS));
        self.recorder.add(point, Action::Hold(steps));
        self.holds.is_felt = false;
    }

    /// Whether some threads are being held.
    #[inline]
    pub fn is_holding(&self) -> bool {
        self.counts.steps < self.holds.ends
    }

    /// Whether [`Self::resume`] would have to let them go.
    pub fn only_held_can_run(&self) -> bool {
        self.is_holding() && self.holds.free.is_empty()
    }

    /// The threads to choose from.
    #[inline(always)]
    pub(super) fn candidates(&self) -> &[ThreadId] {
        if self.holds.is_open() { &self.holds.free } else { &self.runnable }
    }

    /// Winds up the last hold, if that is still to do.
    pub(super) fn end_hold(&mut self) {
        let (now, holds) = (self.counts.steps, &mut self.holds);
        if holds.is_open() {
            holds.spent += now.min(holds.ends) - holds.began;
            // A waiter that outlasts a hold may never give up, and another would only cost time.
            if now >= holds.ends || holds.spent > FIRST_STEPS {
                holds.next = RARITY * holds.spent;
            }
            holds.ends = 0;
        }
    }
}
