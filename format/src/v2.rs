//! The chunks of format versions 1 and 2, which have their events one after another.
//!
//! An event is the number of its site, then its numbers, then a distance from the site's last address or
//! value. A site is spelled out at its first use.

use crate::encode::Encoder;
use crate::event::{
    Age, Event, EventId, LocationId, ObjectId, Op, Order, Pc, Quirk, Span, ThreadId, Value,
};
use crate::limits;
use crate::notice::Notice;
use crate::wire::{self, Cursor, Site, kind, unzigzag};

/// Lead bytes below this are site numbers; from here on they switch to a low-numbered thread.
const SWITCH: u8 = 0xE0;
/// A switch to the thread in the varint that follows.
const LONG_SWITCH: u8 = 0xFE;
/// The site in the varint that follows. The next unused number defines a site.
const LONG_SITE: u8 = 0xFF;

struct KnownSite {
    site: Site,
    last: u64,
}

/// Replaces `columns` by the same chunk in the present layout. Gives `None` at the first senseless byte,
/// or if the number of events is wrong.
pub(crate) fn migrate(rows: &[u8], events: u32, columns: &mut Vec<u8>) -> Option<()> {
    let (mut cursor, mut thread, mut sites) = (Cursor(rows), ThreadId(0), Vec::new());
    let mut encoder = Encoder::default();
    for _ in 0..events {
        cursor.switches(&mut thread)?;
        let site = cursor.site(&mut sites).filter(|_| !encoder.has_most_sites())?;
        encoder.push(Event { thread, pc: site.site.pc(), op: cursor.op(site)? });
    }
    cursor.switches(&mut thread)?;
    cursor.0.is_empty().then(|| encoder.write_to(columns))
}

impl Cursor<'_> {
    /// Takes in the switches that come next.
    fn switches(&mut self, thread: &mut ThreadId) -> Option<()> {
        while let Some(&lead @ SWITCH..=LONG_SWITCH) = self.0.first() {
            self.byte();
            *thread = match lead {
                LONG_SWITCH => wire::thread(self.varint()?)?,
                _ => ThreadId((lead - SWITCH).into()),
            };
        }
        Some(())
    }

    fn site<'a>(&mut self, sites: &'a mut Vec<KnownSite>) -> Option<&'a mut KnownSite> {
        let lead = self.byte()?;
        let number = if lead == LONG_SITE { self.number()? as usize } else { lead.into() };
        if lead == LONG_SITE && number == sites.len() {
            let (kind, detail) = (self.byte()?, self.byte()?);
            let pc = Pc(self.varint().filter(|&pc| pc < limits::ADDRESSES)?);
            sites.push(KnownSite { site: Site::new(pc, kind, detail), last: 0 });
        }
        sites.get_mut(number)
    }

    fn cell(&mut self) -> Option<u32> {
        wire::cell(self.varint()?)
    }

    fn delta(&mut self, site: &mut KnownSite) -> Option<Value> {
        site.last = unzigzag(site.last, self.varint()?);
        Some(Value(site.last))
    }

    fn span_of(&mut self, size: u64, site: &mut KnownSite) -> Option<Span> {
        wire::span(self.delta(site)?.0, size)
    }

    fn range(&mut self, site: &mut KnownSite) -> Option<Span> {
        let size = self.varint()?;
        self.span_of(size, site)
    }

    fn plain(&mut self, site: &mut KnownSite) -> Option<Span> {
        match site.site.detail() {
            0 => self.range(site),
            size => self.span_of(size.into(), site),
        }
    }

    fn op(&mut self, site: &mut KnownSite) -> Option<Op> {
        let detail = usize::from(site.site.detail());
        let order = || Order::ALL.get(detail).copied();
        Some(match site.site.kind() {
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
            kind::SPAWN => Op::Spawn { child: wire::thread(self.varint()?)? },
            kind::EXIT => Op::Exit,
            kind::JOIN => Op::Join { child: wire::thread(self.varint()?)? },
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
