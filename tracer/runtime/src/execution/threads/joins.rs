//! What has become of the threads that can be joined.

use std::collections::BTreeMap;

use c11trace_format::{EventId, Pc, ThreadId};
use rustc_hash::FxHashMap;

/// The place, the digest of its callers, and the event.
pub type Origin = (Pc, u32, EventId);

#[derive(Clone, Copy)]
pub enum Fate {
    Joined(EventId),
    Detached,
}

#[derive(Default)]
pub struct Joins {
    /// Where the program started each that nobody has yet joined or detached.
    owed: BTreeMap<ThreadId, Origin>,
    /// By handle, until that is given out again.
    fates: FxHashMap<u64, Fate>,
}

impl Joins {
    pub fn begin(&mut self, thread: ThreadId, handle: u64, origin: Option<Origin>) {
        self.fates.remove(&handle);
        self.owed.extend(origin.map(|origin| (thread, origin)));
    }

    /// Someone has begun to join the thread, or with a `fate` is done with it.
    pub fn settle(&mut self, thread: ThreadId, fate: Option<(u64, Fate)>) {
        self.owed.remove(&thread);
        self.fates.extend(fate);
    }

    pub fn fate(&self, handle: u64) -> Option<Fate> {
        self.fates.get(&handle).copied()
    }

    pub fn take_owed(&mut self) -> BTreeMap<ThreadId, Origin> {
        std::mem::take(&mut self.owed)
    }
}
