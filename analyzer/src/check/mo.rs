//! The constraints on one location's modification order, which exists if they have no cycle.
//!
//! A node is a chain: a store with the read-modify-writes that follow it. Chains are numbered as they
//! start, so edges that all point forward have no cycle and need no search.

use c11trace_format::EventId;
use petgraph::algo::{astar, kosaraju_scc, toposort};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::Dfs;
use rustc_hash::{FxHashMap, FxHashSet};

use super::batch::push_with;
use super::verdict::{Axiom, Link};

/// A chain of one location. Chain 0 starts with the initial store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChainId(pub u32);

/// An access, and the store that it wrote or read.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    pub event: EventId,
    /// The store's number at its location, in order of execution.
    pub store: u32,
    pub chain: ChainId,
}

/// Why one access's store may not come after another's. Weaker reasons sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Initial,
    HappensBefore,
    SeqCst,
    Fence,
}

impl Reason {
    pub fn axiom(self) -> Axiom {
        match self {
            Self::Initial | Self::HappensBefore => Axiom::Coherence,
            Self::SeqCst => Axiom::SeqCst,
            Self::Fence => Axiom::SeqCstFence,
        }
    }

    pub fn relation(self) -> &'static str {
        match self {
            Self::Initial => "made the initial store, which precedes the store of",
            Self::HappensBefore => "happens before",
            Self::SeqCst => "is before, in the seq_cst order,",
            Self::Fence => "is ordered by a seq_cst fence before",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub from: Touch,
    pub to: Touch,
    pub reason: Reason,
}

/// A cycle: the axiom that it breaks, and its events.
pub type Cycle = (Axiom, Vec<Link>);

/// The chains that a later cycle could still pass through.
pub struct Kept {
    oldest_readable: ChainId,
    older: FxHashSet<ChainId>,
}

impl Kept {
    pub fn is_all_readable(&self) -> bool {
        self.older.is_empty()
    }

    #[inline]
    pub fn has(&self, chain: ChainId) -> bool {
        chain >= self.oldest_readable || (!self.older.is_empty() && self.older.contains(&chain))
    }
}

#[derive(Clone, Default)]
pub struct Constraints {
    edges: Vec<Edge>,
    /// Whether an edge points to an older chain.
    backward: bool,
    /// The number of edges after duplicates were last removed.
    distinct: usize,
}

/// Edges as a graph whose nodes are chains.
struct Graph {
    graph: DiGraph<ChainId, Edge>,
    nodes: FxHashMap<ChainId, NodeIndex>,
}

impl Graph {
    fn of<'a>(edges: impl Iterator<Item = &'a Edge>) -> Self {
        let (mut graph, mut nodes) = (DiGraph::new(), FxHashMap::default());
        for edge in edges {
            let [from, to] = [edge.from.chain, edge.to.chain]
                .map(|chain| *nodes.entry(chain).or_insert_with(|| graph.add_node(chain)));
            graph.add_edge(from, to, *edge);
        }
        Self { graph, nodes }
    }

    /// The shortest cycle through the latest edge that is on any.
    fn cycle(&self) -> Option<Vec<Edge>> {
        let graph = &self.graph;
        let mut component = vec![0; graph.node_count()];
        for (number, members) in kosaraju_scc(graph).iter().enumerate() {
            members.iter().for_each(|member| component[member.index()] = number);
        }
        let closing = (graph.raw_edges().iter())
            .filter(|edge| component[edge.source().index()] == component[edge.target().index()])
            .max_by_key(|edge| edge.weight.to.event)?;
        let (_, path) =
            astar(graph, closing.target(), |node| node == closing.source(), |_| 1, |_| 0)?;
        let steps = path.windows(2).filter_map(|pair| graph.find_edge(pair[0], pair[1]));
        Some(steps.map(|edge| graph[edge]).chain([closing.weight]).collect())
    }
}

