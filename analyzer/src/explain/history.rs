//! Walks a trace and resolves each event: which thread by order of creation, which store it read.
//!
//! Only events that [`check`](crate::check) accepted are walked, and less is kept for each location
//! and store than it kept, so its memory limit bounds this too.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use c11trace_format::{
    Age, Decoder, Event, EventId, LocationId, Op, Order, Pc, Span, ThreadId, Trace,
};

/// The most calls kept for a thread. The outermost are forgotten first.
const MOST_CALLS: usize = 2048;
/// How many later stores are searched for one with another value than the one read.
const MISSED_SEARCH: usize = 16;

/// A thread by order of creation, from 0 for the main thread. Unlike a slot, it is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Thread(pub u32);

/// A store that can be read.
#[derive(Clone, Copy, Debug)]
pub struct Store {
    /// The store, or for an initial value the event that started the location.
    pub event: EventId,
    pub thread: Thread,
    pub value: u64,
    /// Nothing for an initial value.
    pub order: Option<Order>,
    /// Its thread's latest release fence before it, or event 0, which orders nothing.
    pub fence: EventId,
    /// The first store of its chain of read-modify-writes.
    pub chain: EventId,
    /// See [`Step::is_early`].
    pub is_early: bool,
    /// Whether it is of a long burst, where it stands for any later ones of its thread that were folded away.
    pub may_stand_in: bool,
}

impl Store {
    /// Its event, unless it is an initial value.
    pub fn site(&self) -> Option<EventId> {
        self.order.map(|_| self.event)
    }
}

/// An event with what it refers to.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub id: EventId,
    pub event: Event,
    pub thread: Thread,
    /// The event that started the thread.
    pub born: Option<EventId>,
    /// The memory concerned.
    pub span: Option<Span>,
    /// The store that it read.
    pub read: Option<Store>,
    /// A store that ran after that one, with another value if there is one.
    pub missed: Option<Store>,
    /// The latest release of the object that it acquires, or the exit of the thread that it joins.
    pub source: Option<EventId>,
    /// The thread that it starts or joins.
    pub child: Thread,
    /// Whether it is before the end of S. For an access that is not seq_cst, whether its thread's
    /// latest seq_cst fence is.
    pub is_early: bool,
}

impl Step {
    pub fn is_atomic(&self) -> bool {
        matches!(
            self.event.op,
            Op::Relaxed { .. } | Op::Load { .. } | Op::Store { .. } | Op::Update { .. }
        )
    }
}

/// A step with its stack.
#[derive(Clone, Debug)]
pub struct StackedStep {
    pub step: Step,
    pub stack: Vec<Pc>,
    /// How many more times the thread did the same straight afterwards.
    pub repeats: u32,
}

/// The thread in a slot.
#[derive(Default)]
pub struct Slot {
    pub thread: Thread,
    pub born: Option<EventId>,
    /// Its latest two atomic stores, the later first.
    pub stores: [Option<(LocationId, EventId)>; 2],
    calls: VecDeque<Pc>,
    fence: EventId,
    /// Whether its next seq_cst event is inserted before the end of S, and whether its last fence was.
    is_inserting: bool,
    has_early_fence: bool,
    exit: Option<EventId>,
}

struct Location {
    span: Span,
    stores: VecDeque<Store>,
}

#[derive(Default)]
struct Object {
    address: u64,
    released: Option<EventId>,
    locked: Option<EventId>,
}

/// The state of a walk.
pub struct History {
    slots: Vec<Slot>,
    locations: Vec<Location>,
    objects: Vec<Object>,
    threads: u32,
    is_in_bursts: bool,
}

