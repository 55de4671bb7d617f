//! The second walk: which reads-from edges would have ordered two events, had they been stronger.
//!
//! Knowledge of the first event spreads as happens-before does, but may also cross a reads-from
//! edge that lacks a release or an acquire. The path to the second event that lacks the fewest wins.

use std::ops::ControlFlow;

use c11trace_format::{EventId, LocationId, ObjectId, Op, Order, Trace};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::history::{History, Step, Store, Thread};

/// A path with more weak edges than this is a coincidence and not a protocol.
const MOST_MISSING_EDGES: usize = 2;
/// What each missing release or acquire adds to the cost of a path.
const ORDER_COST: u8 = 2;
/// The most threads, objects and chains that one search follows before it gives up.
const MOST_FOLLOWED: usize = 1 << 13;
/// How many atomic loads after a store can still be its partner in store buffering.
const NEARBY_LOADS: u32 = 8;

/// A reads-from edge that does not synchronise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MissingEdge {
    pub store: EventId,
    pub load: EventId,
    pub needs_release: bool,
    pub needs_acquire: bool,
}

/// A path from the first event. With no missing edges, it is happens-before.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    edges: [Option<MissingEdge>; MOST_MISSING_EDGES],
    /// Whether a thread was started after one of them. That edge was seldom meant for the new thread,
    /// so any other path that lacks as much is better.
    is_inherited: bool,
}

impl Path {
    pub fn missing_edges(&self) -> impl Iterator<Item = MissingEdge> {
        self.edges.into_iter().flatten()
    }

    /// The stores and loads at the ends of those edges.
    pub fn events(self) -> impl Iterator<Item = EventId> {
        self.edges.into_iter().flatten().flat_map(|edge| [edge.store, edge.load])
    }

    fn cost(&self) -> u8 {
        let lacks = |edge: MissingEdge| u8::from(edge.needs_release) + u8::from(edge.needs_acquire);
        ORDER_COST * self.missing_edges().map(lacks).sum::<u8>() + u8::from(self.is_inherited)
    }

    fn inherited(self) -> Self {
        Self { is_inherited: self.edges[0].is_some(), ..self }
    }

    fn through(mut self, edge: MissingEdge) -> Option<Self> {
        if edge.needs_release || edge.needs_acquire {
            *self.edges.iter_mut().find(|room| room.is_none())? = Some(edge);
        }
        Some(self)
    }
}

/// Two threads that each store and then miss the other's store.
#[derive(Clone, Copy, Debug)]
pub struct StoreBuffering {
    /// The store by the thread of the second event, before that event.
    pub store: EventId,
    /// The load that missed it, after the first event.
    pub load: EventId,
}

/// What a store passes on.
#[derive(Clone, Copy)]
struct Offer {
    path: Path,
    store: EventId,
    needs_release: bool,
}

impl Offer {
    fn cost(&self) -> u8 {
        self.path.cost() + ORDER_COST * u8::from(self.needs_release)
    }
}

#[derive(Default)]
struct Reached {
    /// Ever cheaper paths, each with the event from which the thread had it.
    paths: SmallVec<[(EventId, Path); 1]>,
    /// What its next acquire fence would give it.
    on_fence: Option<Path>,
}

/// The search between two events.
#[derive(Default)]
pub struct PathSearch {
    from: EventId,
    to: EventId,
    /// For a stale read, its thread's latest stores.
    stores: Option<[Option<(LocationId, EventId)>; 2]>,
    origin: Thread,
    loads_seen: u32,
    threads: FxHashMap<Thread, Reached>,
    objects: FxHashMap<ObjectId, Path>,
    /// For the latest chain of each location: its first store, and from which event it offers what.
    chains: FxHashMap<LocationId, (EventId, EventId, Offer)>,
    /// Whether the search got to the second event, so that no `path` means that there is none.
    pub complete: bool,
    pub path: Option<Path>,
    pub store_buffering: Option<StoreBuffering>,
}

impl PathSearch {
    /// From one access of a race to the other.
    pub fn race(from: EventId, to: EventId) -> Self {
        Self { from, to, ..Self::default() }
    }

    /// From a store to a read that missed it, whose thread had made `stores` last.
    pub fn stale(from: EventId, to: EventId, stores: [Option<(LocationId, EventId)>; 2]) -> Self {
        Self { from, to, stores: Some(stores), ..Self::default() }
    }

