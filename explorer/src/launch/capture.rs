//! Keeps the start and the end of what an execution writes, so that a flood costs no memory.

/// How much of the start is kept unless more is asked for, and how much of that a histogram shows.
const HEAD_BYTES: usize = 1 << 20;
const SHOWN_BYTES: usize = 16 << 10;
const TAIL_BYTES: usize = 4 << 10;

/// What one execution wrote to one stream.
#[derive(Clone, Debug, Default)]
pub struct Capture {
    head: Vec<u8>,
    tail: Vec<u8>,
    total: u64,
    /// Room for the start beyond [`HEAD_BYTES`].
    pub more_room: usize,
}

impl Capture {
    pub fn clear(&mut self) {
        self.head.clear();
        self.tail.clear();
        self.total = 0;
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.total += bytes.len() as u64;
        let room = HEAD_BYTES + self.more_room - self.head.len();
        self.head.extend_from_slice(&bytes[..bytes.len().min(room)]);
        let fresh = &bytes[bytes.len().saturating_sub(TAIL_BYTES)..];
        self.tail.drain(..(self.tail.len() + fresh.len()).saturating_sub(TAIL_BYTES));
        self.tail.extend_from_slice(fresh);
    }

    /// Whether all that was written was kept.
    pub fn is_whole(&self) -> bool {
        self.total == self.head.len() as u64
    }

    /// Takes out all that was written, if it is whole.
    pub fn take_whole(&mut self) -> Option<Vec<u8>> {
        let whole = self.is_whole().then(|| std::mem::take(&mut self.head));
        self.clear();
        whole
    }

    /// How many bytes were written.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The last bytes.
    pub fn tail(&self) -> &[u8] {
        &self.tail
    }

    /// All that was kept, with a line in place of what was not.
    pub fn kept(&self) -> Vec<u8> {
        let after_head = self.total - self.head.len() as u64;
        let lost = after_head.saturating_sub(self.tail.len() as u64);
        let gap = if lost > 0 {
            format!("\n[c11run kept no copy of {lost} bytes]\n")
        } else {
            String::new()
        };
        let end = &self.tail[self.tail.len() - (after_head - lost) as usize..];
        [&self.head, gap.as_bytes(), end].concat()
    }

    /// The first bytes as text, with a last line that counts the others if there are any.
    pub fn abridged(&self) -> String {
        let shown = &self.head[..self.head.len().min(SHOWN_BYTES)];
        let text = String::from_utf8_lossy(shown);
        match self.total - shown.len() as u64 {
            0 => text.into_owned(),
            more => format!("{text}\n[{more} more bytes]\n"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_kept_does_not_depend_on_how_it_arrived() {
        let bytes: Vec<u8> = (0..50_000u32).map(|at| b'a' + (at % 23) as u8).collect();
        for piece in [1, 1000, TAIL_BYTES + 1, bytes.len()] {
            let mut capture = Capture::default();
            bytes.chunks(piece).for_each(|chunk| capture.push(chunk));
            assert_eq!(capture.kept(), bytes);
            assert_eq!(capture.tail(), &bytes[bytes.len() - TAIL_BYTES..]);
            assert!(capture.abridged().ends_with("\n[33616 more bytes]\n"));
        }
    }
}
