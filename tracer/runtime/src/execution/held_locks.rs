//! The locks that each thread holds. Each distinct nesting is told to the trace once, for the analyzer
//! to look for cycles in, so that a lock which is taken alone costs no event.

use std::hash::BuildHasher;

use c11trace_format::limits::NESTED_LOCKS;
use c11trace_format::{EventId, Op, ThreadId};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::notices::NO_EVENT;
use super::{Entry, Execution, Key};

/// How many nestings are remembered. After that they are told again.
const REMEMBERED: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct Hold {
    key: Key,
    shared: bool,
    since: EventId,
}

/// Digests of the nestings that the trace has.
#[derive(Default)]
pub struct Nestings(FxHashSet<u64>);

impl Entry {
    /// Comes straight after the event that takes a lock. `waits` says that the call had no way to fail
    /// had the lock been taken.
    #[inline(always)]
    pub fn hold(&mut self, key: Key, shared: bool, waits: bool) {
        if self.ignores_sync() {
            return;
        }
        let since = self.recorder.last_event();
        let held = &mut self.thread().held;
        let depth = held.len();
        if depth < NESTED_LOCKS {
            held.push(Hold { key, shared, since });
            if depth > 0 && waits {
                self.note_nesting();
            }
        }
    }

    #[inline(never)]
    fn note_nesting(&mut self) {
        let Some(pc) = self.program_site() else { return };
        let execution = &mut **self;
        let held = &execution.threads[execution.me].held;
        // A lock whose memory was reused while it was held is another lock.
        let holds = held.iter().filter_map(|hold| {
            let (object, started) = execution.objects.origin(hold.key)?;
            (started < hold.since).then_some((object, started, hold))
        });
        let digest = holds.clone().fold(0, |digest, (_, started, hold)| {
            FxBuildHasher.hash_one((digest, started, hold.shared))
        });
        let Nestings(told) = &mut execution.nestings;
        if told.len() == REMEMBERED {
            told.clear();
        }
        if told.insert(digest) {
            let (callers, innermost) = (execution.callers_digest(), held.last().map(|it| it.since));
            let events: Vec<Op> = holds
                .map(|(object, _, &Hold { shared, since, .. })| Op::Hold {
                    object,
                    shared,
                    last: Some(since) == innermost,
                    since,
                    callers,
                })
                .collect();
            events.into_iter().for_each(|op| execution.note(pc, op));
        }
    }
}

impl Execution {
    /// Says whether the thread was known to hold the lock.
    #[inline(always)]
    pub fn let_go(&mut self, thread: ThreadId, key: Key) -> bool {
        let held = &mut self.threads[thread].held;
        held.pop_if(|hold| hold.key == key).is_some()
            || held.iter().rposition(|hold| hold.key == key).map(|at| held.remove(at)).is_some()
    }

    /// A forked child may unlock what its thread held, though no event of its own trace took that.
    pub(super) fn inherit_holds(&mut self) {
        self.thread().held.iter_mut().for_each(|hold| hold.since = NO_EVENT);
    }

    /// Takes a lock from whichever thread has it, and gives the event by which that did.
    #[cold]
    pub fn take_from_holder(&mut self, key: Key) -> EventId {
        let holder = self.holder(key);
        holder
            .inspect(|&(thread, _)| _ = self.let_go(thread, key))
            .map_or(NO_EVENT, |(_, since)| since)
    }

    /// The event that took a lock which is held.
    pub fn held_since(&self, key: Key) -> EventId {
        self.holder(key).map_or(NO_EVENT, |(_, since)| since)
    }

    fn holder(&self, key: Key) -> Option<(ThreadId, EventId)> {
        self.threads.slots().find_map(|thread| {
            let hold = self.threads[thread].held.iter().find(|hold| hold.key == key)?;
            Some((thread, hold.since))
        })
    }

    /// The address of the running thread's innermost lock, and the event that took it.
    pub fn innermost_lock(&self) -> Option<(u64, EventId)> {
        self.threads[self.me].held.last().map(|hold| (hold.key.address(), hold.since))
    }
}
