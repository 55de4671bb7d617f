//! Reads the columns that [`encode`](crate::encode) lays out.
//!
//! A judge needs neither calls nor values. It takes [`Run`]s of [`Brief`]s, which are read with no branch
//! on their contents, and asks for the [`Op`] of each as it comes to it.

use std::hint::select_unpredictable;
use std::ops::Deref;

use multiversion::multiversion;

use crate::encode::{LENGTH_BITS, PADDING};
use crate::event::{Event, EventId, Op, Pc, Span, ThreadId, Value};
use crate::limits;
use crate::wire::{self, ATOMIC, Cursor, Numbers, Site, kind, unzigzag};

/// The most briefs in a run.
const RUN: usize = 256;

/// An event without its numbers and its value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Brief {
    site: Site,
    subject: u64,
    /// Its number in the trace.
    pub event: EventId,
    /// Who did it.
    pub thread: ThreadId,
    site_number: u16,
}

/// An access that orders nothing and has no numbers, as most events are.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct ShortAccess {
    pub span: Span,
    pub writes: bool,
    pub is_atomic: bool,
}

impl Brief {
    /// Where in the program.
    #[inline(always)]
    pub fn pc(&self) -> Pc {
        self.site.pc()
    }

    /// Nothing unless it is one.
    #[inline(always)]
    pub fn short_access(&self) -> Option<ShortAccess> {
        let (kind, detail) = (self.site.kind(), self.site.detail());
        let span = Span::new(self.subject, (detail & !ATOMIC).into());
        // One in the upper half of the address space is left to `op`, which tests it exactly.
        let is_short =
            kind <= kind::WRITE && span.size != 0 && self.subject < limits::ADDRESSES / 2;
        is_short.then_some(ShortAccess {
            span,
            writes: kind == kind::WRITE,
            is_atomic: detail & ATOMIC != 0,
        })
    }

    /// An address that it may be about to use, to be fetched ahead.
    #[inline(always)]
    pub fn likely_address(&self) -> u64 {
        self.subject
    }

    /// What it did, with 0 for its value. Each brief that is no short access must be asked once, in
    /// order. Gives `None` if no event within the [limits](crate::limits) is written so.
    #[inline(always)]
    pub fn op(&self, numbers: &mut Numbers<'_>) -> Option<Op> {
        numbers.op(self.site, self.subject, || Some(Value(0)))
    }
}

/// Briefs that follow one another.
#[derive(Clone)]
pub struct Run {
    briefs: Box<[Brief; RUN]>,
    length: usize,
    /// The number of the event after them, and after any calls that were left out.
    pub end: EventId,
}

impl Default for Run {
    fn default() -> Self {
        // The runtime reads runs too, on stacks that may be small.
        let briefs = vec![Brief::default(); RUN].try_into().expect("it has that length");
        Self { briefs, length: 0, end: EventId(0) }
    }
}

impl Deref for Run {
    type Target = [Brief];

    #[inline(always)]
    fn deref(&self) -> &[Brief] {
        &self.briefs[..self.length]
    }
}

/// A site as the decoder knows it.
#[derive(Clone, Copy)]
pub(crate) struct KnownSite {
    site: Site,
    subject: u64,
    value: u64,
    /// 1 if its events are to have briefs, and otherwise 0.
    is_wanted: usize,
}

/// A chunk that is being read.
pub struct Columns<'a> {
    sites: &'a mut [KnownSite],
    tags: &'a [[u8; 2]],
    subjects: &'a [u8],
    values: Cursor<'a>,
    thread: u64,
    next: EventId,
}

fn is_call(site: Site) -> bool {
    matches!(site.kind(), kind::CALL | kind::RETURN)
}

