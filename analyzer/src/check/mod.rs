//! One streaming pass over a trace, in memory that does not grow with its length.
//!
//! [`hb`] rebuilds happens-before, and in the same loop the [`screen`] checks each access to memory.
//! With several cores that is [`deferred`] to a stage of its own.
//! [`locations`] then checks modification order, split by location. Only if the screen suspects some
//! words is there a second pass, in which [`races`] names the accesses that conflict there.

mod batch;
mod budget;
mod clock;
mod coherence;
mod deferred;
mod detector;
mod frontier;
mod hb;
mod line;
mod locations;
mod lock_order;
mod mo;
mod notices;
mod pipeline;
mod promises;
mod races;
mod releases;
mod sc;
mod screen;
mod sequence;
mod shadow;
mod stages;
#[cfg(test)]
mod tests;
mod touches;
mod turns;
mod verdict;

pub(crate) use budget::expect_hidden_conflicts;
pub use lock_order::NestedLock;
pub use notices::Incident;
pub use sequence::{Judge, check};
pub use stages::Checks;
pub use verdict::*;
