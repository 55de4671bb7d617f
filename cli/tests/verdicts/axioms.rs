//! For each axiom, a trace that breaks just that one, beside the nearest trace that breaks none.

use c11trace_analyzer::Axiom;
use c11trace_format::Model::{self, Cpp11, Cpp20};
use c11trace_format::Order::{Acquire, Relaxed, Release, SeqCst};
use c11trace_format::{Op, Order, ThreadId};

use crate::builder::{FIRST, LOCK, X, Y, bytes, judge, load, store, update};
use crate::common::Sandbox;

fn fence(order: Order) -> Op {
    Op::Fence { order }
}

/// `steps` break `axiom` with the last one, and break nothing if it is `mended` instead.
#[track_caller]
fn refuses(models: &[Model], axiom: Axiom, steps: &[(u16, Op)], mended: (u16, Op)) {
    for &model in models {
        let violation = judge(model, steps).violation.expect("an axiom is broken");
        assert_eq!(violation.axiom, axiom, "{model}");
        let last = FIRST + steps.len() as u32 - 1;
        assert!(
            violation.cycle.iter().any(|link| link.from.0 == last || link.to.0 == last),
            "{violation:?}"
        );
        let sandbox = Sandbox::new();
        std::fs::write(sandbox.path("t"), bytes(model, steps)).unwrap();
        let text = sandbox.run("c11analyze t").exits(3).text();
        assert!(text.contains(&axiom.to_string()), "{text}");
        let verdict = judge(model, &[&steps[..steps.len() - 1], &[mended]].concat());
        assert_eq!((verdict.violation, verdict.unread), (None, None), "{model}");
    }
}

#[test]
fn causality() {
    let join = |child| Op::Join { child: ThreadId(child) };
    refuses(Model::ALL, Axiom::Causality, &[(1, Op::Exit), (0, join(2))], (0, join(1)));
    refuses(
        Model::ALL,
        Axiom::Causality,
        &[(1, Op::Exit), (1, store(X, Relaxed))],
        (2, store(X, Relaxed)),
    );
}

#[test]
fn reads_from() {
    refuses(
        Model::ALL,
        Axiom::ReadsFrom,
        &[(1, store(X, Relaxed)), (2, load(X, Relaxed, 2))],
        (2, load(X, Relaxed, 1)),
    );
    let pruned = [
        (1, store(X, Relaxed)),
        (1, Op::Prune { location: X, keep: 1, cut: true }),
        (2, load(X, Relaxed, 1)),
    ];
    refuses(Model::ALL, Axiom::ReadsFrom, &pruned, (2, load(X, Relaxed, 0)));
}

#[test]
fn coherence() {
    let (write, stale, fresh) = (store(X, Relaxed), load(X, Relaxed, 1), load(X, Relaxed, 0));
    let broken: [&[_]; 5] = [
        &[(2, write), (2, stale)],
        &[(1, write), (2, fresh), (2, stale)],
        &[(1, write), (1, store(Y, Release)), (2, load(Y, Acquire, 0)), (2, stale)],
        &[
            (1, write),
            (1, fence(Release)),
            (1, store(Y, Relaxed)),
            (2, load(Y, Relaxed, 0)),
            (2, fence(Acquire)),
            (2, stale),
        ],
        // Two readers see two unordered stores in opposite orders.
        &[(1, write), (4, write), (3, stale), (3, fresh), (2, fresh), (2, stale)],
    ];
    for steps in broken {
        refuses(Model::ALL, Axiom::Coherence, steps, (2, fresh));
    }
}

#[test]
fn a_cycle_is_found_across_pruning() {
    let (write, prune) = (store(X, Relaxed), Op::Prune { location: X, keep: 1, cut: true });
    // Thread 1 reads the second store and then the first, which orders them against execution.
    let steps = [
        (3, write),
        (4, write),
        (1, load(X, Relaxed, 0)),
        (1, load(X, Relaxed, 1)),
        (1, prune),
        (1, load(X, Relaxed, 0)),
    ];
    refuses(Model::ALL, Axiom::Coherence, &steps, (2, load(X, Relaxed, 0)));
}

#[test]
fn atomicity() {
    let twice = [(1, update(X, Relaxed, 0)), (2, update(X, Relaxed, 1))];
    refuses(Model::ALL, Axiom::Atomicity, &twice, (2, update(X, Relaxed, 0)));
    // A reader sees a store come between another and the update that reads that one.
    let read = |age| (4, load(X, Relaxed, age));
    let between = [
        (1, store(X, Relaxed)),
        (2, update(X, Relaxed, 0)),
        (3, store(X, Relaxed)),
        read(2),
        read(0),
        read(1),
    ];
    refuses(Model::ALL, Axiom::Atomicity, &between, read(0));
}

#[test]
fn seq_cst() {
    let steps = [(1, store(X, SeqCst)), (2, load(X, SeqCst, 1))];
    refuses(Model::ALL, Axiom::SeqCst, &steps, (2, load(X, Acquire, 1)));
}

#[test]
fn seq_cst_fence() {
    let buffering =
        [(1, store(X, Relaxed)), (1, fence(SeqCst)), (2, fence(SeqCst)), (2, load(X, Relaxed, 1))];
    refuses(Model::ALL, Axiom::SeqCstFence, &buffering, (3, load(X, Relaxed, 1)));
}

#[test]
fn only_cpp20_orders_loads_across_fences() {
    let steps = [
        (1, store(X, Relaxed)),
        (2, load(X, Relaxed, 0)),
        (2, fence(SeqCst)),
        (3, fence(SeqCst)),
        (3, load(X, Relaxed, 1)),
    ];
    refuses(&[Cpp20], Axiom::SeqCstFence, &steps, (3, load(X, Relaxed, 0)));
    assert_eq!(judge(Cpp11, &steps).violation, None);
}

#[test]
fn mutual_exclusion() {
    let lock = Op::Lock { object: LOCK };
    refuses(
        Model::ALL,
        Axiom::MutualExclusion,
        &[(1, lock), (2, lock)],
        (1, Op::Unlock { object: LOCK }),
    );
}
