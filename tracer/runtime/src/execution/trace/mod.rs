//! What is written about the execution: each thread's events under its calls, less the plain accesses
//! that only repeat and what the program's annotations leave out.

pub mod annotations;
mod backlog;
pub mod calls;
mod folding;
pub mod recorder;
pub mod sink;

use std::mem::{forget, replace};

use c11trace_format::{Event, EventId, Notice, ObjectId, Op, Packed, Pc, Span, ThreadId, Value};
use rustc_hash::FxHashMap;

use super::key::Key;
use crate::platform::filter::Filter;
use annotations::{Annotations, Regions};
use backlog::Backlog;
pub use backlog::Taking;
use calls::CallStack;
use recorder::Recorder;

/// For a notice that refers to no earlier event.
pub const NO_EVENT: EventId = EventId(0);

/// What goes with a thread, or with a fiber of the program's own. It is boxed, so that a switch moves
/// one word.
#[derive(Default)]
struct Track {
    calls: CallStack,
    regions: Regions,
    /// The handle of the program's own fiber, or 0 before one is asked for.
    fiber: u64,
}

pub struct Trace {
    backlog: Backlog,
    filter: Filter,
    /// The thread whose events come next, and its track.
    thread: ThreadId,
    track: Box<Track>,
    /// Those of the others, by slot, and of the program's fibers that no thread runs.
    suspended: Vec<Option<Box<Track>>>,
    fibers: FxHashMap<u64, Box<Track>>,
    annotations: Annotations,
    /// Set for good by the first annotation that ignores anything, so that other programs pay one test.
    is_ignoring: bool,
    ignores_everything: bool,
    /// Whether the trace has been told that accesses are missing.
    has_declared: bool,
    /// Locks whose taking was not recorded, and whose release must not be.
    unrecorded_locks: Vec<Key>,
}

impl Trace {
    pub fn new(recorder: Recorder) -> Self {
        Self {
            backlog: Backlog::new(recorder),
            filter: Filter::default(),
            thread: ThreadId(0),
            track: Box::default(),
            suspended: vec![None],
            fibers: FxHashMap::default(),
            annotations: Annotations::default(),
            is_ignoring: false,
            ignores_everything: false,
            has_declared: false,
            unrecorded_locks: Vec::new(),
        }
    }

    /// Begins another trace, with the running thread as its main one.
    pub fn restart_in_fork(&mut self, recorder: Recorder) {
        forget((
            replace(&mut self.backlog, Backlog::new(recorder)),
            replace(&mut self.suspended, vec![None]),
        ));
        (self.thread, self.has_declared) = (ThreadId(0), false);
        self.unrecorded_locks.clear();
        self.track.calls.forget_recorded();
        self.filter.forget();
    }

    pub fn recorder(&mut self) -> &mut Recorder {
        self.backlog.recorder()
    }

    /// Writes out every event so far.
    pub fn flush(&mut self) {
        self.backlog.catch_up();
        self.recorder().flush();
    }

    /// Leaves out the events of a fold that is cut short. The trace is then the start of a replay's.
    pub fn drop_fold(&mut self) {
        self.backlog.drop_fold();
    }

    /// No later event makes an earlier one needless.
    pub fn end_fold(&mut self) {
        self.backlog.catch_up();
    }

    /// Gives up on a program that is over a limit.
    #[cold]
    pub fn refuse(&mut self, reason: String) {
        self.backlog.catch_up();
        self.recorder().refuse(reason);
    }

    /// Gives the events since the last call, if that had `goes_on` set. None of those is folded away.
    pub fn copy_events(&mut self, goes_on: bool) -> Vec<Event> {
        self.backlog.catch_up();
        self.recorder().copy_events(goes_on)
    }

    /// The long bursts begin or end.
    pub fn set_bursts(&mut self, begin: bool, folds: bool) {
        self.note_for(self.thread, Op::Bursts { begin });
        self.backlog.set_bursts(begin && folds);
    }

    /// The events so far, with those that were folded away.
    pub fn unfolded_events(&self) -> u64 {
        self.backlog.unfolded_events()
    }

    #[inline(always)]
    pub fn last_event(&mut self) -> EventId {
        self.backlog.last_event()
    }

    #[inline(always)]
    pub fn filter(&mut self) -> &mut Filter {
        &mut self.filter
    }

    pub fn annotations(&mut self) -> &mut Annotations {
        &mut self.annotations
    }

    #[inline(always)]
    pub fn thread(&self) -> ThreadId {
        self.thread
    }

    #[inline(always)]
    pub fn calls(&self) -> &CallStack {
        &self.track.calls
    }

    #[inline(always)]
    pub fn calls_mut(&mut self) -> &mut CallStack {
        &mut self.track.calls
    }

    pub fn calls_of(&self, thread: ThreadId) -> &CallStack {
        &self.suspended[thread.index()].as_ref().unwrap_or(&self.track).calls
    }

    pub fn spawn(&mut self, pc: Pc, child: ThreadId) {
        self.suspended.resize_with(self.suspended.len().max(child.index() + 1), || None);
        self.suspended[child.index()] = Some(Box::default());
        self.filter.forget();
        self.note(pc, Op::Spawn { child });
    }

    #[inline(always)]
    pub fn switch_to(&mut self, next: ThreadId) {
        self.backlog.switch_to(next);
        let track = self.suspended[next.index()].take().expect("it is suspended");
        self.suspended[self.thread.index()] = Some(replace(&mut self.track, track));
        self.thread = next;
        self.filter.forget();
    }

