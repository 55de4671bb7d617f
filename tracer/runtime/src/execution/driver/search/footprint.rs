//! Whether a thread's writes have changed anything that another thread can see.
//!
//! Between two steps no other thread can look, so only the bytes at a step count. A thread's stack is its
//! own, but for the bytes that another has accessed. So is an atomic, until another accesses it.

use std::ops::Range;

use c11trace_format::Span;

use crate::platform::pointer::Ptr;

/// More writes between two steps, or a longer one, are taken for a change.
const MOST_WRITES: usize = 64;
const MOST_BYTES: u64 = 64;

/// A store to an atomic.
#[derive(Clone, Copy)]
pub struct Store {
    pub event: u32,
    pub site: u32,
    pub cell: u32,
    pub found: u128,
    pub value: u128,
}

/// A thread's stores since it last changed anything for good.
#[derive(Default)]
pub struct Stores(Vec<Store>);

impl Stores {
    /// Says whether there is room for it.
    pub fn add(&mut self, store: Store) -> bool {
        self.0.push(store);
        self.0.len() <= MOST_WRITES
    }

    /// The cells that do not hold what it found, with their values.
    pub fn changes(&self) -> Vec<(u32, u128)> {
        let mut cells: Vec<Store> = Vec::new();
        for store in &self.0 {
            match cells.iter_mut().find(|it| it.cell == store.cell) {
                Some(first) => first.value = store.value,
                None => cells.push(*store),
            }
        }
        cells.iter().filter(|it| it.value != it.found).map(|it| (it.cell, it.value)).collect()
    }

    pub fn since(&self, event: u32) -> impl Iterator<Item = &Store> {
        self.0.iter().filter(move |it| it.event >= event)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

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
