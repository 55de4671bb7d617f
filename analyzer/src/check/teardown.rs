//! Puts off the frees of a lone thread, which are often the last that a program does.
//!
//! Such a free races with nothing. It matters only once its bytes are touched again, or there is
//! another thread. Until then it costs a few bits, and no cells of shadow memory.

use c11trace_format::Span;
use rustc_hash::FxHashMap;

use super::batch::MemoryEvent;
use super::page::{CELL_BYTES, PAGE_BYTES};

const MOST_FREES: usize = 1 << 18;

#[derive(Clone, Default)]
pub struct Teardown {
    frees: Vec<MemoryEvent>,
    /// By page, a bit for each cell that they have freed bytes of.
    cells: FxHashMap<u64, u128>,
}

/// The pages of a span that is in one or two, each with its cells there.
#[inline(always)]
fn cells_of(span: Span) -> Option<impl Iterator<Item = (u64, u128)>> {
    let pages = span.address / PAGE_BYTES..span.end().div_ceil(PAGE_BYTES);
    let in_page = move |page: u64| {
        let below = |cell: u64| {
            !u128::MAX.unbounded_shl(cell.saturating_sub(page * (PAGE_BYTES / CELL_BYTES)) as u32)
        };
        (page, below(span.end().div_ceil(CELL_BYTES)) & !below(span.address / CELL_BYTES))
    };
    (pages.end - pages.start <= 2).then(|| pages.map(in_page))
}

impl Teardown {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.frees.is_empty()
    }

    pub fn footprint(&self) -> usize {
        self.frees.len() * size_of::<MemoryEvent>()
    }

    /// Whether a span is known to be clear of them.
    #[inline(always)]
    pub fn spares(&self, span: Span) -> bool {
        let is_clear = |(page, cells)| self.cells.get(&page).is_none_or(|freed| freed & cells == 0);
        self.is_empty() || cells_of(span).is_some_and(|mut pages| pages.all(is_clear))
    }

    /// Puts off the free of a span that it spares, and says whether it did.
    pub fn add(&mut self, free: &MemoryEvent) -> bool {
        let Some(pages) = cells_of(free.span).filter(|_| self.frees.len() < MOST_FREES) else {
            return false;
        };
        pages.for_each(|(page, cells)| *self.cells.entry(page).or_default() |= cells);
        self.frees.push(*free);
        true
    }

    /// Gives them all, to be made now.
    pub fn take(&mut self) -> Vec<MemoryEvent> {
        std::mem::take(self).frees
    }
}
