//! Derives the constraints on modification order from rf, hb and S.
//!
//! An access may not fall behind the store written or read by any access ordered before it. The last
//! such access of each thread stands for all its earlier ones.

use c11trace_format::{Age, EventId, Model, Span, ThreadId};
use smallvec::SmallVec;

use super::batch::{Ceiling, Snapshots, Stamp, push_with};
use super::clock::{Lanes, lane_of};
use super::frontier::Frontier;
use super::mo::{ChainId, Constraints, Cycle, Edge, Reason, Touch};
use super::touches::{Placed, Touches};
use super::verdict::{Axiom, Halt, Link};

/// A location that has more lanes than this keeps a [`Frontier`].
const FEW_LANES: usize = 8;

#[derive(Clone, Copy)]
struct Store {
    touch: Touch,
    /// `None` for the initial store.
    writer: Option<ThreadId>,
    seq_cst: bool,
    updated_by: Option<EventId>,
}

impl Store {
    /// Whether a seq_cst load of it by this thread may take it before other threads can see it, as from
    /// x86's store buffer. Such a load puts no access after it in S.
    #[inline(always)]
    fn is_forwarded_to(&self, thread: ThreadId) -> bool {
        !self.seq_cst && self.writer == Some(thread)
    }
}

#[derive(Clone)]
struct Lane {
    thread: ThreadId,
    accesses: Touches<Touch>,
    /// Kept only under `cpp11`, whose fences order nothing but stores.
    writes: Touches<Touch>,
    /// The thread that followed it last, and up to which event.
    followed: (ThreadId, u32),
}

impl Lane {
    /// Adds an access, which may be a read of `source`. A fence may pass a seq_cst write that happens before
    /// it, and not a read of that, so the write does not stand for its own thread's read.
    #[inline(always)]
    fn add(&mut self, touch: Touch, source: Option<&Store>) {
        let is_last = |write: &Store| {
            self.accesses.last_before(u32::MAX).is_some_and(|it| it.event == write.touch.event)
        };
        match source.is_some_and(|store| store.seq_cst && is_last(store)) {
            true => self.accesses.push(touch),
            false => self.accesses.add(touch),
        }
    }
}

/// An atomic access, with what is ordered before it.
pub struct Step<'a> {
    pub model: Model,
    pub event: EventId,
    pub thread: ThreadId,
    pub seq_cst: bool,
    pub reads: Option<Age>,
    pub writes: bool,
    pub stamp: Stamp,
    pub snapshots: &'a Snapshots,
}

impl Step<'_> {
    #[inline]
    fn hb(&self) -> Lanes<'_> {
        self.snapshots.get(self.stamp.hb)
    }

    /// Whether an earlier event of that thread happens before it.
    #[inline]
    pub fn knows(&self, thread: ThreadId, event: EventId) -> bool {
        thread == self.thread || self.hb().covers(thread, event)
    }
}

/// All that is known of one location's modification order.
#[derive(Clone)]
pub struct Location {
    span: Span,
    start: EventId,
    /// Those that can still be read, in order of execution.
    stores: Vec<Store>,
    lanes: Vec<Lane>,
    /// A guess at each thread's place in `lanes`, by the low bits of its slot.
    lane_hints: [u16; 16],
    /// The oldest store when the lanes were last pruned.
    lanes_pruned_to: u32,
    frontier: Option<Box<Frontier>>,
    /// The seq_cst accesses; under `cpp11`, the stores among them.
    seq_cst: Touches<Placed>,
    /// Under `cpp11`, the latest seq_cst store and what happens before it.
    last_seq_cst: Option<(Store, Vec<u32>)>,
    constraints: Constraints,
    last_chain: ChainId,
    /// Each chain from this one on has an edge to the next.
    ordered_from: ChainId,
    /// Whether that covers every chain that is kept, so that forward edges add nothing.
    linear: bool,
}

