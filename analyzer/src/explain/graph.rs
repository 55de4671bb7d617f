//! Picks the events around a finding, and the edges between them.
//!
//! A trace does not hold modification order. An mo edge is drawn only where it is forced: by one
//! thread's successive accesses to a location, or by a read of a store that ran before another.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_format::{EventId, Op, Order};

use super::describe::Describer;
use super::history::{Step, Thread};
use super::slice::{AFTER, BEFORE, is_context};
use crate::report::{Edge, Graph, Node, Relation, Role, Site};

/// What a report wants drawn.
#[derive(Default)]
pub struct GraphRequest<'a> {
    /// The events that it names.
    pub events: Vec<EventId>,
    /// Whether to add their neighbours.
    pub context: bool,
    /// Edges that only the report knows.
    pub edges: Vec<(EventId, EventId, Relation)>,
    /// Where threads stood at the end.
    pub ends: Vec<(Thread, &'a Site)>,
}

impl Describer<'_> {
    /// The graph, out of an execution of this many events.
    pub fn graph(&mut self, request: &GraphRequest<'_>, events: u64) -> Graph {
        let steps = self.chosen(request);
        let threads = steps.iter().map(|step| step.thread);
        let threads = BTreeSet::from_iter(threads.chain(request.ends.iter().map(|end| end.0)));
        let lane = |thread| threads.range(..thread).count();
        let index: BTreeMap<EventId, usize> = steps.iter().map(|it| it.id).zip(0..).collect();

        let mut relations = request.edges.clone();
        relations.extend(implied(&steps));
        // A read that the report shows to have read the winner missed nothing.
        let lost = |store: EventId| {
            let beaten =
                |edge: &(_, _, _)| edge.0 == store && edge.2 == Relation::ModificationOrder;
            request.edges.iter().any(beaten)
        };
        let is_stale = |step: &Step| step.missed.is_some_and(|missed| !lost(missed.event));
        let edges = relations.into_iter().filter_map(|(from, to, relation)| {
            Some(Edge { from: *index.get(&from)?, to: *index.get(&to)?, relation })
        });
        let edges = BTreeSet::from_iter(edges.filter(|edge| edge.from != edge.to));

        let mut nodes = Vec::new();
        for step in &steps {
            let at_fault = request.edges.iter().any(|&(from, to, relation)| {
                relation == Relation::Conflict && (from == step.id || to == step.id)
            });
            let mut text = self.action(step);
            if let Some(stacked) = self.steps.get(&step.id).filter(|stacked| stacked.repeats > 0) {
                text += &format!(", {} times", u64::from(stacked.repeats) + 1);
            }
            let role = match (at_fault, is_stale(step)) {
                (true, _) => Role::Fault,
                (_, true) => Role::Stale,
                _ => Role::Context,
            };
            let (event, stack) = (Some(step.id.0), self.stack(step.id));
            nodes.push(Node { lane: lane(step.thread), event, text, role, stack });
        }
        for &(thread, Site { label, stack, .. }) in &request.ends {
            let text = label.strip_prefix(&self.thread(thread)).unwrap_or(label).trim().to_owned();
            let (lane, stack) = (lane(thread), stack.clone());
            nodes.push(Node { lane, event: None, text, role: Role::Fault, stack });
        }
        let lanes = threads.iter().map(|&thread| self.thread(thread)).collect();
        Graph { lanes, nodes, edges: edges.into_iter().collect(), events }
    }

    fn chosen(&self, request: &GraphRequest<'_>) -> Vec<Step> {
        let named = request.events.iter().filter_map(|&event| self.step(event));
        let mut chosen: BTreeMap<EventId, Step> = named.map(|step| (step.id, step)).collect();
        if request.context {
            let ends = request.ends.iter().map(|end| (EventId(u32::MAX), end.0));
            let anchors: Vec<_> =
                chosen.values().map(|it| (it.id, it.thread)).chain(ends).collect();
            for (id, thread) in anchors {
                let near = |step: &Step| step.thread == thread && step.id != id && is_context(step);
                let before = self.steps.range(..id).rev().map(|(_, it)| it.step).filter(near);
                let after = self.steps.range(id..).map(|(_, it)| it.step).filter(near);
                chosen.extend(before.take(BEFORE).chain(after.take(AFTER)).map(|it| (it.id, it)));
            }
        }
        chosen.into_values().collect()
    }
}

/// The edges that follow from the steps themselves. Some may lead to events that are not shown.
fn implied(steps: &[Step]) -> Vec<(EventId, EventId, Relation)> {
    let mut edges = Vec::new();
    let mut started = BTreeSet::new();
    let mut last_seen = BTreeMap::new();
    for (at, step) in steps.iter().enumerate() {
        let born = step.born.filter(|_| started.insert(step.thread));
        let sources = born.into_iter().chain(step.source);
        let foreign =
            |id: &EventId| steps.iter().any(|it| it.id == *id && it.thread != step.thread);
        edges.extend(sources.filter(foreign).map(|it| (it, step.id, Relation::SynchronisesWith)));

        let (Op::Load { location, order, .. }
        | Op::Store { location, order, .. }
        | Op::Update { location, order, .. }) = step.event.op
        else {
            continue;
        };
        if let Some(store) = step.read.filter(|store| store.thread != step.thread) {
            let releases = store.order.is_some_and(Order::releases);
            let release =
                if releases { Some(store.event) } else { Some(store.fence).filter(|it| it.0 > 0) };
            let fence = steps[at..].iter().find(|later| {
                later.thread == step.thread
                    && matches!(later.event.op, Op::Fence { order } if order.acquires())
            });
            let acquire = if order.acquires() { Some(step.id) } else { fence.map(|it| it.id) };
            let pair = release.zip(acquire).filter(|_| store.order.is_some());
            edges.extend(pair.map(|(from, to)| (from, to, Relation::SynchronisesWith)));
            if pair != Some((store.event, step.id)) {
                edges.push((store.event, step.id, Relation::ReadsFrom));
            }
        }
        let written = (!matches!(step.event.op, Op::Load { .. })).then_some(step.id);
        for store in step.read.map(|read| read.event).into_iter().chain(written) {
            let place = (step.thread, location, step.span.map(|span| span.address));
            let before = last_seen.insert(place, store);
            edges.extend(before.map(|before| (before, store, Relation::ModificationOrder)));
        }
    }
    edges
}
