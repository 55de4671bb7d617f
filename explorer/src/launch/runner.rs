//! Carries out plans one after another, starting a server whenever there is none.

use std::process::ExitStatus;
use std::time::Duration;

use anyhow::anyhow;
use c11trace_analyzer::printable;
use c11trace_format::control::{PROTOCOL, Plan};
use c11trace_format::{Module, Trace};

use super::server::{NoReply, Server, WaitLimit};
use super::{Capture, Program, process};
use crate::code_offset::RelocatableChange;

/// How long after the runtime's own time limit we conclude that it cannot act on it.
const GRACE: Duration = Duration::from_secs(10);
const MOST_RELOCATIONS: usize = 3;

/// What one execution left behind.
#[derive(Clone, Debug, Default)]
pub struct Execution {
    pub status: ExitStatus,
    pub trace: Vec<u8>,
    pub stdout: Capture,
    pub stderr: Capture,
}

/// Why a plan was not carried out.
#[derive(Debug)]
pub enum Failure {
    /// The caller or the user asked to stop.
    Cancelled,
    /// This execution took its server with it. Another may do better.
    Lost(String),
    /// No execution can be expected to work.
    Fatal(anyhow::Error),
}

impl From<Failure> for anyhow::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Cancelled => anyhow!("interrupted"),
            Failure::Lost(why) => anyhow!(why),
            Failure::Fatal(why) => why,
        }
    }
}

/// Belongs to one thread, since a server dies with the thread that started it.
pub struct Runner {
    program: Program,
    limit: Option<Duration>,
    server: Option<Server>,
    execution: Execution,
    modules: Vec<Module>,
}

impl Runner {
    /// `timeout` is the option of that name in the plans to come.
    pub fn new(program: &Program, timeout: u32) -> Self {
        let limit = (timeout != 0).then(|| Duration::from_secs(timeout.into()) + GRACE);
        Self {
            program: program.clone(),
            limit,
            server: None,
            execution: Execution::default(),
            modules: Vec::new(),
        }
    }

    /// Carries out `plan` with `changes` for its own. Gives up soon after `cancelled` holds.
    pub fn run(
        &mut self,
        mut plan: Plan,
        changes: &[RelocatableChange],
        cancelled: &dyn Fn() -> bool,
    ) -> Result<&Execution, Failure> {
        let relocate =
            |modules: &[Module]| changes.iter().map(|it| it.relocated(modules)).collect();
        // Only a trace tells where a server has loaded the code, so its first plan misses.
        for _ in 0..MOST_RELOCATIONS {
            plan.changes = relocate(&self.modules);
            self.execute(&plan, cancelled)?;
            if !changes.is_empty()
                && let Ok(trace) = Trace::open(&self.execution.trace)
                && trace.modules.len() >= self.modules.len()
            {
                self.modules = trace.modules;
            }
            if plan.changes == relocate(&self.modules) {
                return Ok(&self.execution);
            }
        }
        Err(Failure::Fatal(anyhow!(
            "the program loads code at a new address in each execution, so its orders cannot be \
             overridden; link that library instead of opening it"
        )))
    }

    fn execute(&mut self, plan: &Plan, cancelled: &dyn Fn() -> bool) -> Result<(), Failure> {
        let cancelled = || cancelled() || process::interrupted();
        let wait = WaitLimit { limit: self.limit, cancelled: &cancelled };
        loop {
            if cancelled() {
                return Err(Failure::Cancelled);
            }
            let greeted = self.server.is_some();
            let server = match &mut self.server {
                Some(server) => server,
                none => none.insert(Server::start(&self.program).map_err(Failure::Fatal)?),
            };
            let answer = if greeted {
                server.execute(plan, &mut self.execution, wait).map(|()| None)
            } else {
                server.hello(&mut self.execution, wait).map(Some)
            };
            if server.stdin.has_misled() {
                self.server = None;
                self.program.input.spool();
                continue;
            }
            match answer {
                Ok(None) => return Ok(()),
                Ok(Some(hello)) if hello.protocol == PROTOCOL => {}
                Ok(Some(hello)) => {
                    self.server = None;
                    return Err(Failure::Fatal(anyhow!(
                        "{} was built by another version of c11trace (protocol {}, and this is \
                         {PROTOCOL}); rebuild it with the c11cc or c11cxx that came with this c11run",
                        self.program.name(),
                        hello.protocol
                    )));
                }
                Err(no_reply) => return Err(self.explain(no_reply, greeted)),
            }
        }
    }

    fn explain(&mut self, no_reply: NoReply, greeted: bool) -> Failure {
        let status = self.server.take().and_then(Server::kill);
        let status = status.map_or("killed".into(), |status| status.to_string());
        let name = self.program.name();
        let stderr = String::from_utf8_lossy(self.execution.stderr.tail());
        let stderr_tail = match stderr.trim_end() {
            "" => String::new(),
            text => text
                .lines()
                .fold(". It wrote:".into(), |all, line| format!("{all}\n  {}", printable(line))),
        };
        let advice = "Check that it runs by itself, and that it is or starts a program linked by \
                      c11cc or c11cxx";
        match (no_reply, greeted) {
            (NoReply::Cancelled, _) => Failure::Cancelled,
            (NoReply::Gone, false) => Failure::Fatal(anyhow!(
                "{name} ended ({status}) before c11trace's runtime started. {advice}{stderr_tail}"
            )),
            (NoReply::Overdue, false) => Failure::Fatal(anyhow!(
                "c11trace's runtime did not start in {name} within --timeout. {advice}{stderr_tail}"
            )),
            (NoReply::Gone, true) => Failure::Lost(format!(
                "the process that forks the executions ended ({status}). A program under c11run \
                 must not signal its parent or its process group"
            )),
            (NoReply::Overdue, true) => Failure::Lost(
                "it did not stop at --timeout and was killed. A program under c11run must not stop \
                 itself or block the signal SIGRTMAX-1"
                    .into(),
            ),
            (NoReply::Broken(why), _) => Failure::Fatal(anyhow!(
                "cannot talk to the runtime in {name}: {why}. If another version of c11trace built \
                 it, rebuild it{stderr_tail}"
            )),
        }
    }
}
