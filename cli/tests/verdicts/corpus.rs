//! Traces of every released format version still open whole, and give the verdicts recorded for them.

use std::collections::HashSet;
use std::mem::discriminant;

use c11trace_format::{Decoder, Op, Trace, VERSION};

use crate::common::{Run, Sandbox, fixture};

fn traces() -> Vec<Vec<u8>> {
    let paths = fixture("corpus").read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension() == Some("c11trace".as_ref()))
        .map(|path| std::fs::read(path).unwrap())
        .collect()
}

#[test]
fn every_verdict_stands() {
    Sandbox::new().command("c11analyze").arg("--check").arg(fixture("corpus")).succeeds();
}

#[test]
fn there_are_traces_of_every_version() {
    let version = |bytes: Vec<u8>| u32::from_le_bytes(bytes[8..12].try_into().unwrap());
    assert_eq!(traces().into_iter().map(version).collect::<HashSet<_>>(), (1..=VERSION).collect());
}

#[test]
fn every_kind_of_event_is_there() {
    let (mut kinds, mut quirks, mut events) = (HashSet::new(), HashSet::new(), Vec::new());
    for bytes in traces() {
        for chunk in Trace::open(&bytes).unwrap().chunks {
            Decoder::default().decode(&chunk, &mut events).unwrap();
            kinds.extend(events.iter().map(|event| discriminant(&event.op)));
            quirks.extend(
                events.iter().map(|event| event.op).filter(|op| matches!(op, Op::Quirk(_))),
            );
        }
    }
    assert_eq!((kinds.len(), quirks.len()), (31, 4));
}

#[test]
fn every_kind_of_finding_is_there() {
    let text = Sandbox::new().copying("corpus").run("c11analyze --format json .").stdout;
    for kind in [
        "race",
        "assertion",
        "deadlock",
        "use-after-free",
        "double-free",
        "crash",
        "exit-status",
        "timeout",
        "misuse",
    ] {
        assert!(text.contains(&format!("\"{kind}\"")), "{kind}");
    }
}
