//! Checks that each promise is kept.
//!
//! A promised access stands in the trace where it took effect, and the other checks take it for an access
//! of that moment. That is right if it could be moved there. It does not release, and until its thread keeps
//! the promise, that only computes and accesses other bytes, with no acquire. Of two seq_cst accesses
//! neither passes the other.

use c11trace_format::{Decoder, EventId, Model, Op, Order, Quirk, Span, ThreadId, Trace};

struct Open {
    thread: ThreadId,
    event: EventId,
    /// Nothing until it has come.
    access: Option<Access>,
}

#[derive(Clone, Copy)]
struct Access {
    bytes: Span,
    acquires: bool,
    is_seq_cst: bool,
}

impl Open {
    fn can_pass(&self, earlier: Access) -> bool {
        let is_free = |own: Access| {
            !(own.bytes.overlaps(earlier.bytes) || own.is_seq_cst && earlier.is_seq_cst)
        };
        !earlier.acquires && self.access.is_some_and(is_free)
    }
}

/// The first promise that is broken, or is still open after so many `events`, which have been stamped.
pub fn first_broken(trace: &Trace<'_>, events: u64) -> Option<EventId> {
    let (mut decoder, mut decoded, mut promises) =
        (Decoder::default(), Vec::new(), Promises::default());
    for chunk in &trace.chunks {
        drop(decoder.decode(chunk, &mut decoded));
        for (event, id) in
            decoded.iter().zip(chunk.first().0..).take_while(|it| u64::from(it.1) < events)
        {
            let is_allowed =
                trace.header.model == Model::Cpp20 || event.op != Op::Quirk(Quirk::Promise);
            if !promises.take(event.thread, EventId(id), event.op) || !is_allowed {
                return Some(promises.open.first().map_or(EventId(id), |open| open.event));
            }
        }
    }
    promises.open.first().map(|open| open.event)
}

#[derive(Default)]
struct Promises {
    open: Vec<Open>,
    /// By location.
    spans: Vec<Span>,
}

/// No tracer has more open at once. It bounds the work for each event.
const MOST_OPEN: usize = 4096;

impl Promises {
    /// Says whether every promise can still be kept.
    fn take(&mut self, thread: ThreadId, event: EventId, op: Op) -> bool {
        let passed = match op {
            Op::Location { location, address, size } => {
                let (at, span) = (location.0 as usize, Span::new(address.0, size.into()));
                self.spans.resize(self.spans.len().max(at + 1), span);
                self.spans[at] = span;
                return true;
            }
            Op::Quirk(Quirk::Promise) => {
                self.open.push(Open { thread, event, access: None });
                return self.open.len() <= MOST_OPEN;
            }
            Op::Keep { promise } => return self.keep(thread, promise),
            // Accesses are folded away there.
            Op::Bursts { .. } => return self.open.is_empty(),
            Op::Read(bytes) | Op::Write(bytes) => {
                Some(Access { bytes, acquires: false, is_seq_cst: false })
            }
            Op::Load { location, order, .. }
            | Op::Store { location, order, .. }
            | Op::Update { location, order, .. } => {
                let acquires = order.acquires() && !matches!(op, Op::Store { .. });
                let bytes = self.spans.get(location.0 as usize);
                let access = bytes.map(|&bytes| Access {
                    bytes,
                    acquires,
                    is_seq_cst: order == Order::SeqCst,
                });
                if let Some(promise) =
                    self.open.iter_mut().find(|it| it.thread == thread && it.access.is_none())
                {
                    promise.access = access;
                    return !order.releases() || matches!(op, Op::Load { .. });
                }
                access
            }
            Op::Call | Op::Return { .. } | Op::Quirk(_) | Op::Prune { .. } | Op::Insert { .. } => {
                return true;
            }
            Op::Initial { .. } | Op::Inherit { .. } | Op::Adopt { .. } => return true,
            _ => None,
        };
        let mut own = self.open.iter().filter(|open| open.thread == thread);
        own.all(|open| passed.is_some_and(|earlier| open.can_pass(earlier)))
    }

    /// The thread's promises that were made sooner and are still open have passed this one.
    fn keep(&mut self, thread: ThreadId, promise: EventId) -> bool {
        let at = self.open.iter().position(|it| (it.thread, it.event) == (thread, promise));
        let Some((at, access)) = at.and_then(|at| Some((at, self.open[at].access?))) else {
            return false;
        };
        let mut sooner = self.open[..at].iter().filter(|open| open.thread == thread);
        sooner.all(|open| open.can_pass(access)) && self.open.remove(at).event == promise
    }
}
