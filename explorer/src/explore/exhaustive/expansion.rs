//! Follows a branch up to the graphs that must be run.
//!
//! The write of a read-modify-write is added here, with no run. Another may have read the same store;
//! such a graph is no execution, and counts only for the reads that its last write revisits.

use std::sync::Arc;

use c11trace_format::search::{Act, Effect};

use super::Bounds;
use super::branch::{Branch, Choice, add_revisits, readings, ways};
use super::frozen::Frozen;
use super::graph::{Event, Graph, Origin, Outcome, Role};
use super::reductions::is_redundant;
use super::relations::Relations;
use super::schedule::{self, Schedule};
use super::seq_cst;

/// A consistent graph, and how to make the runtime perform it.
#[derive(Default)]
pub struct Prefix {
    pub graph: Graph,
    pub schedule: Schedule,
    /// See [`Frozen::least_cost`].
    pub cost: usize,
}

impl Prefix {
    /// `None` if it has no order S.
    pub fn of(relations: &Relations) -> Option<Self> {
        let schedule = schedule::of(relations, &seq_cst::order(relations)?);
        Some(Self { graph: relations.graph.clone(), schedule, cost: 0 })
    }
}

/// What a branch divides into.
#[derive(Default)]
pub struct Expansion {
    pub prefixes: Vec<Prefix>,
    pub branches: Vec<Branch>,
}

impl Expansion {
    pub fn of(&Branch { ref from, at, choice }: &Branch, bounds: Bounds) -> Self {
        let (mut expansion, mut graph) = (Self::default(), from.graph.up_to(at));
        let event = &mut graph.events[at];
        match choice {
            Choice::Read(source, reading) => {
                (event.source, event.outcome) = (source, reading.outcome);
                event.alternative = reading.alternative;
            }
            Choice::Alternative(alternative) => event.alternative = alternative,
            Choice::Place(after) => graph.place(at, after),
            Choice::Revisit(read) => {
                expansion.revisit(from, graph, read, bounds);
                return expansion;
            }
        }
        graph.events[at].origin = Origin::Chosen;
        expansion.finish(graph);
        expansion
    }

    /// The graph's last event is the write.
    fn revisit(&mut self, from: &Relations, graph: Graph, read: usize, bounds: Bounds) {
        let write = graph.events.len() - 1;
        let (written, kept) = (graph.events[write], |at| at <= read || from.causes(at, write));
        let floor = from.floor(write).max(from.floor(read));
        let mut places = from.places(write, floor, |at| at < write && kept(at));
        places.retain(|&after| !written.updates() || after == written.source);
        let is_guess = !graph.value(written.cell, written.source).1;
        let value = (written.value, written.is_exact);
        let readings = readings(graph.events[read].act, value, graph.may_be_spurious(bounds));
        for after in places {
            for way in 0..ways(&graph, &written) {
                for reading in &readings {
                    let mut graph = graph.clone();
                    graph.place(write, after);
                    graph.events[write] = Event {
                        alternative: way,
                        is_guess: is_guess && way > 0,
                        ..graph.events[write]
                    };
                    graph.events[read] = Event {
                        source: Some(write),
                        outcome: reading.outcome,
                        alternative: reading.alternative,
                        origin: if reading.alternative == 0 {
                            Origin::Revisited
                        } else {
                            Origin::Chosen
                        },
                        is_guess: !written.is_exact && readings.len() > 1,
                        ..graph.events[read]
                    };
                    graph.retain(read, kept);
                    self.finish(graph);
                }
            }
        }
    }

    /// Adds the writes that are missing, if the graph is consistent.
    fn finish(&mut self, graph: Graph) {
        self.complete(Arc::new(Relations::of(graph)));
    }

    fn complete(&mut self, mut relations: Arc<Relations>) {
        let frozen = Frozen::of(&relations);
        let Some(order) = (!is_redundant(&frozen)).then(|| seq_cst::order(&relations)).flatten()
        else {
            return;
        };
        let events = &relations.graph.events;
        let is_open = |&&at: &&usize| events[at].role == Role::Read && events[at].updates();
        let Some(&at) = relations.last.iter().find(is_open) else {
            let (schedule, cost) = (schedule::of(&relations, &order), frozen.least_cost());
            return self.prefixes.push(Prefix { graph: graph_of(relations), schedule, cost });
        };
        let read = events[at];
        let is_rival = |it: &Event| {
            (it.role, it.cell, it.source) == (Role::Write, read.cell, read.source) && it.updates()
        };
        let has_rival = events.iter().any(is_rival);
        let (write, written) = (events.len(), write_of(&relations.graph, read));
        Arc::make_mut(&mut relations).add_write(at, written);
        add_revisits(&relations, write, &mut self.branches);
        let is_guess = !relations.graph.value(read.cell, read.source).1;
        for way in 0..if has_rival { 0 } else { ways(&relations.graph, &written) } {
            if way == 0 {
                self.complete(Arc::clone(&relations));
                continue;
            }
            let mut graph = relations.graph.clone();
            graph.events[write].alternative = way;
            graph.events[write].is_guess = is_guess;
            self.finish(graph);
        }
    }
}

fn graph_of(relations: Arc<Relations>) -> Graph {
    Arc::try_unwrap(relations).map_or_else(|shared| shared.graph.clone(), |own| own.graph)
}

/// The second half of a read-modify-write. A count of waiters that is not exact is at most that.
fn write_of(graph: &Graph, read: Event) -> Event {
    let (old, was_exact) = graph.value(read.cell, read.source);
    let (value, is_exact) = match read.act {
        Act::CompareExchange { desired, .. } => (desired, true),
        Act::Sync(_) if read.outcome == Outcome::Fails => (old, was_exact),
        Act::Sync(op) => (op.apply(old), was_exact && op.effect != Effect::Leave),
        _ => (0, false),
    };
    let (origin, alternative) = (Origin::Plain, 0);
    Event { role: Role::Write, value, is_exact, origin, alternative, is_guess: false, ..read }
}
