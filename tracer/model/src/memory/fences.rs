//! What seq_cst fences order.
//!
//! A fence leaves a clock: each thread's lane bounds the accesses that it orders, and the fence lane
//! holds its place in S. Under `cpp20` ([atomics.order]/4) that covers all that happens before it or
//! before a fence with an earlier place, and it binds all that happens after it. Under `cpp11`
//! (29.3/4-7) it covers the stores sequenced before those fences, and binds only its own thread.

use c11trace_format::Model;

use super::clock::Clock;
use super::happens_before::{Binding, FENCE_LANE, Thread};
use super::stores::boundary;

#[derive(Clone, Debug)]
pub struct Fence {
    /// What the clocks of threads that know it have in their fence lane, at least. Keys never fall
    /// along S and never change, so an inserted fence shares that of the next one.
    key: u32,
    lane: usize,
    pub time: u32,
    pub orders: Clock,
}

impl Fence {
    #[inline]
    pub fn place(&self) -> u32 {
        self.orders.get(FENCE_LANE)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Fences {
    /// Under `cpp11`, the clock left by the latest.
    pub all: Clock,
    /// Under `cpp20`, each fence that a thread may yet hear of, in the order of S.
    history: Vec<Fence>,
    /// Changes whenever `history` does, other than at its end.
    version: u32,
    pub nothing: Clock,
}

impl Fences {
    /// Adds a fence by `thread`, which has this lane, at a place that is free.
    pub fn add(&mut self, model: Model, thread: &mut Thread, lane: usize, now: u32, place: u32) {
        if model == Model::Cpp11 {
            self.all.set(FENCE_LANE, place);
            self.all.set(lane, now);
            thread.fenced = self.all.clone();
            return;
        }
        let at = boundary(&self.history, |fence| fence.place() < place);
        let key = self.history.get(at).map_or(now, |next| next.key);
        thread.clock.set(FENCE_LANE, key);
        let mut own = thread.clock.advanced(lane, now);
        own.set(FENCE_LANE, place);
        self.history[at..].iter_mut().for_each(|later| later.orders.join(&own));
        own.join(self.before(place));
        self.history.insert(at, Fence { key, lane, time: now, orders: own });
    }

    /// Frees a place, by moving the fences from there on back by one.
    pub fn make_room(&mut self, place: u32) {
        self.version += 1;
        for fence in self.history.iter_mut().rev().take_while(|fence| fence.place() >= place) {
            fence.orders.set(FENCE_LANE, fence.place() + 1);
        }
    }

    /// Under `cpp20`, the clock left by the last fence before a place.
    #[inline]
    pub fn before(&self, place: u32) -> &Clock {
        let count = boundary(&self.history, |fence| fence.place() < place);
        self.history[..count].last().map_or(&self.nothing, |fence| &fence.orders)
    }

    /// The same for a seq_cst access that is inserted, with the last place that is before it. It may pass a
    /// fence that happens before it, and is still bound by that.
    pub fn before_access(&self, place: u32, clock: &Clock) -> (&Clock, u32) {
        match self.last_known(clock).filter(|fence| fence.place() >= place) {
            Some(fence) => (&fence.orders, fence.place()),
            None => (self.before(place), place - 1),
        }
    }

    /// Under `cpp20`, the last fence in S that happens before a thread with this clock. If the window
    /// has dropped that fence, a later one stands in, which only rules more out.
    #[inline]
    pub fn last_known(&self, clock: &Clock) -> Option<&Fence> {
        let key = Some(clock.get(FENCE_LANE)).filter(|&key| key > 0)?;
        let candidates = &self.history[..boundary(&self.history, |fence| fence.key <= key)];
        let known = candidates.iter().rfind(|fence| clock.get(fence.lane) >= fence.time);
        known.or(self.history.first())
    }

    /// The time and place of [that fence](Self::last_known), which seldom change between two accesses.
    #[inline(always)]
    pub fn bind(&self, thread: &mut Thread) -> Binding {
        if thread.binding.valid_for != (thread.clock.get(FENCE_LANE), self.version) {
            thread.binding = self.find_binding(&thread.clock);
        }
        thread.binding
    }

    #[inline(never)]
    fn find_binding(&self, clock: &Clock) -> Binding {
        let (key, known) = (clock.get(FENCE_LANE), self.last_known(clock));
        // Hearing of a later fence with the same key would not show in the lane.
        let last = self.history[..boundary(&self.history, |fence| fence.key <= key)].last();
        let is_final =
            key == 0 || known.zip(last).is_some_and(|(known, last)| known.time == last.time);
        Binding {
            valid_for: if is_final { (key, self.version) } else { (u32::MAX, 0) },
            time: known.map_or(0, |fence| fence.time),
            place: known.map_or(0, Fence::place),
        }
    }

    /// The clock that binds a thread's next access, unless that is seq_cst.
    #[inline]
    pub fn binding<'a>(&'a self, model: Model, thread: &'a Thread) -> &'a Clock {
        match model {
            Model::Cpp11 => &thread.fenced,
            Model::Cpp20 => {
                self.last_known(&thread.clock).map_or(&self.nothing, |fence| &fence.orders)
            }
        }
    }

    pub fn kept(&self) -> usize {
        self.history.len()
    }

    /// Drops the fences that are before one which each thread knows.
    pub fn prune(&mut self, horizon: &Clock) {
        self.version += 1;
        let key = horizon.get(FENCE_LANE);
        self.history.drain(..self.history.partition_point(|fence| fence.key < key));
    }

    /// Drops all but the last `keep`, and gives the place of the first that is left.
    pub fn cut(&mut self, keep: usize) -> u32 {
        self.version += 1;
        self.history.drain(..self.history.len().saturating_sub(keep));
        self.history.first().map_or(0, Fence::place)
    }
}
