//! The step of the operational model, which serves loads, stores, read-modify-writes and
//! compare-exchanges alike: choose a store, read it, write after it, and enter S.
//!
//! Its shortcuts only spare the search for a prior set, where the newest store is known to be all of it.
//! Such a step adds no edge, and so costs the same however many threads there are.

use c11trace_format::{Age, LocationId, Model, Op, Order, ThreadId, Value, limits};

use super::Memory;
use super::happens_before::{FENCE_LANE, lane_of};
use super::locations::{Action, Entry};
use super::may_read_from::Pick;
use super::prior_set::View;
use super::seq_cst::Touch;
use super::stores::{Store, StoreId, Visitor};

/// Who accesses what.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Site {
    pub thread: ThreadId,
    pub location: LocationId,
}

/// The operands of a compare-exchange.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct CompareExchange {
    pub expected: u128,
    pub desired: u128,
    pub success: Order,
    pub failure: Order,
    pub weak: bool,
}

/// An access as the program asks for it.
#[derive(Clone, Copy)]
pub enum Intent<'a> {
    /// A load.
    Load(Order),
    /// A store of this value.
    Store(Order, u128),
    /// A read-modify-write that stores this function of what it reads.
    Update(Order, &'a dyn Fn(u128) -> u128),
    /// If it fails it is a load, and may be stale.
    CompareExchange(CompareExchange),
}

impl Intent<'_> {
    /// The weakest and the strongest order that it may turn out to have.
    #[inline(always)]
    pub fn orders(self) -> [Order; 2] {
        match self {
            Self::Load(order) | Self::Store(order, _) | Self::Update(order, _) => [order; 2],
            Self::CompareExchange(it) => [it.success.min(it.failure), it.success.max(it.failure)],
        }
    }

    /// The same with each order changed. `change` is told whether that is a failed compare-exchange's.
    #[must_use]
    pub fn reordered(self, change: impl Fn(Order, bool) -> Order) -> Self {
        match self {
            Self::Load(order) => Self::Load(change(order, false)),
            Self::Store(order, value) => Self::Store(change(order, false), value),
            Self::Update(order, update) => Self::Update(change(order, false), update),
            Self::CompareExchange(it) => {
                let (success, failure) = (change(it.success, false), change(it.failure, true));
                Self::CompareExchange(CompareExchange { success, failure, ..it })
            }
        }
    }

    /// Whether it is anything but a load.
    #[inline(always)]
    pub fn may_write(self) -> bool {
        !matches!(self, Self::Load(_))
    }

    /// What it is, whatever it reads. A compare-exchange counts as a load.
    #[inline(always)]
    pub(super) fn action(self) -> Action {
        match self {
            Self::Load(_) | Self::CompareExchange(_) => Action::Load,
            Self::Store(..) => Action::Store,
            Self::Update(..) => Action::Update,
        }
    }

    /// Its order and what it writes, once it has found `value`. A weak compare-exchange asks `fails`.
    #[inline(always)]
    pub fn effect(self, value: u128, fails: impl FnOnce() -> bool) -> (Order, Option<u128>) {
        match self {
            Self::Load(order) => (order, None),
            Self::Store(order, new) => (order, Some(new)),
            Self::Update(order, change) => (order, Some(change(value))),
            Self::CompareExchange(it) if value == it.expected && !(it.weak && fails()) => {
                (it.success, Some(it.desired))
            }
            Self::CompareExchange(it) => (it.failure, None),
        }
    }
}

/// An access as it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Its order.
    pub order: Order,
    /// The value that it read, or that a store replaced in memory.
    pub value: u128,
    /// The store that it read, if it read.
    pub age: Option<Age>,
    /// The value that it wrote, if it wrote.
    pub written: Option<u128>,
    /// Whether it read another store than the newest. The value in memory may then have to change.
    pub stale: bool,
    /// Whether the thread saw or wrote anything new. A spin loop does not.
    pub progress: bool,
}

impl Access {
    /// Its event.
    #[inline(always)]
    pub fn op(&self, location: LocationId) -> Op {
        let (order, value) = (self.order, self.written.map(|value| Value(value as u64)));
        match (self.age, value) {
            (Some(age), Some(value)) => Op::Update { location, order, age, value },
            (None, Some(value)) => Op::Store { location, order, value },
            (age, None) => Op::Load { location, order, age: age.unwrap_or_default() },
        }
    }
}

/// An access whose prior set is in question.
#[derive(Clone, Copy)]
struct Step {
    thread: ThreadId,
    at: usize,
    visitor: Visitor,
    order: Order,
    writes: bool,
}

