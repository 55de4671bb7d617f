//! Which bytes belong to which atomic location.

use std::collections::BTreeSet;

use c11trace_format::{LocationId, Span};
use c11trace_model::push_sparing_copies;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// The bytes in a [`Line`], and in a page of them.
const LINE: u64 = 64;
const LINES: usize = 64;
const PAGE: u64 = LINE * LINES as u64;
/// A range of more pages than this is searched in order, and not page by page.
const LONG: u64 = 4;
/// Bytes stay bare only in a program that has had so many locations.
const MANY: usize = 1 << 12;
const RECENT_PAGES: usize = 512;

pub type Locations = SmallVec<[LocationId; 4]>;

/// The locations in some aligned bytes.
#[derive(Default)]
struct Line {
    /// A bit for the first byte that each location has here.
    starts: u64,
    /// In order of address.
    locations: Locations,
}

impl Line {
    /// How many locations start at or below the lowest of these bytes.
    #[inline]
    fn rank(&self, bytes: u64) -> usize {
        (self.starts & (bytes ^ bytes.wrapping_sub(1))).count_ones() as usize
    }
}

/// The lines of a page.
struct Page {
    /// By line, the bytes that are atomic. They are apart, as plain accesses ask for no more.
    owned: [u64; LINES],
    /// None until it has a location.
    lines: Vec<Line>,
    bare: Option<Bare>,
}

/// Bytes that have had only [`Op::Relaxed`](c11trace_format::Op::Relaxed) accesses, and need no location.
struct Bare {
    bytes: Box<[u64; LINES]>,
    /// What those left in them, by which a write of uninstrumented code shows.
    words: Box<[u64; PAGE as usize / 8]>,
}

impl Page {
    /// The bytes of a line that locations have.
    #[inline(always)]
    fn located(&self, line: usize) -> u64 {
        self.owned[line] & !self.bare.as_ref().map_or(0, |bare| bare.bytes[line])
    }
}

#[inline(always)]
fn line_of(address: u64) -> usize {
    (address / LINE) as usize % LINES
}

/// Calls `take` with the address of each line of a span, and the span's bytes there.
#[inline(always)]
fn each_line(span: Span, mut take: impl FnMut(u64, u64)) {
    let (mut address, end) = (span.address, span.end());
    while address < end {
        let (offset, base) = (address % LINE, address - address % LINE);
        let size = (end - address).min(LINE - offset);
        take(base, u64::MAX >> (LINE - size) << offset);
        address += size;
    }
}

/// Locations found lately, each as its address with its size above, and its number. A hit spares a
/// count and three dependent loads.
struct Recent(Box<[[u64; 2]; 1024]>);

impl Recent {
    #[inline(always)]
    fn slot(&mut self, span: Span) -> &mut [u64; 2] {
        &mut self.0[(span.address >> 2 ^ span.address >> 12) as usize % 1024]
    }
}

pub struct LocationTable {
    recent: Recent,
    /// Each that has had a location. Those that have not are given the first.
    #[expect(clippy::vec_box, reason = "growing must not copy the pages")]
    pages: Vec<Box<Page>>,
    /// By number, a page's place among them.
    places: FxHashMap<u64, usize>,
    /// Some pages' numbers and places. Zeros are right for page 0, where nothing is.
    recent_pages: Box<[[u64; 2]; RECENT_PAGES]>,
    /// The keys of `places`.
    ordered: BTreeSet<u64>,
    /// By location. An ended one has size 0.
    spans: Vec<Span>,
    ended: Vec<LocationId>,
}

#[cold]
fn new_bare() -> Bare {
    Bare {
        bytes: Box::new([0; _]),
        words: vec![0; PAGE as usize / 8].try_into().expect("it has that length"),
    }
}

fn empty_page() -> Box<Page> {
    Box::new(Page { owned: [0; _], lines: Vec::new(), bare: None })
}

impl Default for LocationTable {
    /// Zeroed memory costs nothing until it is touched.
    fn default() -> Self {
        Self {
            recent: Recent(vec![[0; 2]; 1024].try_into().expect("it has that length")),
            pages: vec![empty_page()],
            places: FxHashMap::default(),
            recent_pages: vec![[0; 2]; RECENT_PAGES].try_into().expect("it has that length"),
            ordered: BTreeSet::new(),
            spans: Vec::new(),
            ended: Vec::new(),
        }
    }
}

