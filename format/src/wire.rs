//! An event as a chunk has it: a site, a subject, and perhaps numbers and a value.
//!
//! A *site* is a `pc` with the event's kind and its constant detail, such as an order or a size. The
//! *subject* is what the event acts on: an address, a location, an object or a thread.

use crate::event::{
    Age, EventId, LocationId, ObjectId, Op, Order, Pc, Quirk, Span, ThreadId, Value,
};
use crate::limits;
use crate::notice::Notice;

/// Plain accesses up to this size have it in their site.
pub(crate) const SHORT_SPAN: u64 = 64;
/// In the detail of such an access, it says that it is [`Op::Relaxed`].
pub(crate) const ATOMIC: u8 = 0x80;
/// The detail of a quirk that is [`Op::Keep`].
pub(crate) const KEEP: u8 = 0x80;
pub(crate) const PC_BITS: u32 = 48;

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
    pub const BURSTS: u8 = 28;
    pub const SETTLE: u8 = 29;
    pub const ADOPT: u8 = 30;
    /// No event, but a change of thread. No chunk lists it.
    pub const SWITCH: u8 = 31;
}

/// The `pc`, with the kind and then the detail above it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Site(pub u64);

impl Site {
    pub const SWITCH: Self = Self::new(Pc(0), kind::SWITCH, 0);

    #[inline(always)]
    pub const fn new(pc: Pc, kind: u8, detail: u8) -> Self {
        Self(
            pc.0 & ((1 << PC_BITS) - 1)
                | (kind as u64) << PC_BITS
                | (detail as u64) << (PC_BITS + 8),
        )
    }

    #[inline(always)]
    pub fn pc(self) -> Pc {
        Pc(self.0 & ((1 << PC_BITS) - 1))
    }

    #[inline(always)]
    pub fn kind(self) -> u8 {
        (self.0 >> PC_BITS) as u8
    }

    #[inline(always)]
    pub fn detail(self) -> u8 {
        (self.0 >> (PC_BITS + 8)) as u8
    }
}

/// Gives small differences of either sign small numbers.
#[inline(always)]
pub(crate) fn zigzag(from: u64, to: u64) -> u64 {
    let change = to.wrapping_sub(from) as i64;
    (change << 1 ^ change >> 63) as u64
}

#[inline(always)]
pub(crate) fn unzigzag(from: u64, zigzag: u64) -> u64 {
    from.wrapping_add(zigzag >> 1 ^ (zigzag & 1).wrapping_neg())
}

/// Bytes that are read from the front. Every method gives `None` for bytes that no encoder writes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cursor<'a>(pub &'a [u8]);

impl Cursor<'_> {
    #[inline(always)]
    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Option<u64> {
        let first = self.byte()?;
        if first < 0x80 {
            return Some(first.into());
        }
        let mut number = u64::from(first & 0x7F);
        for shift in (7..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    #[inline(always)]
    pub fn number(&mut self) -> Option<u32> {
        self.varint()?.try_into().ok()
    }
}

#[inline(always)]
pub(crate) fn cell(number: u64) -> Option<u32> {
    (number < limits::CELLS.into()).then_some(number as u32)
}

#[inline(always)]
pub(crate) fn thread(slot: u64) -> Option<ThreadId> {
    (slot < limits::THREADS as u64).then_some(ThreadId(slot as u16))
}

#[inline(always)]
pub(crate) fn span(address: u64, size: u64) -> Option<Span> {
    Some(Span::new(address, size)).filter(|span| span.end() <= limits::ADDRESSES)
}

/// A chunk's numbers, from those of some event on.
#[derive(Clone, Debug, Default)]
pub struct Numbers<'a> {
    pub(crate) rest: Cursor<'a>,
    /// The location that the chunk has started last. The next one is told by its distance.
    pub(crate) started: u64,
}

