//! Hands out executions in order, and folds their results in that same order.
//!
//! Results may arrive in any order and wait here for their turn. Whatever depends on which execution
//! came first (a finding's trace, what the source learns, `--fail-fast`) is decided by the fold.

use std::collections::VecDeque;
use std::mem::replace;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::campaign::Campaign;
use super::deadline;
use super::source::{Next, PlanSource};
use super::statistics::{Class, CutOff, ShownExecution, Statistics};
use crate::judge::{Case, Gap, Key};
use crate::launch::Execution;

/// No more executions start once so much time has gone on those that ran until their limit, or once so
/// many have and none has done otherwise.
const MOST_WASTED_SECONDS: u64 = 120;
const MOST_ENDLESS: u64 = 8;
/// Findings do not wait for the end of an execution that has taken this long.
pub const LONG_EXECUTION: Duration = Duration::from_secs(1);

/// What came of one execution.
#[derive(Default)]
pub struct TaskResult<F> {
    pub keys: Vec<Key>,
    /// Each process that may be the first to show one of the keys.
    pub cases: Vec<Case>,
    pub behaviour: Option<u64>,
    /// See [`Statistics::reads`].
    pub reads: Vec<u64>,
    /// For the source of plans.
    pub feedback: F,
    pub caveats: Vec<String>,
    /// See [`Statistics::shared_lines`].
    pub shared_lines: std::collections::BTreeSet<usize>,
    /// See [`Statistics::failed_children`].
    pub failed_children: Vec<(Vec<c11trace_format::Pc>, Vec<u8>)>,
    pub stdout: Option<String>,
    pub unjudged: Option<String>,
    pub gaps: Vec<Gap>,
    pub cut_off: Option<Box<CutOff>>,
    pub used_volatile: bool,
    /// Whether it started no thread and no process, and needs no second execution for another reason.
    pub is_sequential: bool,
    /// Whether it is the repetition at the true pace, in place of the execution that was planned.
    pub is_repetition: bool,
    /// Whether it ran until its limit on real time.
    pub is_endless: bool,
    pub shown: Option<Box<ShownExecution>>,
    /// ThreadSanitizer's options as the program had them, with its own defaults.
    pub sanitizer: String,
}

struct Pending<S: PlanSource> {
    task: S::Task,
    started: Instant,
    result: Option<TaskResult<S::Feedback>>,
    /// Whether [`Queue::held_back`] has given its cases.
    is_seen: bool,
}

enum KeyState {
    /// The earliest execution that has shown the key so far. It is not folded yet.
    Claimed(u64),
    Known(Class),
}

pub struct Queue<S: PlanSource> {
    pub source: S,
    /// Whether the source, or the time, has run out.
    pub exhausted: bool,
    pub began: Instant,
    /// The time that the quickest execution took.
    quickest: Option<Duration>,
    /// The starts of long executions under way, which may have findings.
    pub glimpses: Vec<Execution>,
    issued: u64,
    endless: u64,
    /// Executions that were handed out and are not folded yet.
    open: VecDeque<Pending<S>>,
    keys: FxHashMap<Key, KeyState>,
    /// No more executions are handed out or taken in.
    pub closed: bool,
    /// What closed it, if that was an error.
    pub error: Option<anyhow::Error>,
    pub statistics: Statistics,
}

impl<S: PlanSource> Queue<S> {
    pub fn new(source: S) -> Self {
        Self {
            source,
            exhausted: false,
            began: Instant::now(),
            quickest: None,
            glimpses: Vec::new(),
            issued: 0,
            endless: 0,
            open: VecDeque::new(),
            keys: FxHashMap::default(),
            closed: false,
            error: None,
            statistics: Statistics::default(),
        }
    }

    /// The next task, with its index.
    pub fn next(&mut self, campaign: &Campaign) -> Next<(u64, S::Task)> {
        let has_room =
            |quickest| deadline::has_room(campaign.budget, self.began.elapsed(), quickest);
        self.exhausted |= !self.quickest.is_none_or(has_room);
        if self.closed || self.exhausted || campaign.budget.runs == Some(self.issued) {
            return Next::Stop;
        }
        if campaign.may_run_once() && self.issued == 1 && self.statistics.executions == 0 {
            return Next::Wait;
        }
        let index = self.issued;
        let task = match self.source.next(index, campaign) {
            Next::Run(task) => task,
            Next::Wait => return Next::Wait,
            Next::Stop => {
                self.exhausted = true;
                return Next::Stop;
            }
        };
        self.issued += 1;
        self.open.push_back(Pending {
            task: task.clone(),
            started: Instant::now(),
            result: None,
            is_seen: false,
        });
        Next::Run((index, task))
    }

    /// Whether this execution is the earliest so far to show one of the keys.
    pub fn is_earliest(&self, index: u64, keys: &[Key]) -> bool {
        keys.iter().any(|key| match self.keys.get(key) {
            Some(KeyState::Known(_)) => false,
            Some(KeyState::Claimed(other)) => *other >= index,
            None => true,
        })
    }

    pub fn file(&mut self, index: u64, mut result: TaskResult<S::Feedback>) {
        if !self.closed {
            result.cases.retain(|case| self.is_earliest(index, &case.keys));
            for key in result.cases.iter().flat_map(|case| &case.keys) {
                if self.is_earliest(index, &[*key]) {
                    self.keys.insert(*key, KeyState::Claimed(index));
                }
            }
            let first = self.issued - self.open.len() as u64;
            let open = &mut self.open[(index - first) as usize];
            if result.cut_off.is_none() {
                let took = open.started.elapsed();
                self.statistics.slowest = self.statistics.slowest.max(Some(took));
                self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
            }
            open.result = Some(result);
        }
    }

