//! The fuzz targets of `fuzz/`, on a fixed sequence of random inputs.

mod events;
mod exercise;
mod frames;

use std::collections::BTreeSet;

use arbitrary::Unstructured;
use c11trace_format::{ReadError, Trace};
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use self::exercise::exercise;

fn inputs(count: usize, most_bytes: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    (0..count).map(move |_| {
        let mut bytes = vec![0; random.next_u32() as usize % most_bytes];
        random.fill_bytes(&mut bytes);
        bytes
    })
}

#[test]
fn senseless_events_are_judged_explained_and_rendered() {
    let mut kinds = BTreeSet::new();
    for input in inputs(2000, 700) {
        let trace = events::trace(&mut Unstructured::new(&input)).expect("any bytes will do");
        kinds.extend(exercise(&trace));
    }
    assert_eq!(kinds.len(), 12, "the inputs reach only {kinds:?}");
}

#[test]
fn arbitrary_payloads_with_good_checksums_are_refused() {
    let mut reached_a_table = false;
    for input in inputs(5000, 100) {
        let bytes = frames::framed(&mut Unstructured::new(&input)).expect("any bytes will do");
        exercise(&bytes);
        if let Err(ReadError::Damaged { why, .. }) = Trace::open(&bytes).unwrap().ending {
            assert!(!why.contains("checksum"), "the frames are no longer laid out as the format's");
            reached_a_table |= why == "a table does not decode";
        }
    }
    assert!(reached_a_table);
}
