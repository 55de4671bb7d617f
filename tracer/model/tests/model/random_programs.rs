//! Properties of the model on random programs that are too long to enumerate.

use std::collections::BTreeSet;

use c11trace_format::options::Prune;
use c11trace_format::{Age, LocationId, Model, Options, Order, ThreadId};
use c11trace_model::{CompareExchange, Pick, Place};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::machine::{Instruction, LOCATIONS, Machine, Places, Ran};

#[derive(Clone, Debug)]
struct Program {
    model: Model,
    threads: u16,
    steps: Vec<(ThreadId, Instruction, Pick, Place)>,
}

impl Program {
    fn machine(&self, prune: Prune, window: u32) -> Machine {
        Machine::new(
            &Options { model: self.model, prune, window, ..Options::default() },
            self.threads,
        )
    }
}

fn instruction(locations: u32) -> impl Strategy<Value = Instruction> {
    let order = || prop_oneof![Just(Order::Relaxed), Just(Order::SeqCst), select(&Order::ALL[..])];
    (0..12, 0..locations, order(), order(), 0..3u128, 0..3u128).prop_map(
        |(kind, at, order, failure, a, b)| {
            let at = LocationId(at);
            match kind {
                0..4 => Instruction::Load(at, order),
                4..8 => Instruction::Store(at, order, a),
                8 => Instruction::Add(at, order, 1),
                9 => Instruction::Exchange(at, order, a),
                10 => Instruction::Cas(
                    at,
                    CompareExchange {
                        expected: a,
                        desired: b,
                        success: order,
                        failure,
                        weak: false,
                    },
                ),
                _ => Instruction::Fence(order),
            }
        },
    )
}

/// Fourteen threads take clocks past the lanes that are kept in place.
fn program(length: usize, threads: &'static [u16]) -> impl Strategy<Value = Program> {
    (select(Model::ALL), select(threads), 1..=LOCATIONS).prop_flat_map(
        move |(model, threads, locations)| {
            let pick = prop_oneof![
                Just(Pick::Newest),
                Just(Pick::Oldest),
                any::<u32>().prop_map(Pick::Uniform)
            ];
            let place = prop_oneof![
                Just(Place::Last),
                Just(Place::Earliest),
                any::<u32>().prop_map(Place::Uniform),
                (0..4u32).prop_map(Place::Passing)
            ];
            let step = ((1..=threads).prop_map(ThreadId), instruction(locations), pick, place);
            vec(step, 0..length).prop_map(move |steps| Program { model, threads, steps })
        },
    )
}

fn choices(machine: &Machine, thread: ThreadId, instruction: Instruction) -> BTreeSet<Ran> {
    machine.successors(thread, instruction, Places::All).into_iter().map(|(_, ran)| ran).collect()
}

fn repeat(machine: &mut Machine, thread: ThreadId, instruction: Instruction, ran: Ran) -> Ran {
    machine.run(thread, instruction, Pick::Exactly(ran.age), Place::Passing(ran.passed))
}

