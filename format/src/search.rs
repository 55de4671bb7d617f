//! What `c11run --exhaustive` and the runtime tell each other.
//!
//! A plan gives a schedule prefix. The runtime performs its events, goes on in a fixed way, and logs every event
//! from the creation of the first thread. `docs/internals/exhaustive-search.md` gives the method.

use bincode::{Decode, Encode};

use crate::event::{Order, Pc};
use crate::tables::Later;

/// The most events that an execution is searched for.
pub const MOST_EVENTS: usize = 2000;
/// The [alternative](Logged::alternative) by which a compare-exchange fails, or a wait ends, for no reason.
pub const SPURIOUS: u32 = 1;
/// The one by which a wait times out.
pub const TIMEOUT: u32 = 2;

/// Names an event in a way that does not depend on the interleaving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct EventName {
    /// Follows from the thread's ancestry. The main thread is 0, and the lowest runs first.
    pub thread: u16,
    /// Its place among that thread's events.
    pub index: u32,
}

/// The states of a synchronisation object in which an operation succeeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Guard {
    /// Those with none of these bits.
    Clear(u128),
    /// Those above 0.
    Positive,
}

/// What an operation that succeeds does to the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[allow(missing_docs)]
pub enum Effect {
    Add(i128),
    Set(u128),
    RaiseTo(u128),
    /// Wakes any one of the waiters that the state counts, if there is one.
    WakeOne,
    /// Takes the thread off that count, unless it has been woken.
    Leave,
    /// Counts one more of the so many threads that a barrier waits for. The last starts the count again.
    Arrive(u32),
}

/// An operation on a lock, a semaphore, a queue of waiters or the like. It reads the object's state
/// and writes the next, even if it fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[allow(missing_docs)]
pub struct SyncOp {
    pub guard: Guard,
    /// Whether it waits for its guard, and does not fail.
    pub blocks: bool,
    pub effect: Effect,
    /// An object has two clocks. These have a bit for each that a success acquires or releases to.
    pub acquires: u8,
    pub releases: u8,
}

impl SyncOp {
    /// Whether it succeeds.
    pub fn passes(self, state: u128) -> bool {
        match self.guard {
            Guard::Clear(bits) => state & bits == 0,
            Guard::Positive => state > 0,
        }
    }

    /// The next state. After [`Effect::Leave`] it may be one less.
    pub fn apply(self, state: u128) -> u128 {
        match self.effect {
            _ if !self.passes(state) => state,
            Effect::Add(amount) => state.wrapping_add_signed(amount),
            Effect::Set(next) => next,
            Effect::RaiseTo(least) => state.max(least),
            Effect::WakeOne => state.saturating_sub(1),
            Effect::Leave => state,
            Effect::Arrive(count) => (state + 1) % u128::from(count.max(1)),
        }
    }
}

/// What an event sets out to do. That follows from the earlier events of its thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[allow(missing_docs)]
pub enum Act {
    Load(Order),
    /// A load that misses no store which has led to it, synchronised or not: the kernel's look at a
    /// library's futex, or one piece of a load that covers several atomics.
    Inspect(Order),
    Store(Order),
    Update(Order),
    CompareExchange {
        expected: u128,
        desired: u128,
        success: Order,
        failure: Order,
        weak: bool,
    },
    Fence(Order),
    Sync(SyncOp),
    /// Decides how the wait that follows is to end.
    Wait {
        may_wake: bool,
        may_time_out: bool,
    },
    /// The creation of a thread, or the end of this one.
    Signal,
    /// A start, a join or a wake-up, which waits for its source.
    Follow {
        acquires: bool,
    },
    /// The kernel's load of the program's futex, with its queue locked. It misses no store that happens before
    /// an earlier wake there, and no releasing read-modify-write that has led to it.
    FutexLoad,
    /// The thread comes to the access that it has promised, which is the source.
    Keep,
}

