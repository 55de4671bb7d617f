//! Tells a livelock from a long wait, or a long loop that only reads.
//!
//! When nothing has changed for a long time, threads are watched at their yields. One whose registers
//! and stack come round to the same state will never get out by itself. If every thread that could run
//! is like that, the execution is a livelock. Loops that count their turns get a far longer limit.

use std::hash::Hasher;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Outcome, ThreadId};
use rustc_hash::FxHasher;

use super::Entry;
use super::time::Alarm;
use crate::platform::export::CALLER_REGISTERS;
use crate::platform::pointer::Ptr;

/// Steps without progress after which threads are watched.
const SUSPECT: u64 = 250_000;
/// Steps without progress that are a livelock whatever the threads' state, and what a yield counts as.
const HOPELESS: u64 = 150_000_000;
const YIELD_STEPS: u64 = 64;
/// How many of a thread's yields are looked at, and how much of its stack.
const LOOKS: u32 = 1 << 12;
const STACK_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub struct Livelock {
    pub is_suspected: bool,
    /// The step of the last progress, to which the counts below refer.
    since: u64,
    pub yields: u64,
    /// Times that a thread was found spinning on plain variables.
    plain_spins: u64,
}

/// Brent's search for a cycle in one thread's states.
#[derive(Clone, Copy, Default)]
pub struct Loop {
    since: u64,
    looks: u32,
    anchor: u64,
    found: bool,
}

impl Entry {
    /// Takes the state of the running thread as it yields or blocks.
    pub(super) fn look_for_loop(&mut self) {
        let (slot, since) = (self.caller.slot, self.livelock.since);
        let thread = self.thread();
        let search = &mut thread.search;
        if search.since != since {
            *search = Loop { since, ..Loop::default() };
        }
        if search.found || search.looks >= LOOKS || !thread.stack.contains(&slot) {
            return;
        }
        let mut state = FxHasher::default();
        state.write_u64(CALLER_REGISTERS.load(Relaxed));
        for word in (slot..thread.stack.end.min(slot + STACK_BYTES) - 7).step_by(8) {
            state.write_u64(Ptr::at(word).read());
        }
        search.looks += 1;
        search.found = search.anchor == state.finish();
        if search.looks.is_power_of_two() {
            search.anchor = state.finish();
        }
    }

    /// Each such spin has cost a tick of the watchdog, so that a few make a long time.
    pub(super) fn give_way_in_plain_spin(&mut self) {
        self.livelock.plain_spins += 1;
        self.collect_signals();
        self.wake_ready();
        if let (true, Some((deadline, _))) =
            (self.scheduler.all_are_spinning(), self.clock.next_alarm())
        {
            self.advance_to(deadline);
        }
        self.check_for_livelock();
        self.give_way();
    }

    pub(super) fn check_for_livelock(&mut self) {
        let since =
            self.scheduler.progress_at().max(self.clock.read_at).max(self.external.polled_at);
        if since != self.livelock.since {
            self.livelock = Livelock { since, ..Livelock::default() };
        }
        let quiet = self.scheduler.steps() - since + self.livelock.plain_spins * (SUSPECT / 8);
        self.livelock.is_suspected = quiet > SUSPECT;
        if !self.livelock.is_suspected
            || self.external.has_other_processes
            || self.awaits_external_event()
        {
            return;
        }
        let loops = |thread: &ThreadId| {
            let search = self.threads[*thread].search;
            search.found && search.since == since
        };
        let is_no_help = |alarm| matches!(alarm, Alarm::Thread(thread) if loops(&thread));
        if self.scheduler.runnable().iter().all(loops) && self.clock.alarms().all(is_no_help) {
            let reason =
                "every thread that can run is spinning on something that will never change";
            self.stop(Outcome::Timeout { reason: reason.into() });
        }
        if quiet + YIELD_STEPS * self.livelock.yields > HOPELESS {
            let reason = format!(
                "no thread saw or changed anything in {} steps",
                self.scheduler.steps() - since
            );
            self.stop(Outcome::Timeout { reason });
        }
    }
}
