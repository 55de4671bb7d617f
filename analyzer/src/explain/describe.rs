//! Puts threads, memory and events into words.

use std::collections::BTreeMap;

use c11trace_format::{EventId, Notice, Op, Quirk, Span};

use super::history::{StackedStep, Step, Thread};
use crate::names::{fitted, unqualified};
use crate::report::{Frame, Note, Site, Stack, Tone};
use crate::symbols::{Clues, Resolver, is_own, is_word, tokens};

/// The most characters in the name of a piece of memory.
const NAME_WIDTH: usize = 72;
/// How many accesses to one address are consulted for its field's name.
const MOST_CLUES: usize = 8;

/// What the writers of reports share.
pub struct Describer<'a> {
    pub resolver: Resolver<'a>,
    /// The events that the walks kept.
    pub steps: BTreeMap<EventId, StackedStep>,
    /// The names that the program gave its threads.
    pub names: BTreeMap<Thread, String>,
    /// For each kept event that touches a heap block, the event that allocated the block.
    pub blocks: BTreeMap<EventId, EventId>,
    /// The same for each address among such an event's values, and all those allocations in order.
    pub pointees: BTreeMap<(EventId, u64), EventId>,
    pub pointed_to: Vec<EventId>,
}

impl<'a> Describer<'a> {
    pub fn new(resolver: Resolver<'a>) -> Self {
        let (steps, names, blocks, pointees, pointed_to) = Default::default();
        Self { resolver, steps, names, blocks, pointees, pointed_to }
    }

    pub fn step(&self, event: EventId) -> Option<Step> {
        self.steps.get(&event).map(|stacked| stacked.step)
    }

    pub fn stack(&mut self, event: EventId) -> Stack {
        match self.steps.get(&event) {
            Some(stacked)
                if stacked.step.is_atomic()
                    || matches!(stacked.step.event.op, Op::Fence { .. }) =>
            {
                self.resolver.atomic_stack(&stacked.stack)
            }
            stacked => self.resolver.stack(stacked.map_or(&[], |stacked| &stacked.stack)),
        }
    }

    /// `T1`, `T1 (worker)` or `T0 (main)`.
    pub fn thread(&self, thread: Thread) -> String {
        match (self.names.get(&thread), thread.0) {
            (Some(name), number) => format!("T{number} ({name})"),
            (None, 0) => "T0 (main)".to_owned(),
            (None, number) => format!("T{number}"),
        }
    }

    /// `` `queue.slots[3]` `` or `` `name`+8 ``, for bytes inside a variable.
    pub fn variable(&mut self, span: Span) -> Option<String> {
        if let Some(number) = c11trace_format::descriptor_at(span.address) {
            return Some(format!("descriptor {number}"));
        }
        if let Some(state) = c11trace_format::HiddenState::at(span.address) {
            return Some(state.name().into());
        }
        self.resolver.member(span).map(quoted)
    }

    /// `` `Node::next` ``, for bytes of the block that `allocation` made and `accesses` touch.
    pub fn field(
        &mut self,
        allocation: EventId,
        span: Span,
        accesses: &[EventId],
    ) -> Option<String> {
        let block = self.step(allocation)?.span?;
        let first = self.step(*accesses.first()?)?;
        let sized = first.is_atomic()
            || matches!(first.event.op, Op::Read(_) | Op::Write(_) | Op::Free { .. });
        let line = |stack: &Stack| stack.user_frame()?.source_line().map(str::to_owned);
        let mut clues = Clues {
            block_size: block.size,
            offset: span.address.wrapping_sub(block.address),
            size: sized.then_some(span.size),
            allocation: line(&self.stack(allocation)).unwrap_or_default(),
            ..Clues::default()
        };
        for &event in accesses {
            let stack = self.stack(event);
            // Where a library or a free makes the access, the line only has the pointer that leads there.
            let is_free = self.step(event).is_some_and(|it| matches!(it.event.op, Op::Free { .. }));
            let is_lock = self
                .step(event)
                .is_some_and(|it| matches!(it.event.op, Op::Lock { .. } | Op::Unlock { .. }));
            clues.accesses.extend(line(&stack).filter(|_| is_lock || (is_own(&stack) && !is_free)));
            clues.functions.extend(stack.user_frame().map(Frame::bare_function));
        }
        self.resolver.field(allocation, span, first.event.pc, &clues).map(quoted)
    }

