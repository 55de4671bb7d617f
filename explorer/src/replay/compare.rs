//! Compares a replay with the trace that it repeats, event by event.

use c11trace_format::{Event, Module, Op, Outcome, Quirk, Span, Trace, Value};

use crate::call_stacks::events;
use crate::code_offset::CodeOffset;

/// Linux puts the main thread's stack above this. The size of the environment moves what is in it.
const MAIN_STACK: u64 = 0x7fff_f800_0000;
/// No mapping whose place can be random lies below this.
const LOWEST_MOVABLE: u64 = 1 << 32;

/// The first point at which two executions differ.
pub struct Divergence {
    pub event: u64,
    /// The event on each side, the saved one first, unless that execution had ended.
    pub sides: [Option<Event>; 2],
}

pub fn divergence(saved: &Trace<'_>, replayed: &Trace<'_>) -> Option<Divergence> {
    let starts = |trace: &Trace<'_>| Vec::from_iter(trace.modules.iter().map(|it| it.start));
    let movable = if starts(saved) == starts(replayed) { MAIN_STACK } else { LOWEST_MOVABLE };
    let (mut before, mut now) = (events(saved), events(replayed));
    let mut event = 0;
    loop {
        let sides = [before.next(), now.next()];
        let agree = match sides {
            [Some(one), Some(other)] => {
                essence(one, &saved.modules, movable) == essence(other, &replayed.modules, movable)
            }
            [None, _] if saved.ending.as_ref().ok().is_none_or(|it| it.cut_off) => return None,
            [None, None] if outcome(saved, movable) == outcome(replayed, movable) => return None,
            _ => false,
        };
        if !agree {
            return Some(Divergence { event, sides });
        }
        event += 1;
    }
}

/// One value for everything that looks like an address from `movable` up.
fn steady(value: u64, movable: u64) -> u64 {
    if (movable..1 << 47).contains(&value) { movable } else { value }
}

fn outcome(trace: &Trace<'_>, movable: u64) -> Option<Outcome> {
    let mut outcome = trace.ending.as_ref().ok()?.outcome.clone();
    if let Outcome::Crash { address, .. } = &mut outcome {
        *address = steady(*address, movable);
    }
    Some(outcome)
}

/// An event without what may differ between two processes that do the same.
fn essence(
    Event { thread, pc, mut op }: Event,
    modules: &[Module],
    movable: u64,
) -> impl PartialEq {
    match &mut op {
        Op::Read(span)
        | Op::Write(span)
        | Op::Relaxed { span, .. }
        | Op::Alloc(span)
        | Op::Fresh(span)
        | Op::Free { span, .. } => *span = Span::new(steady(span.address, movable), span.size),
        Op::Store { value, .. }
        | Op::Update { value, .. }
        | Op::Initial { value, .. }
        | Op::Location { address: value, .. }
        | Op::Notice { address: value, .. }
        | Op::Object { address: value, .. } => *value = Value(steady(value.0, movable)),
        _ => {}
    }
    (thread, CodeOffset::of(pc, modules), op)
}

/// What an event does, as a verb phrase.
pub fn deed(op: Op) -> String {
    match op {
        Op::Read(Span { address, .. }) => format!("reads {address:#x}"),
        Op::Write(Span { address, .. }) => format!("writes {address:#x}"),
        Op::Load { order, age, .. } if age.0 == 0 => format!("loads ({})", order.name()),
        Op::Load { order, .. } => format!("loads a stale value ({})", order.name()),
        Op::Store { order, value: Value(value), .. } => {
            format!("stores {value} ({})", order.name())
        }
        Op::Update { order, value: Value(value), .. } => {
            format!("updates an atomic to {value} ({})", order.name())
        }
        Op::Fence { order } => format!("runs a fence ({})", order.name()),
        Op::Location { .. }
        | Op::Initial { .. }
        | Op::Inherit { .. }
        | Op::Adopt { .. }
        | Op::Foreign { .. } => "first uses an atomic".into(),
        Op::Prune { .. } | Op::Settle { .. } | Op::Relaxed { .. } => "uses an atomic".into(),
        Op::Bursts { begin: true } => "begins the long bursts".into(),
        Op::Bursts { begin: false } => "ends the long bursts".into(),
        Op::Object { .. } | Op::Acquire { .. } | Op::Release { .. } => "synchronises".into(),
        Op::Lock { .. } | Op::Hold { .. } => "locks".into(),
        Op::Notice { .. } => "does something that is reported".into(),
        Op::Unlock { .. } => "unlocks".into(),
        Op::Spawn { .. } => "starts a thread".into(),
        Op::Exit => "ends".into(),
        Op::Join { .. } => "joins a thread".into(),
        Op::Alloc(Span { size, .. }) | Op::Fresh(Span { size, .. }) => {
            format!("allocates {size} bytes")
        }
        Op::Free { .. } => "frees a block".into(),
        Op::Call => "calls a function".into(),
        Op::Return { .. } => "returns".into(),
        Op::Insert { .. } => "takes an earlier place in the seq_cst order".into(),
        Op::Quirk(Quirk::OthersHeld) => "waits while the other threads are held".into(),
        Op::Quirk(Quirk::Overtaken) => "has its store overwritten".into(),
        Op::Quirk(Quirk::Promise) => "makes an access early".into(),
        Op::Keep { .. } => "comes to an access that it made early".into(),
        Op::Quirk(_) => "wakes or fails without cause".into(),
    }
}

#[cfg(test)]
mod tests {
    use c11trace_format::{Ending, Header, Pc, ThreadId, write_trace};

    use super::*;

    /// Where a replay with these writes, from a program loaded at `start`, leaves the saved one.
    fn diverges_at(start: u64, writes: &[u64]) -> Option<u64> {
        let bytes = |start: u64, writes: &[u64]| {
            let module = Module { start, end: start + 0x1000, bias: start, ..Module::default() };
            let events = writes.iter().map(|&address| Event {
                thread: ThreadId(0),
                pc: Pc(start + 16),
                op: Op::Write(Span::new(address, 4)),
            });
            write_trace(&Header::default(), &[module], events, &Ending::default()).unwrap()
        };
        let (saved, replayed) = (bytes(PROGRAM, &[PROGRAM + 64, STACK]), bytes(start, writes));
        divergence(&Trace::open(&saved).unwrap(), &Trace::open(&replayed).unwrap())
            .map(|it| it.event)
    }

    const PROGRAM: u64 = 0x5555_5555_4000;
    const STACK: u64 = 0x7fff_ffff_d000;

    #[test]
    fn the_stack_and_a_randomised_program_may_move() {
        assert_eq!(diverges_at(PROGRAM, &[PROGRAM + 64, STACK - 48]), None);
        assert_eq!(diverges_at(PROGRAM + 0x8000, &[PROGRAM + 0x8040, STACK]), None);
    }

    #[test]
    fn another_address_or_length_is_a_divergence() {
        assert_eq!(diverges_at(PROGRAM, &[PROGRAM + 68, STACK]), Some(0));
        assert_eq!(diverges_at(PROGRAM, &[PROGRAM + 64]), Some(1));
        assert_eq!(diverges_at(PROGRAM, &[PROGRAM + 64, STACK, STACK]), Some(2));
    }
}
