//! The memory model as a machine: it allows every execution of the model, and no other.
//!
//! Modification order is never chosen ahead of need. It is a set of constraints, which each step
//! extends only in ways that keep it free of cycles.

mod access;
mod clock;
mod crowd;
mod fences;
mod futex;
mod happens_before;
mod insertion;
mod location;
mod locations;
mod may_read_from;
mod mo_graph;
mod prior_set;
mod prune;
mod seq_cst;
mod settled;
mod slab;
mod stores;

use c11trace_format::{Age, LocationId, Model, Options, Order, ThreadId, limits};

pub use access::{Access, CompareExchange, Intent, Site};
pub use clock::Clock;
use fences::Fences;
use happens_before::{Thread, lane_of};
pub use insertion::{Insertion, Place};
use locations::Locations;
pub use may_read_from::Pick;
use prior_set::PriorSet;
use prune::Policy;
pub use prune::Pruned;
pub use seq_cst::OpenPlaces;
use seq_cst::Tail;
pub use settled::Settled;
pub use slab::push_sparing_copies;

/// The locations from this number on are kept as logs while they can be.
const FIRST_LOG: usize = 1024;

/// The atomic locations of one execution, and what each thread knows of them.
#[derive(Clone, Debug)]
pub struct Memory {
    model: Model,
    now: u32,
    threads: Vec<Thread>,
    locations: Locations,
    fences: Fences,
    tail: Tail,
    /// How many events of S the present step is to pass, and what came of that.
    passing: u32,
    insertion: Option<Insertion>,
    /// The times until which the tail of S may hold a fence, and may be older than a weaker access.
    fenced_until: u32,
    weak_until: u32,
    /// The time of the latest creation of a thread.
    spawned_at: u32,
    /// The accesses up to this time are in every prior set.
    visible: u32,
    /// The prior set of the current step, kept for its allocation.
    prior_set: PriorSet,
    /// What that has besides, if the step is the load of a [wait](futex).
    unmissable: Vec<stores::StoreId>,
    /// How many stale reads of one location a thread makes in a row before it gets the newest.
    max_stale_run: u16,
    policy: Policy,
    /// A horizon, and the time until which it is recent enough. An old one only prunes less.
    horizon: (Clock, u32),
    prune_fences_at: usize,
    window_cuts: u64,
    is_in_bursts: bool,
    /// Any event up to this time may happen before a later one by way of the bursts, unknown to the clocks.
    bursts_ended_at: u32,
    /// False only in tests, which check the shortcuts against the whole rules.
    takes_shortcuts: bool,
}

impl Memory {
    /// Memory with only the main thread. See the field `max_stale_run`.
    pub fn new(options: &Options, max_stale_run: u16) -> Self {
        Self::with_logs_from(FIRST_LOG, options, max_stale_run)
    }

    /// The same, with the number from which locations take a compact form. That changes no behaviour.
    #[doc(hidden)]
    pub fn with_logs_from(first_log: usize, options: &Options, max_stale_run: u16) -> Self {
        let policy = Policy::of(options);
        Self {
            model: options.model,
            now: 0,
            threads: vec![Thread::starting_from(Clock::default(), 0)],
            locations: Locations::new(options.model, first_log, policy.next_at(0, FIRST_LOG)),
            fences: Fences::default(),
            tail: Tail::default(),
            passing: 0,
            insertion: None,
            fenced_until: 0,
            weak_until: 0,
            spawned_at: 0,
            visible: 0,
            prior_set: PriorSet::default(),
            unmissable: Vec::new(),
            max_stale_run,
            policy,
            horizon: (Clock::default(), 0),
            prune_fences_at: policy.next_at(0, 1),
            window_cuts: 0,
            is_in_bursts: false,
            bursts_ended_at: 0,
            takes_shortcuts: true,
        }
    }

    /// The same, with every prior set worked out in full. That changes no behaviour either.
    #[doc(hidden)]
    pub fn without_shortcuts(options: &Options, max_stale_run: u16) -> Self {
        Self { takes_shortcuts: false, ..Self::with_logs_from(usize::MAX, options, max_stale_run) }
    }

    /// See the field `max_stale_run`.
    pub fn set_max_stale_run(&mut self, max_stale_run: u16) {
        self.max_stale_run = max_stale_run;
    }

