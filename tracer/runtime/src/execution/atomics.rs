//! Atomic accesses and fences: a scheduling decision, then the model's step, then the event.

use c11trace_format::options::Volatile;
use c11trace_format::search::Act;
use c11trace_format::{Age, Fix, LocationId, Op, Order, Pc, Quirk, Span, Value};
use c11trace_model::{CompareExchange, Intent, Kind, Operation, Pick, Place, Read, Site, Surprise};

use super::search::scrub_stack;
use super::{Entry, Execution, Phase};

/// The bytes of an atomic access, and the place in the program that makes it.
#[derive(Clone, Copy)]
pub struct Access {
    pub span: Span,
    pub pc: Pc,
}

impl Access {
    #[inline(always)]
    fn operation(self, kind: Kind) -> Operation {
        Operation { kind, address: self.span.address, pc: self.pc }
    }
}

/// A compare-exchange as the program asks for it.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub operands: CompareExchange,
    pub weak: bool,
}

/// What the scheduler has chosen for an access that reads.
#[derive(Clone, Copy)]
pub(super) struct Choices {
    pub place: Place,
    pub pick: Pick,
    /// The pick's place among the step's decisions.
    decision: u32,
}

#[inline(always)]
pub(super) fn store_kind(order: Order) -> Kind {
    if order == Order::SeqCst { Kind::Store } else { Kind::WeakStore }
}

/// A volatile access that the program is about to perform itself.
pub enum Unfinished {
    /// Memory holds a stale value for it to read.
    Read {
        location: LocationId,
        planted: u128,
    },
    Write {
        location: LocationId,
        access: Access,
        order: Order,
    },
}

/// An access's order, after what `c11run --suggest` has changed at its site.
#[derive(Clone, Copy)]
struct Changed {
    order: Order,
    fence_after: Option<Order>,
    /// Whether there is any change or a search to attend to.
    is_special: bool,
    /// Whether the search makes this compare-exchange fail.
    fails: bool,
}

impl Exchange {
    fn with_order(mut self, order: Order) -> Self {
        let operands = &mut self.operands;
        if order != operands.success {
            operands.success = order;
            operands.failure = match order {
                Order::Relaxed | Order::Release => operands.failure,
                Order::Acquire | Order::AcqRel => operands.failure.with(Order::Acquire),
                Order::SeqCst => Order::SeqCst,
            };
        }
        self
    }

    fn act(self) -> Act {
        let CompareExchange { expected, desired, success, failure } = self.operands;
        Act::CompareExchange { expected, desired, success, failure, weak: self.weak }
    }
}

impl Entry {
    #[inline(never)]
    pub fn load(&mut self, access: Access, order: Order) -> u128 {
        if self.search.is_on
            && let Some(value) = self.load_in_pieces(access, order)
        {
            return value;
        }
        let changed = self.begin_access(access, order, Kind::Load, Act::Load);
        let read = self.read_atomic(access, changed.order);
        self.end_access(access, changed, Some(read), None);
        read.value
    }

    #[inline(never)]
    pub fn store(&mut self, access: Access, order: Order, value: u128) {
        let changed = self.begin_access(access, order, store_kind(order), Act::Store);
        let place = self.place(changed.order);
        self.store_as_chosen(access, changed.order, place, value);
        self.end_access(access, changed, None, Some(value));
    }

    /// Stores `change` of the value, and gives the value.
    #[inline(never)]
    pub fn update(&mut self, access: Access, order: Order, change: &dyn Fn(u128) -> u128) -> u128 {
        let changed = self.begin_access(access, order, Kind::Update, Act::Update);
        let choices = self.choices(access, changed.order, Kind::Update);
        let (read, value) = self.update_as_chosen(access, changed.order, choices, change);
        self.end_access(access, changed, Some(read), Some(value));
        read.value
    }

