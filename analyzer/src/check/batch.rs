//! Atomic accesses with the clocks that [`hb`](super::hb) gave them, as the check of modification order
//! takes them.

use c11trace_format::{Age, EventId, LocationId, Span, ThreadId};

use super::clock::{Clock, Lanes};

/// Where in a batch a clock is kept. The default is the clock that knows nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snapshot(u32);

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
    /// This store must be able to come last.
    Settle(Age),
    /// The seq_cst accesses from this place in S on move back by one.
    MakeRoom {
        place: u32,
    },
    Ceiling(Ceiling),
    /// The thread's last access has passed a fence that happens before it, which is at this place.
    Bind {
        thread: ThreadId,
        place: u32,
    },
}

const _: () = assert!(size_of::<LocationEvent>() == 32);

/// Consecutive events, dealt out to the shards of the locations. A thread's accesses share a snapshot
/// until its clock changes.
#[derive(Default)]
pub struct Batch {
    /// Their number is a power of two, or 0 if modification order is not checked.
    pub shards: Vec<Vec<LocationEvent>>,
    pub snapshots: Snapshots,
}

impl Batch {
    pub fn clear(&mut self, shards: usize) {
        self.shards.resize_with(shards, Vec::new);
        self.shards.iter_mut().for_each(Vec::clear);
        self.snapshots.reset();
    }

    /// The events of its largest shard.
    pub fn len(&self) -> usize {
        self.shards.iter().map(Vec::len).max().unwrap_or(0)
    }

    /// Whether it should end. Wide clocks, or events that pass many in S, would otherwise make it huge.
    pub fn is_full(&self) -> bool {
        self.snapshots.0.len() > 1 << 22 || self.len() > 1 << 19
    }

    #[inline(always)]
    pub fn add(
        &mut self,
        event: EventId,
        LocationId(number): LocationId,
        change: impl Fn() -> Change,
    ) {
        let count = self.shards.len();
        if let Some(shard) = self.shards.get_mut(number as usize & count.wrapping_sub(1)) {
            let location = number >> count.trailing_zeros();
            push_with(shard, || LocationEvent { event, location, change: change() });
        }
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
