//! Notes on how a finding came about: stale reads, quirks and the ordering that was missing.

use std::collections::BTreeSet;

use c11trace_format::{EventId, Op, Order, Preemption, Quirk, Wrapping};

use super::anomalies::Anomaly;
use super::describe::Describer;
use super::history::{Step, Store, Thread, is_seq_cst};
use super::missing_edges::{MissingEdge, Path, PathSearch, StoreBuffering};
use super::remedies::CallSites;
use crate::language::Language;
use crate::report::{Frame, Note, Relation, Remedy, Site, Tone};
use crate::symbols::Hook;

/// The most that a note shows.
pub const MOST_PREEMPTIONS: usize = 4;

/// How much there is to show that an anomaly is a cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// The finding goes when a replay takes it away.
    Tested,
    /// It is a read of the finding's own memory.
    Tied,
    /// It came before the finding. It gets a note, and no help.
    Candidate,
    /// It probably does not matter, and gets one line.
    Background,
}

/// An anomaly, and for a stale read the search from the store that it missed.
pub struct Cause {
    step: Step,
    weight: Weight,
    passing: Option<(EventId, Step)>,
    pub search: Option<PathSearch>,
}

impl Cause {
    pub fn new(&Anomaly { step, stores, passing, .. }: &Anomaly, weight: Weight) -> Self {
        Self {
            step,
            weight,
            passing,
            search: step.missed.map(|missed| PathSearch::stale(missed.event, step.id, stores)),
        }
    }

    /// The events that its notes name.
    pub fn events(&self) -> Vec<EventId> {
        let stores = [self.step.read, self.step.missed].into_iter().flatten();
        let mut events: Vec<EventId> = stores.filter_map(|store| store.site()).collect();
        events.push(self.step.id);
        if let Some((store, load)) = self.passing {
            events
                .extend([store, load.id].into_iter().chain(load.read.and_then(|read| read.site())));
        }
        events.extend(self.helpful_search().into_iter().flat_map(events_of));
        events
    }

    pub fn op(&self) -> Op {
        self.step.event.op
    }

    pub fn is_tested(&self) -> bool {
        self.weight == Weight::Tested
    }

    /// Whether it is a read that no interleaving of the threads accounts for, as far as is known.
    pub fn shows_missing_order(&self) -> bool {
        self.search.as_ref().is_some_and(|it| it.path.is_some() || it.store_buffering.is_some())
    }

    fn helpful_search(&self) -> Option<&PathSearch> {
        self.search.as_ref().filter(|_| matches!(self.weight, Weight::Tested | Weight::Tied))
    }

    /// The edges whose absence let a read be stale that the finding is known to need.
    pub fn tested_path(&self) -> Option<Path> {
        let path = self.search.as_ref().filter(|_| self.is_tested())?.path;
        path.filter(|_| !self.read_the_winner())
    }

    /// The orders that its help asks for.
    pub fn remedy(&self, describer: &mut Describer<'_>) -> Remedy {
        let Some((search, missed)) = self.helpful_search().zip(self.step.missed) else {
            return Remedy::new();
        };
        let mut sites = CallSites::default();
        match (search.path, search.store_buffering) {
            (Some(path), _) => sites.remedy(path, describer),
            (None, Some(StoreBuffering { store, load })) => sites.raising(
                [missed.event, load, store, self.step.id].map(|it| (it, Order::SeqCst)),
                describer,
            ),
            (None, None) => Remedy::new(),
        }
    }

    /// Whether the read's store won in modification order over one that ran after it.
    fn read_the_winner(&self) -> bool {
        self.search
            .as_ref()
            .and_then(|it| it.path)
            .is_some_and(|path| path.missing_edges().next().is_none())
    }

    /// How the store that was not read stands to the read.
    pub fn edge(&self) -> Option<(EventId, EventId, Relation)> {
        let (read, missed) = self.step.read.zip(self.step.missed)?;
        Some(if self.read_the_winner() {
            (missed.event, read.event, Relation::ModificationOrder)
        } else {
            (missed.event, self.step.id, Relation::Missed)
        })
    }
}

/// The events that a search's advice names.
fn events_of(search: &PathSearch) -> Vec<EventId> {
    match (search.path, search.store_buffering) {
        (Some(path), _) => path.events().collect(),
        (None, Some(StoreBuffering { store, load })) => vec![store, load],
        (None, None) => Vec::new(),
    }
}

