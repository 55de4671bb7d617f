//! Rebuilds S, the total order of seq_cst events, and what its fences order under each model.
//!
//! S is the order of events, except that [`Op::Insert`](c11trace_format::Op::Insert) puts one before
//! the end. A *place* is a rank in S, from 1, and the events that are passed each move back by one.
//! For the accesses that are yet to run, this stage says what S puts before them. For those that an
//! inserted event has passed, it tells [`coherence`](super::coherence) what now precedes them.

use std::collections::VecDeque;

use c11trace_format::{EventId, LocationId, Model, ThreadId, limits};

use super::batch::{Batch, Ceiling, Change, Snapshot, Snapshots};
use super::clock::{Clock, FENCE_LANE, lane_of};
use super::verdict::{Axiom, Halt, Link};

/// A thread that first hears of a fence older than this many is checked against an earlier one.
const KEPT_FENCES: usize = 1024;

/// The store that an access wrote or read.
#[derive(Clone, Copy)]
pub struct Touched {
    pub location: LocationId,
    /// Its number there, in order of execution.
    pub store: u32,
    pub wrote: bool,
}

/// An atomic access or a fence, with what happens before it.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub event: EventId,
    pub thread: ThreadId,
    pub hb: &'a Clock,
}

/// A recent seq_cst event, or an access with the later place of the last fence that happens before it.
#[derive(Clone, Copy)]
struct Recent {
    event: EventId,
    thread: ThreadId,
    tick: u32,
    place: u32,
    seq_cst: bool,
    touched: Option<Touched>,
}

#[derive(Clone)]
struct Fence {
    event: EventId,
    thread: ThreadId,
    tick: u32,
    place: u32,
    /// Stands for it in the fence lane of clocks: the first fence to have run among it and those
    /// that were after it in S when it ran. These never fall along S.
    name: EventId,
    /// What it and the fences before it put before an access.
    orders: Clock,
}

/// What fences put before one thread's weaker accesses.
#[derive(Clone, Default)]
pub struct FenceView {
    orders: Clock,
    place: u32,
    tick: u32,
    /// The fence lane and the number of insertions for which that is known to be right.
    valid_for: (u32, u32),
    pub snapshot: Option<Snapshot>,
}

/// S so far.
#[derive(Clone)]
pub struct SeqCst {
    model: Model,
    length: u32,
    /// Counts atomic accesses and seq_cst fences.
    ticks: u32,
    insertions: u32,
    /// The thread whose next event is to be inserted, how many it passes, and what happens before its last.
    pending: Option<(ThreadId, u32, Clock)>,
    /// In order of execution.
    recent: VecDeque<Recent>,
    /// In the order of S.
    fences: VecDeque<Fence>,
    /// Of what all the fences order.
    pub snapshot: Option<Snapshot>,
}

impl SeqCst {
    pub fn new(model: Model) -> Self {
        Self {
            model,
            length: 0,
            ticks: 0,
            insertions: 0,
            pending: None,
            recent: VecDeque::new(),
            fences: VecDeque::new(),
            snapshot: None,
        }
    }

    pub fn kept_fences(&self) -> usize {
        self.fences.len()
    }

    /// Makes every place so far final.
    pub fn close(&mut self) {
        self.recent.clear();
    }

    /// Takes in an `Insert`.
    pub fn announce(
        &mut self,
        Step { event, thread, hb }: Step<'_>,
        passed: u32,
    ) -> Result<(), Halt> {
        if self.model == Model::Cpp11 {
            return Err(Halt::senseless(
                event,
                "inserts into the seq_cst order, which cpp11 never does",
            ));
        }
        match self.pending.replace((thread, passed, hb.clone())) {
            None => Ok(()),
            Some(_) => Err(Halt::senseless(event, "gives a second place to one seq_cst event")),
        }
    }