impl Constraints {
    #[inline(always)]
    pub fn add(&mut self, edge: Edge) {
        self.backward |= edge.to.chain < edge.from.chain;
        push_with(&mut self.edges, || edge);
        // Loads add edges and cause no pruning, so repeats must not pile up.
        if self.edges.len() > 2 * self.distinct + 4096 {
            self.drop_repeats();
        }
    }

    #[cold]
    fn drop_repeats(&mut self) {
        self.edges.sort_by_key(|edge| (edge.from.chain, edge.to.chain, edge.reason));
        self.edges.dedup_by_key(|edge| (edge.from.chain, edge.to.chain));
        self.distinct = self.edges.len();
    }

    /// An access whose store must come after this chain.
    pub fn successor(&self, chain: ChainId) -> Option<EventId> {
        self.edges.iter().find(|edge| edge.from.chain == chain).map(|edge| edge.to.event)
    }

    pub fn footprint(&self) -> usize {
        self.edges.capacity() * size_of::<Edge>()
    }

    /// Checks for a cycle, then drops the chains that no readable chain reaches. Later edges point
    /// only to readable chains, so those can be on no later cycle.
    pub fn verify(&mut self, oldest_readable: ChainId) -> Result<Kept, Cycle> {
        let mut kept = Kept { oldest_readable, older: FxHashSet::default() };
        if self.backward {
            let Graph { graph, nodes } = Graph::of(self.tangled());
            if toposort(&graph, None).is_err() {
                return Err(self.explain());
            }
            let mut search = Dfs::empty(&graph);
            let readable = nodes.iter().filter(|(chain, _)| **chain >= oldest_readable);
            search.stack.extend(readable.map(|(_, node)| node));
            while let Some(node) = search.next(&graph) {
                if graph[node] < oldest_readable {
                    kept.older.insert(graph[node]);
                }
            }
        }
        self.edges.retain(|edge| kept.has(edge.from.chain));
        self.backward &= self.edges.iter().any(|edge| edge.to.chain < edge.from.chain);
        self.distinct = self.distinct.min(self.edges.len());
        Ok(kept)
    }

    /// The edges within the stretches of chains that backward edges span. No other is on a cycle, or
    /// needed on the way to an older chain.
    fn tangled(&self) -> impl Iterator<Item = &Edge> {
        let ends = |edge: &Edge| (edge.to.chain, edge.from.chain);
        let mut stretches: Vec<_> =
            self.edges.iter().map(ends).filter(|(to, from)| to < from).collect();
        stretches.sort_unstable();
        stretches.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        self.edges.iter().filter(move |Edge { from, to, .. }| {
            let (low, high) = (from.chain.min(to.chain), from.chain.max(to.chain));
            let around = stretches.get(stretches.partition_point(|stretch| stretch.1 < high));
            around.is_some_and(|stretch| stretch.0 <= low)
        })
    }

    /// Blames the weakest reasons that suffice for a cycle.
    fn explain(&self) -> Cycle {
        let (reason, edges) = [Reason::HappensBefore, Reason::SeqCst, Reason::Fence]
            .into_iter()
            .find_map(|most| {
                let graph = Graph::of(self.edges.iter().filter(|edge| edge.reason <= most));
                Some((most, graph.cycle()?))
            })
            .expect("the edges have a cycle");
        let (mut axiom, mut links) = (reason.axiom(), Vec::new());
        for (edge, next) in edges.iter().zip(edges.iter().cycle().skip(1)) {
            let relation = edge.reason.relation();
            links.push(Link { from: edge.from.event, relation, to: edge.to.event });
            // A cycle that walks backwards along a chain needs nothing to come between its stores.
            if edge.to.store > next.from.store && axiom == Axiom::Coherence {
                axiom = Axiom::Atomicity;
            }
            if edge.to.event != next.from.event {
                let relation = if edge.to.store == next.from.store {
                    "reads or writes the same store as"
                } else {
                    "is in one chain of read-modify-writes with"
                };
                links.push(Link { from: edge.to.event, relation, to: next.from.event });
            }
        }
        (axiom, links)
    }
}
