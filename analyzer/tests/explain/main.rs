//! What `explain` makes of executions that are written out event by event.

mod script;

use c11trace_analyzer::{Kind, Relation, Role};
use c11trace_format::Order::{Acquire, Relaxed, Release};
use c11trace_format::*;

use self::script::{DATA, FLAG, MUTEX, OTHER, Script};

const MAKE_RELEASE: &str = "make it release, or put a release fence before it";
const MAKE_ACQUIRE: &str = "make it acquire, or put an acquire fence after it";

fn verdicts(script: &Script) -> Vec<String> {
    let end = |label: &String| label.rsplit_once(')').unwrap().1[2..].to_owned();
    script.advice().iter().map(end).collect()
}

#[test]
fn advice_names_only_the_end_of_the_edge_that_is_too_weak() {
    let enough = "which is enough";
    for (store, load, expected) in [
        (Relaxed, Relaxed, [MAKE_RELEASE, MAKE_ACQUIRE]),
        (Release, Relaxed, [enough, MAKE_ACQUIRE]),
        (Relaxed, Acquire, [MAKE_RELEASE, enough]),
    ] {
        let mut script = Script::new();
        script.op(1, Op::Write(DATA)).store(1, FLAG, 1, store);
        script.load(2, FLAG, 0, load).op(2, Op::Read(DATA));
        assert_eq!(verdicts(&script), expected);
    }
}

#[test]
fn a_fence_counts_only_on_the_right_side_of_the_access() {
    let (release, acquire) = (Op::Fence { order: Release }, Op::Fence { order: Acquire });
    let mut script = Script::new();
    script.op(1, release).op(1, Op::Write(DATA)).store(1, FLAG, 1, Relaxed);
    script.load(2, FLAG, 0, Relaxed).op(2, acquire).op(2, Op::Read(DATA));
    assert_eq!(verdicts(&script), [MAKE_RELEASE, "which is enough with its fence"]);

    let mut script = Script::new();
    script.op(1, Op::Write(DATA)).op(1, release).store(1, FLAG, 1, Relaxed);
    script.op(2, acquire).load(2, FLAG, 0, Relaxed).op(2, Op::Read(DATA));
    assert_eq!(verdicts(&script), ["which is enough with its fence", MAKE_ACQUIRE]);
}

#[test]
fn advice_follows_release_sequences_and_locks() {
    let mut script = Script::new();
    script.op(1, Op::Write(DATA)).store(1, FLAG, 1, Release).update(0, FLAG, 2, Relaxed);
    script.update(2, FLAG, 3, Release).op(2, Op::Release { object: MUTEX });
    script.op(3, Op::Acquire { object: MUTEX }).op(3, Op::Read(DATA));
    assert_eq!(
        script.advice(),
        [
            "T1 stores 1 to `flag` (release), which is enough",
            "T2 updates `flag` from 2 to 3 (release): make it acq_rel, or put an acquire fence after it"
        ]
    );
}

#[test]
fn advice_prefers_a_threads_own_load_to_one_of_its_creators() {
    let mut script = Script::new();
    script.op(1, Op::Write(DATA)).store(1, FLAG, 1, Relaxed).store(1, OTHER, 1, Release);
    script.load(0, OTHER, 0, Relaxed).op(0, Op::Spawn { child: ThreadId(4) });
    script.load(4, FLAG, 0, Acquire).op(4, Op::Read(DATA));
    assert_eq!(verdicts(&script), [MAKE_RELEASE, "which is enough"]);
}

#[test]
fn a_store_from_before_the_access_is_no_advice() {
    let mut script = Script::new();
    script.store(1, FLAG, 1, Relaxed).op(1, Op::Write(DATA));
    script.load(2, FLAG, 0, Relaxed).op(2, Op::Read(DATA));
    assert_eq!(script.advice(), [""; 0]);
    assert!(script.report().notes[0].message.starts_with("no lock or atomic leads"));
}

#[test]
fn a_stale_read_names_the_store_missed_and_the_edge_that_would_prevent_it() {
    let mut script = Script::new();
    script.store(1, OTHER, 7, Relaxed).store(1, FLAG, 1, Release);
    script.load(2, FLAG, 0, Relaxed).load(2, OTHER, 1, Relaxed).fail(2);
    assert_eq!(script.causes(), ["stale read: T2 read the initial 0 from `other` and missed 7"]);
    assert_eq!(verdicts(&script), ["which is enough", MAKE_ACQUIRE]);
}

#[test]
fn an_untested_stale_read_of_other_memory_is_a_candidate_and_gets_no_help() {
    let mut script = Script::new();
    script.store(1, OTHER, 7, Relaxed).store(1, FLAG, 1, Release);
    script.load(2, FLAG, 0, Relaxed).load(2, OTHER, 1, Relaxed).load(2, FLAG, 0, Relaxed).fail(2);
    assert_eq!(script.causes().len(), 1);
    assert_eq!(script.advice(), [""; 0]);
    assert!(script.report().notes.iter().any(|note| note.message.contains("are candidates")));
}