impl Step {
    #[inline(always)]
    fn new(Site { thread, location }: Site, visitor: Visitor, intent: Intent<'_>) -> Self {
        let (at, writes) = (location.0 as usize, intent.action() != Action::Load);
        Self { thread, at, visitor, order: intent.orders()[0], writes }
    }
}

impl Memory {
    /// Makes an atomic access. A weak compare-exchange that could succeed fails if `spuriously` says so.
    pub fn access(
        &mut self,
        site: Site,
        intent: Intent<'_>,
        pick: Pick,
        mut spuriously: impl FnMut() -> bool,
    ) -> Access {
        self.unsettle(site.location);
        let made = self.usual_access(site, intent, pick, &mut spuriously);
        let made = made.unwrap_or_else(|| self.unusual_access(site, intent, pick, spuriously));
        self.unmissable.clear();
        made
    }

    #[inline(always)]
    fn unusual_access(
        &mut self,
        site: Site,
        intent: Intent<'_>,
        pick: Pick,
        spuriously: impl FnMut() -> bool,
    ) -> Access {
        self.now += 1;
        let at = site.location.0 as usize;
        if self.locations.is_log(at) && self.fits_log(site, intent, pick) {
            return self.access_log(site, intent, spuriously);
        }
        let visitor = self.locations[at].visitor(site.thread);
        let (step, newest) = (Step::new(site, visitor, intent), self.locations[at].newest);
        let is_last = self.is_newest_prior(step);
        let source = match intent.action() != Action::Store && !is_last && pick != Pick::Newest {
            true => self.choose(step, intent, pick),
            false => newest,
        };
        self.take_step::<false>(step, intent, (source, is_last), spuriously)
    }

    /// The same with no search, if the access plainly reads or follows the newest store and adds no edge.
    #[inline(always)]
    pub fn usual_access(
        &mut self,
        site: Site,
        intent: Intent<'_>,
        pick: Pick,
        spuriously: impl FnOnce() -> bool,
    ) -> Option<Access> {
        let history = self.locations.history(site.location.0 as usize)?;
        let step = Step::new(site, history.quick_visitor(site.thread)?, intent);
        let takes_newest = intent.action() != Action::Store && pick == Pick::Newest;
        let is_usual = (self.takes_shortcuts & history.newest_is_last & (self.passing == 0))
            && (takes_newest || self.is_newest_prior(step));
        let newest = is_usual.then_some(history.newest)?;
        self.now += 1;
        Some(self.take_step::<true>(step, intent, (newest, true), spuriously))
    }

    /// Quick tests that are enough, though not necessary, for the newest store to be the whole prior set.
    /// The second is for an access at the end of S under `cpp20`.
    #[inline(always)]
    fn is_newest_prior(&self, step: Step) -> bool {
        let (location, clock) =
            (&self.locations[step.at], &self.threads[step.thread.index()].clock);
        (self.takes_shortcuts & location.newest_is_last)
            && (location.is_newest_in_view(step.visitor, clock)
                || (step.order == Order::SeqCst
                    && (self.passing == 0 && self.model == Model::Cpp20)
                    && location.seq_cst.last() == Some(location.newest)))
    }

    /// Reads `source` or writes after it. `USUAL` only lets the compiler drop what such an access never does.
    #[inline(always)]
    fn take_step<const USUAL: bool>(
        &mut self,
        step @ Step { thread: me, at, visitor, .. }: Step,
        intent: Intent<'_>,
        (source, is_last): (StoreId, bool),
        spuriously: impl FnOnce() -> bool,
    ) -> Access {
        let (location, reads) = (LocationId(at as u32), intent.action() != Action::Store);
        let is_plain = USUAL || (self.locations[at].graph.is_none() & self.takes_shortcuts);
        let stale = !USUAL && source != self.locations[at].newest;
        let may_fail = USUAL || self.passing == 0;
        let value = self.locations[at].value_of(source);
        let (order, written) = intent.effect(value, || !stale && may_fail && spuriously());
        let step = Step { order, writes: written.is_some(), ..step };
        if reads && !is_plain {
            self.order_read(step, source);
        } else if !reads && !is_last {
            self.gather_prior_set(step);
        }

        let (history, thread) = (&mut self.locations[at], &mut self.threads[me.index()]);
        let (age, visits) = (reads.then_some(history.age(source)), history.visits_mut(visitor));
        let is_news = reads && visits.last_value != Some(value as u64);
        if reads {
            visits.stale_run = if stale { visits.stale_run.saturating_add(1) } else { 0 };
        }
        let read = if reads { Some(history.stores[source].source()) } else { None };
        let is_forwarded = !step.writes && read.is_some_and(|store| thread.forwards(me, store));
        let released = thread.access(me, self.now, order, read, written.is_some());
        let store = match (written, released) {
            (None, _) | (_, None) => source,
            (Some(value), Some(released)) => {
                let store = Store::new(value, released, self.now, (me, visitor), order);
                match (reads, is_last) {
                    (true, _) => history.extend(source, store),
                    (false, true) => history.append(store),
                    (false, false) => history.insert(&self.prior_set, store),
                }
            }
        };
        history.touch(
            visitor,
            self.now,
            store,
            written.unwrap_or(value),
            step.writes & (order == Order::SeqCst),
        );
        if reads & step.writes & order.releases() {
            history.releasing_update = store;
            // Its thread's next seq_cst load is to find the waiter.
            if history.futex.as_ref().is_some_and(|futex| futex.is_awaited) && self.passing == 0 {
                self.close_places();
            }
        }
        let touch = Touch { location, store, wrote: step.writes };
        if self.model == Model::Cpp11 {
            self.remember_cpp11(step, touch);
        } else if order == Order::SeqCst {
            self.enter_seq_cst(me, Some(touch), is_forwarded);
        } else {
            self.note_weak(me, touch);
        }
        let progress = is_news | written.is_some_and(|new| new != value);
        Access { order, value, age, written, stale, progress }
    }

