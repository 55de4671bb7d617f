//! The command line of `c11run`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::Checks;
use c11trace_explorer::{
    Bounds, Budget, Campaign, Input, Program, Reset, Seeds, Settings, Shard, Shrinking, Stretch,
    apply_options,
};
use c11trace_format::options::{self, Limit, Model, Options, Strategy, Volatile};
use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use tempfile::TempDir;

use crate::analyze::output::OutputFormat;

const EXAMPLES: &str = "\
Examples:
  c11run queue_test.cpp                      Compile a test and explore it
  c11run --time 5m ./queue_test -- 100       Explore a built program, with an argument
  c11run --outputs litmus.c                  Count the outputs that the model allows
  c11run --exhaustive small_test.cpp         Prove that no execution fails
  c11run --suggest seqlock.cpp               Find the orders or fences that mend a bug
  c11run --weaken queue_test.cpp             Find the orders that are stronger than they need be
  c11run --replay t.c11trace --gdb ./test    Stop in gdb at a saved finding
  c11run --seed 1 --shard 2/8 ./test         Do the second of eight machines' share

Exit status:
  0 nothing found; 1 findings; 2 bad usage, or nothing found in an exploration that was
  interrupted or incomplete; 3 a fault of c11trace";

const EXPLORING: &str = "Exploring";
const EXECUTIONS: &str = "Each execution";
const REPORTING: &str = "Reporting";
const JUDGING: &str = "Judging the test and the orders";
const FOLLOWING_UP: &str = "Following up a finding";

/// Parses one of the words that name an option's values.
macro_rules! one_of {
    ($kind:ty) => {
        PossibleValuesParser::new(<$kind>::WORDS).try_map(|word| word.parse::<$kind>())
    };
}

/// Runs a C, C++ or Rust program many times, under different schedules and weak-memory behaviours, and
/// reports its data races, failed assertions, deadlocks and crashes.
#[derive(Clone, Debug, Parser)]
#[command(name = "c11run", version, after_help = EXAMPLES, arg_required_else_help = true)]
#[command(args_override_self = true, max_term_width = 100)]
pub struct Arguments {
    /// A program built with c11cc or c11cxx, or sources to compile, or a program that loads instrumented code
    #[arg(value_name = "PROGRAM|SOURCE", required_unless_present = "arguments")]
    pub inputs: Vec<PathBuf>,
    /// The program's arguments. With nothing before `--`, the first is the program
    #[arg(last = true, value_name = "ARGS")]
    pub arguments: Vec<OsString>,
    /// More compiler flags for sources, after -g -O1 -pthread; split at white space
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    pub cflags: Vec<String>,

    /// Stop after N executions [default: 1000, or none with --time]
    #[arg(long, value_name = "N", help_heading = EXPLORING)]
    runs: Option<NonZero<u64>>,
    /// Stop after a time such as 30s or 5m [default: 10s, or none with --runs]
    #[arg(long, value_name = "D", value_parser = duration, help_heading = EXPLORING)]
    time: Option<Duration>,
    /// The first execution's seed [default: drawn at random]
    #[arg(long, value_name = "S", help_heading = EXPLORING)]
    pub seed: Option<u64>,
    /// Executions to run at once [default: one for each core]
    #[arg(long, short, value_name = "J", help_heading = EXPLORING)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Take every Nth seed, starting with the Ith (from 1)
    #[arg(long, value_name = "I/N", help_heading = EXPLORING)]
    shard: Option<Shard>,
    /// How threads are scheduled [default: portfolio]
    #[arg(long, value_name = "NAME", value_parser = one_of!(Strategy), help_heading = EXPLORING)]
    strategy: Option<Strategy>,
    /// Run every execution that the model allows, and so prove a small test; no budget by default
    #[arg(long, conflicts_with_all = ["strategy", "replay"], help_heading = EXPLORING)]
    exhaustive: bool,
    /// With --exhaustive, the spurious failures and wake-ups in one execution [default: 1]
    #[arg(long, value_name = "N", requires = "exhaustive", help_heading = EXPLORING)]
    spurious: Option<u32>,
    /// With --exhaustive, how often a thread may time out at one place [default: 2]
    #[arg(long, value_name = "N", requires = "exhaustive", help_heading = EXPLORING)]
    timeouts: Option<u32>,
    /// Stop at the first finding
    #[arg(long, help_heading = EXPLORING)]
    pub fail_fast: bool,
    /// Check the memory model's axioms on every execution, not only on findings
    #[arg(long, help_heading = EXPLORING)]
    pub verify: bool,

