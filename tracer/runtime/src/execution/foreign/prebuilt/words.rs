//! Ordering through the memory that inline assembly and followed calls access, as x86 gives it: a write
//! releases to its bytes, and a read acquires from them and takes the newest value.
//!
//! These accesses take no part in races. Other code may write the same bytes unseen. That shows as a
//! value other than the one that was left there, and then counts as a release by whoever it may have been.

use c11trace_format::{Order, Pc, Span, ThreadId};
use rustc_hash::FxHashMap;

use super::ordering::Ordering;
use crate::execution::key::Key;
use crate::execution::phase::Phase;
use crate::platform::arch::simulate::Footprint;
use crate::platform::pointer::Ptr;

/// The most words that are remembered. Each may be an object, and a trace has room for only so many.
const MOST_WORDS: usize = 1 << 20;

/// Who may have written a word unseen.
pub enum Unseen<'a> {
    /// A library on a trusted visit. See [`Ordering::acquire_from_libraries`].
    Library(&'a mut bool),
    Anyone,
}

/// Eight aligned bytes. A `u8` here has a bit for each.
#[derive(Default)]
struct Word {
    /// The sets of bytes that have been written, each of which is an object.
    written: Vec<u8>,
    /// What was last seen in the `known` bytes.
    value: u64,
    known: u8,
    /// The bytes that a trusted visit has written since, whatever they hold now.
    stale: u8,
    /// The last thread to use it, and whether there was ever another.
    user: Option<ThreadId>,
    is_shared: bool,
}

#[derive(Default)]
pub struct Words {
    table: FxHashMap<u64, Word>,
    /// Writes that are about to happen, whose values the next entry collects.
    pending: Vec<Span>,
    /// How many entries will come before those writes are done.
    deferred: u32,
    /// Whether the table was ever emptied for being full.
    has_forgotten: bool,
    last_reads: Vec<Span>,
}

/// Bytes as a mask of bits.
fn bits(bytes: u8) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| (bytes >> at & 1) * 0xFF))
}

fn value_at(base: u64) -> u64 {
    // SAFETY: the program accesses some bytes of this aligned word.
    unsafe { Ptr::at(base) }.read()
}

impl Word {
    /// Takes the value of some bytes, and gives whether it is a change.
    fn look(&mut self, base: u64, bytes: u8) -> bool {
        let difference = (value_at(base) ^ self.value) & bits(bytes);
        self.value ^= difference;
        let changed = difference & bits(self.known) != 0;
        self.known |= bytes;
        changed
    }

    fn use_by(&mut self, thread: ThreadId) {
        self.is_shared |= self.user.replace(thread).is_some_and(|user| user != thread);
    }
}

impl Words {
    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn defer_pending(&mut self, entries: u32) {
        self.deferred = entries;
    }

    /// Whether a call only reads what the last one did, as one that polls does.
    pub fn repeats(&mut self, footprint: &Footprint) -> bool {
        let is_same = self.last_reads == footprint.reads;
        self.last_reads.clone_from(&footprint.reads);
        is_same && footprint.writes.is_empty() && !footprint.reads.is_empty()
    }

    /// Whether assembly or a library synchronises by some of these bytes.
    #[inline]
    pub fn is_shared(&self, span: Span) -> bool {
        let table = &self.table;
        let is_written =
            |word: &Word, bytes: u8| word.written.iter().any(|written| written & bytes != 0);
        !table.is_empty()
            && pieces(span)
                .any(|(base, bytes)| table.get(&base).is_some_and(|word| is_written(word, bytes)))
    }

    /// Whether some of these bytes still hold what assembly or a library was seen to write there.
    pub fn holds_write(&self, span: Span) -> bool {
        let holds = |(base, bytes): (u64, u8)| {
            self.table.get(&base).is_some_and(|word| {
                let bytes = bytes & word.written.iter().fold(word.stale, |all, some| all | some);
                bytes != 0 && (value_at(base) ^ word.value) & bits(bytes) == 0
            })
        };
        !self.table.is_empty() && pieces(span).any(holds)
    }