    /// The coroutine whose frame a block is.
    pub fn coroutine(&mut self, allocation: EventId) -> Option<String> {
        let (stack, pc) = (self.stack(allocation), self.step(allocation)?.event.pc);
        let frame = stack.0.iter().find(|it| !it.function.contains("operator new"))?;
        let asks = |word: &&str| *word == "new" || word.contains("alloc");
        let is_implicit = !tokens(frame.source_line().unwrap_or_default()).iter().any(asks);
        (is_implicit && self.resolver.is_coroutine(allocation, pc, &frame.function))
            .then(|| frame.bare_function())
    }

    /// What a step touches: a variable, a field on the heap, or else an address.
    pub fn memory_of(&mut self, step: &Step) -> String {
        let field = self.blocks.get(&step.id).copied().zip(step.span).and_then(|(block, span)| {
            let alike = |event: &EventId| self.step(*event).is_some_and(|it| it.span == step.span);
            let sharing =
                self.blocks.iter().filter(|(_, it)| **it == block).map(|(event, _)| *event);
            let accesses: Vec<EventId> = sharing.filter(alike).take(MOST_CLUES).collect();
            self.field(block, span, &accesses)
        });
        field.unwrap_or_else(|| {
            let memory = self.memory(step.span);
            let unnamed = step.is_atomic() && memory.starts_with("0x");
            match unnamed.then(|| receiver(self.stack(step.id).user_frame()?)).flatten() {
                Some(member) => format!("`{member}` at {memory}"),
                None => memory,
            }
        })
    }

    /// A variable, or else the address.
    pub fn memory(&mut self, span: Option<Span>) -> String {
        match span.filter(|span| span.address != 0) {
            None => "an object with no address".to_owned(),
            Some(span) => self.variable(span).unwrap_or_else(|| format!("{:#x}", { span.address })),
        }
    }

    /// An event as a site, labelled with its thread and what it did, then `more`.
    pub fn site(&mut self, event: EventId, more: &str) -> Site {
        let stack = self.stack(event);
        let through = stack.wrapper().map(|it| format!(" through `{}`", unqualified(&it.function)));
        let more = through.unwrap_or_default() + more;
        let label = match self.step(event) {
            Some(step) => format!("{} {}{more}", self.thread(step.thread), self.action(&step)),
            None => format!("event {}{more}", event.0),
        };
        Site { label, event: Some(event.0), stack, is_to_change: false }
    }

    /// Where each of these threads was started, given the events that started them.
    pub fn origins(&mut self, spawns: impl IntoIterator<Item = EventId>) -> Vec<Note> {
        let mut spawns: Vec<Step> = spawns.into_iter().filter_map(|id| self.step(id)).collect();
        spawns.sort_unstable_by_key(|step| step.id);
        spawns.dedup_by_key(|step| step.id);
        let origin = |step: Step| {
            let (child, parent) = (self.thread(step.child), self.thread(step.thread));
            let message = format!("{child} was started by {parent}");
            Note { tone: Tone::Aside, message, sites: vec![self.site(step.id, "")] }
        };
        spawns.into_iter().map(origin).collect()
    }