impl LocationTable {
    #[inline(always)]
    fn recent_page(&mut self, number: u64) -> &mut [u64; 2] {
        &mut self.recent_pages[(number ^ number >> 9) as usize % RECENT_PAGES]
    }

    /// The place of the page at an address.
    #[inline(always)]
    fn page(&mut self, address: u64) -> usize {
        let [number, place] = *self.recent_page(address / PAGE);
        if number == address / PAGE { place as usize } else { self.find_page(address / PAGE) }
    }

    #[inline(never)]
    fn find_page(&mut self, number: u64) -> usize {
        let place = self.places.get(&number).copied().unwrap_or(0);
        *self.recent_page(number) = [number, place as u64];
        place
    }

    #[inline(always)]
    fn page_at(&mut self, address: u64) -> &mut Page {
        let place = self.page(address);
        &mut self.pages[place]
    }

    /// The same for a page that is to be changed.
    #[inline(always)]
    fn own_page(&mut self, address: u64) -> &mut Page {
        if self.page(address) == 0 {
            self.add_page(address / PAGE);
        }
        self.page_at(address)
    }

    /// Takes a relaxed access within one word that finds `old` and leaves `new`, if its bytes can stay
    /// bare. They cannot once a location has any, only some are bare, uninstrumented code has written any, or
    /// the access comes again soon. A location then takes no room for each of a million counters.
    #[inline(always)]
    pub fn access_bare(&mut self, span: Span, old: u64, new: u64) -> bool {
        let Span { address, size } = span;
        let mark = address | 1 << 63;
        if self.spans.len() < MANY || address % 8 + size > 8 || self.recent.slot(span)[0] == mark {
            return false;
        }
        let (page, line, offset) = (self.own_page(address), line_of(address), address % 8);
        let bytes = ((1 << size) - 1) << (address % LINE);
        if page.located(line) & bytes != 0 {
            return false;
        }
        let bare = page.bare.get_or_insert_with(new_bare);
        let word = &mut bare.words[(address % PAGE / 8) as usize];
        let (mask, known) = (u64::MAX >> (64 - 8 * size), bare.bytes[line] & bytes);
        if known != 0 && (known != bytes || *word >> (8 * offset) & mask != old) {
            return false;
        }
        *word = *word & !(mask << (8 * offset)) | new << (8 * offset);
        bare.bytes[line] |= bytes;
        page.owned[line] |= bytes;
        self.recent.slot(span)[0] = mark;
        true
    }

    /// Ends the bare bytes of a span, and says whether any no longer has what was left in it.
    pub fn end_bare(&mut self, span: Span, mut read: impl FnMut(u64) -> Option<u8>) -> bool {
        let mut has_changed = false;
        self.each_part(span, |page, base, bytes| {
            let Some(bare) = &mut page.bare else { return };
            let ended = bare.bytes[line_of(base)] & bytes;
            bare.bytes[line_of(base)] &= !ended;
            page.owned[line_of(base)] &= !ended;
            let is_changed = |address: u64| {
                let left = bare.words[(address % PAGE / 8) as usize] >> (8 * (address % 8));
                read(address).is_some_and(|byte| byte != left as u8)
            };
            let rest = std::iter::successors(Some(ended), |rest| Some(rest & rest.wrapping_sub(1)));
            has_changed |= rest
                .take_while(|&rest| rest != 0)
                .map(|rest| base + u64::from(rest.trailing_zeros()))
                .any(is_changed);
        });
        has_changed
    }

    /// Like [`each_line`], with the page of each. It may pass over lines that have nothing.
    #[inline(always)]
    fn each_part(&mut self, span: Span, mut take: impl FnMut(&mut Page, u64, u64)) {
        if span.size <= LONG * PAGE {
            return each_line(span, |base, bytes| take(self.page_at(base), base, bytes));
        }
        for number in self.ordered.range(span.address / PAGE..span.end().div_ceil(PAGE)) {
            let (page, start) =
                (&mut self.pages[self.places[number]], span.address.max(number * PAGE));
            let part = Span::new(start, span.end().min((number + 1) * PAGE) - start);
            each_line(part, |base, bytes| take(page, base, bytes));
        }
    }

    /// The location with exactly these bytes, if it has been found lately.
    #[inline(always)]
    pub fn guess(&mut self, span: Span) -> Option<LocationId> {
        let [key, location] = *self.recent.slot(span);
        (key == span.address | span.size << 48 && span.size >> 16 == 0)
            .then_some(LocationId(location as u32))
    }

