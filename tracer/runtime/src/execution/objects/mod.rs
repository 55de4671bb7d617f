//! Things that carry ordering between threads: each is a clock, found by an address or another key.
//!
//! Whether a lock is held is kept in the program's own memory, where initialising it resets it.

pub mod held;

use std::hash::BuildHasher;

use c11trace_format::{EventId, ObjectId, Op, Pc, ThreadId, Value, limits};
use c11trace_model::{Clock, Memory};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::key::Key;
use super::trace::Trace;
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
        self.ended.extend(self.ids.remove(&key));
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
            trace
                .recorder()
                .refuse(format!("the program has over {} locks and the like", limits::CELLS));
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
        let object = self.publish(key, memory, trace);
        if !trace.ignores_sync() {
            trace.note(pc, Op::Release { object });
        }
    }

    /// An acquire that takes a lock which no thread holds.
    #[inline(always)]
    pub fn lock(&mut self, pc: Pc, key: Key, memory: &mut Memory, trace: &mut Trace) {
        let object = self.id(key, trace);
        memory.acquire(trace.thread(), &self.list[object.0 as usize].released);
        trace.record_lock(pc, key, Op::Lock { object });
    }

    #[inline(always)]
    pub fn unlock(&mut self, pc: Pc, key: Key, memory: &mut Memory, trace: &mut Trace) {
        let object = self.publish(key, memory, trace);
        trace.record_lock(pc, key, Op::Unlock { object });
    }

    #[inline(always)]
    fn publish(&mut self, key: Key, memory: &mut Memory, trace: &mut Trace) -> ObjectId {
        let object = self.id(key, trace);
        memory.release(trace.thread(), &mut self.list[object.0 as usize].released);
        trace.filter().forget();
        object
    }

    /// Tells the trace which locks the running thread holds, unless it has been told of that nesting.
    #[inline(never)]
    pub fn record_nesting(&mut self, pc: Pc, trace: &mut Trace) {
        let held = self.held.of(trace.thread());
        let innermost = held.last().map(|lock| lock.since);
        // A lock whose memory was reused while it was held is another lock.
        let locks = held.iter().filter_map(|&lock| {
            let object = *self.ids.get(&lock.key)?;
            let started = self.list[object.0 as usize].started;
            (started < lock.since).then_some((object, started, lock))
        });
        let locks: Vec<_> = locks.collect();
        let digest = locks.iter().fold(0, |digest, (_, started, lock)| {
            FxBuildHasher.hash_one((digest, started, lock.shared))
        });
        if self.held.is_new_nesting(digest) {
            let callers = trace.calls().digest();
            for (object, _, HeldLock { shared, since, .. }) in locks {
                trace.note(
                    pc,
                    Op::Hold { object, shared, last: Some(since) == innermost, since, callers },
                );
            }
        }
    }
}
