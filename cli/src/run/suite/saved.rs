//! The traces that `--replay` names, each with the test that it is of.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use c11trace_explorer::{FoundFiles, TRACE_EXTENSION};
use c11trace_format::{MappedFile, Trace};

use super::test_list::target_name;

struct Saved {
    path: PathBuf,
    target: String,
    /// Nothing for a program that has no harness.
    test: Option<String>,
}

/// Those that no test has taken yet.
pub struct SavedTraces(Vec<Saved>);

impl SavedTraces {
    /// `path` is a trace or a folder of them.
    pub fn read(path: &Path) -> Result<Self> {
        let FoundFiles { files, errors } = FoundFiles::under(&[path.into()], TRACE_EXTENSION);
        ensure!(errors.is_empty(), "{}", errors.join("; "));
        ensure!(!files.is_empty(), "{} holds no trace; add some with --corpus", path.display());
        let read = |path: &PathBuf| -> Result<Saved> {
            let bytes = MappedFile::open(path)?;
            let command = Trace::open(&bytes)?.header.command;
            let zeroth = command.first().map_or(OsStr::new(""), |word| OsStr::from_bytes(word));
            let test = match &command[..] {
                [_, flag, name] if flag == b"--exact" => Some(String::from_utf8_lossy(name).into()),
                _ => None,
            };
            Ok(Saved { path: path.clone(), target: target_name(Path::new(zeroth)), test })
        };
        let read = |path| read(path).with_context(|| format!("cannot read {}", path.display()));
        files.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// Those of one test, or of a whole program.
    pub fn take(&mut self, target: &str, test: Option<&str>) -> Vec<PathBuf> {
        let fits = |saved: &mut Saved| saved.target == target && saved.test.as_deref() == test;
        self.0.extract_if(.., fits).map(|saved| saved.path).collect()
    }

    /// A clause for each that is left.
    pub fn unclaimed(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|Saved { path, target, test }| {
            let test = test.as_ref().map(|name| format!("{name} in ")).unwrap_or_default();
            format!("{} was not replayed: this run has no {test}{target}", path.display())
        })
    }
}
