//! Runs the stages over traces on one core, and over a set-up that they share only once.

use c11trace_format::{Checkpoint, Decoder, Model, Run, Trace};

use super::batch::Batch;
use super::pipeline;
use super::stages::{Checks, Stages};
use super::verdict::{Halt, Verdict};

/// A batch of so many events stays in the cache.
const BATCH_EVENTS: usize = 256;

/// Judges as much of a trace as can be read.
pub fn check(trace: &Trace<'_>, checks: Checks) -> Verdict {
    match pipeline::cores(trace, checks) {
        1 => {
            let mut stages = Stages::new(trace.header.model, checks, 1);
            Buffers::default().run(trace, 0, &mut stages, &mut Checkpoint::default());
            stages.conclude(trace, None)
        }
        cores => pipeline::check(trace, checks, cores),
    }
}

#[derive(Default)]
struct Buffers {
    decoder: Decoder,
    run: Box<Run>,
    batch: Batch,
}

impl Buffers {
    /// Takes the stages through the chunks from this one on.
    fn run(
        &mut self,
        trace: &Trace<'_>,
        first: usize,
        stages: &mut Stages,
        set_up: &mut Checkpoint<Stages>,
    ) {
        let Self { decoder, run, batch } = self;
        for (at, chunk) in trace.chunks.iter().enumerate().skip(first) {
            if stages.stamper.halt.is_some() {
                return;
            }
            let (mut columns, mut numbers) = match decoder.open(chunk) {
                Ok(opened) => opened,
                Err(why) => return stages.stamper.halt = Some(Halt::Unread(why.into())),
            };
            set_up.offer(&trace.chunks[..at], || columns.has_spawn(), stages);
            let mut has_more = true;
            while has_more {
                stages.stamper.begin(batch);
                while has_more && batch.len() < BATCH_EVENTS && !batch.is_full() {
                    has_more = columns.read(run);
                    stages.stamper.stamp(run, &mut numbers, batch);
                }
                stages.checkers.iter_mut().for_each(|checker| checker.check(batch));
            }
        }
    }
}

/// Gives what [`check`] does, sooner for traces that begin alike. It uses one core.
#[derive(Default)]
pub struct Judge {
    buffers: Buffers,
    checkpoints: Vec<((Model, Checks), Checkpoint<Stages>)>,
}

impl Judge {
    /// Judges the next trace.
    pub fn check(&mut self, trace: &Trace<'_>, checks: Checks) -> Verdict {
        let key = (trace.header.model, checks);
        let known = self.checkpoints.iter().position(|(known, _)| *known == key);
        let mut checkpoint = known.map(|at| self.checkpoints.swap_remove(at).1).unwrap_or_default();
        let (first, mut stages) = match checkpoint.resume(&trace.chunks) {
            Some((chunks, stages)) => (chunks, stages.clone()),
            None => (0, Stages::new(trace.header.model, checks, 1)),
        };
        self.buffers.run(trace, first, &mut stages, &mut checkpoint);
        let verdict = stages.conclude(trace, checkpoint.resume(&trace.chunks));
        self.checkpoints.push((key, checkpoint));
        verdict
    }
}
