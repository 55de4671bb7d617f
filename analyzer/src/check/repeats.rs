//! Remembers where the records of accesses that repeat are, so that the next one is not looked for.
//!
//! An access that follows a [settled](Record::gives_way_to) one like it only takes its place. In a loop
//! nearly every access does.

use super::batch::MemoryEvent;
use super::cell::Record;
use super::page::Whereabouts;
use super::shadow::Shadow;

const REPEATS: usize = 1024;
/// One repeat in this many is noted. Those in a loop soon all are, and the others cost little.
const SAMPLE: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Repeat {
    address: u64,
    /// The shadow's when it was found. One that is left over has size 0.
    layout: u64,
    whereabouts: Whereabouts,
    size: u8,
    bytes: u8,
}

/// It takes no room until an access has repeated.
#[derive(Clone, Default)]
pub struct Repeats {
    table: Vec<Repeat>,
    /// The repeats that have been passed over since one was noted.
    passed: u32,
}

#[inline(always)]
fn slot(event: &MemoryEvent) -> usize {
    ((event.span.address >> 2 ^ event.span.address >> 12) * 4 + event.effect() as u64) as usize
        % REPEATS
}

impl Repeats {
    /// Has the access take the place of its last, if it may and that is known. Says whether it did.
    #[inline(always)]
    pub fn renew(&self, event: &MemoryEvent, shadow: &mut Shadow) -> bool {
        let Some(repeat) = self.table.get(slot(event)) else { return false };
        if (repeat.address, repeat.size.into(), repeat.layout)
            != (event.span.address, event.span.size, shadow.layout())
        {
            return false;
        }
        let new = Record::of(event, repeat.bytes);
        let own = shadow.record(repeat.whereabouts).filter(|own| own.gives_way_to(new));
        own.map(|own| *own = new).is_some()
    }

    /// Notes an access that has just taken the place of the record at `index` in its cell.
    #[inline(always)]
    pub fn add(&mut self, event: &MemoryEvent, index: usize, shadow: &mut Shadow) {
        self.passed = (self.passed + 1) % SAMPLE;
        if self.passed == 0 {
            self.note(event, index, shadow);
        }
    }

    #[inline(never)]
    fn note(&mut self, event: &MemoryEvent, index: usize, shadow: &mut Shadow) {
        let Some((whereabouts, bytes)) = shadow.whereabouts(event.span, index) else { return };
        self.table.resize(REPEATS, Repeat::default());
        let (address, size, layout) = (event.span.address, event.span.size as u8, shadow.layout());
        self.table[slot(event)] = Repeat { address, layout, whereabouts, size, bytes };
    }
}
