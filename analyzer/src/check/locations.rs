//! The stage that checks modification order: one shard's locations, each in the least room it needs.
//!
//! Most locations of a large program are used a few times, each time at their latest store. No such
//! history can break an axiom, so it is only logged. The first access of any other kind replays the
//! log into a full [`Location`].

use c11trace_format::{Age, EventId, Model, Span, ThreadId};

use super::batch::{Change, LocationEvent, Snapshots, Stamp};
use super::coherence::{Location, Step};
use super::mo::Edge;
use super::verdict::{Halt, Unread};

/// The most accesses in a log. A longer history is likely to go on, and logs are not pruned.
const LONGEST_LOG: u8 = 64;
/// From here on, a location's state is a place among the full ones.
const FULL: u32 = 1 << 31;

#[derive(Clone, Copy)]
struct Head {
    /// The address, with the size above it.
    span: u64,
    start: EventId,
    /// The last entry of its log, or [`FULL`] and above.
    state: u32,
}

/// A logged access. Entry 0 ends every log.
#[derive(Clone, Copy, Default)]
struct Entry {
    event: EventId,
    /// The one before it in its log, or the next that is unused.
    previous: u32,
    /// Its place in S, or 0 if it is not seq_cst.
    place: u32,
    thread: ThreadId,
    /// The length of the log up to here.
    length: u8,
    action: Action,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Action {
    Load,
    #[default]
    Store,
    Update,
}

const _: () = assert!(size_of::<Head>() == 16 && size_of::<Entry>() == 16);

/// The stage, for one shard of the locations.
#[derive(Clone)]
pub struct Coherence {
    model: Model,
    heads: Vec<Head>,
    entries: Vec<Entry>,
    unused_entry: u32,
    full: Vec<Location>,
    unused_full: Vec<u32>,
    longest_log: u8,
    memory_limit: usize,
    /// A bound on the bytes added since the footprint was last summed.
    growth: usize,
}

impl Coherence {
    pub fn new(model: Model, memory_limit: usize) -> Self {
        Self {
            model,
            heads: Vec::new(),
            entries: vec![Entry::default()],
            unused_entry: 0,
            full: Vec::new(),
            unused_full: Vec::new(),
            longest_log: LONGEST_LOG,
            memory_limit,
            growth: 0,
        }
    }

    /// The same with no logs, to compare with.
    #[cfg(test)]
    pub fn without_logs(model: Model) -> Self {
        Self { longest_log: 0, ..Self::new(model, usize::MAX) }
    }

    pub fn run(&mut self, events: &[LocationEvent], snapshots: &Snapshots) -> Result<(), Halt> {
        for event in events {
            if !self.read_last(event) {
                self.step(event, snapshots)?;
            }
        }
        // Those that are read last take a store and two touches at most.
        self.growth += events.len() * 2 * size_of::<Edge>();
        let is_due = |_: &&LocationEvent| self.growth > self.memory_limit;
        events.last().filter(is_due).map_or(Ok(()), |last| self.weigh(last.event))
    }

    /// See [`Location::read_last`].
    #[inline(always)]
    fn read_last(&mut self, event: &LocationEvent) -> bool {
        let Change::Access { thread, seq_cst, reads: true, writes, age: Age(0), stamp } =
            event.change
        else {
            return false;
        };
        let full = self.heads[event.location as usize].state.wrapping_sub(FULL);
        self.model == Model::Cpp20
            && self.full.get_mut(full as usize).is_some_and(|location| {
                location.read_last(event.event, thread, seq_cst.then_some(stamp.place), writes)
            })
    }

    #[inline(never)]
    fn step(&mut self, event: &LocationEvent, snapshots: &Snapshots) -> Result<(), Halt> {
        let (LocationEvent { event, change, .. }, at) = (*event, event.location as usize);
        match change {
            Change::Access { thread, seq_cst, reads, writes, age, stamp } => {
                let (model, reads) = (self.model, reads.then_some(age));
                let step = Step { model, event, thread, seq_cst, reads, writes, stamp, snapshots };
                if self.heads[at].state >= FULL || !self.log(at, &step) {
                    let location = self.in_full(at, snapshots);
                    location.access(&step, false).map_err(|cycle| location.blame(cycle))?;
                    self.growth += (location.threads() + 2) * 2 * size_of::<Edge>();
                }
            }
            Change::Prune { keep } => {
                let location = self.in_full(at, snapshots);
                location.prune(keep as usize).map_err(|cycle| location.blame(cycle))?;
            }
            Change::Settle(Age(0)) if self.heads[at].state < FULL => {}
            Change::Settle(age) => {
                let location = self.in_full(at, snapshots);
                location.settle(age, event).map_err(|cycle| location.blame(cycle))?;
            }
            Change::MakeRoom { place } => self.in_full(at, snapshots).make_room(place),
            Change::Ceiling(ceiling) => {
                let location = self.in_full(at, snapshots);
                let followed = location.follow_ceiling(event, ceiling, snapshots);
                followed.map_err(|cycle| location.blame(cycle))?;
                self.growth += location.threads() * 2 * size_of::<Edge>();
            }
            Change::Bind { thread, place } => {
                let location = self.in_full(at, snapshots);
                location.bind(event, thread, place).map_err(|cycle| location.blame(cycle))?;
            }
            Change::Start(span) => self.start(at, span, event)?,
        }
        if self.growth > self.memory_limit { self.weigh(event) } else { Ok(()) }
    }

