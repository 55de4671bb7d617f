//! Whether a thread's plain writes have changed anything that another thread can see.
//!
//! Between two steps no other thread can look, so only the bytes at a step count. A thread's stack is its
//! own, but for the bytes that another has accessed.

use std::ops::Range;

use c11trace_format::Span;

use crate::platform::pointer::Ptr;

/// More writes between two steps, or a longer one, are taken for a change.
const MOST_WRITES: usize = 64;
const MOST_BYTES: u64 = 64;

#[derive(Default)]
pub struct Footprint {
    /// Since the last step, each with the bytes that it found.
    writes: Vec<(Span, Vec<u8>)>,
    /// What it has changed on its stack, and what others have accessed there.
    changed: Vec<Span>,
    exposed: Vec<Span>,
}

fn bytes(span: Span) -> Vec<u8> {
    // SAFETY: the program is about to write them, or has since its last step.
    unsafe { Ptr::<u8>::at(span.address) }.to_vec(span.size as usize)
}

/// Adds to a set that grows coarser instead of long.
fn add(spans: &mut Vec<Span>, span: Span) {
    let is_full = spans.len() >= MOST_WRITES;
    match spans.iter_mut().find(|it| it.overlaps(span) || is_full) {
        Some(near) => {
            let start = near.address.min(span.address);
            *near = Span::new(start, near.end().max(span.end()) - start);
        }
        None => spans.push(span),
    }
}

impl Footprint {
    /// Takes in a write, which may have been made already. Says whether it may yet turn out to be no change.
    pub fn write(&mut self, span: Span, is_late: bool, stack: &Range<u64>) -> bool {
        if is_late || span.size > MOST_BYTES || self.writes.len() >= MOST_WRITES {
            return self.change(span, stack);
        }
        self.writes.push((span, bytes(span)));
        true
    }

    /// Says whether no other thread can see that.
    fn change(&mut self, span: Span, stack: &Range<u64>) -> bool {
        add(&mut self.changed, span);
        stack.contains(&{ span.address }) && !self.is_exposed(span)
    }

    /// Says whether the writes since the last call have changed nothing that others can see. The `stack`
    /// below `live` is no longer in use.
    pub fn settle(&mut self, stack: &Range<u64>, live: u64) -> bool {
        let is_dead =
            |span: &Span| (stack.start..live).contains(&{ span.address }) && stack.contains(&live);
        self.exposed.retain(|span| !is_dead(span));
        let mut writes = std::mem::take(&mut self.writes).into_iter();
        writes.all(|(span, before)| {
            is_dead(&span) || before == bytes(span) || self.change(span, stack)
        })
    }

    /// What it has written so far no longer matters.
    pub fn forget(&mut self) {
        self.writes.clear();
        self.changed.clear();
    }

    /// Says whether it has changed those bytes.
    pub fn expose(&mut self, span: Span) -> bool {
        add(&mut self.exposed, span);
        self.changed.iter().any(|it| it.overlaps(span))
    }

    pub fn is_exposed(&self, span: Span) -> bool {
        self.exposed.iter().any(|it| it.overlaps(span))
    }
}
