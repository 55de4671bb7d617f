//! Where the shadow of each address is.
//!
//! Memory is taken in *blocks* of 64 bytes. A directory says of each which of its bytes are freed, and
//! where its eight [`Line`]s are if it has any. A block that nothing has touched by itself is like the
//! *background* of its page, so that a large `memset` or `free` costs next to nothing.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::line::{Line, List, Lists};

pub const BLOCK_BYTES: u64 = 64;
const BLOCKS: usize = 256;
pub const PAGE_BYTES: u64 = BLOCK_BYTES * BLOCKS as u64;
/// The pages that are found with no hashing.
const RECENT: usize = 512;
/// What a page or a range costs in the tables and the allocator.
const OVERHEAD: usize = 96;

/// In place of the number of a block's lines: it is like the background, or it has no records.
const UNTOUCHED: u32 = 0;
const BLANK: u32 = 1;
/// From here on, the block has had just one access, to one word. The low three bits say which, and those
/// above them where its line is. A large table that is touched at random has few other blocks.
const SINGLE: u32 = 1 << 31;

#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Block {
    /// A bit for each byte.
    pub freed: u64,
    lines: u32,
}

impl Block {
    #[inline(always)]
    pub fn has_lines(self) -> bool {
        (BLANK + 1..SINGLE).contains(&{ self.lines })
    }
}

/// What has been done to whole pages at once. Its times are exact, so that ranges with different pasts
/// stay apart.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Background {
    pub freed_at: Option<u32>,
    pub list: List,
}

/// A block's place in the directory.
#[derive(Clone, Copy)]
pub struct Slot(usize);

#[derive(Clone)]
pub struct Shadow {
    directory: Vec<Block>,
    /// By page number, where its blocks begin.
    pages: FxHashMap<u64, usize>,
    /// The keys of `pages`, in order.
    numbers: BTreeSet<u64>,
    recent: Box<[(u64, usize); RECENT]>,
    lines: Vec<[Line; 8]>,
    unused_lines: Vec<u32>,
    singles: Vec<Line>,
    unused_singles: Vec<u32>,
    lists: Lists,
    /// By page number.
    background: RangeMap<u64, Background>,
    /// The bytes of the longest list that the background has had.
    longest_background: usize,
}

impl Default for Shadow {
    fn default() -> Self {
        Self {
            directory: Vec::new(),
            pages: FxHashMap::default(),
            numbers: BTreeSet::new(),
            recent: Box::new([(u64::MAX, 0); RECENT]),
            lines: vec![Default::default(); BLANK as usize + 1],
            unused_lines: Vec::new(),
            singles: Vec::new(),
            unused_singles: Vec::new(),
            lists: Lists::default(),
            background: RangeMap::new(),
            longest_background: 0,
        }
    }
}

/// Puts an item in a place that is unused, or else at the end, and gives that place.
#[inline(always)]
fn place<T>(items: &mut Vec<T>, unused: &mut Vec<u32>, item: T) -> u32 {
    let Some(unused) = unused.pop() else {
        items.push(item);
        return items.len() as u32 - 1;
    };
    items[unused as usize] = item;
    unused
}

/// Stacks and heaps start at round addresses, so higher bits are mixed in.
#[inline(always)]
fn recent_slot(page: u64) -> usize {
    (page ^ page >> 9) as usize % RECENT
}

#[inline(always)]
fn slot_in(page: usize, address: u64) -> Slot {
    Slot(page + (address / BLOCK_BYTES) as usize % BLOCKS)
}

/// The shadow of the pages that have been used lately, which is found with no search and no call.
pub struct AtHand<'a> {
    recent: &'a [(u64, usize); RECENT],
    directory: &'a [Block],
    lines: &'a mut [[Line; 8]],
}

impl AtHand<'_> {
    #[inline(always)]
    fn block(&self, address: u64) -> Option<&Block> {
        let (number, page) = self.recent[recent_slot(address / PAGE_BYTES)];
        self.directory.get(slot_in(page, address).0).filter(|_| number == address / PAGE_BYTES)
    }

    /// The lines of the block at an address, if it has any and these of its bytes are not freed.
    #[inline(always)]
    pub fn lines(&mut self, address: u64, bytes: u64) -> Option<&mut [Line; 8]> {
        let block =
            *self.block(address).filter(|block| block.has_lines() && block.freed & bytes == 0)?;
        self.lines.get_mut(block.lines as usize)
    }

    /// Asks the processor to fetch the line at an address.
    #[inline(always)]
    pub fn prefetch(&self, address: u64) {
        let lines = self.block(address).and_then(|block| self.lines.get(block.lines as usize));
        #[cfg(target_arch = "x86_64")]
        lines.inspect(|lines| safe_arch::prefetch_t0(&lines[(address / 8 % 8) as usize]));
    }
}

