//! ThreadSanitizer's annotations for fibers of the program's own.
//!
//! A fiber is part of whichever thread runs it, so fibers that take turns on one thread are ordered
//! whatever the flags say. Each has its own calls and ignored regions, and takes its past along when it
//! moves to another thread.

use crate::execution::ignoring::SuspendedFiber;
use crate::execution::{Entry, Key};

pub fn new_handle(rt: &mut Entry) -> u64 {
    rt.annotations.handles += 1;
    rt.annotations.handles
}

/// A thread starts as a fiber of its own.
pub fn current(rt: &mut Entry) -> u64 {
    if rt.thread().annotated_fiber == 0 {
        rt.thread().annotated_fiber = new_handle(rt);
    }
    rt.thread().annotated_fiber
}

fn switch_to(rt: &mut Entry, next: u64) {
    let (previous, pc) = (current(rt), rt.site());
    if next == previous {
        return;
    }
    rt.release(pc, Key::fiber(previous));
    rt.acquire(pc, Key::fiber(next));
    let mut other = rt.annotations.fibers.remove(&next).unwrap_or_default();
    rt.calls.swap_frames(&mut other.calls);
    std::mem::swap(&mut rt.thread().regions, &mut other.regions);
    rt.annotations.fibers.insert(previous, other);
    rt.thread().annotated_fiber = next;
}

hook! {
    ["__tsan_get_current_fiber"] fn() -> u64 {
        Entry::new().map_or(0, |mut rt| current(&mut rt))
    }
    ["__tsan_create_fiber"] fn() -> u64 {
        let Some(mut rt) = Entry::new() else { return 0 };
        let (fiber, pc) = (new_handle(&mut rt), rt.site());
        rt.release(pc, Key::fiber(fiber));
        rt.annotations.fibers.insert(fiber, SuspendedFiber::default());
        fiber
    }
    ["__tsan_destroy_fiber"] fn(fiber: u64) {
        if let Some(mut rt) = Entry::new() {
            rt.annotations.fibers.remove(&fiber);
            rt.objects.end(Key::fiber(fiber));
        }
    }
    ["__tsan_switch_to_fiber"] fn(fiber: u64) {
        if let Some(mut rt) = Entry::new() {
            switch_to(&mut rt, fiber);
        }
    }
}