#[test]
fn a_race_joins_the_group_of_a_fix_that_orders_it_although_it_has_another_path() {
    let spans = [0, 8, 16].map(|offset| Span::new(0x1000 + offset, 4));
    let mut script = Script::new();
    script.op(1, Op::Write(spans[0])).store(1, OTHER, 1, Release);
    script.op(1, Op::Write(spans[1])).op(1, Op::Write(spans[2])).store(1, FLAG, 1, Release);
    script.load(2, OTHER, 0, Relaxed).load(2, FLAG, 0, Relaxed);
    for span in spans {
        script.op(2, Op::Read(span));
    }
    let reports = script.explain().reports;
    assert_eq!(reports.len(), 3);
    for report in &reports {
        assert_eq!(report.group, reports[0].group);
        assert!(report.notes[0].sites[1].label.contains("from `flag`"), "{report:#?}");
    }
}

#[test]
fn a_stale_read_that_a_retry_made_good_is_forgotten() {
    let mut script = Script::new();
    script.store(1, FLAG, 1, Relaxed).load(2, FLAG, 1, Relaxed).fail(2);
    assert_eq!(script.causes().len(), 1);
    let again = Op::Load { location: FLAG, order: Relaxed, age: Age(0) };
    script.events.push(Event { op: again, ..*script.events.last().unwrap() });
    assert_eq!(script.causes(), [""; 0]);
}

#[test]
fn a_store_that_ran_later_and_lost_is_not_called_missed() {
    let mut script = Script::new();
    script.store(1, FLAG, 1, Relaxed).store(2, FLAG, 2, Relaxed).op(2, Op::Exit);
    script.op(0, Op::Join { child: ThreadId(2) }).load(0, FLAG, 1, Relaxed).fail(0);
    assert!(script.causes()[0].ends_with("2 ran later, but came earlier in modification order"));
    let graph = script.report().graph;
    let mo = graph.edges.iter().find(|edge| edge.relation == Relation::ModificationOrder).unwrap();
    assert_eq!([mo.from, mo.to].map(|at| graph.nodes[at].event), [Some(7), Some(6)]);
    assert!(graph.nodes.iter().all(|node| node.role != Role::Stale));
}

#[test]
fn store_buffering_gets_advice_on_all_four_accesses() {
    let mut script = Script::new();
    script.store(1, FLAG, 1, Release).load(1, OTHER, 0, Acquire);
    script.store(2, OTHER, 1, Release).load(2, FLAG, 1, Acquire).fail(2);
    let help = &script.report().notes[1];
    assert!(help.message.contains("seq_cst fence"));
    assert_eq!(Vec::from_iter(help.sites.iter().filter_map(|site| site.event)), [6, 7, 8, 9]);
}

#[test]
fn threads_are_numbered_by_creation_and_a_reused_slot_starts_with_no_stack() {
    let mut script = Script::new();
    script.op(1, Op::Call).op(1, Op::Exit).op(0, Op::Spawn { child: ThreadId(1) });
    script.op(2, Op::Call).op(2, Op::Call).op(2, Op::Call).op(2, Op::Return { frames: 2 });
    script.op(2, Op::Write(DATA)).op(1, Op::Read(DATA));
    let report = script.report();
    let lines = |at: usize| Vec::from_iter(report.sites[at].stack.0.iter().map(|frame| frame.line));
    assert_eq!((&*report.sites[0].label, lines(0)), ("T4 reads 4 bytes", vec![14]));
    assert_eq!(lines(1), [13, 9]);
}

#[test]
fn memory_is_named_by_its_owner_at_the_time() {
    let (block, inside) = (Span::new(0x1000, 32), Span::new(0x1008, 4));
    let mut script = Script::new();
    script.op(0, Op::Alloc(Span::new(0x1000, 64))).op(1, Op::Alloc(block));
    script.op(1, Op::Write(inside)).op(2, Op::Write(inside)).op(3, Op::Alloc(inside));
    let report = script.report();
    assert_eq!(report.title, "data race on byte 8 of a heap block of 32 bytes");
    assert_eq!(report.sites[2].label, "T1 allocated it");
}

#[test]
fn a_long_execution_is_drawn_as_a_small_slice() {
    let mut script = Script::new();
    script.op(1, Op::Write(DATA)).store(1, FLAG, 1, Relaxed);
    for value in 0..500_000 {
        script.store(3, OTHER, value, Relaxed).load(2, OTHER, 0, Relaxed);
        script.op(3, Op::Prune { location: OTHER, keep: 1, cut: false });
    }
    script.load(2, FLAG, 0, Acquire).op(2, Op::Read(DATA));
    assert_eq!(verdicts(&script), [MAKE_RELEASE, "which is enough"]);
    let graph = script.report().graph;
    assert!(graph.events > 1_500_000 && graph.nodes.len() < 20, "{}", graph.nodes.len());
    assert!(graph.edges.iter().any(|edge| edge.relation == Relation::ReadsFrom));
}

#[test]
fn a_broken_axiom_shows_the_events_of_its_cycle() {
    let mut script = Script::new();
    script.op(1, Op::Lock { object: MUTEX }).op(2, Op::Lock { object: MUTEX });
    let report = script.explain().violation.unwrap();
    assert_eq!(report.kind, Kind::BrokenAxiom);
    let labels = Vec::from_iter(report.sites.iter().map(|site| &*site.label));
    assert_eq!(labels, ["T1 locks `mutex` in event 6", "T2 locks `mutex` in event 7"]);
}
