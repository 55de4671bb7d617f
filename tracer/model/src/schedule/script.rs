//! Records the choices of an execution, and plays recorded ones back.
//!
//! A choice is tied to a thread's own progress and not to a global count, so the rest of a script
//! still means something when a choice is removed or the program changes a little.

use c11trace_format::search::MOST_EVENTS;
use c11trace_format::{Action, Age, Choice, Fidelity, ThreadId, limits};
use rustc_hash::FxHashMap;

use crate::memory::{Pick, Place};

/// Where a decision is met. See [`Choice`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Point {
    pub thread: u32,
    pub step: u32,
    pub decision: u32,
}

/// Answers to the next decisions, from a caller that works them out as it goes. Each is used once, and
/// recorded like any other choice.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prescription {
    /// Who runs. It must be runnable.
    pub thread: Option<ThreadId>,
    /// The store to read.
    pub read: Option<Pick>,
    /// How many events of S to pass.
    pub passed: u32,
    /// The alternative to take.
    pub alternative: u32,
}

/// The choices so far, up to as many as a script may have.
#[derive(Default)]
pub struct Recorder {
    choices: Vec<Choice>,
    is_closed: bool,
    /// Whether it began late, and so keeps the first choices of too many.
    is_of_stretch: bool,
}

impl Recorder {
    /// It records nothing until it is [opened](Self::open).
    pub fn of_stretch() -> Self {
        Self { choices: Vec::new(), is_closed: true, is_of_stretch: true }
    }

    pub fn open(&mut self) {
        self.is_closed = false;
    }

    #[inline(always)]
    pub fn is_open(&self) -> bool {
        !self.is_closed
    }

    #[inline]
    pub fn add(&mut self, Point { thread, step, decision }: Point, action: Action) {
        if self.is_open() {
            self.is_closed = self.choices.len() == limits::CHOICES;
            self.choices.extend(self.is_open().then_some(Choice {
                thread,
                step,
                decision,
                action,
            }));
        }
    }

    pub fn choices(&self) -> Option<Vec<Choice>> {
        (self.is_open() || self.is_of_stretch).then(|| self.choices.clone())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Missed,
    Taken,
    Refused,
}

struct Entry {
    index: u32,
    action: Action,
    fate: Fate,
}

/// A place in S, a hold, an interruption, the bursts and a promise share their point with another decision. They would otherwise renumber
/// the decisions of an access whose order is changed, and of older scripts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Topic {
    Decision,
    Place,
    Hold,
    Interruption,
    Bursts,
    Promise,
    Witness(u32),
}

/// Choices to take. Where there is none, or it does not fit, the plain course is taken.
pub struct Script {
    entries: FxHashMap<(Point, Topic), Entry>,
    /// How many promises are yet to come.
    promises: usize,
}

impl Script {
    pub fn new(choices: Vec<Choice>) -> Self {
        Self::resumed(choices, |_| false)
    }

    /// One of which some choices have been taken already.
    pub fn resumed(choices: Vec<Choice>, is_taken: impl Fn(&Choice) -> bool) -> Self {
        let entry = |(choice @ Choice { thread, step, decision, action }, index)| {
            let fate = if is_taken(&choice) { Fate::Taken } else { Fate::Missed };
            let topic = match action {
                Action::Insert(_) => Topic::Place,
                Action::Hold(_) => Topic::Hold,
                Action::Interrupt(_) => Topic::Interruption,
                Action::Bursts(_) => Topic::Bursts,
                Action::Promise(_) => Topic::Promise,
                Action::Witness(nth, _) => Topic::Witness(nth),
                _ => Topic::Decision,
            };
            ((Point { thread, step, decision }, topic), Entry { index, action, fate })
        };
        let promises = choices.iter().filter(|it| matches!(it.action, Action::Promise(_))).count();
        Self { entries: choices.into_iter().zip(0..).map(entry).collect(), promises }
    }

    fn take<T>(&mut self, point: Point, fits: impl FnOnce(Action) -> Option<T>) -> Option<T> {
        self.take_on((point, Topic::Decision), fits)
    }

