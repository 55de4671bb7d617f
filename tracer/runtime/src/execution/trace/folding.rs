//! When long bursts are [folded](Fold). Where that drops too little to pay for itself, it rests, and for
//! longer each time. It goes by counts of events alone, so a replay folds the same.

use c11trace_format::Packed;
use c11trace_model::Fold;

/// It is judged after so many events.
const TRIAL: usize = 1 << 13;
/// The events of a rest, at first and at most.
const RESTS: [usize; 2] = [1 << 15, 1 << 21];

#[derive(Default)]
pub struct Folding {
    fold: Fold,
    /// What that has kept.
    kept: Vec<Packed>,
    /// The events that it has been offered since it was judged, and how many of them were passed on.
    offered: usize,
    passed: usize,
    /// The length of the last rest, and what is left of it.
    rest: usize,
    rest_left: usize,
}

impl Folding {
    /// Whether so many more events would all be passed on as they are.
    #[inline(always)]
    pub fn rests_for(&self, events: usize) -> bool {
        events <= self.rest_left
    }

    /// Gives `pass` what is certain by now to be kept.
    pub fn take(&mut self, mut events: &[Packed], pass: &mut impl FnMut(&[Packed])) {
        while !events.is_empty() {
            let resting = self.rest_left.min(events.len());
            let unfolded = if resting > 0 {
                self.rest_left -= resting;
                resting
            } else {
                events = &events[self.fold.take(events)..];
                if events.is_empty() {
                    return;
                }
                self.end_fold(pass);
                self.judge();
                1
            };
            pass(&events[..unfolded]);
            events = &events[unfolded..];
        }
    }

    /// Gives `pass` all that is kept of the fold so far.
    pub fn end_fold(&mut self, pass: &mut impl FnMut(&[Packed])) {
        if self.fold.taken() > 0 {
            self.offered += self.fold.taken() as usize;
            self.kept.clear();
            self.fold.drain(&mut self.kept);
            self.passed += self.kept.len();
            pass(&self.kept);
        }
    }

    /// Comes at each event that the fold has not taken.
    fn judge(&mut self) {
        (self.offered, self.passed) = (self.offered + 1, self.passed + 1);
        if self.offered >= TRIAL {
            let pays = 3 * self.passed <= 2 * self.offered;
            self.rest = if pays { 0 } else { (2 * self.rest).clamp(RESTS[0], RESTS[1]) };
            (self.offered, self.passed, self.rest_left) = (0, 0, self.rest);
        }
    }
}
