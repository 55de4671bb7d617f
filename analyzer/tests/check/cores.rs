//! The verdict on a long trace is the same on any number of cores.

use c11trace_analyzer::{Checks, Unread, Verdict, check};
use c11trace_format::Order::{AcqRel, Relaxed};
use c11trace_format::{Model, Op, Span, ThreadId, Trace};

use crate::builder::{FIRST, THREADS, X, bytes, load, store, update};

fn racy_steps() -> Vec<(u16, Op)> {
    let step = |at: u64| {
        let data = Span::new(0x10_0000 + at * 40 % 50_000, 8);
        let ops = [Op::Read(data), store(X, Relaxed), Op::Write(data), load(X, Relaxed, 0)];
        (1 + (at / 7 % 4) as u16, ops[at as usize % 4])
    };
    (0..150_000).map(step).collect()
}

fn common_verdict(bytes: &[u8]) -> Verdict {
    common_verdict_with(bytes, Checks::default())
}

fn common_verdict_with(bytes: &[u8], checks: Checks) -> Verdict {
    let trace = Trace::open(bytes).unwrap();
    assert!(trace.chunks.len() > 4);
    let alone = check(&trace, Checks { parallel: false, ..checks });
    for cores in [2, 5] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(cores).build().unwrap();
        assert_eq!(pool.install(|| check(&trace, checks)), alone);
    }
    alone
}

#[test]
fn with_many_races() {
    assert!(common_verdict(&bytes(Model::Cpp20, &racy_steps())).more_conflicts);
}

#[test]
fn with_a_damaged_chunk() {
    let mut bytes = bytes(Model::Cpp20, &racy_steps());
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    let verdict = common_verdict(&bytes);
    assert!(verdict.unread.is_some() && (60_000..90_000).contains(&verdict.events));
}

#[test]
fn with_a_senseless_event() {
    let mut steps = racy_steps();
    steps[70_000].0 = THREADS + 1;
    let verdict = common_verdict(&bytes(Model::Cpp20, &steps));
    assert!(verdict.unread.is_some());
    assert_eq!(verdict.events, u64::from(FIRST) + 70_000);
}

#[test]
fn with_too_little_memory() {
    let write = |word: u64| (1, Op::Write(Span::new(0x10_0000 + 8 * word, 8)));
    let bytes = bytes(Model::Cpp20, &Vec::from_iter((0..200_000).map(write)));
    let verdict = common_verdict_with(&bytes, Checks { memory: 2 << 20, ..Checks::default() });
    assert!(
        matches!(verdict.unread, Some(Unread::Memory(at)) if u64::from(at.0) == verdict.events)
    );
    assert!((50_000..70_000).contains(&verdict.events));
}

#[test]
fn with_clocks_too_wide_for_one_batch() {
    const WIDE: u16 = 700;
    let data = Op::Write(Span::new(0x10_0000, 8));
    let spawns = (THREADS + 1..=WIDE).map(|child| (0, Op::Spawn { child: ThreadId(child) }));
    let turn = |at: u32| {
        let (thread, prune) = (1 + at as u16 % WIDE, Op::Prune { location: X, keep: 1, cut: true });
        [update(X, AcqRel, 0), data, update(X, AcqRel, 0), prune].map(|op| (thread, op))
    };
    let steps: Vec<_> = spawns.chain((0..20_000).flat_map(turn)).chain([(0, data)]).collect();
    let verdict = common_verdict(&bytes(Model::Cpp20, &steps));
    assert_eq!((&verdict.violation, &verdict.unread), (&None, &None));
    assert_eq!(verdict.conflicts.len(), 1);
    assert_eq!(verdict.conflicts[0].later.event.0, FIRST + steps.len() as u32 - 1);
}
