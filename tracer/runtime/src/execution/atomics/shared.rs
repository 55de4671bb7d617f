//! Atomics in memory that another process has too.
//!
//! That process runs side by side with this one, so the access is the machine's own. It is never stale.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use c11trace_format::Span;
use c11trace_model::Intent;

/// Whether the machine has such an atomic.
pub fn fits(span: Span) -> bool {
    matches!(span.size, 1 | 2 | 4 | 8) && span.address.is_multiple_of(span.size)
}

/// Gives the value that it found, and whether it stored one. The span must [fit](fits).
pub fn access(span: Span, intent: Intent<'_>) -> (u128, bool) {
    macro_rules! access {
        ($atomic:ty) => {{
            // SAFETY: the program vouches for its atomic, which is aligned and of this size.
            let atomic = unsafe { <$atomic>::from_ptr(span.address as *mut _) };
            let change = |old| intent.effect(u128::from(old), || false).1.map(|new| new as _);
            let done = atomic.fetch_update(SeqCst, SeqCst, change);
            (u128::from(done.unwrap_or_else(|old| old)), done.is_ok())
        }};
    }
    match span.size {
        1 => access!(AtomicU8),
        2 => access!(AtomicU16),
        4 => access!(AtomicU32),
        _ => access!(AtomicU64),
    }
}
