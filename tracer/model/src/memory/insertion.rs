//! Puts a seq_cst access or fence before the end of S, which only `cpp20` allows.
//!
//! S follows only "strongly happens before", and need not be the order of execution. An event that passes
//! others has a prior set from what is before its place, and a *ceiling* from the accesses that have already run and
//! are after it. A place fits if the edges to the ceiling close no cycle, so nothing is rolled back.
//!
//! The caller first asks for a place, then takes the step as usual, and then collects the
//! [`Insertion`]. A step for which it does not ask goes at the end, which always fits.

use c11trace_format::{LocationId, Model, Order, ThreadId, limits};

use super::Memory;
use super::access::{CompareExchange, Intent, Site};
use super::clock::Clock;
use super::happens_before::lane_of;
use super::location::Location;
use super::may_read_from::{Pick, share};
use super::prior_set::View;
use super::seq_cst::{Entry, OpenPlaces, Role, Touch};
use super::stores::StoreId;

/// The most events that a sampled place passes.
const SAMPLED_DEPTH: u32 = 32;
/// After this much time with only seq_cst accesses and no new thread, the tail of S is not kept until
/// either comes. Such a program would pay for it and never use it.
const DORMANT_AFTER: u32 = 1 << 14;

/// Where in S a seq_cst event should go. If that does not fit, it goes later.
///
/// The sampled places, `Earliest` and `Uniform`, are taken only by a thread that has heard of a passed
/// event by reads that leave S free. Any other order is also that of some interleaving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// At the end.
    Last,
    /// As early as it may.
    Earliest,
    /// At this fraction of 2^32 among the places before the end.
    Uniform(u32),
    /// Before exactly this many events. Failing that, a [`Pick::Exactly`] goes as late as it can and
    /// still be read, and anything else at the end.
    Passing(u32),
}

impl Intent<'_> {
    /// Whether the access writes, given that it reads `value`. `None` if it is not seq_cst then.
    fn writes(self, value: u128) -> Option<bool> {
        match self {
            Self::Load(_) => Some(false),
            Self::Store(..) | Self::Update(..) => Some(true),
            Self::CompareExchange(CompareExchange { expected, success, failure, .. }) => {
                let order = if value == expected { success } else { failure };
                (order == Order::SeqCst).then_some(value == expected)
            }
        }
    }
}

/// What came of a step that did not go at the end of S.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Insertion {
    /// How many events it passed.
    pub passed: u32,
    /// The locations whose value in memory must change, each with the value that it had.
    pub changed: Vec<(LocationId, u128)>,
}

impl Memory {
    /// Whether a sampled place could be anything but the end. It never is in a program that uses
    /// only seq_cst.
    #[inline(always)]
    pub fn may_insert(&self) -> bool {
        self.now < self.weak_until
    }

    /// For a search that tries each [`Place::Passing`] from 1 to the count.
    pub fn open_places(&self, me: ThreadId) -> OpenPlaces {
        self.places_for(me, &self.threads[me.index()].clock, u32::MAX)
    }

    /// Finds a place for the seq_cst access that comes next, and gives the pick to make it with.
    #[inline(never)]
    pub fn place_access(
        &mut self,
        site: Site,
        intent: Intent<'_>,
        pick: Pick,
        place: Place,
    ) -> Pick {
        self.unsettle(site.location);
        let (clock, at) =
            (self.threads[site.thread.index()].clock.clone(), site.location.0 as usize);
        let sampled = !matches!(place, Place::Passing(_));
        let visitor = self.locations[at].visitor(site.thread);
        if sampled && self.locations[at].visits_of(visitor).stale_run >= self.max_stale_run {
            return pick;
        }
        for passed in self.attempts(site.thread, &clock, place, matches!(pick, Pick::Exactly(_))) {
            let own = self.locations[at].visits_of(visitor).accesses.last();
            let place = self.tail.length + 1 - passed;
            let (fenced, last_place) = self.fences.before_access(place, &clock);
            let view = View {
                model: self.model,
                own,
                clock: &clock,
                fenced,
                last_place,
                visible: self.visible,
                anchor: None,
            };
            self.prior_set.gather(&self.locations[at], &view);
            let mut ceiling = self.ceiling(place);
            ceiling.retain(|touch| touch.location == site.location);
            let location = &self.locations[at];
            let found = if matches!(intent, Intent::Store(..)) {
                let fits = location.has_room(self.prior_set.stores(), &ceiling);
                (fits && (!sampled || self.has_heard(site.thread, &clock, 0, place)))
                    .then_some(pick)
            } else {
                let fits =
                    |&store: &StoreId| self.can_read(site, intent, store, place, &ceiling, sampled);
                location.pick_among(pick, fits).map(|store| Pick::Exactly(location.age(store)))
            };
            if let Some(pick) = found {
                self.passing = passed;
                return pick;
            }
        }
        pick
    }