    /// Carries the searches out in one walk.
    pub fn run(trace: &Trace<'_>, events: u64, mut open: Vec<&mut Self>) {
        let Some(start) = open.iter().map(|search| search.from).min() else { return };
        History::walk(trace, events, |step, _| {
            if step.id >= start {
                open.retain_mut(|search| step.id < search.from || search.step(step));
            }
            if open.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }

    /// Says whether there is more to look for.
    #[inline]
    fn step(&mut self, step: &Step) -> bool {
        if step.id == self.from {
            self.origin = step.thread;
            self.reach(step.thread, step.id, Some(Path::default()));
        } else if step.id == self.to {
            (self.complete, self.path) = (true, self.path_of(step.thread));
        }
        if step.thread == self.origin && step.id > self.from {
            self.look_for_store_buffering(step);
        }
        if step.id < self.to {
            self.spread(step);
            return self.threads.len() + self.objects.len() + self.chains.len() < MOST_FOLLOWED;
        }
        self.stores.is_some() && self.path.is_none() && self.loads_seen < NEARBY_LOADS
    }

    fn look_for_store_buffering(&mut self, step: &Step) {
        let (Op::Load { location, .. }, Some(read)) = (step.event.op, step.read) else { return };
        if self.loads_seen < NEARBY_LOADS {
            let mut stores = self.stores.into_iter().flatten().flatten();
            let missed = stores.find(|&(at, store)| at == location && store > read.event);
            self.store_buffering = missed.map(|(_, store)| StoreBuffering { store, load: step.id });
            self.loads_seen = if missed.is_some() { NEARBY_LOADS } else { self.loads_seen + 1 };
        }
    }

    #[inline]
    fn spread(&mut self, step: &Step) {
        let (me, now) = (step.thread, step.id);
        match step.event.op {
            Op::Load { location, order, .. } | Op::Update { location, order, .. } => {
                self.read(step, location, order);
            }
            Op::Fence { order } if order.acquires() => {
                self.reach(me, now, self.threads.get(&me).and_then(|it| it.on_fence));
            }
            Op::Acquire { object } | Op::Lock { object } => {
                self.reach(me, now, self.objects.get(&object).copied());
            }
            Op::Release { object } | Op::Unlock { object } => {
                if let Some(path) = cheaper(self.objects.get(&object).copied(), self.path_of(me)) {
                    self.objects.insert(object, path);
                }
            }
            Op::Object { object, .. } => drop(self.objects.remove(&object)),
            Op::Spawn { .. } => self.reach(step.child, now, self.path_of(me).map(Path::inherited)),
            Op::Join { .. } => self.reach(me, now, self.path_of(step.child)),
            _ => {}
        }
    }

    fn read(&mut self, step: &Step, location: LocationId, order: Order) {
        let Some(store) = step.read else { return };
        // Whoever reads the missed store is bound by coherence, with no need to synchronise.
        if self.stores.is_some() && store.event == self.from {
            self.reach(step.thread, step.id, Some(Path::default()));
        }
        let chain = self.chains.get(&location);
        let chain =
            chain.filter(|(first, since, _)| *first == store.chain && *since <= store.event);
        let inherited = chain.map(|&(.., offer)| offer);
        let offers = inherited.into_iter().chain(self.offer(&store));
        let Some(offer) = offers.min_by_key(Offer::cost) else { return };
        if matches!(step.event.op, Op::Update { .. })
            && inherited.is_none_or(|inherited| offer.cost() < inherited.cost())
        {
            self.chains.insert(location, (store.chain, step.id, offer));
        }
        let Offer { path, store, needs_release } = offer;
        let edge =
            |needs_acquire| MissingEdge { store, load: step.id, needs_release, needs_acquire };
        self.reach(step.thread, step.id, path.through(edge(!order.acquires())));
        let on_fence = &mut self.threads.entry(step.thread).or_default().on_fence;
        *on_fence = cheaper(*on_fence, path.through(edge(false)));
    }

    fn offer(&self, store: &Store) -> Option<Offer> {
        let releases = store.order?.releases();
        let paths = self.threads.get(&store.thread)?.paths.iter();
        let offers = paths.filter(|(since, _)| *since <= store.event).map(|&(since, path)| Offer {
            path,
            store: store.event,
            needs_release: !releases && (store.fence < since || store.fence <= self.from),
        });
        offers.min_by_key(Offer::cost)
    }

    fn path_of(&self, thread: Thread) -> Option<Path> {
        self.threads.get(&thread)?.paths.last().map(|&(_, path)| path)
    }

    fn reach(&mut self, thread: Thread, now: EventId, path: Option<Path>) {
        let Some(path) = path else { return };
        if self.path_of(thread).is_none_or(|known| path.cost() < known.cost()) {
            self.threads.entry(thread).or_default().paths.push((now, path));
        }
    }
}

fn cheaper(known: Option<Path>, new: Option<Path>) -> Option<Path> {
    known.into_iter().chain(new).min_by_key(Path::cost)
}
