//! `cargo c11trace`: cargo builds a package with instrumentation, and the explorer runs what cargo
//! would have run.
//!
//! - `cargo` runs cargo, and `handover` brings each program from cargo to us.
//! - `build` is what stands in for rustc, the linker and the C compiler meanwhile.

mod arguments;
mod build;
mod cargo;
mod handover;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Result, bail};

use arguments::Request;
pub use arguments::command;
use build::Role;
use cargo::Cargo;
use handover::Job;

use crate::run::suite::{Selection, Suite};
use crate::run::{self, Arguments};

/// Runs `cargo-c11trace` on the process's arguments.
pub fn main() -> ExitCode {
    let mut words = std::env::args_os();
    let (zeroth, words) = (words.next().unwrap_or_default(), words.collect::<Vec<_>>());
    let done = match Role::of(&zeroth) {
        Some(Role::Rustc) => build::wrap_rustc(&words),
        Some(Role::Linker) => build::run_linker(&words),
        Some(role @ (Role::Cc | Role::Cxx)) => build::run_c_compiler(role, &words),
        Some(Role::Runner) => handover::program(words),
        Some(Role::Rustdoc) => handover::documentation_tests(),
        None => match Request::parse(words) {
            Request::Test(cargo, options, selection) => {
                return run::supervised(|| test(&cargo, *options, selection));
            }
            Request::Run(cargo, options) => return run::supervised(|| run(&cargo, &options)),
            Request::Compile(arguments) => build::compile_file(&arguments),
        },
    };
    done.unwrap_or_else(|why| {
        eprintln!("c11trace: error: {why:#}");
        ExitCode::FAILURE
    })
}

fn test(cargo_words: &[OsString], options: Arguments, selection: Selection) -> Result<u8> {
    let mut suite = Suite::new(options, selection)?;
    let cargo = Cargo::prepare("test", cargo_words)?;
    let built = cargo.run(|job| match job {
        Job::DocumentationTests => {
            suite.skip("documentation tests are not run".into());
            Ok(())
        }
        Job::Program(launch) if !cargo.has_instrumented(&launch) => {
            suite.skip(format!("{} tests a procedural macro, and was not run", launch.name()));
            Ok(())
        }
        Job::Program(launch) => {
            let program = cargo.program(launch, suite.options())?;
            suite.explore(program)
        }
    });
    if cargo_words.iter().any(|word| word == "--no-run") {
        return built.map(|()| 0);
    }
    suite.finish(built)
}

fn run(cargo_words: &[OsString], arguments: &Arguments) -> Result<u8> {
    run::check_usage(arguments)?;
    let (cargo, mut status) = (Cargo::prepare("run", cargo_words)?, None);
    cargo.run(|job| {
        if let Job::Program(launch) = job {
            let mut program = cargo.program(launch, arguments)?;
            program.arguments.extend(arguments.arguments.iter().cloned());
            status = Some(run::report(arguments, &run::investigate(arguments, program)?));
        }
        Ok(())
    })?;
    let Some(status) = status else { bail!("cargo ran no program") };
    Ok(status)
}
