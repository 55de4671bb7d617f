//! Repeats saved executions, on the build that they came from or on a later one.
//!
//! The user names the program. A trace supplies only its options, choices and arguments.

pub mod compare;
mod search;

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use c11trace_analyzer::{Frame, Identity, Report, Symbolizer};
use c11trace_format::control::Plan;
use c11trace_format::{Fidelity, MappedFile, Options, Trace};
use serde::Serialize;

use crate::call_stacks::events;
use crate::code_offset::{CodeOffset, RelocatableChange};
use crate::executor::Executor;
use crate::explore::{Budget, Campaign, Statistics, default_options};
use crate::findings::Findings;
use crate::judge::{Case, plan_of};
use crate::launch::{Program, process};
use crate::progress::{Activity, Progress};
use crate::saved_trace::{SavedTrace, last_part, program_name, same_build};
use crate::text::{counted, grouped, shown};
use crate::trace_folder::TraceFolder;
use search::{Search, Searched, is_saved};

/// How many code addresses of a replay are looked up to tell which program it is.
const MOST_PROBES: usize = 2000;
/// Where Linux loads a position-independent program if addresses are not random.
const FIXED_BIAS: u64 = 0x5555_5555_4000;

/// Which saved executions to repeat, and how.
pub struct ReplayRequest<'a> {
    /// A trace, or a folder of them.
    pub path: &'a Path,
    /// Whether the program is one test among many that share the folder. It then takes only the cases with
    /// its own name and arguments, and need have none.
    pub takes_own: bool,
    /// For the search for a finding that its choices no longer show, if not the default.
    pub budget: Option<Budget>,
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
    /// The case, if only a search showed its finding again.
    #[serde(skip)]
    pub moved: Option<PathBuf>,
    /// The findings that it showed.
    #[serde(skip)]
    pub shown: Vec<Identity>,
}

impl Replay {
    pub fn is_inapplicable(&self) -> bool {
        self.status == Status::Inapplicable
    }

    /// Adds what the search for its finding came to.
    fn take_in(&mut self, searched: &Searched) {
        if let Some((_, how)) = searched.found {
            (self.status, self.detail) = (Status::Fails, format!("it has moved, and showed {how}"));
            return;
        }
        let executions = counted(searched.executions, "more execution");
        self.detail += &format!("; {executions} did not show the finding");
        if searched.has_gaps || process::interrupted() {
            self.status = Status::Inapplicable;
            self.detail += ", and others could not be judged";
        } else if let count @ 1.. = searched.other_findings() {
            self.detail +=
                &format!(", but {}, which an exploration will report", counted(count, "other"));
        }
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
    /// Its program and its jobs are used.
    pub campaign: &'a Campaign,
    pub findings: &'a mut Findings,
    pub statistics: Statistics,
}

impl Replayer<'_> {
    /// Replays a trace, or each in a folder. One that cannot be read does not stop the others.
    pub fn replay_all(&mut self, progress: &dyn Progress) -> Result<Vec<Replay>> {
        let path = self.request.path;
        let mut paths = if path.is_dir() { self.list(path)? } else { vec![path.into()] };
        paths.retain(|path| !self.request.takes_own || may_be_of(&self.campaign.program, path));
        let (mut replays, progress) = (Vec::new(), Activity::new(progress, "Replaying"));
        for (done, path) in paths.iter().enumerate().take_while(|_| !process::interrupted()) {
            if paths.len() > 1 {
                progress.show(done as f64 / paths.len() as f64, shown(path));
            }
            match self.replay(path, &progress) {
                Ok(replay) => replays.extend(replay),
                Err(why) if paths.len() == 1 => return Err(why),
                Err(why) => self.findings.errors.push(why),
            }
        }
        if !replays.is_empty() && replays.iter().all(|it| it.status == Status::Inapplicable) {
            self.findings.errors.push(anyhow!(
                "nothing that was saved applies to {}; explore it afresh",
                self.campaign.program.name()
            ));
        }
        Ok(replays)
    }

    fn list(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        let name = shown(folder);
        let paths = TraceFolder::at(folder).traces()?;
        ensure!(
            self.request.takes_own || !paths.is_empty(),
            "{name} holds no .c11trace file; add some with --corpus"
        );
        Ok(paths)
    }

    /// Nothing for another test's case, if the program takes only its own.
    fn replay(&mut self, path: &Path, progress: &Activity<'_>) -> Result<Option<Replay>> {
        let context = || format!("cannot replay {}", shown(path));
        let saved = SavedTrace::read(path, &mut self.findings.symbolizer)?;
        let trace = saved.trace();
        let mut program = self.campaign.program.clone();
        if program.arguments.is_empty() {
            let saved = trace.header.command.iter().skip(1).cloned();
            program.arguments = saved.map(OsString::from_vec).collect();
        }
        let mut options = self.options(&trace.header.options).with_context(context)?;
        options.seed = Some(trace.header.seed);
        let mut plan = Plan { options: options.to_string(), ..plan_of(&trace) };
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
            let name = shown(OsString::from_vec(program_name(&trace.modules).into()));
            let detail = format!("it is of another program, {name}");
            let (status, exact) = (Status::Inapplicable, false);
            let replay =
                Replay { path: shown(path), status, exact, detail, moved: None, shown: Vec::new() };
            return Ok((!self.request.takes_own).then_some(replay));
        }
        let mut reports = self.reports(&mut case);
        let mut replay = self.conclude(path, &saved, &case, &reports);
        let is_bug = |it: &Report| !it.kind.is_warning() && !self.findings.hides(it);
        if !replay.exact
            && reports.is_empty()
            && case.unjudged.is_none()
            && saved.reports.iter().any(is_bug)
        {
            let campaign = self.sampling(&program, &options);
            let search = Search {
                saved: &saved,
                findings: self.findings,
                progress,
                searched: Searched::default(),
            };
            let searched = search.run(&plan, &case, campaign).with_context(context)?;
            replay.take_in(&searched);
            if let Some((found, _)) = searched.found {
                (plan, case, replay.moved) = (found.plan(), found, Some(path.into()));
                reports = self.reports(&mut case);
            }
        }