impl Location {
    pub fn new(span: Span, start: EventId) -> Self {
        let touch = Touch { event: start, store: 0, chain: ChainId(0) };
        Self {
            span,
            start,
            stores: [Store { touch, writer: None, seq_cst: false, updated_by: None }].into(),
            lanes: Vec::new(),
            lane_hints: [0; _],
            lanes_pruned_to: 0,
            frontier: None,
            seq_cst: Touches::default(),
            last_seq_cst: None,
            constraints: Constraints::default(),
            last_chain: ChainId(0),
            ordered_from: ChainId(0),
            linear: true,
        }
    }

    /// How many threads have used it.
    pub fn threads(&self) -> usize {
        self.lanes.len()
    }

    /// The seq_cst accesses from this place in S on move back by one.
    pub fn make_room(&mut self, place: u32) {
        self.seq_cst.make_room(place);
    }

    /// Takes in an access under `cpp20` if it reads the latest store, and that is known to be last. It then
    /// adds no constraint. Says whether it did.
    #[inline(always)]
    pub fn read_last(
        &mut self,
        event: EventId,
        thread: ThreadId,
        place: Option<u32>,
        writes: bool,
    ) -> bool {
        let Some(latest) = self.stores.last_mut() else { return false };
        let at = usize::from(self.lane_hints[thread.index() % 16]);
        let Some(lane) = self.lanes.get_mut(at).filter(|lane| lane.thread == thread) else {
            return false;
        };
        if !(self.linear & (latest.touch.chain == self.last_chain) & latest.updated_by.is_none()) {
            return false;
        }
        let touch =
            Touch { event, store: latest.touch.store + u32::from(writes), chain: self.last_chain };
        lane.add(touch, (!writes).then_some(latest));
        let place = place.filter(|_| writes || !latest.is_forwarded_to(thread));
        if writes {
            latest.updated_by = Some(event);
            let (writer, seq_cst) = (Some(thread), place.is_some());
            push_with(&mut self.stores, || Store { touch, writer, seq_cst, updated_by: None });
        }
        if let Some(frontier) = &mut self.frontier {
            frontier.reopen(at);
        }
        if let Some(place) = place {
            self.seq_cst.insert(Placed { place, touch });
        }
        true
    }

    /// `follows_latest` says that the latest store happens before the step, whatever its stamp does.
    #[inline(always)]
    pub fn access(&mut self, step: &Step<'_>, follows_latest: bool) -> Result<(), Cycle> {
        let at_latest = self.stores.len() - 1;
        let latest = self.stores[at_latest];
        let is_last = self.linear && latest.touch.chain == self.last_chain;
        let written = |chain| Touch { event: step.event, store: latest.touch.store + 1, chain };
        let touch = match step.reads {
            Some(age) => {
                let at = at_latest - age.0 as usize;
                let read = Touch { event: step.event, ..self.stores[at].touch };
                if step.writes {
                    self.claim(at, step.event)?;
                }
                if step.seq_cst && step.model == Model::Cpp11 {
                    self.check_cpp11_source(self.stores[at], step.event)?;
                }
                if !(is_last && age.0 == 0) {
                    self.follow_floor(step, read)?;
                }
                if step.writes { written(read.chain) } else { read }
            }
            None => {
                let touch = written(ChainId(self.last_chain.0 + 1));
                let known = |writer| follows_latest || step.knows(writer, latest.touch.event);
                match latest.writer {
                    Some(writer) if is_last && known(writer) => {
                        let reason = Reason::HappensBefore;
                        self.constraints.add(Edge { from: latest.touch, to: touch, reason });
                    }
                    _ => self.start_chain(step, touch)?,
                }
                self.last_chain = touch.chain;
                touch
            }
        };
        self.remember(step, touch);
        Ok(())
    }

    #[inline(never)]
    fn find_lane(&mut self, thread: ThreadId) -> usize {
        let known = match &self.frontier {
            Some(frontier) => frontier.lane(thread),
            None => self.lanes.iter().position(|lane| lane.thread == thread),
        };
        let at = known.unwrap_or_else(|| self.add_lane(thread));
        self.lane_hints[thread.index() % 16] = at as u16;
        at
    }

