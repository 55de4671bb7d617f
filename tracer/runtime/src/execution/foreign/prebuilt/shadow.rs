//! A [`Tag`] for each byte that uninstrumented code has written, which tells who wrote it last and when.

use std::ops::Range;

use c11trace_format::Span;
use rustc_hash::FxHashMap;

const CHUNK: u64 = 256;
const RECENT: usize = 4096;

/// An epoch's number, and two flags. Bytes that have no writer have the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag(u32);

impl Tag {
    /// The write was a locked instruction or assembly, so the bytes may be a lock that C code gives up.
    pub const LOCK: u32 = 1;
    /// It was a volatile store of the program's own.
    pub const VOLATILE: u32 = 2;

    pub fn new(epoch: usize, flags: u32) -> Self {
        Self((epoch as u32) << 2 | flags)
    }

    #[inline(always)]
    pub fn epoch(self) -> usize {
        self.0 as usize >> 2
    }

    pub fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }
}

type Chunk = [Tag; CHUNK as usize];

#[derive(Default)]
pub struct Shadow {
    /// The first is for all that has never been written.
    #[expect(clippy::vec_box, reason = "growing must not copy the chunks")]
    chunks: Vec<Box<Chunk>>,
    /// By number, a chunk's place among them.
    places: FxHashMap<u64, usize>,
    /// Some chunks' numbers and places. Zeros are right for chunk 0, where nothing is.
    recent: Vec<[u64; 2]>,
    /// How often a chunk was not among those.
    misses: u64,
    vacant: Vec<usize>,
}

/// The number of each chunk of a span, with the span's bytes there.
#[inline(always)]
fn parts(span: Span) -> impl Iterator<Item = (u64, Range<usize>)> {
    (span.address / CHUNK..span.end().div_ceil(CHUNK)).map(move |number| (number, part(span, number)))
}

#[inline(always)]
fn part(span: Span, number: u64) -> Range<usize> {
    let base = number * CHUNK;
    span.address.saturating_sub(base) as usize..(span.end() - base).min(CHUNK) as usize
}

/// The runs of equal tags, with their lengths.
#[inline(always)]
fn each_run(tags: &[Tag], mut take: impl FnMut(Tag, usize)) {
    // These sizes take one or two vector comparisons.
    let is_one_run = match *tags {
        [first, _, _, _] => *tags == [first; 4],
        [first, _, _, _, _, _, _, _] => *tags == [first; 8],
        _ => tags.len() == 1,
    };
    match is_one_run {
        true => take(tags[0], tags.len()),
        false => tags.chunk_by(|a, b| a == b).for_each(|run| take(run[0], run.len())),
    }
}

impl Shadow {
    /// It must come before any use but [`Self::is_started`].
    pub fn start(&mut self) {
        if !self.is_started() {
            self.chunks.push(Box::new([Tag::default(); _]));
            self.recent = vec![[0; 2]; RECENT];
        }
    }

    #[inline(always)]
    pub fn is_started(&self) -> bool {
        !self.recent.is_empty()
    }

    pub fn misses(&self) -> u64 {
        self.misses
    }

    #[inline(always)]
    fn slot(number: u64) -> usize {
        (number ^ number >> 12) as usize % RECENT
    }

    /// Whether it takes no search to see that no byte near `address` has a writer.
    #[inline(always)]
    pub fn plainly_lacks(&self, address: u64) -> bool {
        self.recent.get(Self::slot(address / CHUNK)).is_none_or(|it| *it == [address / CHUNK, 0])
    }

    #[inline(always)]
    fn place(&mut self, number: u64) -> usize {
        let [known, place] = self.recent[Self::slot(number)];
        if known == number { place as usize } else { self.find(number) }
    }

    #[inline(never)]
    fn find(&mut self, number: u64) -> usize {
        let place = self.places.get(&number).copied().unwrap_or(0);
        (self.recent[Self::slot(number)], self.misses) = ([number, place as u64], self.misses + 1);
        place
    }

    #[cold]
    fn add(&mut self, number: u64) -> usize {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.chunks.push(Box::new([Tag::default(); _]));
            self.chunks.len() - 1
        });
        self.places.insert(number, place);
        self.find(number)
    }

    /// Gives each tag of a short span, though not each time that it occurs.
    #[inline(always)]
    pub fn read(&mut self, span: Span, mut take: impl FnMut(Tag)) {
        for (number, bytes) in parts(span) {
            if let place @ 1.. = self.place(number) {
                each_run(&self.chunks[place][bytes], |tag, _| take(tag));
            }
        }
    }

    /// Tags a short span, and gives the tags that it had, each with its count of bytes.
    #[inline(always)]
    pub fn write(&mut self, span: Span, tag: Tag, mut replaced: impl FnMut(Tag, usize)) {
        for (number, bytes) in parts(span) {
            let place = match self.place(number) {
                0 => self.add(number),
                place => place,
            };
            let tags = &mut self.chunks[place][bytes];
            each_run(tags, &mut replaced);
            match tags.len() {
                4 => tags.copy_from_slice(&[tag; 4]),
                8 => tags.copy_from_slice(&[tag; 8]),
                _ => tags.fill(tag),
            }
        }
    }

    /// The same with no tag, for a span of any length.
    pub fn clear(&mut self, span: Span, mut replaced: impl FnMut(Tag, usize)) {
        let numbers = span.address / CHUNK..span.end().div_ceil(CHUNK);
        let mut clear = |shadow: &mut Self, number| {
            let (place @ 1.., bytes) = (shadow.place(number), part(span, number)) else { return };
            each_run(&shadow.chunks[place][bytes.clone()], &mut replaced);
            shadow.chunks[place][bytes.clone()].fill(Tag::default());
            if bytes.len() == CHUNK as usize {
                shadow.vacant.extend(shadow.places.remove(&number));
                shadow.find(number);
            }
        };
        if numbers.end - numbers.start <= self.places.len() as u64 {
            return numbers.for_each(|number| clear(self, number));
        }
        let within = Vec::from_iter(self.places.keys().copied().filter(|it| numbers.contains(it)));
        within.into_iter().for_each(|number| clear(self, number));
    }

    /// The memory that may have a writer.
    pub fn extents(&self) -> impl Iterator<Item = Range<u64>> {
        self.places.keys().map(|number| number * CHUNK..(number + 1) * CHUNK)
    }
}