    /// The location with exactly these bytes.
    #[inline(always)]
    pub fn find(&mut self, span: Span) -> Option<LocationId> {
        self.guess(span).or_else(|| self.look_up(span))
    }

    #[inline(never)]
    fn look_up(&mut self, span: Span) -> Option<LocationId> {
        let line = self.page_at(span.address).lines.get(line_of(span.address))?;
        let byte = 1 << (span.address % LINE);
        let owner = (line.starts & byte != 0).then(|| line.locations[line.rank(byte) - 1])?;
        (self.span(owner) == span).then(|| {
            *self.recent.slot(span) = [span.address | span.size << 48, owner.0.into()];
            owner
        })
    }

    /// Whether it takes no search to see that none of these `bytes` of the word at `base` is atomic.
    #[inline(always)]
    pub fn plainly_lacks(&mut self, base: u64, bytes: u8) -> bool {
        let [number, place] = *self.recent_page(base / PAGE);
        let lacks = |page: &Page| (page.owned[line_of(base)] >> (base % LINE)) as u8 & bytes == 0;
        number == base / PAGE
            && (place == 0 || self.pages.get(place as usize).is_some_and(|it| lacks(it)))
    }

    /// Whether a byte of a span may be atomic. That is exact unless it is long.
    #[inline(always)]
    pub fn any_in(&mut self, span: Span) -> bool {
        let mut any = span.size > PAGE;
        if !any && (self.page(span.address) != 0 || span.address % PAGE + span.size > PAGE) {
            each_line(span, |base, bytes| {
                any |= self.page_at(base).owned[line_of(base)] & bytes != 0
            });
        }
        any
    }

    /// The locations that share a byte with `span`, in order of address.
    pub fn overlapping(&mut self, span: Span) -> Locations {
        let mut found = Locations::new();
        self.each_part(span, |page, base, bytes| {
            let bytes = bytes & page.located(line_of(base));
            if bytes != 0 {
                let line = &page.lines[line_of(base)];
                let here = &line.locations[line.rank(bytes) - 1..line.rank(1 << bytes.ilog2())];
                found.extend_from_slice(&here[usize::from(found.last() == here.first())..]);
            }
        });
        found
    }

    #[inline(always)]
    pub fn span(&self, location: LocationId) -> Span {
        self.spans[location.0 as usize]
    }

    /// Gives `span`, of which no byte is atomic, to a new one.
    #[inline]
    pub fn add(&mut self, span: Span) -> LocationId {
        let location = self.ended.pop().unwrap_or_else(|| {
            push_sparing_copies(&mut self.spans, span);
            LocationId(self.spans.len() as u32 - 1)
        });
        self.spans[location.0 as usize] = span;
        each_line(span, |base, bytes| {
            let Page { owned, lines, .. } = self.own_page(base);
            lines.resize_with(LINES, Line::default);
            let (owned, line) = (&mut owned[line_of(base)], &mut lines[line_of(base)]);
            if *owned < bytes & bytes.wrapping_neg() {
                line.locations.push(location);
            } else {
                line.locations.insert(line.rank(bytes), location);
            }
            *owned |= bytes;
            line.starts |= bytes & bytes.wrapping_neg();
        });
        location
    }

    #[cold]
    fn add_page(&mut self, number: u64) {
        self.places.insert(number, self.pages.len());
        self.ordered.insert(number);
        self.pages.push(empty_page());
        self.find_page(number);
    }

    /// Takes a location's bytes away. Its number stays out of use until [`Self::recycle`].
    pub fn remove(&mut self, location: LocationId) {
        let span = std::mem::replace(&mut self.spans[location.0 as usize], Span::new(0, 0));
        *self.recent.slot(span) = [0; 2];
        each_line(span, |base, bytes| {
            let Page { owned, lines, .. } = self.page_at(base);
            let (owned, line) = (&mut owned[line_of(base)], &mut lines[line_of(base)]);
            line.locations.remove(line.rank(bytes) - 1);
            (*owned, line.starts) = (*owned & !bytes, line.starts & !bytes);
        });
    }

    pub fn recycle(&mut self, removed: &[LocationId]) {
        self.ended.extend(removed);
    }

    /// The locations whose values have over 16 bytes.
    pub fn wide_locations(&self) -> impl Iterator<Item = LocationId> {
        (0..)
            .zip(&self.spans)
            .filter(|(_, span)| span.size > 16)
            .map(|(number, _)| LocationId(number))
    }
}
