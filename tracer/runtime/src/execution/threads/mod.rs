//! The threads: which there are, which runs, and what the others wait for.
//!
//! A slot is a lane in every clock, so slots are reused. That orders the old thread before the new
//! one, which loses nothing if the creator already knew of its end. Other slots are reused only when
//! many have piled up, and each such reuse is counted in the trace.

pub mod joins;
pub mod lifecycle;
pub mod locals;
pub mod queue;

use std::collections::VecDeque;
use std::mem::{forget, replace, take};
use std::ops::{Index, IndexMut, Range};

use c11trace_format::{ThreadId, limits};
use c11trace_model::{Memory, Scheduler};
use libc::clockid_t;
use rustc_hash::FxHashMap;

use super::clock::{Alarm, Clock, CpuClock};
use super::key::Key;
use crate::platform::arch::fiber::{self, Suspended};
use crate::platform::context::{Context, Pool};
use crate::platform::export::Caller;
use crate::platform::pointer::Ptr;
use crate::platform::{accounting, sys};
use joins::{Fate, Joins};
use lifecycle::{Cancellation, LibraryLock, Lifecycle};
use locals::{Keys, ThreadLocals};
use queue::{Queues, WaitKind, Waiting, WakeReason};

/// How many ended threads may keep their slots because no creator has heard of their end.
const UNCLAIMED_SLOTS: usize = 128;
/// The ended threads whose names are kept.
const MOST_NAMES: usize = 4096;
/// Thread ids start above any that the kernel gives out, so that none names a real process.
const FIRST_ID: i32 = 1 << 22;

/// The kernel spells another thread's or process's clock as the complement of its id above three
/// bits, of which this one marks a thread and these say what is measured.
const PER_THREAD: clockid_t = 4;
const SCHEDULED_TIME: clockid_t = 2;

/// The public fields are what the interceptors keep for a thread, and its fixed facts.
#[derive(Default)]
pub struct Thread {
    /// Unique in the execution.
    pub id: i32,
    pub handle: u64,
    pub stack: Range<u64>,
    pub name: String,
    /// While above 0 it is not preempted, as it may hold a real lock of the C library.
    pub pins: u32,
    /// Whether it has read a stale store since a library last made it wait.
    pub read_stale: bool,
    pub lifecycle: Lifecycle,
    pub cancellation: Cancellation,
    pub locals: ThreadLocals,
    /// The robust mutexes that it holds.
    pub robust_mutexes: Vec<Ptr>,
    /// Values of over 16 bytes that its pending atomic operation has in hand.
    pub wide_operands: Vec<u128>,
    context: Option<Context>,
    fiber: Suspended,
    /// Its way into the runtime, while it is suspended.
    caller: Caller,
    is_live: bool,
    is_detached: bool,
    /// The queue that it is in, its wait once it sleeps there, and why it was last taken off one.
    queue: Option<Key>,
    waiting: Option<Waiting>,
    woke: WakeReason,
}

impl Thread {
    pub fn is_live(&self) -> bool {
        self.is_live
    }

    pub fn is_detached(&self) -> bool {
        self.is_detached
    }

    pub fn context(&self) -> Option<&Context> {
        self.context.as_ref()
    }

    pub fn caller(&self) -> Caller {
        self.caller
    }

    pub fn waiting(&self) -> Option<Waiting> {
        self.waiting
    }

    /// Why it was taken off its queue, unless it is still there.
    pub fn woke(&self) -> Option<WakeReason> {
        self.queue.is_none().then_some(self.woke)
    }
}

pub struct Threads {
    me: ThreadId,
    scheduler: Scheduler,
    slots: Vec<Thread>,
    by_handle: FxHashMap<u64, ThreadId>,
    /// Slots whose threads have ended and been joined or detached, the oldest first.
    vacant: VecDeque<ThreadId>,
    queues: Queues,
    keys: Keys,
    joins: Joins,
    pool: Pool,
    /// The id of the process, which is also the main thread's.
    pid: i32,
    created: i32,
    /// Those of threads that have ended, by order of creation.
    names: Vec<(u32, String)>,
    /// How many of those were left behind in a parent process.
    inherited: i32,
    live: u32,
    forced_slots: u64,
    /// The locks that threads which were left behind in a parent process held.
    orphaned: Vec<LibraryLock>,
}

