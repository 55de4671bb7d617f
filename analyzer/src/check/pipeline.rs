//! Runs the stages over a trace, and draws the verdict, which does not depend on the number of cores.
//!
//! A worker takes a run of chunks through every stage, a step behind the worker with the run before.
//! Only the stages' state moves between cores. Moving the events instead costs as much as checking
//! them, where the cores share no cache.

use c11trace_format::{Chunk, Decoder, Event, Trace};

use super::batch::{Batch, Shards};
use super::hb::HappensBefore;
use super::locations::Coherence;
use super::races::{Conflicts, Races};
use super::turns::{Tickets, Turnstile};
use super::verdict::{Halt, Verdict};

/// Stamping is sequential, so more cores than this gain nothing.
const MOST_CORES: usize = 4;
/// Events that a worker takes at once: enough to pay for fetching the stages' state.
const RUN_EVENTS: u32 = 30_000;
/// A lone worker's batch, in events. It stays in the cache.
const SMALL_BATCH: usize = 1024;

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

/// Judges as much of a trace as can be read.
pub fn check(trace: &Trace<'_>, checks: Checks) -> Verdict {
    let parallel = checks.parallel && trace.chunks.len() > 1;
    let cores = if parallel { rayon::current_num_threads().min(MOST_CORES) } else { 1 };
    let shards = Shards {
        memory: cores.next_power_of_two(),
        locations: usize::from(checks.axioms) * (cores / 2).max(1),
    };
    let model = trace.header.model;
    let races = (0..shards.memory).map(|shard| {
        (shard, Stage::Races(Races::new(shard, shards.memory, checks.memory / shards.memory)))
    });
    let coherence = (0..shards.locations).map(|shard| {
        (shard, Stage::Coherence(Coherence::new(model, checks.memory / 4 / shards.locations)))
    });
    let checkers =
        races.chain(coherence).map(|(shard, stage)| Checker { stage, shard, halt: None });
    let hb = HappensBefore::new(model, checks.axioms, checks.memory / 4);
    let pipeline = Pipeline {
        runs: runs(&trace.chunks, if cores == 1 { 0 } else { RUN_EVENTS }),
        shards,
        batch_events: if cores == 1 { SMALL_BATCH } else { usize::MAX },
        tickets: Tickets::default(),
        stamper: Turnstile::new(Stamper { hb, halt: None }),
        checkers: checkers.map(Turnstile::new).collect(),
    };
    if cores == 1 {
        pipeline.work();
    } else {
        rayon::in_place_scope(|scope| {
            (1..cores).for_each(|_| scope.spawn(|_| _ = pipeline.work()));
            pipeline.work();
        });
    }
    let checkers = pipeline.checkers.into_iter().map(Turnstile::into_inner).collect();
    conclude(trace, pipeline.stamper.into_inner(), checkers)
}

/// Splits the chunks into runs that each just exceed `events`.
fn runs<'a>(mut chunks: &'a [Chunk<'a>], events: u32) -> Vec<&'a [Chunk<'a>]> {
    let next = || {
        let start = chunks.first()?.first().0;
        chunks.split_off(..chunks.partition_point(|chunk| chunk.first().0 - start <= events))
    };
    std::iter::from_fn(next).collect()
}

fn conclude(trace: &Trace<'_>, stamper: Stamper, checkers: Vec<Checker>) -> Verdict {
    let unread = trace.ending.as_ref().err().cloned().map(Into::into);
    let mut verdict = Verdict { events: stamper.hb.stamped.into(), unread, ..Verdict::default() };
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
    verdict.violation = violations
        .into_iter()
        .min_by_key(|violation| violation.cycle.iter().map(|link| link.from.max(link.to)).max());

    found.sort_by_key(|conflict| (conflict.later.event, conflict.address, conflict.earlier.event));
    let mut distinct = Conflicts::default();
    found.into_iter().for_each(|conflict| distinct.add(conflict));
    verdict.more_conflicts = distinct.found.len() > Verdict::MAX_CONFLICTS;
    distinct.found.truncate(Verdict::MAX_CONFLICTS);
    verdict.conflicts = distinct.found;
    verdict
}

struct Pipeline<'a> {
    /// One for each ticket.
    runs: Vec<&'a [Chunk<'a>]>,
    shards: Shards,
    batch_events: usize,
    tickets: Tickets,
    stamper: Turnstile<Stamper>,
    checkers: Vec<Turnstile<Checker>>,
}

impl Pipeline<'_> {
    /// Works until the trace ends or halts.
    fn work(&self) -> Option<()> {
        let (mut decoder, mut events) = (Decoder::default(), Vec::new());
        let mut batch = Batch::new(self.shards);
        loop {
            let ticket = self.tickets.take();
            let run = self.runs.get(ticket.number)?;
            events.clear();
            let decoded = run.iter().try_for_each(|chunk| decoder.append(chunk, &mut events));

            let mut stamper = self.stamper.enter(&ticket)?;
            let mut rest = &events[..];
            // Turns at the later stages are taken early only if the run needs several batches.
            let mut held = Vec::new();
            loop {
                stamper.stamp(&mut rest, self.batch_events, &mut batch);
                if rest.is_empty() {
                    break;
                }
                for stage in &self.checkers[held.len()..] {
                    held.push(stage.enter(&ticket)?);
                }
                held.iter_mut().for_each(|checker| checker.check(&batch));
            }
            if let Err(why) = decoded {
                stamper.halt.get_or_insert(Halt::Unread(why.into()));
            }
            let has_halted = stamper.halt.is_some();
            drop(stamper);

            let mut held = held.into_iter();
            for stage in &self.checkers {
                held.next().or_else(|| stage.enter(&ticket))?.check(&batch);
            }
            if has_halted {
                return None;
            }
        }
    }
}

struct Stamper {
    hb: HappensBefore,
    halt: Option<Halt>,
}

impl Stamper {
    /// Makes a batch of up to `most` events, and takes them off `events`. A halt takes them all.
    fn stamp(&mut self, events: &mut &[Event], most: usize, batch: &mut Batch) {
        let before = self.hb.stamped;
        batch.clear();
        if self.halt.is_none() {
            self.halt = self.hb.stamp(&events[..events.len().min(most)], batch).err();
        }
        *events =
            if self.halt.is_some() { &[] } else { &events[(self.hb.stamped - before) as usize..] };
    }
}

enum Stage {
    Races(Races),
    Coherence(Coherence),
}

/// One shard of a last stage.
struct Checker {
    stage: Stage,
    shard: usize,
    halt: Option<Halt>,
}

impl Checker {
    fn check(&mut self, batch: &Batch) {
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
