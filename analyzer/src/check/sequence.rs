//! Runs the stages over traces on one core, and over a set-up that they share only once.

use c11trace_format::{Checkpoint, Decoder, Event, Model, Trace};

use super::batch::Batch;
use super::pipeline;
use super::stages::{Checks, Stages};
use super::verdict::{Halt, Verdict};

/// A batch of so many events stays in the cache.
const BATCH_EVENTS: usize = 512;

/// Judges as much of a trace as can be read.
pub fn check(trace: &Trace<'_>, checks: Checks) -> Verdict {
    match pipeline::cores(trace, checks) {
        1 => Judge::default().run(trace, checks, &mut Checkpoint::default(), None),
        cores => pipeline::check(trace, checks, cores),
    }
}

/// Gives what [`check`] does, sooner for traces that begin alike. It uses one core.
#[derive(Default)]
pub struct Judge {
    decoder: Decoder,
    events: Vec<Event>,
    checkpoints: Vec<((Model, Checks), Checkpoint<Stages>)>,
}

impl Judge {
    /// Judges the next trace.
    pub fn check(&mut self, trace: &Trace<'_>, checks: Checks) -> Verdict {
        let key = (trace.header.model, checks);
        let known = self.checkpoints.iter().position(|(known, _)| *known == key);
        let mut checkpoint = known.map(|at| self.checkpoints.swap_remove(at).1).unwrap_or_default();
        let resumed = checkpoint.resume(&trace.chunks);
        let verdict = self.run(trace, checks, &mut checkpoint, resumed);
        self.checkpoints.push((key, checkpoint));
        verdict
    }

    fn run(
        &mut self,
        trace: &Trace<'_>,
        checks: Checks,
        checkpoint: &mut Checkpoint<Stages>,
        resumed: Option<(usize, Stages)>,
    ) -> Verdict {
        let (first, mut stages) =
            resumed.unwrap_or_else(|| (0, Stages::new(trace.header.model, checks, 1)));
        let mut batch = Batch::new(stages.shards);
        for (at, chunk) in trace.chunks.iter().enumerate().skip(first) {
            if let Err(why) = self.decoder.decode(chunk, &mut self.events) {
                stages.stamper.halt = Some(Halt::Unread(why.into()));
            }
            checkpoint.offer(&trace.chunks[..at], &self.events, &stages);
            let mut rest = &self.events[..];
            while !rest.is_empty() {
                stages.stamper.stamp(&mut rest, BATCH_EVENTS, &mut batch);
                stages.checkers.iter_mut().for_each(|checker| checker.check(&batch));
            }
            if stages.stamper.halt.is_some() {
                break;
            }
        }
        stages.conclude(trace)
    }
}