    /// Finds a place for the seq_cst fence that comes next. All that happens before a fence is ordered
    /// before its ceiling, at every location.
    #[inline(never)]
    pub fn place_fence(&mut self, me: ThreadId, place: Place) {
        let mut thread = self.threads[me.index()].clone();
        let attempts = self.attempts(me, &thread.clock, place, false);
        thread.acquire_fence();
        let (clock, sampled) = (&thread.clock, !matches!(place, Place::Passing(_)));
        for passed in attempts {
            let place = self.tail.length + 1 - passed;
            if sampled && !self.has_heard(me, clock, 0, place) {
                return;
            }
            // One fence happens before another only by a read of a later store, which orders the two.
            if self.tail.from(place).any(|it| it.touch.is_none() && it.is_known(clock, lane_of(me)))
            {
                continue;
            }
            let ceiling = self.ceiling(place);
            let fits = |above: &[Touch]| {
                self.gather_known(me, clock, above[0].location);
                let location = &self.locations[above[0].location.0 as usize];
                // A write that happens before the fence may be on both sides of it. A read of that may not.
                let is_read = |store| location.is_read_before(me, clock, self.visible, store);
                let above =
                    above.iter().map(|&it| Touch { wrote: it.wrote && is_read(it.store), ..it });
                location.can_order(self.prior_set.stores(), &Vec::from_iter(above))
            };
            if ceiling.chunk_by(|a, b| a.location == b.location).all(fits) {
                self.passing = passed;
                return;
            }
        }
    }

    /// Makes every place so far final.
    pub fn close_places(&mut self) {
        self.tail.close(self.tail.length);
    }

    /// Ends a step for which a place was asked.
    pub fn take_insertion(&mut self) -> Option<Insertion> {
        self.passing = 0;
        self.insertion.take()
    }

    fn places_for(&self, me: ThreadId, clock: &Clock, most: u32) -> OpenPlaces {
        if self.model == Model::Cpp11 {
            return OpenPlaces { count: 0, cut: false };
        }
        let expired = (self.now + 1).saturating_sub(limits::PASSABLE).max(self.visible);
        self.tail.open_places(clock, lane_of(me), expired, most)
    }

    /// How many events to pass, in the order in which to try that.
    fn attempts(&self, me: ThreadId, clock: &Clock, place: Place, exact_read: bool) -> Vec<u32> {
        let open = |most| self.places_for(me, clock, most).count;
        let deepest = match place {
            Place::Last => 0,
            Place::Earliest => open(SAMPLED_DEPTH),
            Place::Uniform(fraction) => match open(SAMPLED_DEPTH) {
                0 => 0,
                count => 1 + share(fraction, count as usize) as u32,
            },
            Place::Passing(passed) => {
                let open = open(if exact_read { passed.max(SAMPLED_DEPTH) } else { passed });
                let wanted = (1..=open).contains(&passed).then_some(passed);
                return wanted.into_iter().chain((0..=open).filter(|_| exact_read)).collect();
            }
        };
        let shallower = |&passed: &u32| Some(passed - passed.div_ceil(8));
        std::iter::successors(Some(deepest), shallower).take_while(|&passed| passed > 0).collect()
    }

    /// The accesses whose place, or whose fence's, is this one or later. They are sorted by location.
    fn ceiling(&self, place: u32) -> Vec<Touch> {
        let is_current = |entry: &Entry, touch: &Touch| {
            entry.time > self.locations.started(touch.location.0 as usize)
        };
        let later = self.tail.from(place);
        let mut ceiling: Vec<Touch> = later
            .filter_map(|entry| entry.touch.filter(|touch| is_current(entry, touch)))
            .collect();
        ceiling.sort_unstable();
        ceiling.dedup();
        ceiling
    }

