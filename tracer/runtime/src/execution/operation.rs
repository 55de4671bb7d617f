//! What a thread is about to do, as a hook or an interceptor describes it.

use c11trace_format::search::{Act, Effect, Guard, SyncOp};
use c11trace_format::{Order, Span, ThreadId};
use c11trace_model::Kind;

use super::key::Key;
use super::threads::queue::WaitKind;

#[derive(Clone, Copy)]
pub enum Operation {
    Access(Span, Kind, Act),
    Fence(Order),
    /// The creation of a thread, or the moment after it.
    Spawn,
    /// A join by this handle, with its thread if the join waits for as long as it takes.
    Join(u64, Option<ThreadId>),
    /// The end of the process, and whether it fails.
    Exit(bool),
    /// A change to a lock or the like, which is now in the given state.
    Object(Key, u128, Transition),
    /// The choice of how a wait ends. It is in a queue of this kind, or else for a lock, and may be timed.
    Wait(Option<WaitKind>, bool),
    /// Going on from a wait.
    Wake(Key),
    /// The choice of whether a library's wait ends at once, so that it looks again. One that is opaque
    /// keeps state which is not seen.
    Recheck {
        is_opaque: bool,
    },
    Yield,
    /// A sleep, which may be over already.
    Sleep {
        is_over: bool,
    },
    ReadClock,
    /// A call on this address that no other thread can tell has happened.
    Unseen(u64),
    /// A call whose order with other threads' calls does not matter.
    Private,
    /// Uninstrumented code, which may be about to access this address.
    Foreign(u64),
    /// A read of this address that may be of no atomic, and is not checked for races.
    UncheckedRead(u64),
    /// Any other call, on this address or 0.
    Call(u64),
    /// An access that it has made already, as a promise.
    Keep,
    /// It has broken a promise, and will never go on.
    Drop,
}

/// A point at which another thread may run.
#[derive(Clone, Copy)]
pub struct Step {
    pub kind: Kind,
    pub address: u64,
    pub yields: bool,
}

impl Step {
    pub const YIELD: Self = Self { yields: true, ..Self::at(0) };

    #[inline(always)]
    pub const fn at(address: u64) -> Self {
        Self { kind: Kind::Sync, address, yields: false }
    }
}

impl Operation {
    /// The step that comes before it, unless a driver wants more.
    #[inline(always)]
    pub fn step(self) -> Option<Step> {
        Some(match self {
            Self::Access(_, _, Act::Inspect(_) | Act::FutexLoad) => return None,
            Self::Access(span, kind, _) => Step { kind, ..Step::at(span.address) },
            Self::Fence(Order::SeqCst) => Step { kind: Kind::Fence, ..Step::at(0) },
            Self::UncheckedRead(at) => Step { kind: Kind::Load, ..Step::at(at) },
            Self::Spawn => Step { kind: Kind::Spawn, ..Step::at(0) },
            Self::Object(key, _, transition) if !transition.is_inner => Step::at(key.address()),
            Self::Yield | Self::Sleep { is_over: true } => Step::YIELD,
            Self::Sleep { .. } | Self::ReadClock | Self::Private | Self::Keep => Step::at(0),
            Self::Join(at, _) | Self::Unseen(at) | Self::Foreign(at) | Self::Call(at) => {
                Step::at(at)
            }
            _ => return None,
        })
    }

    /// Whether a later access of the thread may take effect before it. For an access that also depends on
    /// the order which it turns out to have.
    pub fn can_be_passed(self) -> bool {
        match self {
            Self::Access(_, _, act) => !matches!(act, Act::Inspect(_) | Act::FutexLoad),
            _ => matches!(self, Self::Keep),
        }
    }

    /// Whether every driver has a say in it.
    #[inline(always)]
    pub fn needs_driver(self) -> bool {
        matches!(self, Self::Wait(..) | Self::Recheck { .. } | Self::Exit(_))
    }
}

/// What a transition means for a loop that it is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Lock,
    Unlock,
    /// It changes nothing if it leaves the state as it was.
    Probe,
    /// A probe that is news only the first time.
    Visit,
    /// It joins or leaves a queue of waiters.
    Queue,
    Change,
}

/// What an operation does to the state of its object.
#[derive(Clone, Copy)]
pub struct Transition {
    pub op: SyncOp,
    pub role: Role,
    is_inner: bool,
}

impl Transition {
    /// One that always succeeds, and orders nothing.
    pub const fn new(role: Role, effect: Effect) -> Self {
        let op = SyncOp { guard: Guard::Clear(0), blocks: true, effect, acquires: 0, releases: 0 };
        Self { op, role, is_inner: false }
    }

    /// For a lock whose state is 1 while it is held.
    pub const LOCK: Self = Self::new(Role::Lock, Effect::Set(1)).when(Guard::Clear(1)).acquiring(1);
    pub const UNLOCK: Self = Self::new(Role::Unlock, Effect::Set(0)).releasing(1);

    pub const fn when(self, guard: Guard) -> Self {
        Self { op: SyncOp { guard, ..self.op }, ..self }
    }

    pub const fn acquiring(self, acquires: u8) -> Self {
        Self { op: SyncOp { acquires, ..self.op }, ..self }
    }

    pub const fn releasing(self, releases: u8) -> Self {
        Self { op: SyncOp { releases, ..self.op }, ..self }
    }

    /// It is part of a call that has had its step.
    pub const fn inner(self, is_inner: bool) -> Self {
        Self { is_inner, ..self }
    }

    /// It fails where it would wait.
    pub const fn trying(self) -> Self {
        Self { op: SyncOp { blocks: false, ..self.op }, ..self }
    }
}
