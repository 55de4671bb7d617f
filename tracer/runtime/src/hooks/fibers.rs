//! ThreadSanitizer's annotations for fibers of the program's own.
//!
//! A fiber is part of whichever thread runs it, so fibers that take turns on one thread are ordered
//! whatever the flags say. Each has its own calls and ignored regions, and takes its past along when it
//! moves to another thread.

use crate::execution::{Entry, Key};

hook! {
    ["__tsan_get_current_fiber"] fn() -> u64 {
        Entry::new().map_or(0, |mut rt| rt.trace.fiber())
    }
    ["__tsan_create_fiber"] fn() -> u64 {
        let Some(mut rt) = Entry::new() else { return 0 };
        let fiber = rt.trace.annotations().new_handle();
        rt.release(Key::fiber(fiber));
        fiber
    }
    ["__tsan_destroy_fiber"] fn(fiber: u64) {
        if let Some(mut rt) = Entry::new() {
            rt.trace.end_fiber(fiber);
            rt.objects.end(Key::fiber(fiber));
        }
    }
    ["__tsan_switch_to_fiber"] fn(fiber: u64) {
        if let Some(mut rt) = Entry::new() && let previous = rt.trace.fiber() && previous != fiber {
            rt.release(Key::fiber(previous));
            rt.acquire(Key::fiber(fiber));
            rt.trace.switch_to_fiber(fiber);
        }
    }
}
