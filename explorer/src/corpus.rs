//! A folder of regression cases: one small trace for each finding, with its verdict beside it.
//!
//! Shards may share it, so it is locked while it is read and while a case is added.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use c11trace_analyzer::{RecordedVerdict, Symbolizer, Verdict};
use c11trace_format::Trace;
use rustix::fs::FlockOperation;

use crate::findings::Finding;
use crate::saved_trace::{SavedTrace, program_name};
use crate::text::shown;
use crate::trace_folder::TraceFolder;

pub struct Corpus {
    folder: TraceFolder,
    /// By real path. A case that has moved in the program is there with no trace.
    cases: BTreeMap<PathBuf, Option<(PathBuf, SavedTrace)>>,
}

/// Where a finding is in the corpus.
pub enum Kept {
    Already(PathBuf),
    Added(PathBuf),
}

fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

impl Corpus {
    /// Reads it before the exploration, so that a damaged trace shows before any work.
    pub fn open(path: &Path, symbolizer: &mut Symbolizer) -> Result<Self> {
        let mut corpus = Self { folder: TraceFolder::at(path), cases: BTreeMap::new() };
        corpus.folder.probe("--corpus")?;
        let _lock = corpus.lock();
        corpus
            .read_new(symbolizer, false)
            .context("the corpus has a trace to restore or remove")?;
        Ok(corpus)
    }

    /// A file system that has no locks may get a finding twice.
    fn lock(&self) -> Option<File> {
        File::open(self.folder.path())
            .ok()
            .filter(|folder| rustix::fs::flock(folder, FlockOperation::LockExclusive).is_ok())
    }

    /// Later on, a trace with no verdict is no case: it is there because `--out` names the same folder.
    fn read_new(&mut self, symbolizer: &mut Symbolizer, needs_verdict: bool) -> Result<()> {
        for path in self.folder.traces()? {
            let is_case = !needs_verdict || RecordedVerdict::path_beside(&path).exists();
            if is_case && !self.cases.contains_key(&real(&path)) {
                let saved = SavedTrace::read(&path, symbolizer)?;
                self.cases.insert(real(&path), Some((path, saved)));
            }
        }
        Ok(())
    }

    /// Has a case no longer count as holding its findings.
    pub fn pass_over(&mut self, case: &Path) {
        self.cases.insert(real(case), None);
    }

    /// The trace that holds a finding already.
    pub fn holder(&self, Finding { entry, modules, .. }: &Finding) -> Option<PathBuf> {
        let report = &entry.report;
        // A finding with no place in the source, such as an exit status, looks alike in any program.
        let placed = report.sites.iter().any(|site| site.stack.user_frame().is_some());
        let holds = |saved: &SavedTrace| {
            saved.shows(report, modules)
                && (placed || program_name(&saved.trace().modules) == program_name(modules))
        };
        self.cases.values().flatten().find(|(_, saved)| holds(saved)).map(|(path, _)| path.clone())
    }

    /// Adds both files or neither, unless another process has just added the finding.
    pub fn add(
        &mut self,
        found: &Finding,
        (trace, verdict): (&Trace<'_>, &Verdict),
        symbolizer: &mut Symbolizer,
    ) -> Result<Kept> {
        let context = format!("cannot add to the corpus in {}", shown(self.folder.path()));
        fs::create_dir_all(self.folder.path()).context(context.clone())?;
        let _lock = self.lock();
        self.read_new(symbolizer, true).context(context.clone())?;
        if let Some(holder) = self.holder(found) {
            return Ok(Kept::Already(holder));
        }
        let saved = self.folder.save(&found.stem(), |file| trace.save(BufWriter::new(file)));
        let path = saved.context(context.clone())?;
        if let Err(why) = RecordedVerdict::of(trace, verdict).write_beside(&path) {
            // The error that matters is the first.
            let _ = [RecordedVerdict::path_beside(&path), path].map(fs::remove_file);
            return Err(why).context(context);
        }
        self.read_new(symbolizer, true)?;
        Ok(Kept::Added(path))
    }
}
