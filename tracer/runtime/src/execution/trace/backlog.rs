//! The events that the hooks have left, on their way to the [`Recorder`].
//!
//! A hook only appends four words. Folding and encoding take them by the batch, in loops that keep their
//! state in registers and overlap their cache misses.

use c11trace_format::{Encoder, EventId, Gist, ObjectId, Op, Packed, Pc, ThreadId};

use super::folding::Folding;
use super::recorder::Recorder;

/// An event that took a lock. Within a fold it has no number yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taking {
    Numbered(EventId),
    LatestOf(ObjectId),
}

/// Numbers the takings of locks that went into folds, as they come out.
#[derive(Default)]
struct Takings {
    /// By object, the latest.
    events: Vec<EventId>,
    /// Whether any has yet to come out.
    are_awaited: bool,
}

impl Takings {
    fn pass(&mut self, events: &[Packed], recorder: &mut Recorder) {
        let mut next = recorder.events() as u32;
        for event in &events[..if self.are_awaited { events.len() } else { 0 }] {
            if let Gist::Lock(ObjectId(object)) = event.gist() {
                self.events.resize(self.events.len().max(object as usize + 1), EventId(0));
                self.events[object as usize] = EventId(next);
            }
            next += u32::from(!event.is_switch());
        }
        recorder.extend(events);
    }
}

pub struct Backlog {
    /// Those up to `length` count.
    events: Box<[Packed; Encoder::BATCH]>,
    length: usize,
    /// The length at which they are passed on.
    full_at: usize,
    /// How many of them are changes of thread.
    switches: usize,
    /// The events that have been passed on, or folded away.
    passed: u64,
    folding: Option<Box<Folding>>,
    takings: Takings,
    /// Whether long bursts are under way, and may be folded.
    is_in_bursts: bool,
    recorder: Recorder,
}

impl Backlog {
    pub fn new(recorder: Recorder) -> Self {
        Self {
            events: vec![Packed::default(); Encoder::BATCH].try_into().expect("it has that length"),
            length: 0,
            full_at: if recorder.counts_each_event() { 1 } else { Encoder::BATCH },
            switches: 0,
            passed: 0,
            folding: None,
            takings: Takings::default(),
            is_in_bursts: false,
            recorder,
        }
    }

    /// Whether an event can be [appended](Self::append).
    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.length + 1 < self.full_at
    }

    #[inline(always)]
    pub fn append(&mut self, event: Packed) {
        self.events[self.length % Encoder::BATCH] = event;
        self.length += 1;
    }

    #[inline(always)]
    fn push_packed(&mut self, event: Packed) {
        self.append(event);
        if self.length >= self.full_at {
            self.pass_on();
        }
    }

    #[inline(always)]
    pub fn push(&mut self, pc: Pc, op: Op) {
        self.push_packed(Packed::new(pc, op));
    }

    #[inline(always)]
    pub fn switch_to(&mut self, thread: ThreadId) {
        self.switches += 1;
        self.push_packed(Packed::switch(thread));
    }

    #[inline(always)]
    fn is_folding(&self) -> bool {
        self.is_in_bursts && !self.recorder.is_copying()
    }

    #[inline(never)]
    fn pass_on(&mut self) {
        let (is_folding, events) = (self.is_folding(), &self.events[..self.length]);
        self.passed += (self.length - self.switches) as u64;
        (self.length, self.switches) = (0, 0);
        self.recorder.note_work(events.len());
        if is_folding {
            let folding = self.folding.get_or_insert_default();
            folding.take(events, &mut |kept| self.takings.pass(kept, &mut self.recorder));
            self.takings.are_awaited &= !folding.rests_for(1);
        } else {
            self.recorder.extend(events);
        }
    }

    /// Passes on every event so far.
    #[inline(never)]
    pub fn catch_up(&mut self) {
        self.pass_on();
        if let (true, Some(folding)) = (self.is_folding(), &mut self.folding) {
            folding.end_fold(&mut |kept| self.takings.pass(kept, &mut self.recorder));
        }
    }

    pub fn drop_fold(&mut self) {
        self.pass_on();
        self.folding = None;
    }

    /// Says whether long bursts are to be folded from now on.
    pub fn set_bursts(&mut self, is_in_bursts: bool) {
        self.catch_up();
        self.is_in_bursts = is_in_bursts;
    }

    /// The recorder, which may lack the latest events.
    #[inline(always)]
    pub fn recorder(&mut self) -> &mut Recorder {
        &mut self.recorder
    }

    /// The events so far, with those that were folded away.
    pub fn unfolded_events(&self) -> u64 {
        self.passed + (self.length - self.switches) as u64
    }

    /// Whether the next event, or one before it, may be held back in a fold.
    #[inline(always)]
    fn may_hold_back(&self) -> bool {
        self.is_folding() && !self.folding.as_ref().is_some_and(|it| it.rests_for(self.length + 1))
    }

    /// Records the taking of a lock.
    #[inline(always)]
    pub fn push_lock(&mut self, pc: Pc, object: ObjectId) -> Taking {
        let is_held_back = self.may_hold_back();
        let next = EventId(self.next_event());
        self.takings.are_awaited |= is_held_back;
        self.push(pc, Op::Lock { object });
        if is_held_back { Taking::LatestOf(object) } else { Taking::Numbered(next) }
    }

    /// The event of a lock that is still held. That ends any fold.
    pub fn event_of(&mut self, taking: Taking) -> EventId {
        self.catch_up();
        match taking {
            Taking::Numbered(event) => event,
            Taking::LatestOf(object) => self.takings.events[object.0 as usize],
        }
    }

    #[inline(always)]
    fn next_event(&self) -> u32 {
        (self.recorder.events() + (self.length - self.switches) as u64) as u32
    }

    /// The number of the event that was recorded last. That ends any fold.
    #[inline(always)]
    pub fn last_event(&mut self) -> EventId {
        if self.may_hold_back() {
            self.catch_up();
        }
        EventId(self.next_event().saturating_sub(1))
    }
}