    /// Gives the value read, and whether it was replaced.
    #[inline(never)]
    pub fn compare_exchange(&mut self, access: Access, exchange: Exchange) -> (u128, bool) {
        let act = |order| exchange.with_order(order).act();
        let changed =
            self.begin_access(access, exchange.operands.success, Kind::CompareExchange, act);
        let exchange @ Exchange { operands, .. } = exchange.with_order(changed.order);
        if changed.fails {
            return (self.fail_exchange(access, operands, changed), false);
        }
        let choices =
            self.choices(access, operands.success.max(operands.failure), Kind::CompareExchange);
        let (read, replaced) = self.exchange_as_chosen(access, exchange, choices);
        self.end_access(access, changed, Some(read), replaced.then_some(operands.desired));
        (read.value, replaced)
    }

    #[cold]
    fn fail_exchange(
        &mut self,
        access: Access,
        operands: CompareExchange,
        changed: Changed,
    ) -> u128 {
        self.note(access.pc, Op::Quirk(Quirk::SpuriousFailure));
        let read = self.read_atomic(access, operands.failure);
        self.end_access(access, changed, Some(read), None);
        read.value
    }

    #[inline]
    pub fn fence(&mut self, pc: Pc, order: Order) {
        if self.search.is_on {
            self.step_to_fence(order);
        } else if order == Order::SeqCst {
            self.step(Kind::Fence, 0);
        }
        let execution = &mut **self;
        let place = execution.place(order);
        if place != Place::Last {
            execution.memory.place_fence(execution.me, place);
        }
        execution.memory.fence(execution.me, order);
        execution.did_place(place, pc);
        execution.record(pc, Op::Fence { order });
        if order.releases() {
            execution.filter.forget();
            execution.publish_to_libraries();
        }
    }

    /// `act` describes the access, given its order.
    #[inline(always)]
    fn begin_access(
        &mut self,
        access: Access,
        order: Order,
        kind: Kind,
        act: impl Fn(Order) -> Act,
    ) -> Changed {
        let is_special = !self.changes.is_empty() | self.search.is_on;
        let mut changed = Changed { order, fence_after: None, is_special, fails: false };
        if is_special {
            changed = self.apply_changes(access.pc, changed);
        }
        if is_special && self.search.is_on {
            changed.fails = self.step_to_access(access.span, kind, act(changed.order));
        } else {
            self.step(kind, access.span.address);
        }
        changed
    }

    #[inline(always)]
    fn end_access(
        &mut self,
        access: Access,
        changed: Changed,
        read: Option<Read>,
        written: Option<u128>,
    ) {
        if !changed.is_special {
            return;
        }
        if self.search.is_on {
            self.did_access(access.span, read, written);
            scrub_stack();
        }
        if let Some(order) = changed.fence_after {
            self.added_fence(access.pc, order);
        }
    }

    #[cold]
    fn added_fence(&mut self, pc: Pc, order: Order) {
        self.fence(pc, order);
    }

    #[cold]
    fn apply_changes(&mut self, pc: Pc, mut changed: Changed) -> Changed {
        let mut fence_before = None;
        let add = |fence: &mut Option<Order>, order: Order| {
            *fence = Some(fence.map_or(order, |old| old.with(order)))
        };
        for change in &self.changes {
            let here = std::iter::once(pc).chain(self.calls.iter()).take(change.stack.len());
            match change.fix {
                _ if !here.eq(change.stack.iter().copied()) => {}
                Fix::Order(order) => changed.order = changed.order.with(order),
                Fix::FenceBefore(order) => add(&mut fence_before, order),
                Fix::FenceAfter(order) => add(&mut changed.fence_after, order),
            }
        }
        if let Some(order) = fence_before {
            self.added_fence(pc, order);
        }
        changed
    }

