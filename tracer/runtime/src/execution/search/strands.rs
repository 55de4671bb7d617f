//! What the search knows of each thread, and the events that begin and end threads.

use std::hash::BuildHasher;

use c11trace_format::ThreadId;
use c11trace_format::search::{Act, EventName, Omission, Stop};
use c11trace_model::Kind;
use rustc_hash::FxBuildHasher;

use super::idle::Idle;
use super::{Pending, Source};
use crate::execution::time::Instant;
use crate::execution::{Entry, Execution, Key, heap};

/// So many children of the main thread, and so many of each of those, have names kept for them. The
/// rest draw theirs from the upper half.
const CHILDREN: u32 = 63;
const GRANDCHILDREN: u32 = 7;
const NAMES: u64 = heap::LANES as u64 / 2;

#[derive(Default)]
pub struct Strand {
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

impl Execution {
    /// An event that another thread is to follow.
    fn signal(&mut self) -> Source {
        self.strand().idle.forget();
        let name = self.search.add_event(self.me, Act::Signal, |_| {});
        Source { name, time: self.clock.now() }
    }

    fn follow_event(&mut self, source: Source, acquires: bool) {
        self.strand().idle.forget();
        self.catch_up(source.time);
        let describe = |event: &mut super::Logged| event.source = Some(source.name);
        self.search.add_event(self.me, Act::Follow { acquires }, describe);
    }

    /// Says whether the running thread had been woken.
    pub(super) fn follow_waker(&mut self) -> bool {
        let woken = self.strand().woken_by.take();
        woken.map(|(source, acquires)| self.follow_event(source, acquires)).is_some()
    }

    #[cold]
    pub(in crate::execution) fn spawn_strand(&mut self, child: ThreadId) {
        if !self.search.is_on {
            self.search.is_on = true;
            self.search.strands.resize_with(self.me.index() + 1, Strand::default);
            self.search.by_name.push(self.me);
            self.start_own_clocks();
            heap::use_lane(Some(0));
        }
        let parent = self.strand();
        let name = child_name(parent.name, parent.children);
        parent.children = parent.children.wrapping_add(1);
        let woken_by = Some((self.signal(), true));
        let (search, time) = (&mut self.search, self.clock.now());
        search.unjoined = search.unjoined.saturating_add(1);
        search.strands.resize_with(search.strands.len().max(child.index() + 1), Strand::default);
        search.strands[child.index()] =
            Strand { name, pending: Some(Pending::Wake), woken_by, time, ..Strand::default() };
        if search.is_steered() {
            let at = search.by_name.partition_point(|it| search.strands[it.index()].name < name);
            search.by_name.insert(at, child);
            if !search.names.insert(name) {
                self.give_up_steering(Omission::Size);
            }
        }
    }

    #[cold]
    pub(in crate::execution) fn begin_strand(&mut self) {
        (self.strand().pending, self.search.turn) = (None, None);
        self.restore_own_clock();
        self.follow_waker();
    }

    #[cold]
    pub(in crate::execution) fn end_strand(&mut self) {
        let (me, end) = (self.me, self.signal());
        self.strand().end = Some(end);
        self.search.by_name.retain(|&thread| thread != me);
    }
}

impl Entry {
    /// The step before a join that waits for as long as it takes.
    #[cold]
    pub fn step_to_join(&mut self, handle: u64, child: ThreadId) {
        self.announce(Kind::Sync, handle, Pending::Join(child));
        self.search.unjoined = self.search.unjoined.saturating_sub(1);
        if let Some(end) = self.search.strands[child.index()].end {
            self.follow_event(end, true);
        }
    }

    /// The step before the running thread goes on from a wait. Says whether it has been woken.
    #[cold]
    pub fn step_to_wake(&mut self, key: Key) -> bool {
        self.announce(Kind::Sync, key.address(), Pending::Wake);
        self.follow_waker()
    }

    /// Comes as the program exits. The threads that it has not joined first get as far as they can.
    pub fn step_to_exit(&mut self) {
        if self.search.is_on && self.clock.alarms().next().is_some() {
            self.omit(Omission::Timer);
        }
        if self.search.unjoined > 0 {
            let caller = std::mem::take(&mut self.caller);
            self.announce(Kind::Sync, 0, Pending::Exit);
            self.caller = caller;
        } else if let Some(log) = self.search.open_log() {
            log.stop = Stop::Exit;
        }
    }
}
