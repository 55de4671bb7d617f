//! Atomic accesses and fences: the step, then the model's choice, then the event.

use c11trace_format::search::{Act, EventName, SPURIOUS};
use c11trace_format::{LocationId, Op, Order, Pc, Quirk, Span};
use c11trace_model::{Access, CompareExchange, Intent, Site, Surprise};

use super::atomics::{Chosen, Source, Unfinished, kind_of, shared};
use super::driver::mode::News;
use super::driver::promises::UNPLACED;
use super::operation::{Operation, Step};
use super::{Entry, Execution, Key};

#[inline(always)]
pub(super) fn operation_of(span: Span, intent: Intent<'_>) -> Operation {
    let act = match intent {
        Intent::Load(order) => Act::Load(order),
        Intent::Store(order, _) => Act::Store(order),
        Intent::Update(order, _) => Act::Update(order),
        Intent::CompareExchange(CompareExchange { expected, desired, success, failure, weak }) => {
            Act::CompareExchange { expected, desired, success, failure, weak }
        }
    };
    Operation::Access(span, kind_of(intent), act)
}

#[inline(always)]
fn result_of(made: Access) -> (u128, bool) {
    (made.value, made.written.is_some())
}

/// Leaves a hot path. The closure has copies of its operands, so the originals can stay in registers.
#[inline(always)]
fn out_of_line(work: impl FnOnce() -> (u128, bool)) -> (u128, bool) {
    #[cold]
    #[inline(never)]
    fn call<R>(work: impl FnOnce() -> R) -> R {
        work()
    }
    let (value, wrote) = call(work);
    (value, wrote)
}

/// The same for a path that is hot in other executions.
#[inline(always)]
fn apart(work: impl FnOnce() -> (u128, bool)) -> (u128, bool) {
    #[inline(never)]
    fn call<R>(work: impl FnOnce() -> R) -> R {
        work()
    }
    let (value, wrote) = call(work);
    (value, wrote)
}

impl Entry {
    /// Makes an access of the long bursts that needs no decision, no search and no call, if it is one. It is
    /// not for a compare-exchange.
    #[inline(always)]
    pub fn try_access(&mut self, span: Span, intent: Intent<'_>) -> Option<(u128, bool)> {
        let (pc, execution) = (self.caller.hook_pc(), &mut **self);
        let Execution { atomics, threads, trace, .. } = execution;
        let may_release = intent.may_write() && intent.orders()[1].releases();
        let passes = threads.scheduler().lets_pass(pc)
            && !execution.is_unusual
            && trace.is_ready()
            && !(may_release && trace.filter().is_in_last_epoch());
        let location = passes.then(|| atomics.table().guess(span))??;
        let made = atomics.settled_access((location, span), intent, trace.thread())?;
        trace.append(pc, made.op(location));
        if made.written.is_some() && made.order.releases() {
            trace.filter().begin_epoch();
        }
        self.count(Step::at(span.address));
        if made.progress {
            self.threads.progress();
        }
        Some(result_of(made))
    }

    /// An atomic access that the program makes at `pc`. Gives the value that it found, and whether it wrote.
    #[inline(always)]
    pub fn access(&mut self, pc: Pc, span: Span, intent: Intent<'_>) -> (u128, bool) {
        if self.is_unusual {
            return out_of_line(move || self.access_unusually(pc, span, intent));
        }
        self.threads.scheduler().see_access(pc);
        self.usual_step(operation_of(span, intent));
        let execution = &mut **self;
        if let Some(found) = execution.bare_access(pc, span, intent) {
            return (found, intent.may_write());
        }
        let Some(location) = execution.atomics.find(span) else {
            return apart(move || execution.access_anywhere(pc, span, intent).0);
        };
        let at = (location, pc, span);
        if execution.atomics.memory().is_in_bursts() {
            return result_of(execution.access_in_bursts(at, intent));
        }
        let chosen = execution.atomics.choose(at, intent, execution.threads.scheduler());
        match execution.access_as::<true>(chosen, intent) {
            Some(made) => result_of(made),
            None => out_of_line(move || result_of(execution.access_by_search(chosen, intent))),
        }
    }

