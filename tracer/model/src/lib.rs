//! Decides an execution: which thread runs, which store each load reads, and the seq_cst order.
//!
//! [`Memory`] knows what the memory model allows, and [`Scheduler`] chooses among it. Neither touches
//! the operating system, so that tests can drive them through every choice.

#![forbid(unsafe_code)]

mod fold;
mod memory;
mod schedule;

pub use fastrand::Rng;
pub use fold::Fold;
pub use memory::{
    Access, Clock, CompareExchange, Insertion, Intent, Memory, OpenPlaces, Pick, Place, Pruned,
    Settled, Site, push_sparing_copies,
};
pub use schedule::{Kind, Operation, Prescription, Scheduler, Surprise};
