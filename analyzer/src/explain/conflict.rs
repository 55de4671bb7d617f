//! Reports on two accesses: a race, a use after free or a double free.

use c11trace_format::{EventId, HiddenState, Span, descriptor_at};

use super::context::Owner;
use super::describe::{Describer, bytes};
use super::history::{Step, Thread};
use super::remedies::Advice;
use crate::check::{AccessKind, Conflict, ConflictKind};
use crate::finding::Kind;
use crate::report::{Identity, Note, Remedy, Report, Site, Tone};

/// A conflict, and what the walks found out about it.
pub struct ConflictDraft {
    pub conflict: Conflict,
    pub owner: Option<Owner>,
    pub advice: Advice,
}

impl ConflictDraft {
    /// The events that its report is about.
    pub fn events(&self) -> Vec<EventId> {
        let mut events = vec![self.conflict.earlier.event, self.conflict.later.event];
        if let Advice::Raise(_, path) = self.advice {
            events.extend(path.events());
        }
        events
    }

    /// The events that its report mentions in passing.
    pub fn asides(&self, describer: &Describer<'_>) -> Vec<EventId> {
        self.spawns(describer)
            .into_iter()
            .chain(self.allocation().map(|(step, _)| step.id))
            .collect()
    }

    /// Whether a missing ordering accounts for it.
    pub fn is_explained(&self) -> bool {
        self.advice.remedy().is_some()
    }

    /// Fills in a report, whose notes so far are the causes.
    pub fn write(&self, describer: &mut Describer<'_>, report: &mut Report) {
        let Conflict { kind, address, earlier, later } = self.conflict;
        let (memory, name) = self.memory(describer);
        report.title = match kind {
            ConflictKind::Race => format!("data race on {memory}"),
            ConflictKind::UseAfterFree => format!("use after free of {memory}"),
            ConflictKind::DoubleFree => format!("double free of {memory}"),
        };
        report.variable = describer.resolver.variable(address).map(|variable| variable.name);
        report.callees =
            Vec::from_iter([later, earlier].iter().flat_map(|it| describer.resolver.callee(it.pc)));
        let (second, first) = match kind {
            ConflictKind::Race => ("", " earlier, and nothing orders the two"),
            ConflictKind::UseAfterFree => ("", " earlier"),
            ConflictKind::DoubleFree => (" again", " first"),
        };
        report.sites = vec![
            access(describer, later.event, later.kind, false, second),
            access(describer, earlier.event, earlier.kind, true, first),
        ];
        if let Some((step, verb)) = self.allocation() {
            let label = format!("{} {verb} it", describer.thread(step.thread));
            // The write that an allocation counts as follows it at once.
            if step.id.0 + 1 == earlier.event.0 && step.event.pc == earlier.pc {
                report.sites[1].label = format!("{label}{first}");
            } else {
                report.sites.push(Site { label, ..describer.site(step.id, "") });
            }
        }
        report.remedy = self.advice.remedy().cloned().or(report.remedy.take());
        // A stale read that is known to have led to the race has better help than a mutex.
        if !report.notes.iter().any(|note| note.tone == Tone::Help) {
            report.notes.extend(self.help(describer));
            if matches!(self.advice, Advice::NoPath { certain: true }) {
                report.remedy = Some(Remedy::new());
            }
        }
        report.group = group(report, name.as_deref());
        let spawns = self.spawns(describer);
        report.notes.extend(describer.origins(spawns));
    }

    fn help(&self, describer: &mut Describer<'_>) -> Option<Note> {
        let message = match &self.advice {
            Advice::Unknown => return None,
            Advice::Raise(_, path) => {
                return describer.missing_ordering(*path, "the accesses would be ordered");
            }
            Advice::Known(_, help) => return Some(help.clone()),
            Advice::NoPath { .. } if descriptor_at(self.conflict.address).is_some() => {
                "close it only when no other thread can use it; its number may be given out again"
            }
            Advice::NoPath { .. } => HiddenState::at(self.conflict.address).map_or(
                "no lock or atomic leads from the one access to the other; hold one mutex around \
                 both, or make both atomic",
                HiddenState::cure,
            ),
        };
        Some(Note::new(Tone::Help, message))
    }

