//! Shadow memory: for every byte, the accesses that a later one could conflict with.
//!
//! Eight bytes share a cell, whose records each name the bytes that they cover. Whole pages that have
//! been treated alike share one cell, so that a large `memset` or `free` costs next to nothing.

use std::ops::Range;

use c11trace_format::Span;
use rangemap::RangeMap;

use super::cell::{List, Record};
use super::page::{CELL_BYTES, PAGE_BYTES, Page, Pool, Touch, Whereabouts};
use super::pages::Pages;

/// What a page or a range costs in the tables and the allocator, beside its records.
const OVERHEAD: usize = 160;

/// The shadow of the pages whose numbers have `shard` in their low bits.
#[derive(Clone)]
pub struct Shadow {
    shard: u64,
    shard_mask: u64,
    pages: Pages,
    /// By page number. A page in `pages` overrides this.
    uniform: RangeMap<u64, List>,
    /// The bytes of the longest list that `uniform` has had.
    longest_uniform: usize,
    pool: Pool,
}

/// The bytes of a span that is within one cell.
#[inline(always)]
fn bytes_in_cell(Span { address, size }: Span) -> Option<u8> {
    (address % CELL_BYTES + size <= CELL_BYTES)
        .then(|| (((1u32 << size) - 1) << (address % CELL_BYTES)) as u8)
}

impl Shadow {
    pub fn new(shard: usize, shards: usize) -> Self {
        Self {
            shard: shard as u64,
            shard_mask: shards as u64 - 1,
            pages: Pages::default(),
            uniform: RangeMap::new(),
            longest_uniform: 0,
            pool: Pool::default(),
        }
    }

    /// The bytes in use.
    pub fn footprint(&self) -> usize {
        self.pool.footprint()
            + self.pages.len() * OVERHEAD
            + self.uniform.len() * (OVERHEAD + self.longest_uniform)
    }

    /// Loads the cell at an address, if it has one. A run of these overlaps their cache misses.
    #[inline(always)]
    pub fn warm(&self, address: u64) -> u8 {
        let page = self.pages.guessed(address / PAGE_BYTES);
        page.map_or(0, |page| page.warm((address % PAGE_BYTES / CELL_BYTES) as usize))
    }

    /// The bytes in lists of records, which most cells never need.
    pub fn listed_bytes(&self) -> usize {
        self.pool.listed
    }

    /// Whether `span` is known to have no record of these kinds, as a set of bits.
    #[inline(always)]
    pub fn lacks(&mut self, span: Span, kinds: u8) -> bool {
        let number = span.address / PAGE_BYTES;
        span.address % PAGE_BYTES + span.size <= PAGE_BYTES
            && match self.pages.get(number) {
                Some(page) => page.lacks(span, kinds, &self.pool),
                None => self.uniform.is_empty() || !self.uniform.contains_key(&number),
            }
    }

    /// See [`Pool::layout`].
    #[inline(always)]
    pub fn layout(&self) -> u64 {
        self.pool.layout
    }

    /// Of the record at `index` in the one cell that a span is in, with the span's bytes there.
    pub fn whereabouts(&mut self, span: Span, index: usize) -> Option<(Whereabouts, u8)> {
        let (bytes, place) = (bytes_in_cell(span)?, self.pages.place(span.address / PAGE_BYTES)?);
        Some((self.pages.at(place)?.whereabouts(place, span.address, index)?, bytes))
    }

    #[inline(always)]
    pub fn record(
        &mut self,
        Whereabouts { is_listed, owner, index }: Whereabouts,
    ) -> Option<&mut Record> {
        let (owner, index) = (owner as usize, index as usize);
        if is_listed { self.pool.record(owner, index) } else { self.pages.at(owner)?.record(index) }
    }

    /// Calls `touch` with each of this shard's cells in `span`. `erases` says that it leaves nothing
    /// of what those bytes held.
    #[inline(always)]
    pub fn visit(&mut self, span: Span, erases: bool, mut touch: impl Touch) {
        if let Some(bytes) = bytes_in_cell(span)
            && let Some(page) = self.pages.get(span.address / PAGE_BYTES)
        {
            let base = span.address - span.address % CELL_BYTES;
            page.visit((base, bytes), erases, &mut self.pool, &mut touch);
        } else {
            self.visit_many(span, erases, &mut touch);
        }
    }

