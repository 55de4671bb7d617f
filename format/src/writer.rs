//! Writes a trace as a stream of frames, each with one call to the sink.

use std::io::{self, Write};

use zstd::bulk::Compressor;

use crate::encode::Encoder;
use crate::event::Event;
use crate::frame::{self, HEAD_BYTES, Head, Kind, VERSION};
use crate::tables::{Ending, Header, Module};

/// zstd levels. Noise, such as a random schedule, takes the most time to compress and gains the least.
const FAST: i32 = -4;
const HASTY: i32 = -30;
/// A chunk that does not shrink this many times is noise, and so many after it are taken to be.
const NOISE_RATIO: usize = 3;
const NOISE_CHUNKS: u32 = 7;

/// How hard a [`Writer`] compresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// Fast, and not at all for the small frames of a short execution that stays in memory.
    InMemory,
    /// Fast enough to keep up with a running program.
    Fast,
    /// Small, for a trace that is kept.
    Small,
}

impl Compression {
    /// The zstd level for a payload, if it is worth compressing.
    fn level(self, bytes: usize) -> Option<i32> {
        match self {
            Self::InMemory => (bytes >= 32 << 10).then_some(FAST),
            Self::Fast => Some(FAST),
            Self::Small => Some(9),
        }
    }
}

/// Writes the header, then modules and events in any order, then the ending.
pub struct Writer<W> {
    sink: W,
    compression: Compression,
    compressor: Option<Compressor<'static>>,
    /// A chunk, and a frame, kept for their allocations.
    raw: Vec<u8>,
    buffer: Vec<u8>,
    frames: u32,
    /// Frames with numbers below this are compressed quickly.
    noisy_until: u32,
}

impl<W: Write> Writer<W> {
    /// Starts a trace.
    ///
    /// # Errors
    /// Here and in every method: the sink's, or `InvalidInput` for a table over its limit.
    pub fn new(mut sink: W, header: &Header, compression: Compression) -> io::Result<Self> {
        sink.write_all(&frame::preamble(VERSION))?;
        let mut writer = Self {
            sink,
            compression,
            compressor: None,
            raw: vec![],
            buffer: vec![],
            frames: 0,
            noisy_until: 0,
        };
        writer.frame(Kind::Header, &frame::table_bytes(header), 0)?;
        Ok(writer)
    }

    /// Goes on in another sink, under another header. `frames` is all that followed the first header.
    pub fn move_to(&mut self, sink: W, header: &Header, frames: &[u8]) -> io::Result<()> {
        self.sink = Self::new(sink, header, self.compression)?.sink;
        self.sink.write_all(frames)
    }

    /// Adds modules to those already written.
    pub fn modules(&mut self, modules: &[Module]) -> io::Result<()> {
        self.frame(Kind::Modules, &frame::table_bytes(&modules), 0)
    }

    /// Writes the encoder's chunk, if it has events, and clears it.
    pub fn events(&mut self, encoder: &mut Encoder) -> io::Result<()> {
        self.events_within(encoder, u64::MAX).map(drop)
    }

    /// The same, but drops a chunk that would take more than so many bytes. Says whether it fitted.
    pub fn events_within(&mut self, encoder: &mut Encoder, room: u64) -> io::Result<bool> {
        let (events, mut raw) = (encoder.events(), std::mem::take(&mut self.raw));
        encoder.write_to(&mut raw);
        encoder.clear();
        if events == 0 {
            return Ok(true);
        }
        self.make_frame(Kind::Events, &raw, events)?;
        self.raw = raw;
        let fits = self.buffer.len() as u64 <= room;
        fits.then(|| self.write_frame()).transpose().map(|_| fits)
    }

    /// Ends the trace.
    pub fn ending(&mut self, ending: &Ending) -> io::Result<()> {
        self.frame(Kind::Ending, &frame::table_bytes(ending), 0)?;
        // A caller that takes the ending back out of its sink may carry on from the frame before.
        self.frames -= 1;
        self.sink.flush()
    }

    /// The sink.
    pub fn sink(&mut self) -> &mut W {
        &mut self.sink
    }

    pub(crate) fn frame(&mut self, kind: Kind, raw: &[u8], events: u32) -> io::Result<()> {
        self.make_frame(kind, raw, events)?;
        self.write_frame()
    }

    fn write_frame(&mut self) -> io::Result<()> {
        self.frames += 1;
        self.sink.write_all(&self.buffer)
    }

    /// Leaves it in the buffer.
    fn make_frame(&mut self, kind: Kind, raw: &[u8], events: u32) -> io::Result<()> {
        if raw.len() > kind.byte_limit() {
            let why = format!("a frame of {} bytes is over the trace format's limit", raw.len());
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        self.buffer.clear();
        self.buffer.resize(HEAD_BYTES, 0);
        let is_noisy = kind == Kind::Events && self.frames < self.noisy_until;
        let level =
            self.compression.level(raw.len()).map(|usual| if is_noisy { HASTY } else { usual });
        if let Some(level) = level {
            let compressor = match &mut self.compressor {
                Some(compressor) => compressor,
                none => none.insert(Compressor::new(level)?),
            };
            compressor.set_compression_level(level)?;
            self.buffer.reserve(zstd::zstd_safe::compress_bound(raw.len()));
            let mut after_head = io::Cursor::new(&mut self.buffer);
            after_head.set_position(HEAD_BYTES as u64);
            let stored = compressor.compress_to_buffer(raw, &mut after_head)?;
            if kind == Kind::Events && level == FAST && stored * NOISE_RATIO > raw.len() {
                self.noisy_until = self.frames + 1 + NOISE_CHUNKS;
            }
        } else {
            self.buffer.extend_from_slice(raw);
        }
        let (room, payload) = self.buffer.split_at_mut(HEAD_BYTES);
        let head = Head {
            kind,
            compressed: level.is_some(),
            index: self.frames,
            stored_bytes: payload.len() as u32,
            raw_bytes: raw.len() as u32,
            events,
            payload_sum: crc32fast::hash(payload),
        };
        room.copy_from_slice(&head.to_bytes());
        Ok(())
    }
}

/// The bytes of a whole trace with these contents.
///
/// # Errors
/// If a table is over its limit.
pub fn write_trace(
    header: &Header,
    modules: &[Module],
    events: impl IntoIterator<Item = Event>,
    ending: &Ending,
) -> io::Result<Vec<u8>> {
    let mut writer = Writer::new(Vec::new(), header, Compression::Fast)?;
    writer.modules(modules)?;
    let mut encoder = Encoder::default();
    for event in events {
        encoder.push(event);
        if encoder.is_full() {
            writer.events(&mut encoder)?;
        }
    }
    writer.events(&mut encoder)?;
    writer.ending(ending)?;
    Ok(writer.sink)
}
