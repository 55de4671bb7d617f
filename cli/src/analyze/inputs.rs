//! Finds the traces that the command line names, and checks them.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use c11trace_analyzer::{Checks, Verdict, check};
use c11trace_explorer::FoundFiles;
pub use c11trace_explorer::TRACE_EXTENSION;
use c11trace_format::{MappedFile, Trace};
use rayon::prelude::*;

/// How many traces are examined before their results are merged and their reports dropped.
const BATCH: usize = 128;

/// Files to read, each once and in a fixed order.
#[derive(Default)]
pub struct Inputs {
    pub files: Vec<PathBuf>,
    /// The folders that could not be searched.
    pub errors: Vec<String>,
}

impl Inputs {
    /// The named files, and those with this extension anywhere under the named folders.
    pub fn find(paths: &[PathBuf], extension: &str) -> Self {
        let FoundFiles { files, errors } = FoundFiles::under(paths, extension);
        Self { files, errors }
    }

    /// Does `work` for each file, on all cores if `parallel`, and gives the results in order.
    pub fn map<T: Send>(
        &self,
        parallel: bool,
        work: impl Fn(&Path) -> T + Sync,
    ) -> impl Iterator<Item = (&Path, T)> {
        let results = self.files.chunks(BATCH).flat_map(move |batch| -> Vec<T> {
            if parallel && batch.len() > 1 {
                batch.par_iter().map(|path| work(path)).collect()
            } else {
                batch.iter().map(|path| work(path)).collect()
            }
        });
        self.files.iter().map(PathBuf::as_path).zip(results)
    }
}

/// Checks the trace at `path` and lends it to `then`.
///
/// # Errors
/// A message that names the file, if not even its header can be read.
pub fn examine<T>(
    path: &Path,
    checks: Checks,
    then: impl FnOnce(&Trace<'_>, &Verdict) -> T,
) -> Result<T, String> {
    let bytes = MappedFile::open(path).map_err(|why| about(path, why))?;
    let trace = Trace::open_mapped(&bytes).map_err(|why| about(path, why))?;
    Ok(then(&trace, &check(&trace, checks)))
}

/// A message that names a file.
pub fn about(path: &Path, message: impl Display) -> String {
    format!("{}: {message}", path.display())
}
