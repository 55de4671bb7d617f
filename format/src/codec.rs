//! The byte encoding of events within one chunk.
//!
//! An event is a site number and up to three varints. A site is a `pc` with the event's kind and its
//! constant detail (order, size), spelled out at its first use. It remembers its last address or
//! value, from which the next is a delta. All of this state starts afresh in every chunk.

use crate::event::{Event, Op, Span, ThreadId, Value};
use crate::sites::{KnownSite, SiteTable};

/// Lead bytes below this are site numbers; from here on they switch to a low-numbered thread.
pub(crate) const SWITCH: u8 = 0xE0;
/// A switch to the thread in the varint that follows.
pub(crate) const LONG_SWITCH: u8 = 0xFE;
/// The site in the varint that follows. The next unused number defines a site.
pub(crate) const LONG_SITE: u8 = 0xFF;

/// The encoder calls a chunk full at this size.
const CHUNK_TARGET: usize = 64 << 10;
/// Room for the longest event: a switch, a site's definition and three operands.
const EVENT_ROOM: usize = 64;
/// Plain accesses up to this size have it in their site.
const SHORT_SPAN: u64 = 64;
const PC_BITS: u32 = 48;

pub(crate) mod kind {
    pub const READ: u8 = 0;
    pub const WRITE: u8 = 1;
    pub const LOAD: u8 = 2;
    pub const STORE: u8 = 3;
    pub const UPDATE: u8 = 4;
    pub const FENCE: u8 = 5;
    pub const LOCATION: u8 = 6;
    pub const INITIAL: u8 = 7;
    pub const INHERIT: u8 = 8;
    pub const FOREIGN: u8 = 9;
    pub const PRUNE: u8 = 10;
    pub const OBJECT: u8 = 11;
    pub const ACQUIRE: u8 = 12;
    pub const RELEASE: u8 = 13;
    pub const LOCK: u8 = 14;
    pub const UNLOCK: u8 = 15;
    pub const SPAWN: u8 = 16;
    pub const EXIT: u8 = 17;
    pub const JOIN: u8 = 18;
    pub const ALLOC: u8 = 19;
    pub const FREE: u8 = 20;
    pub const FRESH: u8 = 21;
    pub const CALL: u8 = 22;
    pub const RETURN: u8 = 23;
    pub const QUIRK: u8 = 24;
    pub const INSERT: u8 = 25;
    pub const NOTICE: u8 = 26;
    pub const HOLD: u8 = 27;
}

/// An event as the wire has it: the numbers come first, then the delta.
struct Wire {
    kind: u8,
    detail: u8,
    numbers: [Option<u64>; 2],
    delta: Option<u64>,
}

impl Wire {
    #[inline(always)]
    fn of(op: Op) -> Self {
        let wire = |kind, detail, a: Option<u32>, b: Option<u32>, delta: Option<Value>| Self {
            kind,
            detail,
            numbers: [a.map(u64::from), b.map(u64::from)],
            delta: delta.map(|value| value.0),
        };
        let one = |kind, number: u32| wire(kind, 0, Some(number), None, None);
        let range = |kind, detail, span: Span| Self {
            kind,
            detail,
            numbers: [Some(span.size), None],
            delta: Some(span.address),
        };
        let plain = |kind, span: Span| match span.size {
            size @ 1..=SHORT_SPAN => wire(kind, size as u8, None, None, Some(Value(span.address))),
            _ => range(kind, 0, span),
        };
        match op {
            Op::Read(span) => plain(kind::READ, span),
            Op::Write(span) => plain(kind::WRITE, span),
            Op::Load { location, order, age } => {
                wire(kind::LOAD, order as u8, Some(location.0), Some(age.0), None)
            }
            Op::Store { location, order, value } => {
                wire(kind::STORE, order as u8, Some(location.0), None, Some(value))
            }
            Op::Update { location, order, age, value } => {
                wire(kind::UPDATE, order as u8, Some(location.0), Some(age.0), Some(value))
            }
            Op::Fence { order } => wire(kind::FENCE, order as u8, None, None, None),
            Op::Location { location, address, size } => {
                wire(kind::LOCATION, 0, Some(location.0), Some(size), Some(address))
            }
            Op::Initial { location, value } => {
                wire(kind::INITIAL, 0, Some(location.0), None, Some(value))
            }
            Op::Inherit { location, from, age } => {
                wire(kind::INHERIT, 0, Some(location.0), Some(from.0), Some(Value(age.0.into())))
            }
            Op::Foreign { location } => one(kind::FOREIGN, location.0),
            Op::Prune { location, keep, cut } => {
                wire(kind::PRUNE, cut.into(), Some(location.0), Some(keep), None)
            }
            Op::Object { object, address } => {
                wire(kind::OBJECT, 0, Some(object.0), None, Some(address))
            }
            Op::Acquire { object } => one(kind::ACQUIRE, object.0),
            Op::Release { object } => one(kind::RELEASE, object.0),
            Op::Lock { object } => one(kind::LOCK, object.0),
            Op::Unlock { object } => one(kind::UNLOCK, object.0),
            Op::Spawn { child } => one(kind::SPAWN, child.0.into()),
            Op::Exit => wire(kind::EXIT, 0, None, None, None),
            Op::Join { child } => one(kind::JOIN, child.0.into()),
            Op::Alloc(span) => range(kind::ALLOC, 0, span),
            Op::Free { span, library } => range(kind::FREE, library.into(), span),
            Op::Fresh(span) => range(kind::FRESH, 0, span),
            Op::Call => wire(kind::CALL, 0, None, None, None),
            Op::Return { frames } => one(kind::RETURN, frames),
            Op::Quirk(quirk) => wire(kind::QUIRK, quirk as u8, None, None, None),
            Op::Notice { notice, address, earlier, callers } => {
                wire(kind::NOTICE, notice as u8, Some(earlier.0), Some(callers), Some(address))
            }
            Op::Hold { object, shared, last, since, callers } => {
                let detail = u8::from(shared) | u8::from(last) << 1;
                wire(kind::HOLD, detail, Some(object.0), Some(callers), Some(Value(since.0.into())))
            }
            Op::Insert { passed } => one(kind::INSERT, passed),
        }
    }
}

