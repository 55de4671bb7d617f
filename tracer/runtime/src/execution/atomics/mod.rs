//! The atomics: their locations in the program's memory, the model's step on each, and its event.
//!
//! Memory always holds the value of a location's newest store. A plain write ends the history, and the
//! next atomic access starts another from what it finds. An access that overlaps locations of other
//! sizes reshapes them: each piece starts afresh and releases what the stores that it came from did.

mod changes;
pub mod shared;
pub mod table;
pub mod values;

use std::mem::{forget, replace, take};

use c11trace_format::options::Volatile;
use c11trace_format::{
    Age, Change, LocationId, ObjectId, Op, Order, Pc, Quirk, Span, ThreadId, Value, limits,
};
use c11trace_model::{
    Access, Clock, Intent, Kind, Memory, Operation, Pick, Place, Scheduler, Site, Surprise,
};
use rustc_hash::FxHashSet;
use smallvec::{SmallVec, smallvec};

use super::trace::Trace;
use crate::platform::phase::Phase;
use changes::Changes;
use table::LocationTable;
use values::Values;

/// A volatile access that the program is about to perform itself.
pub enum Unfinished {
    /// Memory holds a stale value for it to read.
    Read {
        location: LocationId,
        planted: u128,
    },
    Write {
        location: LocationId,
        pc: Pc,
        span: Span,
        order: Order,
    },
}

/// An access, with what the scheduler has chosen for it.
#[derive(Clone, Copy)]
pub struct Chosen {
    location: LocationId,
    pc: Pc,
    span: Span,
    place: Place,
    pick: Pick,
    decision: u32,
}

/// What last wrote some of a new location's bytes.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// The newest store to an older location.
    Store(LocationId),
    /// A library or assembly, which released this to an object.
    Seen(ObjectId, &'a Clock),
    /// Code that the runtime does not see, or the kernel.
    Foreign,
}

pub struct Atomics {
    memory: Memory,
    table: LocationTable,
    values: Values,
    /// What `c11run --suggest` has changed.
    changes: Changes,
    unfinished: Option<Unfinished>,
    /// Whether there has been a volatile access while there were several threads.
    used_volatile: bool,
    /// How often an access has found atomics of another size, or a value from uninstrumented code.
    reshapings: u64,
    /// Whether a relaxed store may release anything.
    has_had_release_fence: bool,
}

/// The kind of an access's step.
#[inline(always)]
pub fn kind_of(intent: Intent<'_>) -> Kind {
    match intent {
        Intent::Load(_) => Kind::Load,
        Intent::Store(Order::SeqCst, _) => Kind::Store,
        Intent::Store(..) => Kind::WeakStore,
        Intent::Update(..) => Kind::Update,
        Intent::CompareExchange(_) => Kind::CompareExchange,
    }
}

/// With a call for each kind of event, each is encoded by code of its own.
#[inline(always)]
fn record(pc: Pc, location: LocationId, made: Access, trace: &mut Trace) {
    match made.written {
        Some(_) => trace.record(pc, made.op(location)),
        None => trace.record(pc, Access { written: None, ..made }.op(location)),
    }
}

#[inline(always)]
fn note_spurious_failure(pc: Pc, intent: Intent<'_>, made: &Access, trace: &mut Trace) {
    if matches!((made.written, intent), (None, Intent::CompareExchange(it)) if made.value == it.expected)
    {
        trace.note(pc, Op::Quirk(Quirk::SpuriousFailure));
    }
}

impl Atomics {
    pub fn new(memory: Memory, changes: Vec<Change>) -> Self {
        let (table, values) = Default::default();
        Self {
            memory,
            table,
            values,
            changes: Changes::new(changes),
            unfinished: None,
            used_volatile: false,
            reshapings: 0,
            has_had_release_fence: false,
        }
    }

    /// What memory holds is then the initial state.
    pub fn restart_in_fork(&mut self, memory: Memory, changes: Vec<Change>) {
        forget(replace(self, Self::new(memory, changes)));
    }

    /// The model, which also has the threads' clocks.
    #[inline(always)]
    pub fn memory(&mut self) -> &mut Memory {
        &mut self.memory
    }

