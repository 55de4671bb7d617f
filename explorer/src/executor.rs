//! Performs single executions on the calling thread, for the searches that follow up a finding.

use anyhow::{Result, bail};
use c11trace_analyzer::{Identity, Symbolizer};
use c11trace_format::Options;
use c11trace_format::control::Plan;
use rustc_hash::FxHashMap;

use crate::code_offset::RelocatableChange;
use crate::judge::{Case, Key, judge};
use crate::launch::{Failure, Program, Runner};

pub struct Executor<'a> {
    runner: Runner,
    pub symbolizer: &'a mut Symbolizer,
    identities: FxHashMap<Key, Option<Identity>>,
}

impl<'a> Executor<'a> {
    /// For plans with the time limit of `like`.
    pub fn new(program: &Program, like: &Plan, symbolizer: &'a mut Symbolizer) -> Result<Self> {
        let runner = Runner::new(program, like.options.parse::<Options>()?.timeout)?;
        Ok(Self { runner, symbolizer, identities: FxHashMap::default() })
    }

    /// `None` if the execution left nothing to judge.
    pub fn try_plan(&mut self, plan: &Plan, changes: &[RelocatableChange]) -> Result<Option<Case>> {
        match self.run(plan, changes) {
            Err(Failure::Lost(_)) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    /// Gives the process that the plan is for.
    pub fn run(&mut self, plan: &Plan, changes: &[RelocatableChange]) -> Result<Case, Failure> {
        let execution = self.runner.run(plan.clone(), changes, &())?;
        let (judged, _) = judge(execution, false)?;
        let own = judged.iter().find(|judged| judged.process() == plan.process);
        let absent = || Failure::Lost(format!("the execution had no process {}", plan.process));
        Ok(Case::new(execution, own.ok_or_else(absent)?))
    }

    /// Gives every process.
    pub fn run_all(&mut self, plan: &Plan) -> Result<Vec<Case>, Failure> {
        let execution = self.runner.run(plan.clone(), &[], &())?;
        Ok(judge(execution, false)?.0.iter().map(|judged| Case::new(execution, judged)).collect())
    }

    /// The identity of each key that has one. Only an execution with a new key is explained.
    pub fn identities(&mut self, case: &mut Case) -> Vec<Option<Identity>> {
        if !case.keys.iter().all(|key| self.identities.contains_key(key)) {
            let reports = case.explain(self.symbolizer);
            let identities = reports.into_iter().map(|report| report.map(|it| it.identity));
            self.identities.extend(case.keys.iter().copied().zip(identities));
        }
        case.keys.iter().map(|key| self.identities[key]).collect()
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