impl Act {
    /// Whether it has a turn of its own. The others come as soon as their thread gets to them.
    pub fn is_scheduled(self) -> bool {
        !matches!(self, Self::Signal | Self::Keep)
            && !matches!(self, Self::Fence(it) if it != Order::SeqCst)
    }
}

/// The next event of a thread, as a plan wants it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct PrefixEvent {
    /// As in [`EventName`].
    pub thread: u16,
    /// As in [`Logged`].
    pub source: Option<EventName>,
    /// As in [`Logged`].
    pub is_blocked: bool,
    /// As in [`Logged`]. For a store, 1 says that an earlier one follows it in modification order.
    pub alternative: u32,
    /// How many of the events so far follow it in S.
    pub passed: u32,
}

/// An event as it happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Logged {
    /// Its name.
    pub name: EventName,
    /// What it set out to do.
    pub act: Act,
    /// A digest of its place in the program.
    pub site: u32,
    /// The location or object that it acts on, if any: an index into [`Log::initial`].
    pub cell: u32,
    /// The event that it reads or follows. `None` stands for the initial value too.
    pub source: Option<EventName>,
    /// Whether it is only an attempt, which found that it must wait.
    pub is_blocked: bool,
    /// [`SPURIOUS`], [`TIMEOUT`], or the waiter that it woke. The plain course is 0.
    pub alternative: u32,
    /// What it wrote.
    pub written: Option<u128>,
}

/// Something in an execution whose other outcomes the search cannot try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Omission {
    /// A call that threads could tell the order of, and that is no event.
    Call,
    /// Ordering that comes from no event.
    Ordering,
    /// An atomic that was accessed in two sizes, or written by uninstrumented code.
    Reshaped,
    /// Random numbers.
    Random,
    /// A timer.
    Timer,
    /// Over [`MOST_EVENTS`], or too many steps between them.
    Length,
    /// Too many threads to name, or too much heap in one.
    Size,
    /// An event of the prefix could not be performed.
    Refusal,
    /// A promise whose witness could not be run.
    Promise,
    /// A call of a library's function that is not known to be covered. Its stack starts in that function.
    Function,
    /// Code that was linked in and not instrumented. Its stack is one address there.
    Object,
}

/// Why the runtime stopped choosing who runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Stop {
    /// The execution failed, or came upon an [`Omission`].
    #[default]
    Early,
    /// The program exited, and no other thread could go on.
    Exit,
    /// Each thread was blocked or going round an idle loop, and one of those had missed a write.
    Stale,
    /// The same, and none had.
    Stuck,
    /// The prefix has a promise of an access that cannot pass what comes before it.
    Barred,
}

/// What a thread does in a loop that waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Spinning {
    /// It pauses after a turn that the next would only repeat.
    Pauses,
    /// It loads an atomic that it has just failed to exchange.
    Contends,
}

/// Something that lets the search leave executions out, or asks it for more.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Hint {
    /// These events each end a stretch of their thread, and the execution could do without all of those.
    Vain(Vec<EventName>),
    /// A thread does that at this site and stack, which may be in one of the standard library's spins.
    Spin(Spinning, u64, Vec<Pc>),
    /// A store at this site was in a turn of a loop that left every atomic as it was.
    Restores(u32),
    /// These two threads were created alike. They can change places if nothing has told them apart.
    Twins([u16; 2], bool),
    /// Before the log begins there was a chance for a spurious event, or it begins with one.
    EarlyChance,
}

/// The answer to a plan's schedule prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Log {
    /// In order of execution.
    pub events: Vec<Logged>,
    /// The first value of each cell.
    pub initial: Vec<u128>,
    /// How it ends.
    pub stop: Stop,
    /// The last event of each idle turn of a loop that touched one cell and no other shared memory.
    pub polls: Vec<EventName>,
    /// The first of each kind, with its stack.
    pub omissions: Vec<(Omission, Vec<Pc>)>,
    /// Whether a clock was read while there were threads.
    pub read_clock: bool,
    /// In no order.
    pub hints: Later<Vec<Hint>>,
}
