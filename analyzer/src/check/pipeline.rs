//! Runs the stages over a long trace on several cores.
//!
//! A worker takes a run of chunks through every stage, a step behind the worker with the run before.
//! Only the stages' state moves between cores. Moving the events instead costs as much as checking
//! them, where the cores share no cache.

use c11trace_format::{Chunk, Decoder, Trace};

use super::batch::{Batch, Shards};
use super::stages::{Checker, Checks, Stages, Stamper};
use super::turns::{Tickets, Turnstile};
use super::verdict::{Halt, Verdict};

/// Stamping is sequential, so more cores than this gain nothing.
const MOST_CORES: usize = Shards::MOST;
/// Events that a worker takes at once: enough to pay for fetching the stages' state.
const RUN_EVENTS: u32 = 30_000;

/// How many cores a trace is worth.
pub fn cores(trace: &Trace<'_>, checks: Checks) -> usize {
    let parallel = checks.parallel && trace.chunks.len() > 1;
    if parallel { rayon::current_num_threads().min(MOST_CORES) } else { 1 }
}

pub fn check(trace: &Trace<'_>, checks: Checks, cores: usize) -> Verdict {
    let Stages { shards, stamper, checkers } = Stages::new(trace.header.model, checks, cores);
    let pipeline = Pipeline {
        runs: runs(&trace.chunks),
        shards,
        tickets: Tickets::default(),
        stamper: Turnstile::new(stamper),
        checkers: checkers.into_iter().map(Turnstile::new).collect(),
    };
    rayon::in_place_scope(|scope| {
        (1..cores).for_each(|_| scope.spawn(|_| _ = pipeline.work()));
        pipeline.work();
    });
    let checkers = pipeline.checkers.into_iter().map(Turnstile::into_inner).collect();
    Stages { shards, stamper: pipeline.stamper.into_inner(), checkers }.conclude(trace)
}

/// Splits the chunks into runs that each just exceed [`RUN_EVENTS`].
fn runs<'a>(mut chunks: &'a [Chunk<'a>]) -> Vec<&'a [Chunk<'a>]> {
    let next = || {
        let start = chunks.first()?.first().0;
        chunks.split_off(..chunks.partition_point(|chunk| chunk.first().0 - start <= RUN_EVENTS))
    };
    std::iter::from_fn(next).collect()
}

struct Pipeline<'a> {
    /// One for each ticket.
    runs: Vec<&'a [Chunk<'a>]>,
    shards: Shards,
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
                stamper.stamp(&mut rest, usize::MAX, &mut batch);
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
