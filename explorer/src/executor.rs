//! Performs single executions on the calling thread, for the searches that follow up a finding.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use c11trace_analyzer::{Identity, Symbolizer};
use c11trace_format::Options;
use c11trace_format::control::Plan;
use rustc_hash::FxHashMap;

use crate::code_offset::RelocatableChange;
use crate::judge::{Case, Key, SetUps, judge};
use crate::launch::{Failure, Program, Runner, Supervisor};

/// About what starting an execution costs, in events.
const EVENTS_OF_A_START: u64 = 4000;

/// A limit on a search. Work is counted in events, so that the result does not depend on the
/// machine's speed unless the time runs out first.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub executions: u64,
    pub events: u64,
    pub time: Duration,
}

/// The error of an execution for which the allowance had no room.
#[derive(Debug)]
pub struct Spent;

impl std::fmt::Display for Spent {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("the time for it ran out")
    }
}

impl std::error::Error for Spent {}

/// `None` if the time has run out.
pub fn spared<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|why| if why.is::<Spent>() { Ok(None) } else { Err(why) })
}

/// What has been used of an allowance.
struct Account {
    allowance: Allowance,
    start: Instant,
    executions: u64,
    events: u64,
}

impl Supervisor for Account {
    fn cancels(&self) -> bool {
        self.start.elapsed() >= self.allowance.time
    }
}

pub struct Executor<'a> {
    runner: Runner,
    set_ups: SetUps,
    pub symbolizer: &'a mut Symbolizer,
    identities: FxHashMap<Key, Option<Identity>>,
    account: Option<Account>,
}

impl<'a> Executor<'a> {
    /// For plans with the time limit of `like`.
    pub fn new(program: &Program, like: &Plan, symbolizer: &'a mut Symbolizer) -> Result<Self> {
        let runner = Runner::new(program, &like.options.parse::<Options>()?)?;
        Ok(Self {
            runner,
            set_ups: SetUps::default(),
            symbolizer,
            identities: FxHashMap::default(),
            account: None,
        })
    }

    /// From now on, [`Self::try_plan`] fails with [`Spent`] once this is used up.
    pub fn allow(&mut self, allowance: Allowance) {
        self.account = Some(Account { allowance, start: Instant::now(), executions: 0, events: 0 });
    }

    /// How much of the allowance is used, from 0 to 1 or a little more.
    pub fn share_spent(&self) -> f64 {
        self.account.as_ref().map_or(0.0, |Account { allowance, start, executions, events }| {
            let of_work = (*executions as f64 / allowance.executions as f64)
                .max(*events as f64 / allowance.events as f64);
            of_work.max(start.elapsed().div_duration_f64(allowance.time))
        })
    }

    /// `None` if the execution left nothing to judge.
    pub fn try_plan(&mut self, plan: &Plan, changes: &[RelocatableChange]) -> Result<Option<Case>> {
        ensure!(self.share_spent() < 1.0, Spent);
        let mut account = self.account.take();
        let supervisor = account.as_ref().map_or(&() as &dyn Supervisor, |account| account);
        let case = self.supervised(plan, changes, supervisor);
        if let Some(account) = &mut account {
            account.executions += 1;
            account.events +=
                EVENTS_OF_A_START + case.as_ref().map_or(0, |case| case.verdict.events);
        }
        self.account = account;
        match case {
            Err(Failure::Cancelled) if self.share_spent() >= 1.0 => bail!(Spent),
            Err(Failure::Lost(_)) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    /// Gives the process that the plan is for.
    pub fn run(&mut self, plan: &Plan, changes: &[RelocatableChange]) -> Result<Case, Failure> {
        self.supervised(plan, changes, &())
    }

    fn supervised(
        &mut self,
        plan: &Plan,
        changes: &[RelocatableChange],
        supervisor: &dyn Supervisor,
    ) -> Result<Case, Failure> {
        let execution = self.runner.run(plan.clone(), changes, supervisor)?;
        let (judged, _) = judge(execution, false, &mut self.set_ups)?;
        let own = judged.iter().find(|judged| judged.process() == plan.process);
        let absent = || Failure::Lost(format!("the execution had no process {}", plan.process));
        Ok(Case::new(execution, own.ok_or_else(absent)?))
    }

    /// Gives every process.
    pub fn run_all(&mut self, plan: &Plan) -> Result<Vec<Case>, Failure> {
        let execution = self.runner.run(plan.clone(), &[], &())?;
        Ok(judge(execution, false, &mut self.set_ups)?
            .0
            .iter()
            .map(|judged| Case::new(execution, judged))
            .collect())
    }

    /// The identity of each key that has one. Only an execution with a new key is looked into.
    pub fn identities(&mut self, case: &mut Case) -> Vec<Option<Identity>> {
        if !case.keys.iter().all(|key| self.identities.contains_key(key)) {
            let identities =
                case.identify(self.symbolizer).into_iter().map(|it| Some(it?.identity));
            self.identities.extend(case.keys.iter().copied().zip(identities));
        }
        case.keys.iter().map(|key| self.identities[key]).collect()
    }

    /// The execution of a plan, if it shows the finding.
    pub fn showing(&mut self, plan: &Plan, finding: Identity) -> Result<Option<Case>> {
        let Some(mut case) = self.try_plan(plan, &[])? else { return Ok(None) };
        Ok(self.identities(&mut case).contains(&Some(finding)).then_some(case))
    }

    /// Runs a plan that is known to have shown a finding.
    pub fn repeat(&mut self, plan: &Plan, finding: Identity) -> Result<Case> {
        let mut case = self.run(plan, &[])?;
        if !self.identities(&mut case).contains(&Some(finding)) {
            bail!(
                "it did not recur when its execution was repeated, so the program depends on \
                 something that c11trace does not control, such as a file that it changes"
            );
        }
        Ok(case)
    }
}
