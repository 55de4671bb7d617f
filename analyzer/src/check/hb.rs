//! Rebuilds happens-before, event by event, and refuses events that refer to nothing.
//!
//! In the same pass a [`Detector`] hears of each access to memory. Atomic accesses are also dealt out to the
//! check of modification order, which relies on each location and store that they name being there.

use c11trace_format::{
    Age, Brief, EventId, LocationId, Model, Numbers, ObjectId, Op, Order, Pc, Quirk, Run,
    ShortAccess, ThreadId,
};
use multiversion::multiversion;

use super::batch::{Batch, Change, Snapshot, Snapshots, Stamp};
use super::clock::{Clock, FENCE_LANE, INLINE_LANES, lane_of};
use super::detector::{Accessor, Detector, kind_of};
use super::lock_order::LockOrder;
use super::notices::{Incident, Incidents};
use super::releases::Releases;
use super::sc::{FenceView, SeqCst, Step, Touched};
use super::verdict::{AccessKind, Axiom, Halt, Link};

#[derive(Clone, Default)]
struct Thread {
    live: bool,
    is_joined: bool,
    /// Its creation while it is live, then its exit.
    milestone: Option<EventId>,
    clock: Clock,
    /// See [`Accessor`].
    version: u32,
    epoch: u32,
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
            self.did_learn();
        }
    }

    #[inline(always)]
    fn did_learn(&mut self) {
        (self.hb_snapshot, self.version) = (None, self.version.wrapping_add(1));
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
    fn release(&mut self, me: ThreadId, now: EventId) -> &Clock {
        self.epoch = now.0 + 1;
        self.clock.release(me, now)
    }

    #[inline(always)]
    fn publish(&mut self, me: ThreadId, order: Order, now: EventId) -> Option<&Clock> {
        if order.releases() { Some(self.release(me, now)) } else { self.at_release_fence.as_ref() }
    }

    #[inline(always)]
    fn accessor<'a>(&'a self, brief: &'a Brief, is_alone: bool) -> Accessor<'a> {
        Accessor { brief, clock: &self.clock, version: self.version, epoch: self.epoch, is_alone }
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
    fn deal(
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
                batch.add(now, location, access(fenced, place));
            };
            return total_order.access(step, touched(), &mut thread.fenced, batch, deal);
        }
        let (fenced, place) =
            total_order.weaker_access(step, touched, &mut thread.fenced, &mut batch.snapshots);
        batch.add(now, location, access(fenced, place));
        Ok(())
    }
}

/// The state of the stage.
#[derive(Clone)]
pub struct HappensBefore {
    /// The event that comes next.
    pub stamped: EventId,
    pub incidents: Incidents,
    pub lock_order: LockOrder,
    pub has_had_bursts: bool,
    pub has_promises: bool,
    threads: Vec<Thread>,
    /// The threads that have not been joined. If there is only one, every event so far happens before
    /// its next, and so before all that are to come.
    unjoined: u32,
    locations: Vec<Releases>,
    objects: Vec<Object>,
    /// Present when the axioms are being checked.
    seq_cst: Option<SeqCst>,
    /// See [`Op::Bursts`].
    is_in_bursts: bool,
    /// How many clocks the locations have room for.
    store_room: usize,
}

#[inline(always)]
fn location(all: &mut [Releases], id: LocationId, now: EventId) -> Result<&mut Releases, Halt> {
    all.get_mut(id.0 as usize)
        .ok_or_else(|| Halt::senseless(now, "names a location that was not started"))
}

#[inline(always)]
fn object(all: &mut [Object], id: ObjectId, now: EventId) -> Result<&mut Object, Halt> {
    all.get_mut(id.0 as usize)
        .ok_or_else(|| Halt::senseless(now, "names an object that was not started"))
}

/// Puts `item` at `index`, which is in use or the next free one. Gives what it replaced.
fn start<T>(all: &mut Vec<T>, index: u32, item: T, now: EventId) -> Result<Option<T>, Halt> {
    if index as usize == all.len() {
        all.push(item);
        return Ok(None);
    }
    let place =
        all.get_mut(index as usize).ok_or_else(|| Halt::senseless(now, "skips a number"))?;
    Ok(Some(std::mem::replace(place, item)))
}

