//! What the stores of uninstrumented code release.
//!
//! An *epoch* is a stretch of a thread with no event in it, so all its stores release the same past. It is
//! an object, to which the thread releases once. When no byte holds one of those stores any more, the object
//! serves a later epoch of the same thread, whose past takes in all that it had.

use c11trace_format::{Pc, ThreadId};
use rustc_hash::FxHashMap;

use super::ordering::Ordering;
use super::shadow::{Shadow, Tag};
use crate::execution::key::Key;

/// Each has a clock here and in the analyzer.
const MOST_EPOCHS: usize = 1 << 20;
/// So many new ones, and so many more for each chunk of the shadow, pay for a search for those not in use.
const BETWEEN_SWEEPS: usize = 64;
const FOR_EACH_CHUNK: usize = 2;

#[derive(Clone, Copy)]
struct Epoch {
    writer: ThreadId,
    /// The thread that was last found to have acquired it.
    reader: ThreadId,
    /// Later epochs have greater ones.
    serial: u64,
}

#[derive(Clone, Default)]
struct Writer {
    latest: usize,
    /// Those of its epochs that no byte has.
    unused: Vec<usize>,
}

#[derive(Default)]
pub struct Epochs {
    /// By number. Number 0 is none.
    list: Vec<Epoch>,
    /// By slot.
    writers: Vec<Writer>,
    /// The count of epochs so far, and that at the last sweep.
    serials: u64,
    swept_at: u64,
    /// The thread that released last, and the count of events then.
    released: Option<(ThreadId, u64)>,
    /// By reader and writer, the greatest serial that was acquired. A thread knows all that the last in its
    /// slot did.
    acquired: FxHashMap<(ThreadId, ThreadId), u64>,
    /// Whether there was ever no room for one, so that a thread's latest took in more of its past.
    has_merged: bool,
}

impl Epochs {
    pub fn has_merged(&self) -> bool {
        self.has_merged
    }

    /// The number of the running thread's epoch, to which it has released all that it has done.
    pub fn current(&mut self, pc: Pc, shadow: &Shadow, to: &mut Ordering<'_>) -> usize {
        let me = to.threads.me();
        if self.released != Some((me, to.trace.unfolded_events())) {
            self.writers.resize(self.writers.len().max(me.index() + 1), Writer::default());
            let number = self.take_number(me, shadow);
            self.serials += 1;
            let fresh = Epoch { writer: me, reader: me, serial: self.serials };
            self.list.resize(self.list.len().max(number + 1), fresh);
            (self.list[number], self.writers[me.index()].latest) = (fresh, number);
            to.release(pc, Key::epoch(number));
            self.released = Some((me, to.trace.unfolded_events()));
        }
        self.writers[me.index()].latest
    }

    fn take_number(&mut self, me: ThreadId, shadow: &Shadow) -> usize {
        let gap = (BETWEEN_SWEEPS + FOR_EACH_CHUNK * shadow.chunks()).min(MOST_EPOCHS / 4)
            + self.list.len() / 4;
        if self.writers[me.index()].unused.is_empty() && self.serials - self.swept_at > gap as u64 {
            self.sweep(shadow);
        }
        let Writer { latest, unused } = &mut self.writers[me.index()];
        unused.pop().unwrap_or_else(|| {
            let is_full = self.list.len() > MOST_EPOCHS && *latest != 0;
            self.has_merged |= is_full;
            if is_full { *latest } else { self.list.len().max(1) }
        })
    }

    #[cold]
    fn sweep(&mut self, shadow: &Shadow) {
        let mut is_used = vec![false; self.list.len()];
        shadow.tags().for_each(|tag| is_used[tag.epoch()] = true);
        for writer in &mut self.writers {
            writer.unused.clear();
            is_used[writer.latest] = true;
        }
        for (number, epoch) in self.list.iter().enumerate().skip(1).filter(|(at, _)| !is_used[*at])
        {
            self.writers[epoch.writer.index()].unused.push(number);
        }
        self.swept_at = self.serials;
    }

    /// Whether it takes no search to see that a thread has acquired what a store released.
    #[inline(always)]
    pub fn is_plainly_known(&self, tag: Tag, thread: ThreadId) -> bool {
        tag.epoch() == 0 || self.list[tag.epoch()].reader == thread
    }

    /// Has the running thread acquire that, and says whether it was news.
    #[inline(never)]
    pub fn acquire(&mut self, pc: Pc, tag: Tag, to: &mut Ordering<'_>) -> bool {
        let (me, epoch) = (to.threads.me(), &mut self.list[tag.epoch()]);
        epoch.reader = me;
        let known = self.acquired.entry((me, epoch.writer)).or_default();
        let is_news = epoch.writer != me && *known < epoch.serial;
        if is_news {
            *known = epoch.serial;
            to.acquire(pc, Key::epoch(tag.epoch()));
        }
        is_news
    }
}