fn assert_accepted(mut machine: Machine) {
    machine.join_all();
    let verdict = machine.verdict();
    assert_eq!((verdict.violation, verdict.unread), (None, None));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(11), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_analyzer_accepts_every_execution(program in program(300, &[2, 3, 5, 14, 40])) {
        let mut machine = program.machine(Prune::Conservative, 1);
        for &(thread, instruction, pick, place) in &program.steps {
            machine.run(thread, instruction, pick, place);
        }
        assert_accepted(machine);
    }

    #[test]
    fn the_analyzer_refuses_exactly_the_choices_that_the_model_does(program in program(20, &[3, 4])) {
        let mut machine = program.machine(Prune::Conservative, 1);
        for &(thread, instruction, pick, place) in &program.steps {
            if program.model == Model::Cpp20 && !matches!(instruction, Instruction::Cas(..)) {
                let allowed = choices(&machine, thread, instruction);
                let allowed: BTreeSet<_> = allowed.iter().map(|ran| (ran.age, ran.passed)).collect();
                prop_assert_eq!(allowed, machine.accepted(thread, instruction).into_iter().collect());
            }
            machine.run(thread, instruction, pick, place);
        }
    }

    #[test]
    fn conservative_pruning_at_every_step_changes_no_choice(program in program(80, &[2, 3, 4])) {
        let mut whole = program.machine(Prune::Conservative, 1);
        let mut pruned = whole.clone();
        for &(thread, instruction, pick, place) in &program.steps {
            prop_assert_eq!(choices(&whole, thread, instruction), choices(&pruned, thread, instruction));
            let ran = whole.run(thread, instruction, pick, place);
            prop_assert_eq!(repeat(&mut pruned, thread, instruction, ran), ran);
            pruned.prune();
        }
        assert_accepted(pruned);
    }

    /// Most picks are of the newest store, or no log would last.
    #[test]
    fn logs_and_shortcuts_change_no_step(program in program(90, &[1, 2, 3, 14]), calm in 0..90usize) {
        let options = Options { model: program.model, ..Options::default() };
        let mut whole = Machine::without_shortcuts(&options, program.threads);
        let mut quick = Machine::new(&options, program.threads);
        let mut logged = Machine::with_logs(&options, program.threads);
        for (count, &(thread, instruction, mut pick, mut place)) in program.steps.iter().enumerate() {
            if count < calm {
                (pick, place) = (if count % 8 == 0 { pick } else { Pick::Newest }, Place::Last);
            }
            let allowed = choices(&whole, thread, instruction);
            let ran = whole.run(thread, instruction, pick, place);
            for other in [&mut quick, &mut logged] {
                prop_assert_eq!(&choices(other, thread, instruction), &allowed);
                prop_assert_eq!(&other.run(thread, instruction, pick, place), &ran);
            }
        }
        [whole, quick, logged].into_iter().for_each(assert_accepted);
    }

    /// The model and the analyzer each skip threads at a crowded location, and here each checks the other.
    #[test]
    fn a_crowd_allows_what_the_analyzer_does(program in program(250, &[12, 20]), turn in 1..6usize) {
        let mut machine = program.machine(Prune::Conservative, 1);
        let (mut thread, handover) = (ThreadId(1), Instruction::Add(LocationId(2), Order::AcqRel, 1));
        for (count, &(next, instruction, pick, place)) in program.steps.iter().enumerate() {
            if count % turn == 0 {
                thread = next;
            }
            if count % 3 != 0 {
                machine.run(thread, handover, Pick::Newest, Place::Last);
            }
            machine.run(thread, instruction, pick, place);
        }
        if program.model == Model::Cpp20 {
            let load = Instruction::Load(LocationId(0), Order::Relaxed);
            let allowed: Vec<_> = choices(&machine, thread, load).iter().map(|ran| (ran.age, 0)).collect();
            let accepted = BTreeSet::from_iter(machine.accepted(thread, load));
            prop_assert_eq!(BTreeSet::from_iter(allowed), accepted);
        }
        assert_accepted(machine);
    }

    /// The unpruned model must allow each step too, and the analyzer accept it with every constraint.
    #[test]
    fn tiny_windows_never_allow_a_forbidden_execution(
        program in program(300, &[2, 3, 5, 14, 40]),
        prune in select(&[Prune::Both, Prune::Aggressive][..]),
        window in 1..6u32,
    ) {
        let mut pruned = program.machine(prune, window);
        let mut whole = program.machine(Prune::Conservative, 1);
        for &(thread, instruction, pick, place) in &program.steps {
            let ran = pruned.run(thread, instruction, pick, place);
            prop_assert_eq!(repeat(&mut whole, thread, instruction, ran), ran);
            pruned.prune();
        }
        assert_accepted(whole);
        assert_accepted(pruned);
    }

    #[test]
    fn sampling_reaches_exactly_the_allowed_stores(program in program(24, &[2, 3, 4])) {
        let mut machine = program.machine(Prune::Conservative, 1);
        for &(thread, instruction, pick, place) in &program.steps {
            machine.run(thread, instruction, pick, place);
        }
        let (thread, load) = (ThreadId(1), Instruction::Load(LocationId(0), Order::Relaxed));
        let sample = |pick| machine.clone().run(thread, load, pick, Place::Last).age;
        let sampled: BTreeSet<Age> = (0..256).map(|share| sample(Pick::Uniform(share << 24))).collect();
        prop_assert_eq!(Some(&sample(Pick::Oldest)), sampled.last());
        prop_assert_eq!(sampled, choices(&machine, thread, load).iter().map(|ran| ran.age).collect());
    }

    /// The bursts move no clock, and the model must still keep to all that happened before in them.
    #[test]
    fn long_bursts_allow_no_forbidden_execution(program in program(120, &[2, 3, 5, 14]), period in 1..12usize) {
        let mut machine = program.machine(Prune::Conservative, 1);
        for (count, &(thread, instruction, pick, place)) in program.steps.iter().enumerate() {
            if count % period == 0 && count / period % 3 != 0 {
                machine.set_bursts(count / period % 3 == 1);
            }
            machine.run(thread, instruction, pick, place);
        }
        if let Some(verdict) = machine.verdict_without_bursts() {
            prop_assert_eq!((verdict.violation, verdict.unread), (None, None));
        }
        assert_accepted(machine);
    }

    /// The machine that never makes anything visible must allow each step too.
    #[test]
    fn making_stores_visible_only_rules_executions_out(program in program(200, &[2, 3, 5]), period in 1..30usize) {
        let mut whole = program.machine(Prune::Conservative, 1);
        let (mut timed, mut mark) = (whole.clone(), 0);
        for (count, &(thread, instruction, pick, place)) in program.steps.iter().enumerate() {
            let ran = timed.run(thread, instruction, pick, place);
            prop_assert_eq!(repeat(&mut whole, thread, instruction, ran), ran);
            if count % period == 0 {
                timed.memory.make_visible(mark);
                mark = timed.memory.time();
                timed.prune();
            }
        }
        assert_accepted(timed);
    }
}

#[test]
fn a_thread_blocked_in_a_join_does_not_hold_pruning_back() {
    let mut machine =
        Machine::new(&Options { prune: Prune::Conservative, ..Options::default() }, 2);
    for turn in 0..100 {
        machine.run(
            ThreadId(1 + turn % 2),
            Instruction::Add(LocationId(0), Order::AcqRel, 1),
            Pick::Newest,
            Place::Last,
        );
    }
    assert_eq!(machine.prune(), 2 + (LOCATIONS - 1));
}

#[test]
fn the_window_bounds_threads_that_never_synchronise() {
    let mut machine = Machine::new(&Options { window: 8, ..Options::default() }, 3);
    for turn in 0..1000 {
        machine.run(
            ThreadId(1 + turn % 3),
            Instruction::Store(LocationId(0), Order::Relaxed, 1),
            Pick::Newest,
            Place::Last,
        );
        assert!(machine.prune() <= 12 + (LOCATIONS - 1));
    }
    assert!(machine.memory.window_cuts() > 0);
}
