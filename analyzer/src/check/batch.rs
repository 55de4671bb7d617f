//! Events with the clocks that [`hb`](super::hb) gave them, as the later stages take them.

use c11trace_format::{Age, Event, EventId, LocationId, Pc, Span, ThreadId};

use super::clock::{Clock, Lanes};
use super::page::PAGE_BYTES;
use super::verdict::{Access, AccessKind};

/// Where in a batch a clock is kept. The default is the clock that knows nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snapshot(u32);

impl Snapshot {
    /// The clock of a thread that has joined all others. It is not kept, and covers every event so far.
    pub const ALONE: Self = Self(u32::MAX);
}

/// What is ordered before an access. Its own thread's lane may lag, as all of that is before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    /// What happens before it.
    pub hb: Snapshot,
    /// What seq_cst fences put before it. See [`sc`](super::sc).
    pub fenced: Snapshot,
    /// The seq_cst accesses at places in S below this are before it. A seq_cst access takes this place.
    pub place: u32,
}

/// An access that has already run, and that an event inserted into S has passed.
#[derive(Clone, Copy)]
pub struct Ceiling {
    /// The inserted event's.
    pub thread: ThreadId,
    /// What happens before that event, if it is a fence.
    pub hb: Option<Snapshot>,
    pub later: EventId,
    /// The number of the store that `later` wrote or read.
    pub store: u32,
    pub wrote: bool,
    /// If not, it was passed with a fence that happens before it.
    pub seq_cst: bool,
}

/// Something that happens to memory, for [`races`](super::races).
#[derive(Clone, Copy)]
pub struct MemoryEvent {
    pub span: Span,
    /// The pc, with the thread and the effect below it.
    pub who: u64,
    pub event: EventId,
    pub hb: Snapshot,
}

/// What it does. The accesses are numbered as their [`AccessKind`]s are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Read,
    Write,
    AtomicRead,
    AtomicWrite,
    Free,
    /// A free by uninstrumented code, whose ordering may be invisible.
    LibraryFree,
    /// The memory starts afresh.
    Clear,
}

impl MemoryEvent {
    #[inline(always)]
    pub fn effect(&self) -> Effect {
        use Effect::{AtomicRead, AtomicWrite, Clear, Free, LibraryFree, Read, Write};
        static ALL: [Effect; 8] =
            [Read, Write, AtomicRead, AtomicWrite, Free, LibraryFree, Clear, Clear];
        ALL[self.who as usize % 8]
    }

    #[inline(always)]
    pub fn access(&self, kind: AccessKind) -> Access {
        Access {
            event: self.event,
            thread: ThreadId(self.who as u16 >> 4),
            pc: Pc(self.who >> 16),
            kind,
        }
    }
}

/// Something that happens to a location, for [`coherence`](super::coherence).
#[derive(Clone, Copy)]
pub struct LocationEvent {
    pub event: EventId,
    /// Its number within the shard.
    pub location: u32,
    pub change: Change,
}

#[derive(Clone, Copy)]
pub enum Change {
    Start(Span),
    /// `age` means something only if it reads.
    Access {
        thread: ThreadId,
        seq_cst: bool,
        reads: bool,
        writes: bool,
        age: Age,
        stamp: Stamp,
    },
    Prune {
        keep: u32,
    },
    /// The seq_cst accesses from this place in S on move back by one.
    MakeRoom {
        place: u32,
    },
    Ceiling(Ceiling),
}

const _: () = assert!(size_of::<MemoryEvent>() == 32 && size_of::<LocationEvent>() == 32);

/// How many ways each later stage is split. Both are powers of two; the second is 0 for no such stage.
#[derive(Clone, Copy)]
pub struct Shards {
    pub memory: usize,
    pub locations: usize,
}

impl Shards {
    pub const MOST: usize = 4;
}

/// Consecutive events, dealt out to the shards that they concern. A thread's accesses share a snapshot
/// until its clock changes.
pub struct Batch {
    pub memory: [Vec<MemoryEvent>; Shards::MOST],
    pub locations: [Vec<LocationEvent>; Shards::MOST],
    shards: Shards,
    pub snapshots: Snapshots,
}

impl Batch {
    pub fn new(shards: Shards) -> Self {
        Self {
            memory: Default::default(),
            locations: Default::default(),
            shards,
            snapshots: Snapshots::default(),
        }
    }

    pub fn clear(&mut self) {
        self.memory.iter_mut().for_each(Vec::clear);
        self.locations.iter_mut().for_each(Vec::clear);
        self.snapshots.reset();
    }

    /// Whether it should end. Wide clocks, or events that pass many in S, would otherwise make it huge.
    pub fn is_full(&self) -> bool {
        self.snapshots.0.len() > 1 << 22 || self.locations.iter().any(|shard| shard.len() > 1 << 19)
    }

    /// Memory is dealt out by page. `SPLIT` is false only if each stage has at most one shard.
    #[inline(always)]
    pub fn add_to_memory<const SPLIT: bool>(
        &mut self,
        event: EventId,
        by: &Event,
        effect: Effect,
        span: Span,
        hb: Snapshot,
    ) {
        let who = by.pc.0 << 16 | u64::from(by.thread.0) << 4 | effect as u64;
        let item = || MemoryEvent { span, who, event, hb };
        if !SPLIT {
            push_with(&mut self.memory[0], item);
        } else if span.address % PAGE_BYTES + span.size <= PAGE_BYTES {
            let shard = (span.address / PAGE_BYTES) as usize & (self.shards.memory - 1);
            push_with(&mut self.memory[shard % Shards::MOST], item);
        } else {
            self.memory[..self.shards.memory].iter_mut().for_each(|shard| shard.push(item()));
        }
    }

    pub fn is_split(&self) -> bool {
        self.shards.memory > 1
    }

    pub fn add_to_location(&mut self, event: EventId, at: LocationId, change: impl Fn() -> Change) {
        if self.shards.locations > 0 {
            self.add_access::<true>(event, at, change);
        }
    }

    /// The same, where there is such a stage.
    #[inline(always)]
    pub fn add_access<const SPLIT: bool>(
        &mut self,
        event: EventId,
        LocationId(number): LocationId,
        change: impl Fn() -> Change,
    ) {
        let shards = if SPLIT { self.shards.locations as u32 } else { 1 };
        let (shard, location) = (number & (shards - 1), number >> shards.trailing_zeros());
        let item = || LocationEvent { event, location, change: change() };
        push_with(&mut self.locations[shard as usize % Shards::MOST], item);
    }
}

/// Builds an item in its place. `push` would build it on the stack, in pieces that stall its copying.
#[inline(always)]
pub fn push_with<T>(items: &mut Vec<T>, item: impl FnOnce() -> T) {
    items.reserve(1);
    // Repeating the test lets the compiler drop the one in `push`, and the copy with it.
    assert!(items.len() != items.capacity());
    items.push(item());
}

/// The clocks of a batch, end to end.
#[derive(Debug, Default)]
pub struct Snapshots(Vec<u32>);

impl Snapshots {
    /// Forgets every clock but the default one.
    fn reset(&mut self) {
        self.0.clear();
        self.0.push(0);
    }

    #[inline(always)]
    pub fn take(&mut self, clock: &Clock) -> Snapshot {
        let at = self.0.len();
        clock.write_to(&mut self.0);
        Snapshot(at as u32)
    }

    #[inline(always)]
    pub fn get(&self, Snapshot(at): Snapshot) -> Lanes<'_> {
        let at = at as usize;
        Lanes(&self.0[at + 1..][..self.0[at] as usize])
    }
}
