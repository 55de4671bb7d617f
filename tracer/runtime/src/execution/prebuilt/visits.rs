//! A thread's visits to a prebuilt library, from a call or a callback's return to the next hook in
//! instrumented code.
//!
//! A short call is *followed*: its accesses are worked out ahead, and order only through their words.
//! Any other is *trusted*: it acquires from, and releases to, one clock that all libraries share. A
//! visit begins with a scheduling decision, so two accesses that no library orders can still run with
//! no visit between them, and are then seen to race.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use c11trace_format::{Pc, Span};

use super::libraries::{self, Number};
use super::words::Unseen;
use crate::execution::{Entry, Execution, Key};
use crate::platform::code::simulate::{self, Footprint};
use crate::platform::code::stub::Saved;

/// Whether the running thread is on a visit. The entry stubs read it.
pub static IS_VISITING: AtomicBool = AtomicBool::new(false);

/// For each entry point, by its trampoline's address, how much following it has been in vain. At
/// `u8::MAX` it is no longer followed, and the entry stub of a quiet library returns at once.
pub static FUTILITY: [AtomicU8; 1 << 16] = [const { AtomicU8::new(0) }; _];
/// What a call that could not be followed adds. One that met no other thread's data adds 1.
const LOST: u8 = 16;

/// A library's own writes cannot be seen, so its visits count as progress once in this many steps.
const BENEFIT_OF_DOUBT: u64 = 100_000;

/// A library is not under test, so its locked instructions are steps only as often as a spin needs.
const FENCES_IN_A_STEP: u32 = 16;

/// How the running thread's time in a library is accounted for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Visit {
    #[default]
    None,
    /// With the number of calls to the instruction hook that are still to come.
    Followed(u32),
    Trusted,
}

impl Entry {
    /// The running thread is at the first instruction of a library's function.
    pub fn enter_library(&mut self, start: &Saved) {
        let library = libraries::synchronising_at(start.resume_at);
        let futility = &FUTILITY[(start.resume_at >> 4) as usize % FUTILITY.len()];
        let add_futility =
            |more| futility.store(futility.load(Relaxed).saturating_add(more), Relaxed);
        if self.is_alone() {
            return library.map_or_else(|| add_futility(1), |library| self.trust(library));
        }
        self.sync_step(0);
        let footprint = (futility.load(Relaxed) < u8::MAX)
            .then(|| simulate::follow(start, libraries::target))
            .flatten();
        match (footprint, library) {
            (Some(footprint), _) => {
                if self.follow(footprint, library) || library.is_some() {
                    futility.store(0, Relaxed);
                } else {
                    add_futility(1);
                }
            }
            (None, library) => {
                add_futility(LOST);
                library.into_iter().for_each(|library| self.trust(library));
            }
        }
    }

    /// An instrumented function is returning to `pc`, which may be in the library that called it.
    #[cold]
    pub fn return_to(&mut self, pc: Pc) {
        if let Some(library) = libraries::synchronising_at(pc.0) {
            if !self.is_alone() {
                self.sync_step(0);
            }
            self.trust(library);
        }
    }

    /// The running thread is at an instruction in a library that synchronises. Gives false if that was
    /// foreseen, and is accounted for.
    pub fn stop_in_library(&mut self, library: Number) -> bool {
        if let Visit::Followed(remaining @ 1..) = self.prebuilt.visit {
            self.prebuilt.visit = Visit::Followed(remaining - 1);
            return false;
        }
        // It may have come by a way that is not patched, such as an exception.
        if self.prebuilt.visit != Visit::Trusted {
            self.trust(library);
            self.settle_visit();
        }
        true
    }

    /// A full fence in a trusted visit, which may be a locked instruction on `operand`.
    pub fn fence_in_library(&mut self, operand: Option<Span>) {
        if !self.is_alone() {
            let pc = self.site();
            self.prebuilt.fences += 1;
            if self.prebuilt.fences.is_multiple_of(FENCES_IN_A_STEP) {
                self.sync_step(operand.map_or(0, |span| span.address));
                // What other threads have released in the meantime comes before the fence.
                self.settle_visit();
            }
            self.full_fence(pc);
            operand.into_iter().for_each(|span| self.write_word_unseen(span));
        }
    }

    /// A spin in a trusted visit. It gives the thread nothing new to release.
    pub fn pause_in_library(&mut self) {
        self.give_way();
        self.prebuilt.has_released = !self.signals.may_be_pending;
    }
}

