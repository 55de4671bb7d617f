//! The bytes of an execution's traces. A long one goes to a file as it grows, and is judged from there.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use c11trace_format::control::{SETTLED_TRACE_BYTES, TRACE_OFFSET};
use c11trace_format::{MappedFile, ReadError, Trace, limits};
use rustix::fs::{FallocateFlags, fallocate};

/// The runtime may yet take back its last frame.
const UNSETTLED_BYTES: u64 = limits::TABLE_BYTES as u64 + (1 << 20);
const PIECE_BYTES: u64 = 1 << 20;

/// A trace, in memory or in a file that has no name.
#[derive(Clone, Debug)]
pub enum TraceBytes {
    Short(Vec<u8>),
    Long(Arc<MappedFile>),
}

impl Default for TraceBytes {
    fn default() -> Self {
        Self::Short(Vec::new())
    }
}

impl Deref for TraceBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(bytes) => bytes,
            Self::Long(file) => file,
        }
    }
}

impl TraceBytes {
    /// The file may be deleted afterwards.
    pub fn read(path: &Path) -> io::Result<Self> {
        Ok(match path.metadata()?.len() > SETTLED_TRACE_BYTES {
            true => Self::Long(Arc::new(MappedFile::open(path)?)),
            false => Self::Short(std::fs::read(path)?),
        })
    }

    pub fn open(&self) -> Result<Trace<'_>, ReadError> {
        match self {
            Self::Short(bytes) => Trace::open(bytes),
            Self::Long(file) => Trace::open_mapped(file),
        }
    }
}

/// The start of the trace under way, as far as it has been moved out of a server's memory file.
#[derive(Default)]
pub struct Spill {
    file: Option<File>,
    bytes: u64,
    /// What was last shown of it.
    start: TraceBytes,
}

impl Spill {
    /// Moves what it can of a trace that now has this length. With no room on disk, it stays in memory.
    pub fn keep_up(&mut self, memory: &File, length: u64) {
        if length > SETTLED_TRACE_BYTES {
            drop(self.move_out(memory, length - UNSETTLED_BYTES));
        }
    }

    /// As much as it can give of a trace that now has this length.
    pub fn so_far(&mut self, memory: &File, length: u64) -> Option<&TraceBytes> {
        if self.bytes > self.start.len() as u64 {
            self.start = TraceBytes::Long(Arc::new(MappedFile::of(self.file.as_ref()?).ok()?));
        } else if let (0, TraceBytes::Short(start)) = (self.bytes, &mut self.start) {
            let known = start.len();
            start.resize(length.min(SETTLED_TRACE_BYTES) as usize, 0);
            memory.read_exact_at(start.get_mut(known..)?, (TRACE_OFFSET + known) as u64).ok()?;
        }
        Some(&self.start)
    }

    /// Gives the whole trace, and is then ready for the next.
    pub fn finish(&mut self, memory: &File, length: u64) -> io::Result<TraceBytes> {
        let is_long = length > SETTLED_TRACE_BYTES && self.move_out(memory, length).is_ok();
        let Self { file, bytes: moved, .. } = std::mem::take(self);
        let mut bytes = Vec::new();
        match file {
            Some(file) if is_long => return Ok(TraceBytes::Long(Arc::new(MappedFile::of(&file)?))),
            Some(mut file) => {
                file.rewind().and_then(|()| file.take(moved).read_to_end(&mut bytes))?
            }
            None => 0,
        };
        let (start, length) = (bytes.len(), usize::try_from(length).unwrap_or(usize::MAX));
        bytes.try_reserve(length.saturating_sub(start))?;
        bytes.resize(length.max(start), 0);
        memory.read_exact_at(&mut bytes[start..], TRACE_OFFSET as u64 + moved)?;
        Ok(TraceBytes::Short(bytes))
    }

    fn move_out(&mut self, memory: &File, end: u64) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        file.seek(io::SeekFrom::Start(self.bytes))?;
        let mut piece = Vec::new();
        while self.bytes < end {
            let (start, size) =
                (TRACE_OFFSET as u64 + self.bytes, PIECE_BYTES.min(end - self.bytes));
            piece.resize(size as usize, 0);
            memory.read_exact_at(&mut piece, start)?;
            file.write_all(&piece)?;
            self.bytes += size;
            // Only whole pages are freed, so the hole goes back over the last one.
            let from = start.saturating_sub(PIECE_BYTES).max(TRACE_OFFSET as u64);
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            fallocate(memory, flags, from, start + size - from)?;
        }
        Ok(())
    }
}
