//! Turns the bytes of a chunk back into events. [`codec`](crate::codec) describes them.
//!
//! The usual events are read through a [`Window`], with no test of bounds. A [`Cursor`] reads any that
//! it gives up on, and alone decides what is an error.

use multiversion::multiversion;

use crate::codec::{LONG_SITE, LONG_SWITCH, SWITCH, kind};
use crate::event::{
    Age, Event, EventId, LocationId, ObjectId, Op, Order, Pc, Quirk, Span, ThreadId, Value,
};
use crate::limits;
use crate::notice::Notice;

/// A site's number and three operands, each read as a word.
const WINDOW_BYTES: usize = 1 + 3 * 8;

/// A site as the decoder knows it.
pub(crate) struct Site {
    pc: Pc,
    last: u64,
    kind: u8,
    detail: u8,
    form: Form,
}

/// The kinds of event that most traces are made of, each with its detail already checked.
#[derive(Clone, Copy)]
enum Form {
    Read,
    Write,
    Load(Order),
    Store(Order),
    Update(Order),
    Call,
    Return,
    Other,
}

impl Site {
    fn new(pc: Pc, kind: u8, detail: u8) -> Self {
        let form = match (kind, detail, Order::ALL.get(usize::from(detail))) {
            (kind::READ, 1.., _) => Form::Read,
            (kind::WRITE, 1.., _) => Form::Write,
            (kind::LOAD, _, Some(&order)) => Form::Load(order),
            (kind::STORE, _, Some(&order)) => Form::Store(order),
            (kind::UPDATE, _, Some(&order)) => Form::Update(order),
            (kind::CALL, ..) => Form::Call,
            (kind::RETURN, ..) => Form::Return,
            _ => Form::Other,
        };
        Self { pc, last: 0, kind, detail, form }
    }

    #[inline(always)]
    fn after(&self, zigzag: u64) -> u64 {
        self.last.wrapping_add(zigzag >> 1 ^ (zigzag & 1).wrapping_neg())
    }
}

