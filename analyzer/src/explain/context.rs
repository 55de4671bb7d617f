//! The first walk: the stacks of the conflicting accesses, whose memory they touch, and the stale
//! reads and quirks that came before each finding.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use c11trace_format::{EventId, Op, ThreadId, Trace};
use rustc_hash::FxHashSet;

use super::anomalies::{Anomalies, Anomaly};
use super::history::{History, StackedStep, Step, Thread};
use crate::check::{Conflict, Verdict};

/// What a piece of memory is part of.
#[derive(Clone, Copy, Debug)]
pub enum Owner {
    Block(Step),
    Mapping(Step),
    /// Its stack or its thread-local storage, which share a mapping.
    Thread(Thread),
}

/// What led up to one finding.
#[derive(Clone, Debug, Default)]
pub struct FindingContext {
    pub owner: Option<Owner>,
    /// The likeliest cause first.
    pub anomalies: Vec<Anomaly>,
}

/// What the walk found.
#[derive(Default)]
pub struct Context {
    /// The accesses of the conflicts.
    pub steps: BTreeMap<EventId, StackedStep>,
    /// One for each of the verdict's conflicts, then one for the ending.
    pub findings: Vec<FindingContext>,
    /// By slot at the end: the thread, and the event that started it.
    pub threads: Vec<(Thread, Option<EventId>)>,
    /// For each lock that a thread waits for at the end, the event that took it.
    pub locks: BTreeMap<u64, EventId>,
}

impl Context {
    /// Walks as far as the last conflict, or to the end if that is a finding too.
    pub fn collect(trace: &Trace<'_>, verdict: &Verdict, to_end: bool, with_causes: bool) -> Self {
        let conflicts = &verdict.conflicts;
        let accesses = conflicts.iter().flat_map(|both| [both.earlier.event, both.later.event]);
        let mut wanted: Vec<EventId> = BTreeSet::from_iter(accesses).into_iter().rev().collect();
        let mut owners = Owners::of(conflicts);
        let mut anomalies = Anomalies::new(trace);
        let mut context = Self::default();

        let history = History::walk(trace, verdict.events, |step, history| {
            owners.note(step);
            if with_causes {
                anomalies.note(step, history);
            }
            if wanted.pop_if(|next| *next == step.id).is_some() {
                context.steps.insert(step.id, history.stacked(step));
                let due = conflicts[context.findings.len()..].iter();
                for conflict in due.take_while(|conflict| conflict.later.event == step.id) {
                    context.findings.push(FindingContext {
                        owner: owners.by_address.get(&conflict.address).copied().flatten(),
                        anomalies: anomalies.before(conflict, step.thread, &context.steps),
                    });
                }
            }
            if wanted.is_empty() && !to_end {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        context.findings.resize_with(conflicts.len(), FindingContext::default);

        if let (true, Ok(ending)) = (to_end, &trace.ending) {
            let slots = (0..=u16::MAX).map_while(|slot| history.slot(ThreadId(slot)));
            context.threads = slots.map(|slot| (slot.thread, slot.born)).collect();
            let waits = ending.threads.iter().filter_map(|state| state.wait.as_ref());
            let awaited = BTreeSet::from_iter(waits.map(|wait| wait.address));
            context.locks =
                history.locks().filter(|(at, _)| *at != 0 && awaited.contains(at)).collect();
            let last = ending.threads.first().and_then(|state| history.slot(state.thread));
            let anomalies = anomalies.choose(last.map(|slot| slot.thread), |_| true);
            context.findings.push(FindingContext { owner: None, anomalies });
        }
        context
    }
}

/// The latest owner of each address of interest.
struct Owners {
    by_address: BTreeMap<u64, Option<Owner>>,
    /// The threads that have done nothing yet but announce their own memory.
    starting: FxHashSet<Thread>,
}

impl Owners {
    fn of(conflicts: &[Conflict]) -> Self {
        let by_address = conflicts.iter().map(|conflict| (conflict.address, None)).collect();
        Self { by_address, starting: FxHashSet::default() }
    }

    #[inline]
    fn note(&mut self, step: &Step) {
        let op = step.event.op;
        if !self.starting.is_empty() && !matches!(op, Op::Fresh(_)) {
            self.starting.remove(&step.thread);
        }
        let (span, owner) = match op {
            Op::Alloc(span) => (span, Owner::Block(*step)),
            Op::Fresh(span) if self.starting.contains(&step.thread) => {
                (span, Owner::Thread(step.thread))
            }
            Op::Fresh(span) => (span, Owner::Mapping(*step)),
            Op::Spawn { .. } => {
                self.starting.insert(step.child);
                return;
            }
            _ => return,
        };
        self.by_address.range_mut(span.address..span.end()).for_each(|(_, it)| *it = Some(owner));
    }
}