impl<'a> Columns<'a> {
    /// Gives `None` unless the columns agree with each other and with the number of `events`.
    pub(crate) fn open(
        mut raw: &'a [u8],
        (first, events): (EventId, u32),
        sites: &'a mut Vec<KnownSite>,
    ) -> Option<(Self, Numbers<'a>)> {
        let counts = raw.split_off(..4 * 4)?.as_chunks().0;
        let count = |at: usize| u32::from_le_bytes(counts[at]) as usize;
        let listed = raw.split_off(..8 * count(0))?.as_chunks().0;
        let tags = raw.split_off(..2 * count(1))?.as_chunks().0;
        let subjects = raw.split_off(..count(2) + PADDING)?;
        let numbers = Numbers { rest: Cursor(raw.split_off(..count(3))?), started: 0 };

        let (highest, lengths, switches) = survey(tags);
        let agrees = usize::from(highest) <= listed.len()
            && lengths as usize == count(2)
            && tags.len() - switches as usize == events as usize;
        let known =
            |site| KnownSite { site, subject: 0, value: 0, is_wanted: (!is_call(site)).into() };
        sites.clear();
        sites.push(KnownSite { is_wanted: 0, ..known(Site::SWITCH) });
        sites.extend(listed.iter().map(|&bytes| known(Site(u64::from_le_bytes(bytes)))));
        let columns = Self { sites, tags, subjects, values: Cursor(raw), thread: 0, next: first };
        agrees.then_some((columns, numbers))
    }

    /// Whether any event starts a thread.
    pub fn has_spawn(&self) -> bool {
        self.sites.iter().any(|known| known.site.kind() == kind::SPAWN)
    }

    /// The places in the program of its events, some more than once.
    pub fn places(&self) -> impl Iterator<Item = Pc> {
        self.sites.iter().map(|known| known.site.pc()).filter(|&pc| pc != Pc(0))
    }

    /// Replaces `run` by the next, which has no calls or returns. Says whether there was one.
    pub fn read(&mut self, run: &mut Run) -> bool {
        let has_more = !self.tags.is_empty();
        read(self, run);
        has_more
    }

    /// Adds every event to `events`, up to the first that is senseless.
    pub(crate) fn read_all(
        mut self,
        mut numbers: Numbers<'_>,
        events: &mut Vec<Event>,
    ) -> Option<()> {
        self.sites[1..].iter_mut().for_each(|known| known.is_wanted = 1);
        events.reserve(self.tags.len());
        let mut run = Run::default();
        while self.read(&mut run) {
            for brief in run.iter() {
                let value = || {
                    let last = &mut self.sites[usize::from(brief.site_number)].value;
                    *last = unzigzag(*last, self.values.varint()?);
                    Some(Value(*last))
                };
                let (op, thread) = (numbers.op(brief.site, brief.subject, value)?, brief.thread);
                events.push(Event { thread: wire::thread(thread.0.into())?, pc: brief.pc(), op });
            }
        }
        Some(())
    }
}

/// The highest number of a site, the bytes of all subjects, and the changes of thread.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn survey(tags: &[[u8; 2]]) -> (u16, u32, u32) {
    tags.iter().map(|&tag| u16::from_le_bytes(tag)).fold(
        (0, 0, 0),
        |(highest, lengths, switches), tag| {
            let (site, length) = (tag >> LENGTH_BITS, tag % (1 << LENGTH_BITS));
            (highest.max(site), lengths + u32::from(length), switches + u32::from(site == 0))
        },
    )
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn read<'a>(columns: &mut Columns<'a>, run: &mut Run) {
    let (tags, rest) = columns.tags.split_at(columns.tags.len().min(RUN));
    let (sites, subjects, briefs) = (&mut *columns.sites, columns.subjects, &mut *run.briefs);
    let (mut thread, mut event, mut at, mut length) = (columns.thread, columns.next.0, 0, 0);
    for &tag in tags {
        let tag = u16::from_le_bytes(tag);
        let (site_number, bytes) = (tag >> LENGTH_BITS, usize::from(tag % (1 << LENGTH_BITS)));
        let word = u64::from_le_bytes(subjects[at..at + 8].as_chunks().0[0]);
        at += bytes;
        let known = &mut sites[usize::from(site_number)];
        known.subject = unzigzag(known.subject, word & !(u64::MAX << (8 * bytes)));
        let KnownSite { site, subject, is_wanted, .. } = *known;
        thread = select_unpredictable(site_number == 0, subject, thread);
        // What is not wanted is written over by the next.
        briefs[length % RUN] = Brief {
            site,
            subject,
            event: EventId(event),
            thread: ThreadId(thread as u16),
            site_number,
        };
        length += is_wanted;
        event += u32::from(site_number != 0);
    }
    (run.length, run.end) = (length, EventId(event));
    (columns.tags, columns.subjects, columns.thread, columns.next) =
        (rest, &subjects[at..], thread, run.end);
}
