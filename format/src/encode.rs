//! Lays the events of one chunk out in columns.
//!
//! Each event has a *tag* of 16 bits: the number of its [site](crate::wire), and how many bytes its
//! subject takes. A subject or a value is kept as its distance from the site's last. So the usual event
//! is written and read with no branch on its contents. All of this state starts afresh in every chunk.

use multiversion::multiversion;

use crate::event::{Event, ThreadId};
use crate::packed::{ONE_NUMBER, Packed, TWO_NUMBERS, VALUE};
use crate::sites::{KnownSite, SiteTable};
use crate::wire::{kind, zigzag};

/// The bits of a tag that hold the length of its subject.
pub(crate) const LENGTH_BITS: u32 = 3;
/// Zeros that follow the subjects, so that each can be read as a word.
pub(crate) const PADDING: usize = 8;
/// The encoder calls a chunk full at so many tags, or so many sites.
const FULL_TAGS: usize = 1 << 15;
const FULL_SITES: usize = (1 << (16 - LENGTH_BITS)) - Encoder::BATCH;

/// Bytes that grow at the end, with room to write ahead.
#[derive(Default)]
struct Column {
    room: Vec<u8>,
    used: usize,
}

impl Column {
    /// Room for so many more bytes, which [`Self::used`] must then count.
    #[inline(always)]
    fn ahead(&mut self, bytes: usize) -> &mut [u8] {
        if self.room.len() < self.used + bytes {
            self.room.resize(self.used + bytes, 0);
        }
        &mut self.room[self.used..]
    }

    #[inline(always)]
    fn push_varint(&mut self, mut number: u64) {
        let (room, mut length) = (&mut self.ahead(10)[..10], 0);
        while number >= 0x80 {
            (room[length], number, length) = (number as u8 | 0x80, number >> 7, length + 1);
        }
        room[length] = number as u8;
        self.used += length + 1;
    }

    fn bytes(&self) -> &[u8] {
        &self.room[..self.used]
    }
}

/// The columns that only some events have.
#[derive(Default)]
struct Extras {
    numbers: Column,
    values: Column,
    /// See [`Numbers`](crate::Numbers).
    started: u64,
}

impl Extras {
    #[inline(always)]
    fn push(&mut self, event: &Packed, known: &mut KnownSite) {
        let extras = event.site.extras();
        if extras & ONE_NUMBER != 0 {
            self.numbers.push_varint(event.numbers);
        }
        if extras & VALUE != 0 {
            self.values
                .push_varint(zigzag(std::mem::replace(&mut known.value, event.value), event.value));
        }
        if extras & TWO_NUMBERS != 0 {
            let mut second = event.numbers >> 32;
            if event.site.without_extras().kind() == kind::LOCATION {
                second = zigzag(std::mem::replace(&mut self.started, second), second);
            }
            self.numbers.push_varint(event.numbers & 0xFFFF_FFFF);
            self.numbers.push_varint(second);
        }
    }
}

/// Encodes events into one chunk.
#[derive(Default)]
pub struct Encoder {
    sites: SiteTable,
    tags: Column,
    subjects: Column,
    extras: Extras,
    switches: usize,
}

/// Writes tags and subjects into room that has been made for a batch.
struct Pen<'a> {
    tags: &'a mut [[u8; 2]],
    subjects: &'a mut [u8],
    subject_bytes: usize,
    switches: usize,
}

impl Pen<'_> {
    #[inline(always)]
    fn write(
        &mut self,
        at: usize,
        event: &Packed,
        (number, known): (u16, &mut KnownSite),
        extras: &mut Extras,
    ) {
        let distance = zigzag(std::mem::replace(&mut known.subject, event.subject), event.subject);
        // No subject within the limits is so far from another that this cuts anything off.
        let length = ((distance << 8 | 0x80).ilog2() / 8) as usize;
        self.subjects[self.subject_bytes..self.subject_bytes + 8]
            .copy_from_slice(&distance.to_le_bytes());
        self.subject_bytes += length;
        self.tags[at] = (number << LENGTH_BITS | length as u16).to_le_bytes();
        self.switches += usize::from(number == 0);
        if event.site.extras() != 0 {
            extras.push(event, known);
        }
    }
}

