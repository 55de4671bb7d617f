//! The branches that are still open, in the order in which the search takes them.
//!
//! Those whose executions may have the fewest preemptions, waits and stale reads come first, and load buffering
//! last. So a search that is stopped is still complete up to a bound. Within one cost it goes depth first.

use std::collections::{BTreeMap, VecDeque};

use super::Bounds;
use super::expansion::Prefix;
use super::open::Open;

/// The cost of all that comes from a promise.
pub const BUFFERED: usize = usize::MAX;
/// While the graphs that have been put off have more events than this, the dearest are taken first. Those
/// have the least that comes from them.
const MOST_EVENTS_PUT_OFF: usize = 1 << 19;

#[derive(Default)]
pub struct Agenda {
    /// By the least cost of their executions. None is empty.
    open: BTreeMap<usize, VecDeque<Open>>,
    count: usize,
    events: usize,
}

impl Agenda {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn least_cost(&self) -> Option<usize> {
        self.open.keys().next().copied()
    }

    pub fn extend(&mut self, cost: usize, branches: impl IntoIterator<Item = Open>) {
        for branch in branches {
            (self.count, self.events) = (self.count + 1, self.events + branch.events());
            self.open.entry(cost).or_default().push_back(branch);
        }
    }

    /// Expands the next branch: the newest, or else the `oldest`. Gives its graphs that are to be run now.
    pub fn expand(&mut self, bounds: Bounds, oldest: bool) -> Option<Vec<Prefix>> {
        let is_full = self.events > MOST_EVENTS_PUT_OFF;
        let mut level = if is_full { self.open.last_entry() } else { self.open.first_entry() }?;
        let branch = if oldest { level.get_mut().pop_front() } else { level.get_mut().pop_back() }?;
        let cost = if level.get().is_empty() { level.remove_entry().0 } else { *level.key() };
        (self.count, self.events) = (self.count - 1, self.events - branch.events());
        let (mut prefixes, branches) = branch.expand(bounds);
        self.extend(cost, branches);
        for later in prefixes.extract_if(.., |prefix| prefix.cost > cost && !is_full && !oldest) {
            self.extend(later.cost, [Open::Expanded(vec![later], Vec::new())]);
        }
        prefixes.iter_mut().for_each(|prefix| prefix.cost = prefix.cost.max(cost));
        Some(prefixes)
    }

    /// Keeps one branch in `of`, from the one with this number on.
    pub fn deal(&mut self, number: usize, of: usize) {
        let levels = std::mem::take(self).open.into_iter();
        let all =
            levels.flat_map(|(cost, level)| level.into_iter().map(move |branch| (cost, branch)));
        all.skip(number).step_by(of).for_each(|(cost, branch)| self.extend(cost, [branch]));
    }
}
