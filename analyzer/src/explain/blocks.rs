//! One more walk, made only for events outside any variable: which heap block each of them touches.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::rc::Rc;

use c11trace_format::{Op, Trace};

use super::describe::Describer;
use super::history::{History, StackedStep, Step};
use super::slice::is_context;
use super::values::pointers;

/// Fills in the blocks that the describer's atomic operations and locks touch, and that their values point to.
pub fn find(trace: &Trace<'_>, events: u64, describer: &mut Describer<'_>) {
    let steps = describer.steps.values().map(|stacked| stacked.step).filter(is_context);
    let addresses = |step: Step| {
        let pointers = pointers(&step).map(move |address| (step.id, address, true));
        pointers.chain(step.span.map(|span| (step.id, span.address, false)))
    };
    let mut wanted = Vec::from_iter(steps.flat_map(addresses));
    wanted.retain(|&(_, address, _)| describer.resolver.variable(address).is_none());
    wanted.reverse();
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
        while let Some((_, address, is_value)) = wanted.pop_if(|next| next.0 == step.id) {
            let Some(allocation) = &owners[&address] else { continue };
            match is_value {
                true => describer.pointees.insert((step.id, address), allocation.step.id),
                false => describer.blocks.insert(step.id, allocation.step.id),
            };
            describer.steps.entry(allocation.step.id).or_insert_with(|| (**allocation).clone());
        }
        if wanted.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    describer.pointed_to =
        Vec::from_iter(BTreeSet::from_iter(describer.pointees.values().copied()));
}
