//! The last walk: the events that the reports name, and what their threads did around them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::ControlFlow;

use c11trace_format::{EventId, Op, ThreadId, Trace};

use super::history::{History, StackedStep, Step};

/// How many events of its thread are kept before a named one.
pub const BEFORE: usize = 5;
/// How many after it.
pub const AFTER: usize = 2;
/// Enough frames to get from an atomic or a lock out to the user's line.
const CONTEXT_FRAMES: usize = 12;

#[derive(Default)]
struct Lane {
    recent: VecDeque<StackedStep>,
    owed: usize,
}

/// The `named` events, their neighbours, and the last events in the slots of `last`.
pub fn collect(
    trace: &Trace<'_>,
    events: u64,
    named: BTreeSet<EventId>,
    last: &[ThreadId],
) -> BTreeMap<EventId, StackedStep> {
    /// How far past the last named event its neighbours are sought.
    const OVERRUN: u32 = 1 << 14;
    let stop = named.last().map_or(0, |id| id.0.saturating_add(OVERRUN));
    let mut named: Vec<EventId> = named.into_iter().rev().collect();
    let mut kept = BTreeMap::new();
    let mut lanes: Vec<Lane> = Vec::new();

    History::walk(trace, events, |step, history| {
        let slot = step.event.thread.index();
        if lanes.len() <= slot {
            lanes.resize_with(slot + 1, Lane::default);
        }
        let lane = &mut lanes[slot];
        if named.pop_if(|next| *next == step.id).is_some() {
            kept.extend(lane.recent.drain(..).map(|stacked| (stacked.step.id, stacked)));
            kept.insert(step.id, history.stacked(step));
            lane.owed = AFTER;
        } else if is_context(step) && lane.owed > 0 {
            kept.insert(step.id, history.stacked(step));
            lane.owed -= 1;
        } else if is_context(step) {
            lane.remember(step, history);
        }
        let done = last.is_empty() && step.id.0 >= stop;
        if done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    for slot in last {
        if let Some(lane) = lanes.get_mut(slot.index()) {
            kept.extend(lane.recent.drain(..).map(|stacked| (stacked.step.id, stacked)));
        }
    }
    kept
}

impl Lane {
    fn remember(&mut self, step: &Step, history: &History) {
        if let Some(last) = self.recent.back_mut()
            && last.step.event == step.event
            && step.read.is_some_and(|now| last.step.read.is_some_and(|it| it.event == now.event))
        {
            last.repeats = last.repeats.saturating_add(1);
            return;
        }
        let oldest = if self.recent.len() == BEFORE { self.recent.pop_front() } else { None };
        let mut stack = oldest.map(|stacked| stacked.stack).unwrap_or_default();
        stack.clear();
        stack.extend(history.stack(step).take(CONTEXT_FRAMES));
        self.recent.push_back(StackedStep { step: *step, stack, repeats: 0 });
    }
}

/// Whether an event can bear on ordering.
#[inline]
pub fn is_context(step: &Step) -> bool {
    matches!(
        step.event.op,
        Op::Load { .. }
            | Op::Store { .. }
            | Op::Update { .. }
            | Op::Fence { .. }
            | Op::Lock { .. }
            | Op::Unlock { .. }
            | Op::Spawn { .. }
            | Op::Join { .. }
            | Op::Exit
            | Op::Quirk(_)
    ) || matches!(step.event.op, Op::Acquire { .. } | Op::Release { .. }) && step.event.pc.0 != 0
}
