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

/// The lines of a page. The bytes that locations have in each are apart, as plain accesses ask for no more.
struct Page {
    owned: [u64; LINES],
    lines: [Line; LINES],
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

fn empty_page() -> Box<Page> {
    Box::new(Page { owned: [0; _], lines: std::array::from_fn(|_| Line::default()) })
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
    fn line(&mut self, address: u64) -> (&mut u64, &mut Line) {
        let (place, at) = (self.page(address), (address / LINE) as usize % LINES);
        let Page { owned, lines } = &mut *self.pages[place];
        (&mut owned[at], &mut lines[at])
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
        let (line, byte) = (self.line(span.address).1, 1 << (span.address % LINE));
        let owner = (line.starts & byte != 0).then(|| line.locations[line.rank(byte) - 1])?;
        (self.span(owner) == span).then(|| {
            *self.recent.slot(span) = [span.address | span.size << 48, owner.0.into()];
            owner
        })
    }

    /// Whether a location has any of these `bytes` of the word at `base`.
    pub fn any_in_word(&mut self, base: u64, bytes: u8) -> bool {
        (*self.line(base).0 >> (base % LINE)) as u8 & bytes != 0
    }

    /// Whether it takes no search to see that no location has any of these `bytes` of the word at `base`.
    #[inline(always)]
    pub fn plainly_lacks(&mut self, base: u64, bytes: u8) -> bool {
        let [number, place] = *self.recent_page(base / PAGE);
        let lacks = |page: &Page| {
            (page.owned[(base / LINE) as usize % LINES] >> (base % LINE)) as u8 & bytes == 0
        };
        number == base / PAGE
            && (place == 0 || self.pages.get(place as usize).is_some_and(|it| lacks(it)))
    }

    /// Whether a location may have a byte of a span. That is exact unless it is long.
    #[inline(always)]
    pub fn any_in(&mut self, span: Span) -> bool {
        let mut any = span.size > PAGE;
        if !any && (self.page(span.address) != 0 || span.address % PAGE + span.size > PAGE) {
            each_line(span, |base, bytes| any |= *self.line(base).0 & bytes != 0);
        }
        any
    }

    /// The locations that share a byte with `span`, in order of address.
    pub fn overlapping(&mut self, span: Span) -> Locations {
        let mut found = Locations::new();
        let mut look_in = |table: &mut Self, part| {
            each_line(part, |base, bytes| {
                let (owned, line) = table.line(base);
                let bytes = bytes & *owned;
                if bytes != 0 {
                    let here = &line.locations[line.rank(bytes) - 1..line.rank(1 << bytes.ilog2())];
                    found.extend_from_slice(&here[usize::from(found.last() == here.first())..]);
                }
            });
        };
        if span.size <= LONG * PAGE {
            look_in(self, span);
        } else {
            let pages = self.ordered.range(span.address / PAGE..span.end().div_ceil(PAGE));
            for page in pages.map(|number| number * PAGE).collect::<Vec<_>>() {
                let start = page.max(span.address);
                look_in(self, Span::new(start, span.end().min(page + PAGE) - start));
            }
        }
        found
    }

    #[inline(always)]
    pub fn span(&self, location: LocationId) -> Span {
        self.spans[location.0 as usize]
    }

    /// Gives `span`, which no location has, to a new one.
    #[inline]
    pub fn add(&mut self, span: Span) -> LocationId {
        let location = self.ended.pop().unwrap_or_else(|| {
            push_sparing_copies(&mut self.spans, span);
            LocationId(self.spans.len() as u32 - 1)
        });
        self.spans[location.0 as usize] = span;
        each_line(span, |base, bytes| {
            if self.page(base) == 0 {
                self.add_page(base / PAGE);
            }
            let (owned, line) = self.line(base);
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
            let (owned, line) = self.line(base);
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
