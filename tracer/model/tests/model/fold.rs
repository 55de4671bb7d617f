//! Folding loses no race and makes none, on seeded programs with fences, locks, a heap and mixed sizes.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_analyzer::{Checks, Verdict, check};
use c11trace_format::{
    Age, Compression, Decoder, Encoder, Ending, Event, Header, LocationId, ObjectId, Op, Order,
    Packed, Pc, Span, ThreadId, Trace, Value, Writer,
};
use c11trace_model::{Fold, Rng};

const THREADS: u16 = 3;
const ATOMICS: u32 = 3;
const WORDS: u64 = 6;
const DATA: u64 = 0x2000;
const LOCK: ObjectId = ObjectId(0);

/// The atomic with this number, in one of two sizes.
fn start(number: u32, is_wide: bool) -> Op {
    let address = Value(0x1000 + 8 * u64::from(number));
    Op::Location { location: LocationId(number), address, size: if is_wide { 8 } else { 4 } }
}

/// A few events that a loop may have. Each word has a site of its own, so each racy word has a conflict.
fn statement(rng: &mut Rng) -> Vec<(u64, Op)> {
    let (number, word) = (rng.u32(..ATOMICS), rng.u64(..WORDS));
    let (location, order, age, value) =
        (LocationId(number), Order::ALL[rng.usize(..5)], Age(0), Value(1));
    let size = 1 << rng.u32(..4);
    let (block, site) = (Span::new(DATA + 8 * word, 8), 100 + 10 * word + rng.u64(..2));
    let span = Span::new(block.address + size * rng.u64(..8 / size), size);
    let atomic = u64::from(10 * number) + rng.u64(1..3);
    match rng.u32(..100) {
        0..10 => vec![(site, Op::Read(span))],
        10..14 => vec![(site, Op::Write(span))],
        14..18 => vec![
            (1, Op::Lock { object: LOCK }),
            (site, Op::Write(span)),
            (1, Op::Unlock { object: LOCK }),
        ],
        18..42 => vec![(atomic, Op::Load { location, order, age })],
        42..54 => vec![(atomic, Op::Store { location, order, value })],
        54..76 => vec![(atomic, Op::Update { location, order, age, value })],
        76..88 => vec![(2, Op::Fence { order })],
        88..93 => vec![
            (site, Op::Call),
            (atomic, Op::Load { location, order, age }),
            (0, Op::Return { frames: 1 }),
        ],
        93 => vec![(0, Op::Return { frames: 1 }), (site, Op::Call)],
        94 => vec![(site, Op::Free { span: block, library: false }), (site, Op::Alloc(block))],
        95 => vec![(site, Op::Free { span: block, library: false })],
        96 => vec![(site, Op::Alloc(block))],
        97 => vec![(atomic, Op::Read(Span::new(0x1002 + 8 * u64::from(number), 4)))],
        _ => {
            let heir = LocationId((number + 1) % ATOMICS);
            vec![
                (0, start(heir.0, rng.bool())),
                (0, Op::Inherit { location: heir, from: location, age }),
            ]
        }
    }
}

/// Bursts in which a thread goes round a loop, some of whose statements are conditional.
fn program(rng: &mut Rng) -> Vec<Packed> {
    let begin = [Op::Bursts { begin: true }, Op::Object { object: LOCK, address: Value(0) }];
    let spawns = (1..=THREADS).map(|child| Op::Spawn { child: ThreadId(child) });
    let set_up = begin.into_iter().chain((0..ATOMICS).map(|it| start(it, false))).chain(spawns);
    let mut events: Vec<Packed> = set_up.map(|op| Packed::new(Pc(0), op)).collect();
    for _ in 0..rng.usize(2..7) {
        events.push(Packed::switch(ThreadId(rng.u16(1..=THREADS))));
        let body: Vec<_> = (0..rng.usize(2..9)).map(|_| statement(rng)).collect();
        for _ in 0..rng.usize(1..12) {
            let run = body.iter().filter(|_| rng.u8(..4) != 0).flatten();
            events.extend(run.map(|&(pc, op)| Packed::new(Pc(pc), op)));
        }
    }
    events
}

fn folded(mut events: &[Packed], fold: &mut Fold) -> Vec<Packed> {
    let mut kept = Vec::new();
    while !events.is_empty() {
        events = &events[fold.take(events)..];
        fold.drain(&mut kept);
        kept.extend(events.split_off_first());
    }
    kept
}

/// The verdict, and each event but the calls and returns with its stack.
fn judged(events: &[Packed]) -> (Verdict, Vec<(Event, Vec<Pc>)>) {
    let (mut bytes, mut encoder) = (Vec::new(), Encoder::default());
    let mut writer = Writer::new(&mut bytes, &Header::default(), Compression::InMemory).unwrap();
    events.chunks(Encoder::BATCH).for_each(|batch| encoder.extend(batch));
    writer.events(&mut encoder).and_then(|()| writer.ending(&Ending::default())).unwrap();
    let (trace, mut decoded) = (Trace::open(&bytes).unwrap(), Vec::new());
    Decoder::default().decode(&trace.chunks[0], &mut decoded).unwrap();
    let (mut stacks, mut stacked) = (BTreeMap::new(), Vec::new());
    for event in decoded {
        let stack = stacks.entry(event.thread).or_insert_with(|| vec![Pc(7)]);
        match event.op {
            Op::Call => stack.push(event.pc),
            Op::Return { frames } => stack.truncate(stack.len() - frames as usize),
            _ => stacked.push((event, stack.clone())),
        }
    }
    (check(&trace, Checks::default()), stacked)
}

#[test]
fn a_folded_trace_has_the_same_racy_words_and_true_stacks() {
    let (mut fold, mut clean, mut counts) = (Fold::default(), 0, [0, 0]);
    for seed in 0..3000 {
        let events = program(&mut Rng::with_seed(seed));
        let ((whole, all), (short, kept)) = (judged(&events), judged(&folded(&events, &mut fold)));
        let words = |verdict: &Verdict| {
            assert_eq!((&verdict.violation, &verdict.unread), (&None, &None), "seed {seed}");
            verdict.conflicts.iter().map(|conflict| conflict.address / 8).collect::<BTreeSet<_>>()
        };
        assert_eq!(words(&short), words(&whole), "seed {seed}");
        let mut rest = all.iter();
        assert!(kept.iter().all(|event| rest.any(|it| it == event)), "seed {seed}");
        clean += usize::from(whole.conflicts.is_empty());
        counts = [counts[0] + all.len(), counts[1] + kept.len()];
    }
    assert!((600..2400).contains(&clean), "{clean}");
    assert!(3 * counts[1] < 2 * counts[0], "{counts:?}");
}
