//! Learns which of a program's loops are the standard library's spins, whose further turns the runtime may merge.

use std::sync::Arc;

use c11trace_analyzer::Symbolizer;
use c11trace_format::Trace;
use c11trace_format::search::Spinning;

use crate::explore::completeness::Place;

/// How the names of the functions that pause in them begin. Each retries until it sees a change, and then
/// perhaps sleeps, so the number of its turns means nothing to its caller.
const SPINS: [&str; 3] = [
    "std::__detail::__waiter_base::_S_do_spin",
    "std::sys::sync::rwlock::futex::RwLock::spin_until",
    "std::sync::mpmc::utils::Backoff::spin_",
];
/// The same for a lock's slow path, which begins with a load. It ends as a first attempt would have that came later.
const LOCKS: [&str; 1] = ["std::sys::sync::mutex::futex::Mutex::lock_contended"];

/// The sites that the runtime has asked about.
#[derive(Clone, Default)]
pub struct Sites {
    pub of_library: Vec<u64>,
    pub others: Vec<u64>,
}

#[derive(Default)]
pub struct Spins {
    pub known: Arc<Sites>,
    symbolizer: Symbolizer,
}

impl Spins {
    /// Says whether the code there is the library's.
    pub fn learn(&mut self, what: Spinning, site: u64, place: &Place) -> bool {
        if !self.known.of_library.contains(&site) && !self.known.others.contains(&site) {
            let stack =
                Trace::open(&place.trace).map(|trace| self.symbolizer.stack(&trace, &place.stack));
            let mut frames =
                stack.iter().flat_map(|stack| &stack.0).take_while(|frame| frame.library);
            let names: &[&str] = if what == Spinning::Pauses { &SPINS } else { &LOCKS };
            let is_spin = |name: String| names.iter().any(|start| name.starts_with(start));
            let Sites { of_library, others } = Arc::make_mut(&mut self.known);
            if frames.any(|frame| is_spin(frame.bare_function())) { of_library } else { others }
                .push(site);
        }
        self.known.of_library.contains(&site)
    }
}
