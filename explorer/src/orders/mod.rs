//! Runs a program with other memory orders and fences than its source has, with no recompiling.
//!
//! `sites` has the places that can be changed, and `trials` tries a set of changes. `mend` searches the `edits` for a
//! set that ends the findings, and `advice` makes that their help.

mod advice;
mod edits;
mod hitting_set;
mod mend;
mod sites;
mod trials;

pub use advice::{Effort, default_time, test_help};
