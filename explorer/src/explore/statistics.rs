//! What an exploration has seen, in memory that does not grow with its length.

use std::collections::BTreeMap;
use std::process::ExitStatus;
use std::time::Duration;

use c11trace_format::{Options, Pc};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::judge::{Gap, Key};

const MOST_BEHAVIOURS: usize = 1_000_000;
const MOST_OUTPUT_BYTES: usize = 32 << 20;
/// Roughly what an entry of a map costs beyond its text.
const ENTRY_BYTES: usize = 64;
const MOST_REASONS: usize = 20;
const MOST_FAILED_CHILDREN: usize = 4;
/// Executions that begin together may disturb each other, so one is not enough.
const EARLIEST: usize = 3;

/// What the caller makes of a key. Keys of one class are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    /// Dense, from 0.
    pub number: usize,
    /// Whether it makes an execution a buggy one.
    pub is_bug: bool,
}

/// An execution that was stopped before its end, and judged as far as it ran.
#[derive(Clone, Debug)]
pub struct CutOff {
    pub options: Options,
    /// How long it ran, and how many of its events were judged.
    pub age: Duration,
    pub events: u64,
    /// Whether those are only the start of its trace, which had a finding.
    pub is_judged_in_part: bool,
    /// Whether the exploration's time was up, and not its own.
    pub by_budget: bool,
    /// For each process, a trace with its ending and no events.
    pub endings: Vec<Vec<u8>>,
}

/// What one execution wrote, and how it ended.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct ShownExecution {
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    pub status: ExitStatus,
}

/// Something that kept executions from being judged whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unjudged {
    pub message: String,
    /// The first execution's.
    pub options: Options,
    pub count: u64,
}

#[derive(Debug, Default)]
pub struct Statistics {
    pub executions: u64,
    pub buggy_executions: u64,
    /// For an exhaustive search.
    pub coverage: Option<super::Coverage>,
    /// For each [`Class::number`], the executions that showed it.
    pub counts: Vec<u64>,
    behaviours: FxHashSet<u64>,
    /// Each pair of a store's site and that of a load which read it, with the first execution that had it.
    pub reads: FxHashMap<u64, u64>,
    /// The executions since the last that behaved in a new way.
    pub since_new_behaviour: u64,
    /// What may have kept findings out of sight, and in how many executions.
    pub caveats: BTreeMap<String, u64>,
    /// ThreadSanitizer's options, if the program had any.
    pub sanitizer: Option<c11trace_format::sanitizer::Options>,
    outputs: BTreeMap<String, u64>,
    output_bytes: usize,
    /// Executions whose output found no room in the histogram.
    pub other_outputs: u64,
    pub unjudged: Vec<Unjudged>,
    pub gaps: BTreeMap<Gap, u64>,
    /// How many executions were cut off, and the one that ran longest.
    pub cut_off_count: u64,
    pub cut_off: Option<CutOff>,
    /// Whether it ended early, since executions kept running until their limit on real time.
    pub gave_up: bool,
    /// The time that the slowest execution took, of those that were not.
    pub slowest: Option<Duration>,
    /// The first few executions, and the first in which nothing was wrong, each with its keys.
    pub earliest: Vec<(Options, Vec<Key>)>,
    /// For the first few child processes that failed in different places, a trace with only the ending.
    pub failed_children: BTreeMap<Vec<Pc>, Vec<u8>>,
    /// For each line in the campaign's census, the executions in which it used an atomic that was shared.
    pub shared_lines: FxHashMap<usize, u64>,
    pub used_volatile: bool,
    /// The first buggy execution, or else the first, if the campaign keeps one.
    pub shown: Option<ShownExecution>,
    pub elapsed: Duration,
    /// A clause, if a limit of the system has kept jobs from being started.
    pub fewer_jobs: Option<String>,
}

impl Statistics {
    /// Whether all of every execution was judged.
    pub fn is_all_judged(&self) -> bool {
        self.cut_off.is_none() && self.unjudged.is_empty() && self.gaps.is_empty()
    }