    #[inline(always)]
    pub fn table(&mut self) -> &mut LocationTable {
        &mut self.table
    }

    pub fn values(&mut self) -> &mut Values {
        &mut self.values
    }

    pub fn used_volatile(&self) -> bool {
        self.used_volatile
    }

    pub fn reshapings(&self) -> u64 {
        self.reshapings
    }

    /// Has the scheduler choose what an access is to read, and where in S it goes.
    #[inline(always)]
    pub fn choose(
        &mut self,
        (location, pc, span): (LocationId, Pc, Span),
        intent: Intent<'_>,
        scheduler: &mut Scheduler,
    ) -> Chosen {
        let place = self.place(intent.orders()[1], scheduler);
        let pick = match intent {
            Intent::Store(..) => Pick::Newest,
            _ => scheduler.pick(Operation { kind: kind_of(intent), address: span.address, pc }),
        };
        Chosen { location, pc, span, place, pick, decision: scheduler.decision() }
    }

    /// The model's step. If it must be `USUAL` there may be none.
    #[inline(always)]
    pub fn access<const USUAL: bool>(
        &mut self,
        Chosen { location, pc, span, place, pick, decision }: Chosen,
        intent: Intent<'_>,
        scheduler: &mut Scheduler,
        trace: &mut Trace,
    ) -> Option<Access> {
        let (site, memory) = (Site { thread: trace.thread(), location }, &mut self.memory);
        let newest = if USUAL { Age(0) } else { memory.newest(location) };
        let fails = || scheduler.surprise(Surprise::FailedExchange);
        let made = match (USUAL, place) {
            (true, Place::Last) => memory.usual_access(site, intent, pick, fails)?,
            (true, _) => return None,
            (false, Place::Last) => memory.access(site, intent, pick, fails),
            (false, _) => {
                let placed = memory.place_access(site, intent, pick, place);
                memory.access(site, intent, placed, fails)
            }
        };
        scheduler.did_read(decision, pick, &made);
        if let (Some(value), false) = (made.written, made.stale) {
            self.values.write(span, value);
        }
        note_spurious_failure(pc, intent, &made, trace);
        if place != Place::Last {
            self.record_insertion(pc, scheduler, trace);
        }
        if made.stale {
            self.restore(location);
        }
        record(pc, location, made, trace);
        if !USUAL
            && made.age.is_none()
            && !self.memory.is_newest_last(location)
            && scheduler.overtakes()
        {
            self.memory.prefer(location, Age(newest.0 + 1));
            self.restore(location);
            trace.note(pc, Op::Quirk(Quirk::Overtaken));
        }
        if made.written.is_some()
            && let Some(pruned) = self.memory.prune_if_due(location)
        {
            self.restore(location);
            trace.note_for(
                trace.thread(),
                Op::Prune { location, keep: pruned.keep, cut: pruned.cut },
            );
        }
        Some(made)
    }

    /// The model's step in long bursts, if the location is settled and memory agrees with it. It leaves the
    /// event to the caller, and has no compare-exchange fail spuriously.
    #[inline(always)]
    pub fn settled_access(
        &mut self,
        (location, span): (LocationId, Span),
        intent: Intent<'_>,
        me: ThreadId,
    ) -> Option<Access> {
        let value = self.values.read(span);
        let settled = self.memory.settled(location).filter(|it| it.value() == value)?;
        let made = settled.access(me, intent, || false);
        made.written.inspect(|&value| self.values.write(span, value));
        Some(made)
    }

    /// Makes an access of the bursts that needs [no location](LocationTable::access_bare), if it is one. Gives
    /// the value that it found.
    #[inline(always)]
    pub fn bare_access(
        &mut self,
        pc: Pc,
        span: Span,
        intent: Intent<'_>,
        trace: &mut Trace,
    ) -> Option<u128> {
        let orders_nothing = intent.orders()[1] == Order::Relaxed
            && !(intent.may_write() && self.has_had_release_fence);
        (orders_nothing && span.size <= 8 && !matches!(intent, Intent::CompareExchange(_)))
            .then_some(())?;
        let old = self.values.read(span);
        let (_, new) = intent.effect(old, || false);
        self.table.access_bare(span, old as u64, new.unwrap_or(old) as u64).then_some(())?;
        new.inspect(|&new| self.values.write(span, new));
        // Plain accesses to these bytes must reach the hooks from now on.
        trace.filter().forget();
        trace.record(pc, Op::Relaxed { span, writes: new.is_some() });
        Some(old)
    }