/// Reads operands. Every method gives `None` for bytes that no encoder writes.
struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    #[inline(always)]
    fn byte(&mut self) -> Option<u8> {
        let (&byte, rest) = self.0.split_first()?;
        self.0 = rest;
        Some(byte)
    }

    #[inline(always)]
    fn varint(&mut self) -> Option<u64> {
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
    fn number(&mut self) -> Option<u32> {
        self.varint()?.try_into().ok()
    }

    #[inline(always)]
    fn cell(&mut self) -> Option<u32> {
        self.varint().filter(|&cell| cell < limits::CELLS.into()).map(|cell| cell as u32)
    }

    #[inline(always)]
    fn thread(&mut self) -> Option<ThreadId> {
        self.varint()
            .filter(|&slot| slot < limits::THREADS as u64)
            .map(|slot| ThreadId(slot as u16))
    }

    #[inline(always)]
    fn delta(&mut self, site: &mut Site) -> Option<Value> {
        site.last = site.after(self.varint()?);
        Some(Value(site.last))
    }

    #[inline(always)]
    fn span_of(&mut self, size: u64, site: &mut Site) -> Option<Span> {
        let span = Span::new(self.delta(site)?.0, size);
        (span.end() <= limits::ADDRESSES).then_some(span)
    }

    #[inline(always)]
    fn range(&mut self, site: &mut Site) -> Option<Span> {
        let size = self.varint()?;
        self.span_of(size, site)
    }

    #[inline(always)]
    fn plain(&mut self, site: &mut Site) -> Option<Span> {
        match site.detail {
            0 => self.range(site),
            size => self.span_of(size.into(), site),
        }
    }

    #[inline(always)]
    fn op(&mut self, site: &mut Site) -> Option<Op> {
        let detail = usize::from(site.detail);
        let order = || Order::ALL.get(detail).copied();
        Some(match site.kind {
            kind::READ => Op::Read(self.plain(site)?),
            kind::WRITE => Op::Write(self.plain(site)?),
            kind::LOAD => Op::Load {
                location: LocationId(self.cell()?),
                order: order()?,
                age: Age(self.number()?),
            },
            kind::STORE => Op::Store {
                location: LocationId(self.cell()?),
                order: order()?,
                value: self.delta(site)?,
            },
            kind::UPDATE => Op::Update {
                location: LocationId(self.cell()?),
                order: order()?,
                age: Age(self.number()?),
                value: self.delta(site)?,
            },
            kind::FENCE => Op::Fence { order: order()? },
            kind::LOCATION => {
                let (location, size) = (LocationId(self.cell()?), self.number()?);
                let address = Value(self.span_of(size.into(), site)?.address);
                Op::Location { location, address, size }
            }
            kind::INITIAL => {
                Op::Initial { location: LocationId(self.cell()?), value: self.delta(site)? }
            }
            kind::INHERIT => Op::Inherit {
                location: LocationId(self.cell()?),
                from: LocationId(self.cell()?),
                age: Age(self.delta(site)?.0.try_into().ok()?),
            },
            kind::FOREIGN => Op::Foreign { location: LocationId(self.cell()?) },
            kind::PRUNE => Op::Prune {
                location: LocationId(self.cell()?),
                keep: self.number()?,
                cut: detail != 0,
            },
            kind::OBJECT => {
                Op::Object { object: ObjectId(self.cell()?), address: self.delta(site)? }
            }
            kind::ACQUIRE => Op::Acquire { object: ObjectId(self.cell()?) },
            kind::RELEASE => Op::Release { object: ObjectId(self.cell()?) },
            kind::LOCK => Op::Lock { object: ObjectId(self.cell()?) },
            kind::UNLOCK => Op::Unlock { object: ObjectId(self.cell()?) },
            kind::SPAWN => Op::Spawn { child: self.thread()? },
            kind::EXIT => Op::Exit,
            kind::JOIN => Op::Join { child: self.thread()? },
            kind::ALLOC => Op::Alloc(self.range(site)?),
            kind::FREE => Op::Free { span: self.range(site)?, library: detail != 0 },
            kind::FRESH => Op::Fresh(self.range(site)?),
            kind::CALL => Op::Call,
            kind::RETURN => Op::Return { frames: self.number()? },
            kind::QUIRK => Op::Quirk(*Quirk::ALL.get(detail)?),
            kind::NOTICE => Op::Notice {
                notice: *Notice::ALL.get(detail)?,
                earlier: EventId(self.number()?),
                callers: self.number()?,
                address: Value(self.span_of(1, site)?.address),
            },
            kind::HOLD => Op::Hold {
                object: ObjectId(self.cell()?),
                shared: detail & 1 != 0,
                last: detail & 2 != 0,
                callers: self.number()?,
                since: EventId(self.delta(site)?.0.try_into().ok()?),
            },
            kind::INSERT => Op::Insert { passed: self.number()? },
            _ => return None,
        })
    }
}

/// The bytes from an event's start, and how many of them have been read.
struct Window<'a>(&'a [u8; WINDOW_BYTES], usize);

