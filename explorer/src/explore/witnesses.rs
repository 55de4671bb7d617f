//! Finds, in a sampled execution, the promises that are worth a try, and rations those tries.
//!
//! A store is worth making early if it comes after a relaxed read of its thread, with only atomic and plain
//! accesses between, and leads to another thread's store to the location of that read.

use std::collections::VecDeque;
use std::rc::Rc;

use c11trace_format::promise::Promise;
use c11trace_format::{Age, Decoder, Event, Op, Order, Pc, Quirk, ThreadId, Trace};
use rustc_hash::FxHashMap;

use super::behaviour::{mix, slot};
use super::passing::{Shape, promised};
use crate::code_offset::CodeOffset;

/// How far an execution is followed: events from the first thread on, threads, and accesses that are passed.
const MOST_EVENTS: u32 = 1 << 15;
const MOST_THREADS: usize = 64;
const MOST_PASSED: usize = 32;
/// The tries that wait for their turn. Older ones give way.
const MOST_WAITING: usize = 128;
/// A pair of sites gets so many tries for each square root of the executions so far. A try costs a fork.
const TRIES: u64 = 4;

/// The promises by which a store passes a load.
#[derive(Clone, Debug)]
pub struct Candidate {
    /// A digest of the two sites.
    pair: u64,
    pub promises: Vec<Promise>,
}

/// The tries that are yet to be made, each of which repeats an execution `T` up to its promises.
pub struct Tries<T> {
    /// With the number of executions that had been learned from.
    waiting: VecDeque<(u64, T, Vec<Promise>)>,
    counts: FxHashMap<u64, u64>,
}

impl<T> Default for Tries<T> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), counts: FxHashMap::default() }
    }
}

impl<T> Tries<T> {
    /// Takes the least tried of the candidates of the last of so many executions.
    pub fn offer(&mut self, learned: u64, witness: T, candidates: Vec<Candidate>) {
        let count = |it: &Candidate| self.counts.get(&it.pair).copied().unwrap_or(0);
        let best = candidates.into_iter().min_by_key(count);
        if let Some(best) = best.filter(|it| count(it) < TRIES * learned.isqrt()) {
            *self.counts.entry(best.pair).or_default() += 1;
            self.waiting.push_back((learned, witness, best.promises));
        }
    }

    /// One that comes from the first `basis` executions.
    pub fn take(&mut self, basis: u64) -> Option<(T, Vec<Promise>)> {
        let known = self.waiting.partition_point(|it| it.0 <= basis);
        self.waiting.drain(..known.saturating_sub(MOST_WAITING));
        let (_, witness, promises) = (known > 0).then(|| self.waiting.pop_front()).flatten()?;
        Some((witness, promises))
    }
}

/// For each thread, one more than the number of its latest event that has led here.
type Causes = Rc<Vec<u32>>;

#[derive(Clone, Copy)]
struct Access {
    event: u32,
    /// See [`Promise::at`].
    at: u32,
    pc: Pc,
    /// Its cell is the event that started its location, if that was seen, and the location's number.
    shape: Shape<(u32, u32)>,
    /// The first of its thread's accesses that it could pass.
    window: usize,
}

#[derive(Default)]
struct Thread {
    causes: Causes,
    /// Its atomic accesses, and the first of them that the next could pass.
    accesses: Vec<Access>,
    window: usize,
    /// The events of the trace up to its own last access or the like.
    at: u32,
}

#[derive(Default)]
struct Location {
    start: u32,
    stores: Vec<Causes>,
}

/// The accesses from a load to a store that may pass it. Of many alike, that with the highest draw is kept.
#[derive(Default)]
struct Instance {
    draw: u64,
    thread: ThreadId,
    accesses: Vec<Access>,
}

#[derive(Default)]
struct Walk {
    threads: Vec<Thread>,
    locations: Vec<Location>,
    objects: Vec<Causes>,
    /// By the sites of the load and of the store.
    pairs: FxHashMap<(Pc, Pc), Instance>,
    seed: u64,
}

/// One candidate for each pair of sites. `seed` chooses among their instances.
pub fn candidates(trace: &Trace<'_>, seed: u64) -> Vec<Candidate> {
    let (mut decoder, mut events, mut walk) =
        (Decoder::default(), Vec::new(), Walk { seed, ..Walk::default() });
    let first = trace
        .chunks
        .iter()
        .position(|it| decoder.open(it).is_ok_and(|(columns, _)| columns.has_spawn()));
    let mut left = MOST_EVENTS;
    'chunks: for chunk in &trace.chunks[first.unwrap_or(trace.chunks.len())..] {
        drop(decoder.decode(chunk, &mut events));
        for (&event, number) in events.iter().zip(chunk.first().0..) {
            left -= u32::from(walk.threads.len() > 1);
            if left == 0
                || event.thread.index() >= MOST_THREADS
                || matches!(event.op, Op::Bursts { .. })
            {
                break 'chunks;
            }
            walk.take(event, number);
        }
    }
    let process = Promise::digest_of(trace.header.process.as_ref().map_or("", |it| &it.name));
    let candidate = |((load, store), Instance { draw, thread, accesses }): (_, Instance)| {
        let offset = |pc| CodeOffset::of(pc, &trace.modules).0;
        let shapes: Vec<_> = accesses.iter().map(|it| it.shape).collect();
        // Now and then the stores in between go too, so that the others find them as well.
        let is_drawn = |at: usize| shapes[at].writes && mix(draw, at as u64).is_multiple_of(3);
        let goes = promised(&shapes, is_drawn).or_else(|| promised(&shapes, |_| false))?;
        let promise = |passed| Promise {
            process,
            thread: thread.0,
            at: accesses[0].at,
            reads: vec![Age(0); passed + 1],
        };
        let promises = (0..goes.len()).filter(|&at| goes[at]).map(promise).collect();
        Some((draw, Candidate { pair: mix(offset(load), offset(store)), promises }))
    };
    let mut all: Vec<_> = walk.pairs.into_iter().filter_map(candidate).collect();
    all.sort_unstable_by_key(|it| it.0);
    all.into_iter().map(|it| it.1).collect()
}