    /// The model's step in long bursts at any location, with the event. Memory agrees with the model, or
    /// already holds what a volatile store leaves there.
    #[inline(always)]
    pub fn access_in_bursts(
        &mut self,
        (location, pc, span): (LocationId, Pc, Span),
        intent: Intent<'_>,
        spuriously: impl FnOnce() -> bool,
        trace: &mut Trace,
    ) -> Access {
        if self.memory.settled(location).is_none() {
            trace.note_for(
                trace.thread(),
                Op::Settle { location, age: self.memory.settle(location) },
            );
        }
        let settled = self.memory.settled(location).expect("it has just been settled");
        let made = settled.access(trace.thread(), intent, spuriously);
        made.written.inspect(|&value| self.values.write(span, value));
        note_spurious_failure(pc, intent, &made, trace);
        record(pc, location, made, trace);
        made
    }

    #[inline]
    pub fn fence(&mut self, pc: Pc, order: Order, scheduler: &mut Scheduler, trace: &mut Trace) {
        let (me, place) = (trace.thread(), self.place(order, scheduler));
        if place != Place::Last {
            self.memory.place_fence(me, place);
        }
        self.make_fence(me, order);
        if place != Place::Last {
            self.record_insertion(pc, scheduler, trace);
        }
        trace.record(pc, Op::Fence { order });
    }

    /// The model's part of a fence.
    #[inline(always)]
    pub fn make_fence(&mut self, me: ThreadId, order: Order) {
        self.has_had_release_fence |= order.releases();
        if !self.memory.is_in_bursts() {
            self.memory.fence(me, order);
        }
    }

    /// Where in S the scheduler wants the next event.
    #[inline(always)]
    fn place(&mut self, order: Order, scheduler: &mut Scheduler) -> Place {
        if order == Order::SeqCst { scheduler.place(self.memory.may_insert()) } else { Place::Last }
    }

    /// Memory must already hold what the step itself leaves there.
    #[inline(never)]
    fn record_insertion(&mut self, pc: Pc, scheduler: &mut Scheduler, trace: &mut Trace) {
        let Some(insertion) = self.memory.take_insertion() else { return scheduler.did_place(0) };
        scheduler.did_place(insertion.passed);
        for (location, before) in insertion.changed {
            // The location may have ended, or been written by uninstrumented code.
            let span = self.table.span(location);
            if span.size > 0 && self.values.read(span) == before {
                self.restore(location);
            }
        }
        trace.note(pc, Op::Insert { passed: insertion.passed });
    }

    /// Another store may have become the newest. Its value is written only if it differs, since a
    /// load must work on memory that cannot be written.
    #[inline(never)]
    pub fn restore(&mut self, location: LocationId) {
        let (span, value) = (self.table.span(location), self.memory.value(location));
        if self.values.read(span) != value {
            self.values.write(span, value);
        }
    }

    /// Reads each location in `span` as it is in memory, as the kernel or a library does. That store is
    /// then the last in modification order. Says whether any was news to the thread.
    pub fn observe(&mut self, pc: Pc, span: Span, order: Order, trace: &mut Trace) -> bool {
        let mut is_news = false;
        for location in self.table.overlapping(span) {
            let location = self.locate(self.table.span(location), trace);
            is_news |= self.read_newest(pc, location, order, trace);
        }
        is_news
    }