    /// Folds results until one is missing or shows a key that has no class yet.
    pub fn fold(&mut self, campaign: &Campaign) {
        while let Some(Pending { result: Some(result), .. }) = self.open.front() {
            let class = |key| match self.keys.get(key) {
                Some(KeyState::Known(class)) => Some(*class),
                _ => None,
            };
            if !result.cases.is_empty() {
                return;
            }
            let Some(classes) = result.keys.iter().map(class).collect() else { return };
            if let Some(Pending { task, result: Some(result), .. }) = self.open.pop_front() {
                self.exhausted |= campaign.may_run_once() && result.is_sequential;
                self.endless += u64::from(result.is_endless);
                self.count(campaign, task, result, classes);
            }
            let wasted = self.endless * u64::from(campaign.options.timeout);
            let has_more = !self.exhausted && campaign.budget.runs != Some(self.issued);
            let never_ends = self.endless == self.statistics.executions.max(MOST_ENDLESS);
            if has_more && (never_ends || (self.endless >= 2 && wasted >= MOST_WASTED_SECONDS)) {
                (self.exhausted, self.statistics.gave_up) = (true, true);
            }
            let halts = self.statistics.sanitizer.as_ref().is_some_and(|it| it.halt_on_error);
            let failed = (campaign.fail_fast || halts) && self.statistics.buggy_executions > 0;
            if failed || campaign.budget.runs == Some(self.statistics.executions) {
                self.closed = true;
                self.open.clear();
            }
        }
        self.closed |= self.exhausted && self.open.is_empty();
    }

    fn count(
        &mut self,
        campaign: &Campaign,
        task: S::Task,
        result: TaskResult<S::Feedback>,
        classes: Vec<Class>,
    ) {
        let statistics = &mut self.statistics;
        let is_buggy = classes.iter().any(|class| class.is_bug);
        if statistics.executions == 0 || (is_buggy && statistics.buggy_executions == 0) {
            statistics.shown = result.shown.map(|shown| *shown);
        }
        let failed = result.keys.iter().any(|key| !key.is_warning());
        let is_whole =
            result.unjudged.is_none() && result.cut_off.is_none() && result.behaviour.is_some();
        let is_sampled = campaign.exhaustive.is_none();
        if is_sampled && is_whole && !result.is_repetition && statistics.is_early(failed) {
            statistics.earliest.push((S::options(&task, campaign), result.keys));
        }
        result.failed_children.into_iter().for_each(|child| statistics.add_failed_child(child));
        if statistics.sanitizer.is_none() && !result.sanitizer.is_empty() {
            statistics.sanitizer = result.sanitizer.parse().ok();
        }
        result
            .reads
            .into_iter()
            .for_each(|read| _ = statistics.reads.entry(read).or_insert(statistics.executions));
        result
            .shared_lines
            .into_iter()
            .for_each(|line| *statistics.shared_lines.entry(line).or_default() += 1);
        statistics.add_execution(classes);
        statistics.used_volatile |= result.used_volatile;
        for gap in result.gaps {
            *statistics.gaps.entry(gap).or_default() += 1;
        }
        if let Some(cut_off) = result.cut_off {
            statistics.add_cut_off(*cut_off);
        }
        if let Some(hash) = result.behaviour {
            statistics.add_behaviour(hash);
        }
        for caveat in result.caveats {
            *statistics.caveats.entry(caveat).or_default() += 1;
        }
        if let Some(stdout) = result.stdout {
            statistics.add_output(stdout);
        }
        if let Some(message) = result.unjudged {
            statistics.add_unjudged(message, S::options(&task, campaign));
        }
        self.source.learn(task, result.feedback, failed);
    }

    /// Whether the fold waits for [`Self::take_case`] and [`Self::classify`].
    pub fn has_case(&self) -> bool {
        self.open
            .front()
            .and_then(|open| open.result.as_ref())
            .is_some_and(|it| !it.cases.is_empty())
    }

    /// Copies of the cases that wait for an earlier execution which is taking long. Each is given once.
    pub fn held_back(&mut self) -> Vec<Case> {
        let is_long = self.open.front().is_some_and(|open| open.started.elapsed() > LONG_EXECUTION);
        let waiting = self.open.iter_mut().skip(1).filter(|open| is_long && open.result.is_some());
        let new = waiting.filter_map(|open| {
            (!replace(&mut open.is_seen, true)).then_some(open.result.as_ref()?)
        });
        new.flat_map(|result| result.cases.clone()).collect()
    }

    /// The next process of the execution at which the fold has stopped.
    pub fn take_case(&mut self) -> Option<Case> {
        let cases = &mut self.open.front_mut()?.result.as_mut()?.cases;
        (!cases.is_empty()).then(|| cases.remove(0))
    }

    pub fn classify(&mut self, key: Key, class: Class) {
        self.keys.insert(key, KeyState::Known(class));
    }

    /// Gives up the executions under way, so that those which finished after them can be folded.
    pub fn close(&mut self) {
        self.closed = true;
        // One that is given up may have claimed a key, and later ones then kept no trace of it.
        let mut shown: Vec<Key> = Vec::new();
        self.open.retain(|open| {
            let Some(result) = &open.result else { return false };
            shown.extend(result.cases.iter().flat_map(|case| &case.keys));
            let known = |key| matches!(self.keys.get(key), Some(KeyState::Known(_)));
            result.keys.iter().all(|key| known(key) || shown.contains(key))
        });
    }
}
