//! Tests which stale reads and spurious events a finding needs, by replaying it without them.

use anyhow::Result;
use c11trace_analyzer::Identity;
use c11trace_format::control::Plan;
use c11trace_format::options::{Options, Reads};
use c11trace_format::{Action, Choice, Op, ThreadId, Trace};

use crate::call_stacks::events;
use crate::executor::Executor;
use crate::judge::Case;
use crate::replay::compare::divergence;

/// A stale read may only have sent a loop round again. Without it the thread's later choices come
/// earlier, by up to this many steps.
const LONGEST_TURN: u32 = 3;
/// A report shows fewer than this, and prefers the latest.
const MOST_NEEDED: usize = 12;

/// The numbers of the events in `case` that the finding does not occur without, if that can be told.
/// `plan` has the options and limits for the replays.
pub fn needed(
    executor: &mut Executor<'_>,
    plan: Plan,
    case: &Case,
    finding: Identity,
) -> Result<Option<Vec<u32>>> {
    let Some(script) = case.plan().script else {
        // Its choices were too many to keep, so they can only be taken away all at once.
        let options = Options {
            reads: Reads::Newest,
            spurious: false,
            promises: Vec::new(),
            ..plan.options.parse()?
        };
        let plain = Plan { options: options.to_string(), script: None, ..plan };
        let shown = executor.showing(&plain, finding)?;
        return Ok(shown.filter(|case| case.counts().stale_reads == 0).map(|_| Vec::new()));
    };
    let is_suspect = |at: &usize| {
        matches!(
            script[*at].action,
            Action::Read(_) | Action::Other(_) | Action::Hold(_) | Action::Promise(_)
        )
    };
    let suspects: Vec<usize> = (0..script.len()).filter(is_suspect).collect();
    let mut test =
        Test { executor, plan, finding, kept: script.iter().copied().map(Some).collect() };
    test.drop_needless(&suspects)?;

    let remaining = suspects.into_iter().rev().filter(|&at| test.kept[at].is_some());
    let mut needed = Vec::new();
    for at in remaining.take(MOST_NEEDED).collect::<Vec<_>>() {
        needed.extend(match script[at].action {
            Action::Read(_) => read_of(&case.trace(), &script, at),
            _ => test.quirk_of(case, &script, at)?,
        });
    }
    Ok(Some(needed))
}

struct Test<'a, 'b> {
    executor: &'a mut Executor<'b>,
    plan: Plan,
    finding: Identity,
    /// The script, with a gap for each choice that the finding has done without.
    kept: Vec<Option<Choice>>,
}

impl Test<'_, '_> {
    /// Drops them all if the finding stays, and otherwise tries each half, the later first.
    fn drop_needless(&mut self, suspects: &[usize]) -> Result<()> {
        let turns = match suspects {
            [] => return Ok(()),
            [_] => 0..=LONGEST_TURN,
            _ => 0..=0,
        };
        for turn in turns {
            let kept = self.without(suspects, turn);
            let is_new = turn == 0 || kept != self.without(suspects, 0);
            let plan = Plan {
                script: Some(kept.iter().flatten().copied().collect()),
                ..self.plan.clone()
            };
            if is_new && self.executor.showing(&plan, self.finding)?.is_some() {
                self.kept = kept;
                return Ok(());
            }
        }
        if suspects.len() > 1 {
            let (earlier, later) = suspects.split_at(suspects.len() / 2);
            self.drop_needless(later)?;
            self.drop_needless(earlier)?;
        }
        Ok(())
    }

    /// The script without these choices, and with the later ones of their thread `turn` steps earlier.
    fn without(&self, dropped: &[usize], turn: u32) -> Vec<Option<Choice>> {
        let mut kept = self.kept.clone();
        for &at in dropped {
            let Some(gone) = kept[at].take() else { continue };
            // An early place in S would by itself bring the stale read back.
            if let Some(next) = kept.get_mut(at + 1) {
                next.take_if(|it| is_place_of(*it, gone));
            }
            let later = kept[at..].iter_mut().flatten().filter(|it| it.thread == gone.thread);
            for choice in later.filter(|choice| choice.step >= gone.step + turn) {
                choice.step -= turn;
            }
        }
        kept
    }

    /// The quirk that a choice brought about. A replay that lacks it parts from the trace by then.
    fn quirk_of(&mut self, case: &Case, script: &[Choice], at: usize) -> Result<Option<u32>> {
        let plan =
            Plan { script: Some([&script[..at], &script[at + 1..]].concat()), ..self.plan.clone() };
        let Some(other) = self.executor.try_plan(&plan, &[])? else { return Ok(None) };
        let trace = case.trace();
        let Some(parting) = divergence(&trace, &other.trace()) else { return Ok(None) };
        let is_it = |&(number, op): &(u32, Op)| {
            u64::from(number) >= parting.event && matches!(op, Op::Quirk(_))
        };
        Ok(events_of(&trace, script[at].thread).find(is_it).map(|(number, _)| number))
    }
}

/// A read's place in S is decided just before its store, and recorded just after it.
fn is_place_of(place: Choice, read: Choice) -> bool {
    matches!((place.action, read.action), (Action::Insert(_), Action::Read(_)))
        && (place.thread, place.step, place.decision + 1) == (read.thread, read.step, read.decision)
}

/// The load that the choice of a read brought about. A thread's stale reads come in the order of its choices, and
/// only the first of them may have none.
fn read_of(trace: &Trace<'_>, script: &[Choice], at: usize) -> Option<u32> {
    let thread = script[at].thread;
    let age = |(number, op)| match op {
        Op::Load { age, .. } | Op::Update { age, .. } => Some((number, age)),
        _ => None,
    };
    let (mut reads, mut last) =
        (Vec::from_iter(events_of(trace, thread).filter_map(age)).into_iter(), None);
    for choice in script[at..].iter().rev().filter(|choice| choice.thread == thread) {
        if let Action::Read(chosen) = choice.action {
            last = Some(reads.rfind(|it| it.1 == chosen)?.0);
        }
    }
    last
}

/// The numbered events of a thread. A choice names it by order of creation, and an event by slot.
fn events_of<'a>(trace: &'a Trace<'_>, thread: u32) -> impl Iterator<Item = (u32, Op)> + 'a {
    let (mut slot, mut created) = ((thread == 0).then_some(ThreadId(0)), 0);
    (0..).zip(events(trace)).filter_map(move |(number, event)| {
        if let Op::Spawn { child } = event.op {
            created += 1;
            slot = if created == thread { Some(child) } else { slot.filter(|it| *it != child) };
        }
        (Some(event.thread) == slot).then_some((number, event.op))
    })
}