    /// The executions that were judged whole.
    pub fn judged(&self) -> u64 {
        let unjudged: u64 = self.unjudged.iter().map(|it| it.count).sum();
        self.executions.saturating_sub(unjudged + self.cut_off_count)
    }

    /// Whether a whole execution is among the [earliest](Self::earliest).
    pub(super) fn is_early(&self, has_failed: bool) -> bool {
        let have_all_failed =
            || self.earliest.iter().all(|it| it.1.iter().any(|key| !key.is_warning()));
        self.earliest.len() < EARLIEST || (!has_failed && have_all_failed())
    }

    pub(super) fn add_failed_child(&mut self, (stack, ending): (Vec<Pc>, Vec<u8>)) {
        if self.failed_children.len() < MOST_FAILED_CHILDREN {
            self.failed_children.entry(stack).or_insert(ending);
        }
    }

    pub fn add_execution(&mut self, mut classes: Vec<Class>) {
        self.executions += 1;
        self.buggy_executions += u64::from(classes.iter().any(|class| class.is_bug));
        classes.sort_unstable_by_key(|class| class.number);
        classes.dedup();
        for Class { number, .. } in classes {
            self.counts.resize(self.counts.len().max(number + 1), 0);
            self.counts[number] += 1;
        }
    }

    /// Takes in the buggy executions of another exploration with the same classes.
    pub fn add_findings_of(&mut self, other: &Self) {
        self.executions += other.buggy_executions;
        self.buggy_executions += other.buggy_executions;
        self.counts.resize(self.counts.len().max(other.counts.len()), 0);
        self.counts.iter_mut().zip(&other.counts).for_each(|(count, more)| *count += more);
    }

    pub(super) fn add_behaviour(&mut self, hash: u64) {
        let new = if self.is_full() {
            !self.behaviours.contains(&hash)
        } else {
            self.behaviours.insert(hash)
        };
        self.since_new_behaviour = if new { 0 } else { self.since_new_behaviour + 1 };
    }

    pub(super) fn add_output(&mut self, stdout: String) {
        if let Some(count) = self.outputs.get_mut(&stdout) {
            *count += 1;
        } else if self.output_bytes < MOST_OUTPUT_BYTES {
            self.output_bytes += stdout.len() + ENTRY_BYTES;
            self.outputs.insert(stdout, 1);
        } else {
            self.other_outputs += 1;
        }
    }

    pub(super) fn add_unjudged(&mut self, message: String, options: Options) {
        let full = self.unjudged.len() >= MOST_REASONS;
        match self.unjudged.iter_mut().find(|known| known.message == message) {
            Some(known) => known.count += 1,
            None if full => {}
            None => self.unjudged.push(Unjudged { message, options, count: 1 }),
        }
    }

    pub(super) fn add_cut_off(&mut self, cut_off: CutOff) {
        self.cut_off_count += 1;
        let weight = |it: &CutOff| (!it.by_budget, it.age);
        self.cut_off = self.cut_off.take().into_iter().chain([cut_off]).max_by_key(weight);
    }

    /// How many distinct behaviours there were, or at least, if [`Self::is_full`].
    pub fn behaviours(&self) -> u64 {
        self.behaviours.len() as u64
    }

    pub fn is_full(&self) -> bool {
        self.behaviours.len() >= MOST_BEHAVIOURS
    }

    /// Whether the last quarter of the exploration had nothing new to show.
    pub fn is_saturated(&self) -> bool {
        self.since_new_behaviour > self.executions / 4
    }

    /// The outputs with their counts, the commonest first.
    pub fn outputs(&self) -> Vec<(&str, u64)> {
        let mut rows: Vec<_> = self.outputs.iter().map(|(text, count)| (&**text, *count)).collect();
        rows.sort_by_key(|row| std::cmp::Reverse(row.1));
        rows
    }
}
