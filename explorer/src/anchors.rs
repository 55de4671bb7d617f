//! Ties a script's choices to places in the source, and finds those places again in a later build.
//!
//! A script counts each thread's steps, so one more step anywhere shifts all its later choices. An
//! [`Anchor`] counts only the steps on one line of one function, or failing that in the function.

use std::rc::Rc;

use anyhow::Result;
use c11trace_analyzer::{MOST_PREEMPTIONS, Symbolizer};
use c11trace_format::control::Plan;
use c11trace_format::{Action, Anchor, Choice, Op, Options, Pc, Preemption, Quirk, Trace};
use rustc_hash::FxHashMap;

use crate::call_stacks::{CallStacks, events};
use crate::executor::Executor;

/// Finding each choice again takes an execution.
const MOST_CHOICES: usize = 128;

#[derive(Default, PartialEq, Eq)]
struct Place {
    function: String,
    line: String,
}

struct Step {
    place: Place,
    stack: Vec<Pc>,
}

/// The place of each step of each thread, in order of creation.
struct Steps(Vec<Vec<Rc<Step>>>);

impl Steps {
    /// None are known if the program's runtime is too old to mark them.
    fn of(executor: &mut Executor<'_>, plan: &Plan) -> Result<Self> {
        let options = Options { mark_steps: true, ..plan.options.parse()? }.to_string();
        let case = executor.try_plan(&Plan { options, events: None, ..plan.clone() }, &[])?;
        Ok(case.map_or(Self(Vec::new()), |case| Self::read(&case.trace(), executor.symbolizer)))
    }

    fn read(trace: &Trace<'_>, symbolizer: &mut Symbolizer) -> Self {
        let (mut steps, mut calls) = (vec![Vec::new()], CallStacks::default());
        let (mut by_slot, mut places) = (FxHashMap::default(), FxHashMap::<Vec<Pc>, _>::default());
        for event in events(trace) {
            calls.follow(&event);
            if let Op::Spawn { child } = event.op {
                by_slot.insert(child, steps.len());
                steps.push(Vec::new());
            } else if event.op == Op::Quirk(Quirk::Step) {
                let stack = std::iter::once(event.pc).chain(calls.callers(event.thread)).collect();
                let place = places.entry(stack).or_insert_with_key(|pcs| {
                    let stack = symbolizer.stack(trace, pcs);
                    let place = stack.user_frame().map_or_else(Place::default, |frame| Place {
                        function: frame.steady_function(),
                        line: frame.steady_line().unwrap_or_default(),
                    });
                    Rc::new(Step { place, stack: pcs.clone() })
                });
                steps[by_slot.get(&event.thread).copied().unwrap_or(0)].push(Rc::clone(place));
            }
        }
        Self(steps)
    }

    /// A choice that comes before its thread's first step has the default.
    fn anchor(&self, choice: &Choice) -> Option<Anchor> {
        let taken = self.0.get(choice.thread as usize)?.get(..choice.step as usize)?;
        let Some((last, before)) = taken.split_last() else { return Some(Anchor::default()) };
        let (place, before) = (&last.place, before.iter().map(|it| &it.place));
        Some(Anchor {
            function: place.function.clone(),
            in_function: before.clone().filter(|it| it.function == place.function).count() as u32,
            line: place.line.clone(),
            on_line: before.filter(|it| *it == place).count() as u32,
        })
    }

    /// The number of the step that an anchor names, from 1.
    fn find(&self, thread: u32, anchor: &Anchor) -> Option<u32> {
        let steps = self.0.get(thread as usize)?.iter().map(|it| &it.place).zip(1..);
        let mut in_function = steps.filter(|(place, _)| place.function == anchor.function);
        let on_line = in_function.clone().filter(|(place, _)| place.line == anchor.line);
        let on_line = on_line.take(anchor.on_line as usize + 1).last();
        on_line.or_else(|| in_function.nth(anchor.in_function as usize)).map(|(_, step)| step)
    }
}

/// The anchors of the plan's script, or none.
pub fn of(executor: &mut Executor<'_>, plan: &Plan) -> Result<Vec<Anchor>> {
    let Some(script) = plan.script.as_ref().filter(|it| (1..=MOST_CHOICES).contains(&it.len()))
    else {
        return Ok(Vec::new());
    };
    let steps = Steps::of(executor, plan)?;
    Ok(script.iter().map(|choice| steps.anchor(choice)).collect::<Option<_>>().unwrap_or_default())
}

/// The preemptions of the plan's script, if it has just a few.
pub fn preemptions(executor: &mut Executor<'_>, plan: &Plan) -> Result<Option<Vec<Preemption>>> {
    let by = |it: &Choice| if let Action::Preempt(by) = it.action { Some((*it, by)) } else { None };
    let mut all = Vec::from_iter(plan.script.iter().flatten().filter_map(by));
    // A thread that is set aside before its first step has only started late.
    let has_begun = |it: &(Choice, u32)| it.0.step > 1;
    if all.iter().any(has_begun) {
        all.retain(has_begun);
    }
    if !(1..=MOST_PREEMPTIONS).contains(&all.len()) {
        return Ok(None);
    }
    let steps = Steps::of(executor, plan)?;
    let preemption = |(Choice { thread, step, .. }, by)| {
        let step = steps.0.get(thread as usize)?.get((step as usize).checked_sub(1)?)?;
        Some(Preemption { thread, by, stack: step.stack.clone() })
    };
    Ok(all.into_iter().map(preemption).collect())
}

/// The plan's script, with each choice at its anchor in the executor's program. One whose anchor is gone
/// moves as far as its thread's last choice did.
pub fn follow(executor: &mut Executor<'_>, plan: &Plan, anchors: &[Anchor]) -> Result<Vec<Choice>> {
    let (mut script, mut shifts) = (Vec::new(), FxHashMap::default());
    for (choice, anchor) in plan.script.iter().flatten().zip(anchors).take(MOST_CHOICES) {
        let steps = Steps::of(executor, &Plan { script: Some(script.clone()), ..plan.clone() })?;
        let shift = shifts.entry(choice.thread).or_insert(0);
        if let Some(step) = steps.find(choice.thread, anchor).filter(|_| choice.step > 0) {
            *shift = step.wrapping_sub(choice.step);
        }
        script.push(Choice { step: choice.step.wrapping_add(*shift), ..*choice });
    }
    Ok(script)
}
