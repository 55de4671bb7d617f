//! The set-up: all that a process does before it first creates a thread or forks.
//!
//! Executions can share a set-up only if it does not depend on their seeds. So the strategy, the pace
//! and the heap's policy are drawn at its end. The two things that a set-up commonly needs from the seed,
//! the time of day and spurious failures, come from a *family* of seeds instead. This holds in every
//! way of running a program, so a seed gives the same execution in each.

use c11trace_format::Options;
use c11trace_format::control::Plan;
use c11trace_format::options::{Bursts, Reads, Strategy};
use c11trace_model::Rng;

use crate::execution::heap;
use crate::execution::key::Key;
use crate::execution::scene::Scene;

/// So many consecutive seeds are a family.
const FAMILY: u64 = 32;

pub fn family(options: &Options) -> u64 {
    options.seed.unwrap_or(0) / FAMILY
}

/// The options as far as a set-up heeds them.
pub fn heeded(options: &Options) -> Options {
    let (seed, strategy, reads) = (Some(family(options)), Strategy::Burst, Reads::Newest);
    Options {
        seed,
        strategy,
        reads,
        length: 0,
        bursts: Bursts::Off,
        promises: Vec::new(),
        ..options.clone()
    }
}

/// The generator for what the program draws.
pub fn program_rng(options: &Options) -> Rng {
    Rng::with_seed(!options.seed.unwrap_or(0)).fork()
}

/// How many stale reads of one location a thread may make in a row.
pub fn max_stale_run(rng: &mut Rng) -> u16 {
    [4, 16, 16, 128][rng.usize(..4)]
}

/// Draws all that waits for the end of the set-up.
pub fn end(options: &Options, scene: &mut Scene<'_>) {
    let options = scene.kernel.processes().own_options(options);
    scene.threads.scheduler().end_set_up(&options);
    let mut rng = Rng::with_seed(!options.seed.unwrap_or(0));
    scene.clock.draw_pace(&mut rng);
    heap::set_policy(options.heap, rng.u8(..3) > 0);
    scene.atomics.memory().set_max_stale_run(max_stale_run(&mut rng));
}

/// Whether the set-up so far is that of any other execution.
pub fn can_be_shared(options: &Options, scene: &mut Scene<'_>) -> bool {
    // The C library knows the holders of its own locks by the id of the process.
    let may_hold_lock =
        scene.threads.running().pins > 0 || !scene.objects.holders(Key::LOADER).is_empty();
    let has_drawn = *scene.kernel.rng() != program_rng(options);
    let processes = scene.kernel.processes();
    let is_whole = scene.trace.recorder().sink().is_some() && processes.own_plan().trap.is_none();
    !may_hold_lock
        && options.search_from == 0
        && !has_drawn
        && is_whole
        && processes.is_planned_for()
}

/// Whether a plan's execution has the set-up that this one has had.
pub fn is_shared_with(plan: &Plan, own: &Options, scene: &mut Scene<'_>) -> bool {
    let Ok(options) = plan.options.parse::<Options>() else { return false };
    let is_related = family(&options) == family(own);
    let without_seed = |options| Options { seed: None, ..heeded(options) };
    let has_prefix = options.search && plan.prefix.is_some();
    let script = plan.script.as_deref().or(has_prefix.then_some(&[]));
    options.seed.is_some()
        && without_seed(&options) == without_seed(own)
        && scene.kernel.processes().has_plan_like(plan)
        && (is_related || !scene.clock.has_shown_time_of_day())
        && scene.threads.scheduler().has_set_up_of(script, is_related)
}
