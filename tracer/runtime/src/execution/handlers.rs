//! Runs the program's signal handlers, each under its mask and on the stack that it asked for, and
//! notices those that do what is unsafe in one.

use std::ffi::c_int;
use std::ops::Range;

use c11trace_format::{Notice, Pc};
use libc::ucontext_t;

use super::calls::CallStack;
use super::notices::NO_EVENT;
use super::pending_signals::Info;
use super::{Entry, Execution, Key};
use crate::platform::pointer::Ptr;
use crate::platform::signal::{bit, keep_faults_clear_of};
use crate::platform::{fiber, sys};

/// The runtime's own calls take some of a handler's stack, so a smaller one is not used.
const SMALLEST_STACK: u64 = 8 << 10;
/// A frame further below a handler's first than this is on another stack.
const REACH: u64 = 1 << 20;

/// How a handler comes to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// Within a call to the runtime.
    Call,
    /// At an arbitrary place, perhaps under a lock of the C library. It is then not preempted.
    Interruption,
    /// The same, for a signal that the code brought on itself.
    Fault,
}

/// What a thread has given to `sigaltstack`.
#[derive(Clone, Default)]
pub struct AlternateStack {
    pub memory: Range<u64>,
    pub flags: c_int,
}

/// A handler that has not returned.
pub struct Activation {
    signal: c_int,
    /// Where its frames are.
    stack: Range<u64>,
    /// Whether it asked for the alternate stack.
    is_alternate: bool,
    pins: u32,
    /// The calls that it interrupted, if it is on another stack than they.
    calls: Option<CallStack>,
}

/// Ends an activation that an exception or a cancellation leaves.
struct Unwinding(usize);

impl Drop for Unwinding {
    fn drop(&mut self) {
        if let Some(mut rt) = Entry::new() {
            rt.leave_handlers(|depth, _| depth >= self.0);
        }
    }
}

impl Execution {
    pub fn is_on_alternate_stack(&self) -> bool {
        self.threads[self.me].signals.handlers.iter().any(|handler| handler.is_alternate)
    }

    /// For a `longjmp` to a frame at this address.
    pub fn jump_out_of_handlers(&mut self, stack_pointer: u64) {
        self.leave_handlers(|_, handler| !handler.stack.contains(&stack_pointer));
    }

    fn leave_handlers(&mut self, is_left: impl Fn(usize, &Activation) -> bool) {
        loop {
            let thread = &mut self.threads[self.me];
            let depth = thread.signals.handlers.len().wrapping_sub(1);
            let Some(left) = thread.signals.handlers.pop_if(|it| is_left(depth, it)) else {
                return;
            };
            thread.pins = left.pins;
            left.calls.into_iter().for_each(|mut calls| self.calls.swap_frames(&mut calls));
        }
    }
}

impl Entry {
    /// Runs the program's handler for a signal, if it has one.
    pub fn run_handler(
        &mut self,
        info: Ptr<Info>,
        context: Ptr<ucontext_t>,
        occasion: Occasion,
    ) -> bool {
        let signal = info.read().signal;
        let action = self.signals.actions[signal as usize];
        if matches!(action.handler, libc::SIG_DFL | libc::SIG_IGN) {
            return false;
        }
        if action.flags & libc::SA_RESETHAND != 0 {
            self.signals.actions[signal as usize].handler = libc::SIG_DFL;
        }
        self.acquire(Pc(0), Key::signal(signal));
        let (errno, here) = (sys::errno(), Ptr::to(&mut 0u8).address());
        let (mask, errno_before) = (self.thread().signals.mask, errno.read());
        let is_raised = occasion == Occasion::Fault
            || std::mem::take(&mut self.thread().signals.raising) == signal;

        let alternate = self.thread().signals.alternate.memory.clone();
        let is_alternate = action.flags & libc::SA_ONSTACK != 0 && !alternate.is_empty();
        let moves = is_alternate
            && !self.is_on_alternate_stack()
            && alternate.end - alternate.start >= SMALLEST_STACK;
        let top = moves.then_some(alternate.end);
        let calls = moves.then(|| {
            let mut calls = CallStack::default();
            self.calls.swap_frames(&mut calls);
            calls
        });
        let stack = if moves { alternate } else { here.saturating_sub(REACH)..here };
        let thread = self.thread();
        let unwinding = Unwinding(thread.signals.handlers.len());
        thread.signals.handlers.push(Activation {
            signal,
            stack,
            is_alternate,
            pins: thread.pins,
            calls,
        });
        thread.signals.mask |=
            action.mask | if action.flags & libc::SA_NODEFER == 0 { bit(signal) } else { 0 };
        thread.pins += u32::from(occasion != Occasion::Call);

        let arguments = [signal as u64, info.address(), context.address()];
        self.in_program(|| match top {
            Some(top) => fiber::on_stack(top, || {
                keep_faults_clear_of(here);
                call(action.handler, arguments);
            }),
            None => call(action.handler, arguments),
        });
        let depth = std::mem::ManuallyDrop::new(unwinding).0;
        self.leave_handlers(|at, _| at >= depth);
        if errno.read() != errno_before && !is_raised {
            self.notice_of_handler(action.handler as u64, signal);
        }
        let thread = self.thread();
        thread.signals.mask = mask;
        thread.signals.handled = Some(action.flags & libc::SA_RESTART != 0);
        true
    }

    /// The address stands for a return address, and so lies just past the place that it names.
    fn notice_of_handler(&mut self, handler: u64, signal: c_int) {
        if self.modules.is_instrumented(Pc(handler)) {
            self.notice(Pc(handler + 1), Notice::HandlerChangesErrno, signal as u64, NO_EVENT);
        }
    }

    /// Comes with each allocation and each free.
    #[inline(always)]
    pub(super) fn notice_heap_use(&mut self, pc: Pc) {
        let handler = self.threads[self.me].signals.handlers.last();
        // A handler may have been left by `setcontext`, which the runtime does not see.
        if let Some(handler) = handler.filter(|handler| handler.stack.contains(&self.caller.slot))
            && self.modules.is_instrumented(pc)
        {
            let signal = handler.signal as u64;
            self.notice(pc, Notice::HandlerAllocates, signal, NO_EVENT);
        }
    }
}

fn call(mut handler: usize, [signal, info, context]: [u64; 3]) {
    Ptr::to(&mut handler).cast::<extern "C-unwind" fn(u64, u64, u64)>().read()(
        signal, info, context,
    );
}
