//! A [`Tag`] for each byte that uninstrumented code has written, which tells who wrote it last and when.

use std::ops::Range;

use c11trace_format::{Span, ThreadId};
use rustc_hash::FxHashMap;

use crate::platform::arch::translation::log::Access;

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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writers {
    None,
    One(ThreadId),
    Several,
}

struct Chunk {
    tags: [Tag; CHUNK as usize],
    writers: Writers,
}

/// A chunk that was used lately. Zeros are right for chunk 0, where nothing is.
#[derive(Clone, Copy, Default)]
struct Recent {
    pass: Pass,
    place: u32,
}

/// A chunk's number, a thread, and the [kinds](Access::kind) of access that the thread may make there with no
/// further check. It may read while no other has written there, and write once it is among the writers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Pass(u64);

impl Pass {
    const NUMBER_BITS: u32 = 40;
    const KINDS: u64 = 0xFF << 56;

    #[inline(always)]
    fn new(number: u64, thread: ThreadId, kinds: u8) -> Self {
        Self(number | u64::from(thread.0) << Self::NUMBER_BITS | u64::from(kinds) << 56)
    }

    #[inline(always)]
    fn number(self) -> u64 {
        self.0 & ((1 << Self::NUMBER_BITS) - 1)
    }

    #[inline(always)]
    fn covers(self, wanted: Self) -> bool {
        (self.0 ^ wanted.0) & (!Self::KINDS | wanted.0) == 0
    }
}

impl Recent {
    fn without_pass(number: u64, place: u32) -> Self {
        Self { pass: Pass::new(number, ThreadId(0), 0), place }
    }

    fn revoke(&mut self) {
        self.pass.0 &= !Pass::KINDS;
    }
}

#[derive(Default)]
pub struct Shadow {
    /// The first is for all that has never been written.
    #[expect(clippy::vec_box, reason = "growing must not copy the chunks")]
    chunks: Vec<Box<Chunk>>,
    /// By number, a chunk's place among them.
    places: FxHashMap<u64, u32>,
    recent: Option<Box<[Recent; RECENT]>>,
    /// How often a chunk was not among those.
    misses: u64,
    vacant: Vec<u32>,
}

/// The number of each chunk of a span, with the span's bytes there.
fn parts(span: Span) -> impl Iterator<Item = (u64, Range<usize>)> {
    (span.address / CHUNK..span.end().div_ceil(CHUNK))
        .map(move |number| (number, part(span, number)))
}

fn part(span: Span, number: u64) -> Range<usize> {
    let base = number * CHUNK;
    span.address.saturating_sub(base) as usize..(span.end() - base).min(CHUNK) as usize
}

#[inline(always)]
fn slot(number: u64) -> usize {
    (number ^ number >> 12) as usize % RECENT
}

fn empty_chunk() -> Box<Chunk> {
    Box::new(Chunk { tags: [Tag::default(); _], writers: Writers::None })
}

impl Shadow {
    /// It must come before any use but [`Self::is_started`] and [`Self::plainly_lacks`].
    pub fn start(&mut self) {
        if !self.is_started() {
            self.chunks.push(empty_chunk());
            self.recent = vec![Recent::default(); RECENT].try_into().ok();
        }
    }

    #[inline(always)]
    pub fn is_started(&self) -> bool {
        self.recent.is_some()
    }

    pub fn misses(&self) -> u64 {
        self.misses
    }

    pub fn chunks(&self) -> usize {
        self.places.len()
    }

    /// Whether it takes no search to see that no byte near `address` has a writer.
    #[inline(always)]
    pub fn plainly_lacks(&self, address: u64) -> bool {
        let recent = self.recent.as_ref().map(|recent| recent[slot(address / CHUNK)]);
        recent.is_none_or(|it| it.pass.number() == address / CHUNK && it.place == 0)
    }

    /// Takes accesses for as long as the thread has a pass for them, and gives the first for which it has
    /// none. That includes any write, if there is no `tag`.
    #[inline(never)]
    pub fn take_passing(
        &mut self,
        accesses: &mut (impl Iterator<Item = Access> + Clone),
        (thread, tag): (ThreadId, Option<Tag>),
    ) -> Option<Access> {
        let (recent, chunks, mut rest) =
            (self.recent.as_deref()?, &mut self.chunks[..], accesses.clone());
        let first = rest.find(|&access| {
            let number = access.usual_address() / CHUNK;
            let Recent { pass, place } = &recent[slot(number)];
            if !pass.covers(Pass::new(number, thread, access.kind())) {
                return true;
            }
            if access.kind() & Access::WRITES != 0 {
                let (Some(tag), span) = (tag, access.usual_span()) else { return true };
                let tags = &mut chunks[*place as usize].tags[(span.address % CHUNK) as usize..];
                // The usual sizes have stores of their own, and no loop.
                if span.size == 8 {
                    tags[..8].fill(tag);
                } else if span.size <= 2 {
                    (tags[0], tags[span.size as usize / 2]) = (tag, tag);
                } else {
                    tags[..span.size as usize].fill(tag);
                }
            }
            false
        });
        *accesses = rest;
        first
    }

