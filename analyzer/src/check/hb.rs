//! Rebuilds happens-before, event by event, and refuses events that refer to nothing.
//!
//! The later stages rely on that: each location and store that a stamped event names exists.

use c11trace_format::{
    Age, Event, EventId, LocationId, Model, ObjectId, Op, Order, Span, ThreadId,
};
use multiversion::multiversion;

use super::batch::{Batch, Change, Effect, Snapshot, Snapshots, Stamp};
use super::clock::{Clock, FENCE_LANE, INLINE_LANES, lane_of};
use super::lock_order::LockOrder;
use super::notices::{Incident, Incidents};
use super::releases::Releases;
use super::sc::{FenceView, SeqCst, Step, Touched};
use super::verdict::{Axiom, Halt, Link, Unread};

#[derive(Clone, Default)]
struct Thread {
    live: bool,
    is_joined: bool,
    /// Its creation while it is live, then its exit.
    milestone: Option<EventId>,
    clock: Clock,
    /// Its clock at its latest release fence, which its relaxed stores publish ([atomics.fences]).
    at_release_fence: Option<Clock>,
    /// What its relaxed loads have read, which its next acquire fence takes.
    for_acquire_fence: Clock,
    fenced: FenceView,
    /// A snapshot of `clock` that is still good.
    hb_snapshot: Option<Snapshot>,
}

impl Thread {
    #[inline(always)]
    fn snapshot(&mut self, kept: &mut Snapshots) -> Snapshot {
        match self.hb_snapshot {
            Some(snapshot) => snapshot,
            None => *self.hb_snapshot.insert(kept.take(&self.clock)),
        }
    }

    #[inline(always)]
    fn acquire(&mut self, released: &Clock) {
        if self.clock.join(released) {
            self.hb_snapshot = None;
        }
    }

    #[inline(always)]
    fn observe(&mut self, released: Option<&Clock>, order: Order) {
        match released {
            None => {}
            Some(released) if order.acquires() => self.acquire(released),
            Some(released) => _ = self.for_acquire_fence.join(released),
        }
    }

    #[inline(always)]
    fn publish(&mut self, me: ThreadId, order: Order, now: EventId) -> Option<&Clock> {
        if order.releases() {
            Some(self.clock.release(me, now))
        } else {
            self.at_release_fence.as_ref()
        }
    }
}

#[derive(Clone, Default)]
struct Object {
    released: Clock,
    locked_by: Option<EventId>,
}

/// An atomic access, once its clocks are joined.
struct Atomic {
    location: LocationId,
    order: Order,
    read: Option<Age>,
    writes: bool,
}

impl Atomic {
    /// Gives it its place in S, and hands it on to the stage that checks modification order.
    #[inline(always)]
    fn deal<const SPLIT: bool>(
        self,
        (now, me): (EventId, ThreadId),
        thread: &mut Thread,
        stores: &Releases,
        total_order: &mut SeqCst,
        batch: &mut Batch,
    ) -> Result<(), Halt> {
        let Self { location, order, read, writes } = self;
        let (seq_cst, reads, age) =
            (order == Order::SeqCst, read.is_some(), read.unwrap_or_default());
        let hb = thread.snapshot(&mut batch.snapshots);
        let access = |fenced, place| {
            let stamp = Stamp { hb, fenced, place };
            move || Change::Access { thread: me, seq_cst, reads, writes, age, stamp }
        };
        let touched = || {
            let store = stores.latest() - if writes { 0 } else { age.0 };
            Touched { location, store, wrote: writes }
        };
        let step = Step { event: now, thread: me, hb: &thread.clock };
        if seq_cst {
            let deal = |batch: &mut Batch, fenced, place| {
                batch.add_access::<SPLIT>(now, location, access(fenced, place));
            };
            return total_order.access(step, touched(), &thread.fenced, batch, deal);
        }
        let (fenced, place) =
            total_order.weaker_access(step, touched, &mut thread.fenced, &mut batch.snapshots);
        batch.add_access::<SPLIT>(now, location, access(fenced, place));
        Ok(())
    }
}

