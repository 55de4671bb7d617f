//! Repeats saved executions, on the build that they came from or on a later one.
//!
//! The user names the program. A trace supplies only its options, choices and arguments.

pub mod compare;

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use c11trace_analyzer::{Frame, Report, Symbolizer};
use c11trace_format::control::Plan;
use c11trace_format::{Fidelity, Options, Trace};
use serde::Serialize;

use crate::call_stacks::events;
use crate::code_offset::{CodeOffset, RelocatableChange};
use crate::executor::Executor;
use crate::explore::{Statistics, default_options};
use crate::findings::Findings;
use crate::judge::{Case, plan_of};
use crate::launch::{Program, process};
use crate::progress::{Activity, Progress};
use crate::saved_trace::{SavedTrace, program_name, same_build};
use crate::text::{counted, grouped, shown};
use crate::trace_folder::TraceFolder;

/// How many code addresses of a replay are looked up to tell which program it is.
const MOST_PROBES: usize = 2000;

/// Which saved executions to repeat, and how.
pub struct ReplayRequest<'a> {
    /// A trace, or a folder of them.
    pub path: &'a Path,
    /// Changes the options that a trace was made under.
    pub adjust: &'a dyn Fn(Options) -> Result<Options>,
    /// Whether [`Self::inspect`] needs every event to be recorded as it happens, which folding prevents.
    pub unfolds: bool,
    /// Is handed each execution after its replay, as a debugger needs.
    pub inspect: &'a dyn Fn(&Replayed<'_>) -> Result<()>,
}

/// An execution that has just been replayed.
pub struct Replayed<'a> {
    /// How it went, in one line.
    pub summary: String,
    /// With the arguments that it ran under.
    pub program: &'a Program,
    /// The new execution.
    pub case: &'a Case,
    /// Its first finding that no suppression hides.
    pub report: Option<&'a Report>,
}

/// What became of a saved case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Fails,
    Passes,
    Inapplicable,
}

#[derive(Clone, Debug, Serialize)]
pub struct Replay {
    pub path: String,
    pub status: Status,
    /// Whether it had the same events as the saved execution.
    pub exact: bool,
    pub detail: String,
}

impl Replay {
    pub fn is_inapplicable(&self) -> bool {
        self.status == Status::Inapplicable
    }
}

impl std::fmt::Display for Replay {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let status = match self.status {
            Status::Fails => "still fails",
            Status::Passes => "passes",
            Status::Inapplicable => "no longer applies",
        };
        write!(out, "{}: {status}: {}", self.path, self.detail)
    }
}

pub struct Replayer<'a> {
    pub request: &'a ReplayRequest<'a>,
    pub program: &'a Program,
    pub findings: &'a mut Findings,
    pub statistics: Statistics,
}

