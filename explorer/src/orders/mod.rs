//! Runs a program with other memory orders and fences than its source has, with no recompiling.
//!
//! `trials` tries a set of changes. `mend` searches the `edits` for a set that ends the findings, and `advice` makes
//! that their help. `weaken` searches the other way, and `weakest` gives its answers.

mod advice;
mod edits;
mod hitting_set;
mod mend;
mod spelling;
mod trials;
mod weaken;
mod weakest;

pub use advice::{Effort, default_time, test_help};
pub use weakest::{Answer, Weakest, weakest};
