//! The beginnings and ends of threads.

use std::sync::OnceLock;

use c11trace_format::{Notice, Op, Pc, Span, ThreadId, Value, limits};

use super::driver::mode::News;
use super::foreign::prebuilt::libraries;
use super::operation::Operation;
use super::threads::Thread;
use super::threads::joins::Fate;
use super::threads::queue::WaitKind;
use super::{Entry, Execution, Key};
use crate::platform::loader;

const PTHREAD_CANCELED: u64 = u64::MAX;
/// A real machine runs new threads while their creator goes on. So whenever so many more are runnable,
/// a creator first takes a short sleep.
const CROWD: usize = 1024;
/// At the limit on threads, it sleeps for ever longer while they may end: from so many nanoseconds, so
/// many times.
const FIRST_SLEEP: u64 = 10_000;
const MOST_SLEEPS: u32 = 10;

/// Comes at the end of the set-up, if that is the creation of a thread. It may have the execution
/// [take over](Execution::take_over) from another.
pub static AT_FIRST_THREAD: OnceLock<fn(&mut Execution)> = OnceLock::new();

impl Entry {
    #[inline(always)]
    pub fn thread(&mut self) -> &mut Thread {
        self.threads.running()
    }

    /// The step before a thread is created.
    pub fn step_to_spawn(&mut self) {
        if let Some(at_first_thread) = AT_FIRST_THREAD.get().filter(|_| !self.driver.is_set_up()) {
            at_first_thread(self);
        }
        self.end_set_up();
        self.follow_prebuilt_code();
        self.step(Operation::Spawn);
        let is_crowded = self.threads.runnable().len().is_multiple_of(CROWD);
        for round in 0..MOST_SLEEPS {
            if self.threads.has_free_slot() && (round > 0 || !is_crowded) {
                return;
            }
            let (key, deadline) =
                (Key::beside(self.thread().handle), self.clock.after(FIRST_SLEEP << round));
            self.block(key, WaitKind::Sleep, deadline);
        }
        if !self.threads.has_free_slot() {
            self.abandon(format!(
                "the program has over {} threads that are running or not yet joined",
                limits::THREADS
            ));
        }
    }

    /// With a second thread, what libraries and assembly do begins to matter.
    fn follow_prebuilt_code(&mut self) {
        let Execution { atomics, trace, foreign, .. } = &mut **self;
        if libraries::expect_threads() {
            // A library may have stored to any atomic unseen. Every later thread knows of that.
            atomics.meet_plain_access(Span::new(0, limits::ADDRESSES), true, trace);
            foreign.prebuilt().activate();
        } else if libraries::uses_assembly() {
            foreign.prebuilt().activate();
        }
    }

    /// Creates a thread that will run `body`, unless the system has no context to give.
    pub fn spawn(
        &mut self,
        stack_size: u64,
        is_detached: bool,
        body: extern "C-unwind" fn() -> !,
    ) -> Option<ThreadId> {
        let (pc, site) = (self.site(), self.program_site());
        let Execution { threads, atomics, clock, kernel, objects, trace, .. } = &mut **self;
        let child = threads.spawn(stack_size, body, atomics.memory())?;
        clock.spawn(child);
        kernel.signals().spawn(threads.me(), child);
        objects.held().of_mut(child).clear();
        trace.spawn(pc, child);
        let (handle, origin) = (
            threads[child].handle,
            site.map(|pc| (pc, trace.calls().digest(), trace.last_event())),
        );
        threads.joins().begin(child, handle, origin);
        if is_detached {
            threads.settle(child, Fate::Detached);
        }
        self.tell_anyway(News::Spawned(child));
        self.show_threads();
        Some(child)
    }

    /// The first thing that a new fiber does: its memory has no past.
    pub fn begin_thread(&mut self) {
        self.tell(News::Began);
        let context =
            self.thread().context().cloned().expect("only the main thread has no context");
        let memory = Span::new(context.memory.start, context.memory.end - context.memory.start);
        self.refresh_memory(Pc(0), memory);
        let blocks = if context.used { loader::reset_thread_locals() } else { Vec::new() };
        for block in blocks.into_iter().filter(|block| !block.overlaps(memory)) {
            self.refresh_memory(Pc(0), block);
        }
    }

    /// Ends the running thread, which is not the last.
    pub fn end_thread(&mut self) -> ! {
        self.tell(News::Ended);
        let Execution { threads, atomics, clock, trace, .. } = &mut **self;
        atomics.memory().exit(threads.me());
        trace.note_for(threads.me(), Op::Exit);
        threads.exit(clock);
        self.show_threads();
        self.run_others();
        unreachable!("a thread that has ended was resumed");
    }

    /// Joins a thread that has ended.
    pub fn join(&mut self, child: ThreadId) {
        let me = self.threads.me();
        self.atomics.memory().join(me, child);
        self.note(Op::Join { child });
        let event = self.trace.last_event();
        self.threads.settle(child, Fate::Joined(event));
        self.threads.progress();
    }

    /// For a `main` that ends well. A thread that is still running may be meant to, and a program
    /// that leaves in another way has not had the chance to join.
    pub(super) fn notice_leaked_threads(&mut self) {
        let is_main = self.threads.me().index() == 0 && !self.thread().lifecycle.has_finished;
        for (thread, (pc, callers, earlier)) in self.threads.joins().take_owed() {
            if is_main && !self.threads[thread].is_live() {
                let (notice, address) = (Notice::ThreadLeak, Value(0));
                self.trace.note(pc, Op::Notice { notice, address, earlier, callers });
            }
        }
    }

    /// Unwinds the running thread's stack, as `pthread_exit` does.
    pub fn exit_thread(&mut self, result: u64) -> ! {
        let thread = self.thread();
        (thread.lifecycle.result, thread.lifecycle.exiting) = (result, true);
        thread.cancellation.disabled = true;
        let unwind = real!(unsafe "pthread_exit", extern "C-unwind" fn(u64) -> !);
        self.in_program(|| unwind(result))
    }

    pub fn is_cancelled(&mut self) -> bool {
        let state = &self.thread().cancellation;
        state.requested && !state.disabled
    }

    /// A cancellation point. The thread's cleanup follows what its canceller had done.
    pub fn test_cancel(&mut self) {
        if self.is_cancelled() {
            let key = Key::thread(self.threads.me());
            self.acquire_at(Pc(0), key);
            self.objects.end(key);
            self.exit_thread(PTHREAD_CANCELED);
        }
    }

    /// A place at which only an asynchronous cancellation acts.
    pub fn test_asynchronous_cancel(&mut self) {
        if self.thread().cancellation.asynchronous {
            self.test_cancel();
        }
    }
}
