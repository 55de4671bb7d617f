//! Load buffering. A thread makes an access early, as a *promise*, and *keeps* that when it comes to
//! the same access in its own order. On the way it may do only what a processor lets a store pass.
//!
//! What to promise comes from a *witness*: a scratch copy of the process, in which the thread runs on
//! alone. So no script can bring a value from thin air, however the program has changed since.

use bincode::{Decode, Encode};
use c11trace_format::promise::{OLDEST, Promise};
use c11trace_format::search::{Act, EventName};
use c11trace_format::{Age, EventId, Order, Pc, Span, ThreadId};
use c11trace_model::{Access, Intent, Pick};

use super::mode::{Mode, News};
use crate::execution::operation::{Operation, Step};
use crate::execution::scene::Scene;
use crate::platform::scratch::{self, Answer};

/// The most calls that a promised access is recorded with.
const MOST_CALLS: usize = 1024;

/// The alternative by which a seq_cst load only acquires. A witness needs its value, and no place in S.
pub const UNPLACED: u32 = u32::MAX;

/// An access as the witness made it.
#[derive(Clone, Encode, Decode)]
pub struct Witnessed {
    address: u64,
    size: u64,
    pub order: Order,
    /// The store that it read, with its value.
    pub read: Option<(Age, u128)>,
    pub written: Option<u128>,
    /// Its own place, and then its callers.
    pub stack: Vec<Pc>,
}

impl Witnessed {
    pub fn span(&self) -> Span {
        Span::new(self.address, self.size)
    }

    /// Whether an access to its bytes comes to the same.
    pub fn is_made_by(&self, span: Span, intent: Intent<'_>) -> bool {
        let found = self.read.map_or(0, |(_, value)| value);
        span == self.span()
            && self.read.is_none() == matches!(intent, Intent::Store(..))
            && intent.effect(found, || false) == (self.order, self.written)
    }
}

/// A promise that has yet to be kept.
pub struct Open {
    pub thread: ThreadId,
    pub event: EventId,
    pub access: Witnessed,
}

#[derive(Default)]
pub struct Promises {
    planned: Vec<Promise>,
    /// The earliest first.
    open: Vec<Open>,
}

impl Promises {
    pub fn new(planned: Vec<Promise>) -> Self {
        Self { planned, open: Vec::new() }
    }

    /// Whether they need to hear of every operation.
    pub fn are_active(&self) -> bool {
        !self.planned.is_empty() || !self.open.is_empty()
    }

    pub fn is_bound(&self, thread: ThreadId) -> bool {
        self.open.iter().any(|open| open.thread == thread)
    }

    /// The reads of a planned one that is due, and whether another is due with it.
    pub fn take_due(&mut self, is_due: impl Fn(&Promise) -> bool) -> Option<(Vec<Age>, bool)> {
        let due = self.planned.remove(self.planned.iter().position(&is_due)?);
        Some((due.reads, self.planned.iter().any(is_due)))
    }

    pub fn add(&mut self, open: Open) {
        self.open.push(open);
    }

    /// The one that the thread's access to these bytes has to keep, with its place among the thread's.
    pub fn owed(&self, thread: ThreadId, span: Span) -> Option<(usize, &Open)> {
        let own = self.open.iter().filter(|open| open.thread == thread);
        own.enumerate().find(|(_, open)| open.access.span().overlaps(span))
    }

    pub fn remove(&mut self, event: EventId) {
        self.open.retain(|open| open.event != event);
    }
}

/// The mode of the scratch copy. It takes no steps, so no other thread runs.
pub struct Witness {
    reads: std::vec::IntoIter<Age>,
    /// What the access under way is to read.
    age: Age,
    is_unplaced: bool,
    passed: Vec<Span>,
    answer: Answer,
}

impl Witness {
    pub fn new(reads: Vec<Age>, answer: Answer) -> Self {
        Self {
            reads: reads.into_iter(),
            age: Age(0),
            is_unplaced: false,
            passed: Vec::new(),
            answer,
        }
    }

    fn next_access(&mut self) {
        self.age = self.reads.next().unwrap_or_else(|| scratch::give_up());
    }
}

impl Mode for Witness {
    fn wants_all(&self) -> bool {
        true
    }

    fn announce(&mut self, operation: Operation, _: &mut Scene<'_>) -> Option<Step> {
        if operation.can_be_passed() { None } else { scratch::give_up() }
    }

    fn perform(&mut self, operation: Operation, scene: &mut Scene<'_>) -> u32 {
        self.next_access();
        if matches!(operation, Operation::Access(..)) {
            let pick = if self.age == OLDEST { Pick::Oldest } else { Pick::Exactly(self.age) };
            scene.threads.scheduler().prescribed.read = Some(pick);
        }
        self.is_unplaced = matches!(operation, Operation::Access(_, _, Act::Load(Order::SeqCst)));
        if self.is_unplaced { UNPLACED } else { 0 }
    }

    fn accessed(
        &mut self,
        (pc, span): (Pc, Span),
        made: Option<Access>,
        scene: &mut Scene<'_>,
    ) -> Option<EventName> {
        let Some(Access { order, value, age, written, .. }) = made else { scratch::give_up() };
        if age.is_some_and(|age| ![age, OLDEST].contains(&self.age)) {
            scratch::fail();
        }
        if self.reads.len() > 0 && !(age.is_some() && order.acquires()) {
            self.passed.push(span);
            return None;
        }
        let is_held_back =
            order.releases() || self.passed.iter().any(|passed| passed.overlaps(span));
        if self.reads.len() > 0 || span.size > 16 || is_held_back {
            scratch::give_up();
        }
        let order = if self.is_unplaced { Order::SeqCst } else { order };
        let stack =
            std::iter::once(pc).chain(scene.trace.calls().iter()).take(MOST_CALLS).collect();
        let (read, Span { address, size }) = (age.map(|age| (age, value)), span);
        let access = Witnessed { address, size, order, read, written, stack };
        let bytes = bincode::encode_to_vec(access, bincode::config::standard());
        self.answer.give(&bytes.unwrap_or_default())
    }

    fn hear(&mut self, news: News, _: &mut Scene<'_>) {
        if !news.can_be_passed() {
            scratch::give_up();
        }
    }

    fn is_due(&self, _: &Promise, _: &Scene<'_>) -> bool {
        false
    }
}
