//! One execution. Ten owners have its state, and each keeps its own part to itself:
//!
//! | owner | has |
//! |---|---|
//! | [`Options`] | the settings |
//! | [`Trace`] | the recorder, each thread's calls, the repeated-access filter and the annotations |
//! | [`Clock`] | virtual time, its alarms and its pace |
//! | [`Threads`] | the threads, the scheduler and the wait queues |
//! | [`Atomics`] | the memory model and the atomic locations |
//! | [`Objects`] | the clocks of locks and the like, and who holds them |
//! | [`Kernel`] | descriptors, signals, timers, other processes and the watchdog |
//! | [`Foreign`] | the modules, prebuilt code, the program's own allocator and Rust's panics |
//! | [`Progress`] | the test for a spin, and the budget |
//! | [`Driver`] | sampling or searching, and promises |
//!
//! An owner is handed those above it in this table that it needs, and knows of none below. The files beside
//! their folders join them up into the operations that hooks and interceptors are written over. Methods of
//! [`Execution`] never switch fibers. Those that may are on [`Entry`].

pub mod atomics;
pub mod clock;
pub mod driver;
pub mod foreign;
pub mod kernel;
pub mod objects;
mod progress;
pub mod threads;
pub mod trace;

pub mod heap;
mod key;
mod modules;
pub mod operation;
mod recurrence;
mod scene;

mod atomic;
mod ending;
#[macro_use]
mod entry;
mod plain;
mod promise;
pub mod signal;
mod step;
mod sync;
pub mod thread;
mod time;
mod wait;

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::control::Plan;
use c11trace_format::{Compression, Encoder, Options, Writer};
use c11trace_model::{Memory, Rng, Scheduler};

pub use crate::platform::phase::Phase;
pub use entry::Entry;
pub use key::Key;
pub use modules::Modules;

use crate::platform::arch::entry::{KEEPS_STATE, forget_registers};
use crate::platform::arch::translation::cache;
use crate::platform::context::Pool;
use crate::platform::export::Caller;
use crate::platform::heartbeat::Heartbeat;
use crate::platform::{dispatch, sys};
use atomics::Atomics;
use clock::Clock;
use driver::{Driver, set_up};
use foreign::Foreign;
use foreign::prebuilt::Prebuilt;
use foreign::prebuilt::ordering::Ordering;
use kernel::Kernel;
use kernel::processes::Processes;
use kernel::signals::Signals;
use objects::Objects;
use progress::Progress;
use scene::Scene;
use threads::Threads;
use trace::Trace;
use trace::recorder::Recorder;
use trace::sink::Sink;

pub struct Execution {
    pub options: Options,
    pub trace: Trace,
    pub clock: Clock,
    pub threads: Threads,
    pub atomics: Atomics,
    pub objects: Objects,
    pub kernel: Kernel,
    pub foreign: Foreign,
    progress: Progress,
    driver: Driver,
    /// The one flag that hot hooks test: whether any owner wants to hear of every operation.
    is_unusual: bool,
}

/// What is prepared once, before any snapshot.
pub struct Setup {
    pub modules: Modules,
    pub pool: Pool,
    pub signals: Signals,
    pub main_stack: std::ops::Range<u64>,
    pub heartbeat: &'static Heartbeat,
}

impl Execution {
    pub fn new(
        setup: Setup,
        options: Options,
        processes: Processes,
        recorder: Recorder,
        is_explored: bool,
    ) -> Self {
        let (plan, own_options) = (processes.own_plan(), processes.own_options(&options));
        let scheduler =
            Scheduler::new(&set_up::heeded(&own_options), driver::script_of(&plan, &options));
        let rng = set_up::program_rng(&own_options);
        heap::set_policy(options.heap, true);
        let mut execution = Self {
            trace: Trace::new(recorder),
            // Every process of an execution has the same time of day.
            clock: Clock::new(options.pace, set_up::family(&options)),
            threads: Threads::new(scheduler, setup.pool, setup.main_stack),
            driver: Driver::new(&plan, &own_options),
            atomics: Atomics::new(Memory::new(&own_options, 0), plan.changes),
            objects: Objects::default(),
            kernel: Kernel::new(setup.signals, processes, rng, setup.heartbeat, is_explored),
            foreign: Foreign::new(setup.modules),
            progress: Progress::default(),
            is_unusual: false,
            options,
        };
        execution.list_modules();
        execution.show_threads();
        execution
    }

    /// Lends the owners to the two that look at them all.
    #[inline(always)]
    fn scene(&mut self, caller: Caller) -> (Scene<'_>, &mut Driver, &mut Progress, &Options) {
        let Self { threads, atomics, objects, trace, clock, kernel, foreign, .. } = self;
        let (modules, prebuilt) = foreign.code();
        let scene =
            Scene { threads, atomics, objects, trace, clock, kernel, modules, prebuilt, caller };
        (scene, &mut self.driver, &mut self.progress, &self.options)
    }

