//! What [`hb`](super::hb) tells a race detector of each thing that happens to memory.

use c11trace_format::{Brief, ShortAccess, Span, ThreadId};

use super::clock::{Clock, lane_of};
use super::verdict::AccessKind;

/// An event, with what happens before it.
#[derive(Clone, Copy)]
pub struct Accessor<'a> {
    /// One of the run that was last [prepared](Detector::prepare).
    pub brief: &'a Brief,
    pub clock: &'a Clock,
    /// It changes whenever the thread's clock does in another thread's lane.
    pub version: u32,
    /// The first event since its thread's last release. A clock has all the events from there, or none.
    pub epoch: u32,
    /// Whether its thread has joined all others. It then races with nothing, earlier or later.
    pub is_alone: bool,
}

impl Accessor<'_> {
    /// Whether an earlier event of that thread happens before it.
    #[inline(always)]
    pub fn knows(&self, thread: ThreadId, event: u32) -> bool {
        (thread == self.brief.thread) | (event < self.clock.bound(lane_of(thread)))
    }
}

pub trait Detector {
    /// Comes before each run of events.
    fn prepare(&mut self, _run: &[Brief]) {}

    /// `kind` is no free.
    fn access(&mut self, by: Accessor<'_>, kind: AccessKind, span: Span);

    /// Takes in the [short accesses](Brief::short_access) with which `briefs` begin, as far as they are by
    /// one thread, and counts them. `by` is for the first.
    fn short_accesses(&mut self, by: Accessor<'_>, briefs: &[Brief]) -> usize {
        let own = briefs.iter().take_while(|brief| brief.thread == by.brief.thread);
        let short = own.map_while(|brief| Some((brief, brief.short_access()?)));
        short
            .map(|(brief, access)| {
                self.access(Accessor { brief, ..by }, kind_of(access), access.span)
            })
            .count()
    }

    /// A `library` may be ordered in ways that cannot be seen, so its free races with nothing.
    fn free(&mut self, by: Accessor<'_>, span: Span, library: bool);

    /// The memory starts afresh.
    fn clear(&mut self, by: Accessor<'_>, span: Span);

    /// The bytes in use.
    fn footprint(&self) -> usize;
}

#[inline(always)]
pub fn kind_of(ShortAccess { writes, is_atomic, .. }: ShortAccess) -> AccessKind {
    use AccessKind::{AtomicRead, AtomicWrite, Read, Write};
    [[Read, Write], [AtomicRead, AtomicWrite]][usize::from(is_atomic)][usize::from(writes)]
}

/// The bytes that a span has among the 64 from `base` on, a bit for each.
#[inline(always)]
pub fn bytes_from(base: u64, span: Span) -> u64 {
    let below = |address: u64| !u64::MAX.unbounded_shl(address.saturating_sub(base).min(64) as u32);
    below(span.end()) & !below(span.address)
}