    /// The memory model [default: cpp20]
    #[arg(long, value_parser = one_of!(Model), help_heading = EXECUTIONS)]
    model: Option<Model>,
    /// What a volatile access means [default: relaxed]
    #[arg(long, value_name = "ORDER", value_parser = one_of!(Volatile), help_heading = EXECUTIONS)]
    volatile: Option<Volatile>,
    /// Report a timeout after N steps; 0 for never [default: 50000000, if it only waits]
    #[arg(long, value_name = "N", help_heading = EXECUTIONS)]
    max_steps: Option<u64>,
    /// Report a timeout after this much real time; 0 for never [default: 60s, if it only waits]
    #[arg(long, value_name = "D", value_parser = duration, help_heading = EXECUTIONS)]
    timeout: Option<Duration>,
    /// Abandon an execution when its trace reaches a size such as 64M
    #[arg(long, value_name = "SIZE", value_parser = options::size, help_heading = EXECUTIONS)]
    max_trace: Option<u64>,
    /// Roughly the most shadow memory for judging one execution [default: half the machine's or the
    /// cgroup's memory, shared among the jobs]
    #[arg(long, value_name = "SIZE", value_parser = options::size, help_heading = EXECUTIONS)]
    max_memory: Option<u64>,
    /// Set any option of C11TRACE_OPTIONS, such as cpus=8
    #[arg(long, value_name = "KEY=VALUE", help_heading = EXECUTIONS)]
    set: Vec<String>,
    /// Run each execution in an empty folder of its own, or in a fresh copy of DIR
    #[arg(long, value_name = "DIR", help_heading = EXECUTIONS)]
    #[arg(num_args = 0..=1, require_equals = true)]
    private_folder: Option<Option<PathBuf>>,
    /// Run a shell command before each execution; one job, unless each has a private folder
    #[arg(long, value_name = "COMMAND", help_heading = EXECUTIONS)]
    before: Option<OsString>,

    /// The form of the report
    #[arg(long, value_enum, default_value = "text", help_heading = REPORTING)]
    pub format: OutputFormat,
    /// Give every finding an entry of its own, with whole stacks and names
    #[arg(long, help_heading = REPORTING)]
    pub full: bool,
    /// The folder for the findings' traces
    #[arg(long, value_name = "DIR", default_value = "c11trace-findings", help_heading = REPORTING)]
    pub out: PathBuf,
    /// Count the distinct outputs on the program's stdout
    #[arg(long, help_heading = REPORTING)]
    pub outputs: bool,
    /// Hide the findings that a file in ThreadSanitizer's syntax names
    #[arg(long, value_name = "FILE", help_heading = REPORTING)]
    pub suppressions: Vec<PathBuf>,
    /// Count the findings of an earlier --format json, and neither show them nor fail
    #[arg(long, value_name = "FILE", help_heading = REPORTING)]
    pub baseline: Vec<PathBuf>,
    /// Exit with status 1 after a warning, as after a finding
    #[arg(long, help_heading = REPORTING)]
    pub deny_warnings: bool,

    /// Repeat a saved execution, or try a folder of them on a rebuilt program
    #[arg(long, value_name = "TRACE|DIR", help_heading = FOLLOWING_UP)]
    #[arg(conflicts_with_all = ["shard", "strategy", "fail_fast", "outputs"])]
    pub replay: Option<PathBuf>,
    /// Replay in gdb and stop at the finding; --gdb=OPTION passes an option to gdb
    #[arg(long, value_name = "OPTION", requires = "replay", help_heading = FOLLOWING_UP)]
    #[arg(num_args = 0..=1, require_equals = true)]
    #[arg(conflicts_with_all = ["shrink", "suggest", "corpus", "format"])]
    pub gdb: Option<Vec<OsString>>,
    /// Reduce every finding to few context switches and stale reads, even where that is slow
    #[arg(long, help_heading = FOLLOWING_UP)]
    pub shrink: bool,
    /// Report each finding as it was first seen, with its notes and help untested
    #[arg(long, overrides_with = "shrink", help_heading = FOLLOWING_UP)]
    no_shrink: bool,
    /// Search for the fewest stronger orders and fences that make each finding vanish
    #[arg(long, help_heading = FOLLOWING_UP)]
    pub suggest: bool,
    /// Give the best suggestion so far after this time [default: 20s, twice --time if that is
    /// more, or 60s with --runs alone]
    #[arg(long, value_name = "D", value_parser = duration, help_heading = FOLLOWING_UP)]
    #[arg(requires = "suggest")]
    suggest_time: Option<Duration>,
    /// Add a shrunk trace and its verdict to DIR for each finding that is new there
    #[arg(long, value_name = "DIR", help_heading = FOLLOWING_UP)]
    pub corpus: Option<PathBuf>,

    /// Write as LCOV how often each atomic access used an atomic that another thread used too
    #[arg(long, value_name = "FILE|DIR", conflicts_with = "replay", help_heading = JUDGING)]
    pub coverage: Option<PathBuf>,
    /// Find the weakest memory orders under which nothing is found
    #[arg(long, conflicts_with_all = ["replay", "shard"], help_heading = JUDGING)]
    weaken: bool,
    /// Give the weakest orders so far after this time [default: as for --suggest-time]
    #[arg(long, value_name = "D", value_parser = duration, requires = "weaken", help_heading = JUDGING)]
    weaken_time: Option<Duration>,
    /// Write the weaker orders as a patch
    #[arg(long, value_name = "FILE", requires = "weaken", help_heading = JUDGING)]
    pub patch: Option<PathBuf>,

