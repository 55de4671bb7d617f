//! A branch that the search has yet to take, perhaps with its expansion worked out already.
//!
//! The search takes its branches under a lock. Each job therefore expands the newest of those that it
//! finds beforehand. That changes neither what is run nor its order.

use super::Bounds;
use super::branch::Branch;
use super::expansion::{Expansion, Prefix};
use super::graph::Graph;
use super::relations::Relations;

/// The events in the graphs that one execution's branches are expanded to ahead of need. It bounds their memory.
const MOST_EVENTS_AHEAD: usize = 1000;

pub enum Open {
    Unexpanded(Branch),
    Expanded(Vec<Prefix>, Vec<Open>),
    Root(Graph),
}

impl Open {
    /// The branches of one execution, of which the last will be taken first.
    pub fn ahead(branches: Vec<Branch>, bounds: Bounds) -> Vec<Self> {
        Self::within(branches, bounds, &mut { MOST_EVENTS_AHEAD })
    }

    fn within(branches: Vec<Branch>, bounds: Bounds, room: &mut usize) -> Vec<Self> {
        let expand = |branch: Branch| {
            if *room <= branch.at {
                return Self::Unexpanded(branch);
            }
            let Expansion { prefixes, branches } = Expansion::of(&branch, bounds);
            *room = room.saturating_sub((branch.at + 1) * prefixes.len().max(1));
            Self::Expanded(prefixes, Self::within(branches, bounds, room))
        };
        let mut open: Vec<Self> = branches.into_iter().rev().map(expand).collect();
        open.reverse();
        open
    }

    /// Those of its own graphs. A branch shares its graph with others.
    pub fn events(&self) -> usize {
        match self {
            Self::Unexpanded(_) => 0,
            Self::Expanded(prefixes, _) => {
                prefixes.iter().map(|prefix| prefix.graph.events.len()).sum()
            }
            Self::Root(graph) => graph.events.len(),
        }
    }

    /// The graphs to run, and the branches that it divides into.
    pub fn expand(self, bounds: Bounds) -> (Vec<Prefix>, Vec<Self>) {
        match self {
            Self::Expanded(prefixes, branches) => (prefixes, branches),
            Self::Root(graph) => (Vec::from_iter(Prefix::of(&Relations::of(graph))), Vec::new()),
            Self::Unexpanded(branch) => {
                let Expansion { prefixes, branches } = Expansion::of(&branch, bounds);
                (prefixes, branches.into_iter().map(Self::Unexpanded).collect())
            }
        }
    }
}
