//! The blocks of an allocator that the program defines itself, and that runs as part of it.
//!
//! Such an allocator keeps its lists in freed blocks. So a freed byte that it touches is given back to
//! it, and only the others still show a use after free.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_format::{Op, Pc, Span, ThreadId};

use super::{Entry, Execution, heap};

#[derive(Clone, Copy)]
struct Block {
    size: u64,
    /// Where it was freed, if it has been.
    freed_at: Option<Pc>,
}

#[derive(Default)]
pub struct OwnHeap {
    /// The threads that are in the allocator, once for each call.
    pub callers: Vec<ThreadId>,
    /// Whether the allocator's own synchronisation is seen.
    pub is_instrumented: bool,
    blocks: BTreeMap<u64, Block>,
    /// The starts and ends of the ranges that the trace holds to be freed.
    freed: BTreeMap<u64, u64>,
    /// The last byte of each freed block, which its free wrote and its next allocation will write.
    /// Those two race if the allocator hands a block from thread to thread without ordering them.
    handed_over: BTreeSet<u64>,
}

impl OwnHeap {
    /// Starts afresh in a forked child, whose trace knows of no free.
    pub fn restart(&mut self, forking_thread: ThreadId) {
        self.callers.retain(|&thread| thread == forking_thread);
        self.callers.fill(ThreadId(0));
        std::mem::forget((std::mem::take(&mut self.freed), std::mem::take(&mut self.handed_over)));
    }
}

impl Entry {
    /// The allocator has given out `span`.
    pub fn own_allocated(&mut self, pc: Pc, span: Span) {
        // It only passed the call on to the runtime's heap.
        if heap::find(span.address).is_some() {
            return;
        }
        let bytes: Vec<u64> =
            self.own_heap.handed_over.range(span.address..span.end()).copied().collect();
        bytes.into_iter().for_each(|byte| self.note(pc, Op::Write(Span::new(byte, 1))));
        self.forget_own_blocks(span);
        self.own_heap.blocks.insert(span.address, Block { size: span.size, freed_at: None });
        self.allocated(pc, span);
    }

    /// The size of a block that is live.
    pub fn own_size(&self, address: u64) -> Option<u64> {
        self.own_heap
            .blocks
            .get(&address)
            .filter(|block| block.freed_at.is_none())
            .map(|block| block.size)
    }

    /// The allocator is about to take a block back. Gives false if it has it already.
    pub fn own_freed(&mut self, pc: Pc, address: u64, library: bool) -> bool {
        let Some(block) = self.own_heap.blocks.get_mut(&address) else { return true };
        let (span, earlier) = (Span::new(address, block.size), block.freed_at.replace(pc));
        if let Some(earlier) =
            earlier.filter(|_| self.own_heap.freed.range(address..span.end()).next().is_none())
        {
            // The allocator has touched every byte, so the trace must hear of the first free again.
            self.freed(earlier, span, true);
        }
        self.end_locations(span);
        self.freed(pc, span, library);
        self.take_freed(span);
        self.own_heap.freed.insert(address, span.end());
        if self.own_heap.is_instrumented && span.size > 1 {
            let last = Span::new(span.end() - 1, 1);
            self.give_back_freed(last);
            self.note(pc, Op::Write(last));
            self.own_heap.handed_over.insert(last.address);
        }
        earlier.is_none()
    }
}

impl Execution {
    /// The running thread is about to access `span`.
    #[inline(always)]
    pub(super) fn let_allocator_touch(&mut self, span: Span) {
        if !self.own_heap.callers.is_empty() && self.own_heap.callers.contains(&self.me) {
            self.give_back_freed(span);
        }
    }

    /// Memory that the allocator had carved up has gone back to where it came from.
    #[inline]
    pub fn forget_own_blocks(&mut self, span: Span) {
        if !self.own_heap.blocks.is_empty() {
            self.drop_own_blocks(span);
        }
    }

    #[cold]
    fn drop_own_blocks(&mut self, span: Span) {
        self.give_back_freed(span);
        let OwnHeap { blocks, handed_over, .. } = &mut self.own_heap;
        let is_dead_in_span = |(&start, block): (&u64, &Block)| {
            (block.freed_at.is_some() && start + block.size > span.address).then_some(start)
        };
        let first = blocks
            .range(..span.address)
            .next_back()
            .and_then(is_dead_in_span)
            .unwrap_or(span.address);
        while let Some((&start, _)) = blocks.range(first..span.end()).next() {
            blocks.remove(&start);
        }
        while let Some(&byte) = handed_over.range(span.address..span.end()).next() {
            handed_over.remove(&byte);
        }
    }

    #[inline(never)]
    fn give_back_freed(&mut self, span: Span) {
        for piece in self.take_freed(span) {
            self.note_for(self.me, Op::Fresh(piece));
        }
    }

    /// Takes `span` out of the freed ranges, and gives what was in them.
    fn take_freed(&mut self, span: Span) -> Vec<Span> {
        let (freed, mut taken) = (&mut self.own_heap.freed, Vec::new());
        while let Some((&start, &end)) =
            freed.range(..span.end()).next_back().filter(|it| *it.1 > span.address)
        {
            freed.remove(&start);
            freed.extend(
                [(start, span.address), (span.end(), end)]
                    .into_iter()
                    .filter(|(from, to)| from < to),
            );
            let from = start.max(span.address);
            taken.push(Span::new(from, end.min(span.end()) - from));
        }
        taken
    }
}
