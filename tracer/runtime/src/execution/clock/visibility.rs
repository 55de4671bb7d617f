//! [atomics.order]/11: a store becomes visible to every thread within a reasonable time.

use std::collections::VecDeque;

use c11trace_model::Memory;

use crate::platform::sys::SECOND;

/// Accesses are timed by the period in which they ran, so they become visible after 80 to 90 ms. A
/// program that sleeps for 100 ms sees what was stored soon after its sleep began.
const PERIOD: u64 = SECOND / 100;
const DELAY: u64 = 9 * PERIOD;

/// The start of each recent period, with the model's mark for the accesses up to its end.
#[derive(Default)]
pub struct Visibility(VecDeque<(u64, u32)>);

impl Visibility {
    /// The clock is about to move.
    pub fn advance(&mut self, from: u64, to: u64, memory: &mut Memory) {
        if from / PERIOD == to / PERIOD {
            return;
        }
        self.0.push_back((from - from % PERIOD, memory.time()));
        while let Some(&(_, mark)) = self.0.front().filter(|(start, _)| start + DELAY <= to) {
            memory.make_visible(mark);
            self.0.pop_front();
        }
    }
}
