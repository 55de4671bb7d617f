//! Which bytes belong to which atomic location.

use std::collections::BTreeSet;

use c11trace_format::{LocationId, Span};
use rustc_hash::FxHashMap;

/// The bytes in a [`Line`].
const LINE: u64 = 64;
/// A range of more lines than this is searched in order, and not line by line.
const LONG: u64 = 8;

/// The locations in some aligned bytes, with a bit for each byte.
#[derive(Default)]
struct Line {
    owned: u64,
    /// The first byte that each location has here.
    starts: u64,
    /// In order of address.
    locations: Vec<LocationId>,
}

impl Line {
    /// How many locations start at or below the lowest of these bytes.
    #[inline]
    fn rank(&self, bytes: u64) -> usize {
        (self.starts & (bytes ^ bytes.wrapping_sub(1))).count_ones() as usize
    }
}

fn lines_of(span: Span) -> std::ops::Range<u64> {
    span.address / LINE..span.end().div_ceil(LINE)
}

/// The bytes that a span has in a line.
#[inline]
fn bytes_in(line: u64, span: Span) -> u64 {
    let below = |address: u64| {
        !u64::MAX.unbounded_shl(address.saturating_sub(line * LINE).min(LINE) as u32)
    };
    below(span.end()) & !below(span.address)
}

/// Locations found lately, each as its address with its size above, and its number. A hit spares a
/// hash lookup and two dependent loads.
struct Recent(Box<[[u64; 2]; 1024]>);

impl Default for Recent {
    /// Zeroed memory costs nothing until it is touched.
    fn default() -> Self {
        Self(vec![[0; 2]; 1024].try_into().expect("it has that length"))
    }
}

impl Recent {
    #[inline(always)]
    fn slot(&mut self, span: Span) -> &mut [u64; 2] {
        &mut self.0[(span.address >> 2 ^ span.address >> 12) as usize % 1024]
    }
}

/// A bit for each word that has ever had a location, by the low bits of its address. It spares most plain
/// accesses a hash lookup.
struct WordFilter(Box<[u64; 512]>);

impl Default for WordFilter {
    fn default() -> Self {
        Self(vec![0; 512].try_into().expect("it has that length"))
    }
}

impl WordFilter {
    fn add(&mut self, span: Span) {
        for word in (span.address / 8..span.end().div_ceil(8)).take(64 * self.0.len()) {
            self.0[(word / 64) as usize % 512] |= 1 << (word % 64);
        }
    }

    #[inline(always)]
    fn may_have(&self, address: u64) -> bool {
        self.0[(address / 512) as usize % 512] >> (address / 8 % 64) & 1 != 0
    }
}

#[derive(Default)]
pub struct LocationTable {
    recent: Recent,
    words: WordFilter,
    lines: FxHashMap<u64, Line>,
    /// The keys of `lines`.
    ordered: BTreeSet<u64>,
    /// By location. An ended one has size 0.
    spans: Vec<Span>,
    ended: Vec<LocationId>,
}

impl LocationTable {
    /// The location with exactly these bytes.
    #[inline(always)]
    pub fn find(&mut self, span: Span) -> Option<LocationId> {
        let [key, location] = *self.recent.slot(span);
        let is_recent = key == span.address | span.size << 48 && span.size >> 16 == 0;
        if is_recent { Some(LocationId(location as u32)) } else { self.look_up(span) }
    }

    #[inline(never)]
    fn look_up(&mut self, span: Span) -> Option<LocationId> {
        let (line, byte) = (self.lines.get(&(span.address / LINE))?, 1 << (span.address % LINE));
        let owner = (line.starts & byte != 0).then(|| line.locations[line.rank(byte) - 1])?;
        (self.span(owner) == span).then(|| {
            *self.recent.slot(span) = [span.address | span.size << 48, owner.0.into()];
            owner
        })
    }

    /// Whether a location has any of these `bytes` of the word at `base`.
    #[inline(always)]
    pub fn any_in_word(&self, base: u64, bytes: u8) -> bool {
        self.words.may_have(base) && self.any_in_line(base, bytes)
    }

    #[inline(never)]
    fn any_in_line(&self, base: u64, bytes: u8) -> bool {
        let line = self.lines.get(&(base / LINE));
        line.is_some_and(|line| (line.owned >> (base % LINE)) as u8 & bytes != 0)
    }

    /// The locations that share a byte with `span`, in order of address.
    pub fn overlapping(&self, span: Span) -> Vec<LocationId> {
        let mut found: Vec<LocationId> = Vec::new();
        if self.spans.is_empty() {
            return found;
        }
        let mut look_in = |number: u64| {
            let Some(line) = self.lines.get(&number) else { return };
            let bytes = bytes_in(number, span) & line.owned;
            if bytes != 0 {
                let here = &line.locations[line.rank(bytes) - 1..line.rank(1 << bytes.ilog2())];
                found.extend(&here[usize::from(found.last() == here.first())..]);
            }
        };
        let lines = lines_of(span);
        if lines.end - lines.start <= LONG {
            lines.for_each(look_in);
        } else {
            self.ordered.range(lines).for_each(|&number| look_in(number));
        }
        found
    }

    #[inline(always)]
    pub fn span(&self, location: LocationId) -> Span {
        self.spans[location.0 as usize]
    }

    /// Gives `span`, which no location has, to a new one.
    pub fn add(&mut self, span: Span) -> LocationId {
        let location = self.ended.pop().unwrap_or_else(|| {
            self.spans.push(span);
            LocationId(self.spans.len() as u32 - 1)
        });
        self.spans[location.0 as usize] = span;
        self.words.add(span);
        for number in lines_of(span) {
            let (line, bytes) = (self.lines.entry(number).or_default(), bytes_in(number, span));
            if line.owned == 0 {
                self.ordered.insert(number);
            }
            line.locations.insert(line.rank(bytes), location);
            line.owned |= bytes;
            line.starts |= bytes & bytes.wrapping_neg();
        }
        location
    }

    /// Takes a location's bytes away. Its number stays out of use until [`Self::recycle`].
    pub fn remove(&mut self, location: LocationId) {
        let span = std::mem::replace(&mut self.spans[location.0 as usize], Span::new(0, 0));
        *self.recent.slot(span) = [0; 2];
        for number in lines_of(span) {
            let (Some(line), bytes) = (self.lines.get_mut(&number), bytes_in(number, span)) else {
                continue;
            };
            line.locations.retain(|&other| other != location);
            (line.owned, line.starts) = (line.owned & !bytes, line.starts & !bytes);
            if line.owned == 0 {
                self.lines.remove(&number);
                self.ordered.remove(&number);
            }
        }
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