    /// The same, with no code of its own. It is for callers that are not hot.
    #[inline(never)]
    pub fn access_unusually(&mut self, pc: Pc, span: Span, intent: Intent<'_>) -> (u128, bool) {
        if self.kernel.may_share_memory()
            && shared::fits(span)
            && self.is_process_shared(span.address)
        {
            return self.access_shared(span, intent);
        }
        if let (Intent::Load(order), ..=16, true) =
            (intent, span.size, self.driver.mode().wants_all())
            && let Some(pieces) = self.atomics.pieces(span)
        {
            return (self.load_in_pieces(pc, span, &pieces, order), false);
        }
        if let Some(value) = (!intent.may_write()).then(|| self.merge(span.address)).flatten() {
            return (value, false);
        }
        let (mut intent, fence_after, alternative) = self.step_to_access(pc, span, intent);
        if let (Intent::CompareExchange(it), SPURIOUS) = (intent, alternative) {
            self.trace.note(pc, Op::Quirk(Quirk::SpuriousFailure));
            intent = Intent::Load(it.failure);
        }
        if alternative == UNPLACED {
            intent = Intent::Load(Order::Acquire);
        }
        let result = match self.has_promised(span) {
            true => self.keep_promise(pc, span, intent),
            false => self.pass_access(pc, span, intent),
        };
        self.add_fence(pc, fence_after);
        result
    }

    #[inline(never)]
    fn merge(&mut self, address: u64) -> Option<u128> {
        let caller = self.caller;
        let (mut scene, driver, ..) = self.scene(caller);
        driver.mode().merge(address, &mut scene)
    }

    /// One that a library would have made for its caller. Gives the value that it found.
    pub fn access_for_library(&mut self, span: Span, intent: Intent<'_>) -> u128 {
        self.access_unusually(self.site(), span, intent).0
    }