        replay.shown = reports.iter().map(|report| report.identity).collect();
        let classes = self.findings.admit(&program, &mut case, replay.exact.then_some(path));
        self.statistics.add_execution(classes);
        if case.ending.as_ref().is_ok_and(|ending| ending.cut_off) && reports.is_empty() {
            self.findings.errors.push(anyhow!("it is cut off before its end").context(context()));
        }
        if let Some(unjudged) = &case.unjudged {
            self.findings.errors.push(anyhow!("{unjudged}").context(context()));
        }
        if self.request.unfolds && case.verdict.has_bursts {
            let options = Options { fold: false, ..plan.options.parse()? }.to_string();
            case = run(&Plan { options, ..plan }, &mut self.findings.symbolizer)?;
            reports = self.reports(&mut case);
        }
        let (summary, report) = (replay.to_string(), reports.first());
        (self.request.inspect)(&Replayed { summary, program: &program, case: &case, report })?;
        Ok(Some(replay))
    }

    /// A short exploration under a case's options.
    fn sampling(&self, program: &Program, options: &Options) -> Campaign {
        let usual = Campaign::new(program.clone(), reopened(options));
        let budget = self.request.budget.unwrap_or(search::SAMPLED);
        Campaign { budget, jobs: self.campaign.jobs, is_one_test: true, ..usual }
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
        let threads = |trace: &Trace<'_>| trace.ending.as_ref().map_or(0, |it| it.activity.threads);
        let rebuilt = !same_build(&before.modules, &now.modules);
        let divergence = compare::divergence(&before, &now);
        let (if_silent, course) = match (&divergence, fidelity) {
            (None, _) => {
                let events = counted(before.events(), "event");
                (Status::Passes, format!("the replay is exact ({events})"))
            }
            (Some(divergence), _) if !rebuilt => (
                Status::Inapplicable,
                self.describe(divergence, [&before, &now]) + &randomisation(&before),
            ),
            _ if threads(&now) == 0 && threads(&before) > 0 => {
                (Status::Inapplicable, "the rebuilt program starts no thread".into())
            }
            _ if !scripted => {
                (Status::Passes, "the rebuilt program ran with the saved seed".into())
            }
            (_, Fidelity::Followed) => {
                (Status::Passes, "the rebuilt program followed the saved choices".into())
            }
            (_, Fidelity::ReadRefused(_)) => {
                (Status::Passes, "the rebuilt program forbids one of the saved stale reads".into())
            }
            (_, Fidelity::Lost(at)) => {
                let choice = u64::from(at) + 1;
                (Status::Passes, format!("saved choice {choice} does not fit the rebuilt program"))
            }
        };
        let (status, detail) = match reports {
            [] if case.unjudged.is_some() => (Status::Inapplicable, course),
            [] => (if_silent, course),
            _ if reports.iter().any(|report| is_saved(saved, report, &now.modules)) => {
                (Status::Fails, course)
            }
            _ => (Status::Fails, format!("with another finding; {course}")),
        };
        Replay {
            path: shown(path),
            status,
            exact: divergence.is_none(),
            detail,
            moved: None,
            shown: Vec::new(),
        }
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

/// The options of an execution, with the portfolio's choices open again.
pub fn reopened(options: &Options) -> Options {
    let (strategy, reads, heap, pace) = Default::default();
    Options {
        strategy,
        reads,
        heap,
        pace,
        length: 0,
        runaway: 0,
        stretch: 0,
        search: false,
        ..options.clone()
    }
}

/// A clause on address randomisation, if that may be why a replay is not exact.
fn randomisation(saved: &Trace<'_>) -> String {
    if process::has_random_addresses() {
        format!(". The likely cause: {}", process::RANDOM_ADDRESSES)
    } else if saved.modules.first().is_some_and(|it| ![0, FIXED_BIAS].contains(&it.bias)) {
        format!(". Where the trace was made, {}", process::RANDOM_ADDRESSES)
    } else {
        String::new()
    }
}

/// Whether a trace has this test's name and arguments, or cannot be read. Folders differ between machines.
fn may_be_of(program: &Program, trace: &Path) -> bool {
    let command =
        MappedFile::open(trace).ok().and_then(|it| Some(Trace::open(&it).ok()?.header.command));
    command.is_none_or(|saved| {
        saved.iter().map(|it| last_part(it)).eq(program.words().iter().map(|it| last_part(it)))
    })
}

/// Whether the replay ran code of the source files in which the saved findings' threads began.
/// Neither a name nor a shared header proves as much. Without symbols, the name must do.
fn same_program(saved: &SavedTrace, replayed: &Trace<'_>, symbolizer: &mut Symbolizer) -> bool {
    if same_build(&saved.trace().modules, &replayed.modules) {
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
        return program_name(&saved.trace().modules) == program_name(&replayed.modules);
    }
    !wanted.is_disjoint(&ran)
}