    /// Whether an access to a [log](super::locations) is sure to read or follow its newest store, and
    /// the log can hold it. If not, the log is expanded.
    #[inline(never)]
    fn fits_log(&self, site: Site, intent: Intent<'_>, pick: Pick) -> bool {
        let (at, locations, action) = (site.location.0 as usize, &self.locations, intent.action());
        let [weakest, strongest] = intent.orders().map(|order| order == Order::SeqCst);
        let is_in_view = |entry: &Entry| {
            let clock = &self.threads[site.thread.index()].clock;
            entry.thread == site.thread
                || (weakest && entry.place != 0)
                || clock.get(lane_of(entry.thread)) >= entry.time
        };
        let is_one_chain = || locations.log(at).all(|entry| entry.action != Action::Store);
        let (_, written) = intent.effect(locations.value(at), || false);
        written.is_none_or(|value| value >> 64 == 0 && !(strongest && self.model == Model::Cpp11))
            && locations.has_room(at)
            && ((action != Action::Store && matches!(pick, Pick::Newest | Pick::Exactly(Age(0))))
                || locations.newest_id(at).0 == 0
                || (action == Action::Update && is_one_chain())
                || locations.at_newest(at).any(is_in_view))
    }

    /// Keeps an access in the log that it fits.
    #[inline(never)]
    fn access_log(
        &mut self,
        Site { thread: me, location }: Site,
        intent: Intent<'_>,
        spuriously: impl FnOnce() -> bool,
    ) -> Access {
        let (at, locations) = (location.0 as usize, &self.locations);
        let (value, reads) = (locations.value(at), intent.action() != Action::Store);
        let (order, written) = intent.effect(value, spuriously);
        let (wrote, new) = (written.is_some(), written.unwrap_or(value) as u64);
        let read = locations.newest(at).filter(|_| reads);
        let read = read.map(|store| locations.source(store, &self.fences.nothing));
        let is_forwarded =
            !wrote && read.is_some_and(|store| self.threads[me.index()].forwards(me, store));
        let released = self.threads[me.index()].access(me, self.now, order, read, wrote);

        let own = locations.log(at).find(|entry| entry.thread == me);
        let is_news = reads && own.is_none_or(|own| own.value != value as u64);
        let in_order = order == Order::SeqCst && self.model == Model::Cpp20;
        let is_repeat = !wrote
            && locations.at_newest(at).any(|entry| entry.thread == me && !entry.is_seq_cst_write())
            && (!in_order || is_forwarded || locations.at_newest(at).any(|entry| entry.place != 0));
        let store = StoreId(locations.newest_id(at).0 + u32::from(wrote));
        let (touch, mut place) = (Touch { location, store, wrote }, 0);
        if in_order {
            self.tail.length += 1;
            place = self.append_to_tail(me, Some(touch)) * u32::from(!is_forwarded);
        } else if self.model == Model::Cpp20 {
            self.note_weak(me, touch);
        }
        if !is_repeat {
            let action = if reads && wrote { Action::Update } else { intent.action() };
            let released = released.filter(|clock| !clock.is_empty());
            self.locations.append(at, (me, action), (self.now, place), new, released);
        }
        let (age, progress) = (reads.then_some(Age(0)), is_news || u128::from(new) != value);
        Access { order, value, age, written, stale: false, progress }
    }

