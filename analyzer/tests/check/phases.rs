//! Programs that go in and out of having one thread, against a judge that keeps every access.

use c11trace_analyzer::{Checks, Judge, check};
use c11trace_format::{Ending, Event, Header, Op, Pc, Span, ThreadId, Trace, write_trace};
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

fn bytes(steps: &[(u16, Op)]) -> Vec<u8> {
    let event = |&(thread, op)| Event { thread: ThreadId(thread), pc: Pc(1), op };
    write_trace(&Header::default(), &[], steps.iter().map(event), &Ending::default()).unwrap()
}

/// Threads 1 and 2 never synchronise with each other. Each has its own blocks, and seldom strays.
fn program(seed: u8) -> Vec<(u16, Op)> {
    let mut dice = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
    let mut below = |bound: u64| dice.next_u64() % bound;
    let (mut steps, mut freed) = (Vec::new(), [false; 12]);
    for threads in [0, 2, 0, 2, 0] {
        steps.extend((1..=threads).map(|child| (0, Op::Spawn { child: ThreadId(child) })));
        for _ in 0..150 {
            let me = if threads == 0 { 0 } else { 1 + below(2) };
            let strays = below(250) == 0;
            let number = if me == 0 || strays { below(12) } else { 2 * below(6) + me - 1 };
            let block = Span::new(0x1_0000 - 100 + 204 * number, 200);
            let word = Span::new(block.address + 4 * below(2), 4);
            let is_freed = &mut freed[number as usize];
            let op = match below(12) {
                _ if *is_freed && !strays => Op::Alloc(block),
                0 => Op::Free { span: block, library: false },
                1..4 => Op::Write(word),
                _ => Op::Read(word),
            };
            *is_freed = matches!(op, Op::Free { .. }) || (*is_freed && strays);
            steps.push((me as u16, op));
        }
        for child in 1..=threads {
            steps.extend([(child, Op::Exit), (0, Op::Join { child: ThreadId(child) })]);
        }
    }
    steps
}

fn first_conflict(steps: &[(u16, Op)]) -> Option<u32> {
    let mut past: Vec<(u16, Span, Op)> = Vec::new();
    for (event, &(me, op)) in (0..).zip(steps) {
        match op {
            Op::Join { .. } => past.iter_mut().for_each(|(thread, ..)| *thread = 0),
            Op::Alloc(block) => past.retain(|(_, span, _)| !span.overlaps(block)),
            Op::Read(span) | Op::Write(span) | Op::Free { span, .. } => {
                let conflicts = |&(thread, earlier, what): &(u16, Span, Op)| {
                    let both_read = matches!((what, op), (Op::Read(_), Op::Read(_)));
                    let races = thread != me && thread != 0 && !both_read;
                    earlier.overlaps(span) && (races || matches!(what, Op::Free { .. }))
                };
                if past.iter().any(conflicts) {
                    return Some(event);
                }
                past.push((me, span, op));
            }
            _ => {}
        }
    }
    None
}

#[test]
fn the_first_conflict_is_found_whoever_is_alone() {
    let mut with_conflicts = 0;
    for seed in 0..=255 {
        let steps = program(seed);
        let verdict = check(&Trace::open(&bytes(&steps)).unwrap(), Checks::default());
        let expected = first_conflict(&steps);
        assert_eq!(verdict.conflicts.first().map(|it| it.later.event.0), expected, "seed {seed}");
        with_conflicts += usize::from(expected.is_some());
    }
    assert!((40..220).contains(&with_conflicts), "{with_conflicts}");
}

#[test]
fn a_set_up_that_is_judged_once_changes_no_verdict() {
    let mut judge = Judge::default();
    for seed in 0..12 {
        // Every third trace has another set-up, which frees a block that the rest goes on to use.
        let block = Span::new(0x1_0000 - 100 + 0x100_0000 * u64::from(seed % 3 != 2), 200);
        let reads = (0..80_000).map(|at| Op::Read(Span::new(0x20_0000 + at * at % 70_001 * 8, 8)));
        let set_up = [Op::Free { span: block, library: false }].into_iter().chain(reads);
        let bytes = bytes(&set_up.map(|op| (0, op)).chain(program(seed)).collect::<Vec<_>>());
        let trace = Trace::open(&bytes).unwrap();
        assert!(trace.chunks.len() > 2);
        assert_eq!(judge.check(&trace, Checks::default()), check(&trace, Checks::default()));
    }
}

#[test]
fn following_a_trace_as_it_grows_changes_no_verdict() {
    let mut judge = Judge::default();
    let long = |seed: u8| {
        let reads = (0..100_000)
            .map(|at| (0, Op::Read(Span::new(0x20_0000 + at * 8, 1 + u64::from(seed % 8)))));
        bytes(&program(seed).into_iter().chain(reads).chain(program(!seed)).collect::<Vec<_>>())
    };
    for seed in 0..6 {
        // Every other trace is not the one that was followed.
        let (followed, whole) = (long(seed - seed % 2), long(seed));
        for share in 1..4 {
            let start = Trace::open(&followed[..followed.len() * share / 4]).unwrap();
            assert!(judge.follow(&start, Checks::default()));
        }
        let trace = Trace::open(&whole).unwrap();
        assert_eq!(
            judge.check(&trace, Checks::default()),
            check(&trace, Checks::default()),
            "seed {seed}"
        );
    }
}
