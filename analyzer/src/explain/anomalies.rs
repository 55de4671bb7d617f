//! Keeps track of the stale reads and quirks of an execution, which are the candidates for a cause.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};

use c11trace_format::{EventId, LocationId, Op, Pc, Quirk, Trace};
use rustc_hash::{FxHashMap, FxHashSet, FxHasher};
use smallvec::SmallVec;

use super::history::{History, StackedStep, Step, Thread};
use crate::check::{Conflict, ConflictKind};

/// How many anomalies are remembered. When there are more, the older half goes.
const REMEMBERED: usize = 512;
/// The most candidates for one finding, besides those that a test has picked out.
const CANDIDATES: usize = 48;
const FRAMES: usize = 8;

/// A stale read or a quirk.
#[derive(Clone, Debug)]
pub struct Anomaly {
    pub step: Step,
    pub stack: SmallVec<[Pc; FRAMES]>,
    /// The thread's latest stores before it.
    pub stores: [Option<(LocationId, EventId)>; 2],
    /// Whether its thread has not come back to the same place and done the plain thing, as a retry
    /// loop does.
    pub stands: bool,
    /// Whether it was its thread's last atomic read before the finding.
    pub is_last: bool,
    /// For a promise: its store, and the read that it passed.
    pub passing: Option<(EventId, Step)>,
}

impl Anomaly {
    pub fn is_read(&self) -> bool {
        self.step.read.is_some()
    }
}

/// The anomalies so far.
pub struct Anomalies {
    standing: FxHashMap<u64, Anomaly>,
    /// The events that replays have shown some finding to need, and those of them that have come.
    needed: FxHashSet<EventId>,
    pinned: Vec<Anomaly>,
    /// By slot.
    last_reads: Vec<EventId>,
    /// The promises that are open, each with its place and its access.
    promises: Vec<(u64, Anomaly, Option<Step>)>,
}

impl Anomalies {
    pub fn new(trace: &Trace<'_>) -> Self {
        let tested = trace.notes.iter().flat_map(|notes| &notes.tested);
        let needed = tested.flat_map(|(_, events)| events).take(REMEMBERED).map(|&it| EventId(it));
        Self {
            standing: FxHashMap::default(),
            needed: needed.collect(),
            pinned: Vec::new(),
            last_reads: Vec::new(),
            promises: Vec::new(),
        }
    }

    #[inline]
    pub fn note(&mut self, step: &Step, history: &History) {
        if !self.promises.is_empty() {
            self.follow_promises(step);
        }
        let location = match step.event.op {
            Op::Load { location, .. } | Op::Update { location, .. } => Some(location),
            Op::Quirk(_) => None,
            _ => return,
        };
        // Unoptimised code shares one site in a library among all its callers.
        let place = |location: Option<LocationId>| {
            let mut hasher = FxHasher::default();
            (step.thread, location).hash(&mut hasher);
            history.stack(step).take(3).for_each(|pc| pc.hash(&mut hasher));
            hasher.finish()
        };
        let anomaly = || Anomaly {
            step: *step,
            stack: history.stack(step).take(FRAMES).collect(),
            stores: history.slot(step.event.thread).map(|slot| slot.stores).unwrap_or_default(),
            stands: true,
            is_last: false,
            passing: None,
        };
        if step.event.op == Op::Quirk(Quirk::Promise) {
            return self.promises.push((place(None), anomaly(), None));
        }
        if location.is_some() {
            let slot = step.event.thread.index();
            self.last_reads.resize(self.last_reads.len().max(slot + 1), EventId(0));
            self.last_reads[slot] = step.id;
        }
        if (location.is_none() || step.missed.is_some()) && self.needed.contains(&step.id) {
            self.pinned.push(Anomaly { stands: false, ..anomaly() });
        }
        let stale = step.read.zip(step.missed).is_some_and(|(read, new)| read.value != new.value);
        if stale || location.is_none() {
            self.make_room();
            self.standing.insert(place(location), anomaly());
        } else if !self.standing.is_empty() {
            self.standing.remove(&place(location));
            if matches!(step.event.op, Op::Update { .. }) {
                self.forget_failure(place(None));
            }
        }
    }

    /// A promised store matters once a read that it has passed takes a store that ran after it.
    fn follow_promises(&mut self, step: &Step) {
        for (_, anomaly, access) in
            self.promises.iter_mut().filter(|it| it.1.step.thread == step.thread)
        {
            match (&*access, step.read) {
                (None, _) => *access = step.is_atomic().then_some(*step),
                (Some(store), Some(read)) if !matches!(store.event.op, Op::Load { .. }) => {
                    let is_later =
                        read.order.is_some() && read.event > store.id && read.thread != step.thread;
                    anomaly.passing = anomaly.passing.or(is_later.then_some((store.id, *step)));
                }
                _ => {}
            }
        }
        let Op::Keep { promise } = step.event.op else { return };
        let kept = self
            .promises
            .iter()
            .position(|it| it.1.step.id == promise)
            .map(|at| self.promises.remove(at));
        if let Some((place, anomaly, _)) = kept.filter(|it| it.1.passing.is_some()) {
            self.make_room();
            self.pinned.extend(
                self.needed
                    .contains(&promise)
                    .then(|| Anomaly { stands: false, ..anomaly.clone() }),
            );
            self.standing.insert(place, anomaly);
        }
    }

    fn make_room(&mut self) {
        if self.standing.len() == REMEMBERED {
            let mut ids: Vec<EventId> = self.standing.values().map(|it| it.step.id).collect();
            let median = *ids.select_nth_unstable(REMEMBERED / 2).1;
            self.standing.retain(|_, anomaly| anomaly.step.id >= median);
        }
    }

    fn forget_failure(&mut self, place: u64) {
        let failure = Op::Quirk(Quirk::SpuriousFailure);
        if self.standing.get(&place).is_some_and(|anomaly| anomaly.step.event.op == failure) {
            self.standing.remove(&place);
        }
    }

    /// The candidates for a conflict whose later access `thread` is making.
    pub fn before(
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

    /// Those that a test picked out, then the latest, with the thread to blame first in line.
    pub fn choose(&self, blamed: Option<Thread>, bears: impl Fn(&Step) -> bool) -> Vec<Anomaly> {
        let is_needed = |anomaly: &Anomaly| self.needed.contains(&anomaly.step.id);
        let mut all: Vec<&Anomaly> =
            self.standing.values().filter(|it| is_needed(it) || bears(&it.step)).collect();
        all.sort_unstable_by_key(|it| {
            Reverse((is_needed(it), Some(it.step.thread) == blamed, it.step.id))
        });
        // Of a thread's reads of one store, the last stands for all.
        let mut seen = BTreeSet::new();
        all.retain(|it| it.step.read.is_none_or(|read| seen.insert((it.step.thread, read.event))));
        all.truncate(CANDIDATES);
        let kept: FxHashSet<EventId> = all.iter().map(|it| it.step.id).collect();
        all.extend(
            self.pinned.iter().rev().filter(|it| !kept.contains(&it.step.id)).take(CANDIDATES),
        );
        let is_last =
            |step: &Step| self.last_reads.get(step.event.thread.index()) == Some(&step.id);
        all.into_iter().map(|it| Anomaly { is_last: is_last(&it.step), ..it.clone() }).collect()
    }
}
