//! What shrinking did to a finding.

use serde::Serialize;

use crate::text::{counted, grouped};

/// What shrinking achieved: each figure before and after.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Reduction {
    pub switches: [u64; 2],
    pub stale_reads: [u64; 2],
    /// For a long execution: the step up to which it is left to its seed, and the choices that are left after that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stretch: Option<[u64; 2]>,
}

impl Reduction {
    /// Whether anything was taken away.
    pub fn is_gain(&self) -> bool {
        self.stretch.is_some()
            || self.switches[1] + self.stale_reads[1] < self.switches[0] + self.stale_reads[0]
    }
}

impl std::fmt::Display for Reduction {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some([step, choices]) = self.stretch {
            return write!(
                out,
                "cut down to the stretch after step {}, with {}",
                grouped(step),
                counted(choices, "choice")
            );
        }
        let [before, after] = [0, 1].map(|at| {
            let switches = counted(self.switches[at], "context switch");
            format!("{switches} and {}", counted(self.stale_reads[at], "stale read"))
        });
        write!(out, "shrunk from {before} to {after}")
    }
}