    /// Places a seq_cst access. `deal` hands it on, given what fences order before it and the place
    /// below which seq_cst accesses precede it.
    #[inline(always)]
    pub fn access(
        &mut self,
        step: Step<'_>,
        touched: Touched,
        view: &mut FenceView,
        batch: &mut Batch,
        deal: impl FnOnce(&mut Batch, Snapshot, u32),
    ) -> Result<(), Halt> {
        self.ticks += 1;
        self.length += 1;
        let (place, fenced, passed) = if self.pending.is_none() {
            let fences = self.fences.back();
            let all =
                || fences.map_or_else(Snapshot::default, |it| batch.snapshots.take(&it.orders));
            (self.length, *self.snapshot.get_or_insert_with(all), Vec::new())
        } else {
            let (place, passed) = self.make_room(step, batch)?;
            // It may have passed a fence that happens before it, and is still bound by that.
            self.catch_up(step, view);
            let before = self.fences.iter().rfind(|fence| fence.place <= place.max(view.place));
            let fenced = before.map(|fence| batch.snapshots.take(&fence.orders));
            (place, fenced.unwrap_or_default(), passed)
        };
        // C++11 29.3/3 has a rule of its own for seq_cst reads.
        let in_order = touched.wrote || self.model == Model::Cpp20;
        deal(batch, fenced, if in_order { place } else { view.place });
        if !passed.is_empty() {
            deal_ceilings(step, Some(touched.location), &passed, batch);
        }
        self.remember(step, place, true, Some(touched));
        if !passed.is_empty() && view.place > place {
            batch.add(step.event, touched.location, || Change::Bind {
                thread: step.thread,
                place: view.place,
            });
            self.remember(step, view.place, false, Some(touched));
        }
        Ok(())
    }

    /// For a weaker access: what fences order before it, and the place of the last of them.
    #[inline(always)]
    pub fn weaker_access(
        &mut self,
        step: Step<'_>,
        touched: impl FnOnce() -> Touched,
        view: &mut FenceView,
        kept: &mut Snapshots,
    ) -> (Snapshot, u32) {
        self.ticks += 1;
        let lane = step.hb.bound(FENCE_LANE);
        if lane == 0 {
            return (Snapshot::default(), 0);
        }
        // Only C++20 lets a fence bind other threads than its own, or be passed.
        if self.model == Model::Cpp20 {
            if view.valid_for != (lane, self.insertions) {
                self.catch_up(step, view);
            }
            if view.place > 0 && self.is_passable(view.tick) {
                self.remember(step, view.place, false, Some(touched()));
            }
        }
        let snapshot = view.snapshot.unwrap_or_else(
            #[inline(always)]
            || kept.take(&view.orders),
        );
        (*view.snapshot.insert(snapshot), view.place)
    }

    /// Places a fence, and gives the name under which its thread's clock is to know it.
    pub fn fence(
        &mut self,
        step: Step<'_>,
        view: &mut FenceView,
        batch: &mut Batch,
    ) -> Result<EventId, Halt> {
        self.ticks += 1;
        self.length += 1;
        let mut place = self.length;
        if self.pending.is_some() {
            let passed;
            (place, passed) = self.make_room(step, batch)?;
            let is_known_fence =
                |it: &&Recent| it.touched.is_none() && step.knows(it.thread, it.event);
            passed
                .iter()
                .find(is_known_fence)
                .map_or(Ok(()), |cause| Err(step.passes(cause.event)))?;
            deal_ceilings(step, None, &passed, batch);
        }
        // C++20 [atomics.order]/4 speaks of what happens before a fence. C++11 29.3/4-7 speaks
        // only of what is sequenced before it.
        let mut orders =
            if self.model == Model::Cpp20 { step.hb.clone() } else { Clock::default() };
        orders.advance(lane_of(step.thread), step.event);
        let later = self.fences.iter_mut().rev().take_while(|fence| fence.place > place);
        let later = later.map(|fence| fence.orders.join(&orders)).count();
        let at = self.fences.len() - later;
        if let Some(before) = at.checked_sub(1) {
            orders.join(&self.fences[before].orders);
        }
        let Step { event, thread, .. } = step;
        let (tick, name) = (self.ticks, self.fences.get(at).map_or(event, |next| next.name));
        let valid_for = if later == 0 { (name.0 + 1, self.insertions) } else { (0, 0) };
        *view = FenceView { orders: orders.clone(), place, tick, valid_for, snapshot: None };
        self.fences.insert(at, Fence { event, thread, tick, place, name, orders });
        if self.fences.len() > KEPT_FENCES {
            self.fences.pop_front();
        }
        self.snapshot = None;
        self.remember(step, place, true, None);
        Ok(name)
    }

    #[inline(always)]
    fn is_passable(&self, tick: u32) -> bool {
        self.ticks - tick <= limits::PASSABLE
    }