impl Replayer<'_> {
    /// Replays a trace, or each in a folder. One that cannot be read does not stop the others.
    pub fn replay_all(&mut self, progress: &dyn Progress) -> Result<Vec<Replay>> {
        let path = self.request.path;
        let paths = if path.is_dir() { self.list(path)? } else { vec![path.into()] };
        let (mut replays, progress) = (Vec::new(), Activity::new(progress, "Replaying"));
        for (done, path) in paths.iter().enumerate().take_while(|_| !process::interrupted()) {
            if paths.len() > 1 {
                progress.show(done as f64 / paths.len() as f64, shown(path));
            }
            match self.replay(path) {
                Ok(replay) => replays.push(replay),
                Err(why) if paths.len() == 1 => return Err(why),
                Err(why) => self.findings.errors.push(why),
            }
        }
        if !replays.is_empty() && replays.iter().all(|it| it.status == Status::Inapplicable) {
            self.findings.errors.push(anyhow!(
                "nothing that was saved applies to {}; explore it afresh",
                self.program.name()
            ));
        }
        Ok(replays)
    }

    fn list(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        let name = shown(folder);
        let paths = TraceFolder::at(folder).traces()?;
        ensure!(!paths.is_empty(), "{name} holds no .c11trace file; add some with --corpus");
        Ok(paths)
    }

    fn replay(&mut self, path: &Path) -> Result<Replay> {
        let context = || format!("cannot replay {}", shown(path));
        let saved = SavedTrace::read(path, &mut self.findings.symbolizer)?;
        let trace = saved.trace();
        let mut program = self.program.clone();
        if program.arguments.is_empty() {
            let saved = trace.header.command.iter().skip(1).cloned();
            program.arguments = saved.map(OsString::from_vec).collect();
        }
        let mut options = self.options(&trace.header.options).with_context(context)?;
        options.seed = Some(trace.header.seed);
        let plan = Plan { options: options.to_string(), ..plan_of(&trace) };
        let changes = trace.header.changes.iter().map(|change| RelocatableChange {
            stack: change.stack.iter().map(|&pc| CodeOffset::of(pc, &trace.modules)).collect(),
            fix: change.fix,
        });
        let changes: Vec<_> = changes.collect();
        let run = |plan: &Plan, symbolizer: &mut Symbolizer| {
            let case = Executor::new(&program, plan, symbolizer)?.run(plan, &changes);
            case.map_err(|why| anyhow::Error::from(why).context(context()))
        };
        let mut case = run(&plan, &mut self.findings.symbolizer)?;

        let symbolizer = &mut self.findings.symbolizer;
        if !same_program(&saved, &case.trace(), symbolizer) {
            let name = shown(OsString::from_vec(program_name(&trace).into()));
            let detail = format!("it is of another program, {name}");
            return Ok(Replay {
                path: shown(path),
                status: Status::Inapplicable,
                exact: false,
                detail,
            });
        }
        let mut reports = self.reports(&mut case);
        let replay = self.conclude(path, &saved, &case, &reports);

        let classes = self.findings.admit(&program, &mut case, replay.exact.then_some(path));
        self.statistics.add_execution(classes);
        if case.ending.as_ref().is_ok_and(|ending| ending.cut_off) && reports.is_empty() {
            self.findings.errors.push(anyhow!("it is cut off before its end").context(context()));
        }
        if let Some(unjudged) = &case.unjudged {
            self.findings.errors.push(anyhow!("{unjudged}").context(context()));
        }
        if self.request.unfolds && case.verdict.has_bursts {
            let options = Options { fold: false, ..options }.to_string();
            case = run(&Plan { options, ..plan }, &mut self.findings.symbolizer)?;
            reports = self.reports(&mut case);
        }
        let (summary, report) = (replay.to_string(), reports.first());
        (self.request.inspect)(&Replayed { summary, program: &program, case: &case, report })?;
        Ok(replay)
    }

    /// Those that are no warnings, and that no suppression hides.
    fn reports(&mut self, case: &mut Case) -> Vec<Report> {
        let reports = case.explain(&mut self.findings.symbolizer).into_iter().flatten();
        reports.filter(|report| !report.kind.is_warning() && !self.findings.hides(report)).collect()
    }

    /// The trace's options, then the caller's.
    fn options(&self, saved: &str) -> Result<Options> {
        let mut options: Options = saved.parse().context("the trace's options cannot be used")?;
        // A run by itself has no limits, and the program may have been changed into one that spins.
        if options.timeout == 0 {
            options.timeout = default_options().timeout;
        }
        (self.request.adjust)(options)
    }

    fn conclude(
        &mut self,
        path: &Path,
        saved: &SavedTrace,
        case: &Case,
        reports: &[Report],
    ) -> Replay {
        let (before, now) = (saved.trace(), case.trace());
        let scripted = before.ending.as_ref().is_ok_and(|ending| ending.script.is_some());
        let fidelity = case.ending.as_ref().map_or(Fidelity::Lost(0), |ending| ending.fidelity);
        let rebuilt = !same_build(&before, &now);
        let divergence = compare::divergence(&before, &now);
        let (if_silent, course) = match (&divergence, fidelity) {
            (None, _) => {
                let events = counted(before.events(), "event");
                (Status::Passes, format!("the replay is exact ({events})"))
            }
            (Some(divergence), _) if !rebuilt => {
                (Status::Inapplicable, self.describe(divergence, [&before, &now]))
            }
            _ if !scripted => {
                let why = "the program was rebuilt, and only the seed of this execution was kept";
                (Status::Inapplicable, why.into())
            }
            (_, Fidelity::Followed) => {
                (Status::Passes, "the rebuilt program followed the saved choices".into())
            }
            (_, Fidelity::ReadRefused(_)) => {
                (Status::Passes, "the rebuilt program forbids one of the saved stale reads".into())
            }
            (_, Fidelity::Lost(at)) => {
                let choice = u64::from(at) + 1;
                (
                    Status::Inapplicable,
                    format!("saved choice {choice} does not fit the rebuilt program"),
                )
            }
        };
        let (status, detail) = match reports {
            [] if case.unjudged.is_some() => (Status::Inapplicable, course),
            [] => (if_silent, course),
            _ if reports.iter().any(|report| saved.shows(report, &now)) => (Status::Fails, course),
            _ => (Status::Fails, format!("with another finding; {course}")),
        };
        Replay { path: shown(path), status, exact: divergence.is_none(), detail }
    }

    fn describe(&mut self, divergence: &compare::Divergence, traces: [&Trace<'_>; 2]) -> String {
        let [before, now] = [0, 1].map(|side| {
            let Some(event) = divergence.sides[side] else { return "the execution ends".into() };
            let stack = self.findings.symbolizer.stack(traces[side], &[event.pc]);
            let place = stack.user_frame().map(|frame| format!(" at {}", frame.place()));
            let (thread, deed) = (event.thread.0, compare::deed(event.op));
            format!("thread {thread} {deed}{}", place.unwrap_or_default())
        });
        let event = grouped(divergence.event);
        match divergence.sides {
            [None, None] => {
                format!("the replay diverged after all {event} events: it ends otherwise")
            }
            _ => format!(
                "the replay diverged at event {event}: in the trace {before}, and now {now}"
            ),
        }
    }
}

/// Whether the replay ran code of the source files in which the saved findings' threads began.
/// Neither a name nor a shared header proves as much. Without symbols, the name must do.
fn same_program(saved: &SavedTrace, replayed: &Trace<'_>, symbolizer: &mut Symbolizer) -> bool {
    if same_build(&saved.trace(), replayed) {
        return true;
    }
    let source = |frame: &Frame| {
        let name = Path::new(&frame.file).file_name().map(OsStr::to_owned);
        name.filter(|_| !frame.library && frame.line > 0)
    };
    let sites = saved.reports.iter().flat_map(|report| &report.sites);
    let wanted: BTreeSet<_> =
        sites.filter_map(|site| site.stack.0.iter().rev().find_map(source)).collect();
    let mut seen = BTreeSet::new();
    let pcs =
        events(replayed).map(|event| event.pc).filter(|pc| seen.insert(*pc)).take(MOST_PROBES);
    let frames = pcs.flat_map(|pc| symbolizer.stack(replayed, &[pc]).0);
    let ran: BTreeSet<_> = frames.filter_map(|frame| source(&frame)).collect();
    if wanted.is_empty() || ran.is_empty() {
        return program_name(&saved.trace()) == program_name(replayed);
    }
    !wanted.is_disjoint(&ran)
}