    fn add_lane(&mut self, thread: ThreadId) -> usize {
        let (at, (accesses, writes, followed)) = (self.lanes.len(), Default::default());
        self.lanes.push(Lane { thread, accesses, writes, followed });
        if at >= FEW_LANES {
            let new = if self.frontier.is_some() { at } else { 0 };
            let frontier = self.frontier.get_or_insert_default();
            (new..=at).for_each(|lane| frontier.add(self.lanes[lane].thread, lane));
        }
        at
    }

    #[inline(always)]
    fn remember(&mut self, step: &Step<'_>, touch: Touch) {
        let cpp11 = step.model == Model::Cpp11;
        let mut at = usize::from(self.lane_hints[step.thread.index() % 16]);
        if self.lanes.get(at).is_none_or(|lane| lane.thread != step.thread) {
            at = self.find_lane(step.thread);
        }
        let source = (!step.writes).then(|| self.store(touch.store)).flatten();
        self.lanes[at].add(touch, source.as_ref());
        if let Some(frontier) = &mut self.frontier {
            frontier.reopen(at);
        }
        let is_forwarded = source.is_some_and(|store| store.is_forwarded_to(step.thread));
        if step.seq_cst && (step.writes || !cpp11) && !is_forwarded {
            self.seq_cst.insert(Placed { place: step.stamp.place, touch });
        }
        if step.writes {
            let writer = Some(step.thread);
            let store = Store { touch, writer, seq_cst: step.seq_cst, updated_by: None };
            push_with(&mut self.stores, || store);
            if cpp11 {
                self.lanes[at].writes.add(touch);
                if step.seq_cst {
                    self.last_seq_cst = Some((store, step.hb().0.to_vec()));
                }
            }
        }
    }

    /// The store with this number, unless it has been pruned.
    #[inline(always)]
    fn store(&self, number: u32) -> Option<Store> {
        number.checked_sub(self.stores[0].touch.store).map(|at| self.stores[at as usize])
    }

    /// [atomics.order]: a read-modify-write reads the store just before its own, so no two share one.
    #[inline]
    fn claim(&mut self, at: usize, update: EventId) -> Result<(), Cycle> {
        let Some(rival) = self.stores[at].updated_by.replace(update) else { return Ok(()) };
        let relation = "is next in modification order after the same store as";
        Err((Axiom::Atomicity, vec![Link { from: rival, relation, to: update }]))
    }

    /// C++11 29.3/3: a seq_cst read takes the last seq_cst store, or a weaker one that does not
    /// happen before it.
    fn check_cpp11_source(&self, source: Store, reader: EventId) -> Result<(), Cycle> {
        let Some((last, hb)) = &self.last_seq_cst else { return Ok(()) };
        let (read, hiding) = (source.touch.event, last.touch.event);
        let before = |writer| Some(writer) == last.writer || Lanes(hb).covers(writer, read);
        if read >= hiding || !(source.seq_cst || source.writer.is_none_or(before)) {
            return Ok(());
        }
        let cycle = vec![
            Link { from: read, relation: "is overwritten by the seq_cst store", to: hiding },
            Link { from: hiding, relation: Reason::SeqCst.relation(), to: reader },
            Link { from: reader, relation: "reads", to: read },
        ];
        Err((Axiom::SeqCst, cycle))
    }

    fn start_chain(&mut self, step: &Step<'_>, touch: Touch) -> Result<(), Cycle> {
        let highest = self.follow_floor(step, touch)?;
        if highest.is_none() {
            let from = Touch { event: self.start, store: 0, chain: ChainId(0) };
            self.constraints.add(Edge { from, to: touch, reason: Reason::Initial });
        }
        if highest.unwrap_or_default() != self.last_chain {
            (self.ordered_from, self.linear) = (touch.chain, false);
        }
        Ok(())
    }

