//! When long bursts are [folded](Fold). Where that drops too little to pay for itself, it rests, and for
//! longer each time. It goes by counts of events alone, so a replay folds the same.

use c11trace_format::{Event, ThreadId};
use c11trace_model::Fold;

/// It is judged after so many events.
const TRIAL: u64 = 1 << 13;
/// The events of a rest, at first and at most.
const RESTS: [u64; 2] = [1 << 15, 1 << 21];

#[derive(Default)]
pub struct Folding {
    /// Whether events go to the fold.
    is_on: bool,
    is_allowed: bool,
    fold: Option<Fold>,
    thread: ThreadId,
    /// The events that it has been offered since it was judged, and those of them that were kept.
    offered: u64,
    kept: u64,
    /// The length of the last rest, and the count of events at which that ends.
    rest: u64,
    rests_until: u64,
    /// The events that all folds have dropped. Calls that were moved can make that negative.
    dropped: i64,
}

impl Folding {
    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Whether it is on, or may be later.
    #[inline(always)]
    pub fn is_allowed(&self) -> bool {
        self.is_allowed
    }

    pub fn allow(&mut self, is_allowed: bool) {
        self.is_allowed = is_allowed;
    }

    /// Comes once it has been drained, after so many events of the trace.
    pub fn reconsider(&mut self, events: u64, is_watched: bool) {
        if self.offered >= TRIAL {
            let pays = 2 * self.kept <= self.offered;
            self.rest = if pays { 0 } else { (2 * self.rest).clamp(RESTS[0], RESTS[1]) };
            (self.offered, self.kept, self.rests_until) = (0, 0, events + self.rest);
        }
        self.is_on = self.is_allowed && !is_watched && events >= self.rests_until;
        if self.is_on {
            self.fold.get_or_insert_default();
        }
    }

    /// See [`Fold::add`].
    #[inline(always)]
    pub fn add(&mut self, event: Event) -> bool {
        self.fold.as_mut().is_some_and(|fold| fold.add(event))
    }

    /// The thread whose events it is given from now on.
    #[inline(always)]
    pub fn set_thread(&mut self, thread: ThreadId) {
        self.thread = thread;
    }

    /// Replaces `events` by those that are kept, and counts one more that was not taken. Gives how many
    /// it had taken.
    pub fn drain(&mut self, events: &mut Vec<Event>) -> u32 {
        events.clear();
        let taken = self.fold.as_ref().map_or(0, Fold::taken);
        if let Some(fold) = self.fold.as_mut().filter(|_| taken > 0) {
            fold.drain(self.thread, events);
        }
        self.offered += u64::from(taken) + 1;
        self.kept += events.len() as u64 + 1;
        self.dropped += i64::from(taken) - events.len() as i64;
        taken
    }

    /// The events that would be in the trace by now if nothing were folded, given those that are.
    pub fn unfolded(&self, events: u64) -> u64 {
        events.saturating_add_signed(self.dropped) + u64::from(self.fold.as_ref().map_or(0, Fold::taken))
    }
}
