//! An event in four words, which a hook can leave for later in a few instructions.

use crate::event::{ObjectId, Op, Order, Pc, Span, ThreadId, Value};
use crate::wire::{ATOMIC, PC_BITS, SHORT_SPAN, Site, kind};

/// Bits above the kind, which say what else there is to write. A chunk's list of sites has none of them.
pub(crate) const ONE_NUMBER: u8 = 0x20;
pub(crate) const TWO_NUMBERS: u8 = 0x40;
pub(crate) const VALUE: u8 = 0x80;
const EXTRAS: u8 = ONE_NUMBER | TWO_NUMBERS | VALUE;

/// An event without its thread, or a change of thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packed {
    pub(crate) site: Site,
    pub(crate) subject: u64,
    /// One number, or two of 32 bits.
    pub(crate) numbers: u64,
    pub(crate) value: u64,
}

/// What a [`Packed`] is, as far as it matters to one who thins events out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Gist {
    /// An access that orders nothing, and whose site has its size.
    ShortAccess,
    LongAccess,
    Load,
    Store,
    Update,
    Fence(Order),
    Call(Pc),
    Return {
        frames: u32,
    },
    Settle,
    Lock(ObjectId),
    /// An unlock, or an acquire or a release of an object.
    Synchronisation,
    Other,
}

impl Site {
    #[inline(always)]
    pub(crate) fn extras(self) -> u8 {
        self.kind() & EXTRAS
    }

    #[inline(always)]
    pub(crate) fn without_extras(self) -> Self {
        Self(self.0 & !(u64::from(EXTRAS) << PC_BITS))
    }
}

impl Packed {
    /// The events that follow are by this thread.
    #[inline(always)]
    pub fn switch(thread: ThreadId) -> Self {
        Self { site: Site::SWITCH, subject: thread.0.into(), ..Self::default() }
    }

    /// An event of the thread that was last switched to.
    #[inline(always)]
    pub fn new(pc: Pc, op: Op) -> Self {
        let on = |kind, detail, subject: u64| Self {
            site: Site::new(pc, kind, detail),
            subject,
            ..Self::default()
        };
        let bare = |kind, subject: u32| on(kind, 0, subject.into());
        let one = |kind: u8, detail, subject: u32, number: u32| Self {
            numbers: number.into(),
            ..on(kind | ONE_NUMBER, detail, subject.into())
        };
        let two = |kind: u8, detail, subject: u64, a: u32, b: u32| Self {
            numbers: u64::from(b) << 32 | u64::from(a),
            ..on(kind | TWO_NUMBERS, detail, subject)
        };
        let valued = |kind: u8, detail, subject: u32, value: Value| Self {
            value: value.0,
            ..on(kind | VALUE, detail, subject.into())
        };
        let range = |kind: u8, detail, span: Span| Self {
            numbers: span.size,
            ..on(kind | ONE_NUMBER, detail, span.address)
        };
        let plain = |kind, span: Span| match span.size {
            size @ 1..=SHORT_SPAN => on(kind, size as u8, span.address),
            _ => range(kind, 0, span),
        };
        match op {
            Op::Read(span) => plain(kind::READ, span),
            Op::Write(span) => plain(kind::WRITE, span),
            Op::Relaxed { span, writes } => on(
                if writes { kind::WRITE } else { kind::READ },
                ATOMIC | span.size as u8,
                span.address,
            ),
            Op::Load { location, order, age } => one(kind::LOAD, order as u8, location.0, age.0),
            Op::Store { location, order, value } => {
                valued(kind::STORE, order as u8, location.0, value)
            }
            Op::Update { location, order, age, value } => {
                Self { value: value.0, ..one(kind::UPDATE | VALUE, order as u8, location.0, age.0) }
            }
            Op::Fence { order } => on(kind::FENCE, order as u8, 0),
            Op::Location { location, address, size } => {
                two(kind::LOCATION, 0, address.0, size, location.0)
            }
            Op::Initial { location, value } => valued(kind::INITIAL, 0, location.0, value),
            Op::Inherit { location, from, age } => {
                two(kind::INHERIT, 0, location.0.into(), from.0, age.0)
            }
            Op::Adopt { location, object } => one(kind::ADOPT, 0, location.0, object.0),
            Op::Foreign { location } => bare(kind::FOREIGN, location.0),
            Op::Prune { location, keep, cut } => one(kind::PRUNE, cut.into(), location.0, keep),
            Op::Object { object, address } => valued(kind::OBJECT, 0, object.0, address),
            Op::Acquire { object } => bare(kind::ACQUIRE, object.0),
            Op::Release { object } => bare(kind::RELEASE, object.0),
            Op::Lock { object } => bare(kind::LOCK, object.0),
            Op::Unlock { object } => bare(kind::UNLOCK, object.0),
            Op::Spawn { child } => bare(kind::SPAWN, child.0.into()),
            Op::Exit => bare(kind::EXIT, 0),
            Op::Join { child } => bare(kind::JOIN, child.0.into()),
            Op::Alloc(span) => range(kind::ALLOC, 0, span),
            Op::Free { span, library } => range(kind::FREE, library.into(), span),
            Op::Fresh(span) => range(kind::FRESH, 0, span),
            Op::Call => bare(kind::CALL, 0),
            Op::Return { frames } => bare(kind::RETURN, frames),
            Op::Quirk(quirk) => on(kind::QUIRK, quirk as u8, 0),
            Op::Keep { promise } => on(kind::QUIRK, crate::wire::KEEP, promise.0.into()),
            Op::Insert { passed } => bare(kind::INSERT, passed),
            Op::Notice { notice, address, earlier, callers } => {
                two(kind::NOTICE, notice as u8, address.0, earlier.0, callers)
            }
            Op::Hold { object, shared, last, since, callers } => two(
                kind::HOLD,
                u8::from(shared) | u8::from(last) << 1,
                object.0.into(),
                callers,
                since.0,
            ),
            Op::Bursts { begin } => on(kind::BURSTS, begin.into(), 0),
            Op::Settle { location, age } => one(kind::SETTLE, 0, location.0, age.0),
        }
    }

    /// Whether it is a change of thread, and so no event.
    #[inline(always)]
    pub fn is_switch(&self) -> bool {
        self.site == Site::SWITCH
    }

    /// The same for two events of one kind, place and order or size, with one address or location.
    #[inline(always)]
    pub fn likeness(&self) -> [u64; 2] {
        [self.site.0, self.subject]
    }

    /// See [`Gist`].
    #[inline(always)]
    pub fn gist(&self) -> Gist {
        let detail = usize::from(self.site.detail());
        match self.site.without_extras().kind() {
            kind::READ | kind::WRITE if detail != 0 => Gist::ShortAccess,
            kind::READ | kind::WRITE => Gist::LongAccess,
            kind::LOAD => Gist::Load,
            kind::STORE => Gist::Store,
            kind::UPDATE => Gist::Update,
            kind::FENCE => Gist::Fence(Order::ALL[detail]),
            kind::CALL => Gist::Call(self.site.pc()),
            kind::RETURN => Gist::Return { frames: self.subject as u32 },
            kind::SETTLE => Gist::Settle,
            kind::LOCK => Gist::Lock(ObjectId(self.subject as u32)),
            kind::UNLOCK | kind::ACQUIRE | kind::RELEASE => Gist::Synchronisation,
            _ => Gist::Other,
        }
    }
}
