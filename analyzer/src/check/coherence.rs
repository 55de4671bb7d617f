//! Derives the constraints on modification order from rf, hb and S.
//!
//! An access may not fall behind the store written or read by any access ordered before it. The last
//! such access of each thread stands for all its earlier ones.

use c11trace_format::{Age, EventId, Model, Span, ThreadId};

use super::batch::{Ceiling, Change, LocationEvent, Snapshots, Stamp, push_with};
use super::clock::{Lanes, lane_of};
use super::mo::{ChainId, Constraints, Cycle, Edge, Reason, Touch};
use super::touches::{Placed, Touches};
use super::verdict::{Axiom, Halt, Link, Unread};

#[derive(Clone, Copy)]
struct Store {
    touch: Touch,
    /// `None` for the initial store.
    writer: Option<ThreadId>,
    seq_cst: bool,
    updated_by: Option<EventId>,
}

struct Lane {
    thread: ThreadId,
    accesses: Touches<Touch>,
    /// Kept only under `cpp11`, whose fences order nothing but stores.
    writes: Touches<Touch>,
}

/// An atomic access, with what is ordered before it.
struct Step<'a> {
    model: Model,
    event: EventId,
    thread: ThreadId,
    seq_cst: bool,
    reads: Option<Age>,
    writes: bool,
    stamp: Stamp,
    snapshots: &'a Snapshots,
}

impl Step<'_> {
    #[inline]
    fn hb(&self) -> Lanes<'_> {
        self.snapshots.get(self.stamp.hb)
    }
}

struct Location {
    span: Span,
    start: EventId,
    /// Those that can still be read, in order of execution.
    stores: Vec<Store>,
    lanes: Vec<Lane>,
    /// A guess at each thread's place in `lanes`, by the low bits of its slot.
    lane_hints: [u16; 16],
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
    fn new(span: Span, start: EventId) -> Self {
        let touch = Touch { event: start, store: 0, chain: ChainId(0) };
        Self {
            span,
            start,
            stores: [Store { touch, writer: None, seq_cst: false, updated_by: None }].into(),
            lanes: Vec::new(),
            lane_hints: [0; _],
            seq_cst: Touches::default(),
            last_seq_cst: None,
            constraints: Constraints::default(),
            last_chain: ChainId(0),
            ordered_from: ChainId(0),
            linear: true,
        }
    }

    #[inline(always)]
    fn access(&mut self, step: &Step<'_>) -> Result<(), Cycle> {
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
                let known =
                    |writer| writer == step.thread || step.hb().covers(writer, latest.touch.event);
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
        let at = self.lanes.iter().position(|lane| lane.thread == thread).unwrap_or_else(|| {
            let (accesses, writes) = Default::default();
            self.lanes.push(Lane { thread, accesses, writes });
            self.lanes.len() - 1
        });
        self.lane_hints[thread.index() % 16] = at as u16;
        at
    }