#[multiversion(targets("x86_64+bmi1+bmi2+lzcnt"))]
fn extend(encoder: &mut Encoder, batch: &[Packed]) {
    let Encoder { sites, tags, subjects, extras, switches } = encoder;
    let mut pen = Pen {
        tags: &mut tags.ahead(2 * batch.len()).as_chunks_mut().0[..batch.len()],
        subjects: subjects.ahead(7 * batch.len() + 8),
        subject_bytes: 0,
        switches: 0,
    };
    let mut at = 0;
    loop {
        let mut guesser = sites.guesser();
        while let Some((event, known)) =
            batch.get(at).and_then(|it| Some((it, guesser.guess(it.site)?)))
        {
            pen.write(at, event, known, extras);
            at += 1;
        }
        let Some(event) = batch.get(at) else { break };
        let number = sites.find_or_add(event.site);
        pen.write(at, event, (number, &mut sites.sites[usize::from(number)]), extras);
        at += 1;
    }
    *switches += pen.switches;
    subjects.used += pen.subject_bytes;
    tags.used += 2 * batch.len();
}

impl Encoder {
    /// The most that a chunk which is not [full](Self::is_full) can take at once.
    pub const BATCH: usize = 256;

    /// Appends up to a batch.
    pub fn extend(&mut self, batch: &[Packed]) {
        extend(self, batch);
    }

    /// Appends an event.
    pub fn push(&mut self, Event { thread, pc, op }: Event) {
        let both = [Packed::switch(thread), Packed::new(pc, op)];
        self.extend(&both[usize::from(thread == self.thread())..]);
    }

    fn thread(&self) -> ThreadId {
        ThreadId(self.sites.sites[0].subject as u16)
    }

    /// Whether the chunk must be written out before the next event.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.tags.used >= 2 * FULL_TAGS || self.has_most_sites()
    }

    /// Whether it must be, however large it may grow.
    #[inline]
    pub(crate) fn has_most_sites(&self) -> bool {
        self.sites.sites.len() >= FULL_SITES
    }

    /// The number of events in the chunk.
    #[inline]
    pub fn events(&self) -> u32 {
        (self.tags.used / 2 - self.switches) as u32
    }

    fn columns(&self) -> [&[u8]; 5] {
        let Extras { numbers, values, .. } = &self.extras;
        [self.tags.bytes(), self.subjects.bytes(), &[0; PADDING], numbers.bytes(), values.bytes()]
    }

    /// Replaces `raw` by the chunk so far.
    pub(crate) fn write_to(&self, raw: &mut Vec<u8>) {
        let sites = &self.sites.sites[1..];
        let counts =
            [sites.len(), self.tags.used / 2, self.subjects.used, self.extras.numbers.used];
        raw.clear();
        raw.reserve(
            4 * 4 + 8 * sites.len() + self.columns().map(<[u8]>::len).iter().sum::<usize>(),
        );
        raw.extend(counts.iter().flat_map(|&count| (count as u32).to_le_bytes()));
        raw.extend(sites.iter().flat_map(|known| known.site.without_extras().0.to_le_bytes()));
        self.columns().into_iter().for_each(|column| raw.extend_from_slice(column));
    }

    /// Starts the next chunk, in the same thread.
    pub fn clear(&mut self) {
        let (thread, Extras { numbers, values, started }) = (self.thread(), &mut self.extras);
        (self.tags.used, self.subjects.used, numbers.used, values.used) = (0, 0, 0, 0);
        (self.switches, *started) = (0, 0);
        self.sites.clear();
        if thread != ThreadId(0) {
            self.extend(&[Packed::switch(thread)]);
        }
    }
}
