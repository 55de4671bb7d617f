//! Follows each thread's call stack through a trace.

use c11trace_format::{Chunk, Decoder, Event, Op, Pc, ThreadId, Trace};

/// Enough to get from inside an unoptimised library out to the user's code.
const MOST_CALLERS: usize = 12;

/// The events of a trace, as far as they can be decoded.
pub fn events<'a>(trace: &'a Trace<'_>) -> impl Iterator<Item = Event> + 'a {
    let mut decoder = Decoder::default();
    let decode = move |chunk: &Chunk<'_>| {
        let mut events = Vec::new();
        decoder.decode(chunk, &mut events).ok().map(|()| events)
    };
    trace.chunks.iter().map_while(decode).flatten()
}

#[derive(Clone, Default)]
pub struct CallStacks(Vec<Vec<Pc>>);

impl CallStacks {
    /// Must see every event, in order.
    #[inline]
    pub fn follow(&mut self, event: &Event) {
        match event.op {
            Op::Call => self.stack(event.thread).push(event.pc),
            Op::Return { frames } => {
                let stack = self.stack(event.thread);
                stack.truncate(stack.len().saturating_sub(frames as usize));
            }
            Op::Spawn { child } => self.stack(child).clear(),
            _ => {}
        }
    }

    /// The nearest callers of the function that a thread is in, innermost first.
    pub fn callers(&mut self, thread: ThreadId) -> impl Iterator<Item = Pc> {
        self.stack(thread).iter().rev().take(MOST_CALLERS).copied()
    }

    fn stack(&mut self, thread: ThreadId) -> &mut Vec<Pc> {
        self.0.resize_with(self.0.len().max(thread.index() + 1), Vec::new);
        &mut self.0[thread.index()]
    }
}
