//! Plain accesses that got past the repeated-access test.

use c11trace_format::search::Omission;
use c11trace_format::{Op, Pc, Span, limits};

use super::search::scrub_stack;
use super::{Entry, Execution};
use crate::platform::pointer::Ptr;

/// Ranges up to this size are noted in the filter. Longer ones are seldom repeated byte by byte.
const NOTED: u64 = 64;

/// Looks for a loop on plain variables, which has no visible operation at which to switch.
///
/// The watchdog starts it when a thread has gone a while without a step. It records nothing, so an
/// execution in which it finds no such loop is the same as if it had not looked.
#[derive(Default)]
pub struct SpinProbe {
    addresses: Vec<u64>,
    repeats: u32,
}

impl SpinProbe {
    const ADDRESSES: usize = 8;
    const REPEATS: u32 = 2000;
}

/// The words of a span, each with the bytes concerned.
#[inline(always)]
pub(super) fn words(span: Span) -> impl Iterator<Item = (u64, u8)> {
    (span.address & !7..span.end()).step_by(8).map(move |base| {
        let (low, high) = (span.address.saturating_sub(base), (span.end() - base).min(8));
        (base, ((1u32 << high) - (1 << low)) as u8)
    })
}

impl Entry {
    /// A plain access of at least one byte by instrumented code.
    #[inline(always)]
    pub fn plain(&mut self, pc: Pc, span: Span, write: bool) {
        let offset = span.address % 8;
        let bytes = (((1u32 << span.size.min(8)) - 1) << offset) as u8;
        if offset + span.size > 8
            || self.filter.is_hidden()
            || self.locations.any_in_word(span.address - offset, bytes)
        {
            return self.plain_range(pc, span, write);
        }
        if !self.filter.note(span.address - offset, bytes, write) {
            self.record_plain(pc, span, write);
        }
    }

    /// Like [`Self::plain`], for any span.
    #[inline(never)]
    pub fn plain_range(&mut self, pc: Pc, span: Span, write: bool) {
        if self.filter.is_hidden() {
            self.probe(span);
        }
        self.access(pc, span, write);
    }

    /// An access that a library or the kernel makes for the caller. It counts only if instrumented
    /// code asked for it, since other code may be ordered in ways that cannot be seen.
    #[inline]
    pub fn access_for_program(&mut self, span: Span, write: bool) {
        if self.called_by_program() {
            let pc = self.caller.pc();
            self.access(pc, span, write);
        }
    }

    /// The same for one value that a call takes in, unless the pointer is null.
    pub fn reads<T>(&mut self, place: Ptr<T>) {
        self.access_for_program(place.span(usize::from(!place.is_null())), false);
    }

    /// The same for one that it gives out.
    pub fn writes<T>(&mut self, place: Ptr<T>) {
        self.access_for_program(place.span(usize::from(!place.is_null())), true);
    }

    #[cold]
    fn probe(&mut self, span: Span) {
        let probe = &mut self.spin_probe;
        if !probe.addresses.contains(&{ span.address }) {
            probe.addresses.push(span.address);
        }
        probe.repeats += 1;
        let works = probe.addresses.len() > SpinProbe::ADDRESSES;
        if works || probe.repeats > SpinProbe::REPEATS {
            *probe = SpinProbe::default();
            self.filter.expose();
            if !works {
                self.give_up_steering(Omission::Length);
                self.give_way_in_plain_spin();
            }
        }
    }
}

impl Execution {
    fn access(&mut self, pc: Pc, span: Span, write: bool) {
        if span.size == 0 {
            return;
        }
        if span.size <= NOTED
            && !words(span).any(|(base, bytes)| self.locations.any_in_word(base, bytes))
        {
            let new_words =
                words(span).filter(|&(base, bytes)| !self.filter.note(base, bytes, write)).count();
            if new_words == 0 {
                return;
            }
        } else if write {
            self.end_locations(span);
        } else {
            for location in self.locations.overlapping(span) {
                self.memory.settle(location);
            }
        }
        self.record_plain(pc, span, write);
    }

    #[inline(always)]
    fn record_plain(&mut self, pc: Pc, span: Span, write: bool) {
        // An access outside the address space is about to crash, and a trace cannot hold it.
        if span.end() > limits::ADDRESSES {
            return;
        }
        if write && self.modules.is_exempt(span) {
            return;
        }
        self.let_allocator_touch(span);
        // Temporaries are written even by a loop that only waits.
        if write && !self.threads[self.me].stack.contains(&{ span.address }) {
            self.scheduler.progress();
        }
        if self.annotations.is_ignoring {
            self.record_unless_ignored(pc, span, write);
        } else if write {
            self.record(pc, Op::Write(span));
        } else {
            self.record(pc, Op::Read(span));
        }
        if self.search.is_on {
            self.note_plain_access(span, write);
            scrub_stack();
        }
    }

    /// Lets no later access race with those so far.
    pub fn forget_accesses(&mut self, span: Span) {
        if span.end() <= limits::ADDRESSES {
            self.filter.forget();
            self.note(Pc(0), Op::Fresh(span));
        }
    }
}
