//! A thread's stack of instrumented calls.
//!
//! Calls and returns are not recorded as they happen. Before an event, the trace is told how the stack
//! differs from what it last heard, so that calls which record nothing cost it nothing.

use c11trace_format::Pc;

use super::modules::Modules;
use crate::platform::export::Caller;

#[derive(Clone, Copy)]
struct Frame {
    returns_to: Pc,
    /// Where the function's own calls put their return addresses.
    call: Caller,
}

#[derive(Default)]
struct Frames {
    frames: Vec<Frame>,
    recorded: Vec<Pc>,
    /// The depth below which nothing has changed since `recorded` was brought up to date.
    intact: usize,
    changed: bool,
}

/// Boxed, so that a switch moves one word.
#[derive(Default)]
pub struct CallStack(Box<Frames>);

impl CallStack {
    #[inline(always)]
    pub fn enter(&mut self, returns_to: Pc, call: Caller) {
        self.0.frames.push(Frame { returns_to, call });
        self.0.changed = true;
    }

    #[inline(always)]
    pub fn leave(&mut self, call: Caller) {
        self.unwind_to(call.slot);
        self.pop();
    }

    /// Drops the frames that an exception or a `longjmp` has left below `stack_pointer`.
    #[inline(always)]
    pub fn unwind_to(&mut self, stack_pointer: u64) {
        while self.0.frames.last().is_some_and(|frame| frame.call.slot < stack_pointer) {
            self.pop();
        }
    }

    #[inline(always)]
    fn pop(&mut self) {
        let stack = &mut *self.0;
        stack.frames.pop();
        (stack.intact, stack.changed) = (stack.intact.min(stack.frames.len()), true);
    }

    #[inline(always)]
    pub fn has_changed(&self) -> bool {
        self.0.changed
    }

    /// Takes the recorded frames that are gone off the record, and counts them.
    pub fn record_returns(&mut self) -> u32 {
        let Frames { frames, recorded, intact, changed } = &mut *self.0;
        let again = recorded[*intact..].iter().zip(&frames[*intact..]);
        let common = *intact + again.take_while(|(pc, frame)| **pc == frame.returns_to).count();
        let gone = recorded.len() - common;
        recorded.truncate(common);
        (*intact, *changed) = (frames.len(), false);
        gone as u32
    }

    /// Starts the record afresh, for a new trace.
    pub fn forget_recorded(&mut self) {
        self.0.recorded.clear();
        (self.0.intact, self.0.changed) = (0, true);
    }

    /// Exchanges the calls with another stack's, as the thread moves to that one.
    pub fn swap_frames(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.0.frames, &mut other.0.frames);
        (self.0.intact, self.0.changed) = (0, true);
    }

    /// Puts the next new frame on the record.
    pub fn record_call(&mut self) -> Option<Pc> {
        let pc = self.0.frames.get(self.0.recorded.len())?.returns_to;
        self.0.recorded.push(pc);
        Some(pc)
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
        let call = self.0.frames.last()?.call;
        let near = call.slot.wrapping_sub(stack_pointer) < REACH;
        near.then(|| call.pc()).filter(|&pc| modules.is_instrumented(pc))
    }

    /// The return addresses, innermost first.
    pub fn iter(&self) -> impl Iterator<Item = Pc> {
        self.0.frames.iter().rev().map(|frame| frame.returns_to)
    }
}
