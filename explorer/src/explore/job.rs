//! One job: a thread that takes tasks, has its own server execute them and judges the traces.
//!
//! It takes the queue's lock once for an execution without findings, and wakes nobody.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use c11trace_analyzer::caveats;

use super::behaviour::BehaviourHasher;
use super::campaign::Campaign;
use super::queue::{Queue, TaskResult};
use super::source::{Next, PlanSource};
use crate::judge::{Case, Fault, Judged};
use crate::launch::{Failure, Runner};

/// What the jobs share with the thread that supervises them.
pub struct Shared<S: PlanSource> {
    pub campaign: Campaign,
    queue: Mutex<Queue<S>>,
    /// Set once the queue is closed, to be read without the lock.
    over: AtomicBool,
    /// Whether any job waits for `folded`. Changes under the lock.
    starving: AtomicBool,
    folded: Condvar,
    attention: Condvar,
}

impl<S: PlanSource> Shared<S> {
    pub fn new(campaign: Campaign, source: S) -> Self {
        Self {
            campaign,
            queue: Mutex::new(Queue::new(source)),
            over: false.into(),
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

    fn fail(&self, why: anyhow::Error) {
        let mut queue = self.lock();
        if !queue.closed {
            queue.error = Some(why);
            queue.close(&self.campaign);
        }
        self.advance(&mut queue);
    }

    /// Files a result and takes the next task.
    fn exchange(&self, result: Option<(u64, TaskResult<S::Feedback>)>) -> Option<(u64, S::Task)> {
        let mut queue = self.lock();
        if let Some((index, result)) = result {
            queue.file(index, result);
            self.advance(&mut queue);
        }
        loop {
            match queue.next(&self.campaign) {
                Next::Run(task) => return Some(task),
                Next::Stop => {
                    self.advance(&mut queue);
                    return None;
                }
                Next::Wait => {
                    self.starving.store(true, Ordering::Relaxed);
                    queue = self.folded.wait(queue).unwrap_or_else(PoisonError::into_inner);
                }
            }
        }
    }
}

/// Works until the queue has no more to hand out.
pub fn work<S: PlanSource>(shared: &Shared<S>) {
    let _guard = PanicGuard(shared);
    let campaign = &shared.campaign;
    let mut job = Job {
        shared,
        runner: Runner::new(&campaign.program, campaign.options.timeout),
        hasher: BehaviourHasher::default(),
    };
    let mut finished = None;
    while let Some((index, task)) = shared.exchange(finished.take()) {
        let result = match job.perform(index, &task) {
            Ok(result) => result,
            Err(Failure::Lost(why)) => TaskResult { unjudged: Some(why), ..TaskResult::default() },
            Err(Failure::Cancelled) => return,
            Err(Failure::Fatal(why)) => return shared.fail(why),
        };
        finished = Some((index, result));
    }
}

/// Without it, the supervisor would wait for ever for the result of a job that has panicked.
struct PanicGuard<'a, S: PlanSource>(&'a Shared<S>);

impl<S: PlanSource> Drop for PanicGuard<'_, S> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.fail(Fault("a job panicked".into()).into());
        }
    }
}

struct Job<'a, S: PlanSource> {
    shared: &'a Shared<S>,
    runner: Runner,
    hasher: BehaviourHasher,
}

impl<S: PlanSource> Job<'_, S> {
    fn perform(&mut self, index: u64, task: &S::Task) -> Result<TaskResult<S::Feedback>, Failure> {
        let Shared { campaign, over, .. } = self.shared;
        let plan = S::plan(task, campaign);
        let cancelled = || over.load(Ordering::Relaxed);
        let execution = self.runner.run(plan, &campaign.changes, &cancelled)?;
        let judged = Judged::of(execution, campaign.verify)?;
        let (behaviour, pairs) = self.hasher.observe(&judged.trace);
        let first = !judged.keys.is_empty() && self.shared.lock().claim(index, &judged.keys);
        Ok(TaskResult {
            case: first.then(|| Box::new(Case::new(execution, &judged))),
            behaviour: Some(behaviour),
            feedback: S::observe(task, &judged.trace, pairs),
            caveats: caveats(&judged.trace, &judged.verdict),
            stdout: campaign.outputs.then(|| execution.stdout.abridged()),
            unjudged: judged.unjudged,
            keys: judged.keys,
        })
    }
}
