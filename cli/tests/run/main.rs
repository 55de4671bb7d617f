//! Drives `c11run` as its users do.

mod corpus;
mod cut_off;
mod explore;
mod faults;
mod files;
mod large;
mod processes;
mod replay;
mod restarts;
mod runners;
mod sandbox;
mod schedules;
mod stdin;
mod suggest;
mod usage;
