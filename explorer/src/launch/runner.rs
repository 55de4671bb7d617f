//! Carries out plans one after another, starting a server whenever there is none.

use std::collections::VecDeque;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use c11trace_analyzer::printable;
use c11trace_format::control::{FOLDER_VARIABLE, PROTOCOL, Plan};
use c11trace_format::{Ending, Header, Module, Options, Outcome, write_trace};

use super::descendants::DescendantFolder;
use super::server::{NoReply, Server, WaitLimit};
use super::workspace::Workspace;
use super::{Execution, Program, Supervisor, TraceBytes, batch, process};
use crate::code_offset::RelocatableChange;

/// How long after the runtime's own time limit we conclude that it cannot act on it.
const GRACE: Duration = Duration::from_secs(10);
/// How much of each stream is kept for a caller that must show it whole.
const WHOLE_OUTPUT: usize = 1 << 30;
const MOST_RELOCATIONS: usize = 3;
/// Executions are batched once so many in a row have been this quick.
const QUICK_IN_A_ROW: i32 = 8;
const QUICK: Duration = Duration::from_millis(1);
/// A batch that takes longer is dropped, and so many executions are then carried out singly.
const LONGEST_BATCH: Duration = Duration::from_millis(200);
const SETBACK: i32 = 1000;

/// Cancels a batch that has met a long execution, which needs the caller's supervisor.
struct Until(Instant);

impl Supervisor for Until {
    fn cancels(&self) -> bool {
        Instant::now() > self.0
    }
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
    descendants: DescendantFolder,
    workspace: Workspace,
    execution: Execution,
    modules: Vec<Module>,
    /// The quick executions in a row, less any setback.
    quick: i32,
    /// Those of a batch that have yet to be asked for.
    ahead: VecDeque<(Plan, Execution)>,
}

impl Runner {
    /// For plans with the time limit of these options.
    pub fn new(program: &Program, &Options { timeout, patient, .. }: &Options) -> Result<Self> {
        Ok(Self {
            program: program.clone(),
            limit: (timeout != 0 && !patient).then(|| Duration::from_secs(timeout.into()) + GRACE),
            server: None,
            descendants: DescendantFolder::new()
                .context("cannot make a folder for traces; set TMPDIR")?,
            workspace: Workspace::new(&program.reset)?,
            execution: Execution::of(program),
            modules: Vec::new(),
            quick: 0,
            ahead: VecDeque::new(),
        })
    }

    /// Keeps all that an execution writes, and not only its start and its end.
    pub fn keep_whole_output(&mut self) {
        (self.execution.stdout.more_room, self.execution.stderr.more_room) =
            (WHOLE_OUTPUT, WHOLE_OUTPUT);
    }

    /// Whether executions are so small that [`Self::run_ahead`] is worth while.
    pub fn wants_batch(&self) -> bool {
        self.quick >= QUICK_IN_A_ROW && !self.workspace.is_reset()
    }

    /// Carries out as many of the plans that are to be [run](Self::run) next as it can in one batch.
    pub fn run_ahead(&mut self, plans: Vec<Plan>) {
        let Some(mut server) =
            self.server.take_if(|it| it.protocol == Some(PROTOCOL) && plans.len() > 1)
        else {
            return;
        };
        match self.perform_batch(&mut server, &plans) {
            Some(executions) if !server.stdin.has_misled() => {
                self.quick = if executions.len() > 1 { self.quick } else { -QUICK_IN_A_ROW };
                (self.ahead, self.server) =
                    (plans.into_iter().zip(executions).collect(), Some(server));
            }
            _ => {
                server.kill();
                drop(self.descendants.collect(false));
                self.quick = -SETBACK;
            }
        }
    }

    /// Whether the next plan of the batch has been carried out.
    pub fn is_ahead(&self) -> bool {
        !self.ahead.is_empty()
    }

    /// Gives nothing if the last execution needs more care than a batch has for it.
    fn perform_batch(&mut self, server: &mut Server, plans: &[Plan]) -> Option<Vec<Execution>> {
        batch::post(&server.memory, &plans[1..]).ok().filter(|&fits| fits)?;
        let wait = WaitLimit { limit: None, supervisor: &Until(Instant::now() + LONGEST_BATCH) };
        let mut last = Execution::of(&self.program);
        self.descendants.post(&plans[0]);
        server.execute(&plans[0], &mut last, wait).ok()?;
        let mut executions = batch::collect(&server.memory, &mut last).ok()??;
        // Another process would have read the wrong plan.
        let has_children =
            last.trace.open().is_ok_and(|it| it.ending.is_ok_and(|it| it.activity.children > 0));
        let is_whole = last.stdout.is_whole() && last.stderr.is_whole();
        executions.push(last);
        (is_whole && !has_children && self.descendants.is_empty()).then_some(executions)
    }

