//! The compact forms of clocks, histories and shadow memory agree with plain ones, on seeded inputs.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_format::{
    Age, Decoder, Ending, Event, EventId, Header, LocationId, Model, ObjectId, Op, Order, Pc, Run,
    Span, ThreadId, Trace, Value, write_trace,
};
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::batch::Batch;
use super::clock::{Clock, Lanes, lane_of};
use super::detector::Detector;
use super::hb::HappensBefore;
use super::locations::Coherence;
use super::races::Races;
use super::screen::Screen;
use super::verdict::Conflict;
use super::{Checks, check};

struct Dice(TestRng);

impl Dice {
    fn new(seed: u8) -> Self {
        Self(TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]))
    }

    fn below(&mut self, bound: usize) -> usize {
        self.0.next_u32() as usize % bound
    }
}

/// A trace of the events, each at a site of its own, after the main thread has started the others.
fn written(model: Model, threads: u16, steps: &[(u16, Op)]) -> Vec<u8> {
    let spawns = (1..threads).map(|child| (0, Op::Spawn { child: ThreadId(child) }));
    let event = |((thread, op), pc)| Event { thread: ThreadId(thread), pc: Pc(pc), op };
    let events = spawns.chain(steps.iter().copied()).zip(0..).map(event);
    write_trace(&Header { model, ..Header::default() }, &[], events, &Ending::default()).unwrap()
}

fn stamped(bytes: &[u8], detector: &mut impl Detector) -> Batch {
    let (trace, mut decoder) = (Trace::open(bytes).unwrap(), Decoder::default());
    let (mut columns, mut numbers) = decoder.open(&trace.chunks[0]).unwrap();
    let mut hb = HappensBefore::new(trace.header.model, true);
    let (mut run, mut batch) = (Run::default(), Batch::default());
    batch.clear(1);
    while columns.read(&mut run) {
        hb.stamp((&run, &mut numbers), detector, &mut batch).unwrap();
    }
    batch
}

fn conflicts(bytes: &[u8]) -> Vec<Conflict> {
    check(&Trace::open(bytes).unwrap(), Checks::default()).conflicts
}

#[test]
fn shared_clocks_agree_with_vectors() {
    for seed in 0..40 {
        let (mut dice, threads) = (Dice::new(seed), 10 + usize::from(seed));
        // The threads' own clocks, then those of some objects.
        let mut clocks = vec![(Clock::default(), vec![0; threads + 1]); threads + 4];
        let mut me = 0;
        for now in 0..1500 {
            if dice.below(3) == 0 {
                me = dice.below(threads);
            }
            let (object, thread) = (threads + dice.below(4), ThreadId(me as u16));
            let (to, from) = if dice.below(2) == 0 { (me, object) } else { (object, me) };
            if from == me {
                clocks[me].0.release(thread, EventId(now));
                clocks[me].1[lane_of(thread)] = now + 1;
                if dice.below(3) == 0 {
                    clocks[object] = (Clock::default(), vec![0; threads + 1]);
                }
            }
            let (theirs, (clock, plain)) = (clocks[from].clone(), &mut clocks[to]);
            let before = plain.clone();
            plain.iter_mut().zip(theirs.1).for_each(|(mine, theirs)| *mine = theirs.max(*mine));
            assert!(clock.join(&theirs.0) || before == *plain);
            let mut words = Vec::new();
            clock.write_to(&mut words);
            assert_eq!(words[0] as usize, words.len() - 1);
            for (lane, &bound) in plain.iter().enumerate() {
                assert_eq!((clock.bound(lane), Lanes(&words[1..]).bound(lane)), (bound, bound));
            }
        }
    }
}

#[test]
fn logs_change_no_verdict() {
    let mut broken = 0;
    for seed in 0..=255 {
        let (mut dice, model) = (Dice::new(seed), Model::ALL[usize::from(seed % 2)]);
        let (mut steps, mut stores) = (Vec::new(), [0; 3]);
        for _ in 0..120 {
            let (at, order, value) = (dice.below(3), Order::ALL[dice.below(5)], Value(1));
            let (location, thread) = (LocationId(at.min(steps.len()) as u32), dice.below(3) as u16);
            let stores = &mut stores[location.0 as usize];
            let age = Age(if dice.below(25) == 0 { dice.below(2).min(*stores) as u32 } else { 0 });
            let op = match dice.below(12) {
                kind if kind == 0 || steps.len() < 3 => {
                    let location =
                        if steps.len() < 3 { LocationId(steps.len() as u32) } else { location };
                    *stores = 0;
                    Op::Location { location, address: Value(8 * u64::from(location.0)), size: 4 }
                }
                1 => Op::Fence { order },
                2 | 3 => Op::Store { location, order, value },
                4..8 => Op::Update { location, order, age, value },
                _ => Op::Load { location, order, age },
            };
            *stores += usize::from(matches!(op, Op::Store { .. } | Op::Update { .. }));
            steps.push((thread, op));
        }
        let batch = stamped(&written(model, 3, &steps), &mut Screen::default());
        let holds = |mut stage: Coherence| {
            stage.run(&batch.shards[0], &batch.snapshots).and_then(|()| stage.finish()).is_ok()
        };
        let expected = holds(Coherence::without_logs(model));
        assert_eq!(holds(Coherence::new(model, usize::MAX)), expected, "seed {seed}");
        broken += usize::from(!expected);
    }
    assert!((30..230).contains(&broken), "{broken}");
}

