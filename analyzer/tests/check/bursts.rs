//! What the check asks of long bursts.

use c11trace_analyzer::{Axiom, Unread};
use c11trace_format::Order::{Acquire, Relaxed, Release, SeqCst};
use c11trace_format::{Age, Model, Op, Span};

use crate::builder::{X, Y, judge, load, store, update};

const BEGIN: (u16, Op) = (0, Op::Bursts { begin: true });
const END: (u16, Op) = (0, Op::Bursts { begin: false });

fn settle(age: u32) -> (u16, Op) {
    (0, Op::Settle { location: X, age: Age(age) })
}

fn is_senseless(steps: &[(u16, Op)]) -> bool {
    matches!(judge(Model::Cpp20, steps).unread, Some(Unread::Senseless { .. }))
}

#[test]
fn only_a_store_that_can_be_last_is_settled() {
    let broken = |second, age| {
        let verdict = judge(Model::Cpp20, &[(1, store(X, Relaxed)), second, BEGIN, settle(age)]);
        verdict.violation.map(|it| it.axiom)
    };
    assert_eq!(broken((2, store(X, Relaxed)), 1), None);
    assert_eq!(broken((1, store(X, Relaxed)), 0), None);
    assert_eq!(broken((1, store(X, Relaxed)), 1), Some(Axiom::Coherence));
    assert_eq!(broken((2, update(X, Relaxed, 0)), 1), Some(Axiom::Coherence));
    assert_eq!(broken((2, store(X, Relaxed)), 2), Some(Axiom::Coherence));
    assert_eq!(broken((2, store(X, Relaxed)), 3), Some(Axiom::ReadsFrom));
}

#[test]
fn a_burst_has_nothing_stale_or_early_and_leaves_nothing_to_pass() {
    let (stored, early) = ((1, store(X, SeqCst)), (2, Op::Insert { passed: 1 }));
    assert!(!is_senseless(&[stored, BEGIN, settle(0), stored, (2, load(X, Relaxed, 0))]));
    assert!(is_senseless(&[stored, BEGIN, stored]));
    assert!(is_senseless(&[BEGIN, settle(0), stored, (2, load(X, Relaxed, 1))]));
    assert!(is_senseless(&[stored, BEGIN, early]));
    assert!(!is_senseless(&[stored, early, (2, load(Y, SeqCst, 0))]));
    assert!(is_senseless(&[stored, BEGIN, END, early, (2, load(Y, SeqCst, 0))]));
    let stale = judge(Model::Cpp20, &[BEGIN, settle(0), stored, END, (2, load(X, Relaxed, 1))]);
    assert_eq!(stale.violation.map(|it| it.axiom), Some(Axiom::ReadsFrom));
}

#[test]
fn a_settled_store_keeps_what_it_releases() {
    let data = Span::new(0x10_0000, 8);
    let races = |age, middle: Op| {
        let before = [(1, Op::Write(data)), (1, store(X, Release)), (3, store(X, Relaxed))];
        let after =
            [BEGIN, settle(age), (4, middle), END, (2, load(X, Acquire, 0)), (2, Op::Read(data))];
        judge(Model::Cpp20, &[&before[..], &after].concat()).conflicts.len()
    };
    assert_eq!(races(1, update(X, Relaxed, 0)), 0);
    assert_eq!(races(0, update(X, Relaxed, 0)), 1);
    assert_eq!(races(1, store(X, Relaxed)), 1);
}
