//! All the locations of an execution, each in the least room that it needs.
//!
//! A program with very many atomics uses most of them a few times, each time at the newest store.
//! Such a history is kept as a *log* of its accesses, at 28 bytes each. In long bursts a location is
//! [settled](super::settled), and has no history at all. Indexing a log mutably makes it a [`Location`],
//! so every other rule of the model knows only those. The first locations of an execution are never logs.

use std::ops::{Index, IndexMut};

use c11trace_format::{Model, ThreadId};

use super::clock::Clock;
use super::happens_before::{Source, lane_of};
use super::location::Location;
use super::settled::Settled;
use super::slab::{Slab, push_sparing_copies};
use super::stores::{ChainId, Store, StoreId};

/// The most accesses in a log. Each access may have to read it through.
const LONGEST: usize = 48;
/// Stands for no entry, and for no clock.
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Load,
    Store,
    Update,
}

/// A logged access.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub struct Entry {
    /// What it wrote, or else read.
    pub value: u64,
    pub time: u32,
    /// Its place in S, or 0 if it has none or is a load that was forwarded.
    pub place: u32,
    released: u32,
    previous: u32,
    pub thread: ThreadId,
    pub action: Action,
    /// The number of the store that it wrote or read.
    store: u8,
}

const _: () = assert!(size_of::<Entry>() == 28);

impl Entry {
    pub fn is_seq_cst_write(&self) -> bool {
        self.place != 0 && self.action != Action::Load
    }
}

#[derive(Clone, Debug)]
enum Form {
    Full(Box<Location>),
    /// With the value of the initial store, and the last entry.
    Log {
        initial: u64,
        started: u32,
        last: u32,
    },
    Settled(Settled),
}

const _: () = assert!(size_of::<Form>() == 24);

#[derive(Clone, Debug)]
pub struct Locations {
    model: Model,
    all: Vec<Form>,
    /// The number from which they may be logs.
    first_log: usize,
    entries: Slab<Entry>,
    clocks: Slab<Clock>,
    /// The number of stores at which one that was a log is first pruned.
    prune_at: usize,
}

