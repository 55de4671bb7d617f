//! Judges traces that are written by hand, with no tracer involved.

mod builder;
mod bursts;
mod cores;
mod phases;
mod promises;
mod races;
mod senseless;
