//! The events of one execution, in the order in which they ran.
//!
//! That order is also S, the total order of seq_cst operations, except where [`Op::Insert`] says otherwise.

use bincode::{Decode, Encode};

use crate::notice::Notice;

/// A thread's slot. Slot 0 is the main thread; [`Op::Spawn`] may reuse the slot of an ended thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct ThreadId(pub u16);

impl ThreadId {
    /// The slot as an index.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// An event's place in its trace, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId(pub u32);

/// An atomic location. Numbers are dense: a new one is at most one above the highest so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LocationId(pub u32);

/// Something that carries ordering between threads, such as a mutex or a pipe. Numbers are dense.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u32);

/// A return address in the traced process, or 0 for none. Subtract 1 to land on the call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Pc(pub u64);

/// Names a store by how many stores to its location ran after it: 0 is the latest to have run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Age(pub u32);

/// A stored value, or its low 64 bits. Packed so that an [`Event`] takes 32 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C, packed(4))]
pub struct Value(pub u64);

/// A range of the traced process's memory. Packed so that an [`Event`] takes 32 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C, packed(4))]
pub struct Span {
    /// The first byte.
    pub address: u64,
    /// The number of bytes.
    pub size: u64,
}

impl Span {
    /// The `size` bytes from `address`.
    #[inline]
    pub fn new(address: u64, size: u64) -> Self {
        Self { address, size }
    }

    /// One past the last byte.
    #[inline]
    pub fn end(self) -> u64 {
        self.address.saturating_add(self.size)
    }

    /// Whether the two share a byte.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        self.address.max(other.address) < self.end().min(other.end())
    }
}

/// A memory order. Consume is recorded as acquire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[allow(missing_docs)]
pub enum Order {
    Relaxed,
    Acquire,
    Release,
    AcqRel,
    SeqCst,
}

impl Order {
    /// Every order, indexed by its number in a trace.
    pub const ALL: [Self; 5] =
        [Self::Relaxed, Self::Acquire, Self::Release, Self::AcqRel, Self::SeqCst];

    /// Whether a read or fence of this order acquires.
    #[inline]
    pub fn acquires(self) -> bool {
        matches!(self, Self::Acquire | Self::AcqRel | Self::SeqCst)
    }

    /// Whether a write or fence of this order releases.
    #[inline]
    pub fn releases(self) -> bool {
        matches!(self, Self::Release | Self::AcqRel | Self::SeqCst)
    }

    /// The weakest order that is as strong as both.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self::ALL[(self as usize | other as usize).min(Self::SeqCst as usize)]
    }

    /// The strongest order that is no stronger than either.
    #[must_use]
    pub fn within(self, other: Self) -> Self {
        match (self, other) {
            (Self::SeqCst, order) | (order, Self::SeqCst) => order,
            _ => Self::ALL[self as usize & other as usize],
        }
    }

    /// What a load can have of it.
    #[must_use]
    pub fn for_load(self) -> Self {
        if self == Self::SeqCst { self } else { self.within(Self::Acquire) }
    }

    /// The name that follows `memory_order_`.
    pub fn name(self) -> &'static str {
        ["relaxed", "acquire", "release", "acq_rel", "seq_cst"][self as usize]
    }
}

/// Something legal but surprising that the tracer did. It orders nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Quirk {
    /// The thread's next load is a weak compare-exchange that failed although the values matched.
    SpuriousFailure,
    /// A condition variable woke the thread with no notification.
    SpuriousWake,
    /// The thread's timed wait ran out.
    TimedOut,
    /// The thread yielded or slept, and the threads that had work to do were still kept from running.
    OthersHeld,
    /// The thread began a step that a script counts. Only the option `mark_steps` has this recorded.
    Step,
    /// Memory keeps another thread's earlier store, and not the one that this thread has just made.
    Overtaken,
    /// The thread's next atomic access is a [promise](crate::promise). It counts only if an [`Op::Keep`] follows.
    Promise,
    /// Of several waiters, the thread has woken one that had not waited longest.
    WokeLater,
}

impl Quirk {
    /// Every quirk, indexed by its number in a trace.
    pub const ALL: [Self; 8] = [
        Self::SpuriousFailure,
        Self::SpuriousWake,
        Self::TimedOut,
        Self::OthersHeld,
        Self::Step,
        Self::Overtaken,
        Self::Promise,
        Self::WokeLater,
    ];
}

