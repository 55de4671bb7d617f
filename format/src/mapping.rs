//! Maps a file into memory. This is the crate's only `unsafe`.

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::path::Path;

use memmap2::{Mmap, UncheckedAdvice};

/// The bytes of a regular file, read on demand.
#[derive(Debug)]
pub struct MappedFile(Mmap);

impl MappedFile {
    /// Maps the file at `path`.
    ///
    /// # Errors
    /// If it cannot be opened or is not a regular file: opening a pipe could wait for ever.
    pub fn open(path: &Path) -> io::Result<Self> {
        if !path.metadata()?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"));
        }
        Self::of(&File::open(path)?)
    }

    /// Maps an open file.
    ///
    /// # Errors
    /// If the system refuses the mapping.
    #[allow(unsafe_code)]
    pub fn of(file: &File) -> io::Result<Self> {
        // SAFETY: the mapping is only read, through bounds-checked slices. Traces are appended to
        // or replaced by a new file, never changed in place while they are being read.
        unsafe { Mmap::map(file) }.map(Self)
    }

    /// Notes that a reader has gone past these bytes. Every few megabytes, those behind it leave the
    /// process's memory, so that a long file is never there whole.
    #[allow(unsafe_code)]
    pub(crate) fn passed(&self, bytes: Range<usize>) {
        const WINDOW: usize = 2 << 20;
        let (first, last) = (bytes.start / WINDOW, bytes.end / WINDOW);
        if first < last {
            let start = first.saturating_sub(1) * WINDOW;
            // SAFETY: the mapping is of a file and is never written, so the pages come back the same.
            let _ = unsafe {
                self.0.unchecked_advise_range(
                    UncheckedAdvice::DontNeed,
                    start,
                    last * WINDOW - start,
                )
            };
        }
    }
}

impl Deref for MappedFile {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}
