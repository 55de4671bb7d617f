//! Finds locks that are taken in orders which could deadlock, though this execution did not.
//!
//! A *nesting* is a wait for one lock while holding others. As in Havelund's GoodLock (SPIN 2000),
//! nestings that each want a lock of the next form a cycle, unless two of them hold one lock and so
//! cannot overlap. Which threads made them is not asked, since a test seldom runs the two operations
//! side by side that its users will.

use std::collections::VecDeque;

use c11trace_format::{EventId, ObjectId, Pc, limits};
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use rustc_hash::{FxHashMap, FxHashSet};

/// The most holds kept for one trace, which bounds the memory.
const MOST_HOLDS: usize = 1 << 20;
/// The most pairs of holds that the search compares, which bounds the time.
const MOST_WORK: usize = 1 << 24;
const MOST_CYCLES: usize = 32;

/// One step of a cycle: a thread takes the `inner` lock while it holds the `outer` one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NestedLock {
    /// The event that took the outer lock.
    pub outer: EventId,
    /// The event that took the inner one, which is the next step's outer.
    pub inner: EventId,
    /// Where that was.
    pub pc: Pc,
    /// A digest of the calls that led there.
    pub callers: u32,
}

#[derive(Clone, Copy)]
struct Hold {
    /// Unlike an object's number, this is never reused.
    lock: u32,
    shared: bool,
    since: EventId,
}

impl Hold {
    /// Readers do not wait for each other, nor for a writer that is itself waiting.
    fn excludes(self, other: Self) -> bool {
        self.lock == other.lock && !(self.shared && other.shared)
    }
}

#[derive(Clone)]
struct Nesting {
    held: Vec<Hold>,
    wanted: Hold,
    place: (Pc, u32),
}

/// The nestings of one trace.
#[derive(Clone, Default)]
pub struct LockOrder {
    locks: FxHashMap<ObjectId, u32>,
    lock_count: u32,
    /// The holds of the nesting that is being told.
    pending: Vec<Hold>,
    nestings: Vec<Nesting>,
    holds: usize,
}

impl LockOrder {
    /// The object is another lock from now on.
    #[inline]
    pub fn restart(&mut self, object: ObjectId) {
        if !self.locks.is_empty() {
            self.locks.remove(&object);
        }
    }

    /// Takes one [`Op::Hold`](c11trace_format::Op::Hold). The last of a nesting has a `place`.
    pub fn add(
        &mut self,
        object: ObjectId,
        shared: bool,
        since: EventId,
        place: Option<(Pc, u32)>,
    ) {
        self.holds = self.holds.saturating_add(1);
        if self.holds > MOST_HOLDS {
            return;
        }
        let lock = *self.locks.entry(object).or_insert(self.lock_count);
        self.lock_count += u32::from(lock == self.lock_count);
        let hold = Hold { lock, shared, since };
        match place {
            Some(place) => {
                let held = std::mem::take(&mut self.pending);
                self.nestings.push(Nesting { held, wanted: hold, place });
            }
            None if self.pending.len() < limits::NESTED_LOCKS => self.pending.push(hold),
            None => {}
        }
    }

    /// The cycles, one for each place that is in any, and whether the search stopped short.
    pub fn cycles(&self) -> (Vec<Vec<NestedLock>>, bool) {
        let mut search = Search { nestings: &self.nestings, from: self.edges_in_cycles(), work: 0 };
        let mut starts: Vec<Edge> = search.from.values().flatten().copied().collect();
        starts.sort_unstable_by_key(|edge| (edge.nesting, edge.outer.since));
        let (mut cycles, mut reported) = (Vec::new(), FxHashSet::default());
        for start in starts {
            if cycles.len() == MOST_CYCLES || search.work > MOST_WORK {
                return (cycles, true);
            }
            if !reported.contains(&self.nestings[start.nesting].place)
                && let Some(cycle) = search.shortest_cycle(start)
            {
                reported.extend(cycle.iter().map(|step| (step.pc, step.callers)));
                cycles.push(cycle);
            }
        }
        (cycles, self.holds > MOST_HOLDS || search.work > MOST_WORK)
    }

    /// By outer lock, the edges within a strongly connected component. A consistent order has none.
    fn edges_in_cycles(&self) -> FxHashMap<u32, Vec<Edge>> {
        let edges = || {
            self.nestings.iter().enumerate().flat_map(|(nesting, Nesting { held, wanted, .. })| {
                held.iter().map(move |&outer| (Edge { nesting, outer }, wanted.lock))
            })
        };
        let graph = DiGraph::<(), ()>::from_edges(edges().map(|(edge, to)| (edge.outer.lock, to)));
        let mut component = vec![0; self.lock_count as usize];
        for (number, locks) in kosaraju_scc(&graph).into_iter().enumerate() {
            locks.into_iter().for_each(|lock| component[lock.index()] = number);
        }
        let mut from = FxHashMap::<u32, Vec<Edge>>::default();
        for (edge, to) in edges() {
            let lock = edge.outer.lock;
            if lock != to && component[lock as usize] == component[to as usize] {
                from.entry(lock).or_default().push(edge);
            }
        }
        from
    }
}

/// From one lock that a nesting holds to the lock that it wants.
#[derive(Clone, Copy)]
struct Edge {
    nesting: usize,
    outer: Hold,
}

struct Search<'a> {
    nestings: &'a [Nesting],
    from: FxHashMap<u32, Vec<Edge>>,
    work: usize,
}

impl Search<'_> {
    /// Searches breadth first, among nestings that could all be under way at once.
    fn shortest_cycle(&mut self, start: Edge) -> Option<Vec<NestedLock>> {
        let nestings = self.nestings;
        let (mut paths, mut seen) = (VecDeque::from([vec![start]]), FxHashSet::default());
        while let Some(path) = paths.pop_front().filter(|_| self.work <= MOST_WORK) {
            let wanted = nestings[path.last()?.nesting].wanted;
            if wanted.excludes(start.outer) {
                let step = |edge: &Edge| {
                    let Nesting { wanted, place: (pc, callers), .. } = nestings[edge.nesting];
                    NestedLock { outer: edge.outer.since, inner: wanted.since, pc, callers }
                };
                return Some(path.iter().map(step).collect());
            }
            let held: Vec<Hold> =
                path.iter().flat_map(|edge| &nestings[edge.nesting].held).copied().collect();
            for &edge in self.from.get(&wanted.lock).into_iter().flatten() {
                let next = &nestings[edge.nesting];
                self.work += held.len() * next.held.len();
                let is_guarded = || next.held.iter().any(|a| held.iter().any(|&b| a.excludes(b)));
                if wanted.excludes(edge.outer) && !is_guarded() && seen.insert(edge.nesting) {
                    paths.push_back([&path[..], &[edge]].concat());
                }
            }
        }
        None
    }
}
