//! Puts threads, memory and events into words.

use std::collections::BTreeMap;

use c11trace_format::{EventId, Op, Quirk, Span};

use super::history::{StackedStep, Step, Thread};
use crate::report::{Note, Site, Stack, Tone};
use crate::symbols::Resolver;

/// What the writers of reports share.
pub struct Describer<'a> {
    pub resolver: Resolver<'a>,
    /// The events that the walks kept.
    pub steps: BTreeMap<EventId, StackedStep>,
    /// The names that the program gave its threads.
    pub names: BTreeMap<Thread, String>,
}

impl<'a> Describer<'a> {
    pub fn new(resolver: Resolver<'a>) -> Self {
        Self { resolver, steps: BTreeMap::new(), names: BTreeMap::new() }
    }

    pub fn step(&self, event: EventId) -> Option<Step> {
        self.steps.get(&event).map(|stacked| stacked.step)
    }

    pub fn stack(&mut self, event: EventId) -> Stack {
        self.resolver.stack(self.steps.get(&event).map_or(&[], |stacked| &stacked.stack))
    }

    /// `T1`, `T1 (worker)` or `T0 (main)`.
    pub fn thread(&self, thread: Thread) -> String {
        match (self.names.get(&thread), thread.0) {
            (Some(name), number) => format!("T{number} ({name})"),
            (None, 0) => "T0 (main)".to_owned(),
            (None, number) => format!("T{number}"),
        }
    }

    /// `` `name` `` or `` `name`+8 ``, for an address inside a variable.
    pub fn variable(&mut self, address: u64) -> Option<String> {
        if let Some(number) = c11trace_format::descriptor_at(address) {
            return Some(format!("descriptor {number}"));
        }
        let variable = self.resolver.variable(address)?;
        Some(match address.wrapping_sub(variable.address) {
            0 => format!("`{}`", variable.name),
            offset => format!("`{}`+{offset}", variable.name),
        })
    }

    /// A variable, or else the address.
    pub fn memory(&mut self, span: Option<Span>) -> String {
        match span.map_or(0, |span| span.address) {
            0 => "an object with no address".to_owned(),
            address => self.variable(address).unwrap_or_else(|| format!("{address:#x}")),
        }
    }

    /// An event as a site, labelled with its thread and what it did, then `more`.
    pub fn site(&mut self, event: EventId, more: &str) -> Site {
        let label = match self.step(event) {
            Some(step) => format!("{} {}{more}", self.thread(step.thread), self.action(&step)),
            None => format!("event {}{more}", event.0),
        };
        Site { label, event: Some(event.0), stack: self.stack(event) }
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
        let read = step.read.map_or_else(|| "nothing".to_owned(), |read| value(read.value, size));
        let (it, bytes) = (self.memory(step.span), bytes(size));
        match step.event.op {
            Op::Read(_) => format!("reads {bytes} at {it}"),
            Op::Write(_) => format!("writes {bytes} at {it}"),
            Op::Load { order, .. } => format!("loads {read} from {it} ({})", order.name()),
            Op::Store { order, value: new, .. } => {
                format!("stores {} to {it} ({})", value(new.0, size), order.name())
            }
            Op::Update { order, value: new, .. } => {
                format!("updates {it} from {read} to {} ({})", value(new.0, size), order.name())
            }
            Op::Fence { order } => format!("runs a fence ({})", order.name()),
            Op::Location { .. } => format!("begins an atomic of {bytes} at {it}"),
            Op::Initial { value: first, .. } => format!("finds {} in {it}", value(first.0, size)),
            Op::Inherit { .. } => format!("takes {it} over from an atomic of another size"),
            Op::Foreign { .. } => format!("finds {it} written by uninstrumented code"),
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
            Op::Quirk(Quirk::TimedOut) => "times out".to_owned(),
            Op::Notice { notice, address, .. } => {
                super::notices::action(notice, &self.memory(Some(Span::new(address.0, 1))))
            }
            Op::Hold { since, .. } => format!("holds the lock that it took in event {}", since.0),
            Op::Quirk(Quirk::OthersHeld) => "waits, and the other threads are held".to_owned(),
            Op::Insert { passed } => format!("goes back by {passed} in the seq_cst order"),
        }
    }
}

/// A trace holds no types, so this guesses: small numbers in decimal, signed from 4 bytes up, and
/// the rest, which are mostly pointers, in hexadecimal.
pub fn value(bits: u64, size: u64) -> String {
    let signed = if size == 4 { i64::from(bits as i32) } else { bits as i64 };
    if signed.unsigned_abs() < 1 << 24 { signed.to_string() } else { format!("{bits:#x}") }
}

pub fn bytes(size: u64) -> String {
    if size == 1 { "1 byte".to_owned() } else { format!("{size} bytes") }
}

/// A stack's place in the source, for an identity, and its function, for an outline. Folders are
/// left out, since they differ from one machine to the next.
pub fn signature(stack: &Stack) -> (String, String) {
    let Some(frame) = stack.user_frame() else { return Default::default() };
    let function = match &*frame.function {
        "" => format!(
            "{}+{:#x}",
            frame.module,
            if frame.module.is_empty() { 0 } else { frame.offset }
        ),
        name => name.to_owned(),
    };
    match frame.line {
        0 => (function.clone(), function),
        line => (format!("{}:{line}", frame.file_name()), function),
    }
}