/// What an event did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Op {
    /// A plain read. One that repeats the thread's own access since its last release may be absent.
    Read(Span),
    /// A plain write, with the same proviso.
    Write(Span),
    /// A relaxed atomic access of up to 64 bytes that have no location, in long bursts. No store to them
    /// since they last had one has released anything, so it orders nothing.
    Relaxed { span: Span, writes: bool },
    /// An atomic load, or a failed compare-exchange.
    Load { location: LocationId, order: Order, age: Age },
    /// An atomic store.
    Store { location: LocationId, order: Order, value: Value },
    /// A read-modify-write. `age` is counted before its own store.
    Update { location: LocationId, order: Order, age: Age, value: Value },
    /// A thread fence.
    Fence { order: Order },
    /// Starts a location's history, ending that of any earlier one with this number. Its initial
    /// store comes before all others, releases nothing and is no access by this thread.
    Location { location: LocationId, address: Value, size: u32 },
    /// The value of the initial store of a location just started. It is 0 without this event.
    Initial { location: LocationId, value: Value },
    /// The initial store of a location just started also releases what a store to `from` does.
    /// Atomics of different sizes overlap there.
    Inherit { location: LocationId, from: LocationId, age: Age },
    /// Uninstrumented code was seen to write the initial store of a location just started. It also releases
    /// all that was released to the object.
    Adopt { location: LocationId, object: ObjectId },
    /// Code that was not seen wrote the initial store of a location just started. It releases
    /// everything that any thread has done so far.
    Foreign { location: LocationId },
    /// Only the `keep` latest stores will be read from now on. `cut` says that the window, and not
    /// the memory model, ruled some out.
    Prune { location: LocationId, keep: u32, cut: bool },
    /// Starts an object afresh: unlocked, with nothing released to it. `address` is 0 if it has none.
    Object { object: ObjectId, address: Value },
    /// Acquires all that was released to the object.
    Acquire { object: ObjectId },
    /// Adds the thread's past to the object.
    Release { object: ObjectId },
    /// An acquire that also takes the object, which no thread may be holding.
    Lock { object: ObjectId },
    /// A release that also gives the object up, whoever held it.
    Unlock { object: ObjectId },
    /// Starts a thread. If its slot was used before, the end of that thread happens before its start.
    Spawn { child: ThreadId },
    /// The thread's last event.
    Exit,
    /// Joins a thread that has exited.
    Join { child: ThreadId },
    /// A heap block is allocated, with no history. The span is the size that was asked for.
    Alloc(Span),
    /// A heap block is freed. This writes it, unless uninstrumented code (`library`) made the call.
    /// The tracer records a second free of a block and otherwise ignores it.
    Free { span: Span, library: bool },
    /// Memory outside the heap starts afresh: a mapping, a stack or a thread-local block.
    Fresh(Span),
    /// Pushes the event's `pc` on the thread's call stack. The stack of any other event is its own
    /// `pc`, then the pushed ones from the latest down.
    Call,
    /// Pops that many entries off the thread's call stack.
    Return { frames: u32 },
    /// See [`Quirk`].
    Quirk(Quirk),
    /// See [`Notice`]. `earlier` is event 0 for none. `callers` is a digest of the call stack.
    Notice { notice: Notice, address: Value, earlier: EventId, callers: u32 },
    /// The thread has held this lock `since` that event. A run of these lists the locks that it held
    /// as it made a call that can wait for another, and then that lock as the `last`. Each such list
    /// is recorded once.
    Hold { object: ObjectId, shared: bool, last: bool, since: EventId, callers: u32 },
    /// The next seq_cst access or fence, which is this thread's, does not go at the end of S but
    /// before the last `passed` events in it. See [`PASSABLE`](crate::limits::PASSABLE).
    Insert { passed: u32 },
    /// Long bursts begin or end. In between, every atomic access is to a *settled* location, which has
    /// one store that can be read, and a store takes that one's place. Nothing that came before this
    /// event is passed in S afterwards, and nothing is inserted during the bursts.
    Bursts { begin: bool },
    /// This store is the last in the location's modification order, and the only one left.
    Settle { location: LocationId, age: Age },
    /// The thread has come, in its own order, to the access that it made early after this [`Quirk::Promise`].
    Keep { promise: EventId },
}

/// One step of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Event {
    /// Who did it.
    pub thread: ThreadId,
    /// Where in the program.
    pub pc: Pc,
    /// What it did.
    pub op: Op,
}

impl Event {
    /// Whether it starts a thread.
    pub fn is_spawn(&self) -> bool {
        matches!(self.op, Op::Spawn { .. })
    }
}

const _: () = assert!(size_of::<Event>() == 32);
