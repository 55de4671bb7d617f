//! The steps of the operational model: load, store, read-modify-write and compare-exchange.
//!
//! The usual step reads or follows a newest store that is known to be last. It needs no floor and
//! adds no edge, and so costs the same however many threads there are.

use c11trace_format::{Age, LocationId, Model, Order, ThreadId, limits};

use super::Memory;
use super::floor::View;
use super::happens_before::FENCE_LANE;
use super::location::{Store, StoreId, Visitor};
use super::locations::Action;
use super::may_read_from::Pick;
use super::seq_cst::Touch;

/// Who accesses what.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Site {
    pub thread: ThreadId,
    pub location: LocationId,
}

/// What an access read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    /// The value.
    pub value: u128,
    /// The store.
    pub age: Age,
    /// Whether that was not the newest. The value in memory may then have to change.
    pub stale: bool,
    /// Whether the thread saw or wrote anything new. A spin loop does not.
    pub progress: bool,
}

/// The operands of a compare-exchange.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct CompareExchange {
    pub expected: u128,
    pub desired: u128,
    pub success: Order,
    pub failure: Order,
}

/// An access in progress.
#[derive(Clone, Copy)]
struct Step {
    thread: ThreadId,
    at: usize,
    visitor: Visitor,
    order: Order,
    writes: bool,
}

impl Memory {
    /// An atomic load.
    #[inline(always)]
    pub fn load(&mut self, site: Site, order: Order, pick: Pick) -> Read {
        if self.can_log(site, order, Action::Load, Some(pick)) {
            return self.log(site, order, Action::Load, self.value(site.location) as u64);
        }
        let step = self.begin(site, order, false);
        let source = self.choose(step, pick);
        self.finish_load(step, source)
    }

    /// An atomic store. Says whether it changed the value in memory.
    #[inline(always)]
    pub fn store(&mut self, site: Site, order: Order, value: u128) -> bool {
        if self.can_log(site, order, Action::Store, None)
            && let Ok(short) = value.try_into()
        {
            return self.log(site, order, Action::Store, short).value != value;
        }
        let step = self.begin(site, order, true);
        let store = self.new_store(step, value);
        let location = &mut self.locations[step.at];
        let changed = location.summary.value != value;
        let id = if self.follows_every_store(step) || self.follows_in_seq_cst(step) {
            self.locations[step.at].append(store)
        } else {
            self.gather_floor(step);
            self.locations[step.at].insert(&self.floor, store)
        };
        self.remember(step, id, value);
        changed
    }

    /// A read-modify-write that stores `change` of what it reads. Also gives what it stored.
    #[inline(always)]
    pub fn update(
        &mut self,
        site: Site,
        order: Order,
        pick: Pick,
        change: impl FnOnce(u128) -> u128,
    ) -> (Read, u128) {
        if self.can_log(site, order, Action::Update, Some(pick)) {
            let value = change(self.value(site.location));
            return (self.update_log(site, order, value), value);
        }
        let step = self.begin(site, order, true);
        let source = self.choose(step, pick);
        let value = change(self.locations[step.at].value_of(source));
        (self.finish_update(step, source, value), value)
    }

    /// A compare-exchange, and whether it succeeded. If the values match, it fails when
    /// `spuriously` says so. A failure is a load, and may be stale.
    #[inline(always)]
    pub fn compare_exchange(
        &mut self,
        site: Site,
        operands: CompareExchange,
        pick: Pick,
        spuriously: impl FnOnce() -> bool,
    ) -> (Read, bool) {
        if self.locations.is_log(site.location.0 as usize)
            && self.can_log(site, operands.success.min(operands.failure), Action::Load, Some(pick))
            && (self.model == Model::Cpp20 || operands.success != Order::SeqCst)
        {
            let value = self.value(site.location);
            return if value == operands.expected && !spuriously() {
                (self.update_log(site, operands.success, operands.desired), true)
            } else {
                (self.log(site, operands.failure, Action::Load, value as u64), false)
            };
        }
        let failing = self.begin(site, operands.failure, false);
        let succeeding = Step { order: operands.success, writes: true, ..failing };
        let matches = |memory: &Self, store| {
            memory.locations[failing.at].value_of(store) == operands.expected
        };
        // The value decides which order applies: choose by the laxer rules, then hold it to its own.
        let laxer = Step { order: operands.success.min(operands.failure), ..failing };
        let mut source = self.choose(laxer, pick);
        if source != self.locations[failing.at].newest {
            let exactly = Pick::Exactly(self.locations[failing.at].age(source));
            source = self.choose(if matches(self, source) { succeeding } else { failing }, exactly);
        }
        if !matches(self, source) {
            return (self.finish_load(failing, source), false);
        }
        if source == self.locations[failing.at].newest && self.passing == 0 && spuriously() {
            return (self.finish_load(failing, source), false);
        }
        (self.finish_update(succeeding, source, operands.desired), true)
    }

    /// A read-modify-write of a log's newest store. A log holds only short values.
    #[inline(never)]
    fn update_log(&mut self, site: Site, order: Order, value: u128) -> Read {
        if let Ok(short) = value.try_into() {
            return self.log(site, order, Action::Update, short);
        }
        let step = self.begin(site, order, true);
        self.finish_update(step, self.locations[step.at].newest, value)
    }

    #[inline(always)]
    fn begin(&mut self, Site { thread, location }: Site, order: Order, writes: bool) -> Step {
        self.now += 1;
        let at = location.0 as usize;
        Step { thread, at, visitor: self.locations[at].visitor(thread), order, writes }
    }