impl History {
    /// Shows `visit` each of the first `events` events, until it breaks off.
    pub fn walk(
        trace: &Trace<'_>,
        events: u64,
        mut visit: impl FnMut(&Step, &Self) -> ControlFlow<()>,
    ) -> Self {
        let mut history = Self {
            slots: vec![Slot::default()],
            locations: vec![],
            objects: vec![],
            threads: 1,
            is_in_bursts: false,
        };
        let (mut decoder, mut decoded) = (Decoder::default(), Vec::new());
        for chunk in &trace.chunks {
            let left = events.saturating_sub(chunk.first().0.into());
            if left == 0 {
                break;
            }
            // The check stops at any damage, and so does the list.
            drop(decoder.decode(chunk, &mut decoded));
            for (&event, id) in decoded.iter().take(left as usize).zip(chunk.first().0..) {
                let step = history.resolve(EventId(id), event);
                if visit(&step, &history).is_break() {
                    return history;
                }
                history.apply(&step);
            }
        }
        history
    }

    /// The thread that has this slot, or had it last.
    pub fn slot(&self, slot: ThreadId) -> Option<&Slot> {
        self.slots.get(slot.index())
    }

    /// The stack of the step being visited, innermost first.
    pub fn stack(&self, step: &Step) -> impl Iterator<Item = Pc> {
        let calls = self.slot(step.event.thread).map(|slot| slot.calls.iter().rev().copied());
        std::iter::once(step.event.pc).chain(calls.into_iter().flatten())
    }

    /// The step being visited, with as much of its stack as a report shows.
    pub fn stacked(&self, step: &Step) -> StackedStep {
        StackedStep { step: *step, stack: self.stack(step).take(64).collect(), repeats: 0 }
    }

    /// The addresses of the locks that are held, with the events that took them.
    pub fn locks(&self) -> impl Iterator<Item = (u64, EventId)> {
        self.objects.iter().filter_map(|object| Some((object.address, object.locked?)))
    }

    #[inline]
    fn resolve(&self, id: EventId, event: Event) -> Step {
        let slot = self.slot(event.thread);
        let mut step = Step {
            id,
            event,
            thread: slot.map_or(Thread(self.threads), |slot| slot.thread),
            born: slot.and_then(|slot| slot.born),
            span: None,
            read: None,
            missed: None,
            source: None,
            child: Thread(self.threads),
            is_early: slot.is_some_and(|slot| {
                if is_seq_cst(event.op) { slot.is_inserting } else { slot.has_early_fence }
            }),
        };
        match event.op {
            Op::Read(span) | Op::Write(span) | Op::Alloc(span) | Op::Fresh(span) => {
                step.span = Some(span);
            }
            Op::Free { span, .. } | Op::Relaxed { span, .. } => step.span = Some(span),
            Op::Location { address, size, .. } => {
                step.span = Some(Span::new(address.0, size.into()));
            }
            Op::Load { location, age, .. } | Op::Update { location, age, .. } => {
                if let Some(location) = self.locations.get(location.0 as usize) {
                    step.span = Some(location.span);
                    (step.read, step.missed) = location.read(age);
                }
            }
            Op::Store { location, .. }
            | Op::Initial { location, .. }
            | Op::Inherit { location, .. }
            | Op::Adopt { location, .. }
            | Op::Foreign { location }
            | Op::Settle { location, .. }
            | Op::Prune { location, .. } => {
                step.span = self.locations.get(location.0 as usize).map(|it| it.span);
            }
            Op::Object { address, .. } => step.span = Some(Span::new(address.0, 1)),
            Op::Acquire { object }
            | Op::Lock { object }
            | Op::Release { object }
            | Op::Unlock { object } => {
                if let Some(object) = self.objects.get(object.0 as usize) {
                    step.span = Some(Span::new(object.address, 1));
                    let acquires = matches!(event.op, Op::Acquire { .. } | Op::Lock { .. });
                    step.source = object.released.filter(|_| acquires);
                }
            }
            Op::Join { child } => {
                if let Some(child) = self.slot(child) {
                    (step.child, step.source) = (child.thread, child.exit);
                }
            }
            _ => {}
        }
        step
    }

