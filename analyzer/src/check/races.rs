//! Finds races and misuses of the heap, exact to the byte.
//!
//! As in FastTrack (Flanagan and Freund, PLDI 2009), an access is kept as one thread and time, and
//! only until a later access makes it redundant: whatever would race with it races with that one.

use c11trace_format::Pc;
use multiversion::multiversion;
use rustc_hash::FxHashSet;

use super::batch::{Effect, MemoryEvent, Snapshot, Snapshots};
use super::cell::{Cell, Record};
use super::repeats::Repeats;
use super::shadow::Shadow;
use super::teardown::Teardown;
use super::verdict::AccessKind::{AtomicRead, AtomicWrite, Free, Read, Write};
use super::verdict::{AccessKind, Conflict, ConflictKind, Halt, Unread, Verdict};

const fn bit(kind: AccessKind) -> u8 {
    1 << kind as u8
}

/// The kinds with which an access conflicts ([intro.races]): one writes and one is not atomic.
#[inline(always)]
const fn rivals(kind: AccessKind) -> u8 {
    match kind {
        Read => bit(Write) | bit(AtomicWrite) | bit(Free),
        AtomicRead => bit(Write) | bit(Free),
        AtomicWrite => bit(Read) | bit(Write) | bit(Free),
        Write | Free => u8::MAX,
    }
}

/// The conflicts found, one for each pair of sites.
#[derive(Clone, Default)]
pub struct Conflicts {
    pub found: Vec<Conflict>,
    sites: FxHashSet<(ConflictKind, [(Pc, AccessKind); 2])>,
}

impl Conflicts {
    /// Keeps one more than the limit, which shows that it was passed.
    #[cold]
    pub fn add(&mut self, conflict: Conflict) {
        let mut sites = [conflict.earlier, conflict.later].map(|access| (access.pc, access.kind));
        sites.sort_unstable();
        if self.found.len() <= Verdict::MAX_CONFLICTS && self.sites.insert((conflict.kind, sites)) {
            self.found.push(conflict);
        }
    }
}

/// A cell with more records than this is worth a hint, and there are at most so many hints.
const FEW_RECORDS: usize = 4;
const MOST_HINTS: usize = 1 << 18;
/// Shadow memory of this size no longer stays in a core's cache.
const COLD_BYTES: usize = 1 << 20;
/// Events between two looks ahead, and between two looks at the memory limit.
const RUN: usize = 64;

/// The stage, for one shard of the address space.
#[derive(Clone)]
pub struct Races {
    shadow: Shadow,
    pub conflicts: Conflicts,
    repeats: Repeats,
    teardown: Teardown,
    /// Guesses at where in its cell a thread's record of some kind is. Its length is a power of two.
    hints: Vec<u16>,
    memory_limit: usize,
}

/// An access on its way through the cells that it touches.
struct Probe<'a> {
    record: Record,
    snapshots: &'a Snapshots,
    hb: Snapshot,
    may_race: bool,
    conflicts: &'a mut Conflicts,
    hints: &'a mut [u16],
    /// The index of the settled record whose place it took in the last cell, if it did.
    replaced: Option<usize>,
}

