//! The file's framing: a preamble, then numbered frames, with every byte under a CRC-32.

use bincode::config::{Configuration, Limit, LittleEndian, Varint};

use crate::limits;

/// The format version that this release writes, and the newest that it reads.
pub const VERSION: u32 = 3;

pub(crate) const MAGIC: &[u8; 8] = b"C11TRACE";
pub(crate) const PREAMBLE_BYTES: usize = 16;
pub(crate) const HEAD_BYTES: usize = 28;

/// A decoded table is a few times larger than its bytes.
const TABLE_MEMORY: usize = 4 * limits::TABLE_BYTES;
pub(crate) const BINCODE: Configuration<LittleEndian, Varint, Limit<TABLE_MEMORY>> =
    bincode::config::standard().with_limit();

/// The bytes of a table.
pub(crate) fn table_bytes(table: &impl bincode::Encode) -> Vec<u8> {
    bincode::encode_to_vec(table, BINCODE).expect("encoding into memory cannot fail")
}

pub(crate) fn preamble(version: u32) -> [u8; PREAMBLE_BYTES] {
    let mut bytes = [0; PREAMBLE_BYTES];
    bytes[..8].copy_from_slice(MAGIC);
    bytes[8..12].copy_from_slice(&version.to_le_bytes());
    let sum = crc32fast::hash(&bytes[..12]);
    bytes[12..].copy_from_slice(&sum.to_le_bytes());
    bytes
}

/// What a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Header,
    Modules,
    Events,
    Notes,
    Ending,
    Origin,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Header, Self::Modules, Self::Events, Self::Notes, Self::Ending, Self::Origin];

    pub(crate) fn byte_limit(self) -> usize {
        if self == Self::Events { limits::CHUNK_BYTES } else { limits::TABLE_BYTES }
    }
}

/// What precedes a frame's payload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub kind: Kind,
    pub compressed: bool,
    /// The frame's place in the file, so that a lost or repeated frame shows.
    pub index: u32,
    pub stored_bytes: u32,
    pub raw_bytes: u32,
    pub events: u32,
    pub payload_sum: u32,
}

impl Head {
    pub(crate) fn to_bytes(self) -> [u8; HEAD_BYTES] {
        let tag = self.kind as u32 | u32::from(self.compressed) << 8;
        let words =
            [tag, self.index, self.stored_bytes, self.raw_bytes, self.events, self.payload_sum];
        let mut bytes = [0; HEAD_BYTES];
        for (room, word) in bytes.chunks_exact_mut(4).zip(words) {
            room.copy_from_slice(&word.to_le_bytes());
        }
        let sum = crc32fast::hash(&bytes[..HEAD_BYTES - 4]);
        bytes[HEAD_BYTES - 4..].copy_from_slice(&sum.to_le_bytes());
        bytes
    }

    /// `None` if the checksum or the tag is wrong.
    pub(crate) fn from_bytes(bytes: &[u8; HEAD_BYTES]) -> Option<Self> {
        let word = |at: usize| u32::from_le_bytes(bytes.as_chunks().0[at]);
        if word(6) != crc32fast::hash(&bytes[..HEAD_BYTES - 4]) || word(0) >> 9 != 0 {
            return None;
        }
        Some(Self {
            kind: *Kind::ALL.get(usize::from(bytes[0]))?,
            compressed: bytes[1] != 0,
            index: word(1),
            stored_bytes: word(2),
            raw_bytes: word(3),
            events: word(4),
            payload_sum: word(5),
        })
    }
}