    /// A quick test that is enough, though not necessary, for the newest store to be the floor.
    #[inline(always)]
    fn follows_every_store(&self, step: Step) -> bool {
        let location = &self.locations[step.at];
        let clock = &self.threads[step.thread.index()].clock;
        location.newest_is_last & location.is_newest_in_view(step.visitor, clock)
    }

    /// The same, for an access at the end of S.
    #[inline(always)]
    fn follows_in_seq_cst(&self, step: Step) -> bool {
        let location = &self.locations[step.at];
        step.order == Order::SeqCst
            && (location.newest_is_last & (self.passing == 0) & (self.model == Model::Cpp20))
            && location.seq_cst.last() == Some(location.newest)
    }

    #[inline(never)]
    fn gather_floor(&mut self, step: Step) {
        let thread = &self.threads[step.thread.index()];
        let last_place = self.tail.length - self.passing;
        let (fenced, last_place) = match (step.order, self.model) {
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
        self.floor.gather(location, &view);
        if let Some(crowd) = &mut location.crowd {
            crowd.consider((step.thread, &thread.clock, self.now), anchor, &location.visits);
        }
    }

    #[inline(always)]
    fn choose(&mut self, step: Step, pick: Pick) -> StoreId {
        let location = &self.locations[step.at];
        if pick == Pick::Newest || self.follows_every_store(step) || self.follows_in_seq_cst(step) {
            location.newest
        } else {
            self.choose_freely(step, pick)
        }
    }

    #[inline(never)]
    fn choose_freely(&mut self, step: Step, pick: Pick) -> StoreId {
        let location = &self.locations[step.at];
        let (newest, exact) = (location.newest, matches!(pick, Pick::Exactly(_)));
        // [atomics.order]/11: a store becomes visible within a reasonable time.
        let overdue = !exact && location.visits_of(step.visitor).stale_run >= self.patience;
        let one_chain = || {
            location.graph.is_none()
                && location.stores.list[0].chain == location.stores[newest].chain
        };
        if overdue || (step.writes && one_chain()) {
            return newest;
        }
        self.gather_floor(step);
        let location = &self.locations[step.at];
        let picked = location.pick(&self.floor, pick);
        let picked =
            picked.map(|store| if step.writes && !exact { location.tail_of(store) } else { store });
        let refused = |store: StoreId| {
            (step.writes && location.stores[store].updated)
                || (step.order == Order::SeqCst && location.hidden_from_seq_cst(store))
        };
        picked.filter(|&store| !refused(store)).unwrap_or(newest)
    }

    /// The part of a load or read-modify-write that reads.
    #[inline(always)]
    fn read(&mut self, step: Step, source: StoreId) -> Read {
        let location = &mut self.locations[step.at];
        let (value, stale) = (location.value_of(source), source != location.newest);
        let visits = location.visits_mut(step.visitor);
        let progress = visits.last_value != Some(value as u64);
        visits.stale_run = if stale { visits.stale_run.saturating_add(1) } else { 0 };
        let read = Read { value, age: location.age(source), stale, progress };
        if location.graph.is_some() && (stale || !location.newest_is_last) {
            // A stale read has just had its floor gathered, by the rules of this very step.
            if !stale {
                self.gather_floor(step);
            }
            self.locations[step.at].read_above(&self.floor, source);
        }
        let store = &self.locations[step.at].stores[source];
        store.be_read(&mut self.threads[step.thread.index()], step.thread, step.order);
        read
    }

    #[inline(always)]
    fn finish_load(&mut self, step: Step, source: StoreId) -> Read {
        let read = self.read(step, source);
        self.remember(step, source, read.value);
        read
    }

    #[inline(always)]
    fn finish_update(&mut self, step: Step, source: StoreId, value: u128) -> Read {
        let read = self.read(step, source);
        let mut store = self.new_store(step, value);
        let location = &mut self.locations[step.at];
        // [intro.races]/5: it continues every release sequence of the store that it reads.
        store.released.join(&location.stores[source].released);
        let id = location.extend(source, store);
        self.remember(step, id, value);
        Read { progress: read.progress || value != read.value, ..read }
    }

    #[inline(always)]
    fn new_store(&mut self, step: Step, value: u128) -> Store {
        let Step { thread, visitor, order, .. } = step;
        let released = self.threads[thread.index()].publish(thread, order, self.now);
        Store::new(value, released, self.now, (thread, visitor), order)
    }

    /// Notes the store that an access wrote or read, for the floors of later ones.
    #[inline(always)]
    fn remember(&mut self, step: Step, store: StoreId, value: u128) {
        self.locations[step.at].touch(step.visitor, self.now, store, value);
        let touch = Touch { location: LocationId(step.at as u32), store, wrote: step.writes };
        if self.model == Model::Cpp11 {
            self.remember_cpp11(step, touch);
        } else if step.order == Order::SeqCst {
            self.enter_seq_cst(step.thread, Some(touch));
        } else {
            self.note_weak(step.thread, touch);
        }
    }

    /// Under `cpp20`, tells S of an access that is not in it.
    #[inline(always)]
    pub(super) fn note_weak(&mut self, me: ThreadId, touch: Touch) {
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
            self.enter_seq_cst(step.thread, Some(touch));
            let clock =
                self.threads[step.thread.index()].publish(step.thread, step.order, self.now);
            self.locations[step.at].last_seq_cst = Some(Box::new((store, clock)));
        }
    }
}