    /// Carries out `plan` with `changes` for its own.
    pub fn run(
        &mut self,
        mut plan: Plan,
        changes: &[RelocatableChange],
        supervisor: &dyn Supervisor,
    ) -> Result<&Execution, Failure> {
        let relocate =
            |modules: &[Module]| changes.iter().map(|it| it.relocated(modules)).collect();
        // Only a trace tells where a server has loaded the code, so its first plan misses.
        for _ in 0..MOST_RELOCATIONS {
            plan.changes = relocate(&self.modules);
            self.execute(&plan, supervisor)?;
            if !changes.is_empty()
                && let Some(modules) = self.modules_of(&plan.process)
                && modules.len() >= self.modules.len()
            {
                self.modules = modules;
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

    /// Those of the process with this name in the last execution, or else of the first that has any.
    fn modules_of(&self, name: &str) -> Option<Vec<Module>> {
        let Execution { trace, descendants, .. } = &self.execution;
        let named = descendants.iter().filter(|it| it.name == name).map(|it| &it.trace);
        let traces = named.chain([trace]).chain(descendants.iter().map(|it| &it.trace));
        traces.flat_map(|bytes| bytes.open()).map(|it| it.modules).find(|it| !it.is_empty())
    }

    fn execute(&mut self, plan: &Plan, supervisor: &dyn Supervisor) -> Result<(), Failure> {
        if self.ahead.front().is_some_and(|(planned, _)| planned == plan)
            && let Some((_, mut execution)) = self.ahead.pop_front()
        {
            (execution.stdout.more_room, execution.stderr.more_room) =
                (self.execution.stdout.more_room, self.execution.stderr.more_room);
            self.execution = execution;
            return Ok(());
        }
        let wait = WaitLimit { limit: self.limit, supervisor };
        loop {
            if supervisor.cancels() || process::interrupted() {
                return Err(Failure::Cancelled);
            }
            self.workspace.reset().map_err(Failure::Fatal)?;
            self.descendants.post(plan);
            self.execution.cut_off = false;
            let knowledge = self.program.preload.knowledge();
            let mut server = match self.server.take() {
                Some(server) => server,
                None => self.start().map_err(Failure::Fatal)?,
            };
            let started = Instant::now();
            let performed = self.perform(&mut server, plan, wait);
            // The watchdog kills an execution that does not stop when its time is up.
            self.execution.cut_off |= self.execution.status.signal() == Some(libc::SIGKILL)
                && self.limit.is_some_and(|limit| started.elapsed() + GRACE >= limit);
            let is_quick = started.elapsed() < QUICK;
            self.quick =
                if is_quick { QUICK_IN_A_ROW.min(self.quick + 1) } else { self.quick.min(0) };
            // A script that has started nothing instrumented may have failed to load it.
            if matches!(performed, Err(NoReply::Gone)) && server.protocol.is_none() {
                self.program.preload.turn_on().map_err(Failure::Fatal)?;
            }
            let mut is_misled = server.stdin.has_misled();
            match performed {
                _ if self.program.preload.knowledge() != knowledge => {
                    server.kill();
                    self.collect(false)?;
                    is_misled = true;
                }
                Err(NoReply::Unstoppable) if server.protocol.is_some() => {
                    server.salvage(&mut self.execution).map_err(|why| self.explain(why, None))?;
                    self.collect(false)?;
                }
                Err(no_reply) if !is_misled => {
                    let failure = self.explain(no_reply, Some(server));
                    // They must not be taken for the next execution's.
                    self.collect(false)?;
                    return Err(failure);
                }
                _ => {
                    let ending = self.execution.trace.open().and_then(|trace| trace.ending);
                    let activity = ending.map(|ending| ending.activity).unwrap_or_default();
                    self.collect(activity.left_children)?;
                    if activity.children > 0 || !self.execution.descendants.is_empty() {
                        process::reap_orphans();
                    }
                    if !self.execution.descendants.is_empty() {
                        self.quick = self.quick.min(0);
                    }
                    // Such an execution has had its true input, and is the only one.
                    let is_relayed = server.stdin.is_relayed();
                    is_misled &= !is_relayed || activity.threads + activity.children > 0;
                    self.server = Some(server)
                        .filter(|it| it.protocol.is_some() && !is_misled && !is_relayed);
                }
            }
            if !is_misled {
                return Ok(());
            }
            self.program.input.spool();
        }
    }

    fn start(&self) -> Result<Server> {
        let mut command = self.program.command();
        self.workspace.enter(command.env(FOLDER_VARIABLE, self.descendants.path()));
        Server::start(&self.program, command)
    }

    fn collect(&mut self, expects_more: bool) -> Result<(), Failure> {
        let collected =
            self.descendants.collect(expects_more).context("cannot read a child's trace");
        self.execution.descendants = collected.map_err(Failure::Fatal)?;
        Ok(())
    }

    fn perform(
        &mut self,
        server: &mut Server,
        plan: &Plan,
        wait: WaitLimit<'_>,
    ) -> Result<(), NoReply> {
        if server.protocol.is_none() {
            match server.hello(&mut self.execution, wait) {
                Ok(hello) if (1..=PROTOCOL).contains(&hello.protocol) => {
                    server.protocol = Some(hello.protocol)
                }
                Ok(hello) => {
                    let why = format!(
                        "it speaks protocol {}, and this c11run up to {PROTOCOL}",
                        hello.protocol
                    );
                    return Err(NoReply::Broken(std::io::Error::other(why)));
                }
                Err(NoReply::Gone) => {
                    let status = server.await_end(&mut self.execution, wait);
                    return self.finish_script(plan, status);
                }
                Err(no_reply) => return self.finish_script(plan, Err(no_reply)),
            }
        }
        server.execute(plan, &mut self.execution, wait)
    }

    /// A script has no trace, so it gets one with no events: as if it had executed its programs.
    fn finish_script(
        &mut self,
        plan: &Plan,
        ended: Result<ExitStatus, NoReply>,
    ) -> Result<(), NoReply> {
        let has_traces = !self.descendants.is_empty();
        self.execution.status = match ended {
            Err(NoReply::Overdue) if has_traces => {
                self.execution.cut_off = true;
                ExitStatus::default()
            }
            Err(NoReply::Unstoppable) => ExitStatus::default(),
            Ok(_) if !has_traces && !self.execution.cut_off => return Err(NoReply::Gone),
            other => other?,
        };
        let options: Options = plan.options.parse().map_err(std::io::Error::other)?;
        let header = Header {
            model: options.model,
            seed: options.seed.unwrap_or(0),
            options: plan.options.clone(),
            command: self.execution.command.clone(),
            ..Header::default()
        };
        let ending = Ending { outcome: Outcome::Replaced, ..Ending::default() };
        self.execution.trace = TraceBytes::Short(write_trace(&header, &[], [], &ending)?);
        Ok(())
    }

    fn explain(&self, no_reply: NoReply, server: Option<Server>) -> Failure {
        let greeted = server.as_ref().is_none_or(|server| server.protocol.is_some());
        let status = server.and_then(Server::kill);
        let has_given_up = status.is_some_and(|status| status.code() == Some(2));
        let status = status.map_or("killed".into(), |status| status.to_string());
        let name = self.program.name();
        let stderr = String::from_utf8_lossy(self.execution.stderr.tail());
        let stderr_tail = match stderr.trim_end() {
            "" => String::new(),
            text => text
                .lines()
                .fold(". It wrote:".into(), |all, line| format!("{all}\n  {}", printable(line))),
        };
        let advice = "Check that it runs by itself, and that it is, starts or loads code linked by \
                      c11cc or c11cxx";
        // The runtime has the last word if it is what gave up.
        let last_word = stderr.lines().last().and_then(|line| line.strip_prefix("c11trace: "));
        match (no_reply, greeted) {
            (NoReply::Cancelled, _) => Failure::Cancelled,
            (NoReply::Gone, _) if has_given_up && last_word.is_some() => {
                Failure::Fatal(anyhow!("cannot run {name}: {}", printable(last_word.unwrap_or_default())))
            }
            (NoReply::Gone | NoReply::Overdue, false) if self.program.has_runtime == Some(false) => {
                Failure::Fatal(anyhow!(
                    "{name} ended ({status}) with no instrumented library loaded, and is not \
                     instrumented; compile and link it with c11cc or c11cxx (for instance \
                     `make CC=c11cc CXX=c11cxx`), or give c11run its sources{stderr_tail}"
                ))
            }
            (NoReply::Gone, false) => Failure::Fatal(anyhow!(
                "{name} ended ({status}) before c11trace's runtime started.{} {advice}{stderr_tail}",
                super::limits::on_memory()
            )),
            (NoReply::Overdue | NoReply::Unstoppable, false) => Failure::Fatal(anyhow!(
                "c11trace's runtime did not start in {name} within --timeout. {advice}{stderr_tail}"
            )),
            (NoReply::Gone, true) => Failure::Lost(format!(
                "the process that forks the executions ended ({status}). A program under c11run \
                 must not signal its parent or its process group"
            )),
            (NoReply::Overdue | NoReply::Unstoppable, true) => Failure::Lost(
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
