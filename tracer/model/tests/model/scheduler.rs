//! Every strategy is fair in the end, and a script of its choices reproduces them.

use c11trace_format::options::Strategy;
use c11trace_format::{Action, Choice, Fidelity, Options, Pc, ThreadId};
use c11trace_model::{Kind, Operation, Scheduler};

const THREADS: u16 = 4;

/// Runs threads that never block, and yield now and then. Gives who took each step.
fn run(
    strategy: Strategy,
    seed: u64,
    steps: u64,
    script: Option<Vec<Choice>>,
) -> (Vec<ThreadId>, Scheduler) {
    let mut scheduler =
        Scheduler::new(&Options { seed: Some(seed), strategy, ..Options::default() }, script);
    (1..THREADS).for_each(|child| scheduler.spawn(ThreadId(child)));
    let mut running = ThreadId(0);
    let step = |step: u64| {
        let yielding = step % 1009 == 7;
        if scheduler.step(Kind::WeakStore) || yielding {
            if yielding {
                scheduler.offer_hold(false);
            }
            running = scheduler.decide(
                Operation { kind: Kind::WeakStore, address: 8, pc: Pc(step % 5) },
                yielding,
            );
        }
        scheduler.progress();
        running
    };
    ((0..steps).map(step).collect(), scheduler)
}

#[test]
fn no_strategy_starves_a_thread() {
    for &strategy in Strategy::ALL {
        for seed in 0..6 {
            let (turns, _) = run(strategy, seed, 240_000, None);
            for stretch in turns.chunks(80_000) {
                assert!(
                    (0..THREADS).all(|slot| stretch.contains(&ThreadId(slot))),
                    "{strategy}, seed {seed}"
                );
            }
        }
    }
}

#[test]
fn a_script_reproduces_every_strategy() {
    for &strategy in Strategy::ALL {
        for seed in 0..20 {
            let (turns, recorded) = run(strategy, seed, 5000, None);
            let (script, _) = recorded.record();
            let (again, replayed) = run(Strategy::Random, seed, 5000, script.clone());
            assert!(turns == again, "{strategy}, seed {seed}");
            assert_eq!(replayed.record(), (script, Fidelity::Followed));
        }
    }
}

#[test]
fn a_held_thread_stays_runnable_and_is_let_go_within_its_steps() {
    let hold = Choice { thread: 0, step: 1, decision: 0, action: Action::Hold(1000) };
    let mut scheduler = Scheduler::new(&Options::default(), Some(vec![hold]));
    scheduler.spawn(ThreadId(1));
    let yields = (0..2000).take_while(|_| {
        scheduler.step(Kind::Sync);
        scheduler.offer_hold(false);
        assert_eq!(scheduler.runnable().len(), 2);
        scheduler.decide(Operation::default(), true) == ThreadId(0)
    });
    assert_eq!(yields.count(), 1000);
}

#[test]
fn a_hold_ends_when_no_other_thread_can_run() {
    let hold = Choice { thread: 0, step: 0, decision: 1, action: Action::Hold(1000) };
    let mut scheduler = Scheduler::new(&Options::default(), Some(vec![hold]));
    scheduler.spawn(ThreadId(1));
    scheduler.suspend(ThreadId(0));
    assert!(scheduler.only_held_can_run());
    assert_eq!(scheduler.resume(), Some(ThreadId(1)));
    assert!(!scheduler.is_holding());
}
