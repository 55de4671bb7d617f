//! Runs the stages over a long trace on several cores.
//!
//! A worker unpacks a chunk and takes it through every stage, a step behind the worker with the chunk
//! before. Only the stages' state moves between cores. Moving the events instead costs as much as checking
//! them, where the cores share no cache.

use std::mem::swap;

use c11trace_format::{Chunk, Decoder, EventId, Numbers, Run, Trace};

use super::batch::Batch;
use super::deferred::Deferred;
use super::detector::Detector;
use super::screen::Screen;
use super::stages::{Checker, Checks, Stages, Stamper};
use super::turns::{Tickets, Turnstile};
use super::verdict::{Halt, Verdict};

/// Stamping and screening are each sequential, so more cores than this gain nothing.
const MOST_CORES: usize = 4;

/// How many cores a trace is worth.
pub fn cores(trace: &Trace<'_>, checks: Checks) -> usize {
    let parallel = checks.parallel && trace.chunks.len() > 1;
    if parallel { rayon::current_num_threads().min(MOST_CORES) } else { 1 }
}

pub fn check(trace: &Trace<'_>, checks: Checks, cores: usize) -> Verdict {
    let Stages { stamper, checkers } = Stages::new(trace.header.model, checks, cores);
    let (stamper, screen) = stamper.exchange(Deferred::default());
    let pipeline = Pipeline {
        chunks: &trace.chunks,
        tickets: Tickets::default(),
        stamper: Turnstile::new(stamper),
        screener: Turnstile::new(Screener { screen, memory: checks.memory, full_at: None }),
        checkers: checkers.into_iter().map(Turnstile::new).collect(),
    };
    rayon::in_place_scope(|scope| {
        (1..cores).for_each(|_| scope.spawn(|_| _ = pipeline.work()));
        pipeline.work();
    });
    let checkers = pipeline.checkers.into_iter().map(Turnstile::into_inner).collect();
    let Screener { screen, full_at, .. } = pipeline.screener.into_inner();
    let (mut stamper, _) = pipeline.stamper.into_inner().exchange(screen);
    full_at.into_iter().for_each(|event| stamper.halt_at(event));
    Stages { stamper, checkers }.conclude(trace, None)
}

/// The screen as a stage of its own.
struct Screener {
    screen: Screen,
    memory: usize,
    /// The first event for which it had no more memory.
    full_at: Option<EventId>,
}

impl Screener {
    /// Takes in a chunk that starts with the event `next`, and says whether it could.
    fn screen(&mut self, mut next: EventId, runs: &[Run], deferred: &Deferred) -> bool {
        for (number, run) in runs.iter().enumerate() {
            if self.screen.footprint() > self.memory {
                self.full_at.get_or_insert(next);
                break;
            }
            deferred.tell(number, run, &mut self.screen);
            next = run.end;
        }
        self.full_at.is_none()
    }
}

struct Pipeline<'a> {
    /// One for each ticket.
    chunks: &'a [Chunk<'a>],
    tickets: Tickets,
    stamper: Turnstile<Stamper<Deferred>>,
    screener: Turnstile<Screener>,
    checkers: Vec<Turnstile<Checker>>,
}

impl Pipeline<'_> {
    /// Works until the trace ends or halts.
    fn work(&self) -> Option<()> {
        let (mut decoder, mut runs, mut batch) = (Decoder::default(), Vec::new(), Batch::default());
        let mut deferred = Deferred::default();
        loop {
            let ticket = self.tickets.take();
            let mut count = 0;
            let unpacked =
                decoder.open(self.chunks.get(ticket.number)?).map(|(mut columns, numbers)| {
                    loop {
                        runs.resize_with(runs.len().max(count + 1), Run::default);
                        if !columns.read(&mut runs[count]) {
                            break numbers;
                        }
                        count += 1;
                    }
                });

            let mut stamper = self.stamper.enter(&ticket)?;
            let mut numbers = unpacked.unwrap_or_else(|why| {
                stamper.halt.get_or_insert(Halt::Unread(why.into()));
                Numbers::default()
            });
            // Turns at the later stages are taken early only if the chunk needs several batches.
            let mut held = Vec::new();
            let first = stamper.next_event();
            deferred.reset();
            swap(&mut stamper.detector, &mut deferred);
            stamper.begin(&mut batch);
            for run in &runs[..count] {
                if batch.is_full() {
                    for stage in &self.checkers[held.len()..] {
                        held.push(stage.enter(&ticket)?);
                    }
                    held.iter_mut().for_each(|checker| checker.check(&batch));
                    stamper.begin(&mut batch);
                }
                stamper.stamp(run, &mut numbers, &mut batch);
            }
            swap(&mut stamper.detector, &mut deferred);
            let has_halted = stamper.halt.is_some();
            drop(stamper);
            let has_room = self.screener.enter(&ticket)?.screen(first, &runs[..count], &deferred);

            let mut held = held.into_iter();
            for stage in &self.checkers {
                held.next().or_else(|| stage.enter(&ticket))?.check(&batch);
            }
            if has_halted || !has_room {
                return None;
            }
        }
    }
}
