//! Runs many executions on several jobs, with results that do not depend on how many.
//!
//! The calling thread supervises: it keeps the time, shows progress and looks at each execution that
//! shows something new. Only Ctrl-C makes it leave an execution unjudged.

mod behaviour;
mod campaign;
mod completeness;
mod confirm;
mod coverage;
mod deadline;
mod exhaustive;
mod job;
mod passing;
mod portfolio;
mod queue;
mod sampler;
mod seeds;
mod shared;
mod sharing;
mod source;
mod statistics;
mod witnesses;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::judge::{Case, SetUps, judge};
use crate::launch::{Execution, limits, process};
use crate::progress::Activity;
use crate::text::{SMALLER_TEST, counted, roughly, roughly_as_time};
pub use campaign::{
    Bounds, Budget, Campaign, Stretch, apply_options, default_options, inherited_options,
};
pub use completeness::{Coverage, Gap, Reach};
pub use deadline::follow_up_time;
use exhaustive::Exhaustive;
pub use exhaustive::MOST_EARLY_CHANCES;
use sampler::Sampler;
pub use seeds::{Seeds, Shard};
use shared::Shared;
pub use sharing::Census;
use source::PlanSource;
pub use statistics::{Class, CutOff, ShownExecution, Statistics};

/// How often the supervisor looks for Ctrl-C and redraws.
const TICK: Duration = Duration::from_millis(50);
/// When a search that has far to go first says so. It says so again each time its age has grown fourfold.
const FIRST_REMARK: Duration = Duration::from_secs(4);
const FAR: f64 = 30.0;

/// Hears of the executions that show something new, on the thread that explores.
pub trait Observer {
    /// Sees, in order, each process that is the first to show some key, and answers for each of its keys.
    fn classify(&mut self, case: Case) -> Vec<Class>;

    /// Sees ahead of its turn one that a long execution holds back, or the start of that execution.
    fn glimpse(&mut self, _case: Case) {}
}

impl<F: FnMut(Case) -> Vec<Class>> Observer for F {
    fn classify(&mut self, case: Case) -> Vec<Class> {
        self(case)
    }
}

/// What was seen before an error is given with it.
pub fn explore(
    campaign: &Campaign,
    progress: &Activity<'_>,
    observer: &mut dyn Observer,
) -> (Statistics, Result<()>) {
    match campaign.exhaustive {
        Some(bounds) => supervise(campaign, Exhaustive::new(bounds, campaign), progress, observer),
        None => supervise(campaign, Sampler::default(), progress, observer),
    }
}

fn supervise(
    campaign: &Campaign,
    source: impl PlanSource,
    progress: &Activity<'_>,
    observer: &mut dyn Observer,
) -> (Statistics, Result<()>) {
    let shared = Arc::new(Shared::new(campaign.clone(), source));
    let start = shared.lock().began;
    let (jobs, fewer_jobs) =
        limits::fitting_jobs((campaign.jobs as u64).min(campaign.budget.runs.unwrap_or(u64::MAX)));
    let spawn = |_| {
        let shared = Arc::clone(&shared);
        std::thread::Builder::new().spawn(move || job::work(&shared)).map(drop)
    };
    let started = (0..jobs).try_for_each(spawn).context("cannot start a job");

    let (mut remark_at, mut has_finding) = (FIRST_REMARK, false);
    loop {
        let last_start = deadline::last_start(campaign.budget, has_finding);
        let left = last_start.map_or(TICK, |time| time.saturating_sub(start.elapsed()));
        let mut queue = shared.watch(if left.is_zero() { TICK } else { left.min(TICK) });
        has_finding = queue.statistics.buggy_executions > 0;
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
            let classes = observer.classify(case);
            let mut queue = shared.lock();
            keys.into_iter().zip(classes).for_each(|(key, class)| queue.classify(key, class));
            shared.advance(&mut queue);
        } else if queue.closed {
            let mut statistics = std::mem::take(&mut queue.statistics);
            statistics.coverage = queue.source.conclude();
            (statistics.elapsed, statistics.fewer_jobs) = (start.elapsed(), fewer_jobs);
            return (statistics, queue.error.take().map_or(started, Err));
        } else {
            let (executions, buggy) =
                (queue.statistics.executions, queue.statistics.buggy_executions);
            let (estimate, elapsed) = (queue.source.estimate(), start.elapsed());
            let (glimpses, held_back) = (std::mem::take(&mut queue.glimpses), queue.held_back());
            drop(queue);
            glimpses
                .iter()
                .flat_map(suspect_case)
                .chain(held_back)
                .for_each(|it| observer.glimpse(it));
            let mut share = campaign.budget.share_spent(executions, elapsed);
            let mut done = counted(executions, "execution");
            if let Some(total) = estimate {
                let left = elapsed.as_secs_f64() * (total / executions as f64 - 1.0);
                share = share.max(executions as f64 / total);
                done += &format!(" of {}, {} to go", roughly(total), roughly_as_time(left));
                if elapsed >= remark_at && left > FAR {
                    remark_at = 4 * elapsed;
                    progress.remark(&format!("{done}; {SMALLER_TEST}"));
                }
            }
            progress.show(share, format!("{done}, {buggy} buggy"));
        }
    }
}

/// The first process of an execution, if anything is wrong with it.
fn suspect_case(execution: &Execution) -> Option<Case> {
    let (judged, _) = judge(execution, false, &mut SetUps::default()).ok()?;
    judged.first().filter(|it| !it.keys.is_empty()).map(|it| Case::new(execution, it))
}
