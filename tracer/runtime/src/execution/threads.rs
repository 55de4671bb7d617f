//! The table of threads, and their beginnings and ends.
//!
//! A slot is a lane in every clock, so slots are reused. That orders the old thread before the new
//! one, which loses nothing if the creator already knew of its end. Other slots are reused only when
//! many have piled up, and each such reuse is counted in the trace.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut, Range};
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Op, Pc, Span, ThreadId, limits};
use rustc_hash::FxHashMap;

use super::calls::CallStack;
use super::held_locks::Hold;
use super::ignoring::Regions;
use super::lifecycle::{Cancellation, Lifecycle};
use super::signals::ThreadSignals;
use super::thread_locals::ThreadLocals;
use super::wait::{Waiting, WakeReason};
use super::{Entry, Execution, Key};
use crate::platform::context::{Context, Pool};
use crate::platform::export::Caller;
use crate::platform::fiber::{self, Suspended};
use crate::platform::pointer::Ptr;
use crate::platform::{dispatch, loader, watchdog};

/// How many ended threads may keep their slots because no creator has heard of their end.
const UNCLAIMED_SLOTS: usize = 128;
/// Thread ids start above any that the kernel gives out, so that none names a real process.
const FIRST_ID: i32 = 1 << 22;

#[derive(Default)]
pub struct Thread {
    pub fiber: Suspended,
    /// Its calls and its way into the runtime, while it is suspended.
    pub calls: Option<CallStack>,
    pub caller: Caller,
    pub stack: Range<u64>,
    /// While above 0 it is not preempted, as it may hold a real lock of the C library.
    pub pins: u32,
    /// Whether it has read a stale store since a library last made it wait.
    pub read_stale: bool,
    pub live: bool,
    pub detached: bool,
    /// Unique in the execution.
    pub id: i32,
    pub handle: u64,
    pub name: String,
    /// Nanoseconds of processor time that it has used.
    pub cpu_time: u64,
    pub waiting: Option<Waiting>,
    pub woke: WakeReason,
    pub signals: ThreadSignals,
    pub lifecycle: Lifecycle,
    pub cancellation: Cancellation,
    pub locals: ThreadLocals,
    /// Its locks, the outermost first.
    pub held: Vec<Hold>,
    pub regions: Regions,
    /// The handle of the program's own fiber that it runs, or 0 before one is asked for.
    pub annotated_fiber: u64,
    /// The robust mutexes that it holds.
    pub robust_mutexes: Vec<Ptr>,
    /// Values of over 16 bytes that its pending atomic operation has in hand.
    pub wide_operands: Vec<u128>,
    context: Option<Context>,
}

pub struct Threads {
    slots: Vec<Thread>,
    by_handle: FxHashMap<u64, ThreadId>,
    /// Slots whose threads have ended and been joined or detached, the oldest first.
    vacant: VecDeque<ThreadId>,
    pool: Pool,
    created: i32,
    /// How many of those were left behind in a parent process.
    inherited: i32,
    pub live: u32,
    pub forced_slots: u64,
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
    pub fn new(pool: Pool, stack: Range<u64>, mask: u64) -> Self {
        let (handle, signals) = (fiber::thread_pointer(), ThreadSignals::with_mask(mask));
        Self {
            slots: vec![Thread {
                fiber: Suspended::place_for_running(),
                stack,
                live: true,
                id: FIRST_ID,
                handle,
                signals,
                ..Thread::default()
            }],
            by_handle: [(handle, ThreadId(0))].into_iter().collect(),
            vacant: VecDeque::new(),
            pool,
            created: 1,
            inherited: 0,
            live: 1,
            forced_slots: 0,
        }
    }

    pub fn pool(&mut self) -> &mut Pool {
        &mut self.pool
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
        (0..).zip(&self.slots).filter(|(_, thread)| thread.live).map(|(slot, _)| ThreadId(slot))
    }

    /// How many threads the process has had.
    pub fn created(&self) -> u64 {
        self.created.wrapping_sub(self.inherited) as u64
    }

    /// Forgets every thread but one, which becomes the main thread, as in a forked child.
    pub(super) fn keep_only(&mut self, kept: ThreadId) {
        let thread = Thread { context: None, cpu_time: 0, ..std::mem::take(&mut self[kept]) };
        self.by_handle = [(thread.handle, ThreadId(0))].into_iter().collect();
        self.slots = vec![thread];
        self.vacant.clear();
        (self.live, self.forced_slots, self.inherited) = (1, 0, self.created.wrapping_sub(1));
    }

    /// Frees the slot and context of a thread that has ended. The main thread keeps its own.
    pub fn vacate(&mut self, slot: ThreadId) {
        let thread = &mut self.slots[slot.index()];
        self.by_handle.remove(&thread.handle);
        if let Some(context) = thread.context.take() {
            self.pool.give(context);
            self.vacant.push_back(slot);
        }
    }
}

