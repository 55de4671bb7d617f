//! Preemption at compare-exchanges, which is how an ABA comes about.
//!
//! Threads switch only just before one. A thread that waits there runs as soon as the value that it saw has
//! gone and come back. Another strategy serves until two threads have made compare-exchanges on one atomic.

use c11trace_format::ThreadId;
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::{Kind, Moment, Operation, Strategy, Turn};

/// The atomics that are followed.
const MOST_ATOMICS: usize = 256;

struct Atomic {
    /// The first thread to compare-exchange it.
    first: ThreadId,
    value: u64,
}

struct Preempted {
    thread: ThreadId,
    address: u64,
    value: u64,
    has_changed: bool,
}

pub struct Exchanges {
    /// Nothing once this one has taken over.
    before: Option<Box<dyn Strategy>>,
    /// A thread is preempted at one compare-exchange in this many.
    odds: u32,
    atomics: FxHashMap<u64, Atomic>,
    preempted: Vec<Preempted>,
    /// The address of the operation that was last allowed to go ahead.
    accessed: u64,
}

impl Exchanges {
    pub fn after(before: Box<dyn Strategy>, rng: &mut Rng) -> Self {
        let (atomics, preempted) = Default::default();
        Self { before: Some(before), odds: rng.u32(2..=5), atomics, preempted, accessed: 0 }
    }

    /// Takes in the last access, and gives a thread whose value that has brought back.
    fn follow(&mut self, moment: &Moment<'_>) -> Option<ThreadId> {
        self.atomics.get_mut(&self.accessed)?.value = moment.value;
        let is_back = |it: &mut Preempted| {
            it.has_changed |= it.address == self.accessed && it.value != moment.value;
            it.has_changed && it.address == self.accessed && it.value == moment.value
        };
        let back = self.preempted.iter_mut().position(is_back)?;
        Some(self.preempted[back].thread).filter(|thread| moment.runnable.contains(thread))
    }

    fn choose(&mut self, moment: &mut Moment<'_>, back: Option<ThreadId>) -> ThreadId {
        let (thread, Operation { kind, address, .. }) =
            (moment.current, moment.pending(moment.current));
        let exchanges = moment.may_stay() && kind == Kind::CompareExchange;
        moment.yielding |= exchanges && moment.rng.u32(..self.odds) == 0;
        let next = back.unwrap_or_else(|| if moment.may_stay() { thread } else { moment.any() });
        if let Some(&Atomic { value, .. }) = self.atomics.get(&address).filter(|_| exchanges) {
            self.preempted.push(Preempted { thread, address, value, has_changed: false });
        }
        self.preempted.retain(|it| it.thread != next);
        next
    }
}

impl Strategy for Exchanges {
    fn next(&mut self, moment: &mut Moment<'_>) -> Turn {
        let (back, operation) = (self.follow(moment), moment.pending(moment.current));
        if operation.kind == Kind::CompareExchange && self.atomics.len() < MOST_ATOMICS {
            let atomic = Atomic { first: moment.current, value: moment.value };
            if self.atomics.entry(operation.address).or_insert(atomic).first != moment.current {
                self.before = None;
            }
        }
        let thread = match &mut self.before {
            Some(before) => before.next(moment).thread,
            None => self.choose(moment, back),
        };
        self.accessed = moment.pending(thread).address;
        Turn::one_step(thread)
    }

    fn spawned(&mut self, thread: ThreadId, rng: &mut Rng) {
        self.before.iter_mut().for_each(|before| before.spawned(thread, rng));
    }
}
