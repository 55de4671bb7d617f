//! An execution counts only if each promise is kept, and has passed nothing that it may not.

use c11trace_analyzer::Unread;
use c11trace_format::Order::{self, Acquire, Relaxed, Release, SeqCst};
use c11trace_format::{EventId, Model, Op, Quirk, Span};

use crate::builder::{FIRST, LOCK, X, X_ADDRESS, Y, judge, load, store, update};

const PROMISE: Op = Op::Quirk(Quirk::Promise);
const DATA: Span = Span { address: 0x10_0000, size: 8 };

fn keep(nth: u32) -> Op {
    Op::Keep { promise: EventId(FIRST + nth) }
}

fn is_dropped(model: Model, ops: &[Op]) -> bool {
    let verdict = judge(model, &Vec::from_iter(ops.iter().map(|&op| (1, op))));
    assert_eq!(verdict.violation, None);
    matches!(verdict.unread, Some(Unread::Dropped(_)))
}

fn passes(promised: Op, earlier: Op) -> bool {
    !is_dropped(Model::Cpp20, &[PROMISE, promised, earlier, keep(0)])
}

#[test]
fn only_what_does_not_release_passes_and_only_what_does_not_acquire_is_passed() {
    for order in Order::ALL {
        assert_eq!(passes(update(X, order, 0), load(Y, Relaxed, 0)), !order.releases());
        assert_eq!(passes(store(X, Relaxed), update(Y, order, 0)), !order.acquires());
        assert!(!passes(store(X, Relaxed), Op::Fence { order }));
    }
    assert!(passes(load(X, SeqCst, 0), store(Y, Release)));
    assert!(passes(store(X, Relaxed), store(Y, SeqCst)));
    assert!(!passes(load(X, SeqCst, 0), store(Y, SeqCst)));
    assert!(passes(store(X, Relaxed), Op::Write(DATA)));
    for earlier in [
        load(X, Relaxed, 0),
        Op::Read(Span::new(X_ADDRESS + 1, 1)),
        Op::Lock { object: LOCK },
        Op::Alloc(DATA),
    ] {
        assert!(!passes(store(X, Relaxed), earlier), "{earlier:?}");
    }
}

#[test]
fn promises_pass_one_another_by_the_same_rule() {
    let two = |first, second, kept: [u32; 2]| {
        !is_dropped(Model::Cpp20, &[PROMISE, first, PROMISE, second, keep(kept[0]), keep(kept[1])])
    };
    assert!(two(load(Y, Acquire, 0), store(X, Relaxed), [0, 2]));
    assert!(!two(store(X, Relaxed), load(Y, Acquire, 0), [2, 0]));
    assert!(two(store(X, Relaxed), load(Y, Relaxed, 0), [2, 0]));
    assert!(!two(store(X, Relaxed), store(X, Relaxed), [2, 0]));
}

#[test]
fn a_promise_that_is_not_kept_takes_every_finding_with_it() {
    let racy = [
        (1, PROMISE),
        (1, store(X, Relaxed)),
        (1, Op::Write(DATA)),
        (2, Op::Write(DATA)),
        (1, keep(0)),
    ];
    assert_eq!(judge(Model::Cpp20, &racy).conflicts.len(), 1);
    let open = judge(Model::Cpp20, &racy[..4]);
    assert_eq!((open.conflicts.len(), open.unread), (0, Some(Unread::Dropped(EventId(FIRST)))));
    assert!(is_dropped(Model::Cpp20, &[keep(0)]));
    assert!(is_dropped(Model::Cpp11, &[PROMISE, store(X, Relaxed), keep(0)]));
}