    /// Records an event of the running thread, under its call stack.
    #[inline(always)]
    pub fn record(&mut self, pc: Pc, op: Op) {
        if self.track.calls.has_changed() {
            self.record_calls();
        }
        self.backlog.push(pc, op);
    }

    /// Whether [`Self::append`] may take the place of [`Self::record`], for any event.
    #[inline(always)]
    pub fn is_ready(&self) -> bool {
        self.backlog.has_room() && !self.track.calls.has_changed() && !self.is_ignoring
    }

    /// Records an event with no call.
    #[inline(always)]
    pub fn append(&mut self, pc: Pc, op: Op) {
        self.backlog.append(Packed::new(pc, op));
    }

    /// Like [`Self::record`], but shares its code. It is for events that are not hot.
    #[inline(never)]
    pub fn note(&mut self, pc: Pc, op: Op) {
        self.record(pc, op);
    }

    /// Records an event whose place in the program does not matter.
    #[inline(always)]
    pub fn record_aside(&mut self, op: Op) {
        self.backlog.push(Pc(0), op);
    }

    /// The same for any thread, with code that is shared.
    #[inline(never)]
    pub fn note_for(&mut self, thread: ThreadId, op: Op) {
        let is_other = thread != self.thread;
        is_other.then(|| self.backlog.switch_to(thread));
        self.record_aside(op);
        is_other.then(|| self.backlog.switch_to(self.thread));
    }

    #[inline(never)]
    fn record_calls(&mut self) {
        let frames = self.track.calls.record_returns();
        if frames > 0 {
            self.backlog.push(Pc(0), Op::Return { frames });
        }
        while let Some(pc) = self.track.calls.record_call() {
            self.backlog.push(pc, Op::Call);
        }
    }

    /// Records a misuse or a hazard, which the analyzer then reports.
    #[cold]
    pub fn notice(&mut self, pc: Pc, notice: Notice, address: u64, earlier: EventId) {
        let (address, callers) = (Value(address), self.calls().digest());
        self.note(pc, Op::Notice { notice, address, earlier, callers });
    }

    /// Records the parts of a plain access that no annotation hides.
    #[inline(always)]
    pub fn record_access(&mut self, pc: Pc, span: Span, write: bool) {
        if self.is_ignoring {
            self.record_unless_ignored(pc, span, write);
        } else if write {
            self.record(pc, Op::Write(span));
        } else {
            self.record(pc, Op::Read(span));
        }
    }

    #[inline(never)]
    pub fn record_unless_ignored(&mut self, pc: Pc, span: Span, write: bool) {
        if !self.ignores_access(write) {
            for part in self.annotations.checked_parts(span) {
                self.note(pc, if write { Op::Write(part) } else { Op::Read(part) });
            }
        }
    }

    /// Records the taking of a lock, unless that is to be ignored.
    #[inline(always)]
    pub fn record_lock(&mut self, pc: Pc, key: Key, object: ObjectId) -> Option<Taking> {
        if self.ignores_sync() {
            self.unrecorded_locks.push(key);
            return None;
        }
        if self.track.calls.has_changed() {
            self.record_calls();
        }
        Some(self.backlog.push_lock(pc, object))
    }

    /// Records the release of a lock, unless its taking was ignored.
    #[inline(always)]
    pub fn record_unlock(&mut self, pc: Pc, key: Key, object: ObjectId) {
        match self.unrecorded_locks.iter().position(|&lock| lock == key) {
            Some(at) => _ = self.unrecorded_locks.swap_remove(at),
            None => self.record(pc, Op::Unlock { object }),
        }
    }

    /// The event that took a lock which is still held.
    pub fn event_of(&mut self, taking: Taking) -> EventId {
        self.backlog.event_of(taking)
    }

    #[inline(always)]
    pub fn ignores_sync(&self) -> bool {
        self.is_ignoring && self.track.regions.sync > 0
    }

    #[inline(always)]
    pub fn ignores_access(&self, write: bool) -> bool {
        let Regions { reads, writes, lock, .. } = &self.track.regions;
        self.is_ignoring
            && (self.ignores_everything || *lock > 0 || *if write { writes } else { reads } > 0)
    }

    /// Enters regions by a `change` of 1, or leaves them by -1.
    pub fn nest(&mut self, change: i32, depth: fn(&mut Regions) -> &mut u32) {
        let depth = depth(&mut self.track.regions);
        *depth = depth.saturating_add_signed(change);
        self.is_ignoring = true;
        // An ignored access must not make the next one look like a repeat.
        self.filter.forget();
    }

    /// Has the summary say that not every access was checked. `everything` turns all checks off or on.
    pub fn declare_ignoring(&mut self, pc: Pc, everything: Option<bool>) {
        if !replace(&mut self.has_declared, true) {
            self.notice(pc, Notice::AccessesIgnored, 0, NO_EVENT);
        }
        self.ignores_everything = everything.unwrap_or(self.ignores_everything);
        self.nest(0, |regions| &mut regions.sync);
    }

    /// The program's own fiber that is running. A thread starts as one.
    pub fn fiber(&mut self) -> u64 {
        if self.track.fiber == 0 {
            self.track.fiber = self.annotations.new_handle();
        }
        self.track.fiber
    }

    pub fn switch_to_fiber(&mut self, next: u64) {
        let mut other = self.fibers.remove(&next).unwrap_or_default();
        self.track.calls.swap_frames(&mut other.calls);
        std::mem::swap(&mut self.track.regions, &mut other.regions);
        self.fibers.insert(replace(&mut self.track.fiber, next), other);
    }

    pub fn end_fiber(&mut self, fiber: u64) {
        self.fibers.remove(&fiber);
    }
}
