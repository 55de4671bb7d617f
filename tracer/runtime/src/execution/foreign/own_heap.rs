//! The blocks of an allocator that the program defines itself, and that runs as part of it.
//!
//! Such an allocator keeps its lists in freed blocks. So a freed byte that it touches is given back to
//! it, and only the others still show a use after free.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_format::{Op, Pc, Span, ThreadId};

use crate::execution::trace::Trace;

#[derive(Clone, Copy)]
struct Block {
    size: u64,
    /// Where it was freed, if it has been.
    freed_at: Option<Pc>,
}

#[derive(Default)]
pub struct OwnHeap {
    /// The threads that are in the allocator, once for each call.
    callers: Vec<ThreadId>,
    /// Whether the allocator's own synchronisation is seen.
    is_instrumented: bool,
    blocks: BTreeMap<u64, Block>,
    /// The starts and ends of the ranges that the trace holds to be freed.
    freed: BTreeMap<u64, u64>,
    /// The last byte of each freed block, which its free wrote and its next allocation will write.
    /// Those two race if the allocator hands a block from thread to thread without ordering them.
    handed_over: BTreeSet<u64>,
}

impl OwnHeap {
    /// Starts afresh in a forked child, whose trace knows of no free.
    pub(super) fn restart_in_fork(&mut self, forking_thread: ThreadId) {
        self.callers.retain(|&thread| thread == forking_thread);
        self.callers.fill(ThreadId(0));
        std::mem::forget((std::mem::take(&mut self.freed), std::mem::take(&mut self.handed_over)));
    }

    #[inline(always)]
    pub fn is_running(&self) -> bool {
        !self.callers.is_empty()
    }

    pub fn is_called_by(&self, thread: ThreadId) -> bool {
        self.callers.contains(&thread)
    }

    pub fn enter(&mut self, thread: ThreadId) {
        self.callers.push(thread);
    }

    pub fn leave(&mut self, thread: ThreadId) -> Option<ThreadId> {
        Some(self.callers.swap_remove(self.callers.iter().position(|&it| it == thread)?))
    }

    /// A thread returns from an instrumented function.
    pub fn see_return(&mut self, thread: ThreadId) {
        self.is_instrumented |= self.is_called_by(thread);
    }

    /// The allocator has given out `span`.
    pub fn allocated(&mut self, pc: Pc, span: Span, trace: &mut Trace) {
        for &byte in self.handed_over.range(span.address..span.end()) {
            trace.note(pc, Op::Write(Span::new(byte, 1)));
        }
        self.forget(span, trace);
        self.blocks.insert(span.address, Block { size: span.size, freed_at: None });
    }

    /// The size of a block that is live.
    pub fn size(&self, address: u64) -> Option<u64> {
        self.blocks.get(&address).filter(|block| block.freed_at.is_none()).map(|block| block.size)
    }

    /// The allocator is about to take a block back. Gives its bytes and, if it has it already, where it
    /// was freed and whether the trace has forgotten that.
    pub fn freeing(&mut self, pc: Pc, address: u64) -> Option<(Span, Option<(Pc, bool)>)> {
        let block = self.blocks.get_mut(&address)?;
        let span = Span::new(address, block.size);
        let is_forgotten = self.freed.range(address..span.end()).next().is_none();
        Some((span, block.freed_at.replace(pc).map(|earlier| (earlier, is_forgotten))))
    }

    /// The trace has heard of that.
    pub fn freed(&mut self, pc: Pc, span: Span, trace: &mut Trace) {
        self.take_freed(span);
        self.freed.insert(span.address, span.end());
        if self.is_instrumented && span.size > 1 {
            let last = Span::new(span.end() - 1, 1);
            self.give_back_freed(last, trace);
            trace.note(pc, Op::Write(last));
            self.handed_over.insert(last.address);
        }
    }

    /// The running thread is about to access `span`.
    #[inline(always)]
    pub fn touch(&mut self, span: Span, trace: &mut Trace) {
        if self.is_running() && self.is_called_by(trace.thread()) {
            self.give_back_freed(span, trace);
        }
    }

    /// Memory that the allocator had carved up has gone back to where it came from.
    #[inline]
    pub fn forget(&mut self, span: Span, trace: &mut Trace) {
        if !self.blocks.is_empty() {
            self.drop_blocks(span, trace);
        }
    }

    #[cold]
    fn drop_blocks(&mut self, span: Span, trace: &mut Trace) {
        self.give_back_freed(span, trace);
        let Self { blocks, handed_over, .. } = self;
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
    fn give_back_freed(&mut self, span: Span, trace: &mut Trace) {
        for piece in self.take_freed(span) {
            trace.note_for(trace.thread(), Op::Fresh(piece));
        }
    }

    /// Takes `span` out of the freed ranges, and gives what was in them.
    fn take_freed(&mut self, span: Span) -> Vec<Span> {
        let (freed, mut taken) = (&mut self.freed, Vec::new());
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
