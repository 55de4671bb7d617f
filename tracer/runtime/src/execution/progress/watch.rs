//! One attempt to prove that every thread which can run is spinning.
//!
//! The threads take turns, each running alone and reading newest stores. A thread first warms up, then
//! leaves a *mark*, and from then on runs until it is back in the very state that it had there. If all
//! come back, the program's memory is as it was, and none has written what another reads, then no schedule
//! can get them any further.
//!
//! The warm-up is as long as the longest loop that is looked for. It clears the stack of what the runtime
//! left there earlier, which a replay need not leave alike.

use std::collections::BTreeMap;

use c11trace_format::search::Guard;
use c11trace_format::{Pc, ThreadId};

use super::footprint::Footprint;
use crate::execution::clock::Alarm;
use crate::execution::operation::{Operation, Role, Step};
use crate::execution::recurrence::{FiberState, MemoryState};
use crate::execution::scene::Scene;
use crate::platform::arch::entry::forget_registers;

/// Steps between two looks at the events, and the most copies of memory that one watch makes.
const INTERVAL: u64 = 1024;
const MOST_COPIES: u32 = 64;

/// What a watch has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Diagnosis {
    /// It is proved that nothing changes before the next alarm.
    Spinning,
    /// It is proved that the alarms change nothing either, as they only end sleeps within such loops.
    Stuck,
    Unproved,
}

#[derive(Default)]
struct Thread {
    /// Since it began to warm up or was last at its mark.
    steps: u32,
    has_slept: bool,
    pauses: bool,
    /// The fewest locks that it has held. A mark within a lock would keep the others from it.
    least_locks: Option<usize>,
    mark: Option<FiberState>,
    /// Whether it is at the mark, and whether that is a sleep.
    is_back: bool,
    sleeps: bool,
    /// Whether it has taken a step since memory was copied, and whether it has failed to come back.
    has_run: bool,
    counts: bool,
    /// The outermost of its sites, which is the same wherever in its loop the watch began.
    site: Vec<Pc>,
}

#[derive(Default)]
pub struct Watch {
    /// The longest loop that is looked for, in steps.
    reach: u32,
    began: u64,
    stale_reads: u64,
    looked_at: u64,
    threads: BTreeMap<ThreadId, Thread>,
    footprint: Footprint,
    memory: Option<MemoryState>,
    copies: u32,
    copied_bytes: u64,
    /// Whether a thread has looked at a lock or a semaphore with no wait, which leaves no event.
    has_tried: bool,
    is_hopeless: bool,
    /// Whether all has come back as it was, though in another order the threads might meet.
    recurs: bool,
}

impl Watch {
    pub fn begin(reach: u32, scene: &mut Scene<'_>) -> Self {
        scene.trace.copy_events(true);
        scene.trace.filter().forget();
        scene.threads.scheduler().set_calm(true);
        forget_registers();
        let (began, stale_reads) =
            (scene.threads.steps(), scene.threads.scheduler().counts().stale_reads);
        Self { reach, began, stale_reads, looked_at: began, ..Self::default() }
    }

    /// Takes in the running thread's step. Says whether it is to give way, and what has been found.
    pub fn step(
        &mut self,
        operation: Operation,
        step: Step,
        scene: &mut Scene<'_>,
    ) -> (bool, Option<Diagnosis>) {
        match operation {
            Operation::Object(_, _, it) if matches!(it.role, Role::Lock | Role::Probe) => {
                self.has_tried |= !it.op.blocks || it.op.guard == Guard::Clear(0);
            }
            Operation::Call(_) | Operation::Private | Operation::ReadClock => {
                self.is_hopeless = true
            }
            _ => {}
        }
        let gives_way =
            self.follow(matches!(operation, Operation::Sleep { is_over: false }), step, scene);
        let now = scene.threads.steps();
        if now >= self.looked_at + INTERVAL {
            self.looked_at = now;
            self.footprint.look(scene);
        }
        self.is_hopeless |= self.footprint.works();
        let is_back = self.threads[&scene.threads.me()].is_back;
        let diagnosis = (is_back && !self.is_hopeless).then(|| self.compare(scene)).flatten();
        self.is_hopeless |=
            self.copies > MOST_COPIES || self.is_overlong(now, self.threads.len() as u64);
        (gives_way, diagnosis.or(self.is_hopeless.then_some(Diagnosis::Unproved)))
    }

    /// Whether it has had more steps than so many threads need to warm up and come back.
    fn is_overlong(&self, now: u64, threads: u64) -> bool {
        now - self.began > 4 * u64::from(self.reach) * (threads + 4)
    }

    pub fn note_pause(&mut self, thread: ThreadId) {
        self.threads.entry(thread).or_default().pauses = true;
    }

