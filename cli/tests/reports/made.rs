//! Traces that are written out event by event, for what no program would do on demand.

use std::fs;

use c11trace_format::*;

use crate::common::Sandbox;

pub fn event(thread: u16, pc: u64, op: Op) -> Event {
    Event { thread: ThreadId(thread), pc: Pc(pc), op }
}

pub fn write(sandbox: &Sandbox, name: &str, modules: &[Module], events: &[Event], ending: &Ending) {
    let bytes = write_trace(&Header::default(), modules, events.iter().copied(), ending).unwrap();
    fs::create_dir_all(sandbox.path(name).parent().unwrap()).unwrap();
    fs::write(sandbox.path(name), bytes).unwrap();
}

/// Two threads write one word from the sites `pc` and `pc + 1`.
pub fn racing(pc: u64) -> [Event; 3] {
    let write = Op::Write(Span::new(0x9000, 4));
    [event(0, 1, Op::Spawn { child: ThreadId(1) }), event(0, pc, write), event(1, pc + 1, write)]
}

/// A race at an offset within a program that was loaded at `bias`.
pub fn race(sandbox: &Sandbox, name: &str, bias: u64, offset: u64) {
    let path = b"gone".to_vec();
    let program = Module { path, build_id: vec![1], bias, start: bias, end: bias + 0x1000 };
    write(sandbox, name, &[program], &racing(bias + offset), &Ending::default());
}

pub fn clean(sandbox: &Sandbox, name: &str) {
    write(sandbox, name, &[], &racing(2)[..2], &Ending::default());
}

/// A thread reads a store that it has itself overwritten.
pub fn incoherent(sandbox: &Sandbox, name: &str) {
    let (location, order) = (LocationId(0), Order::Relaxed);
    let ops = [
        Op::Location { location, address: Value(0x40), size: 4 },
        Op::Store { location, order, value: Value(1) },
        Op::Store { location, order, value: Value(2) },
        Op::Load { location, order, age: Age(1) },
    ];
    let events: Vec<Event> = (16..).zip(ops).map(|(pc, op)| event(0, pc, op)).collect();
    write(sandbox, name, &[], &events, &Ending::default());
}