    /// What an event did, as a phrase that follows its thread's name.
    pub fn action(&mut self, step: &Step) -> String {
        let size = step.span.map_or(8, |span| span.size);
        let read = match step.read {
            None => "nothing".to_owned(),
            Some(read) if read.may_stand_in && read.thread == step.thread => {
                "its own value".to_owned()
            }
            Some(read) => self.value(read.value, step),
        };
        let (it, bytes) = (self.memory_of(step), bytes(size));
        match step.event.op {
            Op::Read(_) => format!("reads {bytes} at {it}"),
            Op::Write(_) => format!("writes {bytes} at {it}"),
            Op::Relaxed { writes: false, .. } => format!("loads from {it} (relaxed)"),
            Op::Relaxed { writes: true, .. } => format!("changes {it} atomically (relaxed)"),
            Op::Load { order, .. } => format!("loads {read} from {it} ({})", order.name()),
            Op::Store { order, value: new, .. } => {
                format!("stores {} to {it} ({})", self.value(new.0, step), order.name())
            }
            Op::Update { order, value: new, .. } => {
                format!(
                    "updates {it} from {read} to {} ({})",
                    self.value(new.0, step),
                    order.name()
                )
            }
            Op::Fence { order } => format!("runs a fence ({})", order.name()),
            Op::Location { .. } => format!("begins an atomic of {bytes} at {it}"),
            Op::Initial { value: first, .. } => {
                format!("finds {} in {it}", self.value(first.0, step))
            }
            Op::Inherit { .. } => format!("takes {it} over from an atomic of another size"),
            Op::Adopt { .. } | Op::Foreign { .. } => {
                format!("finds {it} written by uninstrumented code")
            }
            Op::Settle { .. } => format!("keeps only the last store to {it}"),
            Op::Bursts { begin: true } => "begins the long bursts".into(),
            Op::Bursts { begin: false } => "ends the long bursts".into(),
            Op::Prune { keep, .. } => format!("keeps the latest {keep} of the stores to {it}"),
            Op::Object { .. } => format!("begins to synchronise through {it}"),
            Op::Acquire { .. } => format!("acquires {it}"),
            Op::Release { .. } => format!("releases {it}"),
            Op::Lock { .. } => format!("locks {it}"),
            Op::Unlock { .. } => format!("unlocks {it}"),
            Op::Spawn { .. } => format!("starts {}", self.thread(step.child)),
            Op::Exit => "ends".to_owned(),
            Op::Join { .. } => format!("joins {}", self.thread(step.child)),
            Op::Alloc(_) => format!("allocates {bytes} at {it}"),
            Op::Free { .. } => format!("frees {bytes} at {it}"),
            Op::Fresh(_) => format!("gets {bytes} of new memory at {it}"),
            Op::Call => "enters a function".to_owned(),
            Op::Return { frames: 1 } => "returns".to_owned(),
            Op::Return { frames } => format!("leaves {frames} functions"),
            Op::Quirk(Quirk::SpuriousFailure) => "fails a weak compare-exchange spuriously".into(),
            Op::Quirk(Quirk::SpuriousWake) => "wakes with no notification".to_owned(),
            Op::Quirk(Quirk::WokeLater) => "wakes a waiter that came later than another".into(),
            Op::Quirk(Quirk::Step) => "begins a step".to_owned(),
            Op::Quirk(Quirk::TimedOut) => "times out".to_owned(),
            Op::Notice { notice, address, .. } => {
                action(notice, &self.memory(Some(Span::new(address.0, 1))))
            }
            Op::Hold { since, .. } => format!("holds the lock that it took in event {}", since.0),
            Op::Quirk(Quirk::Overtaken) => "has its store overwritten by an earlier one".to_owned(),
            Op::Quirk(Quirk::OthersHeld) => "waits, and the other threads are held".to_owned(),
            Op::Quirk(Quirk::Promise) => "makes its next access ahead of earlier ones".to_owned(),
            Op::Keep { promise } => {
                format!("comes to the access that it promised in event {}", promise.0)
            }
            Op::Insert { passed } => format!("goes back by {passed} in the seq_cst order"),
        }
    }
}

/// `tail` for `block->tail.load()`, if the frame points at that call.
fn receiver(frame: &Frame) -> Option<String> {
    let (before, after) =
        frame.source_line()?.split_at_checked(frame.column.checked_sub(1)? as usize)?;
    let (before, after) = (tokens(before), tokens(after));
    let name = match (&before[..], &after[..]) {
        // clang points at the method, and gcc at its bracket.
        ([.., name, "."], [_, "(", ..]) | ([.., name, ".", _], ["(", ..]) => name,
        ([.., "->" | ".", name], ["=", ..]) => name,
        _ => return None,
    };
    is_word(name).then(|| fitted(name, NAME_WIDTH))
}

fn quoted((name, offset): (String, u64)) -> String {
    match (fitted(&name, NAME_WIDTH), offset) {
        (name, 0) => format!("`{name}`"),
        (name, offset) => format!("`{name}`+{offset}"),
    }
}

pub fn bytes(size: u64) -> String {
    if size == 1 { "1 byte".to_owned() } else { format!("{size} bytes") }
}

/// What the thread did, as a phrase that follows its name. `it` is the lock or the like.
fn action(notice: Notice, it: &str) -> String {
    match notice {
        Notice::UnlockOfFree | Notice::UnlockOfAnothers | Notice::UnlockInWrongMode => {
            format!("unlocks {it}")
        }
        Notice::LockOfHeld => format!("gets {it} too"),
        Notice::DestroyOfHeld | Notice::DestroyOfAwaited => format!("destroys {it}"),
        Notice::UseOfDestroyed => format!("uses {it}"),
        Notice::JoinOfJoined => "joins or detaches a thread again".into(),
        Notice::LockStillHeld => "says that it holds no lock".into(),
        Notice::ThreadLeak => "exits with a thread not joined".into(),
        Notice::HandlerAllocates => "allocates or frees in a signal handler".into(),
        Notice::HandlerChangesErrno => "returns from this handler with errno changed".into(),
        Notice::AccessesIgnored => "begins to hide accesses by an annotation".into(),
        Notice::CallsUnseen => "runs where some system calls go unseen".into(),
        Notice::BusyLibrary => "has spent long in prebuilt code".into(),
        Notice::MayFailSpuriously => "has made a call that may fail for no reason".into(),
    }
}
