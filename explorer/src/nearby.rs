//! Plans for the executions near a known one.

use anyhow::Result;
use c11trace_format::control::Plan;
use c11trace_format::{Action, Age, Choice, Options};
use fastrand::Rng;

use crate::judge::{Case, Key};

/// A choice is moved by at most two to this power of steps.
const FURTHEST: u32 = 6;
/// One of them may spin. It is stopped after this many times the steps of the original.
const STEPS_FACTOR: u64 = 20;
const LEAST_STEPS: u64 = 100_000;

/// A plan with a limit on the steps of executions that are derived from `original`, unless that hangs.
pub fn bounded(plan: &Plan, original: &Case) -> Result<Plan> {
    let mut options: Options = plan.options.parse()?;
    if !original.keys.iter().any(Key::is_timeout) {
        options.max_steps = original.counts().steps.saturating_mul(STEPS_FACTOR).max(LEAST_STEPS);
    }
    Ok(Plan { options: options.to_string(), ..plan.clone() })
}

/// A script with a few of its choices moved, changed or dropped.
pub fn varied(script: &[Choice], rng: &mut Rng) -> Vec<Choice> {
    let mut script = script.to_vec();
    for _ in 0..rng.usize(1..=script.len().min(3)) {
        let at = rng.usize(..script.len());
        let (thread, reach) = (script[at].thread, 1 << rng.u32(..=FURTHEST));
        // An edit shifts all the thread's later steps, and more often adds steps than takes them away.
        let shift = rng.i32(1..=reach) * if rng.u8(..3) == 0 { -1 } else { 1 };
        let last = if rng.bool() { script.len() - 1 } else { at };
        match (&mut script[at].action, rng.u8(..8)) {
            (Action::Read(age), 0 | 1) => *age = Age(age.0.saturating_add_signed(shift).max(1)),
            (_, 2) => drop(script.remove(at)),
            _ => (script[at..=last].iter_mut().filter(|it| it.thread == thread))
                .for_each(|it| it.step = it.step.saturating_add_signed(shift)),
        }
    }
    script
}