impl Probe<'_> {
    #[inline(always)]
    fn follows(&self, earlier: Record) -> bool {
        earlier.thread() == self.record.thread()
            || self.hb == Snapshot::ALONE
            || self.snapshots.get(self.hb).covers(earlier.thread(), earlier.event())
    }

    /// Gives the access's record back if the cell has no vacancy for it.
    #[inline(always)]
    fn touch(
        &mut self,
        kind: AccessKind,
        mut cell: Cell<'_>,
        base: u64,
        bytes: u8,
    ) -> Option<Record> {
        let mut record = self.record;
        record.bytes = bytes;
        let is_crowded = cell.records.len() > FEW_RECORDS;
        let hint = |hints: &[u16]| {
            // The hints of one thread lie together, as it runs for a while.
            ((base / 8) as usize).wrapping_add(record.signature()) & (hints.len() - 1)
        };
        let hint = if is_crowded { hint(self.hints) } else { 0 };
        let gives_way = |own: &Record| own.gives_way_to(record);
        self.replaced = match is_crowded {
            true => Some(self.hints[hint].into())
                .filter(|&at| cell.records.get(at).is_some_and(gives_way)),
            false => cell.records.iter().position(gives_way),
        };
        if let Some(at) = self.replaced {
            cell.records[at] = record;
            return None;
        }
        let mut vacancy =
            self.meet(kind, &mut cell.records[..cell.loose], &mut record, base, bytes);
        if cell.loose < cell.records.len() {
            vacancy = self.meet_sorted(kind, &mut cell, &mut record, base, bytes).or(vacancy);
        }
        if kind == Free {
            record.unsettle();
        }
        if is_crowded {
            self.hints[hint] = vacancy.unwrap_or(cell.loose) as u16;
        }
        match vacancy {
            Some(at) => cell.records[at] = record,
            None => return Some(record).filter(|record| record.bytes != 0),
        }
        None
    }

    /// Compares the access with some earlier ones, and gives the first vacancy that is left.
    #[inline(always)]
    fn meet(
        &mut self,
        kind: AccessKind,
        records: &mut [Record],
        record: &mut Record,
        base: u64,
        bytes: u8,
    ) -> Option<usize> {
        let mut vacancy = None;
        for (at, earlier) in records.iter_mut().enumerate() {
            if earlier.bytes & bytes != 0 {
                if earlier.kind_bit() & rivals(kind) != 0 {
                    if earlier.kind_bit() == bit(Free) {
                        // Freed bytes stay freed, whatever is done to them.
                        record.bytes &= !earlier.bytes;
                        record.unsettle();
                        self.report(*earlier, base, bytes);
                        continue;
                    }
                    if earlier.thread() != record.thread() {
                        earlier.unsettle();
                    }
                    if !self.follows(*earlier) && self.may_race {
                        record.unsettle();
                        self.report(*earlier, base, bytes);
                    }
                }
                let redundant = match kind {
                    Write | Free => true,
                    Read => earlier.kind_bit() == bit(Read) && self.follows(*earlier),
                    AtomicRead | AtomicWrite => earlier.is_like(*record),
                };
                if redundant {
                    earlier.bytes &= !bytes;
                }
            }
            if earlier.bytes == 0 && vacancy.is_none() {
                vacancy = Some(at);
            }
        }
        vacancy
    }

    /// The same for the sorted records that are its rivals or like it. Only the latter can leave it a
    /// vacancy.
    #[inline(never)]
    fn meet_sorted(
        &mut self,
        kind: AccessKind,
        cell: &mut Cell<'_>,
        record: &mut Record,
        base: u64,
        bytes: u8,
    ) -> Option<usize> {
        let rivals = match kind {
            Read => cell.of_kind(AtomicWrite),
            AtomicWrite => cell.of_kind(Read),
            AtomicRead => 0..0,
            Write | Free => cell.loose..cell.records.len(),
        };
        self.meet(kind, &mut cell.records[rivals], record, base, bytes);
        let alike = cell.like(*record);
        let start = alike.start;
        self.meet(kind, &mut cell.records[alike], record, base, bytes).map(|at| start + at)
    }

    #[cold]
    fn report(&mut self, earlier: Record, base: u64, bytes: u8) {
        let address = base + u64::from((earlier.bytes & bytes).trailing_zeros());
        let (earlier, later) = (earlier.access(), self.record.access());
        let kind = match (earlier.kind, later.kind) {
            (Free, Free) => ConflictKind::DoubleFree,
            (Free, _) => ConflictKind::UseAfterFree,
            _ => ConflictKind::Race,
        };
        self.conflicts.add(Conflict { kind, address, earlier, later });
    }
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn step_through(races: &mut Races, run: &[MemoryEvent], snapshots: &Snapshots, is_cold: bool) {
    if is_cold {
        let mut all = 0;
        for event in run {
            all |= races.shadow.warm(event.span.address);
        }
        std::hint::black_box(all);
    }
    for event in run {
        let is_special = (event.hb == Snapshot::ALONE) | !races.teardown.is_empty();
        let is_taken = is_special && races.take_lightly(event, snapshots)
            || races.repeats.renew(event, &mut races.shadow);
        if !is_taken {
            races.step(event, snapshots);
        }
    }
}

