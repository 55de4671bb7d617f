//! What the program's annotations keep out of the trace. The model still has all of it, so they change
//! what is reported and never what the program does.

use c11trace_format::{Notice, Op, Pc, Span};
use rustc_hash::FxHashMap;

use super::calls::CallStack;
use super::notices::NO_EVENT;
use super::{Execution, Key};

/// How deep a thread is in each kind of region.
#[derive(Clone, Copy, Default)]
pub struct Regions {
    pub reads: u32,
    pub writes: u32,
    pub sync: u32,
    /// The operations of an annotated lock, whose plain accesses are the lock's own affair.
    pub lock: u32,
}

/// A fiber of the program's own, while it is not running.
#[derive(Default)]
pub struct SuspendedFiber {
    pub calls: CallStack,
    pub regions: Regions,
}

/// A lock of the program's own. Its holders are fibers, each as often as it has locked.
#[derive(Default)]
pub struct AnnotatedLock {
    pub writers: Vec<u64>,
    pub readers: Vec<u64>,
    /// Those given at its creation and since.
    pub flags: u32,
}

#[derive(Default)]
pub struct Annotations {
    /// Set for good by the first that ignores anything, so that other programs pay one test.
    pub is_ignoring: bool,
    /// Whether no access of any thread is to be checked.
    pub ignores_everything: bool,
    pub benign: Vec<Span>,
    /// Whether the trace has been told that accesses are missing.
    pub is_declared: bool,
    /// Locks whose taking was not recorded, and whose release must not be.
    pub unrecorded_locks: Vec<Key>,
    pub locks: FxHashMap<u64, AnnotatedLock>,
    pub fibers: FxHashMap<u64, SuspendedFiber>,
    /// How many fibers and tags have been given out.
    pub handles: u64,
}

impl Execution {
    /// Comes after any change to what is ignored.
    pub fn update_ignoring(&mut self) {
        self.annotations.is_ignoring = true;
        // An ignored access must not make the next one look like a repeat.
        self.filter.forget();
    }

    /// Has the summary say that not every access was checked.
    pub fn declare_ignoring(&mut self, pc: Pc) {
        if !std::mem::replace(&mut self.annotations.is_declared, true) {
            self.notice(pc, Notice::AccessesIgnored, 0, NO_EVENT);
        }
    }

    #[inline(always)]
    pub fn ignores_sync(&self) -> bool {
        self.annotations.is_ignoring && self.threads[self.me].regions.sync > 0
    }

    #[inline(always)]
    pub fn ignores_access(&self, write: bool) -> bool {
        self.annotations.is_ignoring && {
            let Regions { reads, writes, lock, .. } = self.threads[self.me].regions;
            self.annotations.ignores_everything
                || lock > 0
                || if write { writes } else { reads } > 0
        }
    }

    /// Whether the release of this lock is to be left out, as its taking was.
    #[inline(always)]
    pub(super) fn ignores_unlock(&mut self, key: Key) -> bool {
        let locks = &mut self.annotations.unrecorded_locks;
        locks.iter().position(|&lock| lock == key).map(|at| locks.swap_remove(at)).is_some()
    }

    /// Memory that is being reused is no longer the variable that was called benign.
    #[inline(always)]
    pub(super) fn end_benign_races(&mut self, span: Span) {
        if !self.annotations.benign.is_empty() {
            self.annotations.benign.retain(|benign| !benign.overlaps(span));
        }
    }

    /// Records the parts of a plain access that no annotation hides.
    #[inline(never)]
    pub(super) fn record_unless_ignored(&mut self, pc: Pc, span: Span, write: bool) {
        if self.ignores_access(write) {
            return;
        }
        let mut from = span.address;
        while from < span.end() {
            let rest = Span::new(from, span.end() - from);
            let hidden = self.annotations.benign.iter().filter(|benign| benign.overlaps(rest));
            let hole = hidden.min_by_key(|benign| benign.address).copied();
            let hole = hole.unwrap_or(Span::new(span.end(), 0));
            if hole.address > from {
                let part = Span::new(from, hole.address - from);
                self.note(pc, if write { Op::Write(part) } else { Op::Read(part) });
            }
            from = hole.end();
        }
    }
}