impl Index<ThreadId> for Threads {
    type Output = Thread;

    #[inline(always)]
    fn index(&self, thread: ThreadId) -> &Thread {
        &self.slots[thread.index()]
    }
}

impl IndexMut<ThreadId> for Threads {
    #[inline(always)]
    fn index_mut(&mut self, thread: ThreadId) -> &mut Thread {
        &mut self.slots[thread.index()]
    }
}

impl Threads {
    pub fn new(scheduler: Scheduler, pool: Pool, stack: Range<u64>) -> Self {
        let (handle, fiber) = (fiber::thread_pointer(), Suspended::place_for_running());
        let main =
            Thread { id: FIRST_ID, handle, stack, fiber, is_live: true, ..Thread::default() };
        Self {
            me: ThreadId(0),
            scheduler,
            slots: vec![main],
            by_handle: [(handle, ThreadId(0))].into_iter().collect(),
            vacant: VecDeque::new(),
            queues: Queues::default(),
            keys: Keys::default(),
            joins: Joins::default(),
            pool,
            pid: sys::pid(),
            created: 1,
            names: Vec::new(),
            inherited: 0,
            live: 1,
            forced_slots: 0,
            orphaned: Vec::new(),
        }
    }

    /// Forgets every thread but the running one, which becomes the main thread.
    pub fn restart_in_fork(&mut self, scheduler: Scheduler) {
        let main = Thread { context: None, queue: None, ..take(self.running()) };
        self.orphaned.extend(self.slots.iter().flat_map(|it| it.lifecycle.library_lock));
        self.by_handle = [(main.handle, ThreadId(0))].into_iter().collect();
        forget((replace(&mut self.scheduler, scheduler), replace(&mut self.slots, vec![main])));
        forget((take(&mut self.vacant), take(&mut self.queues), take(&mut self.joins)));
        (self.me, self.pid, self.inherited) =
            (ThreadId(0), sys::pid(), self.created.wrapping_sub(1));
        (self.live, self.forced_slots) = (1, 0);
        forget(take(&mut self.names));
    }

    pub fn is_orphaned(&self, lock: LibraryLock) -> bool {
        self.orphaned.contains(&lock)
    }

    /// Goes on in a fork of a snapshot.
    pub fn take_over(&mut self) {
        self.pid = sys::pid();
    }

    #[inline(always)]
    pub fn me(&self) -> ThreadId {
        self.me
    }

    #[inline(always)]
    pub fn running(&mut self) -> &mut Thread {
        &mut self.slots[self.me.index()]
    }

    #[inline(always)]
    pub fn scheduler(&mut self) -> &mut Scheduler {
        &mut self.scheduler
    }

    #[inline(always)]
    pub fn steps(&self) -> u64 {
        self.scheduler.steps()
    }

    pub fn runnable(&self) -> &[ThreadId] {
        self.scheduler.runnable()
    }

    /// That is progress unless it is on the thread's stack. Even a loop that only waits writes temporaries.
    #[inline(always)]
    pub fn note_write(&mut self, address: u64) {
        if self.slots.get(self.me.index()).is_some_and(|thread| !thread.stack.contains(&address)) {
            self.progress();
        }
    }

    /// The running thread has seen or done something new.
    #[inline(always)]
    pub fn progress(&mut self) {
        self.scheduler.progress();
    }

    pub fn queues(&self) -> &Queues {
        &self.queues
    }

    pub fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    pub fn joins(&mut self) -> &mut Joins {
        &mut self.joins
    }

