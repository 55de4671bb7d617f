//! For each rule on S, a trace that breaks it by one insertion, and is sound without that.

use c11trace_analyzer::{Axiom, Unread};
use c11trace_format::Model::{Cpp11, Cpp20};
use c11trace_format::Order::{Acquire, Relaxed, Release, SeqCst};
use c11trace_format::{Op, limits};

use crate::builder::{X, Y, judge, load, store, update};

const FENCE: Op = Op::Fence { order: SeqCst };
const PASS: Op = Op::Insert { passed: 1 };

#[track_caller]
fn accepts(steps: &[(u16, Op)]) {
    let verdict = judge(Cpp20, steps);
    assert_eq!((verdict.violation, verdict.unread), (None, None));
}

fn in_order(steps: &[(u16, Op)]) -> Vec<(u16, Op)> {
    steps.iter().copied().filter(|(_, op)| !matches!(op, Op::Insert { .. })).collect()
}

#[track_caller]
fn refuses(axiom: Axiom, steps: &[(u16, Op)]) {
    assert_eq!(judge(Cpp20, steps).violation.map(|violation| violation.axiom), Some(axiom));
    accepts(&in_order(steps));
}

#[test]
fn a_read_that_is_placed_before_a_store_may_miss_it() {
    for (writer, reader) in [
        ([store(X, SeqCst)].as_slice(), [PASS, load(X, SeqCst, 1)].as_slice()),
        (&[store(X, SeqCst)], &[PASS, FENCE, load(X, Relaxed, 1)]),
        (&[store(X, Relaxed), FENCE], &[PASS, load(X, SeqCst, 1)]),
        (&[store(X, Relaxed), FENCE], &[PASS, FENCE, load(X, Relaxed, 1)]),
    ] {
        let writer = writer.iter().map(|&op| (1, op));
        let steps: Vec<_> = writer.chain(reader.iter().map(|&op| (2, op))).collect();
        accepts(&steps);
        assert!(judge(Cpp20, &in_order(&steps)).violation.is_some(), "{steps:?}");
    }
}

#[test]
fn s_follows_what_strongly_happens_before_and_no_more() {
    refuses(Axiom::SeqCst, &[(1, FENCE), (1, PASS), (1, store(X, SeqCst))]);
    let after_release = |reader: &[Op]| {
        let released = [(1, store(X, SeqCst)), (1, store(Y, Release))];
        Vec::from_iter(released.into_iter().chain(reader.iter().map(|&op| (2, op))))
    };
    refuses(Axiom::SeqCst, &after_release(&[load(Y, Acquire, 0), PASS, load(Y, SeqCst, 0)]));
    // What an event's own acquire brings does not count.
    accepts(&after_release(&[PASS, load(Y, SeqCst, 0)]));
}

#[test]
fn an_access_keeps_the_floor_of_its_place() {
    let steps = |age| [(1, store(X, SeqCst)), (3, FENCE), (2, PASS), (2, load(X, SeqCst, age))];
    accepts(&steps(0));
    assert_eq!(judge(Cpp20, &steps(1)).violation.unwrap().axiom, Axiom::SeqCst);
}

#[test]
fn an_access_stays_under_the_seq_cst_accesses_that_it_passes() {
    for inserted in [load(X, SeqCst, 0), store(X, SeqCst), update(X, SeqCst, 0)] {
        refuses(
            Axiom::SeqCst,
            &[(1, load(X, SeqCst, 0)), (3, store(X, Relaxed)), (2, PASS), (2, inserted)],
        );
    }
    let along_a_chain = [(1, load(X, SeqCst, 0)), (2, PASS), (2, update(X, SeqCst, 0))];
    refuses(Axiom::SeqCst, &along_a_chain);
}

#[test]
fn an_access_stays_under_those_that_a_passed_fence_binds() {
    let direct = [(1, FENCE), (1, load(X, Relaxed, 0)), (2, PASS), (2, store(X, SeqCst))];
    refuses(Axiom::SeqCstFence, &direct);
    let told =
        [(1, FENCE), (1, store(Y, Relaxed)), (3, load(Y, Acquire, 0)), (3, load(X, Relaxed, 0))];
    refuses(Axiom::SeqCstFence, &[&told[..], &direct[2..]].concat());
    let read = [(1, FENCE), (1, store(X, Relaxed)), (2, PASS), (2, load(X, SeqCst, 0))];
    refuses(Axiom::SeqCstFence, &read);
}

#[test]
fn what_happens_before_a_fence_stays_under_what_it_passes() {
    let late = [(2, store(X, Relaxed)), (2, PASS), (2, FENCE)];
    refuses(Axiom::SeqCstFence, &[&[(1, load(X, SeqCst, 0))][..], &late].concat());
    refuses(Axiom::SeqCstFence, &[&[(1, FENCE), (1, load(X, Relaxed, 0))][..], &late].concat());
    // Nor may it have read from one of them. This reader does not synchronise, so that alone is wrong.
    let read = [(1, store(X, SeqCst)), (3, load(X, Relaxed, 0)), (3, store(Y, Release))];
    let fenced = [(2, load(Y, Acquire, 0)), (2, PASS), (2, FENCE)];
    refuses(Axiom::SeqCstFence, &[&read[..], &fenced].concat());
}

#[test]
fn an_inserted_event_binds_the_accesses_that_run_after_it() {
    let afterwards = (1, load(X, Relaxed, 1));
    refuses(Axiom::SeqCstFence, &[(1, FENCE), (2, PASS), (2, store(X, SeqCst)), afterwards]);
    refuses(
        Axiom::SeqCstFence,
        &[(1, FENCE), (2, store(X, Relaxed)), (2, PASS), (2, FENCE), afterwards],
    );
}

#[test]
fn nothing_goes_before_a_store_that_was_pruned() {
    let prune = Op::Prune { location: X, keep: 1, cut: true };
    let before = [(1, load(X, SeqCst, 0)), (3, store(X, Relaxed)), (3, prune)];
    refuses(Axiom::SeqCst, &[&before[..], &[(2, PASS), (2, store(X, SeqCst))]].concat());
}

#[test]
fn a_place_that_does_not_exist_is_damage() {
    let is_damage = |model, steps: &[(u16, Op)]| {
        matches!(judge(model, steps).unread, Some(Unread::Senseless { .. }))
    };
    let after = |accesses: u32| {
        let between = vec![(3, load(Y, Relaxed, 0)); accesses as usize];
        [&[(1, FENCE)][..], &between, &[(2, PASS), (2, FENCE)]].concat()
    };
    accepts(&after(limits::PASSABLE - 1));
    assert!(is_damage(Cpp20, &after(limits::PASSABLE)));
    assert!(is_damage(Cpp11, &after(0)));
    assert!(is_damage(Cpp20, &[(1, FENCE), (2, Op::Insert { passed: 2 }), (2, FENCE)]));
    assert!(is_damage(Cpp20, &[(1, FENCE), (2, Op::Insert { passed: u32::MAX }), (2, FENCE)]));
    assert!(is_damage(Cpp20, &[(1, FENCE), (2, PASS), (3, FENCE)]));
    assert!(is_damage(Cpp20, &[(1, FENCE), (2, PASS), (2, PASS)]));
}