impl Locations {
    pub fn new(model: Model, first_log: usize, prune_at: usize) -> Self {
        let (all, entries, clocks) = Default::default();
        Self { model, all, first_log, entries, clocks, prune_at }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Starts a history. Its number is in use or the next one.
    pub fn start(&mut self, at: usize, value: u128, released: Clock, now: u32, prune_at: usize) {
        let form = match u64::try_from(value) {
            Ok(initial) if at >= self.first_log && released.is_empty() => {
                Form::Log { initial, started: now, last: NONE }
            }
            _ => Form::Full(Box::new(Location::new(value, released, now, prune_at))),
        };
        self.put(at, form);
    }

    /// The same for a location that is settled.
    #[inline(always)]
    pub fn start_settled(&mut self, at: usize, settled: Settled) {
        self.put(at, Form::Settled(settled));
    }

    #[inline(always)]
    fn put(&mut self, at: usize, form: Form) {
        if at == self.all.len() {
            push_sparing_copies(&mut self.all, form);
        } else if let Form::Log { last, .. } = std::mem::replace(&mut self.all[at], form) {
            self.drop_log(last);
        }
    }

    #[inline(always)]
    pub fn is_log(&self, at: usize) -> bool {
        matches!(self.all[at], Form::Log { .. })
    }

    /// Nothing unless it is kept in full.
    #[inline(always)]
    pub fn history(&self, at: usize) -> Option<&Location> {
        if let Form::Full(location) = &self.all[at] { Some(location) } else { None }
    }

    #[inline(always)]
    pub fn settled(&mut self, at: usize) -> Option<&mut Settled> {
        if let Some(Form::Settled(settled)) = self.all.get_mut(at) { Some(settled) } else { None }
    }

    /// Accesses up to this time were to an earlier location with its number. Those before one was
    /// settled can no longer be passed in S, which is all that this is asked for.
    pub fn started(&self, at: usize) -> u32 {
        match &self.all[at] {
            Form::Full(location) => location.started,
            Form::Log { started, .. } => *started,
            Form::Settled(_) => u32::MAX,
        }
    }

    /// The value of the newest store.
    #[inline(always)]
    pub fn value(&self, at: usize) -> u128 {
        match &self.all[at] {
            Form::Full(location) => location.summary.value,
            Form::Settled(settled) => settled.value(),
            Form::Log { initial, last: NONE, .. } => (*initial).into(),
            Form::Log { last, .. } => self.entries[*last].value.into(),
        }
    }

    /// Every value that can still be read, some of them more than once.
    pub fn values(&self, at: usize) -> Vec<u128> {
        match &self.all[at] {
            Form::Full(location) => location.stores.list.iter().map(|store| store.value).collect(),
            Form::Settled(settled) => vec![settled.value()],
            Form::Log { initial, .. } => {
                self.log(at).map(|entry| entry.value).chain([*initial]).map(u128::from).collect()
            }
        }
    }

    /// What the newest store releases, if anything.
    pub fn released_by_newest(&self, at: usize) -> Option<&Clock> {
        match &self.all[at] {
            Form::Full(location) => Some(&location.stores[location.newest].released),
            Form::Settled(_) => None,
            Form::Log { .. } => self.released(self.newest(at)?),
        }
    }

    #[inline(always)]
    fn last_entry(&self, at: usize) -> u32 {
        if let Form::Log { last, .. } = self.all[at] { last } else { NONE }
    }

    /// A log, from its end.
    #[inline(always)]
    pub fn log(&self, at: usize) -> impl Iterator<Item = &Entry> {
        let mut next = self.last_entry(at);
        std::iter::from_fn(move || {
            let entry = (next != NONE).then(|| &self.entries[next])?;
            next = entry.previous;
            Some(entry)
        })
    }

    /// The newest store of a log, unless that is the initial one.
    #[inline(always)]
    pub fn newest(&self, at: usize) -> Option<&Entry> {
        self.log(at).find(|entry| entry.action != Action::Load)
    }

    /// The accesses that wrote or read that store, the latest first.
    #[inline(always)]
    pub fn at_newest(&self, at: usize) -> impl Iterator<Item = &Entry> {
        let newest = self.newest_id(at);
        self.log(at).take_while(move |entry| u32::from(entry.store) == newest.0)
    }

    #[inline(always)]
    pub fn newest_id(&self, at: usize) -> StoreId {
        StoreId(self.log(at).next().map_or(0, |last| last.store.into()))
    }

    /// What a logged store releases, if anything.
    #[inline(always)]
    pub fn released(&self, entry: &Entry) -> Option<&Clock> {
        (entry.released != NONE).then(|| &self.clocks[entry.released])
    }

    /// A logged store, which releases `nothing` unless it has a clock.
    #[inline(always)]
    pub fn source<'a>(&'a self, entry: &Entry, nothing: &'a Clock) -> Source<'a> {
        let (released, lane) = (self.released(entry).unwrap_or(nothing), lane_of(entry.thread));
        Source { released, time: entry.time, lane, seq_cst: entry.place != 0 }
    }

    /// Whether a log can take any access, and not be due for pruning then.
    #[inline(always)]
    pub fn has_room(&self, at: usize) -> bool {
        self.newest_id(at).0 as usize + 2 < self.prune_at && self.log(at).nth(LONGEST).is_none()
    }

    /// Adds an access to a log that has room. A store follows the newest, and a load reads it.
    #[inline(always)]
    pub fn append(
        &mut self,
        at: usize,
        (thread, action): (ThreadId, Action),
        (time, place): (u32, u32),
        value: u64,
        released: Option<Clock>,
    ) {
        let store = self.newest_id(at).0 as u8 + u8::from(action != Action::Load);
        let released = released.map_or(NONE, |clock| self.clocks.add(clock));
        let previous = self.last_entry(at);
        let entry = Entry { value, time, place, released, previous, thread, action, store };
        if let Form::Log { last, .. } = &mut self.all[at] {
            *last = self.entries.add(entry);
        }
    }

    fn drop_log(&mut self, mut next: u32) {
        while next != NONE {
            let Entry { released, previous, .. } = self.entries[next];
            if released != NONE {
                self.clocks.give_back(released);
            }
            self.entries.give_back(std::mem::replace(&mut next, previous));
        }
    }

    /// Sees that a location is kept in full.
    #[cold]
    fn expand(&mut self, at: usize) {
        let Form::Log { initial, started, .. } = self.all[at] else { return };
        let mut location = Location::new(initial.into(), Clock::default(), started, self.prune_at);
        for entry in self.log(at).collect::<Vec<_>>().into_iter().rev() {
            let (visitor, value) = (location.visitor(entry.thread), entry.value.into());
            let store = || Store {
                value,
                released: self.released(entry).cloned().unwrap_or_default(),
                time: entry.time,
                chain: ChainId::default(),
                writer: Some(visitor),
                lane: lane_of(entry.thread) as u16,
                seq_cst: entry.place != 0,
                updated: false,
                dead: false,
            };
            let touched = match entry.action {
                Action::Load => location.newest,
                Action::Store => location.append(store()),
                Action::Update => location.extend(location.newest, store()),
            };
            // A log does not say whether it was the access or an earlier fence that released.
            if entry.action == Action::Update && self.released(entry).is_some() {
                location.releasing_update = touched;
            }
            location.touch(visitor, entry.time, touched, value, entry.is_seq_cst_write());
            if entry.place != 0 {
                location.seq_cst.add(entry.place, touched);
            }
            if self.model == Model::Cpp11 && entry.action != Action::Load {
                location.visits_mut(visitor).writes.add(entry.time, touched);
            }
        }
        self.put(at, Form::Full(Box::new(location)));
    }
}

/// It must be kept in full.
impl Index<usize> for Locations {
    type Output = Location;

    #[inline(always)]
    fn index(&self, at: usize) -> &Location {
        self.history(at).expect("a log is expanded before it is looked into")
    }
}

/// It must not be settled.
impl IndexMut<usize> for Locations {
    #[inline(always)]
    fn index_mut(&mut self, at: usize) -> &mut Location {
        if self.history(at).is_none() {
            self.expand(at);
        }
        let Form::Full(location) = &mut self.all[at] else { unreachable!("it is settled") };
        location
    }
}
