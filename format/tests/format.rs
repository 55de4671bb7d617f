//! What is written reads back, and what is damaged is never called whole.

use c11trace_format::control::{PROTOCOL, Plan, receive};
use c11trace_format::options::{OptionError, Strategy};
use c11trace_format::{
    Age, Decoder, Ending, Event, EventId, Header, LocationId, Notice, ObjectId, Op, Options, Order,
    Pc, Quirk, ReadError, Span, ThreadId, Trace, Value, limits, write_trace,
};
use proptest::collection::vec;
use proptest::prelude::{Just, ProptestConfig, any, prop_oneof, proptest};
use proptest::strategy::Strategy as _;
use proptest::test_runner::RngSeed;

fn every_op(number: u32, wide: u64, order: Order, flag: bool) -> Vec<Op> {
    let (location, object) = (LocationId(number % limits::CELLS), ObjectId(number % limits::CELLS));
    let (age, value, child) =
        (Age(number), Value(wide), ThreadId((number % limits::THREADS as u32) as u16));
    let span = Span::new(wide >> 17, number.into());
    vec![
        Op::Read(span),
        Op::Write(span),
        Op::Load { location, order, age },
        Op::Store { location, order, value },
        Op::Update { location, order, age, value },
        Op::Fence { order },
        Op::Location { location, address: Value(span.address), size: number },
        Op::Initial { location, value },
        Op::Inherit { location, from: LocationId(3), age },
        Op::Foreign { location },
        Op::Adopt { location, object },
        Op::Prune { location, keep: number, cut: flag },
        Op::Object { object, address: value },
        Op::Acquire { object },
        Op::Release { object },
        Op::Lock { object },
        Op::Unlock { object },
        Op::Spawn { child },
        Op::Exit,
        Op::Join { child },
        Op::Alloc(span),
        Op::Free { span, library: flag },
        Op::Fresh(span),
        Op::Call,
        Op::Return { frames: number },
        Op::Quirk(Quirk::ALL[number as usize % Quirk::ALL.len()]),
        Op::Insert { passed: number },
        Op::Relaxed { span: Span::new(span.address, 1 + u64::from(number % 64)), writes: flag },
        Op::Bursts { begin: flag },
        Op::Settle { location, age },
        Op::Keep { promise: EventId(number) },
        Op::Notice {
            notice: Notice::ALL[number as usize % Notice::ALL.len()],
            address: Value(span.address),
            earlier: EventId(number),
            callers: wide as u32,
        },
        Op::Hold {
            object,
            shared: flag,
            last: number % 2 == 1,
            since: EventId(number),
            callers: wide as u32,
        },
    ]
}

fn read(bytes: &[u8]) -> Result<Vec<Event>, ReadError> {
    let trace = Trace::open(bytes)?;
    let (mut all, mut events) = (Vec::new(), Vec::new());
    // Last first, as chunks do not depend on one another.
    for chunk in trace.chunks.iter().rev() {
        Decoder::default().decode(chunk, &mut events)?;
        all.splice(..0, events.drain(..));
    }
    trace.ending.map(|_| all)
}

fn write(events: &[Event]) -> Vec<u8> {
    write_trace(&Header::default(), &[], events.iter().copied(), &Ending::default()).unwrap()
}

fn sample(count: u32) -> Vec<Event> {
    let event = |at: u32| {
        let op = every_op(at, u64::from(at) << 30, Order::AcqRel, true)[at as usize % 31];
        Event { thread: ThreadId((at % 40) as u16), pc: Pc((at % 700).into()), op }
    };
    (0..count).map(event).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn events_read_back(events in vec(
        (0..4096u16, prop_oneof![Just(7), 0..limits::ADDRESSES], 0..31usize, prop_oneof![0..70u32, any::<u32>()], any::<(u64, bool)>(), 0..5usize)
            .prop_map(|(thread, pc, kind, number, (wide, flag), order)| {
                Event { thread: ThreadId(thread), pc: Pc(pc), op: every_op(number, wide, Order::ALL[order], flag)[kind] }
            }),
        0..400,
    )) {
        assert_eq!(read(&write(&events)), Ok(events));
    }
}

#[test]
fn a_long_trace_reads_up_to_its_last_whole_chunk() {
    let events = sample(200_000);
    let bytes = write(&events);
    assert!(read(&bytes) == Ok(events));
    let (whole, cut) =
        (Trace::open(&bytes).unwrap(), Trace::open(&bytes[..bytes.len() / 2]).unwrap());
    assert!((1..whole.chunks.len()).contains(&cut.chunks.len()));
    assert_eq!(cut.ending, Err(ReadError::Incomplete(bytes.len() / 2)));
}

#[test]
fn every_bit_and_every_length_matters() {
    let bytes = write(&sample(30));
    for at in 0..bytes.len() {
        assert!(read(&bytes[..at]).is_err(), "cut at {at}");
        for bit in 0..8 {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1 << bit;
            assert!(read(&damaged).is_err(), "bit {bit} of byte {at}");
        }
    }
    assert!(read(&[&bytes[..], &[0]].concat()).is_err());
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let mut bytes = write(&[]);
    bytes[8] = 9;
    let sum = crc32fast::hash(&bytes[..12]);
    bytes[12..16].copy_from_slice(&sum.to_le_bytes());
    assert!(read(&bytes).unwrap_err().to_string().contains("format version 9"));
}

#[test]
fn options_are_split_by_spaces_and_colons_outside_quotes() {
    let options: Options =
        " seed=7:strategy=pct\ttrace='a b:c' max_trace=2M seed=8 ".parse().unwrap();
    let trace = Some("a b:c".to_owned());
    assert_eq!(
        options,
        Options {
            seed: Some(8),
            strategy: Strategy::Pct,
            trace,
            max_trace: 2 << 20,
            ..Options::default()
        }
    );
    assert_eq!(options.to_string().parse(), Ok(Options { trace: None, ..options }));
}

#[test]
fn a_plan_has_only_the_options_that_its_protocol_knows() {
    let options = "seed=1 soft_limits=1 soft_limit=timeout trace='a b' strategy=pct strategy=later";
    let sent = |protocol| {
        let mut bytes = Vec::new();
        Plan { options: options.into(), ..Plan::default() }.send(&mut bytes, protocol).unwrap();
        bytes
    };
    let for_released = |protocol| receive::<Plan>(&sent(protocol)[..]).unwrap().options;
    assert_eq!(for_released(1), "seed=1 trace='a b' strategy=pct");
    assert_eq!(for_released(2), options.replace("soft_limit=timeout", ""));
    assert!(
        Plan::receive(&sent(PROTOCOL)[..]).unwrap().options.ends_with("later soft_limit=timeout")
    );
}

#[test]
fn bad_options_say_what_would_do() {
    let error = |text: &str| text.parse::<Options>().unwrap_err();
    assert!(error("sede=1").to_string().contains("seed, trace, model"));
    assert!(error("model=cpp17").to_string().contains("one of cpp20, cpp11"));
    assert!(error("cpus=0").to_string().contains("from 1 to 1024"));
    assert_eq!(error("seed"), OptionError::NoValue("seed".into()));
    assert_eq!(error("trace='x"), OptionError::OpenQuote("trace".into()));
}
