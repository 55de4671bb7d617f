//! The stages with their state, and the verdict that they come to however they are run.

use c11trace_format::{Event, Model, Trace};

use super::batch::{Batch, Shards};
use super::hb::HappensBefore;
use super::locations::Coherence;
use super::races::{Conflicts, Races};
use super::verdict::{Halt, Verdict};

/// What to check, and with what means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checks {
    /// Whether to verify the axioms on modification order too.
    pub axioms: bool,
    /// Whether a long trace may use rayon's threads.
    pub parallel: bool,
    /// Roughly the most bytes of shadow memory. Clocks and graphs may each take a quarter as much.
    pub memory: usize,
}

impl Default for Checks {
    fn default() -> Self {
        Self { axioms: true, parallel: true, memory: Self::default_memory() }
    }
}

#[derive(Clone)]
pub struct Stages {
    pub shards: Shards,
    pub stamper: Stamper,
    pub checkers: Vec<Checker>,
}

impl Stages {
    pub fn new(model: Model, checks: Checks, cores: usize) -> Self {
        let shards = Shards {
            memory: cores.next_power_of_two(),
            locations: usize::from(checks.axioms) * (cores / 2).max(1),
        };
        let races = (0..shards.memory).map(|shard| {
            let races = Races::new(shard, shards.memory, checks.memory / shards.memory);
            (shard, Stage::Races(Box::new(races)))
        });
        let coherence = (0..shards.locations).map(|shard| {
            (shard, Stage::Coherence(Coherence::new(model, checks.memory / 4 / shards.locations)))
        });
        let checkers =
            races.chain(coherence).map(|(shard, stage)| Checker { stage, shard, halt: None });
        let hb = HappensBefore::new(model, checks.axioms, checks.memory / 4);
        Self { shards, stamper: Stamper { hb, halt: None }, checkers: checkers.collect() }
    }

    pub fn conclude(self, trace: &Trace<'_>) -> Verdict {
        let Self { stamper, checkers, .. } = self;
        let unread = trace.ending.as_ref().err().cloned().map(Into::into);
        let mut verdict =
            Verdict { events: stamper.hb.stamped.into(), unread, ..Verdict::default() };
        (verdict.lock_cycles, verdict.more_incidents) = stamper.hb.lock_order.cycles();
        verdict.more_incidents |= stamper.hb.incidents.overflowed;
        verdict.incidents = stamper.hb.incidents.found;
        let (mut halts, mut found) = (Vec::from_iter(stamper.halt), Vec::new());
        for Checker { stage, halt, .. } in checkers {
            match stage {
                Stage::Races(races) => found.extend(races.conflicts.found),
                Stage::Coherence(mut coherence) if halt.is_none() => {
                    halts.extend(coherence.finish().err())
                }
                Stage::Coherence(_) => {}
            }
            halts.extend(halt);
        }
        let mut violations = Vec::new();
        for halt in halts {
            match halt {
                Halt::Unread(why) => verdict.unread = Some(why),
                Halt::Broken(violation) => violations.push(*violation),
            }
        }
        verdict.violation = violations.into_iter().min_by_key(|violation| {
            violation.cycle.iter().map(|link| link.from.max(link.to)).max()
        });

        found.sort_by_key(|conflict| {
            (conflict.later.event, conflict.address, conflict.earlier.event)
        });
        let mut distinct = Conflicts::default();
        found.into_iter().for_each(|conflict| distinct.add(conflict));
        verdict.more_conflicts = distinct.found.len() > Verdict::MAX_CONFLICTS;
        distinct.found.truncate(Verdict::MAX_CONFLICTS);
        verdict.conflicts = distinct.found;
        verdict
    }
}

#[derive(Clone)]
pub struct Stamper {
    hb: HappensBefore,
    pub halt: Option<Halt>,
}

impl Stamper {
    /// Makes a batch of up to `most` events, and takes them off `events`. A halt takes them all.
    pub fn stamp(&mut self, events: &mut &[Event], most: usize, batch: &mut Batch) {
        let before = self.hb.stamped;
        batch.clear();
        if self.halt.is_none() {
            self.halt = self.hb.stamp(&events[..events.len().min(most)], batch).err();
        }
        *events =
            if self.halt.is_some() { &[] } else { &events[(self.hb.stamped - before) as usize..] };
    }
}

#[derive(Clone)]
enum Stage {
    Races(Box<Races>),
    Coherence(Coherence),
}

/// One shard of a last stage.
#[derive(Clone)]
pub struct Checker {
    stage: Stage,
    shard: usize,
    halt: Option<Halt>,
}

impl Checker {
    pub fn check(&mut self, batch: &Batch) {
        if self.halt.is_none() {
            let result = match &mut self.stage {
                Stage::Races(races) => races.run(&batch.memory[self.shard], &batch.snapshots),
                Stage::Coherence(coherence) => {
                    coherence.run(&batch.locations[self.shard], &batch.snapshots)
                }
            };
            self.halt = result.err();
        }
    }
}
