//! The paper's clock rules for happens-before.
//!
//! Time counts atomic accesses and releases across all threads. Lane 0 of a clock holds the key of
//! the last seq_cst fence that is known, and each thread has a lane after it.

use c11trace_format::{Order, ThreadId};

use super::clock::Clock;

/// The lane of seq_cst fences.
pub const FENCE_LANE: usize = 0;

#[inline(always)]
pub fn lane_of(thread: ThreadId) -> usize {
    thread.index() + 1
}

/// The last seq_cst fence that a thread was found to know.
#[derive(Clone, Copy, Debug, Default)]
pub struct Binding {
    /// Its fence lane and the fences' version, for as long as that stays right.
    pub valid_for: (u32, u32),
    /// The fence's time and place, or zeros for none.
    pub time: u32,
    pub place: u32,
}

/// A store, as one that reads it needs to know it.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub released: &'a Clock,
    pub time: u32,
    pub lane: usize,
    pub seq_cst: bool,
}

/// One thread's clocks.
#[derive(Clone, Debug, Default)]
pub struct Thread {
    /// What happens before its next step. Its own lane is current only after a release.
    pub clock: Clock,
    /// `clock` at its latest release fence.
    at_release_fence: Clock,
    /// What its relaxed loads have read.
    for_acquire_fence: Clock,
    /// Under `cpp11`, what seq_cst fences put before its next step.
    pub fenced: Clock,
    /// The time of the latest store that it has read, and that S need not put before its next step.
    pub unsynchronised: u32,
    pub binding: Binding,
    /// The time of its creation. Earlier stores with its lane were another thread's.
    pub born: u32,
    pub live: bool,
    /// The thread whose end it is waiting for, with no time limit.
    pub joining: Option<ThreadId>,
}

impl Thread {
    pub fn starting_from(clock: Clock, born: u32) -> Self {
        Self { clock, born, live: true, ..Self::default() }
    }

    /// Whether a seq_cst load of a store may take it before other threads can see it, as from x86's store
    /// buffer. Such a load puts nothing in S after that store.
    #[inline(always)]
    pub fn forwards(&self, me: ThreadId, store: Source<'_>) -> bool {
        !store.seq_cst & (store.lane == lane_of(me)) & (store.time > self.born)
    }

    /// An atomic access that may read a store. If it `writes`, this gives what its own store releases.
    #[inline(always)]
    pub fn access(
        &mut self,
        me: ThreadId,
        now: u32,
        order: Order,
        read: Option<Source<'_>>,
        writes: bool,
    ) -> Option<Clock> {
        let Some(Source { released, time, lane, seq_cst }) = read else {
            return if writes { Some(self.publish(me, order, now)) } else { None };
        };
        // [atomics.order]/2 and [atomics.fences]/4: a read synchronises at once if it acquires, and
        // otherwise at the thread's next acquire fence.
        if order.acquires() { &mut self.clock } else { &mut self.for_acquire_fence }.join(released);
        // To acquire a seq_cst store is not enough for it to strongly happen before the next step.
        let is_ordered = (seq_cst & (order == Order::SeqCst)) || lane == lane_of(me);
        if !is_ordered && self.clock.get(lane) < time + u32::from(seq_cst) {
            self.unsynchronised = self.unsynchronised.max(time);
        }
        if !writes {
            return None;
        }
        // [intro.races]/5: it continues every release sequence of the store that it reads.
        let own = if order.releases() { self.release(me, now) } else { &self.at_release_fence };
        Some(if own.is_narrow() & released.is_narrow() {
            own.joined_narrow(released)
        } else {
            own.joined(released)
        })
    }

    /// [atomics.fences]/3: a write that does not release publishes the latest release fence.
    #[inline(always)]
    pub fn publish(&mut self, me: ThreadId, order: Order, now: u32) -> Clock {
        if order.releases() { self.release(me, now) } else { &self.at_release_fence }.clone()
    }

    /// The clock at a release.
    #[inline(always)]
    pub fn release(&mut self, me: ThreadId, now: u32) -> &Clock {
        self.clock.release(lane_of(me), now);
        &self.clock
    }

    #[inline]
    pub fn acquire_fence(&mut self) {
        self.clock.join(&self.for_acquire_fence);
    }

    #[inline]
    pub fn release_fence(&mut self, me: ThreadId, now: u32) {
        self.at_release_fence = self.release(me, now).clone();
    }
}
