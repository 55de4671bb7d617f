//! Where atomic locations begin and end, and how they meet plain accesses and each other.
//!
//! Memory always holds the value of a location's newest store. A plain write ends the history, and the
//! next atomic access starts another from what it finds. An access that overlaps locations of other
//! sizes reshapes them: each piece starts afresh and releases what the stores that it came from did.

use c11trace_format::{LocationId, Op, Pc, Span, Value, limits};
use c11trace_model::Clock;
use rustc_hash::FxHashSet;

use super::Execution;
use crate::platform::pointer::Ptr;

/// What last wrote some of a new location's bytes.
#[derive(Clone, Copy)]
enum Source {
    /// The newest store to an older location.
    Store(LocationId),
    /// Uninstrumented code, or the kernel.
    Foreign,
}

impl Execution {
    /// The value at `span`, as the model has values.
    #[inline(always)]
    pub fn peek(&mut self, span: Span) -> u128 {
        let address = span.address;
        match span.size {
            1 => Ptr::<u8>::at(address).read().into(),
            2 => Ptr::<u16>::at(address).read().into(),
            4 => Ptr::<u32>::at(address).read().into(),
            8 => Ptr::<u64>::at(address).read().into(),
            16 => Ptr::at(address).read(),
            _ => self.peek_odd(span),
        }
    }

    #[cold]
    fn peek_odd(&mut self, span: Span) -> u128 {
        let bytes = Ptr::<u8>::at(span.address).to_vec(span.size as usize);
        if span.size > 16 {
            return self.locations.wide.number(&bytes);
        }
        bytes.iter().rev().fold(0, |value, &byte| value << 8 | u128::from(byte))
    }

    /// Puts a value of the model's at `span`.
    #[inline(always)]
    pub fn poke(&self, span: Span, value: u128) {
        let address = span.address;
        match span.size {
            1 => Ptr::at(address).write(value as u8),
            2 => Ptr::at(address).write(value as u16),
            4 => Ptr::at(address).write(value as u32),
            8 => Ptr::at(address).write(value as u64),
            16 => Ptr::at(address).write(value),
            size @ ..16 => Ptr::at(address).write_slice(&value.to_le_bytes()[..size as usize]),
            _ => Ptr::at(address).write_slice(self.locations.wide.bytes(value)),
        }
    }

    /// Forgets wide values that no store has, and that no thread has in hand.
    pub fn sweep_wide_values(&mut self, in_hand: &[u128]) {
        if self.locations.wide.needs_sweep() {
            let values =
                self.locations.wide_locations().flat_map(|location| self.memory.values(location));
            let used: FxHashSet<u128> = values.chain(in_hand.iter().copied()).collect();
            self.locations.wide.sweep(|number| used.contains(&number));
        }
    }

    /// The location with exactly these bytes, if there is one and memory agrees with it.
    #[inline(always)]
    pub(super) fn known_location(&mut self, span: Span) -> Option<LocationId> {
        let value = self.peek(span);
        self.locations.find(span).filter(|&location| self.memory.value(location) == value)
    }

    /// The location with exactly these bytes, made if need be.
    #[inline(always)]
    pub(super) fn locate(&mut self, span: Span) -> LocationId {
        self.known_location(span).unwrap_or_else(|| self.make_location(span))
    }

    #[cold]
    pub(super) fn make_location(&mut self, span: Span) -> LocationId {
        self.let_allocator_touch(span);
        // Plain accesses to these bytes must reach the hooks from now on.
        self.filter.forget();
        let old = self.locations.overlapping(span);
        if !old.is_empty() {
            self.note_reshaping();
        }
        let mut sources: Vec<_> = old.iter().map(|&location| self.source(location)).collect();
        if old.is_empty() && self.holds_write_by_prebuilt_code(span) {
            sources.push(Source::Foreign);
        }
        old.iter().for_each(|&location| self.carve(location, span));
        let location = self.start_location(span, &sources);
        self.locations.recycle(&old);
        location
    }

    /// The locations that a load of `span` covers whole, if there are any of another size. Such a load
    /// reads the newest store of each and reshapes nothing.
    #[cold]
    pub(super) fn covered_locations(&mut self, span: Span) -> Option<Vec<LocationId>> {
        let pieces: Vec<Span> = self
            .locations
            .overlapping(span)
            .into_iter()
            .map(|piece| self.locations.span(piece))
            .collect();
        let is_inside = |piece: &Span| {
            *piece != span && piece.address >= span.address && piece.end() <= span.end()
        };
        if pieces.is_empty() || !pieces.iter().all(is_inside) {
            return None;
        }
        let mut edges: Vec<u64> =
            pieces.iter().chain([&span]).flat_map(|piece| [piece.address, piece.end()]).collect();
        edges.sort_unstable();
        edges.dedup();
        Some(
            edges
                .windows(2)
                .map(|pair| self.locate(Span::new(pair[0], pair[1] - pair[0])))
                .collect(),
        )
    }

    /// Ends the history of these bytes, which are being overwritten or reused.
    #[inline]
    pub(super) fn end_locations(&mut self, span: Span) {
        let old = self.locations.overlapping(span);
        old.iter().for_each(|&location| self.carve(location, span));
        self.locations.recycle(&old);
    }

    /// Memory that is being reused starts with no history.
    pub fn refresh_memory(&mut self, span: Span) {
        self.mapped(Pc(0), span);
    }

    /// The same, for memory that the program asked for at `pc`.
    pub fn mapped(&mut self, pc: Pc, span: Span) {
        self.end_locations(span);
        self.end_benign_races(span);
        self.filter.forget();
        self.note(pc, Op::Fresh(span));
    }

    fn source(&mut self, location: LocationId) -> Source {
        let agrees = self.peek(self.locations.span(location)) == self.memory.value(location);
        if agrees { Source::Store(location) } else { Source::Foreign }
    }

    /// Removes a location, and starts new ones for its parts outside `hole`.
    fn carve(&mut self, location: LocationId, hole: Span) {
        let span = self.locations.span(location);
        let parts = [span.address..hole.address, hole.end()..span.end()];
        let source = parts.iter().any(|part| !part.is_empty()).then(|| self.source(location));
        self.locations.remove(location);
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            self.start_location(Span::new(part.start, part.end - part.start), source.as_slice());
        }
    }

    fn start_location(&mut self, span: Span, sources: &[Source]) -> LocationId {
        let (value, location, me) = (self.peek(span), self.locations.add(span), self.me);
        if location.0 >= limits::CELLS {
            self.abandon(format!("the program has over {} atomic locations", limits::CELLS));
        }
        self.note_for(
            me,
            Op::Location { location, address: Value(span.address), size: span.size as u32 },
        );
        if value != 0 {
            self.note_for(me, Op::Initial { location, value: Value(value as u64) });
        }
        if self.search.is_on {
            self.restart_history(location);
        }
        let mut released = Clock::default();
        for &source in sources {
            let op = match source {
                Source::Store(from) => {
                    let (age, clock) = self.memory.settle(from);
                    released.join(clock);
                    Op::Inherit { location, from, age }
                }
                // Who wrote it and with what order cannot be known, and a guess must raise no alarm.
                Source::Foreign => {
                    released = self.memory.everything();
                    Op::Foreign { location }
                }
            };
            self.note_for(me, op);
        }
        self.memory.start_location(location, value, released);
        location
    }
}
