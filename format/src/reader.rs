//! Reads a trace that may be cut short, damaged or hostile.
//!
//! Opening walks the frames and decodes the tables. Chunks of events are checked and decoded later,
//! each on its own, so that callers can stream them or spread them over threads.

use std::io::{self, Write};

use thiserror::Error;
use zstd::bulk::Decompressor;

use crate::decode::{Columns, KnownSite};
use crate::encode::Encoder;
use crate::event::{Event, EventId};
use crate::frame::{self, BINCODE, HEAD_BYTES, Head, Kind, MAGIC, PREAMBLE_BYTES, VERSION};
use crate::limits;
use crate::mapping::MappedFile;
use crate::notes::Notes;
use crate::origin::Origin;
use crate::tables::{Ending, Header, Module};
use crate::wire::Numbers;
use crate::writer::{Compression, Writer};
use crate::{v1, v2};

/// Why a trace, or the rest of it, cannot be read.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum ReadError {
    #[error("not a c11trace file")]
    NotATrace,
    #[error(
        "written in format version {0}, and this c11trace reads up to version {VERSION}; \
         upgrade c11trace"
    )]
    Newer(u32),
    #[error("incomplete: it stops at byte {0}, before the execution's end")]
    Incomplete(usize),
    #[error("damaged at byte {at}: {why}")]
    Damaged { at: usize, why: &'static str },
    #[error("over the limit on {what} ({limit}) at byte {at}")]
    OverLimit { at: usize, what: &'static str, limit: u64 },
}

/// A frame whose payload has not been checked yet.
#[derive(Clone, Copy, Debug)]
struct Frame<'a> {
    at: usize,
    head: Head,
    payload: &'a [u8],
}

impl<'a> Frame<'a> {
    fn parse(bytes: &'a [u8], at: usize, index: u32) -> Result<Self, ReadError> {
        let cut = ReadError::Incomplete(bytes.len());
        let (head, rest) = bytes[at..].split_first_chunk().ok_or(cut.clone())?;
        let damaged = |why| ReadError::Damaged { at, why };
        let head = Head::from_bytes(head).ok_or(damaged("a frame's head fails its checksum"))?;
        if head.index != index {
            return Err(damaged("a frame is missing or out of place"));
        }
        let limit = head.kind.byte_limit();
        if head.raw_bytes as usize > limit {
            return Err(ReadError::OverLimit { at, what: "bytes in a frame", limit: limit as u64 });
        }
        Ok(Self { at, head, payload: rest.get(..head.stored_bytes as usize).ok_or(cut)? })
    }

    fn end(&self) -> usize {
        self.at + HEAD_BYTES + self.payload.len()
    }

    fn damaged(&self, why: &'static str) -> ReadError {
        ReadError::Damaged { at: self.at, why }
    }
}

/// A run of events that decodes on its own.
#[derive(Clone, Copy, Debug)]
pub struct Chunk<'a> {
    frame: Frame<'a>,
    first: EventId,
    /// Whether it is of a version that had no columns.
    has_rows: bool,
    file: Option<&'a MappedFile>,
}

impl<'a> Chunk<'a> {
    /// Its columns. Those of an older version are made in `migrated`.
    fn unpack<'b>(
        &self,
        unpacker: &'b mut Unpacker,
        migrated: &'b mut Vec<u8>,
    ) -> Result<&'b [u8], ReadError>
    where
        'a: 'b,
    {
        let raw = unpacker.unpack(&self.frame);
        self.file.inspect(|file| file.passed(self.frame.at..self.frame.end()));
        if self.has_rows {
            v2::migrate(raw?, self.events(), migrated).ok_or_else(|| self.undecodable())?;
            return Ok(migrated);
        }
        raw
    }

    fn undecodable(&self) -> ReadError {
        self.frame.damaged("a chunk of events does not decode")
    }

    /// The number of its first event.
    pub fn first(&self) -> EventId {
        self.first
    }

    /// The checksum that its bytes must have.
    pub fn checksum(&self) -> u32 {
        self.frame.head.payload_sum
    }

    pub(crate) fn payload(&self) -> &[u8] {
        self.frame.payload
    }

    /// How many events it has.
    pub fn events(&self) -> u32 {
        self.frame.head.events
    }
}

/// Checks and decompresses payloads, keeping its buffers from one to the next.
#[derive(Default)]
struct Unpacker {
    decompressor: Option<Decompressor<'static>>,
    raw: Vec<u8>,
}

