//! What the search knows of each thread. Its name is the same in every execution, as its slot is not.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut, Range};

use c11trace_format::ThreadId;
use c11trace_format::search::{EventName, SyncOp};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::idle::{Idle, Sighting};
use crate::execution::clock::Instant;
use crate::execution::heap;
use crate::execution::key::Key;

/// So many children of the main thread, and so many of each of those, have names kept for them. The
/// rest draw theirs from the upper half.
const CHILDREN: u32 = 63;
const GRANDCHILDREN: u32 = 7;
const NAMES: u64 = heap::LANES as u64 / 2;

/// The event that a thread is about to perform.
#[derive(Clone, Copy)]
pub enum Pending {
    /// One that never waits.
    Act,
    Sync(Key, SyncOp),
    Join(ThreadId),
    /// Its start, or its return from a wait.
    Wake,
    /// The end of the process, and whether it fails.
    Exit(bool),
    /// None, as it has broken a promise.
    Never,
}

/// An event that others may read or follow, and the time on its thread's clock.
#[derive(Clone, Copy)]
pub struct Source {
    pub name: EventName,
    pub time: Instant,
}

#[derive(Default)]
pub struct Actor {
    pub name: u16,
    pub events: u32,
    children: u32,
    pub pending: Option<Pending>,
    pub site: u32,
    /// The source of the pending event's latest attempt, if it has been blocked.
    pub blocked_by: Option<Option<EventName>>,
    /// What has started or woken it, and whether that orders memory.
    pub woken_by: Option<(Source, bool)>,
    pub end: Option<Source>,
    /// The object of its latest event.
    pub object: Option<Key>,
    pub time: Instant,
    pub idle: Idle,
    /// The wake-ups that there had been in a queue as it last left that.
    pub wakes: u32,
    /// Its open promises.
    pub promises: Vec<EventName>,
}

fn child_name(parent: u16, ordinal: u32) -> u16 {
    let name = match u32::from(parent) {
        0 if ordinal < CHILDREN => 1 + ordinal,
        parent @ 1..=CHILDREN if ordinal < GRANDCHILDREN => {
            1 + CHILDREN + (parent - 1) * GRANDCHILDREN + ordinal
        }
        _ => (NAMES / 2 + FxBuildHasher.hash_one((parent, ordinal)) % (NAMES / 2)) as u32,
    };
    name as u16
}

#[derive(Default)]
pub struct Actors {
    slots: Vec<Actor>,
    /// While steered, the slots of the live ones in order of name, and the names that are taken.
    by_name: Vec<ThreadId>,
    names: FxHashSet<u16>,
}

impl Index<ThreadId> for Actors {
    type Output = Actor;

    fn index(&self, thread: ThreadId) -> &Actor {
        &self.slots[thread.index()]
    }
}

impl IndexMut<ThreadId> for Actors {
    fn index_mut(&mut self, thread: ThreadId) -> &mut Actor {
        &mut self.slots[thread.index()]
    }
}

impl Actors {
    pub fn begin_with(&mut self, main: ThreadId) {
        self.slots.resize_with(main.index() + 1, Actor::default);
        self.by_name.push(main);
    }

    pub fn by_name(&self) -> &[ThreadId] {
        &self.by_name
    }

    /// Adds a thread that is to follow `source`. Says whether its name is its own, if that `matters`.
    pub fn spawn(
        &mut self,
        parent: ThreadId,
        child: ThreadId,
        source: Source,
        matters: bool,
    ) -> bool {
        let parent = &mut self[parent];
        let name = child_name(parent.name, parent.children);
        parent.children = parent.children.wrapping_add(1);
        self.slots.resize_with(self.slots.len().max(child.index() + 1), Actor::default);
        let (pending, woken_by) = (Some(Pending::Wake), Some((source, true)));
        self[child] = Actor { name, pending, woken_by, time: source.time, ..Actor::default() };
        !matters || {
            self.by_name.insert(self.by_name.partition_point(|&it| self[it].name < name), child);
            self.names.insert(name)
        }
    }

    pub fn end(&mut self, thread: ThreadId, source: Source) {
        self[thread].end = Some(source);
        self.by_name.retain(|&other| other != thread);
    }

    /// The others, of which some may have ended.
    pub fn beside(&mut self, me: ThreadId) -> impl Iterator<Item = (ThreadId, &mut Actor)> {
        (0..).map(ThreadId).zip(&mut self.slots).filter(move |it| it.0 != me)
    }

    pub fn named(&self, name: u16) -> Option<&Actor> {
        self.slots.iter().find(|it| it.name == name)
    }

    /// Adds to some turns that are idle but for each other, until no thread has seen one from outside them.
    /// Says whether that can be done. It is so when `std::lock` backs off in two threads at once.
    pub fn close_turns(&self, turns: &mut Vec<(ThreadId, Range<u32>)>) -> bool {
        let sightings =
            turns.iter().flat_map(|(thread, turn)| self[*thread].idle.sightings_in(turn));
        let is_outside = |it: &Sighting| {
            !turns.iter().any(|(thread, turn)| *thread == it.by && turn.contains(&it.at))
        };
        let Some(Sighting { by, at, .. }) = sightings.into_iter().find(is_outside) else {
            return true;
        };
        let is_new = turns.iter().all(|it| it.0 != by);
        self[by].idle.cycles().iter().filter(|cycle| is_new && cycle.contains(&at)).any(|cycle| {
            turns.push((by, cycle.clone()));
            self.close_turns(turns) || turns.pop().is_none()
        })
    }
}
