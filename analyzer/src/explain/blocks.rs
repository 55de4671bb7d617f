//! One more walk, made only for events outside any variable: which heap block each of them touches.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::rc::Rc;

use c11trace_format::{EventId, Op, Trace};

use super::describe::Describer;
use super::history::{History, StackedStep};
use super::slice::is_context;

/// Fills in the blocks of the atomic operations and locks that the describer has kept.
pub fn find(trace: &Trace<'_>, events: u64, describer: &mut Describer<'_>) {
    let steps = describer.steps.values().map(|stacked| stacked.step).filter(is_context);
    let mut wanted: Vec<(EventId, u64)> =
        steps.filter_map(|it| Some((it.id, it.span?.address))).rev().collect();
    wanted.retain(|&(_, address)| describer.resolver.variable(address).is_none());
    if wanted.is_empty() {
        return;
    }
    let mut owners: BTreeMap<u64, Option<Rc<StackedStep>>> =
        wanted.iter().map(|it| (it.1, None)).collect();
    History::walk(trace, events, |step, history| {
        if let Op::Alloc(span) | Op::Fresh(span) = step.event.op {
            let mut allocation = None;
            for (_, owner) in owners.range_mut(span.address..span.end()) {
                let shared =
                    || Rc::clone(allocation.get_or_insert_with(|| Rc::new(history.stacked(step))));
                *owner = matches!(step.event.op, Op::Alloc(_)).then(shared);
            }
        }
        if let Some((_, address)) = wanted.pop_if(|next| next.0 == step.id)
            && let Some(allocation) = &owners[&address]
        {
            describer.blocks.insert(step.id, allocation.step.id);
            describer.steps.entry(allocation.step.id).or_insert_with(|| (**allocation).clone());
        }
        if wanted.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
}