impl Unpacker {
    fn unpack<'a>(&'a mut self, frame: &Frame<'a>) -> Result<&'a [u8], ReadError> {
        if crc32fast::hash(frame.payload) != frame.head.payload_sum {
            return Err(frame.damaged("a frame fails its checksum"));
        }
        let mut raw = frame.payload;
        if frame.head.compressed {
            self.raw.clear();
            self.raw.reserve(frame.head.raw_bytes as usize);
            self.decompressor
                .get_or_insert_default()
                .decompress_to_buffer(frame.payload, &mut self.raw)
                .map_err(|_| frame.damaged("a frame does not decompress"))?;
            raw = &self.raw;
        }
        if raw.len() != frame.head.raw_bytes as usize {
            return Err(frame.damaged("a frame is not of its stated size"));
        }
        Ok(raw)
    }

    /// A table that version 1 had in the form `Old`.
    fn migrated<Old, T>(&mut self, frame: &Frame<'_>, version: u32) -> Result<T, ReadError>
    where
        Old: bincode::Decode<()> + Into<T>,
        T: bincode::Decode<()>,
    {
        if version == 1 { self.table::<Old>(frame).map(Into::into) } else { self.table(frame) }
    }

    fn table<T: bincode::Decode<()>>(&mut self, frame: &Frame<'_>) -> Result<T, ReadError> {
        let raw = self.unpack(frame)?;
        match bincode::decode_from_slice(raw, BINCODE) {
            Ok((table, used)) if used == raw.len() => Ok(table),
            _ => Err(frame.damaged("a table does not decode")),
        }
    }
}

/// Decodes chunks. Keep one for each thread.
#[derive(Default)]
pub struct Decoder {
    unpacker: Unpacker,
    migrated: Vec<u8>,
    sites: Vec<KnownSite>,
}

impl Decoder {
    /// Begins to read a chunk.
    ///
    /// # Errors
    /// If it is damaged.
    pub fn open<'a>(
        &'a mut self,
        chunk: &Chunk<'a>,
    ) -> Result<(Columns<'a>, Numbers<'a>), ReadError> {
        let raw = chunk.unpack(&mut self.unpacker, &mut self.migrated)?;
        Columns::open(raw, (chunk.first, chunk.events()), &mut self.sites)
            .ok_or_else(|| chunk.undecodable())
    }

    /// Replaces `events` by the chunk's. Threads, cells and spans are within [`limits`].
    ///
    /// # Errors
    /// If the chunk is damaged. `events` then has those before the damage.
    pub fn decode(&mut self, chunk: &Chunk<'_>, events: &mut Vec<Event>) -> Result<(), ReadError> {
        events.clear();
        self.append(chunk, events)
    }

    /// Like [`Self::decode`], but keeps the events that are there.
    ///
    /// # Errors
    /// If the chunk is damaged.
    pub fn append(&mut self, chunk: &Chunk<'_>, events: &mut Vec<Event>) -> Result<(), ReadError> {
        let (columns, numbers) = self.open(chunk)?;
        columns.read_all(numbers, events).ok_or_else(|| chunk.undecodable())
    }
}

impl Encoder {
    /// The events of the chunk so far, up to any whose address no trace may hold.
    pub fn decoded(&self) -> Vec<Event> {
        let (mut raw, mut sites, mut events) = (Vec::new(), Vec::new(), Vec::new());
        self.write_to(&mut raw);
        Columns::open(&raw, (EventId(0), self.events()), &mut sites)
            .and_then(|(columns, numbers)| columns.read_all(numbers, &mut events));
        events
    }
}

/// An opened trace.
#[derive(Clone, Debug)]
pub struct Trace<'a> {
    /// The format version of the file.
    pub version: u32,
    /// How the execution began.
    pub header: Header,
    /// The program, then its libraries.
    pub modules: Vec<Module>,
    /// The events, as far as the frames could be walked.
    pub chunks: Vec<Chunk<'a>>,
    /// What was added when the trace was saved.
    pub notes: Option<Notes>,
    /// What was added so that it can be tried on a later build.
    pub origin: Option<Origin>,
    /// How the execution ended, or why the walk stopped short of that.
    pub ending: Result<Ending, ReadError>,
}

impl<'a> Trace<'a> {
    /// Opens a trace, whole or not.
    ///
    /// # Errors
    /// If not even its header can be read.
    pub fn open(bytes: &'a [u8]) -> Result<Self, ReadError> {
        Self::open_in(bytes, None)
    }

    /// Whether it is of this release. The runtimes of earlier ones make no promises.
    pub fn has_current_version(&self) -> bool {
        self.version == VERSION
    }

    /// The same for a file, of which only the part that is being read then stays in memory.
    ///
    /// # Errors
    /// If not even its header can be read.
    pub fn open_mapped(file: &'a MappedFile) -> Result<Self, ReadError> {
        Self::open_in(file, Some(file))
    }

