//! The files that `--coverage` and `--patch` ask for.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::printable;
use c11trace_explorer::{LineCoverage, Results};

use super::Arguments;

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", printable(&path.to_string_lossy()))
}

/// Fails now, and not after the exploration, if one has no folder.
pub fn check(arguments: &Arguments) -> Result<()> {
    for path in arguments.coverage.iter().chain(&arguments.patch) {
        let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
        ensure!(
            folder.is_none_or(Path::is_dir),
            "{}: its folder does not exist",
            cannot_write(path)
        );
    }
    Ok(())
}

/// Those of one program's results.
pub fn write(arguments: &Arguments, results: &Results) -> Result<()> {
    let mut coverage = arguments.coverage.iter().zip(results.line_coverage());
    coverage.try_for_each(|(path, lines)| write_coverage(path, lines))?;
    arguments.patch.iter().try_for_each(|path| write_patch(path, results))
}

/// In a folder it gets a new name, so that the tests of a suite keep a file each.
pub fn write_coverage(path: &Path, coverage: &LineCoverage) -> Result<()> {
    let in_folder = || {
        let (mut file, _) = tempfile::Builder::new()
            .prefix("atomics-")
            .suffix(".info")
            .tempfile_in(path)?
            .keep()?;
        file.write_all(coverage.lcov().as_bytes())
    };
    (if path.is_dir() { in_folder() } else { fs::write(path, coverage.lcov()) })
        .with_context(|| cannot_write(path))
}

pub fn write_patch(path: &Path, results: &Results) -> Result<()> {
    let (patch, left) = results.patch();
    if !left.is_empty() {
        eprintln!(
            "c11run: note: the patch leaves out {}, where no order is spelt out",
            printable(&left.join(", "))
        );
    }
    fs::write(path, patch).with_context(|| cannot_write(path))
}