impl Window<'_> {
    /// One of up to eight bytes.
    #[inline(always)]
    fn varint(&mut self) -> Option<u64> {
        let word = u64::from_le_bytes(*self.0.get(self.1..)?.first_chunk()?);
        if word & 0x80 == 0 {
            self.1 += 1;
            return Some(word & 0x7F);
        }
        let ends = std::num::NonZero::new(!word & 0x8080_8080_8080_8080)?;
        self.1 += ends.trailing_zeros() as usize / 8 + 1;
        // Closes the gaps between the groups of 7 bits, then between those of 14 and of 28.
        let word = word & (ends.get() ^ (ends.get() - 1));
        let word = word & 0x007F_007F_007F_007F | (word & 0x7F00_7F00_7F00_7F00) >> 1;
        let word = word & 0x0000_3FFF_0000_3FFF | (word & 0x3FFF_0000_3FFF_0000) >> 2;
        Some(word & 0x0FFF_FFFF | (word >> 32) << 28)
    }

    #[inline(always)]
    fn location(&mut self) -> Option<LocationId> {
        self.varint().filter(|&it| it < limits::CELLS.into()).map(|it| LocationId(it as u32))
    }

    #[inline(always)]
    fn age(&mut self) -> Option<Age> {
        self.varint()?.try_into().ok().map(Age)
    }

    /// It comes last in an event, so the site changes only once nothing can fail.
    #[inline(always)]
    fn value(&mut self, site: &mut Site) -> Option<Value> {
        site.last = site.after(self.varint()?);
        Some(Value(site.last))
    }

    #[inline(always)]
    fn span(&mut self, site: &mut Site) -> Option<Span> {
        let (address, size) = (site.after(self.varint()?), site.detail.into());
        (address <= limits::ADDRESSES - size).then(|| {
            site.last = address;
            Span::new(address, size)
        })
    }

    /// Each arm writes its own event, which would otherwise be put together on the stack.
    #[inline(always)]
    fn event(&mut self, thread: ThreadId, site: &mut Site, event: &mut Event) -> Option<()> {
        match site.form {
            Form::Read => event.op = Op::Read(self.span(site)?),
            Form::Write => event.op = Op::Write(self.span(site)?),
            Form::Load(order) => {
                event.op = Op::Load { location: self.location()?, order, age: self.age()? };
            }
            Form::Store(order) => {
                event.op =
                    Op::Store { location: self.location()?, order, value: self.value(site)? };
            }
            Form::Update(order) => {
                let (location, age) = (self.location()?, self.age()?);
                event.op = Op::Update { location, order, age, value: self.value(site)? };
            }
            Form::Call => event.op = Op::Call,
            Form::Return => event.op = Op::Return { frames: self.age()?.0 },
            Form::Other => return None,
        }
        (event.thread, event.pc) = (thread, site.pc);
        Some(())
    }
}

impl Cursor<'_> {
    /// Takes in the switches that come next.
    #[inline(always)]
    fn switches(&mut self, thread: &mut ThreadId) -> Option<()> {
        while let Some(&lead @ SWITCH..=LONG_SWITCH) = self.0.first() {
            self.byte();
            *thread = match lead {
                LONG_SWITCH => self.thread()?,
                _ => ThreadId((lead - SWITCH).into()),
            };
        }
        Some(())
    }

    #[inline(always)]
    fn site<'a>(&mut self, sites: &'a mut Vec<Site>) -> Option<&'a mut Site> {
        let lead = self.byte()?;
        let number = if lead == LONG_SITE { self.number()? as usize } else { lead.into() };
        if lead == LONG_SITE && number == sites.len() {
            let (kind, detail) = (self.byte()?, self.byte()?);
            let pc = Pc(self.varint().filter(|&pc| pc < limits::ADDRESSES)?);
            sites.push(Site::new(pc, kind, detail));
        }
        sites.get_mut(number)
    }
}

/// Fills `events` with a chunk's. Gives `None` at the first senseless byte, or if their number is wrong.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
pub(crate) fn decode(bytes: &[u8], sites: &mut Vec<Site>, events: &mut [Event]) -> Option<()> {
    let (mut cursor, mut thread) = (Cursor(bytes), ThreadId(0));
    sites.clear();
    for event in events {
        if let Some(bytes @ &[lead @ ..SWITCH, ..]) = cursor.0.first_chunk::<WINDOW_BYTES>()
            && let Some(site) = sites.get_mut(usize::from(lead))
            && let mut window = Window(bytes, 1)
            && window.event(thread, site, event).is_some()
        {
            cursor.0 = &cursor.0[window.1..];
            continue;
        }
        cursor.switches(&mut thread)?;
        let site = cursor.site(sites)?;
        *event = Event { thread, pc: site.pc, op: cursor.op(site)? };
    }
    cursor.switches(&mut thread)?;
    cursor.0.is_empty().then_some(())
}

/// What a list of events is filled with before it is decoded into.
pub(crate) const BLANK: Event = Event { thread: ThreadId(0), pc: Pc(0), op: Op::Call };