    /// Puts the store of each access ordered before `step` no later than `to`'s, and gives the
    /// highest chain among them.
    fn follow_floor(&mut self, step: &Step<'_>, to: Touch) -> Result<Option<ChainId>, Cycle> {
        let Self { lanes, frontier, seq_cst, constraints, .. } = self;
        let implied = self.linear && step.reads.is_some();
        let mut highest = None;
        let mut follow = |from: Option<Touch>, reason: Reason| {
            let Some(from) = from else { return Ok(()) };
            highest = highest.max(Some(from.chain));
            order(constraints, Edge { from, to, reason }, implied)
        };
        let cpp11 = step.model == Model::Cpp11;
        let (hb, fences) = (step.hb(), step.snapshots.get(step.stamp.fenced));
        let mut follow_lane = |lane: &Lane| {
            if lane.thread == step.thread {
                return follow(lane.accesses.last_before(u32::MAX), Reason::HappensBefore);
            }
            let at = lane_of(lane.thread);
            let (known, fenced) = (hb.bound(at), fences.bound(at));
            follow(lane.accesses.last_before(known), Reason::HappensBefore)?;
            if fenced > known {
                let ordered = if cpp11 { &lane.writes } else { &lane.accesses };
                follow(ordered.last_before(fenced), Reason::Fence)?;
            }
            Ok(())
        };
        if let Some(frontier) = frontier {
            let column = frontier.to_follow(|thread, event| step.knows(thread, event));
            let mut seen = SmallVec::<[u16; 32]>::new();
            for at in frontier.members(column) {
                let lane = &mut lanes[at];
                let (last, is_own) =
                    (lane.accesses.last_before(u32::MAX), lane.thread == step.thread);
                let known = hb.bound(lane_of(lane.thread));
                if !is_own && last.is_none_or(|last| last.event.0 < known) {
                    seen.push(at as u16);
                }
                // The thread's own last access stands for what it has followed before.
                let view = (step.thread, known);
                let is_new = std::mem::replace(&mut lane.followed, view) != view;
                if is_own || is_new || fences.bound(lane_of(lane.thread)) > known {
                    follow_lane(lane)?;
                }
            }
            frontier.offer(step.thread, step.event, column, &seen);
        } else {
            lanes.iter().try_for_each(follow_lane)?;
        }
        let in_order = step.seq_cst && (step.writes || !cpp11);
        let reason = if in_order { Reason::SeqCst } else { Reason::Fence };
        follow(seq_cst.last_before(step.stamp.place), reason)?;
        Ok(highest)
    }

    /// Puts the store of the access that was just inserted into S no later than that of one which it
    /// passed. For a fence, does so with each access that happens before it.
    #[cold]
    pub fn follow_ceiling(
        &mut self,
        inserted: EventId,
        ceiling: Ceiling,
        snapshots: &Snapshots,
    ) -> Result<(), Cycle> {
        let Ceiling { thread, hb, later, store, wrote, seq_cst } = ceiling;
        if later < self.start {
            return Ok(());
        }
        let reason = if seq_cst && hb.is_none() { Reason::SeqCst } else { Reason::Fence };
        let kept = self.store(store);
        for lane in &self.lanes {
            let own =
                (lane.thread == thread).then(|| lane.accesses.last_before(u32::MAX)).flatten();
            let from = match hb {
                None => own
                    .filter(|own| {
                        self.store(own.store).is_none_or(|it| !it.is_forwarded_to(thread))
                    })
                    .map(|touch| Touch { event: inserted, ..touch }),
                Some(hb) => {
                    let known = snapshots.get(hb).bound(lane_of(lane.thread));
                    own.or_else(|| lane.accesses.last_before(known))
                }
            };
            let Some(from) = from else { continue };
            let relation = match kept.map(|kept| Touch { event: later, ..kept.touch }) {
                None => "wrote or read a store that was pruned before",
                Some(_) if from.store == store && wrote && from.event != later => "is read by",
                Some(to) if from.chain != to.chain => {
                    self.constraints.add(Edge { from, to, reason });
                    continue;
                }
                Some(_) if from.store > store => "has an earlier store in the chain of",
                Some(_) => continue,
            };
            let ordered = Link { from: from.event, relation: reason.relation(), to: later };
            return Err((
                reason.axiom(),
                vec![ordered, Link { from: later, relation, to: from.event }],
            ));
        }
        Ok(())
    }

