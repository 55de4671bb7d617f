//! Finds threads that could change places, and all that would tell them apart.
//!
//! *Twins* are created one straight after another, with the same function and the same argument, or with heap
//! blocks that hold the same and that nobody else then uses. If they are joined, that is also in a row. Between
//! those calls their parent may touch nothing that another thread does.

use c11trace_format::{Span, ThreadId};

use crate::execution::heap;
use crate::platform::pointer::Ptr;

/// An execution with more accesses, or a larger argument, has no twins.
const MOST_ACCESSES: usize = 1 << 14;
const MOST_ARGUMENT_BYTES: u64 = 1024;

struct Child {
    slot: ThreadId,
    name: u16,
    block: Option<Span>,
    /// The accesses before its creation.
    born: usize,
}

/// The children that a parent has created in a row, and alike.
struct Brood {
    parent: u16,
    start: (u64, u64),
    block: Option<Vec<u8>>,
    children: Vec<Child>,
    /// The parent's events as it created or joined the last.
    events: u32,
    /// For each join, the accesses before it and the result.
    joins: Vec<(usize, u64)>,
}

#[derive(Default)]
pub struct Twins {
    broods: Vec<Brood>,
    /// By which thread, and whether it writes.
    accesses: Vec<(Span, u16, bool)>,
    /// The names of those that have something of their own.
    distinct: Vec<u16>,
}

impl Twins {
    pub fn access(&mut self, span: Span, thread: u16, write: bool) {
        if self.accesses.len() <= MOST_ACCESSES {
            self.accesses.push((span, thread, write));
        }
    }

    /// The thread has learnt which it is.
    pub fn identify(&mut self, thread: u16) {
        if !self.distinct.contains(&thread) {
            self.distinct.push(thread);
        }
    }

    /// `parent` is a name, with its events up to the creation.
    pub fn spawn(
        &mut self,
        (parent, events): (u16, u32),
        (slot, name): (ThreadId, u16),
        start: (u64, u64),
    ) {
        let span = heap::find(start.1).filter(|span| span.size <= MOST_ARGUMENT_BYTES);
        // SAFETY: it is a block of the heap.
        let block =
            span.map(|span| unsafe { Ptr::<u8>::at(span.address) }.to_vec(span.size as usize));
        let mut child = Child { slot, name, block: span, born: self.accesses.len() };
        let is_alike = |it: &&mut Brood| {
            let is_same = it.start.1 == start.1 || (block.is_some() && it.block == block);
            it.events + 1 == events && it.joins.is_empty() && it.start.0 == start.0 && is_same
        };
        match self.broods.iter_mut().rfind(|it| it.parent == parent).filter(is_alike) {
            Some(brood) => {
                if brood.start.1 == start.1 {
                    (child.block, brood.children[0].block) = (None, None);
                }
                brood.events = events;
                brood.children.push(child);
            }
            None => self.broods.push(Brood {
                parent,
                start,
                block,
                children: vec![child],
                events,
                joins: Vec::new(),
            }),
        }
    }

    /// `joiner` is a name, with its events up to the join.
    pub fn join(&mut self, (joiner, events): (u16, u32), slot: ThreadId, result: u64) {
        let has_child = |it: &&mut Brood| it.children.iter().any(|child| child.slot == slot);
        let Some(brood) = self.broods.iter_mut().rfind(has_child) else { return };
        let is_in_row =
            brood.joins.last().is_none_or(|last| last.1 == result && brood.events + 1 == events);
        brood.joins.push((self.accesses.len(), result));
        brood.events = events;
        self.distinct
            .extend((joiner != brood.parent || !is_in_row).then_some(brood.children[0].name));
    }

    /// Each pair of twins, and whether they are still alike. `goes_on` says whether a thread has done more
    /// than so many events, or is about to do something else than a join.
    pub fn pairs(&self, goes_on: impl Fn(u16, u32) -> bool) -> Vec<([u16; 2], bool)> {
        let mut pairs = Vec::new();
        for brood in self.broods.iter().filter(|it| it.children.len() > 1) {
            let is_joined_in_part = (1..brood.children.len()).contains(&brood.joins.len());
            let is_alike = self.accesses.len() <= MOST_ACCESSES
                && !brood.children.iter().any(|child| self.distinct.contains(&child.name))
                && !(is_joined_in_part && goes_on(brood.parent, brood.events))
                && brood
                    .children
                    .iter()
                    .all(|it| it.block.is_some() == brood.children[0].block.is_some())
                && !self.tells_apart(brood);
            pairs.extend(brood.children.windows(2).map(|it| ([it[0].name, it[1].name], is_alike)));
        }
        pairs
    }

    fn tells_apart(&self, brood: &Brood) -> bool {
        let owner = |span: Span| {
            brood.children.iter().find(|it| it.block.is_some_and(|block| block.overlaps(span)))
        };
        let spawns = brood.children[0].born..brood.children[brood.children.len() - 1].born;
        let last_join =
            brood.joins.get(brood.children.len() - 1).map_or(self.accesses.len(), |it| it.0);
        let joins = brood.joins.first().map_or(0..0, |first| first.0..last_join);
        let is_shared = |&(span, thread, write): &(Span, u16, bool)| {
            let conflicts =
                |it: &(Span, u16, bool)| it.1 != thread && (write || it.2) && it.0.overlaps(span);
            thread == brood.parent && owner(span).is_none() && self.accesses.iter().any(conflicts)
        };
        let intrudes = |(at, &(span, thread, _)): (usize, &(Span, u16, bool))| {
            owner(span).is_some_and(|child| {
                thread != child.name && (at >= child.born || thread != brood.parent)
            })
        };
        self.accesses[spawns].iter().chain(&self.accesses[joins]).any(is_shared)
            || self.accesses.iter().enumerate().any(intrudes)
    }
}
