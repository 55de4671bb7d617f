//! A test program that is asked for the names of its tests must answer, and not be explored.

use std::os::unix::process::ExitStatusExt;

use anyhow::{Context, Result};
use c11trace_explorer::Program;
use c11trace_format::options;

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

pub fn is_asked_for(program: &Program) -> bool {
    program.arguments.iter().flat_map(|argument| argument.to_str()).any(|argument| {
        let (flag, value) = argument.split_once('=').unwrap_or((argument, ""));
        FLAGS.contains(&flag) && !matches!(value, "0" | "false" | "no")
    })
}

/// Runs the program once with our own streams, and gives its status.
pub fn pass_through(program: &Program) -> Result<u8> {
    let status = program.command().env(options::VARIABLE, "trace=/dev/null").status();
    let status = status.with_context(|| format!("cannot start {}", program.name()))?;
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(0) as u8)
}
