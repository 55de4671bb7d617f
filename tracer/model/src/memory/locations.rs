//! All the locations of an execution, each in the least room that it needs.
//!
//! A program with very many atomics uses most of them a few times, each time at the newest store.
//! Such a history is kept as a *log* of its accesses, at 28 bytes each. Indexing it mutably replays
//! the log into a [`Location`], so every other rule of the model knows only those. The first
//! locations of an execution are never logs.

use std::ops::{Index, IndexMut};

use c11trace_format::{Model, ThreadId};

use super::clock::Clock;
use super::happens_before::{Source, lane_of};
use super::location::Location;
use super::slab::Slab;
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
    /// Its place in S, or 0.
    pub place: u32,
    released: u32,
    previous: u32,
    pub thread: ThreadId,
    pub action: Action,
    /// The number of the store that it wrote or read.
    store: u8,
}

const _: () = assert!(size_of::<Entry>() == 28);

#[derive(Clone, Copy, Debug)]
struct Head {
    /// The value of the initial store; for one that is no longer a log, its number in `expanded`.
    initial: u64,
    started: u32,
    /// The last entry, or [`Head::EXPANDED`].
    last: u32,
}

impl Head {
    const EXPANDED: u32 = NONE - 1;
}

#[derive(Clone, Debug)]
pub struct Locations {
    model: Model,
    first: Vec<Location>,
    /// How many `first` may have.
    most_first: usize,
    /// The others.
    heads: Slab<Head>,
    expanded: Slab<Location>,
    entries: Slab<Entry>,
    clocks: Slab<Clock>,
    /// The number of stores at which one of the others is first pruned.
    prune_at: usize,
}

impl Locations {
    pub fn new(model: Model, most_first: usize, prune_at: usize) -> Self {
        let (heads, expanded, entries, clocks) = Default::default();
        Self { model, first: Vec::new(), most_first, heads, expanded, entries, clocks, prune_at }
    }

    pub fn count(&self) -> usize {
        self.first.len() + self.heads.end()
    }

    /// Starts a history. Its number is in use or the next one.
    pub fn start(&mut self, at: usize, value: u128, released: Clock, now: u32, prune_at: usize) {
        let whole = |released| Location::new(value, released, now, prune_at);
        if at < self.most_first {
            return match self.first.get_mut(at) {
                Some(ended) => *ended = whole(released),
                None => self.first.push(whole(released)),
            };
        }
        let head = match u64::try_from(value) {
            Ok(initial) if released.is_empty() => Head { initial, started: now, last: NONE },
            _ => {
                let initial = self.expanded.add(whole(released)).into();
                Head { initial, started: now, last: Head::EXPANDED }
            }
        };
        if at == self.count() {
            self.heads.add(head);
            return;
        }
        match std::mem::replace(self.head_mut(at), head) {
            Head { initial, last: Head::EXPANDED, .. } => self.expanded.give_back(initial as u32),
            ended => self.drop_log(ended.last),
        }
    }

    #[inline(always)]
    fn head(&self, at: usize) -> &Head {
        &self.heads[(at - self.first.len()) as u32]
    }

    #[inline(always)]
    fn head_mut(&mut self, at: usize) -> &mut Head {
        &mut self.heads[(at - self.first.len()) as u32]
    }

    #[inline(always)]
    pub fn is_log(&self, at: usize) -> bool {
        at >= self.first.len() && self.head(at).last != Head::EXPANDED
    }

    /// Nothing for a log.
    #[inline(always)]
    pub fn history(&self, at: usize) -> Option<&Location> {
        self.first.get(at).or_else(|| (!self.is_log(at)).then(|| self.later(at)))
    }

    /// Accesses up to this time were to an earlier location with its number.
    pub fn started(&self, at: usize) -> u32 {
        self.first.get(at).map_or_else(|| self.head(at).started, |location| location.started)
    }

    /// The value of the newest store.
    #[inline(always)]
    pub fn value(&self, at: usize) -> u128 {
        self.first.get(at).map_or_else(|| self.later_value(at), |location| location.summary.value)
    }

    #[inline(never)]
    fn later_value(&self, at: usize) -> u128 {
        match *self.head(at) {
            Head { initial, last: NONE, .. } => initial.into(),
            Head { last: Head::EXPANDED, .. } => self[at].summary.value,
            Head { last, .. } => self.entries[last].value.into(),
        }
    }

    /// Every value that can still be read, some of them more than once.
    pub fn values(&self, at: usize) -> Vec<u128> {
        if !self.is_log(at) {
            return self[at].stores.list.iter().map(|store| store.value).collect();
        }
        let values = self.log(at).map(|entry| entry.value).chain([self.head(at).initial]);
        values.map(u128::from).collect()
    }

    /// A log, from its end.
    #[inline(always)]
    pub fn log(&self, at: usize) -> impl Iterator<Item = &Entry> {
        let mut next = self.head(at).last;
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
        let previous = self.head(at).last;
        let entry = Entry { value, time, place, released, previous, thread, action, store };
        self.head_mut(at).last = self.entries.add(entry);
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

    /// Sees that a location is no log.
    #[inline(never)]
    pub fn expand(&mut self, at: usize) {
        if !self.is_log(at) {
            return;
        }
        let Head { initial, started, last } = *self.head(at);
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
            location.touch(visitor, entry.time, touched, value);
            if entry.place != 0 {
                location.seq_cst.add(entry.place, touched);
            }
            if self.model == Model::Cpp11 && entry.action != Action::Load {
                location.visits_mut(visitor).writes.add(entry.time, touched);
            }
        }
        self.drop_log(last);
        let initial = self.expanded.add(location).into();
        *self.head_mut(at) = Head { initial, started, last: Head::EXPANDED };
    }

    #[cold]
    fn later(&self, at: usize) -> &Location {
        assert!(!self.is_log(at), "a log is expanded before it is looked into");
        &self.expanded[self.head(at).initial as u32]
    }

    #[cold]
    fn later_mut(&mut self, at: usize) -> &mut Location {
        self.expand(at);
        let number = self.head(at).initial as u32;
        &mut self.expanded[number]
    }
}

/// It must be no log.
impl Index<usize> for Locations {
    type Output = Location;

    #[inline(always)]
    fn index(&self, at: usize) -> &Location {
        self.first.get(at).unwrap_or_else(|| self.later(at))
    }
}

impl IndexMut<usize> for Locations {
    #[inline(always)]
    fn index_mut(&mut self, at: usize) -> &mut Location {
        if at < self.first.len() { &mut self.first[at] } else { self.later_mut(at) }
    }
}