/// Threads that never synchronise read all over a few pages, and then one writes. It must race with
/// the last read of each byte by each other thread, whatever form the cells have taken by then.
#[test]
fn shadow_memory_keeps_each_threads_last_read_of_each_byte() {
    for seed in 0..60 {
        let (mut dice, threads) = (Dice::new(seed), [2, 3, 6, 40][usize::from(seed % 4)]);
        let (mut steps, mut last) = (Vec::new(), BTreeMap::new());
        let extent = [64, 1500, 9000][usize::from(seed % 3)];
        for event in u32::from(threads) - 1..200 {
            let size = if dice.below(20) == 0 { dice.below(extent) } else { dice.below(12) };
            let span = Span::new(dice.below(extent) as u64, 1 + size as u64);
            let (thread, bytes) =
                (1 + dice.below(usize::from(threads) - 1) as u16, span.address..span.end());
            if dice.below(30) == 0 {
                last.retain(|(byte, _), _| !bytes.contains(byte));
                steps.push((thread, Op::Fresh(span)));
            } else {
                last.extend(bytes.map(|byte| ((byte, thread), event)));
                steps.push((thread, Op::Read(span)));
            }
        }
        let written = Span::new(dice.below(extent / 2) as u64, 1 + dice.below(extent) as u64);
        steps.push((0, Op::Write(written)));
        let found = conflicts(&self::written(Model::Cpp20, threads, &steps));
        let found: BTreeSet<u32> = found.iter().map(|it| it.earlier.event.0).collect();
        last.retain(|&(byte, _), _| written.overlaps(Span::new(byte, 1)));
        assert_eq!(found, last.into_values().collect(), "seed {seed}");
    }
}

/// Accesses of every kind and size, from a byte to many pages, mostly under one lock.
fn locked_program(dice: &mut Dice, threads: u16, extent: usize) -> Vec<(u16, Op)> {
    let (location, object, value) = (LocationId(0), ObjectId(0), Value(1));
    let mut steps = vec![
        (0, Op::Location { location, address: Value(12), size: 4 }),
        (0, Op::Object { object, address: Value(0) }),
    ];
    for _ in 0..60 {
        let (thread, is_careful) = (dice.below(threads.into()) as u16, dice.below(25) != 0);
        steps.extend(is_careful.then_some((thread, Op::Lock { object })));
        for _ in 0..dice.below(5) {
            let size = if dice.below(6) == 0 { dice.below(extent) } else { dice.below(9) };
            let start = if dice.below(2) == 0 { dice.below(extent) } else { dice.below(24) };
            let span = Span::new(start as u64, 1 + size as u64);
            let ops = match dice.below(40) {
                0 if dice.below(4) == 0 => vec![Op::Free { span, library: dice.below(3) == 0 }],
                0..3 => vec![Op::Free { span, library: false }, Op::Alloc(span)],
                3..8 => vec![Op::Write(span)],
                8..14 => vec![Op::Store { location, order: Order::Relaxed, value }],
                14..20 => vec![Op::Load { location, order: Order::Relaxed, age: Age(0) }],
                _ => vec![Op::Read(span)],
            };
            steps.extend(ops.into_iter().map(|op| (thread, op)));
        }
        steps.extend(is_careful.then_some((thread, Op::Unlock { object })));
    }
    steps
}

#[test]
fn the_screen_loses_no_conflict_and_suspects_no_clean_trace() {
    let mut clean = 0;
    for seed in 0..180 {
        let (mut dice, threads) = (Dice::new(seed), [2, 3, 6, 20][usize::from(seed % 4)]);
        let extent = [40, 300, 60_000][usize::from(seed % 3)];
        let bytes = written(Model::Cpp20, threads, &locked_program(&mut dice, threads, extent));
        let mut everywhere = Races::new(
            (0..2 * extent as u64 + 8).step_by(8),
            EventId(u32::MAX),
            crate::Verdict::MAX_CONFLICTS,
        );
        let mut screen = Screen::default();
        stamped(&bytes, &mut everywhere);
        stamped(&bytes, &mut screen);
        assert_eq!(conflicts(&bytes), everywhere.conflicts, "seed {seed}");
        assert_eq!(screen.suspects.is_empty(), everywhere.conflicts.is_empty(), "seed {seed}");
        clean += usize::from(everywhere.conflicts.is_empty());
    }
    assert!((20..160).contains(&clean), "{clean}");
}