    /// Whether an access at `place`, whose prior set has been gathered, can read `source`.
    fn can_read(
        &self,
        Site { thread: me, location }: Site,
        intent: Intent<'_>,
        source: StoreId,
        place: u32,
        ceiling: &[Touch],
        sampled: bool,
    ) -> bool {
        let history = &self.locations[location.0 as usize];
        let store = &history.stores[source];
        let Some(writes) = intent.writes(store.value) else { return false };
        // What a read-modify-write stores comes between its source and the ceiling.
        let is_blocked = || store.updated || ceiling.iter().any(|above| above.store == source);
        if !self.prior_set.allows(history, source) || (writes && is_blocked()) {
            return false;
        }
        let thread = &self.threads[me.index()];
        let is_old = usize::from(store.lane) == lane_of(me)
            || thread.clock.get(store.lane.into()) > store.time;
        let heard = if is_old { 0 } else { store.time };
        let ceiling = if !writes && thread.forwards(me, store.source()) { &[] } else { ceiling };
        let own = Touch { location, store: source, wrote: false };
        (!sampled || self.has_heard(me, &thread.clock.joined(&store.released), heard, place))
            && history.can_order(
                &[self.prior_set.stores(), &[source]].concat(),
                &[ceiling, &[own]].concat(),
            )
    }

    /// Whether a read that leaves S free may have told this thread of an event from `place` on.
    /// `heard` is the time of the store that the present step reads so, or 0.
    fn has_heard(&self, me: ThreadId, clock: &Clock, heard: u32, place: u32) -> bool {
        let through = self.threads.iter().enumerate().map(|(slot, thread)| {
            let known = if slot == me.index() {
                u32::MAX
            } else {
                clock.get(lane_of(ThreadId(slot as u16)))
            };
            thread.unsynchronised.min(known)
        });
        let heard = through.fold(heard, u32::max);
        self.tail.from(place).any(|entry| entry.time <= heard)
    }

    /// Gathers the stores of the accesses to a location that happen before a thread with this clock.
    pub(super) fn gather_known(&mut self, me: ThreadId, clock: &Clock, location: LocationId) {
        let location = &mut self.locations[location.0 as usize];
        let own = location.known_visitor(me).map(|visitor| location.visits_of(visitor));
        let view = View {
            model: self.model,
            own: own.and_then(|visits| visits.accesses.last()),
            clock,
            fenced: &Clock::default(),
            last_place: 0,
            visible: self.visible,
            anchor: None,
        };
        self.prior_set.gather(location, &view);
    }

    /// Adds the present step to S, and gives its place. `touch` is `None` for a fence. A load that
    /// [`is_forwarded`](super::happens_before::Thread::forwards) puts no access after its store.
    #[inline(always)]
    pub(super) fn enter_seq_cst(
        &mut self,
        me: ThreadId,
        touch: Option<Touch>,
        is_forwarded: bool,
    ) -> u32 {
        self.tail.length += 1;
        if self.passing > 0 {
            return self.insert(me, touch, is_forwarded);
        }
        let place = self.append_to_tail(me, touch);
        if let (Some(Touch { location, store, .. }), false) = (touch, is_forwarded) {
            self.locations[location.0 as usize].seq_cst.add(place, store);
        }
        place
    }

    /// Gives the present step the last place, which has just been made.
    #[inline(always)]
    pub(super) fn append_to_tail(&mut self, me: ThreadId, touch: Option<Touch>) -> u32 {
        let (time, place, lane) = (self.now, self.tail.length, lane_of(me) as u16);
        if time.saturating_sub(self.weak_until.max(self.spawned_at)) < DORMANT_AFTER {
            self.tail.push(Entry { time, place, lane, role: Role::Appended, touch });
        } else {
            self.tail.close(place);
        }
        place
    }

