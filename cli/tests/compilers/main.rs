//! c11cc and c11cxx over each front end, tested by running what they build.
//!
//! Needs gcc, g++, clang-19, clang-22, their llvm-dev packages, lld-22, libc++-22-dev, cmake and
//! make, and a processor with AVX2. A missing tool fails the test that needs it.

mod cache;
mod choice;
#[path = "../common/mod.rs"]
mod common;
mod driver;
mod ignore_lists;
mod linking;
mod optimiser;
mod pass;
mod programs;
mod projects;

use common::{FrontEnd, Run, Sandbox, column};

const C11CC: &str = env!("CARGO_BIN_EXE_c11cc");
const C11CXX: &str = env!("CARGO_BIN_EXE_c11cxx");
const C11RUN: &str = env!("CARGO_BIN_EXE_c11run");

const PASSES: [FrontEnd; 2] = [FrontEnd::Pass(19), FrontEnd::Pass(22)];
const ONE_OF_EACH: [FrontEnd; 3] = [FrontEnd::Gcc, FrontEnd::Pass(22), FrontEnd::ClangHooks];
/// For what depends on the compiler's own driver and not on how it instruments.
const GCC_AND_CLANG: [FrontEnd; 2] = [FrontEnd::Gcc, FrontEnd::Pass(22)];

struct Exploration {
    /// `clean`, or the kinds of finding joined by `+`.
    verdict: String,
    report: String,
}

/// Explores `PROGRAM ARGUMENTS...`.
fn explore(sandbox: &Sandbox, line: &str) -> Exploration {
    explore_with(sandbox, line, "")
}

fn explore_with(sandbox: &Sandbox, line: &str, options: &str) -> Exploration {
    let (program, arguments) = line.split_once(' ').unwrap_or((line, ""));
    let mut command = sandbox.command("c11run");
    command
        .args(format!("--format json --seed 1 --runs 100 --jobs 1 {options}").split_whitespace());
    let ran = command.arg(sandbox.path(program)).arg("--").args(arguments.split_whitespace()).ran();
    assert!(matches!(ran.status, Some(0 | 1)), "{line}\n{}", ran.text());
    let mut kinds: Vec<String> =
        serde_json::from_value(column(&ran.json()["findings"], "kind")).unwrap();
    kinds.sort_unstable();
    kinds.dedup();
    let verdict = if kinds.is_empty() { "clean".into() } else { kinds.join("+") };
    Exploration { verdict, report: ran.json().to_string() }
}