impl Describer<'_> {
    /// A note for each cause, then the advice that they lead to, each piece once.
    pub fn causes(&mut self, causes: &[Cause]) -> Vec<Note> {
        let (mut notes, mut advice) = (Vec::new(), Vec::new());
        for cause in causes {
            let step = &cause.step;
            let mut note = match (step.event.op, step.read.zip(step.missed)) {
                (Op::Quirk(Quirk::Promise), _) => {
                    let Some((store, load)) = cause.passing else { continue };
                    advice.extend(cause.is_tested().then(|| self.advice_on_passing(store)));
                    self.load_buffering(store, &load)
                }
                (Op::Quirk(quirk), _) => self.quirk(step, quirk),
                (_, Some((read, missed))) => {
                    let search = cause.helpful_search();
                    advice
                        .extend(search.and_then(|it| self.advice_on_stale_read(step, missed, it)));
                    self.stale_read(cause, read, missed)
                }
                _ => continue,
            };
            if cause.weight == Weight::Background {
                note.sites.truncate(1);
                (note.tone, note.message) =
                    (Tone::Aside, format!("perhaps unrelated: {}", note.message));
            }
            notes.push(note);
        }
        let mut given = BTreeSet::new();
        notes.extend(advice.into_iter().filter(|note: &Note| {
            let places = note.sites.iter().map(|it| it.stack.user_frame().map(Frame::place));
            given.insert(BTreeSet::from_iter(places))
        }));
        let has = |weight| causes.iter().any(|cause| cause.weight == weight);
        let standing = if has(Weight::Tested) {
            Some("each cause above was tested: without it, the replay does not fail")
        } else {
            let any = has(Weight::Tied) || has(Weight::Candidate);
            any.then_some(
                "the causes above are candidates; `c11run --replay` tests them where it can",
            )
        };
        notes.extend(standing.map(|it| Note::new(Tone::Aside, it)));
        notes
    }

    pub fn preemptions(&mut self, preemptions: &[Preemption]) -> Note {
        let site = |Preemption { thread, by, stack }: &Preemption| {
            let [thread, by] = [thread, by].map(|&number| self.thread(Thread(number)));
            let label = format!("{thread} is preempted before this, and {by} runs");
            Site { label, stack: self.resolver.atomic_stack(stack), ..Site::default() }
        };
        let sites = Vec::from_iter(preemptions.iter().take(MOST_PREEMPTIONS).map(site));
        let count =
            if sites.len() == 1 { "this preemption" } else { "these preemptions, in order" };
        Note { tone: Tone::Cause, message: format!("it needs no stale read, only {count}"), sites }
    }

    /// The stores and loads of a path, with the orders that they need. `aim` ends the sentence.
    pub fn missing_ordering(&mut self, path: Path, aim: &str) -> Option<Note> {
        let missing_edges: Vec<MissingEdge> = path.missing_edges().collect();
        let subject = match missing_edges.len() {
            0 => return None,
            1 => "this load reads from this store but does not synchronise with it; if it did,",
            _ => {
                "these loads read from these stores but do not synchronise with them; if they did,"
            }
        };
        let mut sites = Vec::new();
        for edge in missing_edges {
            sites.extend([
                self.end_of_edge(edge.store, Order::Release, edge.needs_release),
                self.end_of_edge(edge.load, Order::Acquire, edge.needs_acquire),
            ]);
        }
        Some(Note { tone: Tone::Help, message: format!("{subject} {aim}"), sites })
    }

    fn end_of_edge(&mut self, event: EventId, needed: Order, lacking: bool) -> Site {
        if !lacking {
            let own = match self.step(event).map(|step| step.event.op) {
                Some(
                    Op::Load { order, .. } | Op::Store { order, .. } | Op::Update { order, .. },
                ) => order,
                _ => needed,
            };
            let how = if own.with(needed) == own { "" } else { " with its fence" };
            return self.site(event, &format!(", which is enough{how}"));
        }
        let stronger = match self.step(event).map(|step| step.event.op) {
            Some(Op::Update { order, .. }) => order.with(needed),
            _ => needed,
        };
        let side = if needed == Order::Acquire { "after" } else { "before" };
        let language = Language::of(&self.stack(event));
        let stronger = language.order(stronger);
        let fence = format!("put {} {side} it", language.fence(needed));
        // A wrapper's own order is shared by all its callers.
        let hook = self.steps.get(&event).and_then(|it| self.resolver.hook(it.step.event.pc));
        let has_failed = self.step(event).is_some_and(|it| matches!(it.event.op, Op::Load { .. }));
        let advice = match self.stack(event).wrapper().map(|frame| frame.wrapping) {
            _ if hook == Some(Hook::SystemCall) => format!(": {fence}"),
            None | Some(Wrapping::TakesOrder)
                if has_failed && hook == Some(Hook::CompareExchange) =>
            {
                format!(": make its order on failure {stronger}, or {fence}")
            }
            Some(Wrapping::FixedOrder) => format!(": {fence}, or make this one call {stronger}"),
            _ => format!(": make it {stronger}, or {fence}"),
        };
        Site { is_to_change: true, ..self.site(event, &advice) }
    }

    fn stale_read(&mut self, cause: &Cause, read: Store, missed: Store) -> Note {
        let step = &cause.step;
        let (who, it) = (self.thread(step.thread), self.memory_of(step));
        let (old, new) = (self.value(read.value, step), self.value(missed.value, step));
        let (message, fate) = if cause.read_the_winner() {
            let message = format!(
                "{who} read {old} from {it}: the store of {new} ran later, but came earlier in \
                 modification order"
            );
            (message, ": the store that was overwritten")
        } else {
            let initial = if read.order.is_none() { "the initial " } else { "" };
            let message =
                format!("stale read: {who} read {initial}{old} from {it} and missed {new}");
            (message, ": the store that was missed")
        };
        let early = if step.is_early {
            Some(if is_seq_cst(step.event.op) {
                "the read"
            } else {
                "the seq_cst fence before the read"
            })
        } else {
            (missed.is_early && missed.order == Some(Order::SeqCst)).then_some("that store")
        };
        let message = early.into_iter().fold(message, |message, what| {
            format!("{message}; {what} came earlier in the seq_cst order than it ran, which only happens-before rules out")
        });
        let mut sites = vec![self.site(step.id, "")];
        sites.extend(read.site().map(|store| self.site(store, ": the store that was read")));
        sites.push(self.site(missed.event, fate));
        Note { tone: Tone::Cause, message, sites }
    }

    fn advice_on_stale_read(
        &mut self,
        step: &Step,
        missed: Store,
        search: &PathSearch,
    ) -> Option<Note> {
        if let Some(path) = search.path {
            let aim = format!("that read of {} could not be stale", self.memory_of(step));
            return self.missing_ordering(path, &aim);
        }
        let StoreBuffering { store, load } = search.store_buffering?;
        let site = |event| {
            let is_to_change = self.step(event).is_some_and(|it| !is_seq_cst(it.event.op));
            Site { is_to_change, ..self.site(event, "") }
        };
        let sites = [missed.event, load, store, step.id].map(site);
        let language = Language::of(&sites[3].stack);
        let message = format!(
            "each thread stores and then misses the other's store; put {} between the store and \
             the load in both, or make all four {}",
            language.fence(Order::SeqCst),
            language.order(Order::SeqCst)
        );
        Some(Note { tone: Tone::Help, message, sites: sites.into() })
    }

    fn load_buffering(&mut self, store: EventId, load: &Step) -> Note {
        let (who, it) = (self.thread(load.thread), self.memory_of(load));
        let read = load.read.map(|read| self.value(read.value, load));
        let message = format!(
            "load buffering: a relaxed store by {who} took effect before its earlier load of {it}, which \
             then read {}",
            read.unwrap_or_default()
        );
        let mut sites =
            vec![self.site(load.id, ""), self.site(store, ": the store that passed the load")];
        let source = load.read.and_then(|read| read.site());
        sites.extend(source.map(|source| self.site(source, ": the store that was read")));
        Note { tone: Tone::Cause, message, sites }
    }

    fn advice_on_passing(&mut self, store: EventId) -> Note {
        let message = "a store that releases passes no earlier load of its thread".to_owned();
        Note {
            tone: Tone::Help,
            message,
            sites: vec![self.end_of_edge(store, Order::Release, true)],
        }
    }

    fn quirk(&mut self, step: &Step, quirk: Quirk) -> Note {
        let message = match quirk {
            Quirk::SpuriousFailure => {
                "a weak compare-exchange may fail although the values match; retry it, or use the \
                 strong form"
            }
            Quirk::SpuriousWake => {
                "a wait on a condition variable may end with no notification; test its condition \
                 in a loop"
            }
            Quirk::WokeLater => {
                "this woke a waiter that had not waited longest, as POSIX and Linux allow; wake them all, or \
                 let any of them do"
            }
            Quirk::Step => "a step began",
            Quirk::Promise => "this access took effect early",
            Quirk::Overtaken => {
                "this store was overwritten by one that another thread had made earlier, as nothing \
                 orders the two"
            }
            Quirk::TimedOut => "a timed wait ran out",
            Quirk::OthersHeld => {
                "other threads did not run while this one spun, yielded or slept, as when they are \
                 preempted"
            }
        };
        Note { tone: Tone::Cause, message: message.to_owned(), sites: vec![self.site(step.id, "")] }
    }
}
