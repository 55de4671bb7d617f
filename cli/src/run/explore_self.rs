//! `explore=`: the front for a program that has handed itself over, and whose caller is a test
//! runner that knows nothing of c11trace. It must look to that caller like the program itself.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use c11trace_analyzer::{Format, Report, render, render_in_full};
use c11trace_explorer::{self as explorer, Campaign, Progress, ReplayRequest, Results, Session};
use c11trace_format::options::{self, Extent};
use clap::Parser;

use super::arguments::Arguments;
use super::progress::first_sight;
use super::{complain, note_idle_options, pass_through};
use crate::analyze::output::OutputFormat;

/// The status after a finding, which is ThreadSanitizer's.
const FINDING: u8 = 66;

/// `words` are the program's path, and then its own `argv`.
pub fn run(words: Vec<OsString>) -> Result<u8> {
    let [path, zeroth, rest @ ..] = &words[..] else {
        bail!("only an instrumented program may give this flag")
    };
    let inherited = explorer::inherited_options()?;
    let flags = shell_words::split(&inherited.c11run);
    let flags = flags.with_context(|| format!("cannot use `c11run` in {}", options::VARIABLE))?;
    let budget = match inherited.explore.unwrap_or(Extent::Runs(1)) {
        Extent::Runs(runs) => format!("--runs={runs}"),
        Extent::Time(time) => format!("--time={}", time.as_secs_f64()),
    };
    // The runner may have tests going side by side already, and this one may write to a fixed path.
    let start = ["c11run", &budget, "--jobs", "1"].map(OsString::from);
    let line = start.into_iter().chain(flags.into_iter().map(OsString::from));
    let line = line.chain([path.clone(), "--".into()]).chain(rest.iter().cloned());
    let mut arguments = Arguments::try_parse_from(line).unwrap_or_else(|why| why.exit());
    arguments.is_patient = matches!(inherited.explore, Some(Extent::Time(_)));

    let (program, _) = arguments.program()?;
    let program = program.called(zeroth);
    if pass_through::asks_for_listing(&program) {
        return pass_through::run(&program);
    }
    let usual = arguments.campaign(program, arguments.overlay(inherited)?);
    let campaign = Campaign { stands_in: true, ..usual };
    let progress = FirstSights(arguments.format == OutputFormat::Text);
    let session = Session::open(arguments.settings(), &progress)?;
    let results = match &arguments.replay {
        None => {
            campaign.program.input.relay_once();
            session.explore(&campaign)?
        }
        Some(path) => {
            let (adjust, inspect) =
                (&|options| arguments.overlay(options), &|_: &explorer::Replayed<'_>| Ok(()));
            let request = ReplayRequest {
                path,
                takes_own: true,
                budget: None,
                adjust,
                unfolds: false,
                inspect,
            };
            session.replay(&campaign, &request)?
        }
    };

    let shown = results.shown_execution();
    if let Some(shown) = shown {
        // Whoever has closed either stream did not want it.
        let _ = io::stdout().write_all(&shown.stdout).and_then(|()| io::stdout().flush());
        let _ = io::stderr().write_all(&shown.stderr);
    }
    let sanitizer = results.sanitizer_options();
    note_idle_options(&sanitizer);
    let written = write_report(&arguments, &results, sanitizer.log_path.as_deref());
    results.errors().iter().for_each(|error| complain(error));
    written.and(super::files::write(&arguments, &results))?;
    Ok(match results.status() {
        // The runner may want its output, or its work.
        0 if arguments.replay.is_some() => pass_through::run_plainly(&campaign)?,
        0 => shown.map_or(0, |shown| pass_through::as_shell_has_it(shown.status)),
        1 => sanitizer.exitcode.unwrap_or(FINDING),
        incomplete => incomplete,
    })
}

/// Tells the runner's log of each finding at once, unless that must hold a report in another format alone.
struct FirstSights(bool);

impl Progress for FirstSights {
    fn show(&self, _: &'static str, _: f64, _: String) {}

    fn found(&self, report: &Report, trace: Option<&Path>) {
        if self.0 {
            let _ = writeln!(io::stderr(), "c11run: {}", first_sight(report, trace));
        }
    }

    fn clear(&self) {}
}

fn write_report(arguments: &Arguments, results: &Results, log_path: Option<&str>) -> Result<()> {
    let out: Box<dyn Write> = match log_path {
        None | Some("stderr") => Box::new(io::stderr()),
        Some("stdout") => Box::new(io::stdout()),
        Some(prefix) => {
            let path = format!("{prefix}.{}", std::process::id());
            Box::new(
                File::create(&path)
                    .with_context(|| format!("cannot create the log_path {path}"))?,
            )
        }
    };
    let mut out = io::BufWriter::new(out);
    let render = if arguments.full { render_in_full } else { render };
    let written = match arguments.format.renderer() {
        // A runner's log is no terminal, whatever stdout is.
        Some(Format::Text { .. }) => {
            render(&results.document(), Format::Text { colour: false }, &mut out)
        }
        Some(format) => render(&results.document(), format, &mut out),
        None => results.write_json(&mut out),
    };
    written.and_then(|()| out.flush()).context("cannot write the report")
}
