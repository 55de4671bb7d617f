//! Checks that each promise is kept.
//!
//! A promised access stands in the trace where it took effect, and the other checks take it for an access
//! of that moment. That is right if it could be moved there: it is relaxed, and until the thread keeps the
//! promise, that only computes and makes plain or relaxed accesses to other bytes.

use c11trace_format::{Decoder, EventId, Model, Op, Order, Quirk, Span, ThreadId, Trace};

struct Open {
    thread: ThreadId,
    event: EventId,
    /// Those of its access, once that has come.
    bytes: Option<Span>,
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
        let touched = match op {
            Op::Location { location, address, size } => {
                let (at, span) = (location.0 as usize, Span::new(address.0, size.into()));
                self.spans.resize(self.spans.len().max(at + 1), span);
                self.spans[at] = span;
                return true;
            }
            Op::Quirk(Quirk::Promise) => {
                self.open.push(Open { thread, event, bytes: None });
                return self.open.len() <= MOST_OPEN;
            }
            Op::Keep { promise } => return self.keep(thread, promise),
            // Accesses are folded away there.
            Op::Bursts { .. } => return self.open.is_empty(),
            Op::Read(span) | Op::Write(span) => Some(span),
            Op::Load { location, order: Order::Relaxed, .. }
            | Op::Store { location, order: Order::Relaxed, .. }
            | Op::Update { location, order: Order::Relaxed, .. } => {
                let span = self.spans.get(location.0 as usize).copied();
                let awaited =
                    self.open.iter_mut().find(|it| it.thread == thread && it.bytes.is_none());
                if let Some(promise) = awaited {
                    promise.bytes = span;
                    return true;
                }
                span
            }
            Op::Call | Op::Return { .. } | Op::Quirk(_) | Op::Prune { .. } => return true,
            Op::Initial { .. } | Op::Inherit { .. } | Op::Adopt { .. } => return true,
            _ => None,
        };
        let is_apart =
            |open: &Open| open.bytes.zip(touched).is_some_and(|(own, other)| !own.overlaps(other));
        self.open.iter().filter(|open| open.thread == thread).all(is_apart)
    }

    /// Those of the same bytes are kept in the order in which they were made.
    fn keep(&mut self, thread: ThreadId, promise: EventId) -> bool {
        let at = self.open.iter().position(|it| (it.thread, it.event) == (thread, promise));
        let Some((at, bytes)) = at.and_then(|at| Some((at, self.open[at].bytes?))) else {
            return false;
        };
        let is_rival =
            |it: &Open| it.thread == thread && it.bytes.is_none_or(|own| own.overlaps(bytes));
        !self.open[..at].iter().any(is_rival) && self.open.remove(at).event == promise
    }
}