    /// Whether the program is one test among many.
    #[arg(skip)]
    pub is_one_test: bool,
    /// Whether its first execution runs to its end whatever the budget.
    #[arg(skip)]
    pub is_patient: bool,
}

/// A bare number is in seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    (seconds.or_else(|| humantime::parse_duration(text).ok()))
        .ok_or_else(|| "expected a time such as 500ms, 30s, 5m or 1h".into())
}

fn ask_for_input() {
    if io::stdin().is_terminal() {
        eprintln!(
            "c11run: the program reads stdin: type the input for every execution, then Ctrl-D"
        );
    }
}

impl Arguments {
    /// Takes the program from after `--` if none stands before it, as a test launcher needs.
    pub fn normalized(mut self) -> Self {
        if self.inputs.is_empty() && !self.arguments.is_empty() {
            self.inputs.push(self.arguments.remove(0).into());
        }
        self
    }

    pub fn settings(&self) -> Settings {
        Settings {
            out: self.out.clone(),
            suppressions: self.suppressions.clone(),
            baselines: self.baseline.clone(),
            corpus: self.corpus.clone(),
            shrink: match (self.shrink, self.no_shrink || self.gdb.is_some()) {
                (true, _) => Shrinking::Thoroughly,
                (_, true) => Shrinking::Never,
                _ => Shrinking::WhereCheap,
            },
            suggest_time: self.suggest_time,
            deny_warnings: self.deny_warnings,
            suggest: self.suggest,
            coverage: self.coverage.is_some(),
            weaken: self.weaken,
            weaken_time: self.weaken_time,
        }
    }

    /// A program that had to be compiled lasts as long as the folder that comes with it.
    pub fn program(&self) -> Result<(Program, Option<TempDir>)> {
        self.program_from(&self.inputs, self.arguments.clone())
    }

    /// The same for a program that the command line does not name.
    pub fn program_from(
        &self,
        inputs: &[PathBuf],
        arguments: Vec<OsString>,
    ) -> Result<(Program, Option<TempDir>)> {
        let input = Input::of_this_process(ask_for_input);
        let (mut program, folder) =
            Program::prepare(inputs, &self.cflags, arguments, input, crate::cc::shared_runtime)?;
        program.reset = Reset {
            private_folder: self.private_folder.is_some(),
            template: self.private_folder.clone().flatten(),
            before: self.before.clone(),
        };
        Ok((program, folder))
    }

    /// Also sets the memory for each analysis, which depends on the number of jobs.
    pub fn campaign(&self, program: Program, options: Options) -> Campaign {
        let (usual, bounds) = (Campaign::new(program, options), Bounds::default());
        // The command would pull the files from under another job's execution.
        let is_serial = self.before.is_some() && self.private_folder.is_none();
        let jobs = self.jobs.map_or(if is_serial { 1 } else { usual.jobs }, usize::from);
        // With many cores and little memory, an even share would refuse what a job or two can do.
        let share = || (Checks::machine_memory() / jobs).max(Checks::machine_memory().min(1 << 30));
        Checks::set_default_memory(self.max_memory.map_or_else(share, |bytes| bytes as usize));
        let campaign = Campaign {
            seeds: Seeds::new(self.seed.or(usual.options.seed), self.shard.unwrap_or_default()),
            budget: self.budget().unwrap_or(usual.budget),
            exhaustive: self.exhaustive.then_some(Bounds {
                spurious: self
                    .spurious
                    .unwrap_or(bounds.spurious * u32::from(usual.options.spurious)),
                timeouts: self.timeouts.unwrap_or(bounds.timeouts),
            }),
            jobs,
            verify: self.verify,
            outputs: self.outputs,
            fail_fast: self.fail_fast,
            is_one_test: self.is_one_test,
            ..usual
        };
        if self.is_patient && !self.exhaustive { campaign.patient() } else { campaign }
    }

    /// Nothing for the default.
    pub fn budget(&self) -> Option<Budget> {
        let (runs, time) = (self.runs.map(NonZero::get), self.time);
        let is_given = runs.is_some() || time.is_some() || self.exhaustive;
        is_given.then_some(Budget { runs, time, stretch: Stretch::None })
    }

    /// `options` with the flags laid over them.
    pub fn overlay(&self, mut options: Options) -> Result<Options> {
        options.trace = None;
        for pairs in &self.set {
            apply_options(&mut options, pairs).context("cannot use --set")?;
        }
        ensure!(options.trace.is_none(), "--set cannot place the traces; use --out DIR");
        options.model = self.model.unwrap_or(options.model);
        options.strategy = self.strategy.unwrap_or(options.strategy);
        options.volatile = self.volatile.unwrap_or(options.volatile);
        if let Some(max_steps) = self.max_steps {
            options.max_steps = max_steps;
            options.harden(Limit::MaxSteps);
        }
        options.max_trace = self.max_trace.unwrap_or(options.max_trace);
        if let Some(timeout) = self.timeout {
            options.timeout = timeout.as_secs_f64().ceil() as u32;
            options.harden(Limit::Timeout);
        }
        Ok(options)
    }
}
