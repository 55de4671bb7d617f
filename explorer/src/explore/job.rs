//! One job: a thread that takes tasks, has its own server execute them and judges the traces.
//!
//! It takes the queue's lock once for an execution without findings, or twice for a batch, and wakes nobody.

use std::cell::{Cell, RefCell};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use c11trace_analyzer::{Kind, caveats, is_failed_child};
use c11trace_format::control::Plan;
use c11trace_format::options::Pace;
use c11trace_format::{Notice, Options, Outcome, write_trace};

use super::behaviour::{BehaviourHasher, READ, mix};
use super::confirm::{REFUTED, Ruling, UNDECIDED};
use super::queue::{LONG_EXECUTION, TaskResult};
use super::shared::Shared;
use super::sharing::Sharing;
use super::source::PlanSource;
use super::statistics::{CutOff, ShownExecution};
use crate::judge::{Case, Fault, Gap, Judged, Key, SetUps, judge};
use crate::launch::{Execution, Failure, Runner, Supervisor, TraceBytes};

/// The most small executions that a job takes at once.
const BATCH: usize = 32;

/// Works until the queue has no more to hand out.
pub fn work<S: PlanSource>(shared: &Shared<S>) {
    let _guard = PanicGuard(shared);
    let campaign = &shared.campaign;
    let mut runner = match Runner::new(&campaign.program, &campaign.options) {
        Ok(runner) => runner,
        Err(why) => return shared.fail(why),
    };
    if campaign.stands_in {
        runner.keep_whole_output();
    }
    let sharing = campaign.census.clone().map(Sharing::new);
    let mut job =
        Job { shared, sharing, hasher: BehaviourHasher::default(), set_ups: SetUps::default() };
    let mut finished = Vec::new();
    loop {
        let most = if runner.wants_batch() && campaign.changes.is_empty() { BATCH } else { 1 };
        let tasks = shared.exchange(finished.drain(..), most);
        let plans: Vec<Plan> = tasks.iter().map(|(_, task)| S::plan(task, campaign)).collect();
        if tasks.is_empty() {
            return;
        } else if tasks.len() > 1 {
            runner.run_ahead(plans.clone());
        }
        for ((index, task), plan) in tasks.into_iter().zip(plans) {
            let result = match job.perform(&mut runner, (index, &task), plan) {
                Ok(result) => result,
                Err(Failure::Lost(why)) => {
                    TaskResult { unjudged: Some(why), ..TaskResult::default() }
                }
                Err(Failure::Cancelled) => return,
                Err(Failure::Fatal(why)) => return shared.fail(why),
            };
            shared.confirmed.add(index, &result.keys);
            // A finding is told at once, and so is all before an execution that may take long.
            let is_urgent = !result.cases.is_empty() || !runner.is_ahead();
            finished.push((index, result));
            if is_urgent && most > 1 {
                shared.exchange(finished.drain(..), 0);
            }
        }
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

/// Judges a long execution as it runs.
struct Follower<'a, S: PlanSource> {
    shared: &'a Shared<S>,
    set_ups: RefCell<&'a mut SetUps>,
    started: Instant,
    /// The chunks and the suspicions at the last glimpse.
    glimpsed: Cell<(usize, usize)>,
}

impl<S: PlanSource> Supervisor for Follower<'_, S> {
    fn cancels(&self) -> bool {
        self.shared.is_over()
    }

    fn cuts_off(&self, steps: u64) -> bool {
        self.shared.is_cutting_off() || self.shared.runaway_steps().is_some_and(|most| steps > most)
    }

    fn follows(&self) -> bool {
        true
    }

    fn follow(&self, bytes: &TraceBytes) -> bool {
        let (Ok(trace), campaign) = (bytes.open(), &self.shared.campaign) else { return true };
        let (has_caught_up, now) = self.set_ups.borrow_mut().follow(&trace, campaign.verify);
        // Each glimpse is judged from the start, so they grow rarer.
        let (chunks, suspicions) = self.glimpsed.get();
        if now.1 > suspicions && now.0 >= 4 * chunks && self.started.elapsed() > LONG_EXECUTION {
            self.glimpsed.set(now);
            // It is judged as one that was killed here for running out of time.
            let (trace, status) = (bytes.clone(), ExitStatus::from_raw(libc::SIGKILL));
            let start =
                Execution { trace, status, cut_off: true, ..Execution::of(&campaign.program) };
            self.shared.lock().glimpses.push(start);
        }
        has_caught_up
    }
}

