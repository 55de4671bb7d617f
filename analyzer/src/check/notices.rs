//! Collects the runtime's notices: misuses of locks and threads, and what deserves a warning.

use c11trace_format::{EventId, Notice, Pc};
use rustc_hash::FxHashSet;

/// The most that are kept for one trace.
const MOST: usize = 256;

/// One [`Op::Notice`](c11trace_format::Op::Notice).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Incident {
    pub notice: Notice,
    pub event: EventId,
    pub earlier: Option<EventId>,
    pub address: u64,
    pub pc: Pc,
    /// A digest of the calls that led to `pc`.
    pub callers: u32,
}

/// The first incident of each kind at each place.
#[derive(Clone, Default)]
pub struct Incidents {
    pub found: Vec<Incident>,
    /// Whether there were too many.
    pub overflowed: bool,
    places: FxHashSet<(Notice, Pc, u32)>,
}

impl Incidents {
    pub fn add(&mut self, incident: Incident) {
        let place = (incident.notice, incident.pc, incident.callers);
        if self.found.len() == MOST {
            self.overflowed |= !self.places.contains(&place);
        } else if self.places.insert(place) {
            self.found.push(incident);
        }
    }
}
