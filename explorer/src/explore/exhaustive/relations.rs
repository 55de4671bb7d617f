//! What follows from a graph: happens-before, and the causal order of program order and reads-from.
//!
//! Both are vector clocks, with a lane for each thread that holds one more than the position of the
//! latest event known. The rules are those of `cpp20`, as in `docs/reference/memory-models.md`.

use c11trace_format::search::{Act, Effect};

use super::graph::{Event, Graph, Origin, Outcome, Role, Store};

/// Vector clocks of one width, side by side.
#[derive(Clone)]
struct Clocks {
    width: usize,
    lanes: Vec<u32>,
}

impl Clocks {
    fn new(count: usize, width: usize) -> Self {
        // There is room for the writes that may be added.
        let mut clocks = Self { width, lanes: Vec::with_capacity((count + 4) * width) };
        clocks.grow(count);
        clocks
    }

    fn get(&self, clock: usize) -> &[u32] {
        &self.lanes[clock * self.width..][..self.width]
    }

    fn get_mut(&mut self, clock: usize) -> &mut [u32] {
        &mut self.lanes[clock * self.width..][..self.width]
    }

    fn join(&mut self, clock: usize, other: &[u32]) {
        self.get_mut(clock).iter_mut().zip(other).for_each(|(own, &more)| *own = more.max(*own));
    }

    fn join_within(&mut self, clock: usize, other: usize) {
        let ranges = [clock, other].map(|it| it * self.width..(it + 1) * self.width);
        let [own, more] = self.lanes.get_disjoint_mut(ranges).expect("they are two clocks");
        own.iter_mut().zip(more).for_each(|(own, more)| *own = (*more).max(*own));
    }

    fn grow(&mut self, more: usize) {
        self.lanes.resize(self.lanes.len() + more * self.width, 0);
    }
}

#[derive(Clone)]
pub struct Relations {
    pub graph: Graph,
    /// Each event's lane. Lanes are in order of the threads' names.
    pub lane: Vec<usize>,
    /// Each lane's last event.
    pub last: Vec<usize>,
    /// Each event's predecessor in program order.
    pub previous: Vec<Option<usize>>,
    /// The events in an order that follows the causal one.
    pub causal_order: Vec<usize>,
    /// The reads and writes of each cell, in the order in which they were added.
    pub accesses: Vec<Vec<usize>>,
    causes: Clocks,
    happened: Clocks,
    /// Two for each write, as an object has two. An atomic uses the first.
    released: Clocks,
    /// For each thread: what its next acquire fence brings, and its past at its last release fence.
    observed: Clocks,
    fenced: Clocks,
}

impl Relations {
    pub fn of(graph: Graph) -> Self {
        let count = graph.events.len();
        let mut threads: Vec<u16> = graph.events.iter().map(|it| it.name.thread).collect();
        threads.dedup();
        threads.sort_unstable();
        threads.dedup();
        let lane_of = |thread| threads.partition_point(|&other| other < thread);
        let lane: Vec<usize> = graph.events.iter().map(|it| lane_of(it.name.thread)).collect();
        let mut last = vec![None; threads.len()];
        let previous = lane.iter().enumerate().map(|(at, &lane)| last[lane].replace(at)).collect();
        let mut accesses = vec![Vec::new(); graph.initial.len()];
        for (at, event) in graph.events.iter().enumerate().filter(|(_, it)| it.role != Role::Other)
        {
            accesses[event.cell as usize].push(at);
        }
        let mut relations = Self {
            graph,
            lane,
            last: last.into_iter().flatten().collect(),
            previous,
            causal_order: Vec::with_capacity(count),
            accesses,
            causes: Clocks::new(count, threads.len()),
            happened: Clocks::new(count, threads.len()),
            released: Clocks::new(2 * count, threads.len()),
            observed: Clocks::new(threads.len(), threads.len()),
            fenced: Clocks::new(threads.len(), threads.len()),
        };
        relations.visit_all();
        relations
    }

    /// Adds the write of the read-modify-write whose read is its thread's last event.
    pub fn add_write(&mut self, read: usize, write: Event) {
        let (at, lane) = (self.lane.len(), self.lane[read]);
        self.graph.events.push(write);
        self.graph.place(at, write.source);
        self.lane.push(lane);
        self.last[lane] = at;
        self.previous.push(Some(read));
        self.accesses[write.cell as usize].push(at);
        self.causes.grow(1);
        self.happened.grow(1);
        self.released.grow(2);
        self.visit(at);
    }

    /// The events that one follows directly.
    pub fn direct_causes(&self, at: usize) -> impl Iterator<Item = usize> {
        self.previous[at]
            .into_iter()
            .chain(self.graph.events[at].source)
            .chain(self.graph.witnessed(at))
    }

    /// For each lane, one more than the position of its latest event that is this one or has led to it.
    pub fn causal_clock(&self, at: usize) -> &[u32] {
        self.causes.get(at)
    }

    /// The latest event of each other thread that has led to this one.
    pub fn last_causes(&self, at: usize) -> impl Iterator<Item = usize> {
        let lanes = self.causes.get(at).iter().enumerate().filter(move |it| it.0 != self.lane[at]);
        lanes.filter_map(|(_, time)| (*time as usize).checked_sub(1))
    }

    fn visit_all(&mut self) {
        let mut waiting = Vec::new();
        for first in 0..self.lane.len() {
            let mut next = Some(first).filter(|&at| !self.causes(at, at));
            while let Some(at) = next {
                let cause = self.direct_causes(at).find(|&cause| !self.causes(cause, cause));
                next = if cause.is_some() {
                    waiting.push(at);
                    cause
                } else {
                    self.visit(at);
                    waiting.pop()
                };
            }
        }
    }

