//! What the jobs share with the thread that supervises them: the queue, and word of when to stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::campaign::Campaign;
use super::confirm::Confirmed;
use super::queue::{Queue, TaskResult};
use super::source::{Next, PlanSource};

/// An execution is a runaway after this many steps, if that is also so many times as many as any of
/// at least so many executions that ended well.
const RUNAWAY_STEPS: u64 = 5_000_000;
const RUNAWAY_FACTOR: u64 = 1000;
const RUNAWAY_WITNESSES: u64 = 3;

pub struct Shared<S: PlanSource> {
    pub campaign: Campaign,
    pub confirmed: Confirmed,
    queue: Mutex<Queue<S>>,
    /// Set once the queue is closed, to be read without the lock.
    over: AtomicBool,
    /// Set once the executions under way are to be cut off.
    cutting_off: AtomicBool,
    /// How many executions have ended well, and the most steps that one of them took.
    passes: AtomicU64,
    most_steps: AtomicU64,
    /// Whether any job waits for `folded`. Changes under the lock.
    starving: AtomicBool,
    folded: Condvar,
    attention: Condvar,
}

impl<S: PlanSource> Shared<S> {
    pub fn new(campaign: Campaign, source: S) -> Self {
        Self {
            campaign,
            confirmed: Confirmed::default(),
            queue: Mutex::new(Queue::new(source)),
            over: false.into(),
            cutting_off: false.into(),
            passes: 0.into(),
            most_steps: 0.into(),
            starving: false.into(),
            folded: Condvar::new(),
            attention: Condvar::new(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Queue<S>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks the queue once it needs its supervisor, or after `wait`.
    pub fn watch(&self, wait: Duration) -> MutexGuard<'_, Queue<S>> {
        let calm = |queue: &mut Queue<S>| !queue.closed && !queue.has_case();
        let woken = self.attention.wait_timeout_while(self.lock(), wait, calm);
        woken.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Folds what can be folded and wakes whoever that concerns.
    pub fn advance(&self, queue: &mut Queue<S>) {
        queue.fold(&self.campaign);
        if queue.closed {
            self.over.store(true, Ordering::Relaxed);
        }
        if queue.closed || queue.has_case() {
            self.attention.notify_one();
        }
        if self.starving.swap(false, Ordering::Relaxed) {
            self.folded.notify_all();
        }
    }

    /// Hands out no more executions, and with `cut_off` stops those under way.
    pub fn end_of_time(&self, queue: &mut Queue<S>, cut_off: bool) {
        queue.exhausted = true;
        self.cutting_off.fetch_or(cut_off, Ordering::Relaxed);
        self.advance(queue);
    }

    pub fn is_over(&self) -> bool {
        self.over.load(Ordering::Relaxed)
    }

    pub fn is_cutting_off(&self) -> bool {
        self.cutting_off.load(Ordering::Relaxed)
    }

    pub fn count_pass(&self, steps: u64) {
        self.most_steps.fetch_max(steps, Ordering::Relaxed);
        self.passes.fetch_add(1, Ordering::Relaxed);
    }

    /// The steps after which an execution is taken to hang, though it seems to be at work.
    pub fn runaway_steps(&self) -> Option<u64> {
        let has_witnesses = self.passes.load(Ordering::Relaxed) >= RUNAWAY_WITNESSES;
        let usual = self.most_steps.load(Ordering::Relaxed).next_power_of_two();
        let steps = RUNAWAY_STEPS.max(usual.saturating_mul(RUNAWAY_FACTOR));
        (has_witnesses && self.campaign.options.soft_limits).then_some(steps)
    }

    pub fn fail(&self, why: anyhow::Error) {
        let mut queue = self.lock();
        if !queue.closed {
            queue.error = Some(why);
            queue.close();
        }
        self.advance(&mut queue);
    }

    /// Files some results, and takes up to so many tasks. It gives none once there will be no more.
    pub fn exchange(
        &self,
        results: impl Iterator<Item = (u64, TaskResult<S::Feedback>)>,
        most: usize,
    ) -> Vec<(u64, S::Task)> {
        let (mut queue, mut tasks) = (self.lock(), Vec::new());
        results.for_each(|(index, result)| queue.file(index, result));
        self.advance(&mut queue);
        while tasks.len() < most {
            match queue.next(&self.campaign) {
                Next::Run(task) => tasks.push(task),
                Next::Stop => {
                    self.advance(&mut queue);
                    break;
                }
                Next::Wait if !tasks.is_empty() => break,
                Next::Wait => {
                    self.starving.store(true, Ordering::Relaxed);
                    queue = self.folded.wait(queue).unwrap_or_else(PoisonError::into_inner);
                }
            }
        }
        tasks
    }
}
