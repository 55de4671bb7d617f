//! The limits on places in S, and on how long a store can stay unseen.

use c11trace_format::Order::{Acquire, Relaxed, SeqCst};
use c11trace_format::{Age, LocationId, Options, ThreadId, limits};
use c11trace_model::{OpenPlaces, Pick, Place};

use crate::machine::Instruction::{self, Fence, Load, PlainLoad, PlainStore, Store};
use crate::machine::{Machine, Ran};

const X: LocationId = LocationId(0);
const FLAG: LocationId = LocationId(1);
const OTHER: LocationId = LocationId(2);
const WRITER: ThreadId = ThreadId(1);
const READER: ThreadId = ThreadId(2);

fn after(steps: &[(ThreadId, Instruction)]) -> Machine {
    let mut machine = Machine::new(&Options::default(), 2);
    for &(thread, instruction) in steps {
        machine.run(thread, instruction, Pick::Newest, Place::Last);
    }
    machine
}

/// The reader has seen a flag that follows a seq_cst store, without synchronising.
fn flag_seen() -> Machine {
    after(&[
        (WRITER, Store(X, SeqCst, 1)),
        (WRITER, Store(FLAG, Relaxed, 1)),
        (READER, Load(FLAG, Relaxed)),
    ])
}

fn read_early(machine: &mut Machine) -> Ran {
    machine.run(READER, Load(X, SeqCst), Pick::Oldest, Place::Earliest)
}

#[test]
fn a_program_that_uses_only_seq_cst_is_never_asked() {
    let machine = after(&[(WRITER, Store(X, SeqCst, 1)), (READER, Fence(SeqCst))]);
    assert!(!machine.memory.may_insert());
    assert!(flag_seen().memory.may_insert());
}

#[test]
fn only_a_thread_that_has_heard_of_an_event_is_sampled_before_it() {
    assert_eq!(read_early(&mut flag_seen()), Ran { value: 0, age: Age(1), passed: 1 });
    let unaware = [(WRITER, Store(X, SeqCst, 1)), (READER, Store(FLAG, Relaxed, 1))];
    assert_eq!(read_early(&mut after(&unaware)), Ran { value: 1, age: Age(0), passed: 0 });
}

#[test]
fn a_scripted_read_finds_its_own_place() {
    let ran = flag_seen().run(READER, Load(X, SeqCst), Pick::Exactly(Age(1)), Place::Passing(0));
    assert_eq!(ran, Ran { value: 0, age: Age(1), passed: 1 });
}

#[test]
fn the_analyzer_accepts_every_place_up_to_the_limit_and_the_limit_is_told() {
    let mut machine = flag_seen();
    for accesses in 3..limits::PASSABLE + 8 {
        let open = accesses < limits::PASSABLE;
        let places = OpenPlaces { count: open.into(), cut: !open };
        assert_eq!(machine.memory.open_places(READER), places, "{accesses}");
        let mut attempt = machine.clone();
        assert_eq!(read_early(&mut attempt).passed, u32::from(open));
        let verdict = attempt.verdict();
        assert_eq!((verdict.violation, verdict.unread), (None, None));
        machine.run(READER, Load(OTHER, Relaxed), Pick::Newest, Place::Last);
    }
}

#[test]
fn a_visible_store_cannot_be_missed_and_orders_nothing_else() {
    let mut machine = after(&[(WRITER, PlainStore(1)), (WRITER, Store(X, Relaxed, 1))]);
    let oldest = |machine: &mut Machine| {
        machine.run(READER, Load(X, Acquire), Pick::Oldest, Place::Last).value
    };
    assert_eq!(oldest(&mut machine), 0);
    machine.memory.make_visible(machine.memory.time());
    machine.run(WRITER, Store(X, Relaxed, 2), Pick::Newest, Place::Last);
    assert_eq!(oldest(&mut machine), 1);
    machine.run(READER, PlainLoad, Pick::Newest, Place::Last);
    assert_eq!(machine.verdict().conflicts.len(), 1);
}

#[test]
fn the_tail_is_dropped_after_a_long_run_of_seq_cst_and_returns_with_a_weaker_access() {
    let mut machine = after(&vec![(WRITER, Store(X, SeqCst, 1)); 20_000]);
    assert_eq!(machine.memory.open_places(READER), OpenPlaces { count: 0, cut: true });
    for instruction in [Store(FLAG, Relaxed, 1), Store(X, SeqCst, 2)] {
        machine.run(WRITER, instruction, Pick::Newest, Place::Last);
    }
    assert_eq!(machine.memory.open_places(READER), OpenPlaces { count: 1, cut: true });
}