    /// The bytes that both accesses touch, from the first at which they conflict.
    fn overlap(&self, describer: &Describer<'_>) -> Span {
        let Conflict { address, earlier, later, .. } = self.conflict;
        let spans = [earlier, later].into_iter().filter_map(|it| describer.step(it.event)?.span);
        let end = spans.map(|span| span.end()).min().unwrap_or(address);
        Span::new(address, end.saturating_sub(address).max(1))
    }

    /// The words for its memory, and the name in them if there is one.
    fn memory(&self, describer: &mut Describer<'_>) -> (String, Option<String>) {
        let Conflict { address, earlier, later, .. } = self.conflict;
        let overlap = self.overlap(describer);
        let part = |what: &str, span: Option<Span>| {
            let (start, size) = span.map_or((address, 0), |span| (span.address, span.size));
            match address.wrapping_sub(start) {
                0 => format!("a {what} of {}", bytes(size)),
                offset => format!("byte {offset} of a {what} of {}", bytes(size)),
            }
        };
        // A library that is loaded is a mapping too, and its variables have names.
        let words = match (self.owner, describer.variable(overlap)) {
            (Some(Owner::Block(step)), _) => {
                let size = bytes(step.span.map_or(0, |span| span.size));
                if let Some(function) = describer.coroutine(step.id) {
                    let offset = address.wrapping_sub(step.span.map_or(0, |span| span.address));
                    return (
                        format!("byte {offset} of the frame of the coroutine `{function}`"),
                        None,
                    );
                }
                match describer.field(step.id, overlap, &[later.event, earlier.event]) {
                    Some(field) => {
                        return (format!("{field} in a heap block of {size}"), Some(field));
                    }
                    None => part("heap block", step.span),
                }
            }
            (_, Some(variable)) => return (variable.clone(), Some(variable)),
            (Some(Owner::Mapping(step)), _) => part("mapping", step.span),
            (Some(Owner::Thread(thread)), _) => {
                format!("the stack or thread-local storage of {}", describer.thread(thread))
            }
            (None, _) if describer.resolver.is_above_modules(address) => {
                format!("the stack of {}", describer.thread(Thread(0)))
            }
            (None, _) => format!("memory at {address:#x}"),
        };
        (words, None)
    }

    /// The event that made the memory, if it has a site, and the verb for that.
    fn allocation(&self) -> Option<(Step, &'static str)> {
        match self.owner? {
            Owner::Block(step) => Some((step, "allocated")),
            Owner::Mapping(step) if step.event.pc.0 != 0 => Some((step, "mapped")),
            Owner::Mapping(_) | Owner::Thread(_) => None,
        }
    }

    fn spawns(&self, describer: &Describer<'_>) -> Vec<EventId> {
        let accesses = [self.conflict.earlier, self.conflict.later].into_iter();
        accesses.filter_map(|access| describer.step(access.event)?.born).collect()
    }
}

/// Races share a fix if they lack the same orders, or if they are on one variable and no order helps.
fn group(report: &Report, memory: Option<&str>) -> Identity {
    let parts = match (&report.remedy, memory) {
        _ if report.kind != Kind::Race => return report.identity,
        (Some(remedy), _) if !remedy.is_empty() => return Identity::of_remedy(remedy),
        (Some(_), Some(name)) => vec![name.split(['[', ']']).step_by(2).collect()],
        _ => return report.identity,
    };
    Identity::of(report.kind, parts)
}

fn access(
    describer: &mut Describer<'_>,
    event: EventId,
    kind: AccessKind,
    past: bool,
    more: &str,
) -> Site {
    let site = describer.site(event, more);
    let Some(step) = describer.step(event) else { return site };
    let is_descriptor = step.span.and_then(|span| descriptor_at(span.address)).is_some();
    let verbs = match kind {
        AccessKind::Read if is_descriptor => ["uses", "used"],
        AccessKind::Write if is_descriptor => ["closes", "closed"],
        AccessKind::Read => ["reads", "read"],
        AccessKind::Write => ["writes", "wrote"],
        AccessKind::AtomicRead => ["atomically reads", "atomically read"],
        AccessKind::AtomicWrite => ["atomically writes", "atomically wrote"],
        AccessKind::Free => ["frees", "freed"],
    };
    let object = match step.span {
        _ if is_descriptor => "it".to_owned(),
        Some(span) if kind != AccessKind::Free => bytes(span.size),
        _ => "the block".to_owned(),
    };
    let who = describer.thread(step.thread);
    Site { label: format!("{who} {} {object}{more}", verbs[usize::from(past)]), ..site }
}
