//! What the program's annotations have said. They change what is reported, and never what the program does.

use c11trace_format::Span;
use rustc_hash::FxHashMap;

/// How deep a thread is in each kind of region.
#[derive(Clone, Copy, Default)]
pub struct Regions {
    pub reads: u32,
    pub writes: u32,
    pub sync: u32,
    /// The operations of an annotated lock, whose plain accesses are the lock's own affair.
    pub lock: u32,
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
    benign: Vec<Span>,
    locks: FxHashMap<u64, AnnotatedLock>,
    /// How many fibers and tags have been given out.
    handles: u64,
}

impl Annotations {
    pub fn new_handle(&mut self) -> u64 {
        self.handles += 1;
        self.handles
    }

    pub fn locks(&mut self) -> &mut FxHashMap<u64, AnnotatedLock> {
        &mut self.locks
    }

    pub fn allow_races(&mut self, span: Span) {
        if !self.benign.contains(&span) {
            self.benign.push(span);
        }
    }

    /// Memory that is being reused is no longer the variable that was called benign.
    #[inline(always)]
    pub fn end_benign_races(&mut self, span: Span) {
        if !self.benign.is_empty() {
            self.benign.retain(|benign| !benign.overlaps(span));
        }
    }

    /// The parts of a span on which races are not allowed.
    pub(super) fn checked_parts(&self, span: Span) -> Vec<Span> {
        let (mut from, mut parts) = (span.address, Vec::new());
        while from < span.end() {
            let rest = Span::new(from, span.end() - from);
            let hidden = self.benign.iter().filter(|benign| benign.overlaps(rest));
            let hole = hidden.min_by_key(|benign| benign.address).copied();
            let hole = hole.unwrap_or(Span::new(span.end(), 0));
            parts.extend((hole.address > from).then(|| Span::new(from, hole.address - from)));
            from = hole.end();
        }
        parts
    }
}
