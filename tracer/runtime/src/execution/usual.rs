//! Atomic accesses of up to eight bytes, by the model's [usual steps](c11trace_model::Usual) where they fit.
//!
//! Each makes the same choices in the same order as its counterpart in [`atomics`](super::atomics), and
//! goes on there from wherever it finds something unusual. That code stays out of line.

use c11trace_format::{Age, LocationId, Op, Order, Quirk, Value};
use c11trace_model::{Kind, Pick, Place, Site, Surprise, Usual};

use super::atomics::Choices;
use super::{Access, Entry, Exchange, Execution};

impl Entry {
    #[inline(always)]
    fn is_special(&self, access: Access) -> bool {
        !self.changes.is_empty() | self.search.is_on | (access.span.size > 8)
    }

    #[inline(always)]
    pub fn quick_load(&mut self, access: Access, order: Order) -> u128 {
        if self.is_special(access) {
            return self.load(access, order);
        }
        self.step(Kind::Load, access.span.address);
        let execution = &mut **self;
        let Some((site, found)) = execution.find(access) else {
            return execution.read_atomic(access, order).value;
        };
        let choices = execution.choices(access, order, Kind::Load);
        if choices.place == Place::Last
            && let Some(usual) = execution.memory.usual_load(site, order, choices.pick, found)
        {
            execution.did_usual_load(site.location, access, order, usual);
            return found.into();
        }
        execution.read_as_chosen(access, order, choices).value
    }

    #[inline(always)]
    pub fn quick_store(&mut self, access: Access, order: Order, value: u128) {
        if self.is_special(access) {
            return self.store(access, order, value);
        }
        self.step(super::atomics::store_kind(order), access.span.address);
        let execution = &mut **self;
        let (found, place) = (execution.find(access), execution.place(order));
        if let (Some((site, found)), Place::Last) = (found, place)
            && let Some(usual) = execution.memory.usual_store(site, order, found, value as u64)
        {
            let op = Op::Store { location: site.location, order, value: Value(value as u64) };
            return execution.did_usual_write(site.location, access, (order, value), op, usual);
        }
        execution.store_as_chosen(access, order, place, value);
    }

    /// Stores `change` of the value, and gives the value.
    #[inline(always)]
    pub fn quick_update(
        &mut self,
        access: Access,
        order: Order,
        change: impl Fn(u128) -> u128 + Copy,
    ) -> u128 {
        if self.is_special(access) {
            return self.update(access, order, &{ change });
        }
        self.step(Kind::Update, access.span.address);
        let execution = &mut **self;
        let (found, choices) =
            (execution.find(access), execution.choices(access, order, Kind::Update));
        if let (Some((site, found)), Place::Last) = (found, choices.place)
            && execution.update_if_usual(
                site,
                access,
                order,
                choices.pick,
                (found, change(found.into())),
            )
        {
            return found.into();
        }
        execution.update_as_chosen(access, order, choices, &{ change }).0.value
    }

    /// Gives the value read, and whether it was replaced.
    #[inline(always)]
    pub fn quick_exchange(&mut self, access: Access, exchange: Exchange) -> (u128, bool) {
        if self.is_special(access) {
            return self.compare_exchange(access, exchange);
        }
        self.step(Kind::CompareExchange, access.span.address);
        let (execution, Exchange { operands, weak }) = (&mut **self, exchange);
        let (found, strongest) = (execution.find(access), operands.success.max(operands.failure));
        let choices @ Choices { place, pick, .. } =
            execution.choices(access, strongest, Kind::CompareExchange);
        let is_usual = |&(site, found): &(Site, u64)| execution.memory.is_usual(site, pick, found);
        let Some((site, found)) = found.filter(|_| place == Place::Last).filter(is_usual) else {
            let (read, replaced) = execution.exchange_as_chosen(access, exchange, choices);
            return (read.value, replaced);
        };
        if u128::from(found) == operands.expected {
            if !(weak && execution.scheduler.surprise(Surprise::FailedExchange)) {
                let values = (found, operands.desired);
                let is_done =
                    execution.update_if_usual(site, access, operands.success, pick, values);
                return (found.into(), is_done);
            }
            execution.note(access.pc, Op::Quirk(Quirk::SpuriousFailure));
        }
        let usual = execution.memory.usual_load(site, operands.failure, pick, found);
        execution.did_usual_load(
            site.location,
            access,
            operands.failure,
            usual.expect("it is usual"),
        );
        (found.into(), false)
    }
}

impl Execution {
    /// The location with these bytes, and what they hold.
    #[inline(always)]
    fn find(&mut self, access: Access) -> Option<(Site, u64)> {
        let found = self.peek(access.span) as u64;
        Some((Site { thread: self.me, location: self.locations.find(access.span)? }, found))
    }

    #[inline(always)]
    fn update_if_usual(
        &mut self,
        site @ Site { location, .. }: Site,
        access: Access,
        order: Order,
        pick: Pick,
        (found, value): (u64, u128),
    ) -> bool {
        let Some(usual) = self.memory.usual_update(site, order, pick, (found, value as u64)) else {
            return false;
        };
        let op = Op::Update { location, order, age: Age(0), value: Value(value as u64) };
        self.did_usual_write(location, access, (order, value), op, usual);
        true
    }

    #[inline(always)]
    fn did_usual_load(&mut self, location: LocationId, access: Access, order: Order, usual: Usual) {
        if usual.progress {
            self.scheduler.progress();
        }
        self.record(access.pc, Op::Load { location, order, age: Age(0) });
    }

    #[inline(always)]
    fn did_usual_write(
        &mut self,
        location: LocationId,
        access: Access,
        (order, value): (Order, u128),
        op: Op,
        usual: Usual,
    ) {
        self.poke(access.span, value);
        if usual.progress {
            self.scheduler.progress();
        }
        self.record(access.pc, op);
        self.did_release(order);
        if usual.is_full {
            self.prune_if_due(location);
        }
    }
}
