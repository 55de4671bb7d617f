//! Benchmarks of the parts on which an event's cost depends.

#![allow(missing_docs)]

/// The runtime cannot be linked into a program that is not traced, so its switch is compiled in.
#[allow(dead_code)]
#[path = "../../tracer/runtime/src/platform/x86_64/fiber.rs"]
mod fiber;
mod switch;
#[allow(dead_code)]
#[path = "../../tracer/runtime/src/platform/x86_64/syscall.rs"]
mod syscall;

use std::hint::black_box;

use c11trace_analyzer::{Checks, check};
use c11trace_format::{
    Age, Decoder, Encoder, Ending, Event, Header, LocationId, Op, Options, Order, Pc, Span,
    ThreadId, Trace, Value, write_trace,
};
use c11trace_model::{Clock, Intent, Memory, Pick, Rng, Site};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

const THREADS: u16 = 4;
const FLAG: LocationId = LocationId(0);

fn mo_graph(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("mo-graph");
    let mut bench = |name: &str, step: fn(&mut Memory, Site, u32)| {
        let (mut memory, mut rng) = (Memory::new(&Options::default(), 16), Rng::with_seed(1));
        memory.start_location(FLAG, 0, Clock::default());
        (1..THREADS).for_each(|child| memory.spawn(ThreadId(0), ThreadId(child)));
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                step(
                    &mut memory,
                    Site { thread: ThreadId(rng.u16(..THREADS)), location: FLAG },
                    rng.u32(..),
                );
                memory.prune_if_due(FLAG)
            });
        });
    };
    bench("update one chain", |memory, site, _| {
        _ = black_box(memory.access(
            site,
            Intent::Update(Order::AcqRel, &|old| old + 1),
            Pick::Newest,
            || false,
        ))
    });
    bench("unordered store and stale load", |memory, site, dice| {
        black_box(memory.access(site, Intent::Load(Order::Relaxed), Pick::Uniform(dice), || false));
        memory.access(site, Intent::Store(Order::Relaxed, dice.into()), Pick::Newest, || false);
    });
}

/// Threads take turns to acquire a flag, work on a word of an array and release the flag.
fn events() -> Vec<Event> {
    let mut rng = Rng::with_seed(1);
    let start = [Op::Location { location: FLAG, address: Value(8), size: 8 }];
    let start =
        start.into_iter().chain((1..THREADS).map(|child| Op::Spawn { child: ThreadId(child) }));
    let turn = |turn: u64| {
        let (thread, word) =
            (ThreadId(rng.u16(..THREADS)), Span::new(4096 + 8 * rng.u64(..1024), 8));
        let acquire = Op::Load { location: FLAG, order: Order::Acquire, age: Age(0) };
        let release = Op::Store { location: FLAG, order: Order::Release, value: Value(turn) };
        let prune =
            turn.is_multiple_of(32).then_some(Op::Prune { location: FLAG, keep: 1, cut: false });
        let ops = [acquire, Op::Read(word), Op::Write(word), release].into_iter().chain(prune);
        ops.zip(1..).map(move |(op, pc)| Event { thread, pc: Pc(pc), op })
    };
    start
        .map(|op| Event { thread: ThreadId(0), pc: Pc(0), op })
        .chain((0..50_000).flat_map(turn))
        .collect()
}

fn traces(criterion: &mut Criterion) {
    let events = events();
    let write = || {
        write_trace(&Header::default(), &[], events.iter().copied(), &Ending::default())
            .expect("it fits")
    };
    let bytes = write();
    let trace = Trace::open(&bytes).expect("it was just written");
    let mut group = criterion.benchmark_group("trace");
    group.throughput(Throughput::Elements(events.len() as u64));

    let mut encoder = Encoder::default();
    let mut encode = |event: &Event| {
        encoder.push(*event);
        if encoder.is_full() {
            encoder.clear();
        }
    };
    group.bench_function("encode", |bencher| bencher.iter(|| events.iter().for_each(&mut encode)));
    group.bench_function("encode and compress", |bencher| bencher.iter(write));
    let (mut decoder, mut decoded) = (Decoder::default(), Vec::new());
    group.bench_function("decompress and decode", |bencher| {
        bencher
            .iter(|| trace.chunks.iter().try_for_each(|chunk| decoder.decode(chunk, &mut decoded)));
    });
    for (name, axioms) in [("analyze races", false), ("analyze races and axioms", true)] {
        let checks = Checks { axioms, parallel: false, ..Checks::default() };
        group.bench_function(name, |bencher| bencher.iter(|| check(&trace, checks)));
    }
}

criterion_group!(parts, switch::there_and_back, mo_graph, traces);
criterion_main!(parts);
