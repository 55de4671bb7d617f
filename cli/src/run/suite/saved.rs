//! The traces that `--replay` names, each with the test that it is of.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use c11trace_explorer::{FoundFiles, Program, TRACE_EXTENSION};
use c11trace_format::{Header, MappedFile, Trace};

use super::test_list::target_name;

struct Saved {
    path: PathBuf,
    /// The name of its executable, and its [target](Program::target).
    name: String,
    target: String,
    /// Nothing for a program that has no harness.
    test: Option<String>,
    is_taken: bool,
}

pub struct SavedTraces(Vec<Saved>);

impl SavedTraces {
    /// `path` is a trace or a folder of them.
    pub fn read(path: &Path) -> Result<Self> {
        let FoundFiles { files, errors } = FoundFiles::under(&[path.into()], TRACE_EXTENSION);
        ensure!(errors.is_empty(), "{}", errors.join("; "));
        ensure!(!files.is_empty(), "{} holds no trace; add some with --corpus", path.display());
        let read = |path: &PathBuf| -> Result<Saved> {
            let bytes = MappedFile::open(path)?;
            let Trace { header: Header { command, .. }, origin, .. } = Trace::open(&bytes)?;
            let zeroth = command.first().map_or(OsStr::new(""), |word| OsStr::from_bytes(word));
            let test = match &command[..] {
                [_, flag, name] if flag == b"--exact" => Some(String::from_utf8_lossy(name).into()),
                _ => None,
            };
            let (name, target) =
                (target_name(Path::new(zeroth)), origin.unwrap_or_default().target);
            Ok(Saved { path: path.clone(), name, target, test, is_taken: false })
        };
        let read = |path| read(path).with_context(|| format!("cannot read {}", path.display()));
        files.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// Those of one test, or of a whole program. One that does not know its package goes to each that fits.
    pub fn take(&mut self, program: &Program, test: Option<&str>) -> Vec<PathBuf> {
        let name = target_name(&program.path);
        let fits = |saved: &&mut Saved| {
            let is_unknown = saved.target.is_empty() || program.target().is_empty();
            saved.name == name
                && saved.test.as_deref() == test
                && (is_unknown || saved.target == program.target())
        };
        let take = |saved: &mut Saved| {
            saved.is_taken = true;
            saved.path.clone()
        };
        self.0.iter_mut().filter(fits).map(take).collect()
    }

    /// A clause for each that no test has taken.
    pub fn unclaimed(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|saved| !saved.is_taken).map(
            |Saved { path, name, target, test, .. }| {
                let test = test.as_ref().map(|name| format!("{name} in ")).unwrap_or_default();
                let program = if target.is_empty() { name } else { target };
                format!("{} was not replayed: this run has no {test}{program}", path.display())
            },
        )
    }
}
