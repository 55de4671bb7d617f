//! The fix that was found for a finding, as JSON gives it.

use serde::Serialize;

/// Changes to the source that made a finding vanish.
#[derive(Clone, Debug, Serialize)]
pub struct Suggestion {
    /// How many executions with the changes did not show it.
    pub executions: u64,
    /// Whether they were enough for a finding so rare. If not, it is only a candidate.
    pub complete: bool,
    pub changes: Vec<SourceChange>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SourceChange {
    pub file: String,
    pub line: u32,
    pub column: u32,
    pub change: &'static str,
    pub order: &'static str,
}