    /// Gives the thread what pass it can have around `address`, unless `has_atomic` says that of the chunk.
    #[inline(always)]
    pub fn issue_pass(
        &mut self,
        address: u64,
        thread: ThreadId,
        has_atomic: impl FnOnce(Span) -> bool,
    ) {
        let (number, place) = (address / CHUNK, self.recent(address / CHUNK).place);
        let rights = match self.chunks[place as usize].writers {
            Writers::None => Access::READS,
            Writers::One(writer) if writer == thread => Access::READS | Access::WRITES,
            Writers::One(_) => return,
            Writers::Several => Access::WRITES,
        };
        let pass = Pass::new(number, thread, rights);
        if self.recent(number).pass != pass && !has_atomic(Span::new(number * CHUNK, CHUNK)) {
            self.recent(number).pass = pass;
        }
    }

    #[inline(always)]
    fn recent(&mut self, number: u64) -> &mut Recent {
        let recent = &mut self.recent.as_mut().expect("it has been started")[slot(number)];
        if recent.pass.number() != number {
            *recent = Recent::without_pass(number, self.places.get(&number).copied().unwrap_or(0));
            self.misses += 1;
        }
        recent
    }

    /// An atomic is being made in this short span.
    pub fn revoke_passes(&mut self, span: Span) {
        parts(span).for_each(|(number, _)| self.recent(number).revoke());
    }

    /// Gives each tag of a short span, though not each time that it occurs.
    #[inline(always)]
    pub fn read(&mut self, span: Span, mut take: impl FnMut(Tag)) {
        let mut last = Tag::default();
        for (number, bytes) in parts(span) {
            let place = self.recent(number).place;
            for &tag in &self.chunks[place as usize].tags[bytes] {
                if std::mem::replace(&mut last, tag) != tag {
                    take(tag);
                }
            }
        }
    }

    /// Tags a short span.
    pub fn write(&mut self, span: Span, thread: ThreadId, tag: Tag) {
        for (number, bytes) in parts(span) {
            if self.recent(number).place == 0 {
                let place = self.vacant.pop().unwrap_or_else(|| {
                    self.chunks.push(empty_chunk());
                    self.chunks.len() as u32 - 1
                });
                self.recent(number).place = place;
                self.places.insert(number, place);
            }
            let place = self.recent(number).place;
            let chunk = &mut self.chunks[place as usize];
            chunk.tags[bytes].fill(tag);
            let writers = match chunk.writers {
                Writers::None => Writers::One(thread),
                Writers::One(writer) if writer != thread => Writers::Several,
                same => same,
            };
            if std::mem::replace(&mut chunk.writers, writers) != writers {
                self.recent(number).revoke();
            }
        }
    }

    /// Takes the tags from a span of any length.
    pub fn clear(&mut self, span: Span) {
        let numbers = span.address / CHUNK..span.end().div_ceil(CHUNK);
        let clear = |shadow: &mut Self, number| {
            let (place @ 1.., bytes) = (shadow.recent(number).place, part(span, number)) else {
                return;
            };
            let chunk = &mut shadow.chunks[place as usize];
            chunk.tags[bytes.clone()].fill(Tag::default());
            if bytes.len() == CHUNK as usize {
                chunk.writers = Writers::None;
                shadow.vacant.extend(shadow.places.remove(&number));
                *shadow.recent(number) = Recent::without_pass(number, 0);
            }
        };
        if numbers.end - numbers.start <= self.places.len() as u64 {
            return numbers.for_each(|number| clear(self, number));
        }
        let within = Vec::from_iter(self.places.keys().copied().filter(|it| numbers.contains(it)));
        within.into_iter().for_each(|number| clear(self, number));
    }

    /// Every tag that some byte has.
    pub fn tags(&self) -> impl Iterator<Item = Tag> {
        let words = self.chunks.iter().flat_map(|chunk| chunk.tags.as_chunks::<8>().0);
        // Most words have just one.
        words
            .flat_map(|word| {
                if word.iter().fold(true, |same, &tag| same & (tag == word[0])) {
                    &word[..1]
                } else {
                    word
                }
            })
            .copied()
    }

    /// The memory that may have a writer.
    pub fn extents(&self) -> impl Iterator<Item = Range<u64>> {
        self.places.keys().map(|number| number * CHUNK..(number + 1) * CHUNK)
    }
}