impl Shadow {
    /// The bytes in use.
    pub fn footprint(&self) -> usize {
        size_of_val(&self.directory[..])
            + size_of_val(&self.lines[..])
            + size_of_val(&self.singles[..])
            + self.lists.footprint()
            + self.pages.len() * OVERHEAD
            + self.background.len() * (OVERHEAD + self.longest_background)
    }

    #[inline(always)]
    pub fn at_hand(&mut self) -> AtHand<'_> {
        AtHand { recent: &self.recent, directory: &self.directory, lines: &mut self.lines }
    }

    /// Nothing if its page has no place in the directory.
    #[inline(always)]
    fn find(&mut self, address: u64) -> Option<Slot> {
        let (number, recent) =
            (address / PAGE_BYTES, &mut self.recent[recent_slot(address / PAGE_BYTES)]);
        if recent.0 != number {
            *recent = (number, *self.pages.get(&number)?);
        }
        Some(slot_in(recent.1, address))
    }

    #[inline(always)]
    pub fn block(&self, Slot(at): Slot) -> Block {
        self.directory[at]
    }

    /// Whether nothing at all is known of the page at an address.
    #[inline(always)]
    pub fn lacks_page(&mut self, address: u64) -> bool {
        self.find(address).is_none() && !self.background.contains_key(&(address / PAGE_BYTES))
    }

    /// The block at an address, unless nothing at all is known of it.
    #[inline(always)]
    pub fn known(&mut self, address: u64) -> Option<Slot> {
        let touched = self.find(address).filter(|&slot| self.block(slot).lines != UNTOUCHED);
        let has_background = || self.background.contains_key(&(address / PAGE_BYTES));
        if touched.is_none() && has_background() { Some(self.touch(address)) } else { touched }
    }

    /// The block at an address, which from now on is apart from the background.
    #[inline(always)]
    pub fn touched(&mut self, address: u64) -> Slot {
        let touched = self.find(address).filter(|&slot| self.block(slot).lines != UNTOUCHED);
        touched.unwrap_or_else(|| self.touch(address))
    }

    #[inline(never)]
    fn touch(&mut self, address: u64) -> Slot {
        let number = address / PAGE_BYTES;
        let slot = self.find(address).unwrap_or_else(|| {
            let page = self.directory.len();
            self.directory.resize(page + BLOCKS, Block::default());
            self.pages.insert(number, page);
            self.numbers.insert(number);
            slot_in(page, address)
        });
        self.directory[slot.0].lines = BLANK;
        let Some(Background { freed_at, list }) = self.background.get(&number) else { return slot };
        self.directory[slot.0].freed = if freed_at.is_some() { u64::MAX } else { 0 };
        if !list.records().is_empty() {
            let lines = Line::filled(list.records(), &mut self.lists);
            self.give_lines(slot, lines);
        }
        slot
    }

    #[inline(always)]
    fn give_lines(&mut self, slot: Slot, lines: [Line; 8]) {
        self.directory[slot.0].lines = place(&mut self.lines, &mut self.unused_lines, lines);
    }

    /// Keeps the first access to a block that has no records, if that is to one word. Says whether it did.
    #[inline(always)]
    pub fn keep_single(
        &mut self,
        slot: Slot,
        bytes: u64,
        keep: impl FnOnce(&mut Line, u8) -> bool,
    ) -> bool {
        let (word, mut line) = (bytes.trailing_zeros() / 8 % 8, Line::default());
        let fits = self.block(slot).lines == BLANK && self.singles.len() < SINGLE as usize / 8;
        let is_kept =
            fits && u8::try_from(bytes >> (8 * word)).is_ok_and(|bytes| keep(&mut line, bytes));
        if is_kept {
            self.directory[slot.0].lines =
                SINGLE | place(&mut self.singles, &mut self.unused_singles, line) << 3 | word;
        }
        is_kept
    }

    /// A block that has been touched, with lines if it has any record.
    #[inline(always)]
    pub fn spread(&mut self, slot: Slot) -> Block {
        if let Some(single) = self.block(slot).lines.checked_sub(SINGLE) {
            self.give_lines(slot, Default::default());
            let line = self.singles[single as usize / 8];
            self.lines(self.block(slot)).0[single as usize % 8] = line;
            self.unused_singles.push(single / 8);
        }
        self.block(slot)
    }

    /// The same, with lines in any case.
    #[inline(always)]
    pub fn with_lines(&mut self, slot: Slot) -> Block {
        if !self.spread(slot).has_lines() {
            self.give_lines(slot, Default::default());
        }
        self.block(slot)
    }

    /// Those of a block that has none are empty, and must stay so.
    #[inline(always)]
    pub fn lines(&mut self, block: Block) -> (&mut [Line; 8], &mut Lists) {
        (&mut self.lines[block.lines as usize], &mut self.lists)
    }

    /// Forgets the accesses to some bytes of a block, and says whether they are now freed.
    #[inline(always)]
    pub fn reset(&mut self, slot: Slot, bytes: u64, is_freed: bool) {
        let block = self.spread(slot);
        self.directory[slot.0].freed =
            if is_freed { block.freed | bytes } else { block.freed & !bytes };
        if block.has_lines() {
            let (lines, lists) = self.lines(block);
            for (word, bytes) in words(bytes) {
                lines[word].erase(bytes, lists);
            }
            if bytes == u64::MAX {
                self.unused_lines.push(block.lines);
                self.directory[slot.0].lines = BLANK;
            }
        }
    }

    /// The addresses of the blocks in these pages that are apart from the background, in order.
    pub fn touched_in(&self, pages: Range<u64>) -> Vec<u64> {
        let blocks = self.numbers.range(pages).flat_map(|&number| self.blocks_of(number));
        blocks.filter(|(_, is_touched)| *is_touched).map(|(address, _)| address).collect()
    }

    /// The address of the first block in these pages that is not.
    pub fn first_untouched(&self, pages: Range<u64>) -> Option<u64> {
        pages
            .flat_map(|number| self.blocks_of(number))
            .find(|(_, is_touched)| !is_touched)
            .map(|it| it.0)
    }

    fn blocks_of(&self, number: u64) -> impl Iterator<Item = (u64, bool)> {
        let page = self.pages.get(&number).copied();
        (0..BLOCKS).map(move |at| {
            let is_touched = page.is_some_and(|page| self.directory[page + at].lines != UNTOUCHED);
            (number * PAGE_BYTES + at as u64 * BLOCK_BYTES, is_touched)
        })
    }

    /// Each range of these pages that has one background.
    pub fn backgrounds(&self, pages: &Range<u64>) -> Vec<(Range<u64>, Background)> {
        let clip = |range: &Range<u64>| range.start.max(pages.start)..range.end.min(pages.end);
        let known = self.background.overlapping(pages).map(|(range, it)| (clip(range), it.clone()));
        known.chain(self.background.gaps(pages).map(|gap| (gap, Background::default()))).collect()
    }

    pub fn set_background(&mut self, pages: Range<u64>, background: Background) {
        self.longest_background = self.longest_background.max(background.list.footprint());
        if background == Background::default() {
            self.background.remove(pages);
        } else {
            self.background.insert(pages, background);
        }
    }

    /// Whether the word at an address may have freed bytes.
    pub fn may_be_freed(&self, word: u64) -> bool {
        let page = self.pages.get(&(word / PAGE_BYTES));
        page.is_some_and(|&page| {
            self.block(slot_in(page, word)).freed >> (word % BLOCK_BYTES) & 0xFF != 0
        }) || self.background.get(&(word / PAGE_BYTES)).is_some_and(|it| it.freed_at.is_some())
    }
}

/// The words of a block from the first to the last that has any of these bytes, each with its own.
#[inline(always)]
pub fn words(bytes: u64) -> impl Iterator<Item = (usize, u8)> {
    let words = bytes.trailing_zeros() / 8..8 - bytes.leading_zeros() / 8;
    words.map(move |word| (word as usize % 8, (bytes >> (8 * word)) as u8))
}
