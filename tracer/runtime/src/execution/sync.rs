//! Ordering by way of objects, at the place of the program's call.

use std::ffi::c_int;

use c11trace_format::{EventId, Notice, Op, Pc, ThreadId};

use super::driver::mode::News;
use super::objects::held::HeldLock;
use super::{Entry, Execution, Key};

impl Entry {
    /// Records an event at the place of this call.
    pub fn note(&mut self, op: Op) {
        let pc = self.site();
        self.trace.note(pc, op);
    }

    /// Another library's misuse is not the program's to mend.
    #[cold]
    pub fn misuse(&mut self, notice: Notice, address: u64, earlier: EventId) {
        if let Some(pc) = self.program_site() {
            self.trace.notice(pc, notice, address, earlier);
        }
    }

    /// Makes all that was released to the object happen before the running thread's next step.
    pub fn acquire(&mut self, key: Key) {
        self.acquire_at(self.site(), key);
    }

    pub fn acquire_at(&mut self, pc: Pc, key: Key) {
        self.tell(News::Acquiring(key));
        self.prebuilt().1.acquire(pc, key);
    }

    /// Adds the running thread's past to the object.
    pub fn release(&mut self, key: Key) {
        let pc = self.site();
        self.prebuilt().1.release(pc, key);
    }

    /// An acquire for a thread that waits in `queue`, and may then go on.
    pub fn acquire_for(&mut self, thread: ThreadId, key: Key, queue: Key) {
        let Execution { objects, atomics, trace, .. } = &mut **self;
        objects.acquire_for(thread, key, atomics.memory(), trace);
        if thread != self.threads.me() {
            self.tell(News::Woke(thread, queue, true));
        }
    }

    /// Puts a full barrier between each other thread's past and its future, as `membarrier` does. It orders
    /// plain accesses too, so it is more than a fence of the standard's on each.
    pub fn fence_every_thread(&mut self) {
        self.step_to_call(0);
        let (me, [to_me, from_me]) = (self.threads.me(), [false, true].map(Key::barrier));
        self.release(from_me);
        let Execution { threads, objects, atomics, trace, .. } = &mut **self;
        for thread in threads.slots().filter(|&thread| thread != me) {
            if threads[thread].is_live() {
                objects.release_for(thread, to_me, atomics.memory(), trace);
                objects.acquire_for(thread, from_me, atomics.memory(), trace);
            } else if !atomics.memory().knows_end(me, thread) {
                // One that has ended has no access still on its way either.
                atomics.memory().join(me, thread);
                trace.note(Pc(0), Op::Join { child: thread });
            }
        }
        self.acquire(to_me);
        [to_me, from_me].into_iter().for_each(|key| self.objects.end(key));
    }

    /// An acquire that takes a lock which no thread holds. `waits` is as for [`Self::note_held`].
    #[inline(always)]
    pub fn lock(&mut self, key: Key, waits: bool) {
        let (pc, Execution { objects, atomics, trace, .. }) = (self.site(), &mut **self);
        let lock = objects.lock(pc, key, atomics.memory(), trace);
        self.hold(lock, waits);
    }

    #[inline(always)]
    pub fn unlock(&mut self, key: Key) {
        let (pc, Execution { objects, atomics, trace, .. }) = (self.site(), &mut **self);
        objects.held().remove(trace.thread(), key);
        objects.unlock(pc, key, atomics.memory(), trace);
    }

    /// Comes straight after the acquire that takes a lock. `waits` says that the call had no way to fail
    /// had the lock been taken.
    pub fn note_held(&mut self, key: Key, shared: bool, waits: bool) {
        let Execution { objects, trace, .. } = &mut **self;
        let lock = objects.acquired(key, shared, trace);
        self.hold(lock, waits);
    }

    /// The event that took a lock, whichever thread has it. With `takes`, that thread then has it no more.
    pub fn held_since(&mut self, key: Key, takes: bool) -> EventId {
        let Execution { objects, trace, .. } = &mut **self;
        objects.held().since(key, takes, trace)
    }

    #[inline(always)]
    fn hold(&mut self, lock: Option<HeldLock>, waits: bool) {
        let Execution { objects, trace, .. } = &mut **self;
        if let Some(lock) = lock
            && objects.held().add(trace.thread(), lock)
            && waits
            && let Some(pc) = self.program_site()
        {
            let Execution { objects, trace, .. } = &mut **self;
            objects.record_nesting(pc, trace);
        }
    }

    /// Says whether the running thread was known to hold the lock.
    pub fn let_go(&mut self, key: Key) -> bool {
        let me = self.threads.me();
        self.objects.held().remove(me, key)
    }

    pub fn holders_mut(&mut self, key: Key) -> &mut Vec<ThreadId> {
        let Execution { objects, trace, .. } = &mut **self;
        objects.holders_mut(key, trace)
    }

    /// Whether other processes may have this memory too.
    pub fn is_process_shared(&mut self, address: u64) -> bool {
        let caller = self.caller;
        self.scene(caller).0.is_shared(address)
    }

    pub fn use_descriptor(&mut self, descriptor: c_int) {
        self.access_descriptor(descriptor, false);
    }

    /// Comes before the close itself.
    pub fn close_descriptor(&mut self, descriptor: c_int) {
        self.access_descriptor(descriptor, true);
        self.kernel.uses().retire(descriptor);
    }

    fn access_descriptor(&mut self, descriptor: c_int, write: bool) {
        self.note_call(false);
        if self.called_by_program() {
            let (pc, Execution { kernel, threads, trace, .. }) = (self.caller.pc(), &mut **self);
            kernel.uses().access(pc, descriptor, write, threads.live() == 1, trace);
        }
    }
}
