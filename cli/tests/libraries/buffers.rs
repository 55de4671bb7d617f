//! Every row of the runtime's table of library functions touches exactly the bytes that it should.

use std::collections::BTreeSet;

use c11trace_format::{Decoder, MappedFile, Op, Span, Trace};

use crate::common::{FrontEnd, Sandbox};

const TABLE: &str = include_str!("../../../tracer/runtime/src/intercept/buffers/table.rs");
const REFERENCE: &str = include_str!("../../../docs/reference/library-accesses.md");

/// The names before each row's arrow.
fn functions() -> BTreeSet<&'static str> {
    let (_, rows) = TABLE.split_once("\ntable! {").unwrap();
    let lines = rows.lines().filter(|line| !line.trim_start().starts_with("//"));
    let words = lines.flat_map(|line| line.split("->").next().unwrap().split_whitespace());
    words.filter(|word| !matches!(*word, "/" | "}")).collect()
}

/// The plain accesses between each pair of releases of the object at `mark`.
fn accesses_by_case(trace: &Trace<'_>, mark: u64) -> Vec<Vec<(Span, bool)>> {
    let (mut decoder, mut events) = (Decoder::default(), Vec::new());
    trace.chunks.iter().for_each(|chunk| decoder.append(chunk, &mut events).unwrap());
    let (mut marker, mut pieces) = (None, vec![Vec::new()]);
    for event in events {
        match event.op {
            Op::Object { object, address } if address.0 == mark => marker = Some(object),
            Op::Release { object } if Some(object) == marker => pieces.push(Vec::new()),
            Op::Read(span) => pieces.last_mut().unwrap().push((span, false)),
            Op::Write(span) => pieces.last_mut().unwrap().push((span, true)),
            _ => {}
        }
    }
    pieces.into_iter().skip(1).step_by(2).collect()
}

/// The offsets of the bytes that were touched, among the first `size` from `start`.
fn touched(accesses: &[(Span, bool)], start: u64, size: u64, write: bool) -> BTreeSet<u64> {
    let spans = accesses.iter().filter(|access| access.1 == write).map(|access| access.0);
    spans
        .flat_map(|span| span.address.max(start)..span.end().min(start + size))
        .map(|at| at - start)
        .collect()
}

pub fn every_row_touches_its_bytes() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc);
    sandbox.build("sanitizer/alone/buffers.c", "buffers", "-std=gnu11 -w");
    sandbox.run("C11TRACE_OPTIONS='seed=1 trace=t' ./buffers").exits(0);

    let expected = sandbox.read("expected");
    let file = MappedFile::open(&sandbox.path("t")).unwrap();
    let (trace, mut cases) = (Trace::open(&file).unwrap(), Vec::new().into_iter());
    let (mut name, mut accesses, mut tested, mut wrong) =
        ("", Vec::new(), BTreeSet::new(), Vec::new());
    for line in expected.lines() {
        let (kind, rest) = line.split_once(' ').unwrap();
        let numbers: Vec<u64> = rest.split(' ').flat_map(str::parse).collect();
        match (kind, &numbers[..]) {
            ("mark", &[mark]) => cases = accesses_by_case(&trace, mark).into_iter(),
            ("case", _) => (name, accesses) = (rest, cases.next().unwrap()),
            // Only C libraries from 2023 on have these.
            ("absent", _) if rest.starts_with("__isoc23_") => name = rest,
            ("buffer", &[start, reads, from, to]) => {
                // A few bytes further on would show an access that goes too far.
                let size = reads.max(to) + 7;
                let found = [false, true].map(|write| touched(&accesses, start, size, write));
                let wanted: [BTreeSet<u64>; 2] = [(0..reads).collect(), (from..to).collect()];
                // A read of what the call has just written is not recorded.
                if found[1] != wanted[1] || &found[0] - &found[1] != &wanted[0] - &wanted[1] {
                    wrong.push(format!("{name}: {found:?} and not {wanted:?}"));
                }
            }
            _ => panic!("unexpected: {line}"),
        }
        tested.insert(name);
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    tested.remove("");
    assert_eq!(tested, functions());
}

/// The reference leaves out the names that headers use behind the scenes.
pub fn the_reference_lists_every_row() {
    let is_own_name = |name: &&str| !name.starts_with("__") && !name.contains("64");
    let is_missing = |name: &&str| !REFERENCE.contains(&format!("`{name}`"));
    let missing: Vec<_> = functions().into_iter().filter(is_own_name).filter(is_missing).collect();
    assert!(functions().len() > 200 && missing.is_empty(), "{missing:?}");
}

pub fn the_reference_lists_every_system_call() {
    let table = include_str!("../../../tracer/runtime/src/intercept/system_calls/table.rs");
    let reference = include_str!("../../../docs/reference/system-calls.md");
    let (_, rows) = table.split_once("\ntable! {").unwrap();
    let names: BTreeSet<_> =
        rows.split_whitespace().filter_map(|it| it.strip_prefix("SYS_")).collect();
    let missing =
        Vec::from_iter(names.iter().filter(|name| !reference.contains(&format!("`{name}`"))));
    assert!(names.len() > 300 && missing.is_empty(), "{missing:?}");
}
