//! Gets the runtime into the processes that load instrumented code and were not linked with it.
//!
//! Which those are is learnt by trying. Each process has a scout preloaded, which leaves a mark if such code
//! is loaded, and the execution is then made again. `docs/internals/prebuilt-code.md` has the rest.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use c11trace_format::control::{HOSTS_VARIABLE, SCOUT};
use tempfile::TempDir;

use super::process;
use crate::text::shown;

/// Gives the folder that has the runtime's two shared libraries.
pub type Libraries = fn() -> Result<PathBuf>;

pub struct Preload {
    libraries: Libraries,
    /// Once it is on, their folder and that of the marks.
    folders: OnceLock<(PathBuf, TempDir)>,
}

impl Preload {
    pub fn new(libraries: Libraries) -> Self {
        Self { libraries, folders: OnceLock::new() }
    }

    pub fn turn_on(&self) -> Result<()> {
        if self.folders.get().is_none() {
            let libraries = (self.libraries)()?;
            ensure!(
                !libraries.as_os_str().as_encoded_bytes().iter().any(|byte| b":;".contains(byte)),
                "the loader cannot take a library from {}; set C11TRACE_CACHE to a folder with no `:` or `;`",
                shown(&libraries)
            );
            let marks = tempfile::Builder::new().prefix("c11run-").tempdir();
            let marks = marks.context("cannot make a folder; set TMPDIR")?;
            process::note_folder(marks.path());
            self.folders.get_or_init(|| (libraries, marks));
        }
        Ok(())
    }

    /// It grows whenever an execution would go otherwise than before.
    pub fn knowledge(&self) -> usize {
        let count = |(_, marks): &(_, TempDir)| marks.path().read_dir().map_or(0, Iterator::count);
        self.folders.get().map_or(0, |folders| 1 + count(folders))
    }

    pub fn surround(&self, command: &mut Command) {
        let Some((libraries, marks)) = self.folders.get() else { return };
        let before_own = |variable, first: OsString| {
            let own = env::var_os(variable).filter(|own| !own.is_empty());
            (variable, [first].into_iter().chain(own).collect::<Vec<_>>().join(":".as_ref()))
        };
        command.env(HOSTS_VARIABLE, marks.path());
        // A space ends a path in the one list, and not in the other.
        if libraries.as_os_str().as_encoded_bytes().contains(&b' ') {
            command.envs([
                before_own("LD_PRELOAD", SCOUT.into()),
                before_own("LD_LIBRARY_PATH", libraries.into()),
            ]);
        } else {
            command.envs([before_own("LD_PRELOAD", libraries.join(SCOUT).into())]);
        }
    }
}