    /// Gives whether another thread uses these bytes too.
    pub(super) fn read(
        &mut self,
        pc: Pc,
        span: Span,
        mut unseen: Unseen<'_>,
        to: &mut Ordering<'_>,
    ) -> bool {
        let (me, mut is_shared) = (to.threads.me(), false);
        let is_on_own_stack = to.threads.running().stack.contains(&{ span.address });
        for (base, bytes) in pieces(span) {
            let is_atomic = to.atomics.table().any_in_word(base, bytes);
            let word = self.table.entry(base).or_default();
            let unknown = bytes & !word.known;
            word.use_by(me);
            // A scratch byte that a fence is made with is no message from anyone.
            let changed = word.look(base, bytes) && (word.is_shared || !is_on_own_stack);
            let is_first_sight_of_a_write = unknown != 0
                && (is_atomic
                    || self.has_forgotten
                    || matches!(unseen, Unseen::Library(_)) && word.value & bits(unknown) != 0);
            let is_stale = word.stale & bytes != 0;
            word.stale &= !bytes;
            is_shared |= word.is_shared;
            if changed || is_stale || is_first_sight_of_a_write {
                let key = self.object_of(base, bytes, to.threads.me());
                match &mut unseen {
                    Unseen::Anyone => to.acquire_everything(),
                    Unseen::Library(unpublished) => to.acquire_from_libraries(unpublished),
                }
                to.release(pc, key);
                to.threads.progress();
            }
            for &written in &self.table[&base].written {
                if written & bytes != 0 {
                    to.acquire(pc, Key::bytes(base, written));
                }
            }
            if is_atomic {
                to.observe(pc, span, Order::Acquire);
            }
        }
        is_shared
    }

    pub(super) fn write(&mut self, pc: Pc, span: Span, to: &mut Ordering<'_>) {
        for (base, bytes) in pieces(span) {
            let key = self.object_of(base, bytes, to.threads.me());
            to.release(pc, key);
        }
        self.expect_write(span);
    }

    /// A locked instruction in a trusted visit, which releases to the libraries' clock alone.
    pub(super) fn write_unseen(&mut self, span: Span) {
        for (base, bytes) in pieces(span) {
            self.table.entry(base).or_default().stale |= bytes;
        }
        self.expect_write(span);
    }

    fn object_of(&mut self, base: u64, bytes: u8, user: ThreadId) -> Key {
        let word = self.table.entry(base).or_default();
        word.use_by(user);
        if !word.written.contains(&bytes) {
            word.written.push(bytes);
        }
        Key::bytes(base, bytes)
    }

    fn expect_write(&mut self, span: Span) {
        for (base, bytes) in pieces(span) {
            let word = self.table.entry(base).or_default();
            // Bytes that no read has looked at get their first value here.
            word.look(base, bytes & !word.known);
        }
        self.pending.push(span);
        Phase::Unfinished.comes_next();
    }

    /// Collects the values that were written.
    pub(super) fn settle(&mut self, to: &mut Ordering<'_>) {
        if self.deferred > 0 {
            return self.deferred -= 1;
        }
        while let Some(span) = self.pending.pop() {
            for (base, bytes) in pieces(span) {
                if self.table.entry(base).or_default().look(base, bytes) {
                    to.threads.progress();
                }
            }
            // The write may be undone before an atomic access could notice it.
            for location in to.atomics.table().overlapping(span) {
                let span = to.atomics.table().span(location);
                to.atomics.locate(span, to.trace);
            }
        }
        if self.table.len() > MOST_WORDS {
            self.has_forgotten = true;
            for (base, word) in self.table.drain() {
                word.written.into_iter().for_each(|bytes| to.objects.end(Key::bytes(base, bytes)));
            }
        }
    }
}

/// The words of a span, each with the bytes concerned.
fn pieces(span: Span) -> impl Iterator<Item = (u64, u8)> {
    (span.address & !7..span.end()).step_by(8).map(move |base| {
        let (low, high) = (span.address.saturating_sub(base), (span.end() - base).min(8));
        (base, ((1u32 << high) - (1 << low)) as u8)
    })
}
