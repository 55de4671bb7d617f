//! Bounds that every trace obeys. The tracer stays inside them and the reader refuses the rest.

/// Thread slots, and so threads alive at once.
pub const THREADS: usize = 4096;
/// Bytes in one chunk of events, before compression.
pub const CHUNK_BYTES: usize = 2 << 20;
/// Bytes in one table (header, modules, notes or ending), before compression.
pub const TABLE_BYTES: usize = 16 << 20;
/// Executables and shared libraries in one trace.
pub const MODULES: usize = 4096;
/// Events in one trace, so that an event's number fits 32 bits.
pub const EVENTS: u64 = 4_000_000_000;
/// Atomic locations alive at once, and synchronisation objects likewise.
pub const CELLS: u32 = 1 << 24;
/// One past the highest address.
pub const ADDRESSES: u64 = 1 << 48;
/// Choices kept in a script. A longer execution replays from its seed.
pub const CHOICES: usize = 1 << 14;
/// Atomic accesses and fences after which a seq_cst event has its final place in S: no later one
/// is inserted before it.
pub const PASSABLE: u32 = 512;
/// Locks that a thread holds as it takes another. Deeper nestings are not recorded.
pub const NESTED_LOCKS: usize = 32;
/// The least limit on the main thread's stack under which a program or `c11run` starts.
pub const LEAST_STACK: u64 = 512 << 10;