    #[inline(always)]
    fn remember(&mut self, step: &Step<'_>, touch: Touch) {
        let cpp11 = step.model == Model::Cpp11;
        let mut at = usize::from(self.lane_hints[step.thread.index() % 16]);
        if self.lanes.get(at).is_none_or(|lane| lane.thread != step.thread) {
            at = self.find_lane(step.thread);
        }
        self.lanes[at].accesses.add(touch);
        if step.seq_cst && (step.writes || !cpp11) {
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
        let Self { lanes, seq_cst, constraints, .. } = self;
        let implied = self.linear && step.reads.is_some();
        let mut highest = None;
        let mut follow = |from: Option<Touch>, reason: Reason| {
            let Some(from) = from else { return Ok(()) };
            highest = highest.max(Some(from.chain));
            if from.chain == to.chain && from.store > to.store {
                let ordered = Link { from: from.event, relation: reason.relation(), to: to.event };
                let relation = "reads an earlier store in the chain of";
                return Err((
                    reason.axiom(),
                    vec![ordered, Link { from: to.event, relation, to: from.event }],
                ));
            }
            if from.chain > to.chain || (from.chain < to.chain && !implied) {
                constraints.add(Edge { from, to, reason });
            }
            Ok(())
        };
        let cpp11 = step.model == Model::Cpp11;
        let (hb, fences) = (step.hb(), step.snapshots.get(step.stamp.fenced));
        for lane in lanes.iter() {
            if lane.thread == step.thread {
                follow(lane.accesses.last_before(u32::MAX), Reason::HappensBefore)?;
                continue;
            }
            let at = lane_of(lane.thread);
            let (known, fenced) = (hb.bound(at), fences.bound(at));
            follow(lane.accesses.last_before(known), Reason::HappensBefore)?;
            if fenced > known {
                let ordered = if cpp11 { &lane.writes } else { &lane.accesses };
                follow(ordered.last_before(fenced), Reason::Fence)?;
            }
        }
        let in_order = step.seq_cst && (step.writes || !cpp11);
        let reason = if in_order { Reason::SeqCst } else { Reason::Fence };
        follow(seq_cst.last_before(step.stamp.place), reason)?;
        Ok(highest)
    }

    /// Puts the store of the access that was just inserted into S no later than that of one which it
    /// passed. For a fence, does so with each access that happens before it.
    #[cold]
    fn follow_ceiling(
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
        let kept = store.checked_sub(self.stores[0].touch.store).map(|at| self.stores[at as usize]);
        for lane in &self.lanes {
            let own =
                (lane.thread == thread).then(|| lane.accesses.last_before(u32::MAX)).flatten();
            let from = match hb {
                None => own.map(|touch| Touch { event: inserted, ..touch }),
                Some(hb) => {
                    let known = snapshots.get(hb).bound(lane_of(lane.thread));
                    own.or_else(|| lane.accesses.last_before(known))
                }
            };
            let Some(from) = from else { continue };
            let relation = match kept.map(|kept| Touch { event: later, ..kept.touch }) {
                None => "wrote or read a store that was pruned before",
                Some(_) if from.store == store && wrote => "is read by",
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

    fn prune(&mut self, keep: usize) -> Result<(), Cycle> {
        self.stores.drain(..self.stores.len().saturating_sub(keep));
        let oldest_store = self.stores[0].touch.store;
        let oldest_chain =
            self.stores.iter().map(|store| store.touch.chain).min().unwrap_or_default();
        let kept = self.constraints.verify(oldest_chain)?;
        self.linear = self.ordered_from <= oldest_chain && kept.is_all_readable();
        self.seq_cst.prune(oldest_store, &kept);
        for lane in &mut self.lanes {
            lane.accesses.prune(oldest_store, &kept);
            lane.writes.prune(oldest_store, &kept);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Halt> {
        self.constraints.verify(self.last_chain).map(drop).map_err(|cycle| self.blame(cycle))
    }

    fn blame(&self, (axiom, cycle): Cycle) -> Halt {
        Halt::broken(axiom, Some(self.span), &cycle)
    }

    fn footprint(&self) -> usize {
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

/// The stage, for one shard of the locations.
pub struct Coherence {
    model: Model,
    locations: Vec<Location>,
    memory_limit: usize,
    /// A bound on the bytes added since the footprint was last summed.
    growth: usize,
}

impl Coherence {
    pub fn new(model: Model, memory_limit: usize) -> Self {
        Self { model, locations: Vec::new(), memory_limit, growth: 0 }
    }

    pub fn run(&mut self, events: &[LocationEvent], snapshots: &Snapshots) -> Result<(), Halt> {
        for &LocationEvent { event, location, change } in events {
            let at = location as usize;
            match change {
                Change::Access { thread, seq_cst, reads, writes, age, stamp } => {
                    let (model, reads) = (self.model, reads.then_some(age));
                    let step =
                        Step { model, event, thread, seq_cst, reads, writes, stamp, snapshots };
                    let location = &mut self.locations[at];
                    location.access(&step).map_err(|cycle| location.blame(cycle))?;
                    self.growth += (location.lanes.len() + 4) * 2 * size_of::<Edge>();
                    if self.growth > self.memory_limit {
                        self.weigh(event)?;
                    }
                }
                Change::Prune { keep } => {
                    let location = &mut self.locations[at];
                    location.prune(keep as usize).map_err(|cycle| location.blame(cycle))?;
                }
                Change::MakeRoom { place } => self.locations[at].seq_cst.make_room(place),
                Change::Ceiling(ceiling) => {
                    let location = &mut self.locations[at];
                    let followed = location.follow_ceiling(event, ceiling, snapshots);
                    followed.map_err(|cycle| location.blame(cycle))?;
                    self.growth += location.lanes.len() * 2 * size_of::<Edge>();
                    if self.growth > self.memory_limit {
                        self.weigh(event)?;
                    }
                }
                Change::Start(span) => self.start(at, Location::new(span, event))?,
            }
        }
        Ok(())
    }

    fn start(&mut self, at: usize, fresh: Location) -> Result<(), Halt> {
        self.growth += fresh.footprint();
        if self.growth > self.memory_limit {
            self.weigh(fresh.start)?;
        }
        match self.locations.get_mut(at) {
            Some(ended) => std::mem::replace(ended, fresh).finish(),
            None => {
                self.locations.push(fresh);
                Ok(())
            }
        }
    }

    #[cold]
    fn weigh(&mut self, now: EventId) -> Result<(), Halt> {
        let footprint: usize = self.locations.iter().map(Location::footprint).sum();
        self.growth = self.memory_limit / 2;
        if footprint > self.memory_limit { Err(Halt::Unread(Unread::Memory(now))) } else { Ok(()) }
    }

    /// Checks what is left at the end of the trace.
    pub fn finish(&mut self) -> Result<(), Halt> {
        self.locations.iter_mut().try_for_each(Location::finish)
    }
}
