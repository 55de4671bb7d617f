//! Finds the traces under some paths.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

/// The end of a trace's file name, after the dot.
pub const TRACE_EXTENSION: &str = "c11trace";

/// The result of a search for files.
#[derive(Default)]
pub struct FoundFiles {
    /// Each once, in a fixed order.
    pub files: Vec<PathBuf>,
    /// The folders that could not be searched.
    pub errors: Vec<String>,
}

impl FoundFiles {
    /// The named files, and those with this extension anywhere under the named folders.
    pub fn under(paths: &[PathBuf], extension: &str) -> Self {
        let mut found = Self::default();
        for path in paths {
            if path.is_dir() {
                found.search(path, extension);
            } else {
                found.files.push(path.clone());
            }
        }
        let mut seen = HashSet::new();
        found
            .files
            .retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
        found
    }

    /// Links to folders are not followed, since they can form a loop.
    fn search(&mut self, folder: &Path, extension: &str) {
        let mut entries: Vec<fs::DirEntry> = match fs::read_dir(folder).and_then(Iterator::collect)
        {
            Ok(entries) => entries,
            Err(why) => return self.errors.push(format!("{}: {why}", folder.display())),
        };
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                self.search(&path, extension);
            } else if path.extension().is_some_and(|found| found == extension) {
                self.files.push(path);
            }
        }
    }
}