    /// The same for one location, whatever memory holds by now.
    pub fn read_newest(
        &mut self,
        pc: Pc,
        location: LocationId,
        order: Order,
        trace: &mut Trace,
    ) -> bool {
        self.memory.put_newest_last(location);
        if self.memory.is_in_bursts() {
            let at = (location, pc, self.table.span(location));
            return self.access_in_bursts(at, Intent::Load(order), || false, trace).progress;
        }
        let site = Site { thread: trace.thread(), location };
        let made = self.memory.access(site, Intent::Load(order), Pick::Newest, || false);
        trace.note(pc, made.op(location));
        made.progress
    }

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    /// The order of a volatile access, unless it is a plain one.
    pub fn volatile_order(
        &mut self,
        volatile: Volatile,
        write: bool,
        has_company: bool,
    ) -> Option<Order> {
        self.used_volatile |= has_company && volatile != Volatile::Plain;
        match (volatile, write) {
            (Volatile::Plain, _) => None,
            (Volatile::Relaxed, _) => Some(Order::Relaxed),
            (Volatile::AcqRel, false) => Some(Order::Acquire),
            (Volatile::AcqRel, true) => Some(Order::Release),
            (Volatile::SeqCst, _) => Some(Order::SeqCst),
        }
    }

    /// Has a volatile read find `planted` in memory.
    pub fn plant(&mut self, span: Span, planted: u128) {
        if let Some(location) = self.table.find(span).filter(|&it| self.memory.value(it) != planted)
        {
            self.values.write(span, planted);
            self.set_unfinished(Some(Unfinished::Read { location, planted }));
        }
    }

    pub fn unplant(&mut self, location: LocationId, planted: u128) {
        if self.values.read(self.table.span(location)) == planted {
            self.restore(location);
        }
    }

    pub fn set_unfinished(&mut self, unfinished: Option<Unfinished>) {
        unfinished.as_ref().inspect(|_| Phase::Unfinished.comes_next());
        self.unfinished = unfinished;
    }

    pub fn take_unfinished(&mut self) -> Option<Unfinished> {
        take(&mut self.unfinished)
    }

    /// Forgets wide values that no store has, and that no thread has in hand.
    pub fn sweep_wide_values(&mut self, in_hand: impl Iterator<Item = u128>) {
        if self.values.needs_sweep() {
            let stored = self.table.wide_locations().flat_map(|it| self.memory.values(it));
            let used: FxHashSet<u128> = stored.chain(in_hand).collect();
            self.values.sweep(|number| used.contains(&number));
        }
    }

    /// The location with exactly these bytes, if there is one and memory agrees with it.
    #[inline(always)]
    pub fn find(&mut self, span: Span) -> Option<LocationId> {
        let value = self.values.read(span);
        self.table.find(span).filter(|&location| self.memory.value(location) == value)
    }

    /// The same, made if need be, for bytes that had a location.
    pub fn locate(&mut self, span: Span, trace: &mut Trace) -> LocationId {
        self.find(span).unwrap_or_else(|| self.make_location(span, &[], trace))
    }