impl Numbers<'_> {
    /// The inverse of [`Packed::new`](crate::Packed::new).
    #[inline(always)]
    pub(crate) fn op(
        &mut self,
        site: Site,
        subject: u64,
        value: impl FnOnce() -> Option<Value>,
    ) -> Option<Op> {
        let (detail, numbers) = (usize::from(site.detail()), &mut self.rest);
        let order = || Order::ALL.get(detail).copied();
        let (location, object) = (|| cell(subject).map(LocationId), || cell(subject).map(ObjectId));
        let range = |numbers: &mut Cursor<'_>| span(subject, numbers.varint()?);
        let sized = |numbers: &mut Cursor<'_>| match detail {
            0 => range(numbers),
            size => span(subject, size as u64),
        };
        Some(match site.kind() {
            kind::READ | kind::WRITE if detail > usize::from(ATOMIC) => Op::Relaxed {
                span: span(subject, (site.detail() & !ATOMIC).into())?,
                writes: site.kind() == kind::WRITE,
            },
            kind::READ => Op::Read(sized(numbers)?),
            kind::WRITE => Op::Write(sized(numbers)?),
            kind::LOAD => {
                Op::Load { location: location()?, order: order()?, age: Age(numbers.number()?) }
            }
            kind::STORE => Op::Store { location: location()?, order: order()?, value: value()? },
            kind::UPDATE => Op::Update {
                location: location()?,
                order: order()?,
                age: Age(numbers.number()?),
                value: value()?,
            },
            kind::FENCE => Op::Fence { order: order()? },
            kind::LOCATION => {
                let size = range(numbers)?.size.try_into().ok()?;
                self.started = unzigzag(self.started, numbers.varint()?);
                Op::Location {
                    location: LocationId(cell(self.started)?),
                    address: Value(subject),
                    size,
                }
            }
            kind::INITIAL => Op::Initial { location: location()?, value: value()? },
            kind::INHERIT => Op::Inherit {
                location: location()?,
                from: LocationId(cell(numbers.varint()?)?),
                age: Age(numbers.number()?),
            },
            kind::ADOPT => {
                Op::Adopt { location: location()?, object: ObjectId(cell(numbers.varint()?)?) }
            }
            kind::FOREIGN => Op::Foreign { location: location()? },
            kind::PRUNE => {
                Op::Prune { location: location()?, keep: numbers.number()?, cut: detail != 0 }
            }
            kind::OBJECT => Op::Object { object: object()?, address: value()? },
            kind::ACQUIRE => Op::Acquire { object: object()? },
            kind::RELEASE => Op::Release { object: object()? },
            kind::LOCK => Op::Lock { object: object()? },
            kind::UNLOCK => Op::Unlock { object: object()? },
            kind::SPAWN => Op::Spawn { child: thread(subject)? },
            kind::EXIT => Op::Exit,
            kind::JOIN => Op::Join { child: thread(subject)? },
            kind::ALLOC => Op::Alloc(range(numbers)?),
            kind::FREE => Op::Free { span: range(numbers)?, library: detail != 0 },
            kind::FRESH => Op::Fresh(range(numbers)?),
            kind::CALL => Op::Call,
            kind::RETURN => Op::Return { frames: subject.try_into().ok()? },
            kind::QUIRK if site.detail() == KEEP => {
                Op::Keep { promise: EventId(subject.try_into().ok()?) }
            }
            kind::QUIRK => Op::Quirk(*Quirk::ALL.get(detail)?),
            kind::INSERT => Op::Insert { passed: subject.try_into().ok()? },
            kind::NOTICE => Op::Notice {
                notice: *Notice::ALL.get(detail)?,
                address: Value(span(subject, 1)?.address),
                earlier: EventId(numbers.number()?),
                callers: numbers.number()?,
            },
            kind::HOLD => Op::Hold {
                object: object()?,
                shared: detail & 1 != 0,
                last: detail & 2 != 0,
                callers: numbers.number()?,
                since: EventId(numbers.number()?),
            },
            kind::BURSTS => Op::Bursts { begin: detail != 0 },
            kind::SETTLE => Op::Settle { location: location()?, age: Age(numbers.number()?) },
            _ => return None,
        })
    }
}