impl Execution {
    /// Orders the thread by what a call is about to do. Gives whether the call may be a part of an
    /// exchange with another thread.
    fn follow(&mut self, mut footprint: Footprint, library: Option<Number>) -> bool {
        let pc = Pc(0);
        footprint.reads.retain(|&span| !libraries::is_constant(span));
        let unseen = if library.is_some() { Unseen::Library } else { Unseen::Anyone };
        if let Some(library) = library {
            self.activate();
            // A call with no lock in it may be the reader's half of anything. One that touches nothing may
            // stand for a read that the caller has made, as `rcu_dereference` does.
            let stack = self.thread().stack.clone();
            let reads_shared =
                footprint.reads.iter().any(|span| !stack.contains(&{ span.address }));
            let is_idle = footprint.reads.is_empty() && footprint.writes.is_empty();
            if !footprint.locks && (reads_shared || is_idle) {
                self.name_as_trusted(library);
                self.acquire_from_libraries();
            }
        }
        let mut communicates = self.prebuilt.words.repeats(&footprint);
        for &span in &footprint.reads {
            communicates |= self.read_word(pc, span, unseen);
        }
        if footprint.fences {
            self.full_fence(pc);
        }
        footprint.writes.iter().for_each(|&span| self.write_word(pc, span));
        if !footprint.writes.is_empty() {
            self.publish_to_libraries();
        }
        self.prebuilt.words.hold_pending(footprint.hooked);
        self.resume_visit(Visit::Followed(footprint.hooked));
        communicates
    }

    pub(super) fn trust(&mut self, library: Number) {
        self.activate();
        if !self.is_alone() {
            self.name_as_trusted(library);
        }
        if self.scheduler.steps() - self.scheduler.progress_at() > BENEFIT_OF_DOUBT {
            self.scheduler.progress();
        }
        // The first access after the visit must reach a hook, even if it repeats one before it.
        self.filter.forget();
        (self.prebuilt.has_released, self.prebuilt.fences) = (false, 0);
        self.resume_visit(Visit::Trusted);
    }

    fn name_as_trusted(&mut self, library: Number) {
        if !self.prebuilt.trusted.contains(&library) {
            self.prebuilt.trusted.push(library);
        }
    }

    fn activate(&mut self) {
        self.prebuilt.is_active = true;
        if self.is_alone() {
            self.prebuilt.has_unpublished = false;
        }
    }

    pub(super) fn acquire_from_libraries(&mut self) {
        if std::mem::take(&mut self.prebuilt.has_unpublished) {
            self.acquire_everything();
            self.release(Pc(0), Key::LIBRARIES);
        }
        self.acquire(Pc(0), Key::LIBRARIES);
    }

    /// The running thread has released by an atomic, which a library may read unseen.
    #[inline(always)]
    pub fn publish_to_libraries(&mut self) {
        if self.prebuilt.is_active {
            self.release_to_libraries();
        } else {
            self.prebuilt.has_unpublished = true;
        }
    }

    #[inline(never)]
    fn release_to_libraries(&mut self) {
        if !self.is_alone() {
            self.release(Pc(0), Key::LIBRARIES);
        }
    }

    /// Accounts for what the visit has done so far. No other thread has run in the meantime.
    pub(super) fn settle_visit(&mut self) {
        if self.prebuilt.visit == Visit::Trusted && !self.is_alone() {
            if !std::mem::replace(&mut self.prebuilt.has_acquired, true) {
                self.acquire_from_libraries();
            }
            if !std::mem::take(&mut self.prebuilt.has_released) {
                self.release(Pc(0), Key::LIBRARIES);
            }
        }
        self.settle_words();
    }

    /// Takes the thread's visit away, while another thread or the program's own code runs.
    #[inline(always)]
    pub(in crate::execution) fn suspend_visit(&mut self) -> Visit {
        self.prebuilt.has_acquired = false;
        let visit = self.prebuilt.visit;
        if visit != Visit::None {
            self.resume_visit(Visit::None);
        }
        visit
    }

    /// Like that, where the visit may have run on since the last entry, as before a signal's handler.
    #[inline]
    pub(in crate::execution) fn interrupt_visit(&mut self) -> Visit {
        self.settle_visit();
        self.suspend_visit()
    }

    #[inline(never)]
    pub(in crate::execution) fn resume_visit(&mut self, visit: Visit) {
        self.prebuilt.visit = visit;
        self.count_turns_afresh();
        IS_VISITING.store(visit != Visit::None, Relaxed);
        self.rearm();
    }
}
