//! Which ways of starting an execution a server may use, and when a reset is worth its preparation.

use c11trace_format::control::RESTART_VARIABLE;

use super::process;
use crate::platform::sys;

/// Preparing for resets costs about as much as so many forks.
const WORTHWHILE: u64 = 4;
/// The most workers, as a power of two, between two that prepare in vain.
const LONGEST_REST: u32 = 8;

/// What the user allows. Each way includes those before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restart {
    /// A fork from the program's start.
    Fork,
    /// A fork from the creation of its first thread.
    Snapshot,
    Reset,
}

impl Restart {
    pub fn allowed() -> Self {
        match process::variable(RESTART_VARIABLE).unwrap_or_default().text().as_str() {
            "fork" => Self::Fork,
            "snapshot" => Self::Snapshot,
            "reset" | "" => Self::Reset,
            other => sys::fail(
                2,
                &format!(
                    "{RESTART_VARIABLE} cannot be `{other}`: expected fork, snapshot or reset"
                ),
            ),
        }
    }

    pub fn snapshots(self) -> bool {
        self != Self::Fork
    }

    pub fn resets(self) -> bool {
        self == Self::Reset
    }
}

/// Tries resets ever less often while they do not pay.
pub struct Backoff {
    failures: u32,
    /// The workers to fork before the next that prepares for them.
    rest: u64,
}

impl Default for Backoff {
    /// The first execution shows how many threads to have ready, and is often the only one.
    fn default() -> Self {
        Self { failures: 0, rest: 1 }
    }
}

impl Backoff {
    pub fn is_due(&self) -> bool {
        self.rest == 0
    }

    /// Takes in how many executions the last worker had. Those of a snapshot are that server's to reset.
    pub fn learn(&mut self, had_snapshot: bool, executions: u64) {
        if executions >= WORTHWHILE {
            (self.failures, self.rest) = (0, had_snapshot.into());
        } else if self.is_due() {
            self.failures = (self.failures + 1).min(LONGEST_REST);
            self.rest = (1 << self.failures) - 1;
        } else {
            self.rest -= 1;
        }
    }
}
