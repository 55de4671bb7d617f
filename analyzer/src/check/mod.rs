//! One streaming pass over a trace, in memory that does not grow with its length.
//!
//! Chunks are decoded, and [`hb`] stamps each event with what happens before it, in
//! order. After that, locations are independent: [`races`] and [`locations`] are split by address.

mod batch;
mod budget;
mod cell;
mod clock;
mod coherence;
mod frontier;
mod hb;
mod locations;
mod lock_order;
mod mo;
mod notices;
mod page;
mod pages;
mod pipeline;
mod races;
mod releases;
mod repeats;
mod sc;
mod sequence;
mod shadow;
mod stages;
mod teardown;
#[cfg(test)]
mod tests;
mod touches;
mod turns;
mod verdict;

pub use lock_order::NestedLock;
pub use notices::Incident;
pub use sequence::{Judge, check};
pub use stages::Checks;
pub use verdict::*;
