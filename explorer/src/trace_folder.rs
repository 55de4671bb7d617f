//! A folder that receives traces. It is made only when needed, and no file in it is ever replaced.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use c11trace_analyzer::{RecordedVerdict, printable};

use crate::files::{FoundFiles, TRACE_EXTENSION};
use crate::text::shown;

const LONGEST_STEM: usize = 120;

pub struct TraceFolder(PathBuf);

impl TraceFolder {
    pub fn at(path: &Path) -> Self {
        Self(path.into())
    }

    /// Fails now, and not after an hour's exploration, if nothing could be saved here.
    pub fn probe(&self, flag: &str) -> Result<()> {
        let path = self.path();
        let nearest = path.ancestors().find(|folder| folder.symlink_metadata().is_ok());
        match tempfile::tempfile_in(nearest.unwrap_or(Path::new("."))) {
            // Room may be made in the meantime, and the report is of use without its traces.
            Err(why) if why.kind() == io::ErrorKind::StorageFull => {}
            probe => drop(probe.with_context(|| {
                format!("cannot write to {}; name another folder with {flag}", shown(path))
            })?),
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The traces in it and below it, in order of name.
    pub fn traces(&self) -> Result<Vec<PathBuf>> {
        if !self.0.is_dir() {
            return Ok(Vec::new());
        }
        let FoundFiles { files, errors } =
            FoundFiles::under(std::slice::from_ref(&self.0), TRACE_EXTENSION);
        ensure!(errors.is_empty(), "{}", printable(&errors.join("; ")));
        Ok(files)
    }

    /// Fills a new file whose name starts like `stem`. A failure leaves no part of it.
    pub fn save(
        &self,
        stem: &str,
        fill: impl FnOnce(File) -> io::Result<()>,
    ) -> io::Result<PathBuf> {
        fs::create_dir_all(&self.0)?;
        let (path, file) = self.create(stem)?;
        let saved = fill(file);
        if saved.is_err() {
            // The error that matters is the first.
            let _ = fs::remove_file(&path);
        }
        saved.map(|()| path)
    }

    fn create(&self, stem: &str) -> io::Result<(PathBuf, File)> {
        let tame = |letter: char| {
            if letter.is_ascii_alphanumeric() || letter == '-' { letter } else { '_' }
        };
        let stem: String = stem.chars().map(tame).collect();
        let stem = stem[stem.len().saturating_sub(LONGEST_STEM)..].trim_start_matches('-');
        let mut path = self.0.join(format!("{stem}.{TRACE_EXTENSION}"));
        let mut copy = 1;
        loop {
            // A verdict that has lost its trace keeps the name taken.
            let created = match RecordedVerdict::path_beside(&path).symlink_metadata() {
                Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
                Err(_) => File::create_new(&path),
            };
            match created {
                Err(why) if why.kind() == io::ErrorKind::AlreadyExists => copy += 1,
                created => return Ok((path, created?)),
            }
            path = self.0.join(format!("{stem}.{copy}.{TRACE_EXTENSION}"));
        }
    }
}