    /// Keeps the thread's access, which was just inserted into S, from falling behind the seq_cst accesses
    /// that are before a fence at `place`.
    #[cold]
    pub fn bind(&mut self, inserted: EventId, thread: ThreadId, place: u32) -> Result<(), Cycle> {
        let lane = self.find_lane(thread);
        let own = self.lanes[lane].accesses.last_before(u32::MAX);
        match self.seq_cst.last_before(place).zip(own) {
            Some((from, own)) => order(
                &mut self.constraints,
                Edge { from, to: Touch { event: inserted, ..own }, reason: Reason::Fence },
                false,
            ),
            None => Ok(()),
        }
    }

    /// Checks that a store can be the last in modification order.
    pub fn settle(&self, Age(age): Age, event: EventId) -> Result<(), Cycle> {
        let Store { touch, updated_by, .. } = self.stores[self.stores.len() - 1 - age as usize];
        let Some(later) = updated_by.or_else(|| self.constraints.successor(touch.chain)) else {
            return Ok(());
        };
        let cycle = vec![
            Link {
                from: touch.event,
                relation: "is before, in modification order, the store of",
                to: later,
            },
            Link { from: later, relation: "has a store that is left behind by", to: event },
            Link { from: event, relation: "puts last", to: touch.event },
        ];
        Err((Axiom::Coherence, cycle))
    }

    pub fn prune(&mut self, keep: usize) -> Result<(), Cycle> {
        self.stores.drain(..self.stores.len().saturating_sub(keep));
        let oldest_store = self.stores[0].touch.store;
        let oldest_chain =
            self.stores.iter().map(|store| store.touch.chain).min().unwrap_or_default();
        let kept = self.constraints.verify(oldest_chain)?;
        self.linear = self.ordered_from <= oldest_chain && kept.is_all_readable();
        self.seq_cst.prune(oldest_store, &kept);
        // What a lane keeps for longer only adds edges from forgotten chains, so a crowd can wait.
        if (oldest_store - self.lanes_pruned_to) as usize >= 4 * self.lanes.len() {
            self.lanes_pruned_to = oldest_store;
            for lane in &mut self.lanes {
                lane.accesses.prune(oldest_store, &kept);
                lane.writes.prune(oldest_store, &kept);
            }
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<(), Halt> {
        self.constraints.verify(self.last_chain).map(drop).map_err(|cycle| self.blame(cycle))
    }

    pub fn blame(&self, (axiom, cycle): Cycle) -> Halt {
        Halt::broken(axiom, Some(self.span), &cycle)
    }

    pub fn footprint(&self) -> usize {
        let touches = |lane: &Lane| lane.accesses.footprint() + lane.writes.footprint();
        size_of::<Self>()
            + self.stores.capacity() * size_of::<Store>()
            + self.lanes.capacity() * size_of::<Lane>()
            + self.lanes.iter().map(touches).sum::<usize>()
            + self.seq_cst.footprint()
            + self.last_seq_cst.as_ref().map_or(0, |(_, hb)| size_of_val(&hb[..]))
            + self.constraints.footprint()
    }
}

/// Puts one access's store no later than another's. An edge to a later chain may be `implied`.
#[inline(always)]
fn order(constraints: &mut Constraints, edge: Edge, implied: bool) -> Result<(), Cycle> {
    let Edge { from, to, reason } = edge;
    if from.chain == to.chain && from.store > to.store {
        let ordered = Link { from: from.event, relation: reason.relation(), to: to.event };
        let relation = "reads an earlier store in the chain of";
        return Err((
            reason.axiom(),
            vec![ordered, Link { from: to.event, relation, to: from.event }],
        ));
    }
    if from.chain > to.chain || (from.chain < to.chain && !implied) {
        constraints.add(edge);
    }
    Ok(())
}
