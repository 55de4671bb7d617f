//! What the tracer and the analyzer agree on: events, options and the `.c11trace` file.
//!
//! Nothing here knows a rule of the memory model, so that each side stays a check on the other.
//! `docs/internals/trace-format.md` specifies the bytes.

#![deny(unsafe_code)]

mod checkpoint;
mod codec;
pub mod control;
mod decode;
mod event;
mod frame;
pub mod limits;
mod mapping;
mod notes;
mod notice;
pub mod options;
mod reader;
pub mod sanitizer;
pub mod search;
mod sites;
mod tables;
mod v1;
mod writer;

pub use checkpoint::Checkpoint;
pub use codec::Encoder;
pub use event::*;
pub use frame::VERSION;
pub use mapping::MappedFile;
pub use notes::*;
pub use notice::*;
pub use options::{Model, Options};
pub use reader::{Chunk, Decoder, ReadError, Trace};
pub use tables::*;
pub use writer::{Compression, Writer, write_trace};