    #[inline]
    fn apply(&mut self, step: &Step) {
        let Some(slot) = self.slots.get_mut(step.event.thread.index()) else { return };
        let (event, thread) = (step.id, step.thread);
        let store = Store {
            event,
            thread,
            value: 0,
            order: None,
            fence: slot.fence,
            chain: event,
            is_early: step.is_early,
            may_stand_in: self.is_in_bursts && step.is_atomic(),
        };
        if is_seq_cst(step.event.op) {
            slot.is_inserting = false;
        }
        match step.event.op {
            Op::Call => {
                if slot.calls.len() == MOST_CALLS {
                    slot.calls.pop_front();
                }
                slot.calls.push_back(step.event.pc);
            }
            Op::Return { frames } => {
                slot.calls.truncate(slot.calls.len().saturating_sub(frames as usize));
            }
            Op::Store { location, order, value } | Op::Update { location, order, value, .. } => {
                slot.stores = [Some((location, event)), slot.stores[0]];
                let chain = step.read.map_or(event, |read| read.chain);
                if let Some(location) = self.locations.get_mut(location.0 as usize) {
                    let store = Store { value: value.0, order: Some(order), chain, ..store };
                    if self.is_in_bursts {
                        location.stores.clear();
                    }
                    location.stores.push_back(store);
                }
            }
            Op::Insert { .. } => slot.is_inserting = true,
            Op::Fence { order: Order::SeqCst } => {
                (slot.fence, slot.has_early_fence) = (event, step.is_early)
            }
            Op::Fence { order } if order.releases() => slot.fence = event,
            Op::Exit => slot.exit = Some(event),
            Op::Spawn { child } => {
                let new = Slot { thread: step.child, born: Some(event), ..Slot::default() };
                place(&mut self.slots, child.index(), new);
                self.threads += 1;
            }
            Op::Location { location, address, size } => {
                let span = Span::new(address.0, size.into());
                let new = Location { span, stores: [store].into() };
                place(&mut self.locations, location.0 as usize, new);
            }
            Op::Initial { location, value } => {
                let location = self.locations.get_mut(location.0 as usize);
                if let Some(initial) = location.and_then(|it| it.stores.front_mut()) {
                    initial.value = value.0;
                }
            }
            Op::Prune { location, keep, .. } => {
                if let Some(Location { stores, .. }) = self.locations.get_mut(location.0 as usize) {
                    stores.drain(..stores.len().saturating_sub(keep as usize));
                }
            }
            Op::Settle { location, age } => {
                if let Some(location) = self.locations.get_mut(location.0 as usize) {
                    location.stores = location.read(age).0.into_iter().collect();
                }
            }
            Op::Bursts { begin } => self.is_in_bursts = begin,
            Op::Object { object, address } => {
                let new = Object { address: address.0, ..Object::default() };
                place(&mut self.objects, object.0 as usize, new);
            }
            op @ (Op::Lock { object } | Op::Unlock { object } | Op::Release { object }) => {
                let Some(object) = self.objects.get_mut(object.0 as usize) else { return };
                match op {
                    Op::Lock { .. } => object.locked = Some(event),
                    Op::Unlock { .. } => (object.locked, object.released) = (None, Some(event)),
                    _ => object.released = Some(event),
                }
            }
            _ => {}
        }
    }
}

impl Location {
    /// The store of that age, and one that the read thereby missed.
    #[inline]
    fn read(&self, age: Age) -> (Option<Store>, Option<Store>) {
        let Some(at) = self.stores.len().checked_sub(age.0 as usize + 1) else {
            return (None, None);
        };
        let read = self.stores[at];
        let later = || self.stores.range(at + 1..).take(MISSED_SEARCH);
        let missed = later().find(|store| store.value != read.value).or_else(|| later().next());
        (Some(read), missed.copied())
    }
}

#[inline]
pub fn is_seq_cst(op: Op) -> bool {
    matches!(
        op,
        Op::Load { order: Order::SeqCst, .. }
            | Op::Store { order: Order::SeqCst, .. }
            | Op::Update { order: Order::SeqCst, .. }
            | Op::Fence { order: Order::SeqCst }
    )
}

/// Puts `item` at an index that is in use or the next free one.
fn place<T>(all: &mut Vec<T>, index: usize, item: T) {
    if index == all.len() {
        all.push(item);
    } else if let Some(old) = all.get_mut(index) {
        *old = item;
    }
}
