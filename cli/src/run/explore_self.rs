//! `explore=N`: the front for a program that has handed itself over, and whose caller is a test
//! runner that knows nothing of c11trace. It must look to that caller like the program itself.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;

use anyhow::{Context, Result, bail, ensure};
use c11trace_analyzer::{Format, render, render_in_full};
use c11trace_explorer::{self as explorer, Campaign, NoProgress, Results, Session};
use c11trace_format::options;
use clap::Parser;

use super::arguments::Arguments;
use super::{complain, listing, note_idle_options};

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
    // The runner may have tests going side by side already, and this one may write to a fixed path.
    let runs = inherited.explore.to_string();
    let start = ["c11run", "--runs", &runs, "--jobs", "1"].map(OsString::from);
    let line = start.into_iter().chain(flags.into_iter().map(OsString::from));
    let line = line.chain([path.clone(), "--".into()]).chain(rest.iter().cloned());
    let arguments = Arguments::try_parse_from(line).unwrap_or_else(|why| why.exit());
    ensure!(
        arguments.replay.is_none(),
        "a program that explores itself cannot --replay; use c11run"
    );

    let (program, _) = arguments.program()?;
    let program = program.called(zeroth);
    if listing::is_asked_for(&program) {
        return listing::pass_through(&program);
    }
    let usual = arguments.campaign(program, arguments.overlay(inherited)?);
    let campaign = Campaign { stands_in: true, ..usual };
    let results = Session::open(arguments.settings(), &NoProgress)?.explore(&campaign)?;

    let mut own_status = 0;
    if let Some(shown) = results.shown_execution() {
        // Whoever has closed either stream did not want it.
        let _ = io::stdout().write_all(&shown.stdout).and_then(|()| io::stdout().flush());
        let _ = io::stderr().write_all(&shown.stderr);
        own_status =
            shown.status.code().or(shown.status.signal().map(|signal| 128 + signal)).unwrap_or(0)
                as u8;
    }
    let sanitizer = results.sanitizer_options();
    note_idle_options(&sanitizer);
    let written = write_report(&arguments, &results, sanitizer.log_path.as_deref());
    results.errors().iter().for_each(|error| complain(error));
    written?;
    Ok(match results.status() {
        0 => own_status,
        1 => sanitizer.exitcode.unwrap_or(FINDING),
        incomplete => incomplete,
    })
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
