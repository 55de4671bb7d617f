//! A cell of shadow memory: the accesses to eight bytes that a later one could conflict with.

use std::ops::Range;

use c11trace_format::{EventId, Pc, ThreadId};

use super::batch::MemoryEvent;
use super::verdict::{Access, AccessKind};

/// A list sorts its plain reads too once it has this many records that are not sorted.
const MOST_LOOSE: usize = 16;

/// An access to some of a cell's bytes. One with no bytes is a vacancy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Record {
    /// The pc, then 12 bits of thread, then [`Self::SETTLED`], then the kind.
    who: u64,
    event: u32,
    /// One bit for each byte of the cell.
    pub bytes: u8,
}

const _: () = assert!(c11trace_format::limits::THREADS <= 1 << 12 && size_of::<Record>() == 13);

impl Record {
    pub const VACANT: Self = Self { who: 0, event: 0, bytes: 0 };
    /// Set while it is in no conflict, and no other thread has made a rival access since. The same
    /// thread's next access of the kind then needs no check.
    const SETTLED: u64 = 8;
    /// No access is of this kind.
    const LINK: u64 = 7;

    #[inline]
    pub fn new(Access { event, thread, pc, kind }: Access) -> Self {
        Self {
            who: pc.0 << 16 | u64::from(thread.0) << 4 | Self::SETTLED | kind as u64,
            event: event.0,
            bytes: 0,
        }
    }

    /// The same for an event that reads or writes these bytes. For any other, it is like no record.
    #[inline(always)]
    pub fn of(event: &MemoryEvent, bytes: u8) -> Self {
        Self { who: event.who | Self::SETTLED, event: event.event.0, bytes }
    }

    /// Stands in a cell whose records are in the list with this number.
    pub fn link(list: usize) -> Self {
        Self { who: Self::LINK, event: list as u32, bytes: 0 }
    }

    #[inline(always)]
    pub fn linked(self) -> Option<usize> {
        (self.who as u8 == Self::LINK as u8).then_some(self.event as usize)
    }

    #[inline]
    pub fn event(self) -> EventId {
        EventId(self.event)
    }

    #[inline]
    pub fn thread(self) -> ThreadId {
        ThreadId(self.who as u16 >> 4)
    }

    /// The kind as a member of a set of bits.
    #[inline]
    pub fn kind_bit(self) -> u8 {
        1 << (self.who & 7)
    }

    /// Whether both are of one kind and by one thread.
    #[inline]
    pub fn is_like(self, other: Self) -> bool {
        (self.who ^ other.who) & !Self::SETTLED & 0xFFFF == 0
    }

    /// Whether `new`, which is settled, can simply take its place.
    #[inline]
    pub fn gives_way_to(self, new: Self) -> bool {
        self.who as u16 == new.who as u16 && self.bytes == new.bytes
    }

    #[inline]
    pub fn unsettle(&mut self) {
        self.who &= !Self::SETTLED;
    }

    /// A hash of its thread and kind.
    #[inline]
    pub fn signature(self) -> usize {
        usize::from(self.who as u16).wrapping_mul(0x9E5)
    }

    /// Sorts by kind, then by thread.
    #[inline]
    fn key(self) -> u32 {
        (self.who as u32 & 7) << 12 | u32::from(self.thread().0)
    }

    pub fn access(self) -> Access {
        use AccessKind::{AtomicRead, AtomicWrite, Free, Read, Write};
        let kind = [Read, Write, AtomicRead, AtomicWrite, Free][self.who as usize & 7];
        Access { event: self.event(), thread: self.thread(), pc: Pc(self.who >> 16), kind }
    }
}

/// A cell's records, wherever they are kept.
pub struct Cell<'a> {
    pub records: &'a mut [Record],
    /// So many come in any order. The rest are of kinds that many threads may make at once, and are
    /// sorted so that a thread need not look at those of the others.
    pub loose: usize,
}

impl Cell<'_> {
    /// The sorted records of this kind.
    pub fn of_kind(&self, kind: AccessKind) -> Range<usize> {
        self.with_keys((kind as u32) << 12..(kind as u32 + 1) << 12)
    }

    /// The sorted records that are like this one.
    pub fn like(&self, record: Record) -> Range<usize> {
        self.with_keys(record.key()..record.key() + 1)
    }

    fn with_keys(&self, keys: Range<u32>) -> Range<usize> {
        let sorted = &self.records[self.loose..];
        // Most cells with atomic accesses have no sorted plain reads, and a search misses the cache.
        if sorted.first().is_none_or(|first| first.key() >= keys.end) {
            return self.loose..self.loose;
        }
        let start = sorted.partition_point(|record| record.key() < keys.start);
        let count = sorted[start..].iter().take_while(|record| record.key() < keys.end).count();
        self.loose + start..self.loose + start + count
    }
}

/// The records of a cell that has outgrown its place, or of many cells that are alike.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    records: Vec<Record>,
    loose: usize,
}

impl List {
    #[inline(always)]
    pub fn cell(&mut self) -> Cell<'_> {
        Cell { records: &mut self.records, loose: self.loose }
    }

    #[inline(always)]
    pub fn record(&mut self, index: usize) -> Option<&mut Record> {
        self.records.get_mut(index)
    }

    pub fn records(&self) -> &[Record] {
        &self.records
    }

    pub fn add(&mut self, record: Record) {
        // Sweeping only when it is full costs a constant for each record.
        if self.records.len() == self.records.capacity() {
            self.sweep();
            self.records.reserve_exact(self.records.len() / 2 + 1);
        }
        let is_sorted = match record.access().kind {
            AccessKind::AtomicRead | AccessKind::AtomicWrite => true,
            AccessKind::Read => self.loose >= MOST_LOOSE,
            AccessKind::Write | AccessKind::Free => false,
        };
        let at = if is_sorted { self.cell().like(record).end } else { self.loose };
        self.records.insert(at, record);
        self.loose += usize::from(!is_sorted);
    }

    /// Drops the vacancies.
    pub fn sweep(&mut self) {
        self.loose = self.records[..self.loose].iter().filter(|record| record.bytes != 0).count();
        self.records.retain(|record| record.bytes != 0);
    }

    pub fn footprint(&self) -> usize {
        self.records.capacity() * size_of::<Record>()
    }
}
