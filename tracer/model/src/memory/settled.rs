//! The model in long bursts, where each access reads or follows the newest store, and goes last in S.
//!
//! No such access can break a rule. When the bursts end, all that came before is made visible, so that no
//! later access falls behind it. The bursts therefore keep no history and move no clock: a location that
//! they touch has just a value, and is called *settled*. What that gives up is every stale read of a store
//! that was overwritten before their end. Only the analyzer works out what happens before what in them.

use c11trace_format::{Age, LocationId, ThreadId};

use super::Memory;
use super::access::{Access, Intent};
use super::clock::Clock;
use super::locations::Action;

/// The one store of a location.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub struct Settled {
    pub(super) value: u128,
    /// The threads that have seen that, by the low bits of their slots.
    seen_by: u32,
}

#[inline(always)]
fn bit(thread: ThreadId) -> u32 {
    1 << (thread.0 % 32)
}

impl Settled {
    #[inline(always)]
    pub(super) fn new(value: u128) -> Self {
        Self { value, seen_by: 0 }
    }

    /// Its value.
    #[inline(always)]
    pub fn value(&self) -> u128 {
        self.value
    }

    /// Makes an access. A weak compare-exchange that could succeed fails if `spuriously` says so.
    #[inline(always)]
    pub fn access(
        &mut self,
        me: ThreadId,
        intent: Intent<'_>,
        spuriously: impl FnOnce() -> bool,
    ) -> Access {
        let (value, reads) = (self.value, intent.action() != Action::Store);
        let (order, written) = intent.effect(value, spuriously);
        let changes = written.is_some_and(|new| new != value);
        let progress = changes | (reads & (self.seen_by & bit(me) == 0));
        self.seen_by = if changes { 0 } else { self.seen_by } | bit(me);
        if let Some(new) = written {
            self.value = new;
        }
        Access { order, value, age: reads.then_some(Age(0)), written, stale: false, progress }
    }
}

impl Memory {
    /// Begins the long bursts, or ends them. No event before either can be passed in S.
    pub fn set_bursts(&mut self, begin: bool) {
        self.is_in_bursts = begin;
        self.close_places();
        self.make_visible(self.now);
        self.bursts_ended_at = self.now;
    }

    /// Whether every access must be to a [`Settled`] location, and no fence need be made.
    #[inline(always)]
    pub fn is_in_bursts(&self) -> bool {
        self.is_in_bursts
    }

    /// Nothing unless it is settled.
    #[inline(always)]
    pub fn settled(&mut self, location: LocationId) -> Option<&mut Settled> {
        self.locations.settled(location.0 as usize)
    }

    /// Leaves a location only its newest store, and gives that one's age.
    #[inline(never)]
    pub fn settle(&mut self, location: LocationId) -> Age {
        let (at, age) = (location.0 as usize, self.newest(location));
        let (locations, value) = (&self.locations, self.locations.value(at));
        let logged = locations.at_newest(at).map(|entry| entry.thread);
        let visits = locations.history(at).into_iter().flat_map(|history| &history.visits);
        let visitors = visits.filter(|it| it.last_value == Some(value as u64)).map(|it| it.thread);
        let seen_by = logged.chain(visitors).fold(0, |all, thread| all | bit(thread));
        self.locations.start_settled(at, Settled { value, seen_by });
        age
    }

    /// Gives a settled location a history again, which begins with its store.
    #[inline(always)]
    pub(super) fn unsettle(&mut self, location: LocationId) {
        if let Some(&mut Settled { value, .. }) = self.settled(location) {
            self.start_history(location, value, Clock::default(), 0);
        }
    }
}