    fn open_in(bytes: &'a [u8], file: Option<&'a MappedFile>) -> Result<Self, ReadError> {
        let version = version_of(bytes)?;
        let mut unpacker = Unpacker::default();
        let first = Frame::parse(bytes, PREAMBLE_BYTES, 0)?;
        if first.head.kind != Kind::Header {
            return Err(first.damaged("the first frame is not the header"));
        }
        let mut trace = Self {
            version,
            header: unpacker.migrated::<v1::Header, _>(&first, version)?,
            modules: Vec::new(),
            chunks: Vec::new(),
            notes: None,
            origin: None,
            ending: Err(ReadError::Incomplete(bytes.len())),
        };
        trace.ending = trace.walk(bytes, file, first, &mut unpacker);
        Ok(trace)
    }

    fn walk(
        &mut self,
        bytes: &'a [u8],
        file: Option<&'a MappedFile>,
        mut frame: Frame<'a>,
        unpacker: &mut Unpacker,
    ) -> Result<Ending, ReadError> {
        let (mut events, mut module_bytes) = (0, 0);
        loop {
            file.inspect(|file| file.passed(frame.at..frame.end()));
            frame = Frame::parse(bytes, frame.end(), frame.head.index.wrapping_add(1))?;
            let within = |count: u64, what, limit: u64| {
                let over = ReadError::OverLimit { at: frame.at, what, limit };
                if count > limit { Err(over) } else { Ok(()) }
            };
            match frame.head.kind {
                Kind::Events => {
                    let first = EventId(events as u32);
                    events += u64::from(frame.head.events);
                    within(events, "events", limits::EVENTS)?;
                    self.chunks.push(Chunk { frame, first, has_rows: self.version < 3, file });
                }
                Kind::Modules => {
                    module_bytes += u64::from(frame.head.raw_bytes);
                    within(module_bytes, "bytes of modules", limits::TABLE_BYTES as u64)?;
                    let more: Vec<Module> = unpacker.table(&frame)?;
                    let count = self.modules.len() + more.len();
                    within(count as u64, "modules", limits::MODULES as u64)?;
                    self.modules.extend(more);
                }
                Kind::Notes if self.notes.is_none() => {
                    self.notes = Some(unpacker.migrated::<v1::Notes, _>(&frame, self.version)?)
                }
                Kind::Origin if self.origin.is_none() => {
                    self.origin = Some(unpacker.table(&frame)?)
                }
                Kind::Header | Kind::Notes | Kind::Origin => {
                    return Err(frame.damaged("a table is repeated"));
                }
                Kind::Ending if frame.end() < bytes.len() => {
                    return Err(ReadError::Damaged {
                        at: frame.end(),
                        why: "bytes follow the end",
                    });
                }
                Kind::Ending => {
                    let ending: Ending =
                        unpacker.migrated::<v1::Ending, _>(&frame, self.version)?;
                    within(ending.threads.len() as u64, "threads", limits::THREADS as u64)?;
                    return Ok(ending);
                }
            }
        }
    }

    /// The number of events in [`Self::chunks`].
    pub fn events(&self) -> u64 {
        self.chunks.last().map_or(0, |last| u64::from(last.first.0) + u64::from(last.events()))
    }

    /// Writes the trace again, compressed for keeping, with its tables as they are now.
    ///
    /// # Errors
    /// The sink's, or `InvalidData` for a damaged chunk.
    pub fn save(&self, sink: impl Write) -> io::Result<()> {
        // The slower setting would hold an exploration up on a long execution.
        let short = self.chunks.len() <= 16;
        let compression = if short { Compression::Small } else { Compression::Fast };
        let mut writer = Writer::new(sink, &self.header, compression)?;
        writer.modules(&self.modules)?;
        let mut decoder = Decoder::default();
        for chunk in &self.chunks {
            let raw = chunk.unpack(&mut decoder.unpacker, &mut decoder.migrated);
            let raw = raw.map_err(|why| io::Error::new(io::ErrorKind::InvalidData, why))?;
            writer.frame(Kind::Events, raw, chunk.events())?;
        }
        if let Some(notes) = &self.notes {
            writer.frame(Kind::Notes, &frame::table_bytes(notes), 0)?;
        }
        if let Some(origin) = &self.origin {
            writer.frame(Kind::Origin, &frame::table_bytes(origin), 0)?;
        }
        match &self.ending {
            Ok(ending) => writer.ending(ending),
            Err(_) => writer.sink().flush(),
        }
    }
}

fn version_of(bytes: &[u8]) -> Result<u32, ReadError> {
    if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
        return Err(ReadError::NotATrace);
    }
    let preamble: &[u8; PREAMBLE_BYTES] =
        bytes.first_chunk().ok_or(ReadError::Incomplete(bytes.len()))?;
    let version = u32::from_le_bytes(preamble.as_chunks().0[2]);
    if *preamble != frame::preamble(version) || version == 0 {
        return Err(ReadError::Damaged { at: MAGIC.len(), why: "the version fails its checksum" });
    }
    if version > VERSION { Err(ReadError::Newer(version)) } else { Ok(version) }
}
