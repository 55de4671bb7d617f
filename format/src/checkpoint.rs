//! Spares a reader of many traces the set-up that they share.

use crate::reader::Chunk;

/// What a reader knew after the last chunk before the first thread was created.
pub struct Checkpoint<T> {
    /// The payloads of the chunks up to there, and the state.
    saved: Option<(Vec<Vec<u8>>, T)>,
    /// Whether the trace being read has yet to get there.
    is_open: bool,
}

impl<T> Default for Checkpoint<T> {
    fn default() -> Self {
        Self { saved: None, is_open: false }
    }
}

impl<T: Clone> Checkpoint<T> {
    /// Begins a trace. If it starts with the very same chunks, gives their number and the state after them.
    pub fn resume(&mut self, chunks: &[Chunk<'_>]) -> Option<(usize, &T)> {
        let is_shared = |(payloads, _): &&(Vec<Vec<u8>>, T)| {
            chunks.iter().map(Chunk::payload).take(payloads.len()).eq(payloads)
        };
        let shared = self.saved.as_ref().filter(is_shared);
        self.is_open = shared.is_none();
        shared.map(|(payloads, state)| (payloads.len(), state))
    }

    /// Comes before the reader takes in each chunk. `before` is the chunks so far.
    pub fn offer(&mut self, before: &[Chunk<'_>], has_spawn: impl FnOnce() -> bool, state: &T) {
        if self.is_open && has_spawn() {
            self.is_open = false;
            let payloads = || before.iter().map(|chunk| chunk.payload().to_vec()).collect();
            self.saved = (!before.is_empty()).then(|| (payloads(), state.clone()));
        }
    }
}