    /// `seen` has the last stores of uninstrumented code to these bytes.
    #[inline(never)]
    pub fn make_location(
        &mut self,
        span: Span,
        seen: &[Source<'_>],
        trace: &mut Trace,
    ) -> LocationId {
        // Plain accesses to these bytes must reach the hooks from now on.
        trace.filter().forget_bytes(span);
        let (old, has_changed) = match self.table.any_in(span) {
            false => (SmallVec::new(), false),
            true => {
                let read = |address| Some(self.values.read(Span::new(address, 1)) as u8);
                let has_changed = self.table.end_bare(span, read);
                (self.table.overlapping(span), has_changed)
            }
        };
        if old.is_empty() {
            return self.start_location(
                span,
                if has_changed { &[Source::Foreign] } else { seen },
                trace,
            );
        }
        self.reshapings += 1;
        let mut sources: SmallVec<[_; 4]> =
            old.iter().map(|&location| self.source(location)).collect();
        sources.extend_from_slice(seen);
        old.iter().for_each(|&location| self.carve(location, span, trace));
        let location = self.start_location(span, &sources, trace);
        self.table.recycle(&old);
        location
    }

    /// The pieces of a span that covers whole locations of other sizes, if it does. A load of it reads
    /// the newest store of each, and reshapes nothing.
    pub fn pieces(&mut self, span: Span) -> Option<SmallVec<[Span; 4]>> {
        let covered = self.table.overlapping(span).into_iter().map(|it| self.table.span(it));
        let mut edges: SmallVec<[u64; 8]> = smallvec![span.address, span.end()];
        for piece in covered {
            (piece != span && piece.address >= span.address && piece.end() <= span.end())
                .then_some(())?;
            edges.extend([piece.address, piece.end()]);
        }
        edges.sort_unstable();
        edges.dedup();
        let pieces = edges.windows(2).map(|pair| Span::new(pair[0], pair[1] - pair[0]));
        (edges.len() > 2).then(|| pieces.collect())
    }

    /// Makes final what the locations in `span` hold, so that the runtime need not touch that memory again
    /// unless the program does.
    pub fn freeze(&mut self, span: Span, trace: &mut Trace) {
        if self.table.any_in(span) {
            self.memory.close_places();
            self.meet_locations(span, false, trace);
        }
    }

    /// A plain read has seen what memory holds, and a plain write or a reuse ends its history.
    #[inline(always)]
    pub fn meet_plain_access(&mut self, span: Span, write: bool, trace: &mut Trace) {
        if self.table.any_in(span) {
            self.meet_locations(span, write, trace);
        }
    }

    #[inline(never)]
    fn meet_locations(&mut self, span: Span, write: bool, trace: &mut Trace) {
        let old = self.table.overlapping(span);
        if write {
            self.table.end_bare(span, |_| None);
            old.iter().for_each(|&location| self.carve(location, span, trace));
            self.table.recycle(&old);
        } else {
            old.into_iter().for_each(|location| _ = self.memory.put_newest_last(location));
        }
    }

    fn source(&mut self, location: LocationId) -> Source<'static> {
        let agrees = self.values.read(self.table.span(location)) == self.memory.value(location);
        if agrees { Source::Store(location) } else { Source::Foreign }
    }

    /// Removes a location, and starts new ones for its parts outside `hole`.
    fn carve(&mut self, location: LocationId, hole: Span, trace: &mut Trace) {
        let span = self.table.span(location);
        let parts = [span.address..hole.address, hole.end()..span.end()];
        let source = parts.iter().any(|part| !part.is_empty()).then(|| self.source(location));
        self.table.remove(location);
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            self.start_location(
                Span::new(part.start, part.end - part.start),
                source.as_slice(),
                trace,
            );
        }
    }

    #[inline(always)]
    fn start_location(
        &mut self,
        span: Span,
        sources: &[Source<'_>],
        trace: &mut Trace,
    ) -> LocationId {
        let (value, location) = (self.values.read(span), self.table.add(span));
        if location.0 >= limits::CELLS {
            trace.refuse(format!("the program has over {} atomic locations", limits::CELLS));
        }
        trace.record_aside(Op::Location {
            location,
            address: Value(span.address),
            size: span.size as u32,
        });
        if value != 0 {
            trace.record_aside(Op::Initial { location, value: Value(value as u64) });
        }
        let released = if sources.is_empty() {
            Clock::default()
        } else {
            self.inherit(location, sources, trace)
        };
        self.memory.start_location(location, value, released);
        location
    }

    /// What the initial store of a location releases.
    #[inline(never)]
    fn inherit(
        &mut self,
        location: LocationId,
        sources: &[Source<'_>],
        trace: &mut Trace,
    ) -> Clock {
        let mut released = Clock::default();
        for &source in sources {
            let op = match source {
                Source::Store(from) => {
                    let (age, clock) = self.memory.put_newest_last(from);
                    released.join(clock);
                    Op::Inherit { location, from, age }
                }
                Source::Seen(object, clock) => {
                    released.join(clock);
                    Op::Adopt { location, object }
                }
                // Who wrote it and with what order cannot be known, and a guess must raise no alarm.
                Source::Foreign => {
                    released = self.memory.everything();
                    Op::Foreign { location }
                }
            };
            trace.note_for(trace.thread(), op);
        }
        released
    }
}
