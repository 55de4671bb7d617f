//! The wait queues. A thread joins one, may go on for a few steps, and then sleeps until it is taken off.

use c11trace_format::ThreadId;
use rustc_hash::FxHashMap;

use crate::execution::clock::Instant;
use crate::execution::key::Key;
use crate::platform::pointer::Ptr;

/// What a thread waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum WaitKind {
    /// With where it keeps its owner's id.
    Mutex(Ptr<i32>),
    SpinLock(Ptr<i32>),
    ReadWriteLock,
    Condition,
    Semaphore,
    Barrier,
    Once,
    /// With the bits by which it can be woken.
    Futex(u32),
    Stream,
    LibraryLock,
    Join(ThreadId),
    Sleep,
    Descriptors,
    Signal,
    Child,
    /// A lock or the like in memory that another process has too.
    OtherProcess,
}

impl WaitKind {
    pub fn phrase(self) -> &'static str {
        match self {
            Self::Mutex(_) => "a mutex",
            Self::SpinLock(_) => "a spin lock",
            Self::ReadWriteLock => "a read-write lock",
            Self::Condition => "a condition variable",
            Self::Semaphore => "a semaphore",
            Self::Barrier => "a barrier",
            Self::Once => "a one-time initialisation",
            Self::Futex(_) => "a futex",
            Self::Stream => "a locked stream",
            Self::LibraryLock => "a lock of the C library, which another thread held at the fork",
            Self::Join(_) => "the end of a thread",
            Self::Sleep => "time to pass",
            Self::Descriptors => "a descriptor to be ready",
            Self::Signal => "a signal",
            Self::Child => "a child process",
            Self::OtherProcess => "an object that is shared between processes",
        }
    }
}

/// The wait of a thread that is blocked.
#[derive(Clone, Copy)]
pub struct Waiting {
    pub key: Key,
    pub what: WaitKind,
    pub deadline: Option<Instant>,
    pub since: Instant,
}

/// Why a wait ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WakeReason {
    #[default]
    Notified,
    TimedOut,
    /// A signal has come, or the thread is to be cancelled.
    Interrupted,
}

#[derive(Default)]
pub struct Queues {
    /// In order of arrival.
    members: FxHashMap<Key, Vec<(ThreadId, WaitKind)>>,
    /// Those whose futex a thread is comparing, which no waker may overtake.
    locked: Vec<Key>,
}

impl Queues {
    #[inline]
    pub fn of(&self, key: Key) -> &[(ThreadId, WaitKind)] {
        self.members.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn is_locked(&self, key: Key) -> bool {
        self.locked.contains(&key)
    }

    pub(super) fn set_locked(&mut self, key: Key, is_locked: bool) {
        self.locked.retain(|&other| other != key);
        self.locked.extend(is_locked.then_some(key));
    }

    pub(super) fn join(&mut self, key: Key, thread: ThreadId, what: WaitKind) {
        self.members.entry(key).or_default().push((thread, what));
    }

    pub(super) fn leave(&mut self, key: Key, thread: ThreadId) -> Option<WaitKind> {
        let queue = self.members.get_mut(&key)?;
        let (_, what) = queue.remove(queue.iter().position(|waiter| waiter.0 == thread)?);
        if queue.is_empty() {
            self.members.remove(&key);
        }
        Some(what)
    }

    pub(super) fn take(&mut self, key: Key) -> Vec<(ThreadId, WaitKind)> {
        self.members.remove(&key).unwrap_or_default()
    }
}
