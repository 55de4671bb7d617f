//! What the tracer and the analyzer agree on: events, options and the `.c11trace` file.
//!
//! Nothing here knows a rule of the memory model, so that each side stays a check on the other.
//! `docs/internals/trace-format.md` specifies the bytes.

#![deny(unsafe_code)]

mod checkpoint;
pub mod control;
mod decode;
mod encode;
mod event;
mod frame;
mod hidden_state;
pub mod limits;
mod mapping;
mod notes;
mod notice;
pub mod options;
mod origin;
mod packed;
pub mod promise;
mod reader;
pub mod sanitizer;
pub mod search;
mod sites;
mod tables;
mod v1;
mod v2;
mod wire;
mod writer;

pub use checkpoint::Checkpoint;
pub use decode::{Brief, Columns, Run, ShortAccess};
pub use encode::Encoder;
pub use event::*;
pub use frame::VERSION;
pub use hidden_state::HiddenState;
pub use mapping::MappedFile;
pub use notes::*;
pub use notice::*;
pub use options::{Model, Options};
pub use origin::{Anchor, Origin};
pub use packed::{Gist, Packed};
pub use reader::{Chunk, Decoder, ReadError, Trace};
pub use tables::*;
pub use wire::Numbers;
pub use writer::{Compression, Writer, write_trace};