fn join(own: &mut Causes, other: &Causes) {
    if other.iter().enumerate().any(|(lane, time)| own.get(lane).unwrap_or(&0) < time) {
        let own = Rc::make_mut(own);
        own.resize(own.len().max(other.len()), 0);
        own.iter_mut().zip(other.iter()).for_each(|(own, &time)| *own = time.max(*own));
    }
}

impl Walk {
    fn take(&mut self, Event { thread: me, pc, op }: Event, number: u32) {
        let thread = slot(&mut self.threads, me.index());
        let mut so_far = || {
            *slot(Rc::make_mut(&mut thread.causes), me.index()) = number + 1;
            Rc::clone(&thread.causes)
        };
        match op {
            Op::Load { location, order, age } => {
                return self.access((me, pc, number), location.0, order, Some(age), false);
            }
            Op::Store { location, order, .. } => {
                return self.access((me, pc, number), location.0, order, None, true);
            }
            Op::Update { location, order, age, .. } => {
                return self.access((me, pc, number), location.0, order, Some(age), true);
            }
            Op::Location { location, .. } => {
                return *slot(&mut self.locations, location.0 as usize) =
                    Location { start: number, stores: Vec::new() };
            }
            Op::Read(_)
            | Op::Write(_)
            | Op::Call
            | Op::Return { .. }
            | Op::Initial { .. }
            | Op::Insert { .. } => {
                return;
            }
            Op::Prune { .. } | Op::Quirk(Quirk::Step | Quirk::Overtaken | Quirk::OthersHeld) => {
                return;
            }
            Op::Release { object } | Op::Unlock { object } => {
                join(slot(&mut self.objects, object.0 as usize), &so_far())
            }
            Op::Acquire { object } | Op::Lock { object } => {
                join(&mut thread.causes, slot(&mut self.objects, object.0 as usize))
            }
            Op::Spawn { child } => {
                let causes = so_far();
                let child = slot(&mut self.threads, child.index());
                (child.causes, child.window, child.at) = (causes, child.accesses.len(), number + 1);
            }
            Op::Exit => _ = so_far(),
            Op::Join { child } => {
                let causes = Rc::clone(&slot(&mut self.threads, child.index()).causes);
                join(&mut self.threads[me.index()].causes, &causes);
            }
            _ => {}
        }
        let thread = &mut self.threads[me.index()];
        (thread.window, thread.at) = (thread.accesses.len(), number + 1);
    }

    fn access(
        &mut self,
        (me, pc, event): (ThreadId, Pc, u32),
        location: u32,
        order: Order,
        read: Option<Age>,
        writes: bool,
    ) {
        let (thread, Location { start, stores }) =
            (&mut self.threads[me.index()], slot(&mut self.locations, location as usize));
        if let Some(source) = read.and_then(|age| stores.iter().rev().nth(age.0 as usize)) {
            join(&mut thread.causes, source);
        }
        let (cell, at) = ((*start, location), std::mem::replace(&mut thread.at, event + 1));
        let shape = Shape { cell, order, reads: read.is_some(), writes };
        thread.accesses.push(Access { event, at, pc, shape, window: thread.window });
        if writes {
            *slot(Rc::make_mut(&mut thread.causes), me.index()) = event + 1;
            let causes = Rc::clone(&thread.causes);
            stores.push(Rc::clone(&causes));
            let others = (0..)
                .map(ThreadId)
                .zip(causes.iter())
                .filter(|&(other, &time)| other != me && time > 0);
            others.for_each(|(other, time)| self.consider(other, time - 1, cell));
        }
    }

    /// The thread's `event` is its last that has led to a store to `cell`.
    fn consider(&mut self, thread: ThreadId, event: u32, cell: (u32, u32)) {
        let accesses = &self.threads[thread.index()].accesses;
        let found = accesses.binary_search_by_key(&event, |it| it.event);
        let may_pass =
            |&last: &usize| accesses[last].shape.cell != cell && !accesses[last].shape.releases();
        let Some(last) = found.ok().filter(may_pass) else { return };
        for first in accesses[last].window.max(last.saturating_sub(MOST_PASSED))..last {
            let shape = accesses[first].shape;
            if shape.reads && shape.cell == cell && !shape.acquires() {
                let draw = mix(mix(self.seed, event.into()), accesses[first].event.into());
                let best = self.pairs.entry((accesses[first].pc, accesses[last].pc)).or_default();
                if draw >= best.draw {
                    *best = Instance { draw, thread, accesses: accesses[first..=last].to_vec() };
                }
            }
        }
    }
}
