//! `c11run`: the command line and the terminal, in front of the explorer.

mod arguments;
mod explore_self;
mod files;
mod gdb;
mod pass_through;
mod progress;
pub(crate) mod suite;

use std::io::{self, Write};
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::{printable, render, render_in_full};
use c11trace_explorer::{
    self as explorer, Fault, Program, ReplayRequest, Results, Session, Settings,
};
use c11trace_format::control::EXPLORE_FLAG;
use c11trace_format::sanitizer;
use clap::{CommandFactory, Parser};

use crate::analyze::output::to_stdout;
pub(crate) use arguments::Arguments;
use progress::ProgressLine;
use suite::{Selection, Suite};

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Arguments::command()
}

/// Runs `c11run` on the process's arguments.
pub fn main() -> ExitCode {
    supervised(|| {
        let mut words = std::env::args_os().skip(1);
        match words.next() {
            Some(first) if first == EXPLORE_FLAG => explore_self::run(words.collect()),
            _ => run(&Arguments::parse().normalized()),
        }
    })
}

/// Gives the exit status of work that explores, and leaves no process of it behind.
pub(crate) fn supervised(work: impl FnOnce() -> Result<u8>) -> ExitCode {
    let status = std::panic::catch_unwind(AssertUnwindSafe(|| {
        explorer::check_stack()?;
        explorer::start_guard().context("cannot start a process")?;
        explorer::catch_interrupts().context("cannot catch Ctrl-C")?;
        work()
    }));
    explorer::kill_all();
    ExitCode::from(match status {
        Ok(Ok(status)) => status,
        Ok(Err(why)) => {
            complain(&explorer::describe(&why));
            if why.is::<Fault>() { 3 } else { 2 }
        }
        Err(_) => 3,
    })
}

fn own_name() -> &'static str {
    let is_cargos = std::env::current_exe().is_ok_and(|path| path.ends_with("cargo-c11trace"));
    if is_cargos { "cargo c11trace" } else { "c11run" }
}

fn complain(message: &str) {
    // With stderr gone, the exit status is all that is left to say.
    let _ = writeln!(io::stderr(), "{}: error: {message}", own_name());
}

fn note_idle_options(options: &sanitizer::Options) {
    if let Some(notice) = options.notice() {
        let _ = writeln!(io::stderr(), "c11run: note: {}", printable(&notice));
    }
}

fn run(arguments: &Arguments) -> Result<u8> {
    check_usage(arguments)?;
    let (program, _compiled) = arguments.program()?;
    if arguments.replay.is_none() && pass_through::asks_for_listing(&program) {
        return pass_through::run(&program);
    }
    let has_options = program.arguments.iter().any(|it| it.as_encoded_bytes().starts_with(b"-"));
    if arguments.replay.is_none() && !has_options && suite::has_harness(&program.path) {
        let mut options = arguments.clone();
        options.inputs.clear();
        let mut suite = Suite::new(options, Selection::default())?;
        let explored = suite.explore(program);
        return suite.finish(explored);
    }
    Ok(report(arguments, &investigate(arguments, program)?))
}

/// Finds the mistakes that need no program to show, before one is built.
pub(crate) fn check_usage(arguments: &Arguments) -> Result<()> {
    arguments.overlay(explorer::inherited_options()?)?;
    files::check(arguments)?;
    let settings = arguments.settings();
    match &arguments.replay {
        Some(path) if path.is_dir() => refuse_folder(arguments, path)?,
        Some(_) => {}
        None => settings.probe_output()?,
    }
    Session::open(Settings { corpus: None, ..settings }, &explorer::NoProgress).map(drop)
}

/// Explores or replays one program, as the arguments ask.
pub(crate) fn investigate(arguments: &Arguments, program: Program) -> Result<Results> {
    let progress = ProgressLine::default();
    let session = Session::open(arguments.settings(), &progress)?;
    let campaign = arguments.campaign(program, arguments.overlay(explorer::inherited_options()?)?);
    match &arguments.replay {
        None => {
            // An interpreter lists its script's folder, so that must not change with the first finding.
            let out = &arguments.settings().out;
            let is_made =
                campaign.program.has_runtime != Some(true) && std::fs::create_dir(out).is_ok();
            let results = session.explore(&campaign);
            if is_made {
                // It stays if it has anything in it.
                let _ = std::fs::remove_dir(out);
            }
            results
        }
        Some(path) => {
            let request = ReplayRequest {
                path,
                takes_own: false,
                budget: arguments.budget(),
                adjust: &|options| arguments.overlay(options),
                unfolds: arguments.gdb.is_some(),
                inspect: &|replayed| {
                    arguments.gdb.iter().try_for_each(|it| gdb::debug(replayed, it))
                },
            };
            session.replay(&campaign, &request)
        }
    }
}

fn refuse_folder(arguments: &Arguments, folder: &Path) -> Result<()> {
    let name = printable(&folder.to_string_lossy());
    ensure!(!arguments.suggest, "--suggest takes one trace");
    ensure!(arguments.gdb.is_none(), "--gdb takes one trace, and {name} is a folder");
    Ok(())
}

/// Writes the results, and gives the exit status.
pub(crate) fn report(arguments: &Arguments, results: &Results) -> u8 {
    let render = if arguments.full { render_in_full } else { render };
    let written = match (&arguments.gdb, arguments.format.renderer()) {
        (Some(_), _) => Ok(()),
        (None, Some(format)) => to_stdout(|out| render(&results.document(), format, out)),
        (None, None) => to_stdout(|out| results.write_json(out)),
    };
    let written = written.and(files::write(arguments, results));
    note_idle_options(&results.sanitizer_options().without_stand_in());
    results.errors().iter().for_each(|error| complain(error));
    match written {
        Ok(()) => results.status(),
        Err(why) => {
            complain(&format!("{why:#}"));
            if results.status() == 0 { 2 } else { results.status() }
        }
    }
}