    fn page(&mut self, number: u64) -> Option<(&mut Page, &mut Pool)> {
        if number & self.shard_mask != self.shard {
            return None;
        }
        if self.pages.get(number).is_none() {
            let records = self.uniform.get(&number).map_or(&[][..], List::records);
            self.pages.add(number, Page::filled(records, &mut self.pool));
        }
        Some((self.pages.get(number)?, &mut self.pool))
    }

    #[inline(never)]
    fn visit_many(&mut self, span: Span, erases: bool, touch: &mut impl Touch) {
        let (start, end) = (span.address, span.end());
        let whole = start.div_ceil(PAGE_BYTES)..end / PAGE_BYTES;
        if whole.end < whole.start + 4 {
            return self.visit_cells(start..end, erases, touch);
        }
        self.visit_cells(start..whole.start * PAGE_BYTES, erases, touch);
        self.visit_pages(whole.clone(), erases, touch);
        self.visit_cells(whole.end * PAGE_BYTES..end, erases, touch);
    }

    fn visit_cells(&mut self, range: Range<u64>, erases: bool, touch: &mut impl Touch) {
        let Range { mut start, end } = range;
        while start < end {
            let page_end = end.min((start / PAGE_BYTES + 1) * PAGE_BYTES);
            match self.page(start / PAGE_BYTES) {
                None => {}
                Some((page, pool)) if page_end - start == PAGE_BYTES => {
                    page.visit_all(start, erases, pool, touch);
                }
                Some((page, pool)) => {
                    let bases = (start - start % CELL_BYTES..page_end).step_by(CELL_BYTES as usize);
                    for base in bases {
                        let (low, high) =
                            (start.saturating_sub(base), (page_end - base).min(CELL_BYTES));
                        let bytes = ((1u32 << high) - (1 << low)) as u8;
                        page.visit((base, bytes), erases, pool, touch);
                    }
                }
            }
            start = page_end;
        }
    }

    fn visit_pages(&mut self, whole: Range<u64>, erases: bool, touch: &mut impl Touch) {
        let own = self.pages.among(whole.clone());
        for &number in &own {
            self.visit_cells(number * PAGE_BYTES..(number + 1) * PAGE_BYTES, erases, touch);
        }
        let clip = |range: &Range<u64>| range.start.max(whole.start)..range.end.min(whole.end);
        let known =
            self.uniform.overlapping(&whole).map(|(range, list)| (clip(range), list.clone()));
        let pieces: Vec<_> =
            known.chain(self.uniform.gaps(&whole).map(|gap| (gap, List::default()))).collect();
        for (range, mut list) in pieces {
            // What the range holds is true only of pages that are this shard's and not overridden.
            let applies = |number: &u64| {
                number & self.shard_mask == self.shard && own.binary_search(number).is_err()
            };
            let Some(first) = range.clone().find(applies) else { continue };
            if let Some(record) = touch(list.cell(), first * PAGE_BYTES, u8::MAX) {
                list.add(record);
            }
            list.sweep();
            self.set_uniform(range, list);
        }
        if erases {
            self.merge(&own);
        }
    }

    fn set_uniform(&mut self, numbers: Range<u64>, list: List) {
        self.longest_uniform = self.longest_uniform.max(list.footprint());
        if list.records().is_empty() {
            self.uniform.remove(numbers);
        } else {
            self.uniform.insert(numbers, list);
        }
    }

    /// Gives up pages whose cells have all become alike.
    fn merge(&mut self, numbers: &[u64]) {
        for &number in numbers {
            if let Some(list) = self.pages.get(number).and_then(|page| page.common(&self.pool))
                && let Some(page) = self.pages.remove(number)
            {
                page.discard(&mut self.pool);
                self.set_uniform(number..number + 1, list);
            }
        }
    }
}
