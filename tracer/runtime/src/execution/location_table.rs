//! Which bytes belong to which atomic location.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::rc::Rc;

use c11trace_format::{LocationId, Span};
use rustc_hash::FxHashMap;

/// For each byte of a word, one more than the number of its location.
type Owners = [Option<NonZeroU32>; 8];

/// A range of more words than this is searched in order, and not word by word.
const LONG: u64 = 16;

fn words_of(span: Span) -> std::ops::Range<u64> {
    span.address / 8..span.end().div_ceil(8)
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

#[derive(Default)]
pub struct LocationTable {
    recent: Recent,
    words: FxHashMap<u64, Owners>,
    /// The keys of `words`.
    ordered: BTreeSet<u64>,
    /// By location. An ended one has size 0.
    spans: Vec<Span>,
    ended: Vec<LocationId>,
    pub wide: WideValues,
}

impl LocationTable {
    /// The location with exactly these bytes.
    #[inline(always)]
    pub fn find(&mut self, span: Span) -> Option<LocationId> {
        let (recent, key) = (self.recent.slot(span), span.address | span.size << 48);
        if recent[0] != key || span.size >> 16 != 0 {
            let owner = self.words.get(&(span.address / 8))?[span.address as usize % 8]?.get() - 1;
            *recent = (self.spans[owner as usize] == span).then_some([key, owner.into()])?;
        }
        Some(LocationId(recent[1] as u32))
    }

    /// Whether a location has any of these `bytes` of the word at `base`.
    #[inline(always)]
    pub fn any_in_word(&self, base: u64, bytes: u8) -> bool {
        let Some(owners) = self.words.get(&(base / 8)) else { return false };
        (0..8).fold(0, |owned, byte| owned | u8::from(owners[byte].is_some()) << byte) & bytes != 0
    }

    /// The locations that share a byte with `span`, in order of address.
    pub fn overlapping(&self, span: Span) -> Vec<LocationId> {
        let mut found: Vec<LocationId> = Vec::new();
        let mut look_in = |word: u64| {
            for owner in self.words.get(&word).into_iter().flatten().flatten() {
                let location = LocationId(owner.get() - 1);
                if found.last() != Some(&location) && self.span(location).overlaps(span) {
                    found.push(location);
                }
            }
        };
        let words = words_of(span);
        if words.end - words.start <= LONG {
            words.for_each(look_in);
        } else {
            self.ordered.range(words).for_each(|&word| look_in(word));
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
        for word in words_of(span) {
            self.ordered.insert(word);
            let owners = self.words.entry(word).or_default();
            for byte in span.address.max(8 * word)..span.end().min(8 * word + 8) {
                owners[byte as usize % 8] = NonZeroU32::new(location.0 + 1);
            }
        }
        location
    }

    /// Takes a location's bytes away. Its number stays out of use until [`Self::recycle`].
    pub fn remove(&mut self, location: LocationId) {
        let span = std::mem::replace(&mut self.spans[location.0 as usize], Span::new(0, 0));
        *self.recent.slot(span) = [0; 2];
        for word in words_of(span) {
            let Some(owners) = self.words.get_mut(&word) else { continue };
            owners
                .iter_mut()
                .for_each(|owner| _ = owner.take_if(|owner| owner.get() == location.0 + 1));
            if *owners == Owners::default() {
                self.words.remove(&word);
                self.ordered.remove(&word);
            }
        }
    }

    pub fn recycle(&mut self, removed: &[LocationId]) {
        self.ended.extend(removed);
    }

    /// The locations whose values are kept in [`WideValues`].
    pub fn wide_locations(&self) -> impl Iterator<Item = LocationId> {
        (0..)
            .zip(&self.spans)
            .filter(|(_, span)| span.size > 16)
            .map(|(number, _)| LocationId(number))
    }
}

/// Values of more than 16 bytes, for which the model is given a number.
#[derive(Default)]
pub struct WideValues {
    numbers: FxHashMap<Rc<[u8]>, u128>,
    bytes: FxHashMap<u128, Rc<[u8]>>,
    last: u128,
    /// How many were left by the last sweep.
    kept: usize,
}

impl WideValues {
    pub fn number(&mut self, bytes: &[u8]) -> u128 {
        if let Some(&number) = self.numbers.get(bytes) {
            return number;
        }
        self.last += 1;
        let bytes: Rc<[u8]> = bytes.into();
        self.numbers.insert(bytes.clone(), self.last);
        self.bytes.insert(self.last, bytes);
        self.last
    }

    pub fn bytes(&self, number: u128) -> &[u8] {
        &self.bytes[&number]
    }

    pub fn needs_sweep(&self) -> bool {
        self.bytes.len() > 2 * self.kept + 4096
    }

    pub fn sweep(&mut self, is_used: impl Fn(u128) -> bool) {
        self.numbers.retain(|_, number| is_used(*number));
        self.bytes.retain(|number, _| is_used(*number));
        self.kept = self.bytes.len();
    }
}