    /// Gives the access as `c11run` has changed it, a fence to run after it, and the driver's
    /// alternative.
    fn step_to_access<'a>(
        &mut self,
        pc: Pc,
        span: Span,
        intent: Intent<'a>,
    ) -> (Intent<'a>, Order, u32) {
        let changed = self.atomics.changes().at(pc, &self.trace);
        let intent = changed.intent(intent);
        self.add_fence(pc, changed.before);
        self.threads.scheduler().see_access(pc);
        let operation =
            if self.has_promised(span) { Operation::Keep } else { operation_of(span, intent) };
        (intent, changed.after, self.step(operation))
    }

    /// Also gives the event that it read from, if the driver names events.
    pub(super) fn finish_access(
        &mut self,
        pc: Pc,
        span: Span,
        intent: Intent<'_>,
    ) -> ((u128, bool), Option<EventName>) {
        let ((result, made), caller) = (self.access_anywhere(pc, span, intent), self.caller);
        let (mut scene, driver, ..) = self.scene(caller);
        (result, driver.mode().accessed((pc, span), made, &mut scene))
    }

    /// It orders this process's threads as the strongest order would.
    fn access_shared(&mut self, span: Span, intent: Intent<'_>) -> (u128, bool) {
        self.step_to_call(span.address);
        let (found, has_stored) = shared::access(span, intent);
        self.note_call(true);
        self.acquire(Key::beside(span.address));
        if has_stored {
            self.release(Key::beside(span.address));
            self.threads.progress();
        }
        (found, has_stored)
    }

    /// A load that covers smaller atomics, as libstdc++'s of a `shared_ptr`'s two counts does, for a
    /// driver that must see each. It reads them, and then all but the last again. If that gives the same
    /// stores, they were there together.
    fn load_in_pieces(&mut self, pc: Pc, span: Span, pieces: &[Span], order: Order) -> u128 {
        loop {
            let mut read = |&piece: &Span| self.read_as_event(pc, piece, order);
            let first: Vec<_> = pieces.iter().map(&mut read).collect();
            if pieces.iter().zip(&first).rev().skip(1).all(|(piece, seen)| read(piece) == *seen) {
                let shift = |piece: &Span| 8 * (piece.address - span.address);
                return pieces.iter().zip(first).map(|(at, (value, _))| value << shift(at)).sum();
            }
            self.tell(News::Retrying);
        }
    }

    fn read_as_event(&mut self, pc: Pc, span: Span, order: Order) -> (u128, Option<EventName>) {
        self.step(Operation::Access(span, kind_of(Intent::Load(order)), Act::Inspect(order)));
        let ((value, _), source) = self.finish_access(pc, span, Intent::Load(order));
        (value, source)
    }

    /// The kernel's load for a wait on the program's own futex, which may be stale.
    pub fn load_futex(&mut self, span: Span) -> u128 {
        let (pc, intent) = (self.site(), Intent::Load(Order::Relaxed));
        self.step(Operation::Access(span, kind_of(intent), Act::FutexLoad));
        // A driver that sees every access says itself what is read.
        if let Some(site) = self.atomics.find(span).and_then(|_| self.futex_site(span)) {
            self.atomics.memory().await_futex(site);
        }
        let (value, changed) =
            (self.finish_access(pc, span, intent).0.0, self.atomics.changes().at(pc, &self.trace));
        // It has no order of its own to raise.
        self.add_fence(pc, changed.after.with(changed.least));
        value
    }

    pub fn wake_futex(&mut self, span: Span) {
        if let Some(site) = self.futex_site(span) {
            self.atomics.memory().wake_futex(site);
        }
    }

    fn futex_site(&mut self, span: Span) -> Option<Site> {
        let location =
            self.atomics.table().find(span).filter(|_| !self.driver.mode().wants_all())?;
        Some(Site { thread: self.threads.me(), location })
    }

    /// Reads the last store to an atomic, as the kernel or a library does.
    pub fn inspect(&mut self, span: Span, order: Order) -> u128 {
        if self.driver.mode().wants_all() {
            return self.read_as_event(self.site(), span, order).0;
        }
        let pc = self.site();
        self.prebuilt().1.observe(pc, span, order);
        self.atomics.values().read(span)
    }

    #[inline(always)]
    pub fn fence(&mut self, pc: Pc, order: Order) {
        if self.is_unusual {
            return self.fence_unusually(pc, order);
        }
        self.make_fence(pc, order);
    }

    #[inline(never)]
    fn fence_unusually(&mut self, pc: Pc, order: Order) {
        if self.merge(0).is_none() {
            self.add_fence(pc, self.atomics.changes().at(pc, &self.trace).order(order));
        }
    }

    /// A relaxed one is none.
    #[inline(never)]
    fn add_fence(&mut self, pc: Pc, order: Order) {
        if order != Order::Relaxed {
            self.make_fence(pc, order);
        }
    }

    #[inline(always)]
    fn make_fence(&mut self, pc: Pc, order: Order) {
        self.step(Operation::Fence(order));
        let execution = &mut **self;
        execution.atomics.fence(pc, order, execution.threads.scheduler(), &mut execution.trace);
        execution.did_write(order);
    }

    /// The order of a volatile access, unless it is a plain one.
    pub fn volatile_order(&mut self, write: bool) -> Option<Order> {
        let (volatile, has_company) = (self.options.volatile, self.threads.live() > 1);
        self.atomics.volatile_order(volatile, write, has_company)
    }

    /// A volatile access, which the program performs once this returns.
    pub fn volatile(&mut self, pc: Pc, span: Span, write: bool) {
        let Some(order) = self.volatile_order(write) else {
            return self.plain_range(pc, span, write);
        };
        if !write {
            let (planted, _) = self.access_unusually(pc, span, Intent::Load(order));
            return self.atomics.plant(span, planted);
        }
        let (intent, ..) = self.step_to_access(pc, span, Intent::Store(order, 0));
        // The next plain access must reach a hook, so that the store is recorded before it.
        self.trace.filter().forget();
        let (prebuilt, mut to) = self.prebuilt();
        prebuilt.volatile_store(pc, span, &mut to);
        let (location, order) = (self.locate(span), intent.orders()[0]);
        self.atomics.set_unfinished(Some(Unfinished::Write { location, pc, span, order }));
    }

    pub(super) fn finish_volatile(&mut self) {
        match self.atomics.take_unfinished() {
            Some(Unfinished::Read { location, planted }) => self.atomics.unplant(location, planted),
            Some(Unfinished::Write { location, pc, span, order }) if self.has_promised(span) => {
                let value = self.atomics.values().read(span);
                self.atomics.restore(location);
                self.keep_promise(pc, span, Intent::Store(order, value));
            }
            Some(Unfinished::Write { location, pc, span, order }) => {
                let (value, caller) = (self.atomics.values().read(span), self.caller);
                let made = self.access_at((location, pc, span), Intent::Store(order, value));
                let (mut scene, driver, ..) = self.scene(caller);
                driver.mode().accessed((pc, span), Some(made), &mut scene);
            }
            None => {}
        }
    }
}

