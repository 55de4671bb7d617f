//! Confirms at the true pace a failure that a fast clock may have caused.
//!
//! A timeout that fires early can make a correct program fail. So an execution that fails after its
//! clock ran ahead is repeated with `pace=true`, and counts only if that bears it out.

use std::sync::{Mutex, PoisonError};

use c11trace_analyzer::Kind;
use c11trace_format::FastForward;
use rustc_hash::FxHashMap;

use super::portfolio::basis;
use crate::judge::{Judged, Key};

/// For the summary, after "in N executions".
pub const REFUTED: &str = "a failure showed while virtual time ran fast, and not when the execution \
                           was repeated at the true pace, so it is not reported; `--set pace=fast` \
                           shows it";
/// Why an execution was not judged.
pub const UNDECIDED: &str = "it failed while virtual time ran fast, and its repetition at the true \
                             pace was stopped by --time or another limit. Raise that limit, or see \
                             the failure with `--set pace=fast`";

/// The findings that are known to be real, each with the first execution that showed it so.
#[derive(Default)]
pub struct Confirmed(Mutex<FxHashMap<Key, u64>>);

/// Findings of one execution that may be owed to its clock.
pub struct Doubt {
    keys: Vec<Key>,
}

impl Doubt {
    pub fn covers(&self, key: &Key) -> bool {
        self.keys.contains(key)
    }
}

/// What the repetition says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// The first execution stands.
    Upheld,
    /// The repetition takes its place.
    Refuted,
    /// The same, though it was cut off before it could tell.
    Undecided,
}

fn fast_forward(judged: &[Judged<'_>]) -> impl Iterator<Item = FastForward> {
    judged.iter().filter_map(Judged::ending).map(|ending| ending.fast_forward)
}

/// A sleep orders nothing, so a race after one that ended early is a race all the same. So is a hang
/// that the runtime has diagnosed by itself.
fn may_be_owed_to_fast_forward(key: Key, judged: &[Judged<'_>]) -> bool {
    let Key::Finding(finding, _) = key else { return false };
    let has_watchdog = judged.iter().filter_map(Judged::ending).any(|it| it.watchdog.is_some());
    fast_forward(judged).any(|fast_forward| match finding.kind {
        kind if kind.is_warning() => false,
        Kind::Race => fast_forward.early_timeout,
        Kind::Timeout if !has_watchdog => fast_forward.early_timeout,
        _ => fast_forward.outran_work || fast_forward.outran_spin,
    })
}

impl Confirmed {
    fn keys(&self) -> std::sync::MutexGuard<'_, FxHashMap<Key, u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What there is to doubt in the execution with this index. It trusts only the executions that
    /// its plan could depend on, so that the answer is the same however many jobs there are.
    pub fn doubt(&self, index: u64, judged: &[Judged<'_>]) -> Option<Doubt> {
        let is_trusted =
            |key: &Key| self.keys().get(key).is_some_and(|&first| first < basis(index));
        let keys = judged.iter().flat_map(|process| process.keys.iter().copied());
        let keys: Vec<Key> = keys
            .filter(|key| may_be_owed_to_fast_forward(*key, judged) && !is_trusted(key))
            .collect();
        (!keys.is_empty()).then_some(Doubt { keys })
    }

    /// Takes in the findings of an execution that counts.
    pub fn add(&self, index: u64, keys: &[Key]) {
        for key in keys {
            let mut known = self.keys();
            let first = known.entry(*key).or_insert(index);
            *first = index.min(*first);
        }
    }

    /// Judges a doubt by the repetition.
    pub fn rule(&self, doubt: &Doubt, repeated: &[Judged<'_>]) -> Ruling {
        let recurs = |key: &Key| repeated.iter().any(|process| process.keys.contains(key));
        let is_whole = repeated.iter().all(|process| {
            process.unjudged.is_none() && process.ending().is_some_and(|ending| !ending.cut_off)
        });
        if doubt.keys.iter().all(recurs) {
            Ruling::Upheld
        } else if is_whole {
            Ruling::Refuted
        } else if doubt.keys.iter().all(|key| self.keys().contains_key(key)) {
            // Which executions are cut off depends on the machine in any case.
            Ruling::Upheld
        } else {
            Ruling::Undecided
        }
    }
}
