//! The locks that each thread holds. Each distinct nesting is told to the trace once, for the analyzer
//! to look for cycles in, so that a lock which is taken alone costs no event.

use c11trace_format::limits::NESTED_LOCKS;
use c11trace_format::{EventId, ObjectId, ThreadId};
use rustc_hash::FxHashSet;

use crate::execution::key::Key;
use crate::execution::trace::{NO_EVENT, Taking, Trace};

/// How many nestings are remembered. After that they are told again.
const REMEMBERED: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct HeldLock {
    pub key: Key,
    pub shared: bool,
    pub since: Taking,
    /// Its object, and the event that started that.
    pub object: Option<(ObjectId, EventId)>,
}

#[derive(Default)]
pub struct HeldLocks {
    /// By slot, the outermost first.
    threads: Vec<Vec<HeldLock>>,
    /// Digests of the nestings that the trace has.
    told: FxHashSet<u64>,
}

impl HeldLocks {
    /// A forked child may unlock what its thread held, though no event of its own trace took that.
    pub(super) fn inherited_by(&self, thread: ThreadId) -> Self {
        let held = self.of(thread).iter().map(|&lock| HeldLock {
            since: Taking::Numbered(NO_EVENT),
            object: None,
            ..lock
        });
        Self { threads: vec![held.collect()], ..Self::default() }
    }

    pub fn of(&self, thread: ThreadId) -> &[HeldLock] {
        self.threads.get(thread.index()).map_or(&[], Vec::as_slice)
    }

    #[inline(always)]
    pub fn of_mut(&mut self, thread: ThreadId) -> &mut Vec<HeldLock> {
        if self.threads.len() <= thread.index() {
            self.threads.resize(thread.index() + 1, Vec::new());
        }
        &mut self.threads[thread.index()]
    }

    /// Says whether it is nested in another, and not too deeply to count.
    #[inline(always)]
    pub fn add(&mut self, thread: ThreadId, lock: HeldLock) -> bool {
        let held = self.of_mut(thread);
        let depth = held.len();
        held.extend((depth < NESTED_LOCKS).then_some(lock));
        (1..NESTED_LOCKS).contains(&depth)
    }

    /// Says whether the thread was known to hold the lock.
    #[inline(always)]
    pub fn remove(&mut self, thread: ThreadId, key: Key) -> bool {
        let held = self.of_mut(thread);
        held.pop_if(|lock| lock.key == key).is_some()
            || held.iter().rposition(|lock| lock.key == key).map(|at| held.remove(at)).is_some()
    }

    /// See [`Entry::held_since`](crate::execution::Entry::held_since).
    #[cold]
    pub fn since(&mut self, key: Key, takes: bool, trace: &mut Trace) -> EventId {
        let found = self.threads.iter_mut().find_map(|held| {
            let at = held.iter().position(|lock| lock.key == key)?;
            Some(if takes { held.remove(at) } else { held[at] })
        });
        found.map_or(NO_EVENT, |lock| trace.event_of(lock.since))
    }

    pub(super) fn is_new_nesting(&mut self, digest: u64) -> bool {
        if self.told.len() == REMEMBERED {
            self.told.clear();
        }
        self.told.insert(digest)
    }
}
