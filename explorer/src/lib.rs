//! Runs a program many times, has each execution judged, and follows up what they show.
//!
//! A front end prepares a [`Program`], describes a [`Campaign`] and hands it to a [`Session`], which
//! gives back [`Results`]. Nothing here parses arguments or prints: see [`Progress`].
//!
//! Imports point down this list:
//! - `session` and `results`: the whole job, and its report.
//! - `replay`, `cross_check`, `follow_up`, `orders` and `nearby`: executions chosen for a finding's sake.
//! - `findings`, `corpus` and `line_coverage`: what was found, each once. `anchors` ties its choices to the source.
//! - `explore` runs many executions on all cores, and `executor` runs one on the calling thread.
//! - `sites`: where the program has its atomics.
//! - `judge` has the analyzer check a trace, and `launch` turns a plan into one.

mod anchors;
mod call_stacks;
mod code_offset;
mod corpus;
mod cross_check;
mod executor;
mod explore;
mod files;
mod findings;
mod follow_up;
mod judge;
mod launch;
mod line_coverage;
mod nearby;
mod orders;
mod progress;
mod proof_check;
mod replay;
mod results;
mod saved_trace;
mod session;
mod sites;
mod text;
mod trace_folder;

pub use explore::{
    Bounds, Budget, Campaign, Seeds, Shard, ShownExecution, Stretch, apply_options,
    inherited_options,
};
pub use files::{FoundFiles, TRACE_EXTENSION};
pub use follow_up::Shrinking;
pub use judge::{Case, Fault};
pub use launch::limits::{check_stack, describe};
pub use launch::process::{catch_interrupts, interrupted, kill_all, run_debugger, start_guard};
pub use launch::{Host, Input, Program, Reset, ServerStdin};
pub use line_coverage::LineCoverage;
pub use progress::{NoProgress, Progress};
pub use replay::{ReplayRequest, Replayed};
pub use results::Results;
pub use session::{Session, Settings};