impl Execution {
    #[inline(always)]
    pub fn thread(&mut self) -> &mut Thread {
        &mut self.threads[self.me]
    }

    /// The id that the program sees. The main thread's is that of the process.
    pub fn visible_id(&self, thread: ThreadId) -> i32 {
        // No other process has that id, so a set-up that knows it cannot be shared.
        dispatch::with_ledger(|ledger| ledger.is_particular = true);
        if thread.index() == 0 { self.pid } else { self.threads[thread].id }
    }

    /// Gives the running thread the kernel's id that the others have in their control blocks. The main
    /// thread of a snapshot still has the server's.
    pub fn share_kernel_id(&self) {
        self.threads.pool.adopt_running(self.pid);
    }

    /// Creates a thread that will run `body`, unless the system has no context to give.
    pub fn spawn(
        &mut self,
        pc: Pc,
        stack_size: u64,
        body: extern "C-unwind" fn() -> !,
    ) -> Option<ThreadId> {
        if std::mem::take(&mut self.needs_watchdog) {
            watchdog::start_thread(self.heartbeat, self.options.timeout);
        }
        let context = self.threads.pool.take(stack_size)?;
        self.heartbeat.contexts.store(self.threads.pool.made(), Relaxed);
        let child = self.claim_slot();
        let (name, mask) = (self.thread().name.clone(), self.thread().signals.mask);
        let threads = &mut self.threads;
        threads.by_handle.insert(context.thread_pointer, child);
        context.adopt(self.pid);
        threads[child] = Thread {
            fiber: Suspended::new(context.stack_top, context.thread_pointer, body),
            calls: Some(CallStack::default()),
            stack: context.memory.start..context.stack_top,
            live: true,
            id: FIRST_ID.wrapping_add(threads.created),
            handle: context.thread_pointer,
            name,
            signals: ThreadSignals::with_mask(mask),
            context: Some(context),
            ..Thread::default()
        };
        threads.created = threads.created.wrapping_add(1);
        self.count_live(1);
        self.memory.spawn(self.me, child);
        self.scheduler.spawn(child);
        self.filter.forget();
        self.note(pc, Op::Spawn { child });
        if self.options.search {
            self.spawn_strand(child);
        }
        Some(child)
    }

    fn claim_slot(&mut self) -> ThreadId {
        let threads = &mut self.threads;
        let known = threads.vacant.iter().rposition(|&slot| self.memory.knows_end(self.me, slot));
        let crowded =
            threads.vacant.len() > UNCLAIMED_SLOTS || threads.slots.len() == limits::THREADS;
        if let Some(slot) = known.or(crowded.then_some(0)).and_then(|at| threads.vacant.remove(at))
        {
            threads.forced_slots += u64::from(known.is_none());
            return slot;
        }
        if threads.slots.len() == limits::THREADS {
            self.abandon(format!(
                "the program has over {} threads that are running or not yet joined",
                limits::THREADS
            ));
        }
        threads.slots.push(Thread::default());
        ThreadId(threads.slots.len() as u16 - 1)
    }

    fn count_live(&mut self, change: i32) {
        self.threads.live = self.threads.live.saturating_add_signed(change);
        self.heartbeat.threads.store(self.threads.live, Relaxed);
    }

    /// The first thing that a new fiber does: its memory has no past.
    pub fn begin_thread(&mut self) {
        if self.search.is_on {
            self.begin_strand();
        }
        let context = self.thread().context.clone().expect("only the main thread has no context");
        let memory = Span::new(context.memory.start, context.memory.end - context.memory.start);
        self.refresh_memory(memory);
        if context.used {
            let blocks = loader::reset_thread_locals();
            blocks
                .into_iter()
                .filter(|block| !block.overlaps(memory))
                .for_each(|block| self.refresh_memory(block));
        }
    }

    fn retire(&mut self, thread: ThreadId) {
        self.scheduler.suspend(thread);
        self.memory.exit(thread);
        self.threads[thread].live = false;
        self.count_live(-1);
    }
}

impl Entry {
    /// Ends the running thread, which is not the last.
    pub fn end_thread(&mut self) -> ! {
        let execution = &mut **self;
        let me = execution.me;
        if execution.search.is_on {
            execution.end_strand();
        }
        execution.retire(me);
        execution.note_for(me, Op::Exit);
        execution.scheduler.progress();
        execution.wake_all(Key::thread(me));
        // Its stack is in use until the switch, and no thread can be created before that.
        if execution.thread().detached {
            execution.threads.vacate(me);
        }
        self.run_others();
        unreachable!("a thread that has ended was resumed");
    }
}