impl Execution {
    #[inline(always)]
    fn bare_access(&mut self, pc: Pc, span: Span, intent: Intent<'_>) -> Option<u128> {
        // Another thread may have begun a watch during the step.
        let is_usual = self.atomics.memory().is_in_bursts()
            && !self.is_unusual
            && !self.foreign.watches_memory();
        let found =
            is_usual.then(|| self.atomics.bare_access(pc, span, intent, &mut self.trace))??;
        self.threads.progress();
        Some(found)
    }

    #[inline(always)]
    fn access_as<const USUAL: bool>(
        &mut self,
        chosen: Chosen,
        intent: Intent<'_>,
    ) -> Option<Access> {
        let Self { atomics, threads, trace, .. } = self;
        let made = atomics.access::<USUAL>(chosen, intent, threads.scheduler(), trace)?;
        if made.stale {
            threads.running().read_stale = true;
        }
        if made.written.is_some() {
            self.did_write(made.order);
        }
        Some(made)
    }

    #[inline(never)]
    fn access_by_search(&mut self, chosen: Chosen, intent: Intent<'_>) -> Access {
        self.access_as::<false>(chosen, intent).expect("any access can be made so")
    }

    #[inline(always)]
    fn access_in_bursts(&mut self, at: (LocationId, Pc, Span), intent: Intent<'_>) -> Access {
        let fails = || self.threads.scheduler().surprise(Surprise::FailedExchange);
        let made = self.atomics.access_in_bursts(at, intent, fails, &mut self.trace);
        if made.progress {
            self.threads.progress();
        }
        if made.written.is_some() {
            self.did_write(made.order);
        }
        made
    }

    #[inline(always)]
    fn access_at(&mut self, at: (LocationId, Pc, Span), intent: Intent<'_>) -> Access {
        if self.atomics.memory().is_in_bursts() {
            return self.access_in_bursts(at, intent);
        }
        let chosen = self.atomics.choose(at, intent, self.threads.scheduler());
        self.access_by_search(chosen, intent)
    }

    /// The same for bytes that may be no location yet. A load that covers smaller atomics reads the last
    /// store of each, and is no one access.
    #[inline(always)]
    fn access_anywhere(
        &mut self,
        pc: Pc,
        span: Span,
        intent: Intent<'_>,
    ) -> ((u128, bool), Option<Access>) {
        if let (Intent::Load(order), None) = (intent, self.atomics.find(span))
            && self.atomics.table().any_in(span)
            && let Some(pieces) = self.atomics.pieces(span)
        {
            pieces.into_iter().for_each(|piece| _ = self.locate(piece));
            self.prebuilt().1.observe(pc, span, order);
            return ((self.atomics.values().read(span), false), None);
        }
        let location = self.locate(span);
        let made = self.access_at((location, pc, span), intent);
        (result_of(made), Some(made))
    }

    /// The location with exactly these bytes, made if need be.
    fn locate(&mut self, span: Span) -> LocationId {
        self.atomics.find(span).unwrap_or_else(|| {
            self.foreign.own_heap().touch(span, &mut self.trace);
            if !self.foreign.prebuilt().is_active() {
                return self.atomics.make_location(span, &[], &mut self.trace);
            }
            let keys = self.foreign.prebuilt().make_atomic(span);
            let seen = keys.into_iter().filter_map(|key| self.objects.released(key));
            let seen = Vec::from_iter(seen.map(|(object, clock)| Source::Seen(object, clock)));
            self.atomics.make_location(span, &seen, &mut self.trace)
        })
    }

    #[inline(always)]
    fn did_write(&mut self, order: Order) {
        if order.releases() {
            self.trace.filter().forget();
        }
    }
}
