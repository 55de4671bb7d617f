//! Explores each test of Rust's test programs by itself, with a line for each as `cargo test` prints.

mod report;
mod saved;
mod selection;
mod test_list;

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::printable;
use c11trace_explorer::{self as explorer, LineCoverage, Program, Seeds, Shard};

use crate::analyze::output::{OutputFormat, counted};
use crate::run::{self, Arguments, files};
use report::{Explored, Report};
use saved::SavedTraces;
pub use selection::Selection;
use test_list::Test;
pub use test_list::{has_harness, target_name};

/// All the tests of one command.
pub struct Suite {
    options: Arguments,
    selection: Selection,
    /// With `--replay`.
    saved: Option<SavedTraces>,
    report: Report,
    /// By `--fail-fast`.
    is_stopped: bool,
    /// That of all the tests.
    coverage: LineCoverage,
}

impl Suite {
    /// Finds what is wrong with the options, before anything is built. Their inputs are filters.
    pub fn new(mut options: Arguments, selection: Selection) -> Result<Self> {
        run::check_usage(&options)?;
        // One seed for all the tests, so that one flag repeats the run.
        let given = options.seed.or(options.overlay(explorer::inherited_options()?)?.seed);
        options.seed = Some(Seeds::new(given, Shard::default()).base);
        let saved = options.replay.as_deref().map(SavedTraces::read).transpose()?;
        Ok(Self {
            options,
            selection,
            saved,
            report: Report::default(),
            is_stopped: false,
            coverage: LineCoverage::default(),
        })
    }

    pub fn options(&self) -> &Arguments {
        &self.options
    }

    /// Notes something that `cargo test` would have run.
    pub fn skip(&mut self, clause: String) {
        if !self.report.notes.contains(&clause) {
            self.report.notes.push(clause);
        }
    }

    /// The program's arguments are the filters that cargo gave it.
    pub fn explore(&mut self, mut program: Program) -> Result<()> {
        if self.is_stopped {
            return Ok(());
        }
        // Cargo passes `--quiet` on.
        program.arguments.retain(|word| !word.as_encoded_bytes().starts_with(b"-"));
        let given = self.options.inputs.iter().map(|input| input.as_os_str().to_owned());
        let filters = std::mem::take(&mut program.arguments).into_iter().chain(given);
        let filters: Vec<String> = filters.map(|it| it.to_string_lossy().into_owned()).collect();
        let target = target_name(&program.path);
        let has_harness = test_list::has_harness(&program.path);
        let tests = match has_harness {
            true => test_list::tests(&program)?,
            false => vec![Test { name: target.clone(), should_panic: false, ignored: None }],
        };

        let mut chosen = Vec::new();
        for test in &tests {
            let name = has_harness.then_some(test.name.as_str());
            let traces = self.saved.as_mut().map(|saved| saved.take(&program, name));
            if self.selection.admits(test, &filters)
                && traces.as_ref().is_none_or(|it| !it.is_empty())
            {
                chosen.push((test, traces));
            }
        }
        self.report.filtered_out += tests.len() - chosen.len();
        if self.selection.list {
            chosen.iter().for_each(|(test, _)| self.say(&format!("{}: test", test.name)));
            return Ok(());
        }
        self.say("");
        self.say(&format!("running {}", counted(chosen.len(), "test")));
        for (test, traces) in chosen {
            let start = format!(
                "test {}{} ...",
                test.name,
                if test.should_panic { " - should panic" } else { "" }
            );
            let is_wanted =
                self.selection.ignored || self.selection.include_ignored || traces.is_some();
            if let Some(reason) = test.ignored.as_ref().filter(|_| !is_wanted) {
                self.say(format!("{start} ignored, {reason}").trim_end_matches([',', ' ']));
                self.report.ignored += 1;
                continue;
            }
            program.arguments = match has_harness {
                true => vec!["--exact".into(), test.name.clone().into()],
                false => self.options.arguments.clone(),
            };
            for replay in traces.map_or(vec![None], |it| it.into_iter().map(Some).collect()) {
                let mut options = self.options.clone();
                (options.replay, options.is_one_test, options.is_patient) = (replay, true, true);
                ensure!(
                    options.patch.is_none() || self.report.tests.is_empty(),
                    "--patch takes one test, since an order that one can do without may be needed by another"
                );
                let results = run::investigate(&options, program.clone());
                let results = results.with_context(|| format!("cannot explore {}", test.name))?;
                results.line_coverage().inspect(|it| self.coverage.add(it));
                options.patch.iter().try_for_each(|path| files::write_patch(path, &results))?;
                let explored = Explored::new(&target, &test.name, &results)?;
                self.say(&format!("{start} {}", explored.verdict()));
                self.report.tests.push(explored);
                ensure!(!explorer::interrupted(), "interrupted");
                if self.options.fail_fast && results.status() == 1 {
                    self.is_stopped = true;
                    self.skip(format!("--fail-fast left out the tests after {}", test.name));
                    return Ok(());
                }
            }
        }
        self.say("");
        Ok(())
    }

    /// Writes the report, and gives the exit status. `ended` says whether every program was seen.
    pub fn finish(mut self, ended: Result<()>) -> Result<u8> {
        match ended {
            Err(why) if self.report.tests.is_empty() => return Err(why),
            Err(why) => self.report.error = Some(why),
            Ok(()) if self.selection.list => return Ok(0),
            Ok(()) => {}
        }
        if let Some(saved) = &self.saved {
            let unclaimed: Vec<String> = saved.unclaimed().collect();
            ensure!(
                !self.report.tests.is_empty(),
                "no test was replayed. {}",
                unclaimed.join("; ")
            );
            self.report.notes.extend(unclaimed);
        }
        if let Some(path) = &self.options.coverage {
            self.report
                .notes
                .extend(self.coverage.summary().map(|it| it.trim_end_matches('.').to_owned()));
            self.report.error =
                self.report.error.or(files::write_coverage(path, &self.coverage).err());
        }
        Ok(self.report.write(&self.options))
    }

    /// Any format but text has stdout to itself.
    fn say(&self, line: &str) {
        let line = printable(line);
        // A reader that has gone does not stop the tests.
        let _ = match self.options.format {
            OutputFormat::Text => writeln!(io::stdout(), "{line}"),
            _ => writeln!(io::stderr(), "{line}"),
        };
    }
}
