//! Reads the source files that a program's own debug information names.

use std::fs::{self, File};
use std::io::Read;
use std::time::SystemTime;

const MOST_FILE_BYTES: u64 = 32 << 20;
/// Generated code can have very long lines, and a saved trace has limited room.
const MOST_LINE_CHARS: usize = 400;

/// A source file as it is now.
pub struct Source {
    modified: Option<SystemTime>,
    lines: Vec<Box<str>>,
}

impl Source {
    /// Reads a regular file of bounded size. Files of the kernel, which may block, have size 0.
    pub fn read(path: &str) -> Option<Self> {
        let about = fs::metadata(path).ok()?;
        if !about.is_file() || !(1..=MOST_FILE_BYTES).contains(&about.len()) {
            return None;
        }
        let mut bytes = Vec::new();
        File::open(path).ok()?.take(about.len()).read_to_end(&mut bytes).ok()?;
        Some(Self::of(&String::from_utf8_lossy(&bytes), about.modified().ok()))
    }

    pub fn of(text: &str, modified: Option<SystemTime>) -> Self {
        let lines = text.trim_start_matches('\u{feff}').lines();
        let lines = lines.map(|line| line.chars().take(MOST_LINE_CHARS).collect()).collect();
        Self { modified, lines }
    }

    /// Whether it was changed after this time, if that is known.
    pub fn is_newer_than(&self, built: Option<SystemTime>) -> bool {
        self.modified.zip(built).is_some_and(|(modified, built)| modified > built)
    }

    /// The line with this number, from 1.
    pub fn line(&self, number: u32) -> Option<&str> {
        self.lines.get(number.checked_sub(1)? as usize).map(AsRef::as_ref)
    }
}
