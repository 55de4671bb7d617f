//! What the stores of uninstrumented code release.
//!
//! An *epoch* is a stretch of a thread with no event in it, so all its stores release the same past. It is
//! an object, to which the thread releases once, and it lasts while some byte holds one of those stores.

use c11trace_format::{Pc, ThreadId};
use rustc_hash::FxHashMap;

use super::ordering::Ordering;
use super::shadow::Tag;
use crate::execution::key::Key;

/// Each has a clock here and in the analyzer.
const MOST_EPOCHS: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Epoch {
    writer: ThreadId,
    /// The thread that was last found to have acquired it.
    reader: ThreadId,
    /// Later epochs have greater ones.
    serial: u64,
    /// The bytes that are tagged with it, and one more while it is its thread's latest.
    uses: u64,
}

#[derive(Default)]
pub struct Epochs {
    /// By number. Number 0 is none.
    list: Vec<Epoch>,
    /// The numbers whose objects have ended, and those whose objects are yet to.
    vacant: Vec<usize>,
    unused: Vec<usize>,
    serials: u64,
    /// By thread, its latest epoch.
    latest: Vec<usize>,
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
    pub fn current(&mut self, pc: Pc, to: &mut Ordering<'_>) -> usize {
        let me = to.threads.me();
        if self.released != Some((me, to.trace.unfolded_events())) {
            self.latest.resize(self.latest.len().max(me.index() + 1), 0);
            self.begin(me, to);
            to.release(pc, Key::epoch(self.latest[me.index()]));
            self.released = Some((me, to.trace.unfolded_events()));
        }
        self.latest[me.index()]
    }

    fn begin(&mut self, me: ThreadId, to: &mut Ordering<'_>) {
        for number in self.unused.drain(..) {
            to.objects.end(Key::epoch(number));
            self.vacant.push(number);
        }
        self.serials += 1;
        let (fresh, old) =
            (Epoch { writer: me, reader: me, serial: self.serials, uses: 1 }, self.latest[me.index()]);
        let is_full = self.vacant.is_empty() && self.list.len() > MOST_EPOCHS;
        if old != 0 && (self.list[old].uses == 1 || is_full) {
            self.has_merged |= self.list[old].uses > 1;
            self.list[old] = Epoch { uses: self.list[old].uses, ..fresh };
            return;
        }
        let number = self.vacant.pop().unwrap_or(self.list.len().max(1));
        self.list.resize(self.list.len().max(number + 1), fresh);
        (self.list[number], self.latest[me.index()]) = (fresh, number);
        self.lose(Tag::new(old, 0), 1);
    }

    /// So many bytes get this tag.
    #[inline(always)]
    pub fn gain(&mut self, tag: Tag, bytes: usize) {
        self.list[tag.epoch()].uses += bytes as u64;
    }

    #[inline(always)]
    pub fn lose(&mut self, tag: Tag, bytes: usize) {
        if let number @ 1.. = tag.epoch() {
            self.list[number].uses -= bytes as u64;
            if self.list[number].uses == 0 {
                self.unused.push(number);
            }
        }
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
