//! The stages with their state, and the verdict that they come to however they are run.

use c11trace_format::{Decoder, EventId, Model, Numbers, Run, Trace};

use super::batch::Batch;
use super::budget::most_conflicts;
use super::detector::Detector;
use super::hb::HappensBefore;
use super::locations::Coherence;
use super::promises;
use super::races::Races;
use super::screen::Screen;
use super::verdict::{Halt, Unread, Verdict};

/// What to check, and with what means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    pub stamper: Stamper<Screen>,
    pub checkers: Vec<Checker>,
}

impl Stages {
    pub fn new(model: Model, checks: Checks, cores: usize) -> Self {
        let shards = usize::from(checks.axioms) * (cores / 2).max(1);
        let checker = |shard| Checker {
            stage: Coherence::new(model, checks.memory / 4 / shards),
            shard,
            halt: None,
        };
        let hb = HappensBefore::new(model, checks.axioms);
        let stamper =
            Stamper { hb, detector: Screen::default(), shards, memory: checks.memory, halt: None };
        Self { stamper, checkers: (0..shards).map(checker).collect() }
    }

    /// `set_up` is how many of the trace's chunks come before its first thread, and the stages after them.
    pub fn conclude(self, trace: &Trace<'_>, set_up: Option<(usize, &Self)>) -> Verdict {
        let Self { stamper: Stamper { hb, detector: screen, memory, halt, .. }, checkers } = self;
        let unread = trace.ending.as_ref().err().cloned().map(Into::into);
        let mut verdict = Verdict { events: hb.stamped.0.into(), unread, ..Verdict::default() };
        if let Some(broken) =
            hb.has_promises.then(|| promises::first_broken(trace, verdict.events)).flatten()
            && halt.is_none()
        {
            return Verdict { unread: Some(Unread::Dropped(broken)), ..verdict };
        }
        (verdict.lock_cycles, verdict.more_incidents) = hb.lock_order.cycles();
        verdict.more_incidents |= hb.incidents.overflowed;
        verdict.has_bursts = hb.has_had_bursts;
        verdict.incidents = hb.incidents.found;
        let mut halts = Vec::from_iter(halt);
        for Checker { mut stage, halt, .. } in checkers {
            halts.extend(halt.or_else(|| stage.finish().err()));
        }
        if !screen.suspects.is_empty() {
            let second = second_pass(trace, screen, memory, set_up);
            // Whatever else stops it comes after all that the first pass has judged, or has stopped that too.
            halts
                .extend(second.halt.filter(|halt| matches!(halt, Halt::Unread(Unread::Memory(_)))));
            verdict.conflicts = second.detector.conflicts;
            verdict.more_conflicts = verdict.conflicts.len() > most_conflicts(trace);
            verdict.conflicts.truncate(most_conflicts(trace));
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
        verdict
    }
}

/// Goes over the trace again, to find the conflicts in the words that the screen suspects.
fn second_pass(
    trace: &Trace<'_>,
    screen: Screen,
    memory: usize,
    set_up: Option<(usize, &Stages)>,
) -> Stamper<Races> {
    // A lone thread matters later only by what it leaves freed.
    let is_harmless =
        |first: &Screen| first.suspects.is_empty() && !first.may_have_freed(&screen.suspects);
    let (skipped, hb) = match set_up.filter(|(_, stages)| is_harmless(&stages.stamper.detector)) {
        Some((chunks, stages)) => (chunks, stages.stamper.hb.clone()),
        None => (0, HappensBefore::new(trace.header.model, false)),
    };
    let detector =
        Races::new(screen.suspects.iter().copied(), screen.last_suspect, most_conflicts(trace));
    drop(screen);
    let mut stamper = Stamper { hb, detector, shards: 0, memory, halt: None };
    let (mut decoder, mut run, mut batch) = (Decoder::default(), Run::default(), Batch::default());
    let goes_on = |it: &Stamper<Races>| it.halt.is_none() && !it.detector.is_done(it.hb.stamped);
    for chunk in &trace.chunks[skipped..] {
        let opened = goes_on(&stamper).then(|| decoder.open(chunk).ok()).flatten();
        let Some((mut columns, mut numbers)) = opened else { break };
        stamper.begin(&mut batch);
        while goes_on(&stamper) && columns.read(&mut run) {
            stamper.stamp(&run, &mut numbers, &mut batch);
        }
    }
    stamper
}

/// The first stage: happens-before, S and a race detector, in one pass.
#[derive(Clone)]
pub struct Stamper<D> {
    hb: HappensBefore,
    pub detector: D,
    /// Those of the next stage.
    shards: usize,
    memory: usize,
    pub halt: Option<Halt>,
}

impl<D: Detector> Stamper<D> {
    /// The same with another detector, and the one that it had.
    pub fn exchange<E>(self, other: E) -> (Stamper<E>, D) {
        let Self { hb, detector, shards, memory, halt } = self;
        (Stamper { hb, detector: other, shards, memory, halt }, detector)
    }

    pub fn next_event(&self) -> EventId {
        self.hb.stamped
    }

    /// Memory ran out at this event, which may have been stamped since.
    pub fn halt_at(&mut self, event: EventId) {
        if self.halt.is_none() || event < self.hb.stamped {
            (self.halt, self.hb.stamped) = (Some(Halt::Unread(Unread::Memory(event))), event);
        }
    }

    /// Makes a batch ready for the runs to come.
    pub fn begin(&mut self, batch: &mut Batch) {
        batch.clear(self.shards);
        self.hb.forget_snapshots();
    }

    /// Takes in a run unless it has halted, and adds to the batch.
    pub fn stamp(&mut self, run: &Run, numbers: &mut Numbers<'_>, batch: &mut Batch) {
        if self.hb.footprint() > self.memory / 4 || self.detector.footprint() > self.memory {
            self.halt_at(self.hb.stamped);
        }
        if self.halt.is_none() {
            self.halt = self.hb.stamp((run, numbers), &mut self.detector, batch).err();
        }
    }
}

impl Stamper<Screen> {
    pub fn suspicions(&self) -> usize {
        self.detector.suspects.len() + self.hb.incidents.found.len()
    }
}

/// One shard of the second stage, which checks modification order.
#[derive(Clone)]
pub struct Checker {
    stage: Coherence,
    shard: usize,
    halt: Option<Halt>,
}

impl Checker {
    pub fn check(&mut self, batch: &Batch) {
        if self.halt.is_none() {
            self.halt = self.stage.run(&batch.shards[self.shard], &batch.snapshots).err();
        }
    }
}
