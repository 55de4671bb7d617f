//! Loops on plain variables, which take no step and so never let another thread run.
//!
//! The watchdog interrupts a thread that has taken no step for a while, by hiding the repeated-access
//! filter. What follows does not depend on when it does:
//!
//! - If the thread's state recurs, the number of turns so far can make no difference. One access of the
//!   loop is a yield from then on.
//! - A loop that counts its turns may be waiting or working. If it goes on for long, the thread is set
//!   aside for a while. That is a choice, which the script records.
//!
//! A look that finds neither leaves the execution as it would have been.

use std::collections::BTreeMap;

use c11trace_format::{Pc, Span};

use crate::execution::recurrence::{FiberState, MemoryState};
use crate::execution::scene::Scene;
use crate::platform::sys::{self, SECOND};

/// The most accesses in a loop that is looked into, the hooks that warm a look up, and all of its hooks.
const MOST_ACCESSES: usize = 64;
const WARM_UP: u32 = 512;
const LONGEST_LOOK: u32 = 2048;
/// The real time after which a thread is set aside. A replay waits longer, to add no choice of its own.
const OVERDUE: [u64; 2] = [SECOND / 4, 4 * SECOND];

pub enum Loop {
    /// The access at hand has become a yield.
    Spins,
    /// It is to be set aside until one of these changes.
    Overdue(Vec<Span>),
}

#[derive(Default)]
struct Look {
    /// By pc and address, with the size and whether it writes.
    accesses: BTreeMap<(u64, u64), (u64, bool)>,
    hooks: u32,
    mark: Option<FiberState>,
    memory: Option<MemoryState>,
}

#[derive(Default)]
pub struct PlainLoops {
    /// The accesses that are yields.
    spins: Vec<(u64, u64)>,
    look: Option<Look>,
    /// The counts of steps and events that name the stretch which was looked at last, the real time of
    /// the first look at it, and whether memory was seen to change there.
    stretch: (u64, u64),
    since: u64,
    changes_memory: bool,
}

impl PlainLoops {
    pub fn is_looking(&self) -> bool {
        self.look.is_some()
    }

    pub fn has_spins(&self) -> bool {
        !self.spins.is_empty()
    }

    pub fn is_spin(&self, pc: Pc, span: Span) -> bool {
        self.spins.contains(&(pc.0, span.address))
    }

    pub fn stop_looking(&mut self) {
        self.look = None;
    }

    /// Takes in an access while the filter is hidden, and exposes that again at the end of the look.
    pub fn see(&mut self, pc: Pc, span: Span, write: bool, scene: &mut Scene<'_>) -> Option<Loop> {
        let stretch = (scene.threads.steps(), scene.trace.unfolded_events());
        let is_new = std::mem::replace(&mut self.stretch, stretch) != stretch;
        if is_new {
            (self.since, self.changes_memory) = (sys::real_time(), false);
        }
        let (mut look, here) = (self.look.take().unwrap_or_default(), (pc.0, span.address));
        look.accesses.entry(here).or_insert((span.size, false)).1 |= write;
        look.hooks += 1;
        let is_at_mark = look.hooks > WARM_UP && look.accesses.keys().next() == Some(&here);
        let hooks = look.hooks;
        let found = match hooks {
            2.. if is_new
                || look.accesses.len() > MOST_ACCESSES
                || look.hooks > 2 * LONGEST_LOOK =>
            {
                None
            }
            LONGEST_LOOK.. if is_at_mark => self.set_aside(&look, scene),
            _ if is_at_mark && self.recurs(&mut look, span, scene) => {
                self.spins.push(here);
                Some(Loop::Spins)
            }
            _ => {
                self.look = Some(look);
                return None;
            }
        };
        scene.trace.filter().expose();
        found
    }

    fn recurs(&mut self, look: &mut Look, span: Span, scene: &Scene<'_>) -> bool {
        let stack = &scene.threads[scene.threads.me()].stack;
        let writes = look.accesses.iter().any(|(it, (_, write))| *write && !stack.contains(&it.1));
        let state = (!writes && !self.changes_memory)
            .then(|| FiberState::of(scene.caller, stack, &[span.address.into()]))
            .flatten();
        if state.is_none() || look.mark != state {
            look.mark = look.mark.take().or(state);
            return false;
        }
        let (before, now) = (look.memory.take(), MemoryState::of(scene));
        self.changes_memory = now.is_none() || (before.is_some() && before != now);
        look.memory = now;
        before.is_some() && !self.changes_memory
    }

    /// A loop that waits has a variable which it only reads, and looks nothing up in a table.
    fn set_aside(&self, Look { accesses, .. }: &Look, scene: &mut Scene<'_>) -> Option<Loop> {
        let is_written =
            |address| accesses.iter().any(|(it, (_, write))| *write && it.1 == address);
        let awaited = accesses.iter().filter(|(it, _)| !is_written(it.1));
        let awaited: Vec<Span> = awaited.map(|(it, (size, _))| Span::new(it.1, *size)).collect();
        let has_table = accesses.keys().zip(accesses.keys().skip(1)).any(|(a, b)| a.0 == b.0);
        let has_company = scene.threads.runnable().len() > 1 || scene.clock.next_alarm().is_some();
        let is_overdue =
            |is_replay: bool| sys::real_time() - self.since > OVERDUE[usize::from(is_replay)];
        let may_wait = has_company && !has_table && !awaited.is_empty();
        (may_wait && scene.threads.scheduler().interrupts(self.stretch.1 as u32, is_overdue))
            .then_some(Loop::Overdue(awaited))
    }
}
