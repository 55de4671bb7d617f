//! Finds the turn of a loop that changes nothing, after which its thread is *parked*.
//!
//! A turn is idle if it leaves the thread's registers, stack and locks as they were, and changes no
//! other memory. Whatever can follow such a turn can also happen without it.

use std::arch::asm;
use std::hash::{Hash, Hasher};

use c11trace_format::Span;
use c11trace_format::search::{Act, EventName, Logged, SPURIOUS};
use rustc_hash::FxHashMap;

use super::Search;
use crate::execution::{Entry, Execution, Key};
use crate::platform::export::Caller;

/// A thread with a deeper stack than this is never parked.
const MOST_STACK_BYTES: u64 = 1 << 20;

/// A thread's state before one of its events.
#[derive(Clone, Copy)]
struct Mark {
    state: u64,
    event: u32,
    shared_reads: u64,
}

#[derive(Clone, Copy)]
enum Parked {
    After(Mark),
    /// It was to wake for no reason and has been notified, as it is in another execution.
    Redundant,
}

#[derive(Default)]
pub struct Idle {
    /// Those at which an idle turn could have begun.
    marks: Vec<Mark>,
    /// Its locks, each with the event that took it.
    held: Vec<(Key, u32)>,
    /// Its plain reads of memory other than its stack.
    shared_reads: u64,
    parked: Option<Parked>,
}

impl Idle {
    /// The thread has changed something.
    pub fn forget(&mut self) {
        self.marks.clear();
    }

    pub fn is_parked(&self) -> bool {
        self.parked.is_some()
    }

    pub fn park_as_redundant(&mut self) {
        self.parked = Some(Parked::Redundant);
    }

    pub fn unpark(&mut self) {
        self.parked = None;
    }

    pub fn holds(&self, lock: Key) -> bool {
        self.held.iter().any(|&(key, _)| key == lock)
    }

    pub fn lock(&mut self, lock: Key, event: u32) {
        self.held.push((lock, event));
    }

    /// A turn that lets others into a critical section which it began in is not idle.
    pub fn unlock(&mut self, lock: Key) {
        match self.held.iter().rposition(|&(key, _)| key == lock) {
            Some(at) => {
                let (_, taken) = self.held.remove(at);
                self.marks.retain(|mark| mark.event <= taken);
            }
            None => self.forget(),
        }
    }
}

/// Clears the stack below the caller's frame. What the runtime left there would otherwise show in the
/// unused words of the program's next frames, and make one turn of a loop differ from the last.
#[inline(always)]
pub fn scrub_stack() {
    const BYTES: usize = 2048;
    // SAFETY: without `nostack` the compiler keeps nothing below the stack pointer across this.
    unsafe {
        asm!(
            "lea rdi, [rsp - {bytes}]",
            "rep stosb",
            bytes = const BYTES,
            out("rdi") _,
            inout("rcx") BYTES => _,
            in("al") 0u8,
            options(preserves_flags),
        );
    }
}

impl Search {
    /// Whether a parked thread would see something new in its next turn, and the log's `polls`.
    pub(super) fn survey_parked(&self) -> (bool, Vec<EventName>) {
        let (mut is_stale, mut polls, mut turns) = (false, Vec::new(), FxHashMap::default());
        for strand in self.by_name.iter().map(|thread| &self.strands[thread.index()]) {
            match strand.idle.parked {
                Some(Parked::After(mark)) => {
                    turns.insert(
                        strand.name,
                        (mark.event, mark.shared_reads == strand.idle.shared_reads),
                    );
                }
                Some(Parked::Redundant) => is_stale = true,
                None => {}
            }
        }
        let Some(log) = self.log.as_ref().filter(|_| !turns.is_empty()) else {
            return (is_stale, polls);
        };
        let is_idle = |event: &Logged| {
            turns.get(&event.name.thread).is_some_and(|&(first, _)| event.name.index >= first)
        };
        let value_read = |event: &Logged| match event.source {
            Some(source) => log.events.iter().rev().find(|it| it.name == source)?.written,
            None => Some(log.initial[event.cell as usize]),
        };
        let mut touched: FxHashMap<u16, Vec<&Logged>> = FxHashMap::default();
        for (at, event) in log.events.iter().enumerate() {
            if !is_idle(event) || event.is_blocked || matches!(event.act, Act::Fence(_)) {
                continue;
            }
            touched.entry(event.name.thread).or_default().push(event);
            let is_news =
                |it: &Logged| it.cell == event.cell && it.written.is_some() && !is_idle(it);
            is_stale |= match event.act {
                Act::CompareExchange { .. } if event.alternative == SPURIOUS => true,
                Act::Sync(_) => log.events[at..].iter().any(is_news),
                _ => value_read(event) != Some(self.values[event.cell as usize]),
            };
        }
        for (thread, events) in touched {
            let is_poll = turns[&thread].1 && events.iter().all(|it| it.cell == events[0].cell);
            polls.extend(events.last().filter(|_| is_poll).map(|last| last.name));
        }
        (is_stale, polls)
    }
}

impl Execution {
    #[cold]
    pub(in crate::execution) fn note_plain_access(&mut self, span: Span, write: bool) {
        if !self.thread().stack.contains(&{ span.address }) {
            let idle = &mut self.strand().idle;
            idle.shared_reads += 1;
            if write {
                idle.forget();
            }
        }
    }
}

impl Entry {
    /// Parks the running thread if it has been in this state before. `operands` are its next event's.
    pub(super) fn look_for_idle_turn(&mut self, operands: impl Hash) {
        let (slot, stack) = (self.caller.slot, self.thread().stack.clone());
        // The registers are those of the latest entry.
        let is_known = stack.contains(&slot) && Caller::latest().slot == slot;
        if !self.search.is_steered() || !is_known || stack.end - slot > MOST_STACK_BYTES {
            return;
        }
        let mut hasher = self.caller.state(stack.end);
        operands.hash(&mut hasher);
        let strand = self.strand();
        let (state, event, idle) = (hasher.finish(), strand.events, &mut strand.idle);
        let last_lock = idle.held.iter().map(|&(_, taken)| taken).max();
        let repeats = |mark: &&Mark| mark.state == state && last_lock < Some(mark.event);
        if let Some(&mark) = idle.marks.iter().rev().find(repeats) {
            idle.parked.get_or_insert(Parked::After(mark));
        }
        idle.marks.push(Mark { state, event, shared_reads: idle.shared_reads });
    }
}