    #[cold]
    fn insert(&mut self, me: ThreadId, touch: Option<Touch>, is_forwarded: bool) -> u32 {
        let passed = std::mem::take(&mut self.passing);
        let place = self.tail.length - passed;
        let (clock, mut changed) = (self.threads[me.index()].clock.clone(), Vec::new());
        for above in self.ceiling(place).chunk_by(|a, b| a.location == b.location) {
            let id = above[0].location;
            let below = match touch {
                Some(own) => {
                    Vec::from_iter((own.location == id && !is_forwarded).then_some(own.store))
                }
                None => {
                    self.gather_known(me, &clock, id);
                    self.prior_set.stores().to_vec()
                }
            };
            let location = &mut self.locations[id.0 as usize];
            let before = location.summary.value;
            location.seq_cst.make_room(place);
            location.order(&below, above);
            changed.extend((location.summary.value != before).then_some((id, before)));
        }
        self.tail.make_room(place);
        self.fences.make_room(place);
        let (time, lane) = (self.now, lane_of(me) as u16);
        self.tail.push(Entry { time, place, lane, role: Role::Inserted, touch });
        if let Some(own @ Touch { location, store, .. }) = touch {
            if !is_forwarded {
                self.locations[location.0 as usize].seq_cst.insert(place, store);
            }
            if self.fences.bind(&mut self.threads[me.index()]).place > place {
                self.bind(me, own);
            }
        }
        self.insertion = Some(Insertion { passed, changed });
        place
    }

    /// Notes an access with no later place of its own, if a fence that can still be passed happens before it.
    #[inline(always)]
    pub(super) fn bind(&mut self, me: ThreadId, touch: Touch) {
        let fence = self.fences.bind(&mut self.threads[me.index()]);
        if fence.place != 0 && self.now - fence.time < limits::PASSABLE {
            let (time, place, lane) = (self.now, fence.place, lane_of(me) as u16);
            self.tail.push(Entry { time, place, lane, role: Role::Bound, touch: Some(touch) });
        }
    }
}

impl Location {
    /// Whether some thread's last access that is before the next step of `me` is a read of this store.
    fn is_read_before(&self, me: ThreadId, clock: &Clock, visible: u32, store: StoreId) -> bool {
        self.stores.is_live(store)
            && self.visits.iter().any(|visits| {
                let known = if visits.thread == me {
                    u32::MAX
                } else {
                    clock.get(lane_of(visits.thread)).max(visible)
                };
                let last = visits.accesses.0.iter().rfind(|&&(time, _)| time <= known);
                last.is_some_and(|&(time, touched)| {
                    touched == store && time != self.stores[store].time
                })
            })
    }

    /// Whether all of `below` can be put no later than all of `above`, and before those that wrote.
    fn can_order(&self, below: &[StoreId], above: &[Touch]) -> bool {
        let is_over = |upper: &Touch| {
            let is_under = |&lower: &StoreId| {
                if upper.store == lower { !upper.wrote } else { !self.precedes(upper.store, lower) }
            };
            self.stores.is_live(upper.store) && below.iter().all(is_under)
        };
        if !above.iter().all(is_over) {
            return false;
        }
        // Two chains that each have a store on both sides would have to precede each other.
        let chain = |store: StoreId| self.stores[store].chain;
        let mut on_both_sides = (below.iter().map(|&lower| chain(lower)))
            .filter(|&lower| above.iter().any(|upper| chain(upper.store) == lower));
        on_both_sides.next().is_none_or(|first| on_both_sides.all(|other| other == first))
    }

    /// Whether a new chain fits after all of `below` and before all of `above`.
    fn has_room(&self, below: &[StoreId], above: &[Touch]) -> bool {
        above.iter().all(|&Touch { store: upper, .. }| {
            let is_under = |&lower: &StoreId| {
                self.stores[lower].chain != self.stores[upper].chain && !self.precedes(upper, lower)
            };
            let is_first =
                || self.graph.as_ref().is_some_and(|it| it.is_first(self.stores[upper].chain));
            self.stores.is_live(upper) && !is_first() && below.iter().all(is_under)
        })
    }

    /// Adds the edges that [`Self::can_order`] has allowed. With no graph they are all there.
    fn order(&mut self, below: &[StoreId], above: &[Touch]) {
        let Some(graph) = &mut self.graph else { return };
        for &lower in below {
            for upper in above {
                graph.add_edge(self.stores[lower].chain, self.stores[upper.store].chain);
            }
        }
        self.find_newest(self.newest);
    }
}
