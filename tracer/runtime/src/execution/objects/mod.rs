//! Things that carry ordering between threads: each is a clock, found by an address or another key.
//!
//! Whether a lock is held is kept in the program's own memory, where initialising it resets it.

pub mod held;

use std::hash::BuildHasher;

use c11trace_format::{EventId, ObjectId, Op, Pc, ThreadId, Value, limits};
use c11trace_model::{Clock, Memory};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::key::Key;
use super::trace::{Taking, Trace};
use held::{HeldLock, HeldLocks};

#[derive(Default)]
struct Object {
    released: Clock,
    /// For the report of a deadlock.
    holders: Vec<ThreadId>,
    started: EventId,
}

#[derive(Default)]
pub struct Objects {
    ids: FxHashMap<Key, ObjectId>,
    list: Vec<Object>,
    ended: Vec<ObjectId>,
    held: HeldLocks,
}

impl Objects {
    /// Keeps only the locks that the forking thread holds.
    pub fn restart_in_fork(&mut self, forking_thread: ThreadId) {
        let held = self.held.inherited_by(forking_thread);
        std::mem::forget(std::mem::replace(self, Self { held, ..Self::default() }));
    }

    #[inline(always)]
    pub fn held(&mut self) -> &mut HeldLocks {
        &mut self.held
    }

    fn get(&self, key: Key) -> Option<&Object> {
        self.ids.get(&key).map(|id| &self.list[id.0 as usize])
    }

    /// An object that has been started, with all that was released to it.
    pub fn released(&self, key: Key) -> Option<(ObjectId, &Clock)> {
        self.ids.get(&key).map(|&id| (id, &self.list[id.0 as usize].released))
    }

    pub fn holders(&self, key: Key) -> &[ThreadId] {
        self.get(key).map_or(&[], |object| &object.holders)
    }

    pub fn holders_mut(&mut self, key: Key, trace: &mut Trace) -> &mut Vec<ThreadId> {
        let id = self.id(key, trace);
        &mut self.list[id.0 as usize].holders
    }

    /// Whether a thread has yet to learn of something that was released to the object.
    pub fn has_news(&self, key: Key, thread: ThreadId, memory: &Memory) -> bool {
        self.get(key).is_some_and(|object| !memory.knows(thread, &object.released))
    }

    /// Forgets an object. Its next use starts it afresh.
    pub fn end(&mut self, key: Key) {
        if let Some(object) = self.ids.remove(&key) {
            self.list[object.0 as usize].started = EventId(u32::MAX);
            self.ended.push(object);
        }
    }

    /// Starts the object if need be.
    #[inline(always)]
    pub fn id(&mut self, key: Key, trace: &mut Trace) -> ObjectId {
        self.ids.get(&key).copied().unwrap_or_else(|| self.start(key, trace))
    }

    #[cold]
    fn start(&mut self, key: Key, trace: &mut Trace) -> ObjectId {
        let object = self.ended.pop().unwrap_or_else(|| {
            self.list.push(Object::default());
            ObjectId(self.list.len() as u32 - 1)
        });
        self.ids.insert(key, object);
        if object.0 >= limits::CELLS {
            trace.refuse(format!("the program has over {} locks and the like", limits::CELLS));
        }
        trace.note_for(trace.thread(), Op::Object { object, address: Value(key.address()) });
        self.list[object.0 as usize] = Object { started: trace.last_event(), ..Object::default() };
        object
    }

    /// Makes all that was released to the object happen before the running thread's next step.
    pub fn acquire(&mut self, pc: Pc, key: Key, memory: &mut Memory, trace: &mut Trace) {
        if let Some(&object) = self.ids.get(&key) {
            memory.acquire(trace.thread(), &self.list[object.0 as usize].released);
            if !trace.ignores_sync() {
                trace.note(pc, Op::Acquire { object });
            }
        }
    }

    /// The same for a thread that is blocked.
    pub fn acquire_for(
        &mut self,
        thread: ThreadId,
        key: Key,
        memory: &mut Memory,
        trace: &mut Trace,
    ) {
        let object = self.id(key, trace);
        memory.acquire(thread, &self.list[object.0 as usize].released);
        trace.note_for(thread, Op::Acquire { object });
    }

    /// Adds the running thread's past to the object.
    pub fn release(&mut self, pc: Pc, key: Key, memory: &mut Memory, trace: &mut Trace) {
        let object = self.publish(trace.thread(), key, memory, trace);
        if !trace.ignores_sync() {
            trace.note(pc, Op::Release { object });
        }
    }

    /// The same for a thread that is not running.
    pub fn release_for(
        &mut self,
        thread: ThreadId,
        key: Key,
        memory: &mut Memory,
        trace: &mut Trace,
    ) {
        let object = self.publish(thread, key, memory, trace);
        trace.note_for(thread, Op::Release { object });
    }

    /// An acquire that takes a lock which no thread holds. Gives nothing if the trace is to ignore it.
    #[inline(always)]
    pub fn lock(
        &mut self,
        pc: Pc,
        key: Key,
        memory: &mut Memory,
        trace: &mut Trace,
    ) -> Option<HeldLock> {
        let object = self.id(key, trace);
        if !memory.is_in_bursts() {
            memory.acquire(trace.thread(), &self.list[object.0 as usize].released);
        }
        let since = trace.record_lock(pc, key, object)?;
        Some(HeldLock {
            key,
            shared: false,
            since,
            object: Some((object, self.list[object.0 as usize].started)),
        })
    }

    /// A lock that the last event has taken by an acquire.
    pub fn acquired(&self, key: Key, shared: bool, trace: &mut Trace) -> Option<HeldLock> {
        let object =
            self.ids.get(&key).map(|&object| (object, self.list[object.0 as usize].started));
        (!trace.ignores_sync()).then(|| HeldLock {
            key,
            shared,
            since: Taking::Numbered(trace.last_event()),
            object,
        })
    }

    #[inline(always)]
    pub fn unlock(&mut self, pc: Pc, key: Key, memory: &mut Memory, trace: &mut Trace) {
        let object = self.publish(trace.thread(), key, memory, trace);
        trace.record_unlock(pc, key, object);
    }

    #[inline(always)]
    fn publish(
        &mut self,
        thread: ThreadId,
        key: Key,
        memory: &mut Memory,
        trace: &mut Trace,
    ) -> ObjectId {
        let object = self.id(key, trace);
        if !memory.is_in_bursts() {
            memory.release(thread, &mut self.list[object.0 as usize].released);
        }
        trace.filter().forget();
        object
    }

    /// Tells the trace which locks the running thread holds, unless it has been told of that nesting.
    #[inline(never)]
    pub fn record_nesting(&mut self, pc: Pc, trace: &mut Trace) {
        // A lock whose memory was reused while it was held is another lock.
        let (me, list) = (trace.thread(), &self.list);
        let current =
            |lock: &HeldLock| lock.object.filter(|it| list[it.0.0 as usize].started == it.1);
        let locks =
            self.held.of(me).iter().filter_map(|lock| Some((current(lock)?.1, lock.shared)));
        let digest = locks.fold(0, |digest, lock| FxBuildHasher.hash_one((digest, lock)));
        if !self.held.is_new_nesting(digest) {
            return;
        }
        let (held, callers) = (self.held.of(me), trace.calls().digest());
        for (at, lock @ &HeldLock { shared, since, .. }) in held.iter().enumerate() {
            if let Some((object, _)) = current(lock) {
                let (last, since) = (at + 1 == held.len(), trace.event_of(since));
                trace.note(pc, Op::Hold { object, shared, last, since, callers });
            }
        }
    }
}
