//! Hooks for Rust: the start of its threads, its panics, and its volatile accesses, which copy values of any size.

use c11trace_format::{Notice, Pc, Span};
use c11trace_model::Intent;

use crate::execution::Entry;
use crate::execution::driver::mode::News;
use crate::execution::operation::Operation;
use crate::execution::trace::NO_EVENT;
use crate::platform::pointer::Ptr;

/// The widest aligned integers that a span is made of.
fn pieces(span: Span) -> impl Iterator<Item = Span> {
    let piece = move |address: u64| {
        let left = span.end().checked_sub(address)?.checked_ilog2()?;
        Some(Span::new(address, 1 << left.min(address.trailing_zeros()).min(3)))
    };
    std::iter::successors(piece(span.address), move |last| piece(last.end()))
}

/// A piece that was last written plainly is not checked, since seqlocks read such data while it is
/// written and then throw it away. They rely on seeing, afterwards, the stores that came before that
/// write. The model does not know the write, so every store so far becomes visible.
fn read_volatile(rt: &mut Entry, shared: Ptr, own: Ptr, size: usize) {
    let pc = rt.caller.pc();
    let Some(order) = rt.volatile_order(false) else {
        rt.plain_range(pc, shared.span(size), false);
        return own.copy_from(shared, size);
    };
    rt.step(Operation::UncheckedRead(shared.address()));
    for span in pieces(shared.span(size)) {
        let (offset, size) = ((span.address - shared.address()) as usize, span.size as usize);
        if rt.atomics.table().overlapping(span).is_empty() {
            own.add(offset).copy_from(shared.add(offset), size);
            let now = rt.atomics.memory().time();
            rt.atomics.memory().make_visible(now);
        } else {
            let (value, _) = rt.access_unusually(pc, span, Intent::Load(order));
            own.add(offset).write_slice(&value.to_le_bytes()[..size]);
        }
    }
}

fn write_volatile(rt: &mut Entry, shared: Ptr, own: Ptr, size: usize) {
    let pc = rt.caller.pc();
    let Some(order) = rt.volatile_order(true) else {
        rt.plain_range(pc, shared.span(size), true);
        return shared.copy_from(own, size);
    };
    for span in pieces(shared.span(size)) {
        let (offset, mut bytes) = ((span.address - shared.address()) as usize, [0; 16]);
        Ptr::to_slice(&mut bytes).copy_from(own.add(offset), span.size as usize);
        rt.access_unusually(pc, span, Intent::Store(order, u128::from_le_bytes(bytes)));
    }
}

hook! {
    ["__c11trace_read_volatile"] fn(shared: Ptr, own: Ptr, size: usize) {
        match Entry::new() {
            Some(mut rt) => read_volatile(&mut rt, shared, own, size),
            None => own.copy_from(shared, size),
        }
    }

    ["__c11trace_write_volatile"] fn(shared: Ptr, own: Ptr, size: usize) {
        match Entry::new() {
            Some(mut rt) => write_volatile(&mut rt, shared, own, size),
            None => shared.copy_from(own, size),
        }
    }

    /// No other thread can tell how far std's start-up has got.
    ["__c11trace_thread_starting"] fn() {
        if let Some(mut rt) = Entry::new() {
            rt.tell_anyway(News::Starting);
        }
    }

    /// The main thread comes here too, and another may come twice.
    ["__c11trace_thread_started"] fn() {
        if let Some(mut rt) = Entry::new() {
            rt.thread().pins = rt.thread().pins.saturating_sub(1);
        }
    }

    /// What std does before a test, and after it, is no reason to run that again.
    ["__c11trace_test_starting"] fn() {
        if let Some(mut rt) = Entry::new() {
            *rt.threads.scheduler().may_have_surprised() = false;
        }
    }

    ["__c11trace_test_ended"] fn() {
        if let Some(mut rt) = Entry::new()
            && rt.threads.created() == 1
            && *rt.threads.scheduler().may_have_surprised()
        {
            rt.trace.notice(Pc(0), Notice::MayFailSpuriously, 0, NO_EVENT);
        }
    }

    ["__c11trace_panic"] fn(message: Ptr, file: Ptr, line: u32) {
        if let Some(mut rt) = Entry::new() {
            let threads = rt.thread_states(&[rt.caller.pc()]);
            rt.foreign.panics().add(message.text(), file.text(), line, threads);
        }
    }

    ["__c11trace_test_failed"] fn(message: Ptr, file: Ptr, line: u32) {
        if let Some(mut rt) = Entry::new() {
            let threads = rt.thread_states(&[rt.caller.pc()]);
            rt.foreign.panics().test_failed(message.text(), file.text(), line, threads);
        }
    }
}