    fn take_on<T>(
        &mut self,
        key: (Point, Topic),
        fits: impl FnOnce(Action) -> Option<T>,
    ) -> Option<T> {
        let entry = self.entries.get_mut(&key)?;
        fits(entry.action).inspect(|_| entry.fate = Fate::Taken)
    }

    /// `runnable` finds a thread by its order of creation.
    pub fn switch(
        &mut self,
        point: Point,
        runnable: impl FnOnce(u32) -> Option<ThreadId>,
    ) -> Option<ThreadId> {
        self.take(point, |action| match action {
            Action::Preempt(thread) | Action::Resume(thread) => runnable(thread),
            _ => None,
        })
    }

    #[inline(never)]
    pub fn pick(&mut self, point: Point) -> Pick {
        let age = |action| if let Action::Read(age) = action { Some(age) } else { None };
        self.take(point, age).map_or(Pick::Newest, Pick::Exactly)
    }

    pub fn did_read(&mut self, point: Point, allowed: bool) {
        self.refuse_unless(allowed, (point, Topic::Decision));
    }

    pub fn place(&mut self, point: Point) -> Place {
        let passed = |action| if let Action::Insert(passed) = action { Some(passed) } else { None };
        Place::Passing(self.take_on((point, Topic::Place), passed).unwrap_or(0))
    }

    pub fn did_place(&mut self, point: Point, inserted: bool) {
        self.refuse_unless(inserted, (point, Topic::Place));
    }

    /// The steps for which to hold other threads.
    pub fn hold(&mut self, point: Point) -> Option<u32> {
        let steps = |action| if let Action::Hold(steps) = action { Some(steps) } else { None };
        self.take_on((point, Topic::Hold), steps)
    }

    pub fn interrupts(&mut self, point: Point, events: u32) -> bool {
        let fits = |action| (action == Action::Interrupt(events)).then_some(());
        self.take_on((point, Topic::Interruption), fits).is_some()
    }

    /// Whether the long bursts begin or end here.
    pub fn bursts(&mut self, point: Point) -> Option<bool> {
        let begin = |action| if let Action::Bursts(begin) = action { Some(begin) } else { None };
        self.take_on((point, Topic::Bursts), begin)
    }

    pub fn awaits_promise(&self) -> bool {
        self.promises > 0
    }

    /// What the witness of a promise reads.
    pub fn promise(&mut self, point: Point) -> Option<Vec<Age>> {
        let fits = |action| match action {
            Action::Promise(passed) if (1..MOST_EVENTS as u32).contains(&passed) => Some(passed),
            _ => None,
        };
        let passed = self.take_on((point, Topic::Promise), fits)?;
        self.promises = self.promises.saturating_sub(1);
        let age = |action| if let Action::Witness(_, age) = action { Some(age) } else { None };
        Some(
            (0..=passed)
                .map(|nth| self.take_on((point, Topic::Witness(nth)), age).unwrap_or_default())
                .collect(),
        )
    }

    pub fn did_promise(&mut self, point: Point, is_made: bool) {
        self.refuse_unless(is_made, (point, Topic::Promise));
    }

    fn refuse_unless(&mut self, allowed: bool, key: (Point, Topic)) {
        if let (false, Some(entry)) = (allowed, self.entries.get_mut(&key)) {
            entry.fate = Fate::Refused;
        }
    }

    #[inline(never)]
    pub fn alternative(&mut self, point: Point, count: u32) -> u32 {
        let fits = |action| match action {
            Action::Other(taken) if taken < count => Some(taken),
            _ => None,
        };
        self.take(point, fits).unwrap_or(0)
    }

    pub fn fidelity(&self) -> Fidelity {
        let missed = self.entries.values().filter(|entry| entry.fate != Fate::Taken);
        match missed.min_by_key(|entry| entry.index) {
            None => Fidelity::Followed,
            Some(entry) if entry.fate == Fate::Refused => Fidelity::ReadRefused(entry.index),
            Some(entry) => Fidelity::Lost(entry.index),
        }
    }
}