    /// A volatile access, which the program performs once this returns.
    pub fn volatile(&mut self, access: Access, write: bool) {
        let order = match (self.options.volatile, write) {
            (Volatile::Plain, _) => return self.plain_range(access.pc, access.span, write),
            (Volatile::Relaxed, _) => Order::Relaxed,
            (Volatile::AcqRel, false) => Order::Acquire,
            (Volatile::AcqRel, true) => Order::Release,
            (Volatile::SeqCst, _) => Order::SeqCst,
        };
        self.used_volatile |= self.threads.live > 1;
        self.volatile = if write {
            let order = self.begin_access(access, order, Kind::Store, Act::Store).order;
            // The next plain access must reach a hook, so that the store is recorded before it.
            self.filter.forget();
            Some(Unfinished::Write { location: self.locate(access.span), access, order })
        } else {
            let planted = self.load(access, order);
            let stale = self
                .locations
                .find(access.span)
                .filter(|&location| self.memory.value(location) != planted);
            stale.map(|location| {
                self.poke(access.span, planted);
                Unfinished::Read { location, planted }
            })
        };
        if self.volatile.is_some() {
            self.open = Phase::Unfinished;
        }
    }
}

impl Execution {
    pub(super) fn finish_volatile(&mut self) {
        self.open = Phase::Open;
        match self.volatile.take() {
            Some(Unfinished::Read { location, planted }) => {
                let span = self.locations.span(location);
                if self.peek(span) == planted {
                    self.poke(span, self.memory.value(location));
                }
            }
            Some(Unfinished::Write { location, access, order }) => {
                let (value, place) = (self.peek(access.span), self.place(order));
                self.write_atomic(location, access, (order, place), value);
                if self.search.is_on {
                    self.did_access(access.span, None, Some(value));
                }
            }
            None => {}
        }
    }

    #[inline(always)]
    pub(super) fn choices(&mut self, access: Access, order: Order, kind: Kind) -> Choices {
        let (place, pick) = (self.place(order), self.scheduler.pick(access.operation(kind)));
        Choices { place, pick, decision: self.scheduler.decision() }
    }

    #[inline(never)]
    pub(super) fn read_atomic(&mut self, access: Access, order: Order) -> Read {
        if self.locations.find(access.span).is_none()
            && let Some(pieces) = self.covered_locations(access.span)
        {
            pieces.into_iter().for_each(|piece| self.read_last(piece, access.pc, order));
            let value = self.peek(access.span);
            return Read { value, age: Age(0), stale: false, progress: false };
        }
        let choices = self.choices(access, order, Kind::Load);
        self.read_as_chosen(access, order, choices)
    }

    #[inline(never)]
    pub(super) fn read_as_chosen(
        &mut self,
        access: Access,
        order: Order,
        choices: Choices,
    ) -> Read {
        let (Choices { place, pick, decision }, location) = (choices, self.locate(access.span));
        let placed = self.pick_at(place, location, Intent::Load, pick);
        let read = self.memory.load(Site { thread: self.me, location }, order, placed);
        self.did_read(decision, pick, &read);
        self.did_load(location, access, (order, place), &read);
        read
    }

    #[inline(never)]
    pub(super) fn store_as_chosen(
        &mut self,
        access: Access,
        order: Order,
        place: Place,
        value: u128,
    ) {
        let location = self.locate(access.span);
        self.poke(access.span, value);
        self.write_atomic(location, access, (order, place), value);
    }

    /// Also gives the value stored.
    #[inline(never)]
    pub(super) fn update_as_chosen(
        &mut self,
        access: Access,
        order: Order,
        Choices { place, pick, decision }: Choices,
        change: &dyn Fn(u128) -> u128,
    ) -> (Read, u128) {
        let site = Site { thread: self.me, location: self.locate(access.span) };
        let placed = self.pick_at(place, site.location, Intent::Update, pick);
        let (read, value) = self.memory.update(site, order, placed, change);
        self.did_read(decision, pick, &read);
        self.did_update(site.location, access, (order, place), &read, value);
        (read, value)
    }

