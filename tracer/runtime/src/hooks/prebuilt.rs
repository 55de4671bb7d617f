//! Where instrumented code meets prebuilt code and assembly.

use c11trace_format::Span;

use crate::execution::Entry;
use crate::execution::foreign::prebuilt::libraries;
use crate::execution::operation::Operation;
use crate::platform::arch::interrupted::Interrupted;

/// An instruction is about to access `span`. After the step, `uses` says whether it reads and writes.
pub fn access_by_assembly(
    rt: &mut Entry,
    span: Span,
    uses: impl FnOnce() -> (bool, bool),
    is_locked: bool,
) {
    rt.step(Operation::Foreign(span.address));
    let (pc, (prebuilt, mut to)) = (rt.caller.pc(), rt.prebuilt());
    if is_locked {
        to.full_fence(pc);
    }
    prebuilt.access(pc, span, uses(), &mut to);
}

/// Deals with a fault at `address`, if that comes from the guard on a library's code.
pub fn pass_guard(address: u64, context: Interrupted) -> bool {
    let is_guarded = context.is_fetching(address).then(|| libraries::is_guarded(address)).flatten();
    if is_guarded == Some(true) {
        context.arrive();
    }
    is_guarded.is_some()
}
