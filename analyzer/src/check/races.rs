//! Finds the races and misuses of the heap in the words that the [`screen`](super::screen) suspects,
//! exact to the byte and to the event.
//!
//! As in FastTrack (Flanagan and Freund, PLDI 2009), an access is kept as one thread and time, and
//! only until a later access makes it redundant: whatever would race with it races with that one.

use std::ops::Range;

use c11trace_format::{EventId, Pc, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::detector::{Accessor, Detector, bytes_from};
use super::verdict::AccessKind::{AtomicRead, AtomicWrite, Free, Read, Write};
use super::verdict::{Access, AccessKind, Conflict, ConflictKind};

/// An access to some of a word's bytes.
#[derive(Clone, Copy)]
struct Record {
    access: Access,
    bytes: u8,
}

pub struct Races {
    /// The addresses of the words, in order, and the rank of each.
    words: Vec<u64>,
    ranks: FxHashMap<u64, usize>,
    /// For each word, the accesses that a later one could conflict with.
    records: Vec<Vec<Record>>,
    record_room: usize,
    /// No later event is looked at.
    last: EventId,
    /// One for each pair of sites, and one more than the limit, which shows that it was passed.
    pub conflicts: Vec<Conflict>,
    most: usize,
    sites: FxHashSet<(ConflictKind, [(Pc, AccessKind); 2])>,
}

impl Races {
    pub fn new(words: impl Iterator<Item = u64>, last: EventId, most: usize) -> Self {
        let mut words: Vec<u64> = words.collect();
        words.sort_unstable();
        Self {
            ranks: words.iter().copied().zip(0..).collect(),
            records: vec![Vec::new(); words.len()],
            record_room: 0,
            words,
            last,
            most,
            conflicts: Vec::new(),
            sites: FxHashSet::default(),
        }
    }

    /// Whether no event from this one on can add a conflict.
    pub fn is_done(&self, next: EventId) -> bool {
        next > self.last || self.conflicts.len() > self.most
    }

    /// The ranks of the words that a span touches.
    #[inline(always)]
    fn within(&self, span: Span) -> Range<usize> {
        let base = span.address & !7;
        if span.end() <= base + 8 {
            return self.ranks.get(&base).map_or(0..0, |&rank| rank..rank + 1);
        }
        let rank = |address| self.words.partition_point(|&word| word < address);
        rank(base)..rank(span.end())
    }

    /// Compares an access with the earlier ones to a word, and keeps it.
    fn meet(
        &mut self,
        rank: usize,
        by: Accessor<'_>,
        kind: AccessKind,
        span: Span,
        may_race: bool,
    ) {
        if self.is_done(by.brief.event) {
            return;
        }
        let (base, records) = (self.words[rank], &mut self.records[rank]);
        let later =
            Access { event: by.brief.event, thread: by.brief.thread, pc: by.brief.pc(), kind };
        let bytes = bytes_from(base, span) as u8;
        let (mut kept, mut found) = (bytes, Vec::new());
        for Record { access: earlier, bytes: theirs } in
            records.iter_mut().filter(|it| it.bytes & bytes != 0)
        {
            let follows = || by.knows(earlier.thread, earlier.event.0);
            let conflict = match (earlier.kind, kind) {
                (Free, Free) => Some(ConflictKind::DoubleFree),
                (Free, _) => Some(ConflictKind::UseAfterFree),
                _ if may_race && earlier.kind.bit() & kind.rivals() != 0 && !follows() => {
                    Some(ConflictKind::Race)
                }
                _ => None,
            };
            let address = base + u64::from((*theirs & bytes).trailing_zeros());
            found.extend(conflict.map(|kind| Conflict { kind, address, earlier: *earlier, later }));
            match kind {
                // Freed bytes stay freed, whatever is done to them.
                _ if earlier.kind == Free => kept &= !*theirs,
                Write | Free => *theirs &= !bytes,
                Read if earlier.kind == Read && follows() => *theirs &= !bytes,
                AtomicRead | AtomicWrite
                    if (earlier.kind, earlier.thread) == (kind, later.thread) =>
                {
                    *theirs &= !bytes;
                }
                _ => {}
            }
        }
        self.record_room -= records.capacity();
        records.retain(|record| record.bytes != 0);
        records.extend((kept != 0).then_some(Record { access: later, bytes: kept }));
        self.record_room += records.capacity();
        found.sort_by_key(|conflict| (conflict.address, conflict.earlier.event));
        found.into_iter().for_each(|conflict| self.add(conflict));
    }

    fn add(&mut self, conflict: Conflict) {
        let mut sites = [conflict.earlier, conflict.later].map(|access| (access.pc, access.kind));
        sites.sort_unstable();
        if self.sites.insert((conflict.kind, sites)) {
            self.conflicts.push(conflict);
        }
    }
}

impl Detector for Races {
    #[inline(always)]
    fn access(&mut self, by: Accessor<'_>, kind: AccessKind, span: Span) {
        self.within(span).for_each(|rank| self.meet(rank, by, kind, span, true));
    }

    fn free(&mut self, by: Accessor<'_>, span: Span, library: bool) {
        self.within(span).for_each(|rank| self.meet(rank, by, Free, span, !library));
    }

    fn clear(&mut self, _: Accessor<'_>, span: Span) {
        for rank in self.within(span) {
            let bytes = bytes_from(self.words[rank], span) as u8;
            self.records[rank].iter_mut().for_each(|record| record.bytes &= !bytes);
        }
    }

    fn footprint(&self) -> usize {
        self.words.len() * (size_of::<Vec<Record>>() + 32) + self.record_room * size_of::<Record>()
    }
}
