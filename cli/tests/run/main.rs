//! Drives `c11run` as its users do.

mod baseline;
#[path = "../common/mod.rs"]
mod common;
mod corpus;
mod cut_off;
mod explore;
mod false_passes;
mod faults;
mod files;
mod hosts;
mod large;
mod machine;
mod orders;
mod processes;
mod progress;
mod replay;
mod restarts;
mod runners;
mod schedules;
mod stdin;
mod suggest;
mod usage;