    #[inline(never)]
    fn gather_prior_set(&mut self, step: Step) {
        let thread = &self.threads[step.thread.index()];
        let last_place = self.tail.length - self.passing;
        let (fenced, last_place) = match (step.order, self.model) {
            (Order::SeqCst, Model::Cpp20) if self.passing > 0 => {
                let (fenced, last_place) = self.fences.before_access(last_place + 1, &thread.clock);
                (fenced, Some(last_place))
            }
            (Order::SeqCst, Model::Cpp20) => (self.fences.before(last_place + 1), Some(last_place)),
            (Order::SeqCst, Model::Cpp11) => (&self.fences.all, step.writes.then_some(last_place)),
            _ => (self.fences.binding(self.model, thread), None),
        };
        let location = &mut self.locations[step.at];
        let crowd = location.crowd.as_ref();
        let anchor = crowd.and_then(|crowd| crowd.known(step.thread, &thread.clock, self.now));
        let view = View {
            model: self.model,
            own: location.visits_of(step.visitor).accesses.last(),
            clock: &thread.clock,
            fenced,
            last_place: last_place.unwrap_or(fenced.get(FENCE_LANE)),
            visible: self.visible,
            anchor,
        };
        self.prior_set.gather(location, &view);
        self.prior_set.extend(location, &self.unmissable);
        if let Some(crowd) = &mut location.crowd {
            crowd.consider((step.thread, &thread.clock, self.now), anchor, &location.visits);
        }
    }

    /// The store to read. The value decides which order a compare-exchange has, so it chooses by the
    /// laxer rules and is then held to its own.
    #[inline(never)]
    fn choose(&mut self, step: Step, intent: Intent<'_>, pick: Pick) -> StoreId {
        let source = self.choose_freely(step, pick);
        let location = &self.locations[step.at];
        if source == location.newest || !matches!(intent, Intent::CompareExchange(_)) {
            return source;
        }
        let (order, written) = intent.effect(location.value_of(source), || false);
        let step = Step { order, writes: written.is_some(), ..step };
        self.choose_freely(step, Pick::Exactly(location.age(source)))
    }

    fn choose_freely(&mut self, step: Step, pick: Pick) -> StoreId {
        let location = &self.locations[step.at];
        let (newest, exact) = (location.newest, matches!(pick, Pick::Exactly(_)));
        // [atomics.order]/11: a store becomes visible within a reasonable time.
        let overdue = !exact && location.visits_of(step.visitor).stale_run >= self.max_stale_run;
        let one_chain = || {
            location.graph.is_none()
                && location.stores.list[0].chain == location.stores[newest].chain
        };
        if overdue || (step.writes && one_chain()) {
            return newest;
        }
        self.gather_prior_set(step);
        let location = &self.locations[step.at];
        let picked = location.pick(&self.prior_set, pick);
        let picked =
            picked.map(|store| if step.writes && !exact { location.tail_of(store) } else { store });
        let refused = |store: StoreId| {
            (step.writes && location.stores[store].updated)
                || (step.order == Order::SeqCst
                    && location.hidden_from_seq_cst(store, self.bursts_ended_at))
        };
        picked.filter(|&store| !refused(store)).unwrap_or(newest)
    }

    /// Puts the prior set of a read before the store that it reads.
    #[inline(never)]
    fn order_read(&mut self, step: Step, source: StoreId) {
        let location = &self.locations[step.at];
        if location.graph.is_some() && (source != location.newest || !location.newest_is_last) {
            // A stale read has just had its prior set gathered, by the rules of this very step.
            if source == location.newest {
                self.gather_prior_set(step);
            }
            self.locations[step.at].read_above(&self.prior_set, source);
        }
    }

    /// Under `cpp20`, tells S of an access that is not in it.
    #[inline(always)]
    fn note_weak(&mut self, me: ThreadId, touch: Touch) {
        self.weak_until = self.now.wrapping_add(limits::PASSABLE);
        if self.now < self.fenced_until {
            self.bind(me, touch);
        }
    }

    #[inline(never)]
    fn remember_cpp11(&mut self, step: Step, touch @ Touch { store, .. }: Touch) {
        if !step.writes {
            return;
        }
        self.locations[step.at].visits_mut(step.visitor).writes.add(self.now, store);
        if step.order == Order::SeqCst {
            self.enter_seq_cst(step.thread, Some(touch), false);
            let clock =
                self.threads[step.thread.index()].publish(step.thread, step.order, self.now);
            self.locations[step.at].last_seq_cst = Some(Box::new((store, clock)));
        }
    }
}
