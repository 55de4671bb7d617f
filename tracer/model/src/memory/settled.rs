//! The model in long bursts, where each access reads or follows the newest store, and goes last in S.
//!
//! No such access can break a rule, and none to come may fall behind it. So a location keeps one store, and
//! is called *settled*. What that gives up is any stale read across a burst that has touched the location.

use c11trace_format::{Age, LocationId, ThreadId};

use super::access::{Access, Intent, Site};
use super::clock::Clock;
use super::{Memory, locations};

/// What most settled stores do without.
#[derive(Clone, Debug, Default)]
struct Extra {
    released: Clock,
    high_bits: u64,
}

/// The one store of a location.
#[derive(Clone, Debug)]
pub struct Settled {
    low_bits: u64,
    extra: Option<Box<Extra>>,
    /// The threads that have seen its value, by the low bits of their slots.
    seen_by: u32,
    /// Its other values are free, which spares a [`Form`](locations) a word for its tag.
    _spare: bool,
}

#[inline(always)]
fn bit(thread: ThreadId) -> u32 {
    1 << (thread.0 % 32)
}

impl Settled {
    #[inline(always)]
    pub fn new(value: u128, released: Option<&Clock>, seen_by: u32) -> Self {
        let (released, high_bits) = (released.filter(|clock| !clock.is_empty()), (value >> 64) as u64);
        let extra = (released.is_some() || high_bits != 0)
            .then(|| Box::new(Extra { released: released.cloned().unwrap_or_default(), high_bits }));
        Self { low_bits: value as u64, extra, seen_by, _spare: false }
    }

    #[inline(always)]
    pub fn value(&self) -> u128 {
        u128::from(self.extra.as_ref().map_or(0, |extra| extra.high_bits)) << 64 | u128::from(self.low_bits)
    }

    #[inline(always)]
    pub fn released(&self) -> Option<&Clock> {
        self.extra.as_ref().map(|extra| &extra.released)
    }

    /// Puts a store in its place, which releases `own` and may continue its release sequences.
    #[inline(always)]
    fn replace(&mut self, value: u128, own: Option<&Clock>, continues: bool) {
        self.low_bits = value as u64;
        if self.extra.is_none() && own.is_none() && value >> 64 == 0 {
            return;
        }
        let extra = self.extra.get_or_insert_with(new_extra);
        extra.high_bits = (value >> 64) as u64;
        match (own, continues) {
            (Some(own), true) => extra.released.join(own),
            (Some(own), false) => extra.released.assign(own),
            (None, true) => {}
            (None, false) => extra.released.assign(&Clock::default()),
        }
    }
}

#[cold]
fn new_extra() -> Box<Extra> {
    Box::default()
}

impl Memory {
    /// Begins the long bursts, or ends them. No event before either can be passed in S.
    pub fn set_bursts(&mut self, begin: bool) {
        self.is_in_bursts = begin;
        self.close_places();
    }

    /// Whether every access must be a [`Self::settled_access`].
    #[inline(always)]
    pub fn is_in_bursts(&self) -> bool {
        self.is_in_bursts
    }

    /// Leaves a location only its newest store, and gives that one's age unless it was settled already.
    #[inline(always)]
    pub fn settle(&mut self, location: LocationId) -> Option<Age> {
        self.locations.settled(location.0 as usize).is_none().then(|| self.drop_history(location))
    }

    #[inline(never)]
    fn drop_history(&mut self, location: LocationId) -> Age {
        let (at, age) = (location.0 as usize, self.newest(location));
        let (locations, value) = (&self.locations, self.locations.value(at));
        let logged = locations.at_newest(at).map(|entry| entry.thread);
        let visits = locations.history(at).into_iter().flat_map(|history| &history.visits);
        let visitors = visits.filter(|it| it.last_value == Some(value as u64)).map(|it| it.thread);
        let seen_by = logged.chain(visitors).fold(0, |all, thread| all | bit(thread));
        let settled = Settled::new(value, locations.released_by_newest(at), seen_by);
        self.locations.start_settled(at, settled);
        age
    }

    /// Gives a settled location a history again, which begins with its store.
    #[inline(always)]
    pub(super) fn unsettle(&mut self, location: LocationId) {
        if let Some(settled) = self.locations.settled(location.0 as usize) {
            let (value, extra) = (settled.value(), settled.extra.take());
            self.start_history(location, value, extra.map(|extra| extra.released).unwrap_or_default(), 0);
        }
    }

    /// Whether a location is settled, and has this value.
    #[inline(always)]
    pub fn is_settled_at(&mut self, location: LocationId, value: u128) -> bool {
        self.locations.settled(location.0 as usize).is_some_and(|settled| settled.value() == value)
    }

    /// An access in the bursts to a settled location, whose value is `value`.
    #[inline(always)]
    pub fn settled_access(
        &mut self,
        (Site { thread: me, location }, value): (Site, u128),
        intent: Intent<'_>,
        spuriously: impl FnOnce() -> bool,
    ) -> Access {
        let (order, written) = intent.effect(value, spuriously);
        let settled = self.locations.settled(location.0 as usize).expect("it is settled");
        let (thread, reads) = (&mut self.threads[me.index()], intent.action() != locations::Action::Store);
        self.now += 1;
        if let (true, Some(released)) = (reads, settled.released()) {
            thread.learn(order, released);
        }
        let changes = written.is_some_and(|new| new != value);
        let progress = changes | (reads & (settled.seen_by & bit(me) == 0));
        settled.seen_by = if changes { 0 } else { settled.seen_by } | bit(me);
        if let Some(new) = written {
            settled.replace(new, thread.published(me, order, self.now), reads);
        }
        Access { order, value, age: reads.then_some(Age(0)), written, stale: false, progress }
    }
}