impl Races {
    pub fn new(shard: usize, shards: usize, memory_limit: usize) -> Self {
        Self {
            shadow: Shadow::new(shard, shards),
            conflicts: Conflicts::default(),
            repeats: Repeats::default(),
            teardown: Teardown::default(),
            hints: vec![0; 64],
            memory_limit,
        }
    }

    pub fn run(&mut self, events: &[MemoryEvent], snapshots: &Snapshots) -> Result<(), Halt> {
        for run in events.chunks(RUN) {
            let footprint = self.shadow.footprint() + self.teardown.footprint();
            if footprint > self.memory_limit {
                return Err(Halt::Unread(Unread::Memory(run[0].event)));
            }
            if self.hints.len() < MOST_HINTS.min(self.shadow.listed_bytes() / 8) {
                self.hints = vec![0; 2 * self.hints.len()];
            }
            step_through(self, run, snapshots, footprint > COLD_BYTES);
        }
        Ok(())
    }

    /// What a lone thread does races with nothing, then or later. It can only use freed memory. Says
    /// whether that has been ruled out. Otherwise the shadow is brought up to date for the event.
    #[inline(always)]
    fn take_lightly(&mut self, event: &MemoryEvent, snapshots: &Snapshots) -> bool {
        if event.hb != Snapshot::ALONE || !self.teardown.spares(event.span) {
            self.make_frees(snapshots);
            return false;
        }
        let frees = matches!(event.effect(), Effect::Free | Effect::LibraryFree);
        self.shadow.lacks(event.span, bit(Free)) && (!frees || self.teardown.add(event))
    }

    #[inline(never)]
    fn make_frees(&mut self, snapshots: &Snapshots) {
        self.teardown.take().iter().for_each(|free| self.step(free, snapshots));
    }

    #[inline(always)]
    fn step(&mut self, event: &MemoryEvent, snapshots: &Snapshots) {
        let Self { shadow, conflicts, hints, repeats, .. } = self;
        // A macro, so that each kind gets code of its own.
        macro_rules! access {
            ($kind:expr, $may_race:expr) => {{
                let (record, hb) = (Record::new(event.access($kind)), event.hb);
                let mut probe = Probe {
                    record,
                    snapshots,
                    hb,
                    may_race: $may_race,
                    conflicts,
                    hints,
                    replaced: None,
                };
                shadow.visit(
                    event.span,
                    matches!($kind, Write | Free),
                    #[inline(always)]
                    |cell: Cell<'_>, base, bytes| probe.touch($kind, cell, base, bytes),
                );
                if let Some(index) = probe.replaced {
                    repeats.add(event, index, shadow);
                }
            }};
        }
        match event.effect() {
            Effect::Read => access!(Read, true),
            Effect::Write => access!(Write, true),
            Effect::AtomicRead => access!(AtomicRead, true),
            Effect::AtomicWrite => access!(AtomicWrite, true),
            effect @ (Effect::Free | Effect::LibraryFree) => access!(Free, effect == Effect::Free),
            Effect::Clear => shadow.visit(event.span, true, |cell: Cell<'_>, _, bytes: u8| {
                cell.records.iter_mut().for_each(|record| record.bytes &= !bytes);
                None
            }),
        }
    }
}
