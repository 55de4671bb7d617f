//! What becomes of the execution in a forked child.
//!
//! The child begins a trace of its own, with the forking thread as its main thread. All that any
//! thread did before the fork is then its initial state, and races with nothing.

use std::mem::{forget, replace, take};
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Compression, Encoder, ThreadId, Writer};
use c11trace_model::{Memory, Rng, Scheduler};

use super::wait::WakeReason;
use super::{Execution, Recorder};
use crate::platform::heartbeat::Heartbeat;
use crate::platform::sys;

impl Execution {
    /// Comes just before the system call.
    pub fn prepare_fork(&mut self) {
        self.end_set_up();
        self.external.has_other_processes = true;
        match self.processes.prepare_fork() {
            Err(why) if self.explored => self.abandon(why),
            Err(why) => sys::say(&format!("{why}; it is not recorded")),
            Ok(()) => {}
        }
    }

    /// Comes in the child, before it does anything else.
    pub fn begin_fork(&mut self) {
        let sink = self.processes.become_fork(replace(&mut self.pid, sys::pid()));
        self.heartbeat = Heartbeat::private();
        self.heartbeat.threads.store(1, Relaxed);
        self.needs_watchdog = true;
        let forking_thread = self.me;
        self.forget_other_threads();

        let (plan, options) =
            (self.processes.own_plan(), self.processes.own_options(&self.options));
        let header = self.processes.header(&self.options);
        let writer = sink.and_then(|sink| Writer::new(sink, &header, Compression::Fast).ok());
        let recorder = Recorder::new(Encoder::default(), writer, &plan);
        self.rng = Rng::with_seed(!options.seed.unwrap_or(0));
        self.changes = plan.changes;
        // Dropping the parent's state would copy its pages.
        forget(replace(&mut self.recorder, recorder));
        forget(replace(&mut self.scheduler, Scheduler::new(&options, plan.script)));
        forget(replace(&mut self.memory, Memory::new(&options, super::patience(&mut self.rng))));
        forget((take(&mut self.locations), take(&mut self.objects)));
        forget(take(&mut self.search));
        super::heap::use_lane(None);
        self.livelock = Default::default();
        self.prebuilt.restart();
        self.own_heap.restart(forking_thread);
        self.external.restart();
        self.used_volatile = false;
        forget(take(&mut self.panics));
        self.clock = self.clock.forked();
        self.stall = Default::default();
        forget((take(&mut self.joins), take(&mut self.nestings), take(&mut self.descriptor_uses)));
        self.inherit_holds();
        self.annotations.is_declared = false;
        self.annotations.unrecorded_locks.clear();
        self.modules.forget_recorded();
        self.calls.forget_recorded();
        self.filter.forget();
    }

    fn forget_other_threads(&mut self) {
        let living: Vec<ThreadId> = self.threads.living().collect();
        living.into_iter().for_each(|thread| self.wake(thread, WakeReason::Interrupted));
        self.forget_signals_of_parent();
        self.threads.keep_only(self.me);
        self.me = ThreadId(0);
    }
}
