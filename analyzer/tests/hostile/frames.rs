//! Wraps arbitrary payloads in frames whose checksums pass, so that they reach the decoders.
//!
//! The layout is that of `docs/internals/trace-format.md`.

use arbitrary::{Result, Unstructured};
use c11trace_format::{Compression, Header, Writer};

/// A good header, then frames of any kind with any payload.
pub fn framed(input: &mut Unstructured<'_>) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    Writer::new(&mut file, &Header::default(), Compression::InMemory).expect("it is in memory");
    for index in 1.. {
        if input.is_empty() {
            break;
        }
        let compressed = input.ratio(1, 16)?;
        let tag = input.int_in_range(0..=4)? | u32::from(compressed) << 8;
        let events = input.int_in_range(0..=24)?;
        let length = usize::from(input.arbitrary::<u8>()?).min(input.len());
        let payload = input.bytes(length)?;
        let raw = if compressed { input.arbitrary()? } else { length as u32 };
        let words = [tag, index, length as u32, raw, events, crc32fast::hash(payload)];
        let head = words.map(u32::to_le_bytes).concat();
        file.extend([&head[..], &crc32fast::hash(&head).to_le_bytes(), payload].concat());
    }
    Ok(file)
}
