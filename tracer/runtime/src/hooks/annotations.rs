//! ThreadSanitizer's annotations of ordering and of accesses. They are believed.
//!
//! `docs/reference/threadsanitizer.md` lists them, with those that do nothing here.

use std::ffi::c_int;

use c11trace_format::{Op, Pc, Span, limits};

use crate::execution::trace::Trace;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

fn order(address: u64, release: bool) {
    let Some(mut rt) = Entry::new() else { return };
    let key = Key::beside(address);
    if release { rt.release(key) } else { rt.acquire(key) }
}

/// `everything` turns all checks off or on.
fn hide(everything: Option<bool>, change: impl FnOnce(&mut Trace)) {
    let Some(mut rt) = Entry::new() else { return };
    let pc = rt.site();
    rt.trace.declare_ignoring(pc, everything);
    change(&mut rt.trace);
}

fn ignore(change: i32, reads: bool, writes: bool) {
    hide(None, |trace| {
        trace.nest(change * i32::from(reads), |regions| &mut regions.reads);
        trace.nest(change * i32::from(writes), |regions| &mut regions.writes);
    });
}

fn ignore_sync(change: i32) {
    if let Some(mut rt) = Entry::new() {
        rt.trace.nest(change, |regions| &mut regions.sync);
    }
}

fn allow_races(span: Span) {
    hide(None, |trace| trace.annotations().allow_races(span));
}

/// An access that is made on behalf of the code at `pc`, or of the caller if that is 0.
fn access(span: Span, pc: u64, write: bool) {
    if let Some(mut rt) = Entry::new() {
        let pc = if pc == 0 { rt.site() } else { Pc(pc) };
        rt.plain_range(pc, span, write);
    }
}

macro_rules! accesses_at {
    ($($size:literal)*) => {$(
        hook! {
            [concat!("__tsan_read", $size, "_pc")] fn(address: u64, pc: u64) {
                access(Span::new(address, $size), pc, false);
            }
            [concat!("__tsan_write", $size, "_pc")] fn(address: u64, pc: u64) {
                access(Span::new(address, $size), pc, true);
            }
        }
    )*};
}
accesses_at!(1 2 4 8 16);

macro_rules! unaligned {
    ($($bits:literal $type:ty),*) => {$(
        hook! {
            [concat!("__sanitizer_unaligned_load", $bits)] fn(place: Ptr<$type>) -> $type {
                access(place.span(1), 0, false);
                place.read()
            }
            [concat!("__sanitizer_unaligned_store", $bits)] fn(place: Ptr<$type>, value: $type) {
                access(place.span(1), 0, true);
                place.write(value);
            }
        }
    )*};
}
unaligned!(16 u16, 32 u32, 64 u64);

