//! The seam between the loop that runs executions and whatever decides which ones to run.

use c11trace_format::control::Plan;
use c11trace_format::{Options, Trace};

use super::campaign::Campaign;
use super::completeness::Coverage;

/// A source's answer when it is asked for more.
pub enum Next<T> {
    Run(T),
    /// It must first learn from an execution that is under way.
    Wait,
    /// There will be no more. Those under way still count.
    Stop,
}

/// Decides which executions an exploration performs.
///
/// [`Self::next`] and [`Self::learn`] run under the lock that all jobs share, each in order of
/// index. The other functions run on a job's own thread, so costly work belongs in them.
pub trait PlanSource: Send + 'static {
    /// What stands for one execution until it has been learned from.
    type Task: Clone + Send;
    /// What the source wants to know of an execution. The default is for one that left no trace.
    type Feedback: Default + Send;

    /// The execution with this index, from 0.
    fn next(&mut self, index: u64, campaign: &Campaign) -> Next<Self::Task>;

    /// The options of a task's execution.
    fn options(task: &Self::Task, campaign: &Campaign) -> Options;

    /// What the runtime is told.
    fn plan(task: &Self::Task, campaign: &Campaign) -> Plan {
        Plan { options: Self::options(task, campaign).to_string(), ..Plan::default() }
    }

    /// Reads a task's trace. `features` are what it reached, as in [`coverage`](super::coverage).
    fn observe(task: &Self::Task, trace: &Trace<'_>, features: Vec<u64>) -> Self::Feedback;

    /// Takes in the next execution. `failed` says whether anything was wrong with it.
    fn learn(&mut self, task: Self::Task, feedback: Self::Feedback, failed: bool);

    /// How many executions there will be in all, for a source that comes to an end.
    fn estimate(&self) -> Option<f64> {
        None
    }

    /// How far such a source has got, once the exploration is over.
    fn conclude(&mut self) -> Option<Coverage> {
        None
    }
}