    /// Starts a location's history with a store that releases `released`. Its number is in use or
    /// the next one.
    #[inline]
    pub fn start_location(&mut self, location: LocationId, value: u128, released: Clock) {
        if self.is_in_bursts {
            return self.locations.start_settled(location.0 as usize, Settled::new(value));
        }
        // No access stands for what such a store releases, so it would be in no ceiling.
        if !released.is_empty() {
            self.tail.close(self.tail.length);
        }
        self.start_history(location, value, released, self.now);
    }

    #[inline(never)]
    fn start_history(&mut self, location: LocationId, value: u128, released: Clock, started: u32) {
        let prune_at = self.policy.next_at(0, self.locations.count());
        self.locations.start(location.0 as usize, value, released, started, prune_at);
    }

    /// The value that belongs in memory: that of a store which precedes no other.
    #[inline(always)]
    pub fn value(&self, location: LocationId) -> u128 {
        self.locations.value(location.0 as usize)
    }

    /// The time at which it started. That tells it from any earlier one with its number that was accessed.
    pub fn started(&self, location: LocationId) -> u32 {
        self.locations.started(location.0 as usize)
    }

    /// Every value that can still be read.
    pub fn values(&self, location: LocationId) -> impl Iterator<Item = u128> {
        self.locations.values(location.0 as usize).into_iter()
    }

    /// Commits to the value in memory being last in modification order, as a plain read or the
    /// kernel has seen it. Gives that store and what it releases.
    #[inline]
    pub fn put_newest_last(&mut self, location: LocationId) -> (Age, &Clock) {
        let at = location.0 as usize;
        if self.locations.history(at).is_some() {
            self.locations[at].put_newest_last();
        }
        (
            self.newest(location),
            self.locations.released_by_newest(at).unwrap_or(&self.fences.nothing),
        )
    }

    /// The store whose value is in memory.
    pub fn newest(&self, location: LocationId) -> Age {
        self.locations.history(location.0 as usize).map_or(Age(0), |it| it.age(it.newest))
    }

    /// Whether no other store could be.
    pub fn is_newest_last(&self, location: LocationId) -> bool {
        self.locations.history(location.0 as usize).is_none_or(|it| it.newest_is_last)
    }

    /// Makes that this store instead, unless it is known to precede another.
    pub fn prefer(&mut self, location: LocationId, age: Age) {
        let at = location.0 as usize;
        if self.locations.history(at).is_none() {
            return;
        }
        let location = &mut self.locations[at];
        let store = location.stores.latest().0.checked_sub(age.0).map(stores::StoreId);
        if let Some(store) = store.filter(|&store| location.stores.is_live(store)) {
            location.find_newest(store);
        }
    }

    /// Whether all that was released to `clock` happens before the thread's next step.
    pub fn knows(&self, me: ThreadId, clock: &Clock) -> bool {
        let own = &self.threads[me.index()].clock;
        let others = (0..self.threads.len() as u16).map(ThreadId).filter(|&other| other != me);
        others.map(lane_of).all(|lane| own.get(lane) >= clock.get(lane))
    }

    /// A thread fence.
    #[inline]
    pub fn fence(&mut self, me: ThreadId, order: Order) {
        self.now += 1;
        if order.acquires() {
            self.threads[me.index()].acquire_fence();
        }
        if order == Order::SeqCst {
            let place = self.enter_seq_cst(me, None, false);
            self.fences.add(
                self.model,
                &mut self.threads[me.index()],
                lane_of(me),
                self.now,
                place,
            );
            self.fenced_until = self.now.saturating_add(limits::PASSABLE);
        }
        if order.releases() {
            self.threads[me.index()].release_fence(me, self.now);
        }
        if self.fences.kept() >= self.prune_fences_at {
            self.prune_fences();
        }
    }

    /// A mark for the accesses so far, to be given to [`Self::make_visible`].
    pub fn time(&self) -> u32 {
        self.now
    }

    /// [atomics.order]/11: the accesses up to a mark have had a reasonable time to become visible. No
    /// later access falls behind them, in modification order or in S. Nothing happens before anything
    /// on that account.
    pub fn make_visible(&mut self, time: u32) {
        self.visible = self.visible.max(time);
    }

