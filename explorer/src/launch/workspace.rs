//! Starts each execution clean, for a test that writes files.

use std::ffi::OsString;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::printable;
use c11trace_format::options;
use tempfile::TempDir;

use super::descendants::temporary_folder;
use crate::text::shown;

/// What is done before each execution.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reset {
    /// Whether each job's executions run in a folder of their own, which is emptied first.
    pub private_folder: bool,
    /// A folder whose contents are then copied there.
    pub template: Option<PathBuf>,
    /// A shell command to run last, in the folder where the execution will.
    pub before: Option<OsString>,
}

impl Reset {
    /// The flags that ask `c11run` for the same.
    pub(super) fn flags(&self) -> Vec<OsString> {
        let flag =
            |name: &str, value: &std::ffi::OsStr| OsString::from_iter([name.as_ref(), value]);
        let folder = match &self.template {
            Some(template) => Some(flag("--private-folder=", template.as_os_str())),
            None => self.private_folder.then(|| "--private-folder".into()),
        };
        folder.into_iter().chain(self.before.iter().map(|line| flag("--before=", line))).collect()
    }
}

/// Where one job's executions run.
pub struct Workspace {
    reset: Reset,
    folder: Option<TempDir>,
}

impl Workspace {
    pub fn new(reset: &Reset) -> Result<Self> {
        let folder = reset.private_folder.then(|| temporary_folder("c11run-files-")).transpose();
        Ok(Self {
            reset: reset.clone(),
            folder: folder.context("cannot make a private folder; set TMPDIR")?,
        })
    }

    /// Whether anything is done between two executions.
    pub fn is_reset(&self) -> bool {
        self.reset != Reset::default()
    }

    /// Makes a command run there, with its temporary files there too.
    pub fn enter(&self, command: &mut Command) {
        if let Some(folder) = &self.folder {
            command.current_dir(folder).env("PWD", folder.path()).env("TMPDIR", folder.path());
        }
    }

    pub fn reset(&self) -> Result<()> {
        if let Some(folder) = &self.folder {
            empty(folder.path())
                .with_context(|| format!("cannot empty {}", shown(folder.path())))?;
            if let Some(template) = &self.reset.template {
                let context = || format!("cannot copy {} for --private-folder", shown(template));
                copy_contents(template, folder.path()).with_context(context)?;
            }
        }
        let Some(line) = &self.reset.before else { return Ok(()) };
        let mut command = Command::new("/bin/sh");
        self.enter(&mut command);
        command.arg("-c").arg(line).env(options::VARIABLE, "trace=/dev/null").stdin(Stdio::null());
        let done = command.output().context("cannot run the command of --before")?;
        let said = printable(String::from_utf8_lossy(&done.stderr).trim_end());
        ensure!(done.status.success(), "the command of --before ended ({}): {said}", done.status);
        Ok(())
    }
}

/// Links are removed and never followed.
fn empty(folder: &Path) -> io::Result<()> {
    // A test may have taken its own rights away.
    fs::set_permissions(folder, fs::Permissions::from_mode(0o700))?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            empty(&entry.path())?;
            fs::remove_dir(entry.path())?;
        } else {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

fn copy_contents(from: &Path, to: &Path) -> io::Result<()> {
    if to.starts_with(from.canonicalize()?) {
        return Err(io::Error::other("the copy would be inside it; set TMPDIR to another folder"));
    }
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (kind, copy) = (entry.file_type()?, to.join(entry.file_name()));
        if kind.is_dir() {
            fs::create_dir(&copy)?;
            copy_contents(&entry.path(), &copy)?;
        } else if kind.is_symlink() {
            symlink(entry.path().read_link()?, copy)?;
        } else if kind.is_file() {
            fs::copy(entry.path(), copy)?;
        }
    }
    Ok(())
}
