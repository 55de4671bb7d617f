//! Events that refer to nothing, or ask for too much, end in an error and not in a verdict.

use c11trace_analyzer::{Checks, Unread, check};
use c11trace_format::Order::Relaxed;
use c11trace_format::{EventId, LocationId, Model, ObjectId, Op, Span, ThreadId, Trace, Value};

use crate::builder::{FIRST, X, bytes, judge, store};

#[test]
fn an_event_that_names_nothing_is_damage() {
    let steps = [
        (9, Op::Exit),
        (1, store(LocationId(2), Relaxed)),
        (1, Op::Acquire { object: ObjectId(1) }),
        (1, Op::Location { location: LocationId(1 << 20), address: Value(0), size: 4 }),
        (1, Op::Spawn { child: ThreadId(2) }),
        (1, Op::Join { child: ThreadId(4000) }),
        (1, Op::Prune { location: X, keep: 0, cut: false }),
    ];
    for step in steps {
        let unread = judge(Model::Cpp20, &[step]).unread;
        assert!(
            matches!(unread, Some(Unread::Senseless { event: EventId(FIRST), .. })),
            "{step:?}: {unread:?}"
        );
    }
}

#[test]
fn memory_is_limited() {
    let scattered: Vec<_> =
        (0..10_000).map(|page| (1, Op::Write(Span::new(page << 20, 1)))).collect();
    for steps in [scattered, vec![(1, store(X, Relaxed)); 20_000]] {
        let bytes = bytes(Model::Cpp20, &steps);
        let unread = |memory| {
            check(&Trace::open(&bytes).unwrap(), Checks { memory, ..Checks::default() }).unread
        };
        assert!(matches!(unread(1 << 20), Some(Unread::Memory(_))));
        assert_eq!(unread(1 << 30), None);
    }
}
