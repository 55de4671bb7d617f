//! The few ways in which uninstrumented code can order threads.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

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

    /// A full fence, which comes last in the order of seq_cst events as it does on the machine.
    pub fn full_fence(&mut self, pc: Pc) {
        self.atomics.make_fence(self.threads.me(), Order::SeqCst);
        self.trace.note(pc, Op::Fence { order: Order::SeqCst });
        self.trace.filter().forget();
    }

    /// Acquires every thread's past, for a write that any of them may have made unseen. The trace has an
    /// event for that when it is an atomic that was written, so the runtime has an atomic for the purpose.
    pub fn acquire_everything(&mut self) {
        static UNSEEN_WRITES: AtomicU8 = AtomicU8::new(0);
        let span = Span::new(UNSEEN_WRITES.as_ptr() as u64, 1);
        self.atomics.locate(span, self.trace);
        UNSEEN_WRITES.fetch_add(1, Relaxed);
        self.observe(Pc(0), span, Order::Acquire);
    }

    /// Acquires what trusted libraries have seen. If atomics have released `unpublished` to that, as they
    /// do before any library is active, it first takes in every thread's past.
    pub fn acquire_from_libraries(&mut self, unpublished: &mut bool) {
        if std::mem::take(unpublished) {
            self.acquire_everything();
            self.release(Pc(0), Key::LIBRARIES);
        }
        self.acquire(Pc(0), Key::LIBRARIES);
    }
}