    /// Works out the clocks of an event whose causes have theirs.
    fn visit(&mut self, at: usize) {
        let Self { causes, happened, released, observed, fenced, .. } = self;
        let (event, lane) = (&self.graph.events[at], self.lane[at]);
        if let Some(previous) = self.previous[at] {
            causes.join_within(at, previous);
            happened.join_within(at, previous);
        }
        event.source.inspect(|&source| causes.join_within(at, source));
        if event.origin == Origin::Promised {
            self.graph.witnessed(at).for_each(|store| causes.join_within(at, store));
        }
        causes.get_mut(at)[lane] = at as u32 + 1;
        happened.get_mut(at)[lane] = at as u32 + 1;
        self.causal_order.push(at);
        let order = event.order();
        let (acquires, releases) = match event.act {
            Act::Sync(op) if event.outcome == Outcome::Succeeds => (op.acquires, op.releases),
            _ => (u8::from(order.acquires()), u8::from(order.releases())),
        };
        let picked = |bits: u8| (0..2).filter(move |clock| bits >> clock & 1 != 0);
        match (event.role, event.act, event.source) {
            (Role::Read, _, Some(source)) => {
                picked(acquires).for_each(|it| happened.join(at, released.get(2 * source + it)));
                if !event.is_sync() {
                    observed.join(lane, released.get(2 * source));
                }
            }
            (Role::Write, _, source) => {
                picked(releases).for_each(|it| released.join(2 * at + it, happened.get(at)));
                if !event.is_sync() {
                    released.join(2 * at, fenced.get(lane));
                }
                if let Some(source) = source {
                    (0..2).for_each(|it| released.join_within(2 * at + it, 2 * source + it));
                }
            }
            (_, Act::Fence(_), _) => {
                if acquires != 0 {
                    happened.join(at, observed.get(lane));
                }
                if releases != 0 {
                    fenced.join(lane, happened.get(at));
                }
            }
            (_, Act::Follow { acquires: true }, Some(source)) => happened.join_within(at, source),
            _ => {}
        }
    }

    /// Whether `earlier` is `later` or has led to it.
    pub fn causes(&self, earlier: usize, later: usize) -> bool {
        self.causes.get(later)[self.lane[earlier]] as usize > earlier
    }

    /// Whether `earlier` is `later` or happens before it.
    pub fn happens_before(&self, earlier: usize, later: usize) -> bool {
        self.happened.get(later)[self.lane[earlier]] as usize > earlier
    }

    /// Whether `earlier` is before `later` in their thread, or the next of its thread happens before the last of
    /// the other's. The two halves of a read-modify-write count as one, and are named by the second.
    pub fn strongly_happens_before(&self, earlier: usize, later: usize) -> bool {
        let first_half = self.previous[later].filter(|_| self.graph.events[later].updates());
        let knows_next = |last| self.happened.get(last)[self.lane[earlier]] as usize > earlier + 1;
        (self.lane[earlier] == self.lane[later] && earlier < later)
            || self.previous[first_half.unwrap_or(later)].is_some_and(knows_next)
    }

    /// The accesses to the cell of this one.
    pub fn beside(&self, access: usize) -> impl DoubleEndedIterator<Item = usize> + Clone {
        self.accesses[self.graph.events[access].cell as usize].iter().copied()
    }

    /// The lowest rank that an access may read or follow, whatever it reads now.
    pub fn floor(&self, access: usize) -> u32 {
        let Some(previous) = self.previous[access] else { return 0 };
        let events = &self.graph.events;
        let is_wake = |&at: &usize| {
            matches!(events[at].act, Act::Sync(op) if matches!(op.effect, Effect::WakeOne | Effect::Set(_)))
                && self.causes(at, previous)
        };
        let is_known = |&other: &usize| match events[access].act {
            Act::Sync(_) | Act::Inspect(_) => self.causes(other, previous),
            _ if self.happens_before(other, previous) => true,
            Act::FutexLoad => {
                (events[other].is_releasing_update() && self.causes(other, previous))
                    || self
                        .beside(previous)
                        .filter(is_wake)
                        .any(|wake| self.happens_before(other, wake))
            }
            _ => false,
        };
        let known = self.beside(access).filter(is_known);
        known.map(|other| self.graph.rank_touched(other)).max().unwrap_or(0)
    }

    /// The stores to the cell of an access that are `kept` and not below `floor`, in modification order.
    pub fn stores(&self, access: usize, floor: u32, kept: impl Fn(usize) -> bool) -> Vec<Store> {
        let writes = self.beside(access).filter(|&at| self.graph.events[at].role == Role::Write);
        let mut stores: Vec<Store> = writes.filter(|&at| kept(at)).map(Some).collect();
        stores.push(None);
        stores.retain(|&store| self.graph.rank(store) >= floor);
        stores.sort_unstable_by_key(|&store| self.graph.rank(store));
        stores
    }

    /// Those among them that a new write may come straight after: no read-modify-write does.
    pub fn places(&self, write: usize, floor: u32, kept: impl Fn(usize) -> bool) -> Vec<Store> {
        let stores = self.stores(write, floor, kept);
        let is_open = |&at: &usize| {
            stores
                .get(at + 1)
                .copied()
                .flatten()
                .is_none_or(|next| !self.graph.events[next].updates())
        };
        (0..stores.len()).filter(is_open).map(|at| stores[at]).collect()
    }
}