    #[inline(always)]
    fn remember(&mut self, step: Step<'_>, place: u32, seq_cst: bool, touched: Option<Touched>) {
        while self.recent.front().is_some_and(|oldest| !self.is_passable(oldest.tick)) {
            self.recent.pop_front();
        }
        let (Step { event, thread, .. }, tick) = (step, self.ticks);
        self.recent.push_back(Recent { event, thread, tick, place, seq_cst, touched });
    }

    /// Brings a view up to the last fence in S that happens before the step.
    #[inline(never)]
    fn catch_up(&self, step: Step<'_>, view: &mut FenceView) {
        let lane = step.hb.bound(FENCE_LANE);
        // It is nearly always one of the last few.
        let is_named = |fence: &Fence| fence.name.0 < lane;
        let named = match self.fences.iter().rev().take(4).position(is_named) {
            Some(later) => self.fences.len() - later,
            None => self.fences.partition_point(is_named),
        };
        let is_known = |fence: &Fence| step.knows(fence.thread, fence.event);
        let found = self.fences.range(..named).rposition(is_known);
        if let Some(Fence { orders, place, tick, .. }) = found.map(|at| &self.fences[at]) {
            (view.orders, view.place, view.tick, view.snapshot) =
                (orders.clone(), *place, *tick, None);
        }
        // Hearing of a later fence with the same name would not show in the lane.
        let is_final = found.is_none_or(|at| at + 1 == named);
        view.valid_for = if is_final { (lane, self.insertions) } else { (0, 0) };
    }

    /// Frees the place that was announced for a step. Gives it, and all that is now after it.
    #[cold]
    fn make_room(&mut self, step: Step<'_>, batch: &mut Batch) -> Result<(u32, Vec<Recent>), Halt> {
        let Some((_, count, before)) =
            self.pending.take().filter(|(thread, ..)| *thread == step.thread)
        else {
            return Err(Halt::senseless(
                step.event,
                "comes between another thread's place and its event",
            ));
        };
        let place = self.length.saturating_sub(count);
        let is_passed = |recent: &&Recent| recent.place >= place && self.is_passable(recent.tick);
        let passed: Vec<Recent> = self.recent.iter().filter(is_passed).copied().collect();
        let events = || passed.iter().filter(|recent| recent.seq_cst);
        if events().count() != count as usize {
            return Err(Halt::senseless(step.event, "passes more seq_cst events than it may"));
        }
        // [atomics.order]/4: S follows "strongly happens before". That is from an event whose thread's next
        // happens before this thread's last.
        let last = Step { hb: &before, ..step };
        if let Some(cause) = events().find(|it| last.knows(it.thread, EventId(it.event.0 + 1))) {
            return Err(step.passes(cause.event));
        }

        let places = self.recent.iter_mut().map(|recent| &mut recent.place);
        let fences = self.fences.iter_mut().rev().map(|fence| &mut fence.place);
        let fences = fences.take_while(|later| **later >= place);
        places.filter(|later| **later >= place).chain(fences).for_each(|later| *later += 1);
        self.insertions += 1;
        let mut locations: Vec<LocationId> =
            events().filter_map(|recent| Some(recent.touched?.location)).collect();
        locations.sort_unstable();
        locations.dedup();
        for location in locations {
            batch.add(step.event, location, || Change::MakeRoom { place });
        }
        Ok((place, passed))
    }
}

impl Step<'_> {
    /// The violation of passing an event that S must put first.
    fn passes(self, cause: EventId) -> Halt {
        let cycle = [
            Link { from: cause, relation: "happens before", to: self.event },
            Link { from: self.event, relation: "is before, in the seq_cst order,", to: cause },
        ];
        Halt::broken(Axiom::SeqCst, None, &cycle)
    }

    fn knows(self, thread: ThreadId, event: EventId) -> bool {
        thread == self.thread || event.0 < self.hb.bound(lane_of(thread))
    }
}

/// An inserted access precedes the passed accesses to its own location. For a fence, all that happens
/// before it does, at every location.
#[cold]
fn deal_ceilings(step: Step<'_>, own: Option<LocationId>, passed: &[Recent], batch: &mut Batch) {
    let hb = own.is_none().then(|| batch.snapshots.take(step.hb));
    for recent in passed {
        let Some(Touched { location, store, wrote }) = recent.touched else { continue };
        if own.is_none_or(|own| own == location) {
            let ceiling = Ceiling {
                thread: step.thread,
                hb,
                later: recent.event,
                store,
                wrote,
                seq_cst: recent.seq_cst,
            };
            batch.add(step.event, location, || Change::Ceiling(ceiling));
        }
    }
}
