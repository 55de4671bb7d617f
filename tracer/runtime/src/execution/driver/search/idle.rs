//! Finds the turn of a loop that changes nothing, after which its thread is *parked*.
//!
//! A turn is idle if it leaves the thread's registers, stack and locks as they were, and changes no
//! other memory. Whatever can follow such a turn can also happen without it.

use c11trace_format::search::{Act, EventName, Log, Logged, SPURIOUS};
use rustc_hash::FxHashMap;

use crate::execution::key::Key;
use crate::execution::recurrence::FiberState;

/// A moment before one of a thread's events.
#[derive(Clone, Copy)]
struct Mark {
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
    marks: Vec<(Mark, FiberState)>,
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

    /// Parks the thread if it has been in this state before. `event` is its next.
    pub fn look(&mut self, state: FiberState, event: u32) {
        let last_lock = self.held.iter().map(|&(_, taken)| taken).max();
        let repeats = |it: &&(Mark, FiberState)| last_lock < Some(it.0.event) && it.1 == state;
        if let Some(&(mark, _)) = self.marks.iter().rev().find(repeats) {
            self.parked.get_or_insert(Parked::After(mark));
        }
        self.marks.push((Mark { event, shared_reads: self.shared_reads }, state));
    }

    /// It has accessed memory other than its stack.
    pub fn see_plain_access(&mut self, write: bool) {
        self.shared_reads += 1;
        if write {
            self.forget();
        }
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
                self.marks.retain(|(mark, _)| mark.event <= taken);
            }
            None => self.forget(),
        }
    }
}

/// Whether a parked thread would see something new in its next turn, and the log's `polls`. `threads` are
/// the live ones with their names, and `values` those of the cells.
pub fn survey<'a>(
    threads: impl Iterator<Item = (u16, &'a Idle)>,
    log: &Log,
    values: &[u128],
) -> (bool, Vec<EventName>) {
    let (mut is_stale, mut polls, mut turns) = (false, Vec::new(), FxHashMap::default());
    for (name, idle) in threads {
        match idle.parked {
            Some(Parked::After(mark)) => {
                _ = turns.insert(name, (mark.event, mark.shared_reads == idle.shared_reads))
            }
            Some(Parked::Redundant) => is_stale = true,
            None => {}
        }
    }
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
        let is_news = |it: &Logged| it.cell == event.cell && it.written.is_some() && !is_idle(it);
        is_stale |= match event.act {
            Act::CompareExchange { .. } if event.alternative == SPURIOUS => true,
            Act::Sync(_) => log.events[at..].iter().any(is_news),
            _ => value_read(event) != Some(values[event.cell as usize]),
        };
    }
    for (thread, events) in touched {
        let is_poll = turns[&thread].1 && events.iter().all(|it| it.cell == events[0].cell);
        polls.extend(events.last().filter(|_| is_poll).map(|last| last.name));
    }
    (is_stale, polls)
}