    #[inline(always)]
    pub fn prebuilt(&mut self) -> (&mut Prebuilt, Ordering<'_>) {
        let Self { trace, threads, atomics, objects, foreign, .. } = self;
        (foreign.prebuilt(), Ordering { threads, atomics, objects, trace })
    }

    /// Comes after anything that may change what the owners want to hear of.
    fn update_unusual(&mut self) {
        let (searches, (watches, compares)) =
            (self.driver.mode().wants_all(), self.progress.wants_all());
        self.is_unusual = searches
            || watches
            || self.driver.promises().are_active()
            || self.threads.scheduler().awaits_promise()
            || self.kernel.may_share_memory()
            || !self.atomics.changes().is_empty()
            || self.options.mark_steps
            || self.options.search;
        if KEEPS_STATE.load(Relaxed) != (searches || compares) {
            KEEPS_STATE.store(searches || compares, Relaxed);
            forget_registers();
        }
    }

    /// Comes after any change to the threads.
    fn show_threads(&mut self) {
        self.kernel.show_threads(&mut self.threads, self.options.timeout);
        self.update_unusual();
    }

    /// Gives the trace the modules that it lacks.
    pub fn list_modules(&mut self) {
        self.trace.recorder().add_modules(self.foreign.modules_mut().take_unrecorded());
    }

    /// Another process may share this one's descriptors and memory from now on.
    pub fn expect_other_processes(&mut self) {
        self.kernel.expect_other_processes();
        self.update_unusual();
    }

    /// Comes before a thread is created or the process forks.
    pub fn end_set_up(&mut self) {
        let (mut scene, driver, _, options) = self.scene(Caller::default());
        if driver.end_set_up() {
            set_up::end(options, &mut scene);
        }
    }

    /// Whether a plan's execution has the same set-up. With none, whether any can have.
    pub fn shares_set_up(&mut self, plan: Option<&Plan>) -> bool {
        let (mut scene, _, _, options) = self.scene(Caller::default());
        match plan {
            Some(plan) => set_up::is_shared_with(plan, options, &mut scene),
            None => set_up::can_be_shared(options, &mut scene),
        }
    }

    /// Becomes the execution of a plan that shares the set-up. `frames` is the trace so far, without its
    /// header.
    pub fn take_over(&mut self, plan: Plan, options: Options, sink: Sink, frames: &[u8]) {
        self.threads.take_over();
        self.threads.scheduler().take_over(driver::script_of(&plan, &options));
        self.driver.take_over(&plan, &self.kernel.processes().own_options(&options));
        self.kernel.processes().take_over(plan);
        *self.kernel.rng() = set_up::program_rng(&options);
        self.clock.set_time_of_day(set_up::family(&options));
        self.trace.recorder().move_to(sink, &self.kernel.processes().header(&options), frames);
        self.options = options;
        self.show_threads();
    }

    /// Comes just before the system call.
    pub fn prepare_fork(&mut self) {
        cache::unshare();
        self.end_set_up();
        self.expect_other_processes();
        match self.kernel.processes().prepare_fork() {
            Err(why) if self.kernel.is_explored() => self.abandon(why),
            Err(why) => sys::say(&format!("{why}; it is not recorded")),
            Ok(()) => {}
        }
    }

    /// Comes in the child, before it does anything else. That begins a trace of its own, with the forking
    /// thread as its main thread. All that any thread did before is its initial state, and races with
    /// nothing. The owners forget what they had without dropping it, which would copy its pages.
    pub fn begin_fork(&mut self) {
        if dispatch::is_on() {
            dispatch::start();
        }
        let (me, processes) = (self.threads.me(), self.kernel.processes());
        let sink = processes.become_fork(self.threads.pid());
        let (plan, options) = (processes.own_plan(), processes.own_options(&self.options));
        let header = processes.header(&self.options);
        let writer = sink.and_then(|sink| Writer::new(sink, &header, Compression::Fast).ok());
        let mut rng = Rng::with_seed(!options.seed.unwrap_or(0));
        let memory = Memory::new(&options, set_up::max_stale_run(&mut rng));
        self.trace.restart_in_fork(Recorder::new(
            Encoder::default(),
            writer,
            &plan,
            options.max_trace,
        ));
        self.clock.restart_in_fork();
        self.kernel.restart_in_fork(&self.threads, rng);
        self.threads.restart_in_fork(Scheduler::new(&options, plan.script.clone()));
        self.atomics.restart_in_fork(memory, plan.changes.clone());
        self.objects.restart_in_fork(me);
        self.foreign.restart_in_fork(me);
        self.progress = Progress::default();
        self.driver.restart_in_fork(plan, &options);
        self.list_modules();
        self.show_threads();
    }
}