    pub fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }

    pub fn pid(&self) -> i32 {
        self.pid
    }

    #[inline(always)]
    pub fn live(&self) -> u32 {
        self.live
    }

    /// How many took the slot of a thread whose end their creator did not know of.
    pub fn forced_slots(&self) -> u64 {
        self.forced_slots
    }

    /// The thread with this `pthread_t`, until it has ended and been joined or detached.
    pub fn with_handle(&self, handle: u64) -> Option<ThreadId> {
        self.by_handle.get(&handle).copied()
    }

    pub fn with_id(&self, id: i32) -> Option<ThreadId> {
        self.living().find(|&thread| self[thread].id == id)
    }

    /// Every slot, those of ended threads too.
    pub fn slots(&self) -> impl Iterator<Item = ThreadId> {
        (0..self.slots.len() as u16).map(ThreadId)
    }

    pub fn living(&self) -> impl Iterator<Item = ThreadId> {
        (0..).zip(&self.slots).filter(|(_, thread)| thread.is_live).map(|(slot, _)| ThreadId(slot))
    }

    /// How many threads the process has had.
    pub fn created(&self) -> u64 {
        self.created.wrapping_sub(self.inherited) as u64
    }

    /// The id that the program sees.
    pub fn visible_id(&self, thread: ThreadId) -> i32 {
        // No other process has that id, so a set-up that knows it cannot be shared.
        accounting::with_ledger(|ledger| ledger.is_particular = true);
        if thread.index() == 0 { self.pid } else { self[thread].id }
    }

    pub fn with_visible_id(&self, id: i32) -> Option<ThreadId> {
        self.living().find(|&thread| self.visible_id(thread) == id)
    }

    /// Gives the running thread the kernel's id that the others have in their control blocks. The main
    /// thread of a snapshot still has the server's.
    pub fn share_kernel_id(&self) {
        self.pool.adopt_running(self.pid);
    }

    /// What a clock's number means, if it is that of this process or of one of its live threads.
    pub fn cpu_clock(&self, clock: clockid_t) -> Option<CpuClock> {
        let id = !(clock >> 3);
        match clock {
            libc::CLOCK_PROCESS_CPUTIME_ID => Some(CpuClock::Process),
            libc::CLOCK_THREAD_CPUTIME_ID => Some(CpuClock::Thread(self.me)),
            0.. => None,
            _ if clock & PER_THREAD == 0 => {
                (id == 0 || id == self.pid).then_some(CpuClock::Process)
            }
            _ if id == 0 => Some(CpuClock::Thread(self.me)),
            _ => self.with_visible_id(id).map(CpuClock::Thread),
        }
    }

    /// The number of a thread's clock.
    pub fn cpu_clock_id(&self, thread: ThreadId) -> clockid_t {
        !self.visible_id(thread) << 3 | PER_THREAD | SCHEDULED_TIME
    }

    pub fn has_free_slot(&self) -> bool {
        self.slots.len() < limits::THREADS || !self.vacant.is_empty()
    }

    /// Creates a thread that will run `body`, unless the system has no context to give. There must be a
    /// free slot.
    pub fn spawn(
        &mut self,
        stack_size: u64,
        body: extern "C-unwind" fn() -> !,
        memory: &mut Memory,
    ) -> Option<ThreadId> {
        let context = self.pool.take(stack_size)?;
        let (child, name) = (self.claim_slot(memory), self.running().name.clone());
        self.by_handle.insert(context.thread_pointer, child);
        context.adopt(self.pid);
        self[child] = Thread {
            id: FIRST_ID.wrapping_add(self.created),
            handle: context.thread_pointer,
            stack: context.memory.start..context.stack_top,
            name,
            fiber: Suspended::new(context.stack_top, context.thread_pointer, body),
            context: Some(context),
            is_live: true,
            ..Thread::default()
        };
        (self.created, self.live) = (self.created.wrapping_add(1), self.live + 1);
        memory.spawn(self.me, child);
        self.scheduler.spawn(child);
        Some(child)
    }

    /// The names that threads have or had, by order of creation.
    pub fn names(&self) -> Vec<(u32, String)> {
        let living = self.living().filter(|&it| !self[it].name.is_empty());
        let living = living.map(|it| (self.scheduler.ordinal(it), self[it].name.clone()));
        self.names.iter().cloned().chain(living).collect()
    }

    fn claim_slot(&mut self, memory: &Memory) -> ThreadId {
        let known = self.vacant.iter().rposition(|&slot| memory.knows_end(self.me, slot));
        let crowded = self.vacant.len() > UNCLAIMED_SLOTS || self.slots.len() == limits::THREADS;
        if let Some(slot) = known.or(crowded.then_some(0)).and_then(|at| self.vacant.remove(at)) {
            self.forced_slots += u64::from(known.is_none());
            return slot;
        }
        self.slots.push(Thread::default());
        ThreadId(self.slots.len() as u16 - 1)
    }

    /// Ends the running thread. Its stack is in use until the switch, and no thread can be created
    /// before that.
    pub fn exit(&mut self, clock: &mut Clock) {
        let thread = &self.slots[self.me.index()];
        if !thread.name.is_empty() && self.names.len() < MOST_NAMES {
            self.names.push((self.scheduler.ordinal(self.me), thread.name.clone()));
        }
        self.scheduler.suspend(self.me);
        (self.running().is_live, self.live) = (false, self.live - 1);
        self.scheduler.progress();
        self.wake_all(Key::thread(self.me), clock);
        if self.running().is_detached {
            self.vacate(self.me);
        }
    }

    /// Nobody will ask after the thread again.
    pub fn settle(&mut self, thread: ThreadId, fate: Fate) {
        self.joins.settle(thread, Some((self[thread].handle, fate)));
        self[thread].is_detached = matches!(fate, Fate::Detached);
        if !self[thread].is_live {
            self.vacate(thread);
        }
    }

    /// Frees the slot and context of a thread that has ended. The main thread keeps its own.
    fn vacate(&mut self, slot: ThreadId) {
        self.by_handle.remove(&self.slots[slot.index()].handle);
        if let Some(context) = self[slot].context.take() {
            self.pool.give(context);
            self.vacant.push_back(slot);
        }
    }

    /// Makes `next` the running thread. Gives its fiber, and the place for that of the one before.
    #[inline(always)]
    pub fn switch_to(&mut self, next: ThreadId, caller: Caller) -> (Suspended, *mut Suspended) {
        let (resumed, previous) = (self[next].fiber, replace(&mut self.me, next));
        self[previous].caller = caller;
        (resumed, &raw mut self[previous].fiber)
    }

    pub fn set_queue_locked(&mut self, key: Key, is_locked: bool) {
        self.queues.set_locked(key, is_locked);
    }

    pub fn enqueue(&mut self, thread: ThreadId, key: Key, what: WaitKind) {
        self[thread].queue = Some(key);
        self[thread].waiting.iter_mut().for_each(|waiting| waiting.key = key);
        self.queues.join(key, thread, what);
    }

    /// Takes a thread off its queue, if it is in one, and gives what it waited for. It is not woken.
    pub fn dequeue(&mut self, thread: ThreadId, reason: WakeReason) -> Option<WaitKind> {
        let key = self[thread].queue.take()?;
        self[thread].woke = reason;
        self.queues.leave(key, thread)
    }

    /// Blocks the running thread, which is in that queue. The caller runs another.
    pub fn suspend(&mut self, waiting: Waiting) {
        self.running().waiting = Some(waiting);
        self.scheduler.suspend(self.me);
    }

    /// Ends a thread's wait. Only a notification reaches one that has yet to block.
    pub fn wake(&mut self, thread: ThreadId, reason: WakeReason, clock: &mut Clock) {
        let waiting = self[thread].waiting.take();
        if waiting.is_some() || reason == WakeReason::Notified {
            self.dequeue(thread, reason);
        }
        if let Some(Waiting { deadline, .. }) = waiting {
            deadline.inspect(|&deadline| clock.cancel(deadline, Alarm::Thread(thread)));
            self.scheduler.wake(thread);
        }
    }

    pub fn wake_all(&mut self, key: Key, clock: &mut Clock) {
        for (thread, _) in self.queues.take(key) {
            self.wake(thread, WakeReason::Notified, clock);
        }
    }
}