    #[inline(never)]
    pub(super) fn exchange_as_chosen(
        &mut self,
        access: Access,
        Exchange { operands, weak }: Exchange,
        Choices { place, pick, decision }: Choices,
    ) -> (Read, bool) {
        let location = self.locate(access.span);
        let placed = self.pick_at(place, location, Intent::CompareExchange(operands), pick);
        let Self { scheduler, memory, me, .. } = self;
        let spuriously = || weak && scheduler.surprise(Surprise::FailedExchange);
        let (read, replaced) =
            memory.compare_exchange(Site { thread: *me, location }, operands, placed, spuriously);
        self.did_read(decision, pick, &read);
        if replaced {
            self.did_update(location, access, (operands.success, place), &read, operands.desired);
        } else {
            if read.value == operands.expected {
                self.note(access.pc, Op::Quirk(Quirk::SpuriousFailure));
            }
            self.did_load(location, access, (operands.failure, place), &read);
        }
        (read, replaced)
    }

    /// Reads what is in memory, as the last store in modification order. There is no choice in it.
    #[inline(never)]
    fn read_last(&mut self, location: LocationId, pc: Pc, order: Order) {
        self.memory.settle(location);
        let read = self.memory.load(Site { thread: self.me, location }, order, Pick::Newest);
        if read.progress {
            self.scheduler.progress();
        }
        self.note(pc, Op::Load { location, order, age: read.age });
    }

    /// Like that, for every location in `span`: the kernel or a library has looked at those bytes.
    pub fn observe(&mut self, pc: Pc, span: Span, order: Order) {
        for location in self.locations.overlapping(span) {
            let location = self.locate(self.locations.span(location));
            self.read_last(location, pc, order);
        }
    }

    #[inline(always)]
    fn did_read(&mut self, decision: u32, pick: Pick, read: &Read) {
        self.scheduler.did_read(decision, pick, read);
        if read.stale {
            self.threads[self.me].read_stale = true;
        }
    }

    #[inline(always)]
    fn did_load(
        &mut self,
        location: LocationId,
        access: Access,
        (order, place): (Order, Place),
        read: &Read,
    ) {
        self.did_place(place, access.pc);
        if read.stale {
            self.restore(location);
        }
        self.record(access.pc, Op::Load { location, order, age: read.age });
    }

    #[inline(always)]
    fn did_update(
        &mut self,
        location: LocationId,
        access: Access,
        (order, place): (Order, Place),
        read: &Read,
        value: u128,
    ) {
        self.poke(access.span, if read.stale { self.memory.value(location) } else { value });
        self.did_place(place, access.pc);
        self.record(
            access.pc,
            Op::Update { location, order, age: read.age, value: Value(value as u64) },
        );
        self.did_release(order);
        self.prune_if_due(location);
    }

    #[inline(always)]
    fn write_atomic(
        &mut self,
        location: LocationId,
        access: Access,
        (order, place): (Order, Place),
        value: u128,
    ) {
        self.pick_at(place, location, Intent::Store, Pick::Newest);
        if self.memory.store(Site { thread: self.me, location }, order, value) {
            self.scheduler.progress();
        }
        self.did_place(place, access.pc);
        self.record(access.pc, Op::Store { location, order, value: Value(value as u64) });
        self.did_release(order);
        self.prune_if_due(location);
    }

    #[inline(always)]
    pub(super) fn did_release(&mut self, order: Order) {
        if order.releases() {
            self.filter.forget();
            self.publish_to_libraries();
        }
    }

    #[inline(always)]
    pub(super) fn prune_if_due(&mut self, location: LocationId) {
        if let Some(pruned) = self.memory.prune_if_due(location) {
            self.restore(location);
            self.note_for(self.me, Op::Prune { location, keep: pruned.keep, cut: pruned.cut });
        }
    }

    /// Another store may have become the newest. Its value is written only if it differs, since a
    /// load must work on memory that cannot be written.
    #[inline(never)]
    pub(super) fn restore(&mut self, location: LocationId) {
        let (span, value) = (self.locations.span(location), self.memory.value(location));
        if self.peek(span) != value {
            self.poke(span, value);
        }
    }
}
