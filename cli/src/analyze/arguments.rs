//! The command line of `c11analyze`.

use std::num::NonZero;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use c11trace_analyzer::Checks;
use c11trace_format::options;
use clap::{Parser, ValueHint};

use super::output::OutputFormat;

const EXAMPLES: &str = "\
Exit status:
  0  nothing found
  1  findings, or with --check a verdict that differs
  2  bad usage, or input that could not be read whole and shows nothing
  3  an execution that breaks the memory model's axioms, which is a fault of c11trace

Examples:
  c11analyze queue.4711.c11trace                    Explain one trace
  c11analyze shard-1/ shard-2/                      Merge the findings of several folders
  c11analyze --format html found/ > report.html     Draw them
  c11analyze --events --location head t.c11trace    List every access to `head`
  c11analyze --check corpus/                        Compare traces with their recorded verdicts";

/// Verify traces against the memory model and explain the bugs that they show
#[derive(Debug, Parser)]
#[command(name = "c11analyze", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// Traces, or folders to search for .c11trace files
    #[arg(required = true, value_name = "TRACE|DIR", value_hint = ValueHint::AnyPath)]
    pub paths: Vec<PathBuf>,

    /// How to write the report
    #[arg(long, value_enum, default_value_t, conflicts_with_all = ["events", "check", "bless"])]
    pub format: OutputFormat,

    /// Give every finding an entry of its own, with whole stacks and names
    #[arg(long, conflicts_with_all = ["events", "check", "bless"])]
    pub full: bool,

    /// Hide the findings that match this file, in ThreadSanitizer's syntax; may be repeated
    #[arg(long, value_name = "FILE", conflicts_with_all = ["events", "check", "bless"])]
    pub suppressions: Vec<PathBuf>,

    /// Count the findings of an earlier --format json, and neither show them nor fail
    #[arg(long, value_name = "FILE", conflicts_with_all = ["events", "check", "bless"])]
    pub baseline: Vec<PathBuf>,

    /// Exit with status 1 after a warning, as after a finding
    #[arg(long, conflicts_with_all = ["events", "check", "bless"])]
    pub deny_warnings: bool,

    /// Roughly the most shadow memory for one trace, such as 512M or 4G [default: half the
    /// machine's or the cgroup's memory]
    #[arg(long, value_name = "SIZE", value_parser = options::size)]
    max_memory: Option<u64>,

    /// List the events of one trace instead of reporting on it
    #[arg(long, help_heading = "Events", conflicts_with_all = ["check", "bless"])]
    pub events: bool,

    /// Only those of these threads, such as 0 or T1,T2
    #[arg(long, help_heading = "Events", requires = "events")]
    #[arg(value_name = "N", value_delimiter = ',', value_parser = thread)]
    pub thread: Vec<u32>,

    /// Only those that touch this variable or 0x address
    #[arg(long, help_heading = "Events", requires = "events", value_name = "NAME|ADDRESS")]
    pub location: Option<String>,

    /// Only those with these numbers, both ends included; either may be left out
    #[arg(long, help_heading = "Events", requires = "events")]
    #[arg(value_name = "FIRST..LAST", value_parser = range)]
    pub range: Option<RangeInclusive<u32>>,

    /// Compare each trace with the verdict recorded beside it
    #[arg(long, help_heading = "Corpus")]
    pub check: bool,

    /// Record each trace's verdict beside it
    #[arg(long, help_heading = "Corpus")]
    pub bless: bool,
}

impl Arguments {
    pub fn checks(&self) -> Checks {
        let parallel = std::thread::available_parallelism().map_or(1, NonZero::get) > 1;
        let memory = self.max_memory.map_or_else(Checks::machine_memory, |bytes| bytes as usize);
        Checks { axioms: true, parallel, memory }
    }
}

fn thread(text: &str) -> Result<u32, &'static str> {
    text.trim_start_matches(['T', 't']).parse().map_err(|_| "expected a thread, such as 1 or T1")
}

fn range(text: &str) -> Result<RangeInclusive<u32>, &'static str> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let end = |text: &str, open| if text.is_empty() { Some(open) } else { text.parse().ok() };
    let range = end(first, 0).zip(end(last, u32::MAX)).map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty())
        .ok_or("expected event numbers, such as 100..200 or 100..")
}
