//! Runs the program's signal handlers, each under its mask and on the stack that it asked for, and
//! notices those that do what is unsafe in one.

use std::mem::offset_of;

use c11trace_format::{Notice, Pc};
use libc::ucontext_t;

use super::kernel::pending::Info;
use super::kernel::signals::{Activation, ThreadSignals};
use super::trace::NO_EVENT;
use super::trace::calls::CallStack;
use super::{Entry, Execution, Key};
use crate::platform::arch::fiber;
use crate::platform::arch::interrupted::context_at;
use crate::platform::heartbeat::Request;
use crate::platform::pointer::Ptr;
use crate::platform::signal::{bit, keep_faults_clear_of};
use crate::platform::sys;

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

/// Ends an activation that an exception or a cancellation leaves.
struct Unwinding(usize);

impl Drop for Unwinding {
    fn drop(&mut self) {
        if let Some(mut rt) = Entry::new() {
            rt.leave_handlers(|depth, _| depth >= self.0);
        }
    }
}

impl Entry {
    /// The running thread's.
    #[inline(always)]
    pub fn signals(&mut self) -> &mut ThreadSignals {
        let me = self.threads.me();
        self.kernel.signals().of(me)
    }

    /// Posts the signals that arrived while the runtime was in use, and heeds the watchdog.
    pub fn collect_signals(&mut self) {
        let Execution { kernel, threads, clock, .. } = &mut **self;
        kernel.collect_signals(threads, clock);
        if kernel.heartbeat().request() == Request::TimeIsUp
            && let Some(outcome) = self.time_is_up()
        {
            self.stop(outcome);
        }
    }

    /// Takes one of `set` off the running thread's pending signals, or the process's.
    pub fn pop_signal(&mut self, set: u64) -> Option<Info> {
        let Execution { kernel, threads, clock, .. } = &mut **self;
        kernel
            .pop_signal(set, threads, clock)
            .inspect(|info| self.acquire_at(Pc(0), Key::signal(info.signal)))
    }

    /// Acts on the running thread's pending signals, and says whether a handler ran.
    #[cold]
    pub fn take_signals(&mut self) -> bool {
        let site = self.site();
        if let Some(outcome) = self.progress.hand_over(None) {
            self.stop_at(&[site], outcome);
        }
        self.test_asynchronous_cancel();
        let mut handled = false;
        loop {
            let ThreadSignals { mask, awaited, .. } = *self.signals();
            let Some(info) = self.pop_signal(!mask & !awaited) else { return handled };
            if self.deliver(info, site) {
                handled = true;
            } else if !self.kernel.signals().action(info.signal).does_nothing(info.signal) {
                self.die_by(info.signal, &[site], 0, false);
            }
        }
    }

    /// The handler finds that it has interrupted the call at `site`. Of the other registers it is
    /// told nothing.
    #[inline(never)]
    fn deliver(&mut self, mut info: Info, site: Pc) -> bool {
        let mut context = context_at(site.0, self.caller.slot + 8);
        let context = Ptr::to(&mut context);
        context.field(offset_of!(ucontext_t, uc_sigmask)).write(self.signals().mask);
        self.run_handler(Ptr::to(&mut info), context, Occasion::Call)
    }

    /// Runs the program's handler for a signal, if it has one.
    pub fn run_handler(
        &mut self,
        info: Ptr<Info>,
        context: Ptr<ucontext_t>,
        occasion: Occasion,
    ) -> bool {
        let signal = info.read().signal;
        let action = self.kernel.signals().use_action(signal);
        if matches!(action.handler, libc::SIG_DFL | libc::SIG_IGN) {
            return false;
        }
        self.acquire_at(Pc(0), Key::signal(signal));
        let (errno, here) = (sys::errno(), Ptr::to(&mut 0u8).address());
        let (mask, errno_before) = (self.signals().mask, errno.read());
        let is_raised =
            occasion == Occasion::Fault || std::mem::take(&mut self.signals().raising) == signal;

        let alternate = self.signals().alternate.memory.clone();
        let is_alternate = action.flags & libc::SA_ONSTACK != 0 && !alternate.is_empty();
        let moves = is_alternate
            && !self.signals().is_on_alternate_stack()
            && alternate.end - alternate.start >= SMALLEST_STACK;
        let top = moves.then_some(alternate.end);
        let calls = moves.then(|| {
            let mut calls = CallStack::default();
            self.trace.calls_mut().swap_frames(&mut calls);
            calls
        });
        let stack = if moves { alternate } else { here.saturating_sub(REACH)..here };
        let pins = self.thread().pins;
        self.thread().pins += u32::from(occasion != Occasion::Call);
        let thread = self.signals();
        let unwinding = Unwinding(thread.handlers.len());
        thread.handlers.push(Activation { signal, stack, is_alternate, pins, calls });
        thread.mask |=
            action.mask | if action.flags & libc::SA_NODEFER == 0 { bit(signal) } else { 0 };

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
        // The address stands for a return address, and so lies just past the place that it names.
        let pc = Pc(action.handler as u64 + 1);
        if errno.read() != errno_before && !is_raised && self.foreign.modules().is_instrumented(pc)
        {
            self.trace.notice(pc, Notice::HandlerChangesErrno, signal as u64, NO_EVENT);
        }
        let thread = self.signals();
        thread.mask = mask;
        thread.handled = Some(action.flags & libc::SA_RESTART != 0);
        true
    }

    /// For a `longjmp` to a frame at this address.
    pub fn jump_out_of_handlers(&mut self, stack_pointer: u64) {
        self.leave_handlers(|_, handler| !handler.stack.contains(&stack_pointer));
    }

    fn leave_handlers(&mut self, is_left: impl Fn(usize, &Activation) -> bool) {
        while let Some(depth) = self.signals().handlers.len().checked_sub(1)
            && let Some(left) = self.signals().handlers.pop_if(|it| is_left(depth, it))
        {
            self.thread().pins = left.pins;
            left.calls
                .into_iter()
                .for_each(|mut calls| self.trace.calls_mut().swap_frames(&mut calls));
        }
    }

    /// Comes with each allocation and each free.
    #[inline(always)]
    pub(super) fn notice_heap_use(&mut self, pc: Pc) {
        let slot = self.caller.slot;
        // A handler may have been left by `setcontext`, which the runtime does not see.
        let handler =
            self.signals().handlers.last().filter(|handler| handler.stack.contains(&slot));
        if let Some(signal) = handler.map(|handler| handler.signal as u64)
            && self.foreign.modules().is_instrumented(pc)
        {
            self.trace.notice(pc, Notice::HandlerAllocates, signal, NO_EVENT);
        }
    }
}

fn call(mut handler: usize, [signal, info, context]: [u64; 3]) {
    Ptr::to(&mut handler).cast::<extern "C-unwind" fn(u64, u64, u64)>().read()(
        signal, info, context,
    );
}
