//! The set-up: all that a process does before it first creates a thread or forks.
//!
//! Executions can share a set-up only if it does not depend on their seeds. So the strategy, the pace
//! and the heap's policy are drawn at its end. The two things that a set-up commonly needs from the seed,
//! the time of day and spurious failures, come from a *family* of seeds instead. This holds in every
//! way of running a program, so a seed gives the same execution in each.

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Options;
use c11trace_format::control::Plan;
use c11trace_format::options::{Reads, Strategy};
use c11trace_model::Rng;

use super::sink::Sink;
use super::{Execution, Key, heap};
use crate::platform::sys;

/// So many consecutive seeds are a family.
const FAMILY: u64 = 32;

#[derive(Default)]
pub struct SetUp {
    is_over: bool,
    /// Comes at its end, if that is the creation of a thread. It may have the execution
    /// [take over](Execution::take_over) from another.
    pub at_first_thread: Option<fn(&mut Execution)>,
}

pub fn family(options: &Options) -> u64 {
    options.seed.unwrap_or(0) / FAMILY
}

/// The options as far as a set-up heeds them.
pub fn heeded(options: &Options) -> Options {
    let (seed, strategy, reads) = (Some(family(options)), Strategy::Burst, Reads::Newest);
    Options { seed, strategy, reads, length: 0, ..options.clone() }
}

/// The generator for what the program draws.
pub fn program_rng(options: &Options) -> Rng {
    Rng::with_seed(!options.seed.unwrap_or(0)).fork()
}

impl Execution {
    /// Comes before the step at which a thread is created.
    pub fn prepare_spawn(&mut self) {
        if let Some(at_first_thread) = self.set_up.at_first_thread.take() {
            at_first_thread(self);
        }
        self.end_set_up();
    }

    pub(super) fn end_set_up(&mut self) {
        if std::mem::replace(&mut self.set_up.is_over, true) {
            return;
        }
        self.set_up.at_first_thread = None;
        let options = self.processes.own_options(&self.options);
        self.scheduler.end_set_up(&options);
        let mut rng = Rng::with_seed(!options.seed.unwrap_or(0));
        self.clock.draw_pace(&mut rng);
        heap::set_policy(options.heap, rng.u8(..3) > 0);
        self.memory.set_patience(super::patience(&mut rng));
    }

    /// Whether the set-up so far is that of any other execution.
    pub fn can_share_set_up(&mut self) -> bool {
        // The C library knows the holders of its own locks by the id of the process.
        let may_hold_lock = self.thread().pins > 0 || !self.objects.holders(Key::LOADER).is_empty();
        let has_drawn = self.rng != program_rng(&self.options);
        let plan = self.processes.own_plan();
        let is_whole = self.recorder.writer.is_some() && plan.trap.is_none();
        !may_hold_lock && !has_drawn && is_whole && self.processes.is_planned_for()
    }

    /// Whether a plan's execution has the set-up that this one has had.
    pub fn shares_set_up_with(&self, plan: &Plan) -> bool {
        let Ok(options) = plan.options.parse::<Options>() else { return false };
        let is_related = family(&options) == family(&self.options);
        let without_seed = |options| Options { seed: None, ..heeded(options) };
        let is_dictated = options.search && plan.dictation.is_some();
        let script = plan.script.as_deref().or(is_dictated.then_some(&[]));
        options.seed.is_some()
            && without_seed(&options) == without_seed(&self.options)
            && self.processes.has_plan_like(plan)
            && (is_related || !self.clock.has_shown_time_of_day())
            && self.scheduler.has_set_up_of(script, is_related)
    }

    /// Becomes the execution of a plan that shares the set-up. `frames` is the trace so far, without its
    /// header.
    pub fn take_over(&mut self, plan: Plan, options: Options, sink: Sink, frames: &[u8]) {
        let (script, dictation) = super::choices(&plan, &options);
        self.scheduler.take_over(script);
        self.search.take_over(dictation);
        self.processes.take_over(plan);
        self.clock.set_time_of_day(family(&options));
        (self.pid, self.rng) = (sys::pid(), program_rng(&options));
        self.heartbeat.steps.store(self.scheduler.steps(), Relaxed);
        self.heartbeat.threads.store(1, Relaxed);
        self.heartbeat.timeout.store(options.timeout, Relaxed);
        let header = self.processes.header(&options);
        if let Some(Err(why)) =
            self.recorder.writer.as_mut().map(|it| it.move_to(sink, &header, frames))
        {
            self.recorder.fail(&why);
        }
        self.options = options;
    }
}
