//! A folder of regression cases: one small trace for each finding, with its verdict beside it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use c11trace_analyzer::{RecordedVerdict, Report, Symbolizer};

use crate::judge::Case;
use crate::saved_trace::{SavedTrace, program_name};
use crate::text::shown;
use crate::trace_folder::TraceFolder;

pub struct Corpus {
    folder: TraceFolder,
    cases: Vec<(PathBuf, SavedTrace)>,
}

impl Corpus {
    /// Reads it before the exploration, which may save its own traces in the same place.
    pub fn open(path: &Path, symbolizer: &mut Symbolizer) -> Result<Self> {
        let folder = TraceFolder::at(path);
        folder.probe("--corpus")?;
        let read = |path: PathBuf| SavedTrace::read(&path, symbolizer).map(|saved| (path, saved));
        let cases = folder.traces()?.into_iter().map(read).collect::<Result<_>>();
        Ok(Self { folder, cases: cases.context("the corpus has a trace to restore or remove")? })
    }

    /// The trace that holds this finding of `case` already.
    pub fn holder(&self, report: &Report, case: &Case) -> Option<&Path> {
        let trace = case.trace();
        // A finding with no place in the source, such as an exit status, looks alike in any program.
        let placed = report.sites.iter().any(|site| site.stack.user_frame().is_some());
        let holds = |saved: &SavedTrace| {
            saved.shows(report, &trace)
                && (placed || program_name(&saved.trace()) == program_name(&trace))
        };
        self.cases.iter().find(|(_, saved)| holds(saved)).map(|(path, _)| &**path)
    }

    /// Adds both files or neither.
    pub fn add(&mut self, stem: &str, case: &Case, symbolizer: &mut Symbolizer) -> Result<PathBuf> {
        let context = || format!("cannot add to the corpus in {}", shown(self.folder.path()));
        let path = self.folder.save(stem, |file| case.write(file)).with_context(context)?;
        if let Err(why) = case.recorded_verdict().write_beside(&path) {
            // The error that matters is the first.
            let _ = [RecordedVerdict::path_beside(&path), path].map(fs::remove_file);
            return Err(why).with_context(context);
        }
        self.cases.push((path.clone(), SavedTrace::read(&path, symbolizer)?));
        Ok(path)
    }
}