hook! {
    ["__tsan_acquire"] fn(address: u64) {
        order(address, false);
    }
    ["__tsan_release"] fn(address: u64) {
        order(address, true);
    }
    ["AnnotateHappensAfter", "WTFAnnotateHappensAfter"] fn(_file: Ptr, _line: c_int, address: u64) {
        order(address, false);
    }
    ["AnnotateHappensBefore", "WTFAnnotateHappensBefore"] fn(_file: Ptr, _line: c_int, address: u64) {
        order(address, true);
    }

    ["AnnotateIgnoreReadsBegin"] fn() {
        ignore(1, true, false);
    }
    ["AnnotateIgnoreReadsEnd"] fn() {
        ignore(-1, true, false);
    }
    ["AnnotateIgnoreWritesBegin"] fn() {
        ignore(1, false, true);
    }
    ["AnnotateIgnoreWritesEnd"] fn() {
        ignore(-1, false, true);
    }
    ["__tsan_ignore_thread_begin"] fn() {
        ignore(1, true, true);
    }
    ["__tsan_ignore_thread_end"] fn() {
        ignore(-1, true, true);
    }
    ["AnnotateIgnoreSyncBegin"] fn() {
        ignore_sync(1);
    }
    ["AnnotateIgnoreSyncEnd"] fn() {
        ignore_sync(-1);
    }
    ["AnnotateEnableRaceDetection"] fn(_file: Ptr, _line: c_int, enable: c_int) {
        hide(Some(enable == 0), |_| {});
    }
    /// Programs declare the size with 32 bits or with 64.
    ["AnnotateBenignRaceSized", "WTFAnnotateBenignRaceSized"] fn(_file: Ptr, _line: c_int, address: u64, size: u32) {
        allow_races(Span::new(address, size.into()));
    }
    ["AnnotateBenignRace"] fn(_file: Ptr, _line: c_int, address: u64) {
        allow_races(Span::new(address, 1));
    }
    /// The bytes keep their values, so atomics there keep their stores.
    ["AnnotateNewMemory"] fn(_file: Ptr, _line: c_int, address: u64, size: u64) {
        if let Some(mut rt) = Entry::new() && Span::new(address, size).end() <= limits::ADDRESSES {
            rt.trace.filter().forget();
            rt.trace.note(Pc(0), Op::Fresh(Span::new(address, size)));
        }
    }
    ["AnnotateThreadName"] fn(_file: Ptr, _line: c_int, name: Ptr) {
        if let Some(mut rt) = Entry::new() {
            rt.thread().name = name.text();
        }
    }

    ["__tsan_read_range_pc"] fn(address: u64, size: u64, pc: u64) {
        access(Span::new(address, size), pc, false);
    }
    ["__tsan_write_range_pc"] fn(address: u64, size: u64, pc: u64) {
        access(Span::new(address, size), pc, true);
    }
    ["__tsan_external_read"] fn(address: u64, pc: u64) {
        access(Span::new(address, 1), pc, false);
    }
    ["__tsan_external_write"] fn(address: u64, pc: u64) {
        access(Span::new(address, 1), pc, true);
    }
    ["__tsan_external_register_tag"] fn() -> u64 {
        Entry::new().map_or(0, |mut rt| rt.trace.annotations().new_handle())
    }

    ["ValgrindSlowdown"] fn() -> f64 {
        1.0
    }
    ["ThreadSanitizerQuery"] fn(query: Ptr) -> Ptr {
        let is_true = Entry::new().is_some_and(|_in_runtime| query.c_bytes() == b"pure_happens_before");
        Ptr::of_c_str(if is_true { c"1" } else { c"0" })
    }
    [
        "RunningOnValgrind", "AnnotateCondVarSignal", "AnnotateCondVarSignalAll", "AnnotateCondVarWait",
        "AnnotateExpectRace", "AnnotateFlushExpectedRaces", "AnnotateFlushState",
        "AnnotateMemoryIsInitialized", "AnnotateMemoryIsUninitialized", "AnnotateMutexIsNotPHB",
        "AnnotateMutexIsUsedAsCondVar", "AnnotateNoOp", "AnnotatePCQCreate", "AnnotatePCQDestroy",
        "AnnotatePCQGet", "AnnotatePCQPut", "AnnotatePublishMemoryRange", "AnnotateUnpublishMemoryRange",
        "AnnotateTraceMemory", "__tsan_flush_memory", "__tsan_on_thread_idle", "__tsan_set_fiber_name",
        "__tsan_external_register_header", "__tsan_external_assign_tag", "__tsan_get_current_report",
        "__tsan_get_report_data", "__tsan_get_report_stack", "__tsan_get_report_mop",
        "__tsan_get_report_loc", "__tsan_get_report_mutex", "__tsan_get_report_thread",
        "__tsan_get_report_unique_tid", "__sanitizer_set_report_path", "__sanitizer_set_report_fd",
        "__sanitizer_set_death_callback", "__sanitizer_print_stack_trace", "__sanitizer_sandbox_on_notify"
    ] fn() -> u64 {
        0
    }
}
