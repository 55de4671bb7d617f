//! Runs a program for its own sake, with nothing judged: when it is asked for the names of its tests, and when
//! a test runner has had its cases replayed.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};
use c11trace_explorer::{Campaign, Program};
use c11trace_format::control::{self, Plan};
use c11trace_format::options::{self, Options};
use tempfile::NamedTempFile;

const NO_TRACE: &str = "trace=/dev/null";

/// Those of GoogleTest and its benchmarks, Catch2, doctest and Boost.Test.
const FLAGS: [&str; 13] = [
    "--gtest_list_tests",
    "--benchmark_list_tests",
    "--list-tests",
    "--list-test-names-only",
    "--list-tags",
    "--list-reporters",
    "--list-listeners",
    "--list-test-cases",
    "--list-test-suites",
    "--dt-list-test-cases",
    "-ltc",
    "--list_content",
    "--list_labels",
];

pub fn asks_for_listing(program: &Program) -> bool {
    program.arguments.iter().flat_map(|argument| argument.to_str()).any(|argument| {
        let (flag, value) = argument.split_once('=').unwrap_or((argument, ""));
        FLAGS.contains(&flag) && !matches!(value, "0" | "false" | "no")
    })
}

/// Runs the program once with our own streams, and gives its status.
pub fn run(program: &Program) -> Result<u8> {
    finish(program, program.command())
}

/// The same with no preemption and no stale read, so that it passes if it would by itself.
pub fn run_plainly(campaign: &Campaign) -> Result<u8> {
    let options = Options { seed: Some(1), max_steps: 0, timeout: 0, ..campaign.options.clone() };
    let plan = Plan {
        options: format!("{options} {NO_TRACE}"),
        script: Some(Vec::new()),
        ..Plan::default()
    };
    let file = NamedTempFile::new().context("cannot make a temporary file; set TMPDIR")?;
    plan.send(&file, control::PROTOCOL).context("cannot write a temporary file")?;
    let mut command = campaign.program.command();
    command.env(control::PLAN_VARIABLE, file.path());
    finish(&campaign.program, command)
}

fn finish(program: &Program, mut command: Command) -> Result<u8> {
    let status = command.env(options::VARIABLE, NO_TRACE).status();
    status.map(as_shell_has_it).with_context(|| format!("cannot start {}", program.name()))
}

pub fn as_shell_has_it(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(0) as u8
}
