//! What to explore, under which options and for how long.

use std::num::NonZero;
use std::time::Duration;

use anyhow::{Context, Result};
use c11trace_format::options::{self, Limit, OptionError, Options};

use super::seeds::{Seeds, Shard};
use crate::code_offset::RelocatableChange;
use crate::launch::Program;

/// The default options, with limits on an execution that gets nowhere.
pub fn default_options() -> Options {
    Options { max_steps: 50_000_000, timeout: 60, soft_limits: true, ..Options::default() }
}

/// [`default_options`], then those in this process's `C11TRACE_OPTIONS`.
pub fn inherited_options() -> Result<Options> {
    let mut options = default_options();
    let inherited = std::env::var_os(options::VARIABLE).unwrap_or_default();
    let applied = apply_options(&mut options, &inherited.to_string_lossy());
    applied.with_context(|| format!("cannot use {}", options::VARIABLE))?;
    Ok(options)
}

/// Sets the options that `text` names. A limit that the user sets holds for every execution.
pub fn apply_options(options: &mut Options, text: &str) -> Result<(), OptionError> {
    let pairs = options::pairs(text)?;
    // Options that say which limits are soft, as a trace's do, say it of both.
    if pairs.iter().any(|pair| pair.key == "soft_limits") {
        options.soft_limit = Limit::None;
    } else {
        pairs.iter().flat_map(|pair| pair.key.parse()).for_each(|limit| options.harden(limit));
    }
    options.apply(text)
}

/// An exploration ends at whichever of these comes first.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// A number of executions.
    pub runs: Option<u64>,
    /// Real time.
    pub time: Option<Duration>,
    /// How far that stretches for the sake of one whole execution.
    pub stretch: Stretch,
}

/// How long executions may go on after the time is up, while none has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stretch {
    /// Not at all.
    None,
    /// As long again.
    Double,
    /// For as long as they are at work.
    Endless,
}

impl Default for Budget {
    fn default() -> Self {
        Self { runs: Some(1000), time: Some(Duration::from_secs(10)), stretch: Stretch::Double }
    }
}

impl Budget {
    pub(super) fn share_spent(self, executions: u64, elapsed: Duration) -> f64 {
        let of_runs = self.runs.map_or(0.0, |runs| executions as f64 / runs as f64);
        self.time.map_or(0.0, |time| elapsed.div_duration_f64(time)).max(of_runs)
    }
}

/// How many departures from the plain course an execution may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// Compare-exchanges that fail and waits that end for no reason, all together.
    pub spurious: u32,
    /// Timeouts of one thread at one place in the program.
    pub timeouts: u32,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { spurious: 1, timeouts: 2 }
    }
}

/// What to explore, and how.
#[derive(Clone)]
pub struct Campaign {
    /// With its arguments and its stdin.
    pub program: Program,
    /// The seed is filled in for each execution, and so is whatever the portfolio may choose.
    pub options: Options,
    /// Orders and fences to apply as if they were in the source.
    pub changes: Vec<RelocatableChange>,
    /// The seed of each execution.
    pub seeds: Seeds,
    /// If given, every execution within these bounds is run, and not a sample.
    pub exhaustive: Option<Bounds>,
    /// When to stop.
    pub budget: Budget,
    /// How many executions run at once.
    pub jobs: usize,
    /// Whether the axioms are checked on every execution, and not only on findings.
    pub verify: bool,
    /// Whether the distinct outputs on stdout are counted.
    pub outputs: bool,
    /// Whether to stop at the first finding.
    pub fail_fast: bool,
    /// Whether it stands in for one run of the program. One execution's output is then kept, and a
    /// program with no thread and no child is executed once and may exit with any status.
    pub stands_in: bool,
    /// Whether it is one test among many, and so is executed once if it starts no thread and no child.
    pub is_one_test: bool,
    /// Where the sites of its atomics are noted, if they are wanted.
    pub census: Option<super::Census>,
}

impl Campaign {
    /// With the default budget, on every core.
    pub fn new(program: Program, options: Options) -> Self {
        Self {
            program,
            seeds: Seeds::new(options.seed, Shard::default()),
            options,
            changes: Vec::new(),
            exhaustive: None,
            budget: Budget::default(),
            jobs: std::thread::available_parallelism().map_or(1, NonZero::get),
            verify: false,
            outputs: false,
            fail_fast: false,
            stands_in: false,
            is_one_test: false,
            census: None,
        }
    }

    /// Lets every execution go on for as long as it is at work, unless one has ended and the time is up.
    #[must_use]
    pub fn patient(mut self) -> Self {
        (self.budget.stretch, self.options.patient) = (Stretch::Endless, true);
        self
    }

    /// Whether one execution is enough, if it has only one thread.
    pub(super) fn may_run_once(&self) -> bool {
        (self.stands_in || self.is_one_test) && self.exhaustive.is_none()
    }
}
