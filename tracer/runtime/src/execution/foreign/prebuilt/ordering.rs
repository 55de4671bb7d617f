//! The few ways in which uninstrumented code can order threads.

use c11trace_format::{Op, Order, Pc, Span};

use crate::execution::atomics::Atomics;
use crate::execution::key::Key;
use crate::execution::objects::Objects;
use crate::execution::threads::Threads;
use crate::execution::trace::Trace;

pub struct Ordering<'a> {
    pub threads: &'a mut Threads,
    pub atomics: &'a mut Atomics,
    pub objects: &'a mut Objects,
    pub trace: &'a mut Trace,
}

impl Ordering<'_> {
    pub fn acquire(&mut self, pc: Pc, key: Key) {
        self.objects.acquire(pc, key, self.atomics.memory(), self.trace);
    }

    pub fn release(&mut self, pc: Pc, key: Key) {
        self.objects.release(pc, key, self.atomics.memory(), self.trace);
    }

    /// Reads the newest store of each atomic in `span`.
    pub fn observe(&mut self, pc: Pc, span: Span, order: Order) {
        if self.atomics.observe(pc, span, order, self.trace) {
            self.threads.progress();
        }
    }

    /// The same for a library's load, since which the library may have stored there.
    pub fn observe_earlier_load(&mut self, span: Span) {
        for location in self.atomics.table().overlapping(span) {
            if self.atomics.read_newest(Pc(0), location, Order::Acquire, self.trace) {
                self.threads.progress();
            }
        }
    }

    /// Keeps loads from being staler than a full fence would let them be. The trace has no such fence, so it
    /// hides no race.
    pub fn drain_stores(&mut self) {
        self.atomics.make_fence(self.threads.me(), Order::SeqCst);
        self.atomics.memory().close_places();
    }

    /// A full fence, which comes last in the order of seq_cst events as it does on the machine.
    pub fn full_fence(&mut self, pc: Pc) {
        self.atomics.make_fence(self.threads.me(), Order::SeqCst);
        self.trace.note(pc, Op::Fence { order: Order::SeqCst });
        self.trace.filter().forget();
    }
}