    /// Makes all that was released to `clock` happen before the thread's next step.
    #[inline(always)]
    pub fn acquire(&mut self, me: ThreadId, clock: &Clock) {
        self.threads[me.index()].clock.join(clock);
    }

    /// Adds the thread's past to `clock`.
    #[inline(always)]
    pub fn release(&mut self, me: ThreadId, clock: &mut Clock) {
        self.now += 1;
        clock.join(self.threads[me.index()].release(me, self.now));
    }

    /// A clock that knows every step so far.
    pub fn everything(&mut self) -> Clock {
        let mut all = Clock::default();
        (0..self.threads.len())
            .rev()
            .for_each(|slot| self.release(ThreadId(slot as u16), &mut all));
        all
    }

    /// Starts a thread in the next slot, or in that of an ended thread, whose past it then knows.
    pub fn spawn(&mut self, parent: ThreadId, child: ThreadId) {
        if child.index() == self.threads.len() {
            self.threads.push(Thread::default());
        }
        let mut clock = std::mem::take(&mut self.threads[child.index()].clock);
        self.release(parent, &mut clock);
        self.threads[child.index()] = Thread::starting_from(clock, self.now);
        self.spawned_at = self.now;
    }

    /// Ends a thread.
    pub fn exit(&mut self, me: ThreadId) {
        self.now += 1;
        let thread = &mut self.threads[me.index()];
        thread.release(me, self.now);
        thread.live = false;
    }

    /// Says that the thread's next step will be to join `child`, or that it no longer will.
    pub fn await_join(&mut self, me: ThreadId, child: Option<ThreadId>) {
        self.threads[me.index()].joining = child;
    }

    /// Joins an ended thread.
    pub fn join(&mut self, me: ThreadId, child: ThreadId) {
        let released = self.threads[child.index()].clock.clone();
        self.acquire(me, &released);
        self.await_join(me, None);
    }

    /// Whether the end of `ended` happens before the thread's next step. If so, a child of the
    /// thread can take its slot with no loss.
    pub fn knows_end(&self, me: ThreadId, ended: ThreadId) -> bool {
        let known = |thread: ThreadId| self.threads[thread.index()].clock.get(lane_of(ended));
        known(me) >= known(ended)
    }

    /// Prunes a location that has grown enough since it last was. Call it after each store.
    #[inline(always)]
    pub fn prune_if_due(&mut self, location: LocationId) -> Option<Pruned> {
        self.locations.history(location.0 as usize)?.is_full().then(|| self.prune(location))
    }

    /// Prunes a location now. The value in memory may have to change.
    #[inline(never)]
    pub fn prune(&mut self, location: LocationId) -> Pruned {
        self.unsettle(location);
        if self.policy.conservative {
            self.refresh_horizon();
            self.locations[location.0 as usize].prune(
                &mut self.prior_set,
                &self.horizon.0,
                self.visible,
            );
        }
        let histories = self.locations.count();
        let location = &mut self.locations[location.0 as usize];
        let cut = self.policy.overflows(location.stores.list.len());
        if cut {
            location.cut(self.policy.window);
            self.window_cuts += 1;
        }
        location.prune_at = self.policy.next_at(location.stores.list.len(), histories);
        Pruned { keep: location.stores.list.len() as u32, cut }
    }

    /// Prunes the seq_cst fences now.
    #[inline(never)]
    pub fn prune_fences(&mut self) {
        if self.policy.conservative {
            self.refresh_horizon();
            self.fences.prune(&self.horizon.0);
        }
        if self.policy.overflows(self.fences.kept()) {
            self.tail.close(self.fences.cut(self.policy.window));
            self.window_cuts += 1;
        }
        self.prune_fences_at = self.policy.next_at(self.fences.kept(), 1);
    }

    /// How often the window has dropped something that could still matter.
    pub fn window_cuts(&self) -> u64 {
        self.window_cuts
    }

    /// A horizon costs the square of the number of threads, so many threads share one for a while.
    fn refresh_horizon(&mut self) {
        if self.now >= self.horizon.1 {
            let lasts = (self.threads.len().pow(2) / 64) as u32;
            self.horizon =
                (prune::horizon(&self.threads, self.now), self.now.saturating_add(lasts));
        }
    }
}
