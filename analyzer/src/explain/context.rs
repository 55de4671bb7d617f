//! The first walk: the stacks of the conflicting accesses, whose memory they touch, and the stale
//! reads and quirks that came before each finding.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::ops::ControlFlow;

use c11trace_format::{EventId, LocationId, Op, Quirk, ThreadId, Trace};
use rustc_hash::{FxHashMap, FxHashSet, FxHasher};

use super::history::{History, StackedStep, Step, Thread};
use crate::check::{Conflict, ConflictKind, Verdict};

/// How many anomalies are remembered. When there are more, the older half goes.
const REMEMBERED: usize = 512;
/// The most stale reads in one report.
const STALE_READS: usize = 4;
/// The most quirks in one report.
const QUIRKS: usize = 2;

/// What a piece of memory is part of.
#[derive(Clone, Copy, Debug)]
pub enum Owner {
    Block(Step),
    Mapping(Step),
    /// Its stack or its thread-local storage, which share a mapping.
    Thread(Thread),
}

/// A stale read or a quirk.
#[derive(Clone, Copy, Debug)]
pub struct Anomaly {
    pub step: Step,
    /// The thread's latest stores before it.
    pub stores: [Option<(LocationId, EventId)>; 2],
}

/// What led up to one finding.
#[derive(Clone, Debug, Default)]
pub struct FindingContext {
    pub owner: Option<Owner>,
    /// In order of execution.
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
    pub fn collect(trace: &Trace<'_>, verdict: &Verdict, to_end: bool) -> Self {
        let conflicts = &verdict.conflicts;
        let accesses = conflicts.iter().flat_map(|both| [both.earlier.event, both.later.event]);
        let mut wanted: Vec<EventId> = BTreeSet::from_iter(accesses).into_iter().rev().collect();
        let mut owners = Owners::of(conflicts);
        let mut anomalies = Anomalies::default();
        let mut context = Self::default();

        let history = History::walk(trace, verdict.events, |step, history| {
            owners.note(step);
            anomalies.note(step, history);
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

/// The stale reads and quirks that still stand. One is forgotten when its thread comes back to the
/// same place and does the plain thing, as a retry loop does.
#[derive(Default)]
struct Anomalies {
    by_place: FxHashMap<u64, Anomaly>,
}

impl Anomalies {
    #[inline]
    fn note(&mut self, step: &Step, history: &History) {
        // Unoptimised code shares one site in a library among all its callers.
        let place = |location: Option<LocationId>| {
            let mut hasher = FxHasher::default();
            (step.thread, location).hash(&mut hasher);
            history.stack(step).take(3).for_each(|pc| pc.hash(&mut hasher));
            hasher.finish()
        };
        let stale = step.read.zip(step.missed).is_some_and(|(read, new)| read.value != new.value);
        let place = match step.event.op {
            Op::Load { location, .. } | Op::Update { location, .. } if stale => {
                place(Some(location))
            }
            Op::Quirk(_) => place(None),
            op @ (Op::Load { location, .. } | Op::Update { location, .. }) => {
                if !self.by_place.is_empty() {
                    self.by_place.remove(&place(Some(location)));
                    if matches!(op, Op::Update { .. }) {
                        self.forget_failure(place(None));
                    }
                }
                return;
            }
            _ => return,
        };
        if self.by_place.len() == REMEMBERED {
            let mut ids: Vec<EventId> = self.by_place.values().map(|it| it.step.id).collect();
            let median = *ids.select_nth_unstable(REMEMBERED / 2).1;
            self.by_place.retain(|_, anomaly| anomaly.step.id >= median);
        }
        let stores = history.slot(step.event.thread).map(|slot| slot.stores).unwrap_or_default();
        self.by_place.insert(place, Anomaly { step: *step, stores });
    }

    fn forget_failure(&mut self, place: u64) {
        let failure = Op::Quirk(Quirk::SpuriousFailure);
        if self.by_place.get(&place).is_some_and(|anomaly| anomaly.step.event.op == failure) {
            self.by_place.remove(&place);
        }
    }

    fn before(
        &self,
        conflict: &Conflict,
        thread: Thread,
        steps: &BTreeMap<EventId, StackedStep>,
    ) -> Vec<Anomaly> {
        let earlier = steps.get(&conflict.earlier.event).map(|stacked| &stacked.step);
        self.choose(Some(thread), |step| {
            conflict.kind != ConflictKind::Race
                || step.thread == thread
                || earlier.is_some_and(|it| step.thread == it.thread && step.id < it.id)
        })
    }

    /// The latest few, with those of the thread to blame first in line.
    fn choose(&self, blamed: Option<Thread>, bears: impl Fn(&Step) -> bool) -> Vec<Anomaly> {
        let mut all: Vec<&Anomaly> = self.by_place.values().filter(|it| bears(&it.step)).collect();
        all.sort_unstable_by_key(|it| Reverse((Some(it.step.thread) == blamed, it.step.id)));
        // Of a thread's reads of one store, the last stands for all.
        let mut seen = BTreeSet::new();
        let mut is_new =
            |step: &Step| step.read.is_some_and(|it| seen.insert((step.thread, it.event)));
        let stale = all.iter().map(|it| **it).filter(|it| is_new(&it.step)).take(STALE_READS);
        let quirks = all.iter().map(|it| **it).filter(|it| it.step.read.is_none()).take(QUIRKS);
        let mut chosen: Vec<Anomaly> = stale.chain(quirks).collect();
        chosen.sort_unstable_by_key(|anomaly| anomaly.step.id);
        chosen
    }
}