    /// Moves the running thread on towards its mark, and says whether its turn is over.
    fn follow(&mut self, sleeps: bool, step: Step, scene: &mut Scene<'_>) -> bool {
        let (me, site) = (scene.threads.me(), Vec::from_iter(scene.stack()));
        let (thread, locks) =
            (self.threads.entry(me).or_default(), scene.objects.held().of(me).len());
        if scene.caller.slot != 0
            && (thread.site.is_empty() || (site.len(), &site) < (thread.site.len(), &thread.site))
        {
            thread.site = site;
        }
        (thread.steps, thread.has_run) = (thread.steps + 1, true);
        thread.pauses |= step.yields;
        let is_warm =
            thread.steps > self.reach || (sleeps && std::mem::replace(&mut thread.has_slept, true));
        let least_locks =
            *thread.least_locks.insert(thread.least_locks.unwrap_or(locks).min(locks));
        let is_wanted = !thread.counts
            && (thread.mark.is_some() || (is_warm && (sleeps || locks == least_locks)));
        let state =
            || FiberState::of(scene.caller, &scene.threads[me].stack, &[step.address.into()]);
        let state = is_wanted.then(state).flatten();
        // A later step of the same call has state within the runtime.
        forget_registers();
        thread.is_back = state.is_some() && (thread.mark.is_none() || thread.mark == state);
        if thread.mark.is_none() {
            (thread.mark, thread.sleeps, self.memory) = (state, sleeps, None);
        }
        let is_late =
            thread.steps > self.reach * if thread.mark.is_some() || thread.counts { 1 } else { 2 };
        let is_lost = is_late && !thread.is_back;
        (thread.counts, self.is_hopeless) = (thread.counts || is_lost, self.is_hopeless || is_lost);
        thread.steps *= u32::from(!thread.is_back && !is_lost);
        is_lost || (thread.is_back && !sleeps)
    }

    /// Copies memory once all threads that can run are at their marks, and compares it when they are back.
    fn compare(&mut self, scene: &mut Scene<'_>) -> Option<Diagnosis> {
        let runnable = scene.threads.runnable();
        runnable.iter().all(|it| self.threads.get(it).is_some_and(|it| it.is_back)).then_some(())?;
        let has_turned = |it: &ThreadId| self.threads.get(it).is_some_and(|it| it.has_run);
        let is_sleep = |alarm| matches!(alarm, Alarm::Thread(it) if has_turned(&it));
        let is_stuck = scene.clock.alarms().all(is_sleep);
        if self.memory.is_some() {
            let is_ready = runnable.iter().all(has_turned)
                && self.threads.values().all(|it| it.is_back || !it.has_run);
            // Time passes by itself while all sleep.
            (is_ready && (is_stuck || runnable.iter().any(|it| !self.threads[it].sleeps)))
                .then_some(())?;
        }
        let memory = MemoryState::of(scene);
        (self.copies, self.copied_bytes) =
            (self.copies + 1, self.copied_bytes + memory.as_ref().map_or(0, MemoryState::size));
        if memory.is_some() && self.memory.is_none() {
            self.threads.values_mut().for_each(|thread| thread.has_run = false);
            self.memory = memory;
            return None;
        }
        self.recurs = memory.is_some() && memory == self.memory && self.is_closed(scene);
        let may_meet = self.has_tried && self.threads.len() > 1 && self.footprint.changes_objects();
        self.is_hopeless = !self.recurs || may_meet || self.footprint.has_interference();
        (!self.is_hopeless).then_some(if is_stuck { Diagnosis::Stuck } else { Diagnosis::Spinning })
    }

    /// Whether the threads have depended on nothing but the memory that was compared.
    fn is_closed(&mut self, scene: &mut Scene<'_>) -> bool {
        self.footprint.look(scene);
        let is_seen = |address| {
            let is_on_stack = |thread| scene.threads[thread].stack.contains(&address);
            self.memory.as_ref().is_some_and(|it| it.covers(address))
                || scene.threads.living().any(is_on_stack)
        };
        self.footprint.addresses().all(|(address, is_written)| !is_written || is_seen(address))
            && !self.footprint.works()
            && scene.threads.scheduler().counts().stale_reads == self.stale_reads
            && scene.kernel.called_at().0.max(scene.clock.read_at()) <= self.began
            && !self.touches_shared_memory(scene)
    }

    /// Another process may change that at any time.
    fn touches_shared_memory(&self, scene: &mut Scene<'_>) -> bool {
        self.footprint.addresses().any(|(address, _)| scene.is_shared(address))
    }

    /// Whether every thread that can run has had a whole turn, or they are plainly at work.
    pub fn has_seen_enough(&self, scene: &Scene<'_>) -> bool {
        let is_seen = |it| self.threads.get(it).is_some_and(|it| it.counts || it.mark.is_some());
        self.footprint.works()
            || scene.threads.runnable().iter().all(is_seen)
            || self.is_overlong(scene.threads.steps(), scene.threads.live().into())
    }

    /// The threads that go round a loop, each with its site.
    pub fn sites(&self) -> BTreeMap<ThreadId, Vec<Pc>> {
        let looping = self.threads.iter().filter(|(_, it)| it.counts || it.mark.is_some());
        looping.map(|(&thread, it)| (thread, it.site.clone())).collect()
    }

    pub fn is_hopeless(&self) -> bool {
        self.is_hopeless
    }

    pub fn recurs(&self) -> bool {
        self.recurs
    }

    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes
    }

    /// Ends the watch. If each thread has only paused or polled, it gives the values that they shared.
    pub fn end(mut self, scene: &mut Scene<'_>) -> Option<Vec<(u64, u64)>> {
        self.footprint.look(scene);
        scene.trace.copy_events(false);
        scene.threads.scheduler().set_calm(false);
        let waits = |(&id, thread): (&ThreadId, &Thread)| {
            thread.pauses || self.footprint.polls(id) || (thread.mark.is_none() && !thread.counts)
        };
        let only_wait = !self.footprint.works()
            && scene.kernel.called_at().1 <= self.began
            && (self.recurs || self.threads.iter().all(waits));
        (only_wait && !self.touches_shared_memory(scene))
            .then(|| self.footprint.shared_values().collect())
    }
}