/// Writes into the room reserved for one event.
struct Pen<'a> {
    room: &'a mut [u8; EVENT_ROOM],
    used: usize,
}

impl Pen<'_> {
    #[inline(always)]
    fn byte(&mut self, byte: u8) {
        // The remainder changes nothing and spares a bounds check.
        self.room[self.used % EVENT_ROOM] = byte;
        self.used += 1;
    }

    #[inline(always)]
    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8);
    }

    #[inline(always)]
    fn switch(&mut self, current: &mut ThreadId, next: ThreadId) {
        if next != *current {
            *current = next;
            if next.0 < u16::from(LONG_SWITCH - SWITCH) {
                self.byte(SWITCH + next.0 as u8);
            } else {
                self.byte(LONG_SWITCH);
                self.varint(next.0.into());
            }
        }
    }

    #[inline(always)]
    fn operands(&mut self, site: &mut KnownSite, numbers: [Option<u64>; 2], delta: Option<u64>) {
        if let Some(number) = numbers[0] {
            self.varint(number);
        }
        if let Some(number) = numbers[1] {
            self.varint(number);
        }
        if let Some(now) = delta {
            let change = now.wrapping_sub(std::mem::replace(&mut site.last, now)) as i64;
            self.varint((change << 1 ^ change >> 63) as u64);
        }
    }
}

/// Encodes events into one chunk.
pub struct Encoder {
    bytes: Box<[u8; CHUNK_TARGET + EVENT_ROOM]>,
    used: usize,
    events: u32,
    thread: ThreadId,
    sites: SiteTable,
}

impl Default for Encoder {
    fn default() -> Self {
        Self {
            bytes: vec![0; CHUNK_TARGET + EVENT_ROOM].try_into().expect("it has that length"),
            used: 0,
            events: 0,
            thread: ThreadId(0),
            sites: SiteTable::default(),
        }
    }
}

impl Encoder {
    /// Appends an event.
    ///
    /// # Panics
    /// If the chunk [is full](Self::is_full).
    #[inline(always)]
    pub fn push(&mut self, Event { thread, pc, op }: Event) {
        let Wire { kind, detail, numbers, delta } = Wire::of(op);
        let pc = pc.0 & ((1 << PC_BITS) - 1);
        let key = pc | u64::from(kind) << PC_BITS | u64::from(detail) << (PC_BITS + 8);
        self.events += 1;
        if !self.push_known(thread, key, numbers, delta) {
            self.push_any(thread, key, numbers, delta);
        }
    }

    /// Appends an event whose site is found at once and has a short number, and says whether it did.
    #[inline(always)]
    fn push_known(
        &mut self,
        thread: ThreadId,
        key: u64,
        numbers: [Option<u64>; 2],
        delta: Option<u64>,
    ) -> bool {
        let room = self.bytes[self.used..].first_chunk_mut().expect("a full chunk is written out");
        let Some(site) = self.sites.guess(key).filter(|site| site.number < u32::from(SWITCH))
        else {
            return false;
        };
        let mut pen = Pen { room, used: 0 };
        pen.switch(&mut self.thread, thread);
        pen.byte(site.number as u8);
        pen.operands(site, numbers, delta);
        self.used += pen.used;
        true
    }

    #[inline(never)]
    fn push_any(
        &mut self,
        thread: ThreadId,
        key: u64,
        numbers: [Option<u64>; 2],
        delta: Option<u64>,
    ) {
        let room = self.bytes[self.used..].first_chunk_mut().expect("a full chunk is written out");
        let mut pen = Pen { room, used: 0 };
        pen.switch(&mut self.thread, thread);
        let site = match self.sites.find(key) {
            Some(at) => {
                let site = self.sites.at(at);
                if site.number < u32::from(SWITCH) {
                    pen.byte(site.number as u8);
                } else {
                    pen.byte(LONG_SITE);
                    pen.varint(site.number.into());
                }
                site
            }
            None => {
                let site;
                (site, pen.used) = Self::define(&mut self.sites, pen.room, pen.used, key);
                site
            }
        };
        pen.operands(site, numbers, delta);
        self.used += pen.used;
    }

    #[cold]
    fn define<'a>(
        sites: &'a mut SiteTable,
        room: &mut [u8; EVENT_ROOM],
        used: usize,
        key: u64,
    ) -> (&'a mut KnownSite, usize) {
        let mut pen = Pen { room, used };
        let site = sites.add(key);
        pen.byte(LONG_SITE);
        pen.varint(site.number.into());
        pen.byte((key >> PC_BITS) as u8);
        pen.byte((key >> (PC_BITS + 8)) as u8);
        pen.varint(key & ((1 << PC_BITS) - 1));
        (site, pen.used)
    }

    /// Whether the chunk must be written out before the next event.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.used >= CHUNK_TARGET
    }

    /// The number of events in the chunk.
    #[inline]
    pub fn events(&self) -> u32 {
        self.events
    }

    /// The chunk so far.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.used]
    }

    /// Starts the next chunk.
    pub fn clear(&mut self) {
        (self.used, self.events, self.thread) = (0, 0, ThreadId(0));
        self.sites.clear();
    }
}