/// The state of the stage.
#[derive(Clone)]
pub struct HappensBefore {
    /// The number of events so far.
    pub stamped: u32,
    pub incidents: Incidents,
    pub lock_order: LockOrder,
    threads: Vec<Thread>,
    /// The threads that have not been joined. If there is only one, every event so far happens before
    /// its next, and so before all that are to come.
    unjoined: u32,
    locations: Vec<Releases>,
    objects: Vec<Object>,
    /// Present when the axioms are being checked.
    seq_cst: Option<SeqCst>,
    /// How many clocks the locations have room for.
    store_room: usize,
    memory_limit: usize,
}

#[cold]
fn senseless(event: EventId, why: &'static str) -> Halt {
    Halt::Unread(Unread::Senseless { event, why })
}

#[inline(always)]
fn location(all: &mut [Releases], id: LocationId, now: EventId) -> Result<&mut Releases, Halt> {
    all.get_mut(id.0 as usize)
        .ok_or_else(|| senseless(now, "names a location that was not started"))
}

#[inline(always)]
fn object(all: &mut [Object], id: ObjectId, now: EventId) -> Result<&mut Object, Halt> {
    all.get_mut(id.0 as usize).ok_or_else(|| senseless(now, "names an object that was not started"))
}

/// Puts `item` at `index`, which is in use or the next free one. Gives what it replaced.
fn start<T>(all: &mut Vec<T>, index: u32, item: T, now: EventId) -> Result<Option<T>, Halt> {
    if index as usize == all.len() {
        all.push(item);
        return Ok(None);
    }
    let place = all.get_mut(index as usize).ok_or_else(|| senseless(now, "skips a number"))?;
    Ok(Some(std::mem::replace(place, item)))
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn stamp_run(hb: &mut HappensBefore, run: &[Event], batch: &mut Batch) -> Result<(), Halt> {
    if batch.is_split() { hb.run::<true>(run, batch) } else { hb.run::<false>(run, batch) }
}

impl HappensBefore {
    pub fn new(model: Model, axioms: bool, memory_limit: usize) -> Self {
        Self {
            stamped: 0,
            incidents: Incidents::default(),
            lock_order: LockOrder::default(),
            threads: vec![Thread { live: true, ..Thread::default() }],
            unjoined: 1,
            locations: Vec::new(),
            objects: Vec::new(),
            seq_cst: axioms.then(|| SeqCst::new(model)),
            store_room: 0,
            memory_limit,
        }
    }

    /// Deals out as many of `events` as fit an empty batch, up to any that is in error.
    pub fn stamp(&mut self, events: &[Event], batch: &mut Batch) -> Result<(), Halt> {
        if let Some(seq_cst) = &mut self.seq_cst {
            seq_cst.snapshot = None;
        }
        for thread in &mut self.threads {
            (thread.hb_snapshot, thread.fenced.snapshot) = (None, None);
        }
        for run in events.chunks(256) {
            if self.footprint() > self.memory_limit {
                return Err(Halt::Unread(Unread::Memory(EventId(self.stamped))));
            }
            if batch.is_full() {
                break;
            }
            stamp_run(self, run, batch)?;
        }
        Ok(())
    }

    fn footprint(&self) -> usize {
        let clock = size_of::<Clock>() + 4 * (self.threads.len() + 1).saturating_sub(INLINE_LANES);
        let fences = self.seq_cst.as_ref().map_or(0, SeqCst::kept_fences);
        let clocks = self.store_room + self.objects.capacity() + 4 * self.threads.len() + fences;
        clocks * clock + size_of_val(&self.locations[..])
    }

    #[inline(always)]
    fn run<const SPLIT: bool>(&mut self, run: &[Event], batch: &mut Batch) -> Result<(), Halt> {
        let mut now = self.stamped;
        for event in run {
            if let Err(halt) = self.step::<SPLIT>(event, EventId(now), batch) {
                self.stamped = now;
                return Err(halt);
            }
            now += 1;
        }
        self.stamped = now;
        Ok(())
    }

    #[inline(always)]
    fn step<const SPLIT: bool>(
        &mut self,
        event: &Event,
        now: EventId,
        batch: &mut Batch,
    ) -> Result<(), Halt> {
        let me = event.thread;
        let Some(thread) = self.threads.get_mut(me.index()).filter(|thread| thread.live) else {
            return Err(self.not_running(me, now));
        };
        let is_alone = self.unjoined == 1;
        // Macros, so that each kind of event gets code of its own.
        macro_rules! memory {
            ($effect:expr, $span:expr) => {{
                let hb =
                    if is_alone { Snapshot::ALONE } else { thread.snapshot(&mut batch.snapshots) };
                batch.add_to_memory::<SPLIT>(now, event, $effect, $span, hb);
            }};
        }
        macro_rules! atomic {
            ($id:expr, $location:expr, $order:expr, $read:expr, $writes:literal) => {{
                memory!(
                    if $writes { Effect::AtomicWrite } else { Effect::AtomicRead },
                    $location.span()
                );
                if let Some(total_order) = &mut self.seq_cst {
                    let access =
                        Atomic { location: $id, order: $order, read: $read, writes: $writes };
                    access.deal::<SPLIT>((now, me), thread, $location, total_order, batch)?;
                }
            }};
        }
        match event.op {
            Op::Read(span) => memory!(Effect::Read, span),
            Op::Write(span) => memory!(Effect::Write, span),
            Op::Free { span, library: false } => memory!(Effect::Free, span),
            Op::Free { span, library: true } => memory!(Effect::LibraryFree, span),
            Op::Alloc(span) | Op::Fresh(span) => memory!(Effect::Clear, span),
            Op::Load { location: id, order, age } => {
                let location = location(&mut self.locations, id, now)?;
                thread.observe(location.released_by(age, now)?, order);
                atomic!(id, location, order, Some(age), false);
            }
            Op::Store { location: id, order, .. } => {
                let location = location(&mut self.locations, id, now)?;
                location.add(thread.publish(me, order, now), None, &mut self.store_room);
                atomic!(id, location, order, None, true);
            }
            // A read-modify-write continues the release sequences of the store that it reads.
            Op::Update { location: id, order, age, .. } => {
                let location = location(&mut self.locations, id, now)?;
                thread.observe(location.released_by(age, now)?, order);
                location.add(thread.publish(me, order, now), Some(age), &mut self.store_room);
                atomic!(id, location, order, Some(age), true);
            }
            Op::Call | Op::Return { .. } => {}
            Op::Notice { .. } | Op::Hold { .. } => self.take_note(event, now)?,
            _ => self.synchronise(me, &event.op, now, batch)?,
        }
        Ok(())
    }

    /// Every event that is no access.
    #[inline(always)]
    fn synchronise(
        &mut self,
        me: ThreadId,
        op: &Op,
        now: EventId,
        batch: &mut Batch,
    ) -> Result<(), Halt> {
        let thread = &mut self.threads[me.index()];
        match *op {
            Op::Fence { order } => {
                if order.acquires() && thread.clock.join(&thread.for_acquire_fence) {
                    thread.hb_snapshot = None;
                }
                if let (Order::SeqCst, Some(seq_cst)) = (order, &mut self.seq_cst) {
                    let step = Step { event: now, thread: me, hb: &thread.clock };
                    let name = seq_cst.fence(step, &mut thread.fenced, batch)?;
                    thread.clock.advance(FENCE_LANE, name);
                }
                if order.releases() {
                    thread.at_release_fence = Some(thread.clock.release(me, now).clone());
                }
            }
            Op::Insert { passed } => {
                self.seq_cst.as_mut().map_or(Ok(()), |it| it.announce(now, me, passed))?;
            }
            Op::Acquire { object: id } => {
                thread.acquire(&object(&mut self.objects, id, now)?.released)
            }
            Op::Lock { object: id } => {
                let lock = object(&mut self.objects, id, now)?;
                if let Some(holder) = lock.locked_by.replace(now) {
                    let link =
                        Link { from: holder, relation: "still holds the lock taken by", to: now };
                    return Err(Halt::broken(Axiom::MutualExclusion, None, &[link]));
                }
                thread.acquire(&lock.released);
            }
            Op::Release { object: id } | Op::Unlock { object: id } => {
                let object = object(&mut self.objects, id, now)?;
                object.released.join(thread.clock.release(me, now));
                if matches!(op, Op::Unlock { .. }) {
                    object.locked_by = None;
                }
            }
            Op::Exit => {
                thread.clock.release(me, now);
                (thread.live, thread.milestone) = (false, Some(now));
            }
            Op::Spawn { child } => self.spawn(me, child, now)?,
            Op::Join { child } => self.join(me, child, now)?,
            Op::Object { object, .. } => {
                start(&mut self.objects, object.0, Object::default(), now)?;
                self.lock_order.restart(object);
            }
            _ => self.shape_location(*op, now, batch)?,
        }
        Ok(())
    }

    /// The events that order nothing, and are judged apart.
    #[cold]
    fn take_note(&mut self, &Event { pc, op, .. }: &Event, now: EventId) -> Result<(), Halt> {
        match op {
            Op::Notice { notice, address, earlier, callers } => {
                let (address, earlier) =
                    (address.0, Some(earlier).filter(|it| it.0 > 0 && *it < now));
                self.incidents.add(Incident { notice, event: now, earlier, address, pc, callers });
            }
            Op::Hold { since, .. } if since >= now => {
                return Err(senseless(now, "holds a lock that is yet to be taken"));
            }
            Op::Hold { object, shared, last, since, callers } => {
                self.lock_order.add(object, shared, since, last.then_some((pc, callers)));
            }
            _ => {}
        }
        Ok(())
    }

    /// The events that start a location or drop its stores.
    #[inline(never)]
    fn shape_location(&mut self, op: Op, now: EventId, batch: &mut Batch) -> Result<(), Halt> {
        match op {
            Op::Location { location, address, size } => {
                let span = Span::new(address.0, size.into());
                let fresh = Releases::new(address.0, size, now);
                let ended = start(&mut self.locations, location.0, fresh, now)?;
                self.store_room -= ended.map_or(0, |ended| ended.room());
                batch.add_to_location(now, location, || Change::Start(span));
            }
            Op::Inherit { location: id, from, age } => {
                let released =
                    location(&mut self.locations, from, now)?.released_by(age, now)?.cloned();
                let heir = location(&mut self.locations, id, now)?;
                if let Some(released) = released {
                    heir.initial(&mut self.store_room).join(&released);
                }
            }
            Op::Foreign { location: id } => {
                let released =
                    location(&mut self.locations, id, now)?.initial(&mut self.store_room);
                for slot in (0..self.threads.len() as u16).rev() {
                    released.advance(lane_of(ThreadId(slot)), now);
                }
            }
            Op::Prune { keep: 0, .. } => return Err(senseless(now, "prunes every store")),
            Op::Prune { location: id, keep, .. } => {
                location(&mut self.locations, id, now)?.prune(keep);
                batch.add_to_location(now, id, || Change::Prune { keep });
            }
            _ => {}
        }
        Ok(())
    }

    #[inline(never)]
    fn spawn(&mut self, parent: ThreadId, child: ThreadId, now: EventId) -> Result<(), Halt> {
        let mut clock = self.threads[parent.index()].clock.release(parent, now).clone();
        if let Some(before) = self.threads.get(child.index()) {
            if before.live {
                return Err(senseless(now, "starts a thread that is running"));
            }
            clock.join(&before.clock);
        }
        self.unjoined = self.unjoined.saturating_add(1);
        let thread = Thread { live: true, milestone: Some(now), clock, ..Thread::default() };
        start(&mut self.threads, child.0.into(), thread, now).map(drop)
    }

    #[inline(never)]
    fn join(&mut self, me: ThreadId, child: ThreadId, now: EventId) -> Result<(), Halt> {
        let joined = self.threads.get(child.index());
        let joined = joined.ok_or_else(|| senseless(now, "joins a thread that was not started"))?;
        if joined.live {
            let from = joined.milestone.unwrap_or_default();
            let link = Link {
                from,
                relation: "started a thread that is still running at its join",
                to: now,
            };
            return Err(Halt::broken(Axiom::Causality, None, &[link]));
        }
        let released = joined.clock.clone();
        self.unjoined -=
            u32::from(!std::mem::replace(&mut self.threads[child.index()].is_joined, true));
        self.threads[me.index()].acquire(&released);
        Ok(())
    }

    #[cold]
    fn not_running(&self, thread: ThreadId, now: EventId) -> Halt {
        let Some(exit) = self.threads.get(thread.index()).and_then(|thread| thread.milestone)
        else {
            return senseless(now, "is by a thread that was not started");
        };
        let cycle = [
            Link { from: now, relation: "is sequenced before its thread's exit", to: exit },
            Link { from: exit, relation: "ran before", to: now },
        ];
        Halt::broken(Axiom::Causality, None, &cycle)
    }
}