/// Tells the check of modification order of a settled location.
#[inline(never)]
fn begin_history(id: LocationId, location: &mut Releases, batch: &mut Batch) {
    batch.add(location.start, id, || Change::Start(location.span()));
    location.unsettle();
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn stamp<'a, D: Detector>(
    hb: &mut HappensBefore,
    (run, numbers): (&[Brief], &mut Numbers<'a>),
    detector: &mut D,
    batch: &mut Batch,
) -> Result<(), Halt> {
    detector.prepare(run);
    let mut rest = run;
    while let Some(brief) = rest.first() {
        let (me, is_alone) = (brief.thread, hb.unjoined == 1);
        let taken = match hb.threads.get(me.index()).filter(|thread| thread.live) {
            None => Err(hb.not_running(me, brief.event)),
            Some(thread) if brief.short_access().is_some() => {
                Ok(detector.short_accesses(thread.accessor(brief, is_alone), rest))
            }
            Some(_) => hb.step(brief, numbers, detector, batch).map(|()| 1),
        };
        rest = &rest[taken.inspect_err(|_| hb.stamped = brief.event)?..];
    }
    Ok(())
}

impl HappensBefore {
    pub fn new(model: Model, axioms: bool) -> Self {
        Self {
            stamped: EventId(0),
            incidents: Incidents::default(),
            lock_order: LockOrder::default(),
            threads: vec![Thread { live: true, ..Thread::default() }],
            unjoined: 1,
            locations: Vec::new(),
            objects: Vec::new(),
            seq_cst: axioms.then(|| SeqCst::new(model)),
            has_had_bursts: false,
            has_promises: false,
            is_in_bursts: false,
            store_room: 0,
        }
    }

    /// Comes once the batch has been cleared.
    pub fn forget_snapshots(&mut self) {
        if let Some(seq_cst) = &mut self.seq_cst {
            seq_cst.snapshot = None;
        }
        for thread in &mut self.threads {
            (thread.hb_snapshot, thread.fenced.snapshot) = (None, None);
        }
    }

    /// Takes in a run, up to any event that is in error.
    pub fn stamp(
        &mut self,
        (run, numbers): (&Run, &mut Numbers<'_>),
        detector: &mut impl Detector,
        batch: &mut Batch,
    ) -> Result<(), Halt> {
        stamp(self, (run, numbers), detector, batch).map(|()| self.stamped = run.end)
    }

    /// The bytes in use.
    pub fn footprint(&self) -> usize {
        let clock = size_of::<Clock>() + 4 * (self.threads.len() + 1).saturating_sub(INLINE_LANES);
        let fences = self.seq_cst.as_ref().map_or(0, SeqCst::kept_fences);
        let clocks = self.store_room + self.objects.capacity() + 4 * self.threads.len() + fences;
        clocks * clock + size_of_val(&self.locations[..])
    }

    /// An event of a live thread.
    #[inline(always)]
    fn step(
        &mut self,
        brief: &Brief,
        numbers: &mut Numbers<'_>,
        detector: &mut impl Detector,
        batch: &mut Batch,
    ) -> Result<(), Halt> {
        let (me, now, is_alone) = (brief.thread, brief.event, self.unjoined == 1);
        let thread = &mut self.threads[me.index()];
        // A macro, so that each kind of access gets code of its own. A read-modify-write continues the
        // release sequences of the store that it reads.
        macro_rules! atomic {
            ($id:expr, $order:expr, $read:expr, $writes:literal) => {{
                let (order, read): (Order, Option<Age>) = ($order, $read);
                let location = location(&mut self.locations, $id, now)?;
                if !self.is_in_bursts {
                    if location.is_settled() {
                        begin_history($id, location, batch);
                    }
                    if let Some(age) = read {
                        thread.observe(location.released_by(age, now)?, order);
                    }
                } else if !location.is_settled() | (read.unwrap_or_default() != Age(0)) {
                    return Err(Halt::senseless(
                        now,
                        "is in a long burst and finds several stores",
                    ));
                } else if read.is_some() {
                    thread.observe(location.only(), order);
                }
                let kind = if $writes { AccessKind::AtomicWrite } else { AccessKind::AtomicRead };
                detector.access(thread.accessor(brief, is_alone), kind, location.span());
                if self.is_in_bursts {
                    if $writes {
                        location.replace(
                            thread.publish(me, order, now),
                            read.is_some(),
                            &mut self.store_room,
                        );
                    }
                    return Ok(());
                }
                if $writes {
                    location.add(thread.publish(me, order, now), read, &mut self.store_room);
                }
                if let Some(total_order) = &mut self.seq_cst {
                    let access = Atomic { location: $id, order, read, writes: $writes };
                    access.deal((now, me), thread, location, total_order, batch)?;
                }
            }};
        }
        match brief.op(numbers).ok_or_else(|| Halt::senseless(now, "does not decode"))? {
            op @ (Op::Read(span) | Op::Write(span) | Op::Relaxed { span, .. }) => {
                let writes = matches!(op, Op::Write(_) | Op::Relaxed { writes: true, .. });
                let kind = kind_of(ShortAccess {
                    span,
                    writes,
                    is_atomic: matches!(op, Op::Relaxed { .. }),
                });
                detector.access(thread.accessor(brief, is_alone), kind, span);
            }
            Op::Free { span, library } => {
                detector.free(thread.accessor(brief, is_alone), span, library)
            }
            Op::Alloc(span) | Op::Fresh(span) => {
                detector.clear(thread.accessor(brief, is_alone), span)
            }
            Op::Load { location: id, order, age } => atomic!(id, order, Some(age), false),
            Op::Store { location: id, order, .. } => atomic!(id, order, None, true),
            Op::Update { location: id, order, age, .. } => atomic!(id, order, Some(age), true),
            op @ (Op::Notice { .. } | Op::Hold { .. }) => self.take_note(brief.pc(), op, now)?,
            op => self.synchronise(me, op, now, batch)?,
        }
        Ok(())
    }

    /// Every event that is no access.
    #[inline(always)]
    fn synchronise(
        &mut self,
        me: ThreadId,
        op: Op,
        now: EventId,
        batch: &mut Batch,
    ) -> Result<(), Halt> {
        let thread = &mut self.threads[me.index()];
        match op {
            Op::Fence { order } => {
                if order.acquires() && thread.clock.join(&thread.for_acquire_fence) {
                    thread.did_learn();
                }
                if let (Order::SeqCst, Some(seq_cst)) = (order, &mut self.seq_cst) {
                    let step = Step { event: now, thread: me, hb: &thread.clock };
                    let name = seq_cst.fence(step, &mut thread.fenced, batch)?;
                    thread.clock.advance(FENCE_LANE, name);
                }
                if order.releases() {
                    thread.at_release_fence = Some(thread.release(me, now).clone());
                }
            }
            Op::Bursts { begin } => {
                (self.is_in_bursts, self.has_had_bursts) = (begin, true);
                self.seq_cst.iter_mut().for_each(SeqCst::close);
            }
            Op::Insert { .. } if self.is_in_bursts => {
                return Err(Halt::senseless(now, "inserts into the seq_cst order in a long burst"));
            }
            Op::Insert { passed } => {
                let step = Step { event: now, thread: me, hb: &thread.clock };
                self.seq_cst.as_mut().map_or(Ok(()), |it| it.announce(step, passed))?;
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
                object.released.join(thread.release(me, now));
                if matches!(op, Op::Unlock { .. }) {
                    object.locked_by = None;
                }
            }
            Op::Exit => {
                thread.release(me, now);
                (thread.live, thread.milestone) = (false, Some(now));
            }
            Op::Spawn { child } => self.spawn(me, child, now)?,
            Op::Join { child } => self.join(me, child, now)?,
            Op::Object { object, .. } => {
                start(&mut self.objects, object.0, Object::default(), now)?;
                self.lock_order.restart(object);
            }
            _ => self.shape_location(op, now, batch)?,
        }
        Ok(())
    }

    /// The events that order nothing, and are judged apart.
    #[cold]
    fn take_note(&mut self, pc: Pc, op: Op, now: EventId) -> Result<(), Halt> {
        match op {
            Op::Notice { notice, address, earlier, callers } => {
                let (address, earlier) =
                    (address.0, Some(earlier).filter(|it| it.0 > 0 && *it < now));
                self.incidents.add(Incident { notice, event: now, earlier, address, pc, callers });
            }
            Op::Hold { since, .. } if since >= now => {
                return Err(Halt::senseless(now, "holds a lock that is yet to be taken"));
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
                let mut fresh = Releases::new(address.0, size, now);
                if !self.is_in_bursts {
                    begin_history(location, &mut fresh, batch);
                }
                let ended = start(&mut self.locations, location.0, fresh, now)?;
                self.store_room -= ended.map_or(0, |ended| ended.room());
            }
            Op::Inherit { location: id, from, age } => {
                let released =
                    location(&mut self.locations, from, now)?.released_by(age, now)?.cloned();
                let heir = location(&mut self.locations, id, now)?;
                if let Some(released) = released {
                    heir.initial(&mut self.store_room).join(&released);
                }
            }
            Op::Adopt { location: id, object: from } => {
                let released = &object(&mut self.objects, from, now)?.released;
                location(&mut self.locations, id, now)?
                    .initial(&mut self.store_room)
                    .join(released);
            }
            Op::Foreign { location: id } => {
                let released =
                    location(&mut self.locations, id, now)?.initial(&mut self.store_room);
                for slot in (0..self.threads.len() as u16).rev() {
                    released.advance(lane_of(ThreadId(slot)), now);
                    self.threads[usize::from(slot)].epoch = now.0 + 1;
                }
            }
            Op::Quirk(Quirk::Promise) | Op::Keep { .. } => self.has_promises = true,
            Op::Prune { keep: 0, .. } => return Err(Halt::senseless(now, "prunes every store")),
            Op::Prune { location: id, keep, .. } => {
                let location = location(&mut self.locations, id, now)?;
                if !location.is_settled() {
                    location.prune(keep);
                    batch.add(now, id, || Change::Prune { keep });
                }
            }
            Op::Settle { .. } if !self.is_in_bursts => {
                return Err(Halt::senseless(now, "settles a location outside long bursts"));
            }
            Op::Settle { location: id, age } => {
                let location = location(&mut self.locations, id, now)?;
                location.released_by(age, now)?;
                if !location.is_settled() {
                    location.settle(age, now);
                    batch.add(now, id, || Change::Settle(age));
                }
            }
            _ => {}
        }
        Ok(())
    }

    #[inline(never)]
    fn spawn(&mut self, parent: ThreadId, child: ThreadId, now: EventId) -> Result<(), Halt> {
        let mut clock = self.threads[parent.index()].release(parent, now).clone();
        if let Some(before) = self.threads.get(child.index()) {
            if before.live {
                return Err(Halt::senseless(now, "starts a thread that is running"));
            }
            clock.join(&before.clock);
        }
        self.unjoined = self.unjoined.saturating_add(1);
        let thread = Thread {
            live: true,
            milestone: Some(now),
            clock,
            version: self.threads.get(child.index()).map_or(0, |it| it.version.wrapping_add(1)),
            epoch: now.0 + 1,
            ..Thread::default()
        };
        start(&mut self.threads, child.0.into(), thread, now).map(drop)
    }

    #[inline(never)]
    fn join(&mut self, me: ThreadId, child: ThreadId, now: EventId) -> Result<(), Halt> {
        let joined = self.threads.get(child.index());
        let joined =
            joined.ok_or_else(|| Halt::senseless(now, "joins a thread that was not started"))?;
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
            return Halt::senseless(now, "is by a thread that was not started");
        };
        let cycle = [
            Link { from: now, relation: "is sequenced before its thread's exit", to: exit },
            Link { from: exit, relation: "ran before", to: now },
        ];
        Halt::broken(Axiom::Causality, None, &cycle)
    }
}
