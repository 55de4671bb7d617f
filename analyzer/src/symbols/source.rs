//! Reads the source files that a program's own debug information names.

use std::fs::{self, File};
use std::io::Read;
use std::time::SystemTime;

use crate::encoding::decode;

const MOST_FILE_BYTES: u64 = 32 << 20;
/// Generated code can have very long lines, and a saved trace has limited room.
const MOST_LINE_CHARS: usize = 400;

/// A source file as it is now.
pub struct Source {
    modified: Option<SystemTime>,
    lines: Vec<Box<str>>,
    /// Whether each letter was one byte.
    is_latin: bool,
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
        Some(Self::of(&bytes, about.modified().ok()))
    }

    pub fn of(bytes: &[u8], modified: Option<SystemTime>) -> Self {
        let cut = |line: &str| line.chars().take(MOST_LINE_CHARS).collect();
        let (lines, is_latin) =
            (decode(bytes).lines().map(cut).collect(), str::from_utf8(bytes).is_err());
        Self { modified, lines, is_latin }
    }

    /// A compiler's column, as the byte of the line in UTF-8.
    pub fn column(&self, line: u32, column: u32) -> u32 {
        let text = self.line(line).filter(|_| self.is_latin).unwrap_or_default();
        let before = text.chars().take(column.saturating_sub(1) as usize);
        column + before.filter(|letter| !letter.is_ascii()).count() as u32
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