    /// The log that ends at an entry, from its end.
    #[inline(always)]
    fn log_from(&self, mut at: u32) -> impl Iterator<Item = &Entry> {
        std::iter::from_fn(move || {
            let entry = (at != 0).then(|| &self.entries[at as usize])?;
            at = entry.previous;
            Some(entry)
        })
    }

    /// Logs an access if it reads or follows the latest store, and says whether it did.
    #[inline(always)]
    fn log(&mut self, at: usize, step: &Step<'_>) -> bool {
        let previous = self.heads[at].state;
        let length = self.entries[previous as usize].length + 1;
        let action = match (step.reads, step.writes) {
            (Some(Age(0)), false) => Action::Load,
            (Some(Age(0)), true) => Action::Update,
            (Some(_), _) => return false,
            (None, _) => {
                let latest = self.log_from(previous).find(|entry| entry.action != Action::Load);
                if latest.is_some_and(|latest| !step.knows(latest.thread, latest.event)) {
                    return false;
                }
                Action::Store
            }
        };
        if action == Action::Load {
            let mut loads = self.log_from(previous).take_while(|it| it.action == Action::Load);
            // A seq_cst load is ordered as early as the first, unless it is inserted before that.
            let stands_in = |it: &Entry| !step.seq_cst || (1..step.stamp.place).contains(&it.place);
            if loads.any(|it| it.thread == step.thread && stands_in(it)) {
                return true;
            }
        }
        // Under `cpp11` a seq_cst store keeps its clock.
        let keeps_clock = step.seq_cst && step.writes && step.model == Model::Cpp11;
        if length > self.longest_log || keeps_clock || self.entries.len() >= FULL as usize {
            return false;
        }
        let place = if step.seq_cst { step.stamp.place } else { 0 };
        let entry =
            Entry { event: step.event, previous, place, thread: step.thread, length, action };
        self.heads[at].state = match self.unused_entry {
            0 => {
                self.entries.push(entry);
                self.entries.len() as u32 - 1
            }
            unused => {
                let room = &mut self.entries[unused as usize];
                self.unused_entry = std::mem::replace(room, entry).previous;
                unused
            }
        };
        true
    }

    fn drop_log(&mut self, mut at: u32) {
        while at != 0 {
            let unused = std::mem::replace(&mut self.unused_entry, at);
            at = std::mem::replace(&mut self.entries[at as usize].previous, unused);
        }
    }

    #[inline(always)]
    fn in_full(&mut self, at: usize, snapshots: &Snapshots) -> &mut Location {
        if self.heads[at].state < FULL {
            self.replay(at, snapshots);
        }
        &mut self.full[(self.heads[at].state - FULL) as usize]
    }

    #[cold]
    fn replay(&mut self, at: usize, snapshots: &Snapshots) {
        let Head { span, start, state } = self.heads[at];
        let mut location = Location::new(Span::new(span & ((1 << 48) - 1), span >> 48), start);
        for entry in self.log_from(state).collect::<Vec<_>>().into_iter().rev() {
            let step = Step {
                model: self.model,
                event: entry.event,
                thread: entry.thread,
                seq_cst: entry.place != 0,
                reads: (entry.action != Action::Store).then_some(Age(0)),
                writes: entry.action != Action::Load,
                stamp: Stamp { place: entry.place, ..Stamp::default() },
                snapshots,
            };
            location.access(&step, true).expect("a logged access breaks no axiom");
        }
        self.drop_log(state);
        self.heads[at].state = self.keep(location);
    }

    /// Gives the state of a location that is kept in full.
    fn keep(&mut self, location: Location) -> u32 {
        self.growth += location.footprint();
        let Some(at) = self.unused_full.pop() else {
            self.full.push(location);
            return FULL + self.full.len() as u32 - 1;
        };
        self.full[at as usize] = location;
        FULL + at
    }

    #[inline]
    fn start(&mut self, at: usize, span: Span, start: EventId) -> Result<(), Halt> {
        self.growth += size_of::<Head>();
        let state = if span.size >> 16 == 0 { 0 } else { self.keep(Location::new(span, start)) };
        let fresh = Head { span: span.address | span.size << 48, start, state };
        if at >= self.heads.len() {
            // Locations that only long bursts have used are not known here.
            self.growth += (at - self.heads.len()) * size_of::<Head>();
            self.heads.resize(at + 1, Head { state: 0, ..fresh });
        }
        let ended = std::mem::replace(&mut self.heads[at], fresh).state;
        let Some(full) = ended.checked_sub(FULL) else {
            self.drop_log(ended);
            return Ok(());
        };
        self.unused_full.push(full);
        self.full[full as usize].finish()
    }

    #[cold]
    fn weigh(&mut self, now: EventId) -> Result<(), Halt> {
        let footprint = size_of_val(&self.heads[..])
            + size_of_val(&self.entries[..])
            + self.full.iter().map(Location::footprint).sum::<usize>();
        self.growth = self.memory_limit / 2;
        if footprint > self.memory_limit { Err(Halt::Unread(Unread::Memory(now))) } else { Ok(()) }
    }

    /// Checks what is left at the end of the trace.
    pub fn finish(&mut self) -> Result<(), Halt> {
        self.full.iter_mut().try_for_each(Location::finish)
    }
}
