//! Operations on locks and the like as events of the search. Those on one object form a chain, in which
//! each reads the state that the last one left.
//!
//! An interceptor announces its operation in place of its step. While the execution is steered, the
//! step ends only when the operation need not wait.

use c11trace_format::ThreadId;
use c11trace_format::search::{Act, Effect, EventName, Guard, Omission, SyncOp, TIMEOUT};
use c11trace_model::{Clock, Kind};

use super::{Dictated, Pending, Source};
use crate::execution::time::Instant;
use crate::execution::{Entry, Execution, Key};

/// What an operation means for a loop that it is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Lock,
    Unlock,
    /// It changes nothing if it leaves the state as it was.
    Probe,
    Change,
}

#[derive(Clone, Copy)]
pub struct Operation {
    op: SyncOp,
    role: Role,
}

impl Operation {
    /// One that always succeeds, and orders nothing.
    pub const fn new(role: Role, effect: Effect) -> Self {
        let op = SyncOp { guard: Guard::Clear(0), blocks: true, effect, acquires: 0, releases: 0 };
        Self { op, role }
    }

    /// For a lock whose state is 1 while it is held.
    pub const LOCK: Self = Self::new(Role::Lock, Effect::Set(1)).when(Guard::Clear(1)).acquiring(1);
    pub const UNLOCK: Self = Self::new(Role::Unlock, Effect::Set(0)).releasing(1);

    pub const fn when(self, guard: Guard) -> Self {
        Self { op: SyncOp { guard, ..self.op }, ..self }
    }

    pub const fn acquiring(self, acquires: u8) -> Self {
        Self { op: SyncOp { acquires, ..self.op }, ..self }
    }

    pub const fn releasing(self, releases: u8) -> Self {
        Self { op: SyncOp { releases, ..self.op }, ..self }
    }

    /// It fails where it would wait.
    pub const fn trying(self) -> Self {
        Self { op: SyncOp { blocks: false, ..self.op }, ..self }
    }
}

#[derive(Default)]
pub struct Object {
    /// These three hold only while the execution is steered.
    pub(super) cell: u32,
    pub(super) state: u128,
    pub(super) last: Option<EventName>,
    time: Instant,
    /// The names of the threads that have had an event on it.
    visitors: Vec<u16>,
    pub(super) queue: super::queues::Queue,
}

impl Entry {
    /// The step before an operation on an object that is now in `state`.
    #[cold]
    pub fn step_to_operate(&mut self, key: Key, state: u128, operation: Operation) {
        self.operate(key, state, operation);
        super::scrub_stack();
    }

    /// The step before a timed operation. Says whether it is to fail if it would have to wait.
    #[cold]
    pub fn chooses_to_time_out(&mut self) -> bool {
        self.step_to_wait(false, true) == TIMEOUT
    }

    /// Gives the event, and what the plan said of it.
    pub(super) fn operate(
        &mut self,
        key: Key,
        state: u128,
        Operation { op, role }: Operation,
    ) -> (Source, Option<Dictated>) {
        // Another state than the chain's is that of a new object in the same memory.
        if self.search.objects.get(&key).is_none_or(|object| object.state != state) {
            let cell = self.search.add_cell(state);
            let object = self.search.objects.entry(key).or_default();
            (object.cell, object.state, object.last) = (cell, state, None);
            object.visitors.clear();
        }
        if matches!(role, Role::Lock | Role::Probe) {
            self.look_for_idle_turn(key);
        }
        let turn = self.announce(Kind::Sync, key.address(), Pending::Sync(key, op));
        let Object { cell, state, last, time, .. } = self.search.objects[&key];
        self.catch_up(time);
        let (me, next, time) = (self.me, op.apply(state), self.clock.now());
        let name = self.search.add_event(me, Act::Sync(op), |event| {
            (event.cell, event.source, event.written) = (cell, last, Some(next));
        });
        let object = self.search.objects.entry(key).or_default();
        (object.state, object.last, object.time) = (next, Some(name), time);
        if !object.visitors.contains(&name.thread) {
            object.visitors.push(name.thread);
        }
        let strand = self.strand();
        (strand.blocked_by, strand.object) = (None, Some(key));
        if self.search.is_steered() {
            self.note_operation(key, role, op.passes(state), next != state);
        }
        (Source { name, time }, turn)
    }

    /// The step at which it is decided how a wait is to end. Gives the alternative.
    pub(super) fn step_to_wait(&mut self, may_wake: bool, may_time_out: bool) -> u32 {
        let (me, act) = (self.me, Act::Wait { may_wake, may_time_out });
        self.strand().idle.forget();
        let turn = self.announce(Kind::Sync, 0, Pending::Act);
        let alternative = self.choose(TIMEOUT as usize + 1, turn);
        let is_allowed = if alternative == TIMEOUT { may_time_out } else { may_wake };
        let alternative = if is_allowed { alternative } else { 0 };
        self.search.add_event(me, act, |event| event.alternative = alternative);
        alternative
    }
}

impl Execution {
    fn note_operation(&mut self, key: Key, role: Role, succeeded: bool, changed: bool) {
        let strand = self.strand();
        match role {
            Role::Lock if succeeded => strand.idle.lock(key, strand.events - 1),
            // Its holders' critical sections have now been seen from outside.
            Role::Lock => {
                let holders = self.search.strands.iter_mut().filter(|it| it.idle.holds(key));
                holders.for_each(|holder| holder.idle.forget());
            }
            Role::Unlock => strand.idle.unlock(key),
            Role::Probe if !changed => {}
            Role::Probe | Role::Change => strand.idle.forget(),
        }
    }

    /// Whether an operation on the object could be news to the running thread, given that nothing
    /// can change its state any more.
    pub fn has_yet_to_visit(&mut self, key: Key, state: u128) -> bool {
        let name = self.strand().name;
        let object = self.search.objects.get(&key);
        object.is_some_and(|it| it.state == state && !it.visitors.contains(&name))
    }

    /// Lets a thread go on from [`Entry::step_to_wake`], after the latest event on the object.
    pub fn release_waiter(&mut self, thread: ThreadId, key: Key, acquires: bool) {
        let object = &self.search.objects[&key];
        let source = object.last.map(|name| Source { name, time: object.time });
        self.search.strands[thread.index()].woken_by = source.map(|source| (source, acquires));
    }

    /// Drops a wake-up that came only after the running thread's step.
    pub fn forget_waker(&mut self) {
        self.strand().woken_by = None;
    }

    /// The running thread is about to acquire `released` from an object.
    #[cold]
    pub(in crate::execution) fn check_ordering(&mut self, key: Key, released: &Clock) {
        let is_event = self.strand().object.is_some_and(|it| it.address() == key.address());
        if !is_event && self.search.is_steered() && !self.memory.knows(self.me, released) {
            self.omit(Omission::Ordering);
        }
    }
}
