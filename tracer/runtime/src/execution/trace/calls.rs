//! A thread's stack of instrumented calls.
//!
//! Calls and returns are not recorded as they happen. Before an event, the trace is told how the stack
//! differs from what it last heard, so that calls which record nothing cost it nothing.

use c11trace_format::Pc;

use crate::execution::modules::Modules;
use crate::platform::arch::translation::cache::original_return;
use crate::platform::export::Caller;

#[derive(Clone, Copy)]
struct Frame {
    returns_to: Pc,
    /// Where the function's own calls put their return addresses.
    call: Caller,
}

#[derive(Default)]
pub struct CallStack {
    frames: Vec<Frame>,
    recorded: Vec<Pc>,
    /// The depth below which nothing has changed since `recorded` was brought up to date.
    intact: usize,
    changed: bool,
}

impl CallStack {
    #[inline(always)]
    pub fn enter(&mut self, returns_to: Pc, call: Caller) {
        self.frames.push(Frame { returns_to, call });
        self.changed = true;
    }

    #[inline(always)]
    pub fn leave(&mut self, call: Caller) {
        self.unwind_to(call.slot);
        self.pop();
    }

    /// Drops the frames that an exception or a `longjmp` has left below `stack_pointer`.
    #[inline(always)]
    pub fn unwind_to(&mut self, stack_pointer: u64) {
        while self.frames.last().is_some_and(|frame| frame.call.slot < stack_pointer) {
            self.pop();
        }
    }

    #[inline(always)]
    fn pop(&mut self) {
        self.frames.pop();
        (self.intact, self.changed) = (self.intact.min(self.frames.len()), true);
    }

    #[inline(always)]
    pub(super) fn has_changed(&self) -> bool {
        self.changed
    }

    /// Takes the recorded frames that are gone off the record, and counts them.
    pub(super) fn record_returns(&mut self) -> u32 {
        let Self { frames, recorded, intact, changed } = self;
        let again = recorded[*intact..].iter().zip(&frames[*intact..]);
        let common = *intact + again.take_while(|(pc, frame)| **pc == frame.returns_to).count();
        let gone = recorded.len() - common;
        recorded.truncate(common);
        (*intact, *changed) = (frames.len(), false);
        gone as u32
    }

    /// Starts the record afresh, for a new trace.
    pub(super) fn forget_recorded(&mut self) {
        self.recorded.clear();
        (self.intact, self.changed) = (0, true);
    }

    /// Exchanges the calls with another stack's, as the thread moves to that one.
    pub fn swap_frames(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.frames, &mut other.frames);
        (self.intact, self.changed) = (0, true);
    }

    /// Has these return addresses, innermost first, in place of its own. Gives a stack that has those.
    pub fn pretend(&mut self, calls: &[Pc]) -> Self {
        let frames =
            calls.iter().rev().map(|&returns_to| Frame { returns_to, call: Caller::default() });
        let mut other = Self { frames: frames.collect(), ..Self::default() };
        self.swap_frames(&mut other);
        other
    }

    /// Puts the next new frame on the record.
    pub(super) fn record_call(&mut self) -> Option<Pc> {
        let pc = self.frames.get(self.recorded.len())?.returns_to;
        self.recorded.push(pc);
        Some(Pc(original_return(pc.0)))
    }

    /// Where instrumented code made the call that has led, perhaps by way of a library, to `caller`.
    #[inline]
    pub fn site(&self, caller: Caller, modules: &Modules) -> Pc {
        if caller.slot == 0 {
            return Pc(0);
        }
        let pc = caller.pc();
        if modules.is_instrumented(pc) {
            pc
        } else {
            self.call_out(caller.slot, modules).unwrap_or(pc)
        }
    }

    /// The innermost instrumented function's call, if that is still going on above `stack_pointer`.
    pub fn call_out(&self, stack_pointer: u64, modules: &Modules) -> Option<Pc> {
        /// A frame further up than this is on another stack, which may be gone.
        const REACH: u64 = 1 << 20;
        let call = self.frames.last()?.call;
        let near = call.slot.wrapping_sub(stack_pointer) < REACH;
        near.then(|| call.pc()).filter(|&pc| modules.is_instrumented(pc))
    }

    /// The calls behind `top`, as far as a report shows them. Runaway recursion has far more.
    pub fn stack(&self, top: &[Pc]) -> Vec<Pc> {
        top.iter().copied().filter(|&pc| pc != Pc(0)).chain(self.iter()).take(128).collect()
    }

    /// Tells apart the callers of a function that was not inlined. It takes only the bits of an
    /// address that are the same wherever its module is loaded.
    pub fn digest(&self) -> u32 {
        let mix = |digest: u32, pc: Pc| (digest ^ (pc.0 as u32 & 0xFFF)).wrapping_mul(0x0100_0193);
        self.iter().take(16).fold(0, mix)
    }

    /// The return addresses, innermost first.
    pub fn iter(&self) -> impl Iterator<Item = Pc> {
        self.frames.iter().rev().map(|frame| Pc(original_return(frame.returns_to.0)))
    }
}
