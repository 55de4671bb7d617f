//! Lays the events of one chunk out in columns.
//!
//! Each event has a *tag* of 16 bits: the number of its [site](crate::wire), and how many bytes its
//! subject takes. A subject or a value is kept as its distance from the site's last. So the usual event
//! is written and read with no branch on its contents. All of this state starts afresh in every chunk.

use crate::event::{Event, ThreadId};
use crate::sites::{KnownSite, SiteTable};
use crate::wire::{Site, Wire, zigzag};

/// The bits of a tag that hold the length of its subject.
pub(crate) const LENGTH_BITS: u32 = 3;
/// Zeros that follow the subjects, so that each can be read as a word.
pub(crate) const PADDING: usize = 8;
/// The encoder calls a chunk full at so many tags, and it can hold one event more.
const FULL_TAGS: usize = 1 << 15;
const MOST_SITES: u32 = 1 << (16 - LENGTH_BITS);

/// Encodes events into one chunk.
pub struct Encoder {
    tags: Vec<[u8; 2]>,
    /// Beyond `subject_bytes` it has anything.
    subjects: Vec<u8>,
    subject_bytes: usize,
    numbers: Vec<u8>,
    values: Vec<u8>,
    sites: SiteTable,
    thread: ThreadId,
    switches: u32,
    started: u64,
    /// The number of tags at which it is full.
    full_at: usize,
}

impl Default for Encoder {
    fn default() -> Self {
        Self::with_room(FULL_TAGS)
    }
}

#[inline(always)]
fn push_varint(column: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        column.push(number as u8 | 0x80);
        number >>= 7;
    }
    column.push(number as u8);
}

impl Encoder {
    /// One that is full at so many tags. An event takes one, and so does a change of thread.
    pub(crate) fn with_room(tags: usize) -> Self {
        Self {
            tags: Vec::with_capacity(tags + 1),
            subjects: vec![0; 7 * (tags + 1) + PADDING],
            subject_bytes: 0,
            numbers: Vec::new(),
            values: Vec::new(),
            sites: SiteTable::default(),
            thread: ThreadId(0),
            switches: 0,
            started: 0,
            full_at: tags,
        }
    }

    /// Appends an event to a chunk that is not [full](Self::is_full).
    #[inline(always)]
    pub fn push(&mut self, Event { thread, pc, op }: Event) {
        if thread != self.thread {
            self.switch_to(thread);
        }
        let Wire { kind, detail, subject, numbers, value } = Wire::of(op, &mut self.started);
        let site = Site::new(pc, kind, detail);
        let known = match self.sites.guess(site) {
            Some(at) => at,
            None => self.find(site),
        };
        let KnownSite { number, subject: last, value: last_value, .. } = self.sites.at(known);
        let (number, distance) = (*number, zigzag(std::mem::replace(last, subject), subject));
        if let Some(value) = value {
            push_varint(&mut self.values, zigzag(std::mem::replace(last_value, value.0), value.0));
        }
        if let Some(number) = numbers[0] {
            push_varint(&mut self.numbers, number);
        }
        if let Some(number) = numbers[1] {
            push_varint(&mut self.numbers, number);
        }
        self.push_tag(number, distance);
    }

    #[inline(always)]
    fn push_tag(&mut self, site: u16, distance: u64) {
        // No subject within the limits is so far from another that this cuts anything off.
        let length = ((distance << 8 | 0x80).ilog2() / 8) as usize;
        self.subjects[self.subject_bytes..][..8].copy_from_slice(&distance.to_le_bytes());
        self.subject_bytes += length;
        self.tags.push((site << LENGTH_BITS | length as u16).to_le_bytes());
    }

    /// Site 0 is the change of thread.
    #[inline]
    fn switch_to(&mut self, next: ThreadId) {
        let last = std::mem::replace(&mut self.thread, next);
        self.push_tag(0, zigzag(last.0.into(), next.0.into()));
        self.switches += 1;
    }

    #[inline(never)]
    fn find(&mut self, site: Site) -> usize {
        let at = self.sites.find_or_add(site);
        if self.sites.count() + 1 == MOST_SITES {
            self.full_at = 0;
        }
        at
    }

    /// Whether the chunk must be written out before the next event.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.tags.len() >= self.full_at
    }

    /// The number of events in the chunk.
    #[inline]
    pub fn events(&self) -> u32 {
        self.tags.len() as u32 - self.switches
    }

    /// The length of the chunk so far.
    pub fn bytes(&self) -> usize {
        let sites = 8 * self.sites.count() as usize;
        let columns = 2 * self.tags.len() + self.subject_bytes + self.numbers.len();
        4 * 4 + sites + columns + PADDING + self.values.len()
    }

    /// Replaces `raw` by the chunk so far.
    pub(crate) fn write_to(&self, raw: &mut Vec<u8>) {
        let (sites, subjects) = (self.sites.in_order(), &self.subjects[..self.subject_bytes]);
        let counts = [sites.len(), self.tags.len(), subjects.len(), self.numbers.len()];
        raw.clear();
        raw.reserve(self.bytes());
        raw.extend(counts.iter().flat_map(|&count| (count as u32).to_le_bytes()));
        raw.extend(sites.iter().flat_map(|site| site.0.to_le_bytes()));
        for column in [self.tags.as_flattened(), subjects, &[0; PADDING], &self.numbers, &self.values] {
            raw.extend_from_slice(column);
        }
    }

    /// Starts the next chunk.
    pub fn clear(&mut self) {
        self.tags.clear();
        self.numbers.clear();
        self.values.clear();
        self.sites.clear();
        (self.subject_bytes, self.thread, self.switches, self.started) = (0, ThreadId(0), 0, 0);
        self.full_at = (self.subjects.len() - PADDING) / 7 - 1;
    }
}
