//! Runs many executions on several jobs, with results that do not depend on how many.
//!
//! The calling thread supervises: it keeps the time, shows progress and looks at each execution that
//! shows something new. Only Ctrl-C makes it leave an execution unjudged.

mod behaviour;
mod campaign;
mod confirm;
mod coverage;
mod deadline;
mod job;
mod portfolio;
mod queue;
mod sampler;
mod seeds;
mod shared;
mod source;
mod statistics;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::judge::Case;
use crate::launch::process;
use crate::progress::Activity;
use crate::text::counted;
pub use campaign::{Budget, Campaign, apply_options, default_options, inherited_options};
pub use sampler::Sampler;
pub use seeds::{Seeds, Shard};
use shared::Shared;
pub use source::PlanSource;
pub use statistics::{Class, CutOff, ShownExecution, Statistics};

/// How often the supervisor looks for Ctrl-C and redraws.
const TICK: Duration = Duration::from_millis(50);

/// `classify` sees, in order, each process that is the first to show some key, and answers for
/// each of that process's keys. What was seen before an error is given with it.
pub fn explore(
    campaign: &Campaign,
    source: impl PlanSource,
    progress: &Activity<'_>,
    mut classify: impl FnMut(Case) -> Vec<Class>,
) -> (Statistics, Result<()>) {
    let start = Instant::now();
    let shared = Arc::new(Shared::new(campaign.clone(), source));
    let jobs = (campaign.jobs as u64).min(campaign.budget.runs.unwrap_or(u64::MAX));
    let spawn = |_| {
        let shared = Arc::clone(&shared);
        std::thread::Builder::new().spawn(move || job::work(&shared)).map(drop)
    };
    let started = (0..jobs).try_for_each(spawn).context("cannot start a job; lower --jobs");

    loop {
        let left = campaign.budget.time.map_or(TICK, |time| time.saturating_sub(start.elapsed()));
        let mut queue = shared.watch(if left.is_zero() { TICK } else { left.min(TICK) });
        if !queue.closed && (process::interrupted() || started.is_err()) {
            queue.close();
            shared.advance(&mut queue);
        } else if !queue.closed && left.is_zero() {
            let cut_off_after = deadline::cut_off_after(campaign.budget, queue.statistics.slowest);
            shared.end_of_time(&mut queue, cut_off_after.is_some_and(|it| start.elapsed() >= it));
        }
        if let Some(case) = queue.take_case() {
            drop(queue);
            let keys = case.keys.clone();
            let classes = classify(case);
            let mut queue = shared.lock();
            keys.into_iter().zip(classes).for_each(|(key, class)| queue.classify(key, class));
            shared.advance(&mut queue);
        } else if queue.closed {
            let mut statistics = std::mem::take(&mut queue.statistics);
            statistics.elapsed = start.elapsed();
            return (statistics, queue.error.take().map_or(started, Err));
        } else {
            let (executions, buggy) =
                (queue.statistics.executions, queue.statistics.buggy_executions);
            drop(queue);
            progress.show(
                campaign.budget.share_spent(executions, start.elapsed()),
                format!("{}, {buggy} buggy", counted(executions, "execution")),
            );
        }
    }
}
