//! One execution: its threads, its memory, its clock and its trace.
//!
//! Hooks and interceptors are written over the few primitives here: step, block, wake, acquire and
//! release. Methods of [`Execution`] never switch fibers. Those that may are on [`Entry`].

mod atomics;
mod calls;
pub mod cpu_time;
mod descriptor_uses;
pub mod descriptors;
mod ending;
mod entry;
pub mod external;
mod fork;
pub mod handlers;
pub mod heap;
mod held_locks;
mod hidden_hang;
pub mod ignoring;
pub mod lifecycle;
mod limits;
mod livelock;
mod location_table;
mod locations;
mod loopback;
mod modules;
pub mod notices;
mod objects;
mod own_heap;
mod panics;
pub mod pending_signals;
mod placement;
mod plain;
pub mod prebuilt;
pub mod processes;
mod record;
mod schedule;
pub mod search;
mod set_up;
pub mod signal_handler;
pub mod signals;
pub mod sink;
pub mod thread_locals;
pub mod threads;
pub mod time;
pub mod timers;
mod usual;
pub mod wait;

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::control::Plan;
use c11trace_format::search::Dictated;
use c11trace_format::{Change, Choice, Options, Outcome, ThreadId};
use c11trace_model::{Memory, Rng, Scheduler};

pub use atomics::{Access, Exchange};
pub use entry::{Entry, Phase};
pub use modules::Modules;
pub use objects::Key;
pub use record::Recorder;

use crate::platform::context::Pool;
use crate::platform::filter::Filter;
use crate::platform::heartbeat::Heartbeat;
use crate::platform::{fiber, sys};

/// Everything that the runtime knows about the running program.
pub struct Execution {
    pub options: Options,
    pub me: ThreadId,
    pub scheduler: Scheduler,
    pub search: search::Search,
    pub memory: Memory,
    pub recorder: Recorder,
    /// The running thread's.
    pub calls: calls::CallStack,
    pub filter: Filter,
    pub locations: location_table::LocationTable,
    pub objects: objects::Objects,
    pub threads: threads::Threads,
    pub waiters: wait::Waiters,
    pub clock: time::Clock,
    pub external: external::External,
    pub signals: signals::Signals,
    pub modules: Modules,
    pub prebuilt: prebuilt::Prebuilt,
    pub own_heap: own_heap::OwnHeap,
    pub descriptors: descriptors::Descriptors,
    pub descriptor_uses: descriptor_uses::DescriptorUses,
    pub annotations: ignoring::Annotations,
    pub joins: notices::Joins,
    nestings: held_locks::Nestings,
    pub keys: thread_locals::Keys,
    /// Whether exceptions are libc++abi's and not libstdc++'s, once that has been looked up.
    pub has_libcxxabi: Option<bool>,
    /// For what the program draws and the runtime varies apart from the schedule.
    pub rng: Rng,
    pub set_up: set_up::SetUp,
    pub heartbeat: &'static Heartbeat,
    pub pid: i32,
    /// Whether `c11run` started this execution.
    pub explored: bool,
    pub processes: processes::Processes,
    /// Whether this is a fork that has had no second thread yet.
    needs_watchdog: bool,
    /// Whether there has been a volatile access while there were several threads.
    pub used_volatile: bool,
    panics: panics::Panics,
    stall: hidden_hang::Stall,
    changes: Vec<Change>,
    volatile: Option<atomics::Unfinished>,
    spin_probe: plain::SpinProbe,
    livelock: livelock::Livelock,
    /// An outcome with which the thread being resumed is to end the execution.
    verdict: Option<Outcome>,
    fsgsbase: bool,
    /// The phase in which to leave the runtime.
    open: Phase,
}

/// What is prepared once, before any snapshot.
pub struct Setup {
    pub modules: Modules,
    pub pool: Pool,
    pub signals: signals::Signals,
    pub main_stack: std::ops::Range<u64>,
    pub heartbeat: &'static Heartbeat,
}

/// How many stale reads of one location a thread may make in a row.
fn patience(rng: &mut Rng) -> u16 {
    [4, 16, 16, 128][rng.usize(..4)]
}

/// The script and the dictation that a plan comes to.
fn choices(plan: &Plan, options: &Options) -> (Option<Vec<Choice>>, Option<Vec<Dictated>>) {
    let dictation = plan.dictation.clone().filter(|_| options.search);
    (plan.script.clone().or_else(|| dictation.as_ref().map(|_| Vec::new())), dictation)
}

impl Execution {
    pub fn new(
        setup: Setup,
        options: Options,
        processes: processes::Processes,
        recorder: Recorder,
        explored: bool,
    ) -> Self {
        // Every process of an execution has the same time of day.
        let clock = time::Clock::new(options.pace, set_up::family(&options));
        let (plan, own_options) = (processes.own_plan(), processes.own_options(&options));
        heap::set_policy(options.heap, true);
        setup.heartbeat.threads.store(1, Relaxed);
        setup.heartbeat.timeout.store(options.timeout, Relaxed);
        let (script, dictation) = choices(&plan, &options);
        Self {
            me: ThreadId(0),
            scheduler: Scheduler::new(&set_up::heeded(&own_options), script),
            search: search::Search::new(dictation),
            memory: Memory::new(&own_options, 0),
            recorder,
            calls: calls::CallStack::default(),
            filter: Filter::default(),
            locations: location_table::LocationTable::default(),
            objects: objects::Objects::default(),
            threads: threads::Threads::new(
                setup.pool,
                setup.main_stack,
                setup.signals.inherited_mask,
            ),
            waiters: wait::Waiters::default(),
            clock,
            external: external::External::default(),
            signals: setup.signals,
            modules: setup.modules,
            prebuilt: prebuilt::Prebuilt::default(),
            own_heap: own_heap::OwnHeap::default(),
            descriptors: descriptors::Descriptors::default(),
            descriptor_uses: descriptor_uses::DescriptorUses::default(),
            annotations: ignoring::Annotations::default(),
            joins: notices::Joins::default(),
            nestings: held_locks::Nestings::default(),
            keys: thread_locals::Keys::default(),
            has_libcxxabi: None,
            rng: set_up::program_rng(&own_options),
            set_up: set_up::SetUp::default(),
            heartbeat: setup.heartbeat,
            pid: sys::pid(),
            explored,
            processes,
            needs_watchdog: false,
            used_volatile: false,
            panics: panics::Panics::default(),
            stall: hidden_hang::Stall::default(),
            changes: plan.changes,
            volatile: None,
            spin_probe: plain::SpinProbe::default(),
            livelock: livelock::Livelock::default(),
            verdict: None,
            fsgsbase: fiber::has_fsgsbase(),
            open: Phase::Open,
            options,
        }
    }
}
