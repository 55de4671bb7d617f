//! Lists a trace's events, one to a line.

use std::io::{self, Write};
use std::ops::{ControlFlow, RangeInclusive};

use c11trace_format::{Op, Pc, Span, Trace};
use rustc_hash::FxHashMap;

use super::describe::Describer;
use super::history::{History, Step};
use crate::check::Verdict;
use crate::render::printable;
use crate::symbols::{Resolver, Symbolizer};

/// Enough frames to get from inside the standard library out to the user's line.
const FRAMES: usize = 12;
const MOST_PLACES: usize = 1 << 16;

/// Which events to list. They must meet every condition that is given.
#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    /// Threads by order of creation.
    pub threads: Vec<u32>,
    /// The name of a variable or of a part of one, or an address in hexadecimal after `0x`.
    pub location: Option<String>,
    /// Event numbers.
    pub range: Option<RangeInclusive<u32>>,
}

/// Writes the judged events that pass the filter, and says how many did. Calls and returns are left
/// out, since each line names its function.
///
/// # Errors
/// The sink's.
pub fn list_events(
    trace: &Trace<'_>,
    verdict: &Verdict,
    symbolizer: &mut Symbolizer,
    filter: &EventFilter,
    out: &mut dyn Write,
) -> io::Result<u64> {
    let mut describer = Describer::new(Resolver::new(trace, symbolizer));
    let mut places: FxHashMap<Vec<Pc>, String> = FxHashMap::default();
    let range = filter.range.clone().unwrap_or(0..=u32::MAX);
    let events = verdict.events + u64::from(verdict.violation.is_some());
    let mut listed = Ok(0);

    History::walk(trace, events.min(u64::from(*range.end()) + 1), |step, history| {
        let wanted = range.contains(&step.id.0)
            && !matches!(step.event.op, Op::Call | Op::Return { .. })
            && (filter.threads.is_empty() || filter.threads.contains(&step.thread.0))
            && filter.location.as_ref().is_none_or(|it| touches(&mut describer, step.span, it));
        if !wanted {
            return ControlFlow::Continue(());
        }
        if places.len() == MOST_PLACES {
            places.clear();
        }
        // The tracer's own bookkeeping has no site, and its thread's callers would only mislead.
        let stack =
            history.stack(step).take(if step.event.pc.0 == 0 { 0 } else { FRAMES }).collect();
        let place = places.entry(stack).or_insert_with_key(|stack| {
            let resolver = &mut describer.resolver;
            let stack =
                if step.is_atomic() { resolver.atomic_stack(stack) } else { resolver.stack(stack) };
            stack.user_frame().map(|frame| format!("  {frame}")).unwrap_or_default()
        });
        let (thread, action) = (format!("T{}", step.thread.0), describer.action(step));
        let line = format!("{:>7} {thread:<3} {action}{}{place}", step.id.0, provenance(step));
        match (writeln!(out, "{}", printable(&line)), &mut listed) {
            (Ok(()), Ok(count)) => *count += 1,
            (written, _) => listed = written.map(|()| 0),
        }
        if listed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    listed
}

fn provenance(step: &Step) -> String {
    let read = step.read.map(|read| match read.site() {
        Some(store) => format!("rf {}", store.0),
        None => "initial".to_owned(),
    });
    match (read, step.missed) {
        (Some(read), Some(missed)) => format!(" [{read}, not {}]", missed.event.0),
        (Some(read), None) => format!(" [{read}]"),
        (None, _) => String::new(),
    }
}

fn touches(describer: &mut Describer<'_>, span: Option<Span>, location: &str) -> bool {
    let Some(span) = span else { return false };
    match location.strip_prefix("0x").and_then(|hex| u64::from_str_radix(hex, 16).ok()) {
        Some(address) => span.overlaps(Span::new(address, 1)),
        None => describer.resolver.member(span).is_some_and(|(name, _)| {
            name.match_indices(location).any(|(at, _)| {
                let (scope, rest) = (&name[..at], &name[at + location.len()..]);
                (scope.is_empty() || scope.ends_with("::"))
                    && (rest.is_empty() || rest.starts_with(['.', '[']))
            })
        }),
    }
}
