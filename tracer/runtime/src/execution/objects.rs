//! Things that carry ordering between threads: each is a clock, found by an address or another key.
//!
//! Whether a lock is held is kept in the program's own memory, where initialising it resets it.

use c11trace_format::{EventId, ObjectId, Op, Pc, ThreadId, Value, limits};
use c11trace_model::Clock;
use rustc_hash::FxHashMap;

use super::Execution;

/// Names an object, or a queue of waiting threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    const KIND: u32 = 56;

    #[inline(always)]
    pub fn at(address: u64) -> Self {
        Self(address)
    }

    /// A second object for the same address, such as the readers of a lock.
    pub fn beside(address: u64) -> Self {
        Self::other(1, address)
    }

    pub fn thread(thread: ThreadId) -> Self {
        Self::other(2, thread.0.into())
    }

    pub fn signal(number: i32) -> Self {
        Self::other(3, number as u64)
    }

    pub fn inode(number: u64) -> Self {
        Self::other(4, number)
    }

    pub fn descriptor(number: i32) -> Self {
        Self::other(5, number as u64)
    }

    /// A fiber of the program's own.
    pub fn fiber(handle: u64) -> Self {
        Self::other(16, handle)
    }

    /// The writers or the readers of a lock that the program has annotated.
    pub fn annotated(address: u64, readers: bool) -> Self {
        Self::other(17 + u64::from(readers), address)
    }

    /// Some bytes of an aligned word, by which uninstrumented code synchronises.
    pub fn bytes(word: u64, bytes: u8) -> Self {
        Self::other(24, word << 5 | u64::from(bytes))
    }

    /// All that trusted libraries have seen.
    pub const LIBRARIES: Self = Self::other(25, 0);
    /// Every socket whose other end is not known.
    pub const NETWORK: Self = Self::other(6, 0);
    /// The queue of threads that wait for descriptors, signals or child processes.
    pub const EXTERNAL: Self = Self::other(7, 0);

    /// The dynamic loader's lock.
    pub const LOADER: Self = Self::other(19, 0);

    const fn other(kind: u64, number: u64) -> Self {
        Self(kind << Self::KIND | number & ((1 << Self::KIND) - 1))
    }

    /// The address in it, or 0.
    pub fn address(self) -> u64 {
        if matches!(self.0 >> Self::KIND, 0 | 1 | 17 | 18) { self.0 % limits::ADDRESSES } else { 0 }
    }
}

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
}

impl Objects {
    pub fn holders(&self, key: Key) -> &[ThreadId] {
        self.ids.get(&key).map_or(&[], |id| &self.list[id.0 as usize].holders)
    }

    /// An object's number, and the event that started it.
    pub(super) fn origin(&self, key: Key) -> Option<(ObjectId, EventId)> {
        self.ids.get(&key).map(|&id| (id, self.list[id.0 as usize].started))
    }

    /// Forgets an object. Its next use starts it afresh.
    pub fn end(&mut self, key: Key) {
        self.ended.extend(self.ids.remove(&key));
    }
}

impl Execution {
    #[inline(always)]
    fn object_id(&mut self, key: Key) -> ObjectId {
        self.objects.ids.get(&key).copied().unwrap_or_else(|| self.start_object(key))
    }

    #[cold]
    fn start_object(&mut self, key: Key) -> ObjectId {
        let Objects { ids, list, ended } = &mut self.objects;
        let object = ended.pop().unwrap_or_else(|| {
            list.push(Object::default());
            ObjectId(list.len() as u32 - 1)
        });
        list[object.0 as usize] = Object::default();
        ids.insert(key, object);
        if object.0 >= limits::CELLS {
            self.abandon(format!("the program has over {} locks and the like", limits::CELLS));
        }
        self.note_for(self.me, Op::Object { object, address: Value(key.address()) });
        self.objects.list[object.0 as usize].started = self.recorder.last_event();
        object
    }

    pub fn holders_mut(&mut self, key: Key) -> &mut Vec<ThreadId> {
        let id = self.object_id(key);
        &mut self.objects.list[id.0 as usize].holders
    }

    /// Makes all that was released to the object happen before the running thread's next step.
    pub fn acquire(&mut self, pc: Pc, key: Key) {
        if let Some(&object) = self.objects.ids.get(&key) {
            if self.search.is_on {
                self.check_ordering(key, &self.objects.list[object.0 as usize].released.clone());
            }
            self.memory.acquire(self.me, &self.objects.list[object.0 as usize].released);
            if !self.ignores_sync() {
                self.note(pc, Op::Acquire { object });
            }
        }
    }

    /// An acquire that is an event even if nothing has been released, as it takes a lock.
    pub fn acquire_as_holder(&mut self, pc: Pc, key: Key) {
        self.object_id(key);
        self.acquire(pc, key);
    }

    /// The same for a thread that is blocked.
    pub fn acquire_for(&mut self, thread: ThreadId, key: Key) {
        let object = self.object_id(key);
        self.memory.acquire(thread, &self.objects.list[object.0 as usize].released);
        self.note_for(thread, Op::Acquire { object });
    }

    /// Adds the running thread's past to the object.
    pub fn release(&mut self, pc: Pc, key: Key) {
        let object = self.publish(key);
        if !self.ignores_sync() {
            self.note(pc, Op::Release { object });
        }
    }

    /// An acquire that takes a lock which no thread holds.
    #[inline(always)]
    pub fn lock(&mut self, pc: Pc, key: Key) {
        let object = self.object_id(key);
        self.memory.acquire(self.me, &self.objects.list[object.0 as usize].released);
        if self.ignores_sync() {
            return self.annotations.unrecorded_locks.push(key);
        }
        self.record(pc, Op::Lock { object });
    }

    #[inline(always)]
    pub fn unlock(&mut self, pc: Pc, key: Key) {
        let object = self.publish(key);
        if !self.ignores_unlock(key) {
            self.record(pc, Op::Unlock { object });
        }
    }

    #[inline(always)]
    fn publish(&mut self, key: Key) -> ObjectId {
        let object = self.object_id(key);
        self.memory.release(self.me, &mut self.objects.list[object.0 as usize].released);
        self.filter.forget();
        object
    }
}
