//! Atomics in memory that another process has too.
//!
//! That process runs side by side with this one, so the access is the machine's own. It is never
//! stale, and it orders this process's threads as the strongest order would.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use c11trace_format::Span;

use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// Whether an atomic is one of these. A process that is alone pays one test.
#[inline(always)]
pub fn includes(rt: &mut Entry, span: Span) -> bool {
    (rt.external.has_other_processes | !rt.processes.is_first()) && is_shared(rt, span)
}

#[inline(never)]
fn is_shared(rt: &mut Entry, span: Span) -> bool {
    span.size <= 8 && span.address.is_multiple_of(span.size) && rt.is_process_shared(span.address)
}

/// Stores what `change` gives, if anything, and gives the value that it replaced or left.
#[cold]
pub fn update(rt: &mut Entry, span: Span, change: &dyn Fn(u128) -> Option<u128>) -> u128 {
    macro_rules! update {
        ($atomic:ty) => {{
            // SAFETY: the program vouches for its atomic, which is aligned and of this size.
            let atomic = unsafe { <$atomic>::from_ptr(Ptr::at(span.address).raw()) };
            let done =
                atomic.fetch_update(SeqCst, SeqCst, |old| change(old.into()).map(|new| new as _));
            (u128::from(done.unwrap_or_else(|old| old)), done.is_ok())
        }};
    }
    rt.sync_step(span.address);
    let (old, has_stored) = match span.size {
        1 => update!(AtomicU8),
        2 => update!(AtomicU16),
        4 => update!(AtomicU32),
        _ => update!(AtomicU64),
    };
    let (pc, key) = (rt.caller.pc(), Key::beside(span.address));
    rt.external.polled_at = rt.scheduler.steps();
    rt.acquire(pc, key);
    if has_stored {
        rt.release(pc, key);
        rt.scheduler.progress();
    }
    old
}
