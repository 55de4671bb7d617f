//! Runs the stages over traces on one core, over a set-up that they share only once, and over a long one
//! as it grows.

use c11trace_format::{Checkpoint, Chunk, Decoder, Model, Run, Trace};
use rustc_hash::FxHashMap;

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
            Buffers::default().run(&trace.chunks, 0, &mut stages, &mut Checkpoint::default());
            stages.conclude(trace, None)
        }
        cores => pipeline::check(trace, checks, cores),
    }
}

#[derive(Default)]
struct Buffers {
    decoder: Decoder,
    run: Run,
    batch: Batch,
}

impl Buffers {
    /// Takes the stages through the chunks from this one on.
    fn run(
        &mut self,
        chunks: &[Chunk<'_>],
        first: usize,
        stages: &mut Stages,
        set_up: &mut Checkpoint<Stages>,
    ) {
        let Self { decoder, run, batch } = self;
        for (at, chunk) in chunks.iter().enumerate().skip(first) {
            if stages.stamper.halt.is_some() {
                return;
            }
            let (mut columns, mut numbers) = match decoder.open(chunk) {
                Ok(opened) => opened,
                Err(why) => return stages.stamper.halt = Some(Halt::Unread(why.into())),
            };
            set_up.offer(&chunks[..at], || columns.has_spawn(), stages);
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

/// The most chunks that one call of [`Judge::follow`] takes, so that its caller can see to other things.
const FOLLOWED_CHUNKS: usize = 64;

/// How far the judging of a trace has come.
struct Progress {
    key: (Model, Checks),
    /// The checksums of the chunks so far.
    checksums: Vec<u32>,
    stages: Stages,
}

/// Gives what [`check`] does, sooner for traces that begin alike or that it has followed. It uses one core.
#[derive(Default)]
pub struct Judge {
    buffers: Buffers,
    checkpoints: FxHashMap<(Model, Checks), Checkpoint<Stages>>,
    followed: Option<Progress>,
}

impl Judge {
    /// Judges some more of a trace that is still being written, and says whether it has caught up.
    pub fn follow(&mut self, trace: &Trace<'_>, checks: Checks) -> bool {
        let progress = self.advance(trace, checks, FOLLOWED_CHUNKS);
        self.followed.insert(progress).checksums.len() == trace.chunks.len()
    }

    /// The chunks that it has followed, and how many suspect words and incidents they have.
    pub fn suspicions(&self) -> (usize, usize) {
        let followed = self.followed.as_ref();
        followed.map_or((0, 0), |it| (it.checksums.len(), it.stages.stamper.suspicions()))
    }

    /// Judges the next trace.
    pub fn check(&mut self, trace: &Trace<'_>, checks: Checks) -> Verdict {
        let Progress { key, stages, .. } = self.advance(trace, checks, usize::MAX);
        stages.conclude(trace, self.checkpoints.entry(key).or_default().resume(&trace.chunks))
    }

    fn advance(&mut self, trace: &Trace<'_>, checks: Checks, most: usize) -> Progress {
        let (key, checksums) =
            ((trace.header.model, checks), trace.chunks.iter().map(Chunk::checksum));
        let set_up = self.checkpoints.entry(key).or_default();
        let is_start = |it: &Progress| {
            it.key == key
                && checksums.clone().take(it.checksums.len()).eq(it.checksums.iter().copied())
        };
        let (first, mut stages) =
            match self.followed.take().filter(|it| !it.checksums.is_empty() && is_start(it)) {
                Some(followed) => (followed.checksums.len(), followed.stages),
                None => match set_up.resume(&trace.chunks) {
                    Some((chunks, stages)) => (chunks, stages.clone()),
                    None => (0, Stages::new(key.0, checks, 1)),
                },
            };
        let end = trace.chunks.len().min(first.saturating_add(most));
        self.buffers.run(&trace.chunks[..end], first, &mut stages, set_up);
        Progress { key, checksums: checksums.take(end).collect(), stages }
    }
}