/// For an execution that may be far longer than the others, and is no runaway for that.
struct UntilTimeIsUp<'a, S: PlanSource>(&'a Shared<S>);

impl<S: PlanSource> Supervisor for UntilTimeIsUp<'_, S> {
    fn cancels(&self) -> bool {
        self.0.is_over()
    }

    fn cuts_off(&self, _: u64) -> bool {
        self.0.is_cutting_off()
    }
}

struct Job<'a, S: PlanSource> {
    shared: &'a Shared<S>,
    hasher: BehaviourHasher,
    sharing: Option<Sharing>,
    set_ups: SetUps,
}

impl<S: PlanSource> Job<'_, S> {
    fn perform(
        &mut self,
        runner: &mut Runner,
        (index, task): (u64, &S::Task),
        mut plan: Plan,
    ) -> Result<TaskResult<S::Feedback>, Failure> {
        let (shared, campaign, started) = (self.shared, &self.shared.campaign, Instant::now());
        let follower = Follower {
            shared,
            set_ups: RefCell::new(&mut self.set_ups),
            started,
            glimpsed: Cell::default(),
        };
        let mut execution = runner.run(plan.clone(), &campaign.changes, &follower)?;
        // A runaway is run again to an exact limit, so that its trace replays.
        if execution.cut_off
            && !shared.is_cutting_off()
            && let Some(steps) = shared.runaway_steps().filter(|&most| execution.steps() > most)
        {
            plan.options += &format!(" runaway={steps}");
            execution = runner.run(plan.clone(), &campaign.changes, &UntilTimeIsUp(shared))?;
        }
        let judged = judge(execution, campaign.verify, &mut self.set_ups)?;
        let may_doubt = campaign.options.pace == Pace::Auto;
        let doubt = may_doubt.then(|| shared.confirmed.doubt(index, &judged.0)).flatten();
        let mut first = self.conclude((index, task), started, execution, judged);
        let limit = Duration::from_secs(campaign.options.timeout.into());
        let has_failed_to_end = first.cut_off.is_some() || first.keys.iter().any(Key::is_timeout);
        first.is_endless = has_failed_to_end && !limit.is_zero() && started.elapsed() >= limit;
        let Some(doubt) = doubt else { return Ok(first) };

        // A limit that only the repetition reaches must not make a timeout of it.
        let options = Options { pace: Pace::True, soft_limits: true, ..S::options(task, campaign) }
            .to_string();
        let slow = Plan { options, ..plan };
        let execution = runner.run(slow, &campaign.changes, &UntilTimeIsUp(shared))?;
        let judged = judge(execution, campaign.verify, &mut self.set_ups)?;
        let ruling = shared.confirmed.rule(&doubt, &judged.0);
        if ruling == Ruling::Upheld {
            // Its trace is the shorter by far, and so the better one to read and to shrink.
            return Ok(first);
        }
        let mut result = self.conclude((index, task), started, execution, judged);
        match ruling {
            Ruling::Undecided => result.unjudged = Some(UNDECIDED.into()),
            _ => result.caveats.push(REFUTED.into()),
        }
        // What was never in doubt stands.
        let stands = |key: &Key| !doubt.covers(key) && !result.keys.contains(key);
        first.keys.retain(stands);
        first.cases.iter_mut().for_each(|case| case.keys.retain(stands));
        result.keys.extend(first.keys);
        result.cases.extend(first.cases);
        Ok(TaskResult { is_repetition: true, ..result })
    }

    fn conclude(
        &mut self,
        (index, task): (u64, &S::Task),
        started: Instant,
        execution: &Execution,
        (mut judged, gaps): (Vec<Judged<'_>>, Vec<Gap>),
    ) -> TaskResult<S::Feedback> {
        let (shared, campaign, age) = (self.shared, &self.shared.campaign, started.elapsed());
        let endings = || judged.iter().flat_map(Judged::ending);
        let used_volatile = endings().any(|ending| ending.activity.used_volatile);
        let is_sequential = judged.len() == 1
            && endings().any(|ending| ending.activity.threads + ending.activity.children == 0);
        let was_stopped = |it: &Judged<'_>| it.ending().is_some_and(|ending| ending.cut_off);
        let is_cut_off = judged
            .iter()
            .filter(|it| it.process().is_empty() || execution.cut_off || gaps.is_empty())
            .any(was_stopped);
        if campaign.stands_in && is_sequential {
            judged[0]
                .keys
                .retain(|key| !matches!(key, Key::Finding(key, _) if key.kind == Kind::ExitStatus));
        }
        let mut result = self.summarise(index, task, execution, &judged);
        if !is_cut_off && judged[0].ending().is_some_and(|it| it.outcome == Outcome::default()) {
            shared.count_pass(judged[0].ending().map_or(0, |ending| ending.counts.steps));
        }
        result.cut_off = is_cut_off.then(|| {
            Box::new(CutOff {
                options: S::options(task, campaign),
                age,
                events: judged.iter().map(|it| it.verdict.events).sum(),
                is_judged_in_part: judged.iter().any(|it| it.is_shortened),
                by_budget: execution.cut_off && shared.is_cutting_off(),
                endings: judged
                    .iter()
                    .filter(|it| was_stopped(it))
                    .flat_map(ending_alone)
                    .collect(),
            })
        });
        // A tool must run once, whatever its libraries do.
        let may_differ =
            !campaign.stands_in && judged[0].verdict.has_notice(Notice::MayFailSpuriously);
        TaskResult { gaps, used_volatile, is_sequential: is_sequential && !may_differ, ..result }
    }

    fn summarise(
        &mut self,
        index: u64,
        task: &S::Task,
        execution: &Execution,
        judged: &[Judged<'_>],
    ) -> TaskResult<S::Feedback> {
        let campaign = &self.shared.campaign;
        let (mut result, mut behaviour, mut features) = (TaskResult::default(), 0, Vec::new());
        for process in judged {
            let (own, more) = self.hasher.observe(&process.trace);
            behaviour = if own == 0 { behaviour } else { mix(behaviour, own) };
            features.extend(more);
            if let Some(sharing) = self.sharing.as_mut().filter(|_| !process.is_dropped()) {
                result.shared_lines.extend(sharing.lines(&process.trace));
            }
            if !process.keys.is_empty() && self.shared.lock().is_earliest(index, &process.keys) {
                result.cases.push(Case::new(execution, process));
            }
            result.keys.extend(&process.keys);
            result.caveats.extend(caveats(&process.trace, &process.verdict));
            if is_failed_child(&process.trace) {
                let thread = process.ending().and_then(|ending| ending.threads.first());
                let stack = thread.map(|it| it.stack.clone()).unwrap_or_default();
                result.failed_children.extend(ending_alone(process).map(|ending| (stack, ending)));
            }
            result.unjudged = result.unjudged.or_else(|| process.unjudged.clone());
        }
        result.caveats.sort_unstable();
        result.caveats.dedup();
        // The source plans for the process that does the work.
        let busiest = judged.iter().max_by_key(|it| it.ending().map(|ending| ending.counts.length));
        let is_shown = campaign.stands_in && (index == 0 || !result.cases.is_empty());
        let (stdout, stderr) = (&execution.stdout, &execution.stderr);
        // A failure is a finding or is suppressed, and so never gives the program's own status.
        let has_failed = judged.iter().flat_map(|it| &it.keys).any(Key::is_failure);
        let status = if has_failed { ExitStatus::default() } else { execution.status };
        let counts = !judged.iter().any(Judged::is_dropped);
        TaskResult {
            reads: features.iter().copied().filter(|it| it & READ != 0 && counts).collect(),
            behaviour: counts.then_some(behaviour),
            sanitizer: judged[0].trace.header.sanitizer.options.clone(),
            feedback: S::observe(task, &busiest.unwrap_or(&judged[0]).trace, features),
            stdout: (campaign.outputs && counts).then(|| stdout.abridged()),
            shown: is_shown.then(|| {
                Box::new(ShownExecution { stdout: stdout.kept(), stderr: stderr.kept(), status })
            }),
            ..result
        }
    }
}

fn ending_alone(judged: &Judged<'_>) -> Option<Vec<u8>> {
    write_trace(&judged.trace.header, &judged.trace.modules, [], judged.ending()?).ok()
}
