//! The end of an execution, however it comes about. Each way leaves a whole trace.

use std::ffi::c_int;

use c11trace_format::{
    Activity, Counts, Ending, Later, Notice, Outcome, Pc, ThreadId, ThreadState, Wait,
};

use super::operation::Operation;
use super::threads::queue::{WaitKind, Waiting};
use super::trace::NO_EVENT;
use super::trace::recorder::Halt;
use super::trace::sink::Target;
use super::{Entry, Execution};
use crate::platform::export::Caller;
use crate::platform::signal::{self, bit};
use crate::platform::{dispatch, heartbeat, sys};

/// The reason of an execution that was cut off. The explorer knows why.
const CUT_OFF: &str = "it was cut off before its end";
/// Signals by which someone asks the process to stop, through no fault of its own.
const REQUESTS: u64 =
    bit(libc::SIGINT) | bit(libc::SIGTERM) | bit(libc::SIGHUP) | bit(libc::SIGQUIT);

fn outcome_of(halt: &Halt) -> Outcome {
    let reason = match halt {
        Halt::CutOff => CUT_OFF.into(),
        Halt::Full(cap) => format!(
            "the trace reached its cap of {cap} bytes (max_trace, or ulimit -f), and the rest is not recorded"
        ),
        Halt::Refused(reason) => reason.clone(),
    };
    Outcome::Abandoned { reason }
}

impl Execution {
    /// The live threads, starting with the running one, whose innermost frames are `top`.
    pub fn thread_states(&self, top: &[Pc]) -> Vec<ThreadState> {
        let mut threads: Vec<ThreadId> = self.threads.living().collect();
        threads.sort_by_key(|&thread| thread != self.threads.me());
        threads.into_iter().map(|thread| self.thread_state(thread, top)).collect()
    }

    /// `top` is used only for the running thread.
    pub(super) fn thread_state(&self, slot: ThreadId, top: &[Pc]) -> ThreadState {
        let (thread, calls) = (&self.threads[slot], self.trace.calls_of(slot));
        let stack = match slot == self.threads.me() {
            true => calls.stack(top),
            false => calls.stack(&[calls.site(thread.caller(), self.foreign.modules())]),
        };
        let wait = thread.waiting().map(|waiting| self.describe(waiting));
        ThreadState { thread: slot, name: thread.name.clone(), stack, wait }
    }

    pub(super) fn describe(&self, Waiting { key, what, .. }: Waiting) -> Wait {
        let holders = match what {
            WaitKind::Mutex(owner) | WaitKind::SpinLock(owner) => {
                Vec::from_iter(self.threads.with_id(owner.read()))
            }
            WaitKind::Join(thread) => vec![thread],
            _ => self.objects.holders(key).to_vec(),
        };
        let abandoned =
            matches!(what, WaitKind::Mutex(_) | WaitKind::SpinLock(_)) && holders.is_empty();
        let what =
            format!("{}{}", what.phrase(), if abandoned { " whose owner has ended" } else { "" });
        Wait { what, address: key.address(), holders }
    }

    /// Writes the ending, but keeps the writer. Gives the trace's length before the ending.
    pub fn write_ending(
        &mut self,
        mut outcome: Outcome,
        mut threads: Vec<ThreadState>,
    ) -> Option<u64> {
        if let Some(panic) = self.foreign.panics().behind(&outcome, &threads) {
            (outcome, threads) = panic;
        }
        if ![Outcome::default(), Outcome::Dropped].contains(&outcome) {
            self.foreign.modules_mut().refresh();
            self.list_modules();
        }
        if !dispatch::is_on() {
            self.trace.notice(Pc(0), Notice::CallsUnseen, 0, NO_EVENT);
        }
        let trusted = self.foreign.prebuilt().trusted();
        let (mut scene, driver, progress, options) = self.scene(Caller::default());
        let mut watchdog = None;
        if let Some((hang, stuck)) = progress.budget().hang_behind(&outcome, &threads, &mut scene) {
            (watchdog, threads) = (Some(std::mem::replace(&mut outcome, hang)), stuck);
        }
        if let Outcome::Timeout { .. } = outcome {
            progress.settle_sites(&mut threads, scene.threads.scheduler().progress_at());
        }
        if outcome == outcome_of(&Halt::CutOff) {
            scene.trace.drop_fold();
        }
        scene.trace.flush();
        let outcome = scene.trace.recorder().halted().map_or(outcome, outcome_of);
        let (script, fidelity) = scene.threads.scheduler().record();
        let (window_cuts, forced_slots) =
            (scene.atomics.memory().window_cuts(), scene.threads.forced_slots());
        let processes = scene.kernel.processes();
        let (is_first, (children, forks)) = (processes.is_first(), processes.children());
        let ending = Ending {
            counts: Counts { window_cuts, forced_slots, ..scene.threads.scheduler().counts() },
            script: script.filter(|_| !matches!(outcome, Outcome::Abandoned { .. })),
            activity: Activity {
                threads: scene.threads.created() - 1,
                children,
                left_children: processes.has_live_children(),
                used_volatile: scene.atomics.used_volatile(),
            },
            cut_off: outcome == outcome_of(&Halt::CutOff),
            fast_forward: scene.clock.fast_forward(),
            search: driver.mode().finish(&mut scene),
            names: Later(scene.threads.names()),
            outcome,
            threads,
            fidelity,
            watchdog,
            trusted,
        };
        let before = scene.trace.recorder().write_ending(&ending)?;
        // A child's stderr is its parent's to read.
        if let (Target::File { shown, .. }, true) =
            (&scene.trace.recorder().sink()?.target, is_first)
        {
            let news = headline(&ending.outcome).map_or_else(String::new, |news| news + "; ");
            let seed = options.seed.unwrap_or(0);
            let forks = if forks > 0 { " and a trace for each fork" } else { "" };
            sys::say(&format!(
                "{news}wrote {shown} (seed {seed}){forks}; nothing is judged until c11analyze reads it"
            ));
        }
        Some(before)
    }

    /// Ends the trace. The program may go on, unrecorded.
    pub fn end_trace(&mut self, outcome: Outcome, threads: Vec<ThreadState>) {
        if self.trace.recorder().sink().is_some() {
            self.write_ending(outcome, threads);
        }
        self.trace.recorder().close();
    }

    /// Ends the trace and the process, which cannot go on. `top` is the innermost frames.
    pub fn stop_at(&mut self, top: &[Pc], outcome: Outcome) -> ! {
        let status =
            if matches!(outcome, Outcome::Abandoned { .. } | Outcome::Dropped) { 2 } else { 1 };
        if self.kernel.processes().is_first() {
            self.flush_stdout();
        }
        if let (None, Some(news)) = (self.trace.recorder().sink(), headline(&outcome)) {
            sys::say(&news);
        }
        self.end_trace(outcome, self.thread_states(top));
        sys::exit(status)
    }

    /// Lets the program's last output out, unless only one of its own threads could take that.
    pub fn flush_stdout(&mut self) {
        if !self.kernel.descriptors().is_private(libc::STDOUT_FILENO) {
            sys::flush_stdout();
        }
    }

    /// Gives up on a program that needs something which the runtime cannot do.
    pub fn abandon(&mut self, reason: String) -> ! {
        let site = self.trace.calls().site(Caller::latest(), self.foreign.modules());
        self.stop_at(&[site], Outcome::Abandoned { reason })
    }

    /// Ends the process as the signal's default action would.
    pub fn die_by(&mut self, signal: c_int, top: &[Pc], address: u64, stack_overflow: bool) -> ! {
        let is_alone = !self.kernel.is_explored() && self.kernel.processes().is_first();
        let outcome = if REQUESTS & bit(signal) != 0 && is_alone {
            Outcome::Abandoned { reason: format!("stopped by signal {signal}") }
        } else {
            Outcome::Crash { signal, address, stack_overflow }
        };
        self.end_trace(outcome, self.thread_states(top));
        if self.kernel.is_servers_execution() {
            self.flush_stdout();
        }
        signal::die(signal, self.kernel.is_servers_execution())
    }

    /// The outcome of an execution that has used up its real time, unless it gets more.
    pub fn time_is_up(&mut self) -> Option<Outcome> {
        let (mut scene, _, progress, options) = self.scene(Caller::default());
        let reason =
            progress.time_is_up(options, &mut scene).filter(|_| !heartbeat::is_asked_to_stop());
        if reason.is_none() && self.options.patient && !heartbeat::is_asked_to_stop() {
            self.kernel.heartbeat().extend(self.options.timeout);
            return None;
        }
        Some(reason.map_or_else(|| outcome_of(&Halt::CutOff), |reason| Outcome::Timeout { reason }))
    }
}

impl Entry {
    /// Ends the trace if it takes no more events, and with it the process unless that may go on.
    pub(super) fn heed_halt(&mut self) {
        match self.trace.recorder().halted().cloned() {
            Some(halt @ Halt::Full(_)) if !self.kernel.is_explored() => {
                self.end_trace(outcome_of(&halt), Vec::new())
            }
            Some(halt) => self.stop(outcome_of(&halt)),
            None => {}
        }
    }

    /// Ends the trace of a program that is exiting.
    pub fn exit(&mut self, status: i32, site: Option<Pc>) {
        let (status, caller) = (status & 0xFF, std::mem::take(&mut self.caller));
        self.step(Operation::Exit(status != 0));
        self.caller = caller;
        if status == 0 {
            self.notice_leaked_threads();
        }
        let threads = if status == 0 { Vec::new() } else { self.thread_states(site.as_slice()) };
        self.end_trace(Outcome::Exited { status }, threads);
        self.thread().pins += 1;
    }

    /// Ends an execution that is deadlocked or gets nowhere.
    pub fn stop(&mut self, outcome: Outcome) -> ! {
        // The debugger should stop in a thread that is part of the trouble.
        if self.trace.recorder().is_debugged() {
            let me = self.threads.me();
            let is_joining = |it| {
                self.threads[it]
                    .waiting()
                    .is_some_and(|it: Waiting| matches!(it.what, WaitKind::Join(_)))
            };
            let culprit = self.threads.living().min_by_key(|&it| (is_joining(it), it != me));
            if let Some(culprit) = culprit.filter(|&culprit| culprit != me) {
                self.progress.hand_over(Some(outcome));
                self.kernel.signals().expect_interruptions();
                self.switch_to(culprit);
                unreachable!("that thread ends the process");
            }
        }
        let site = self.site();
        self.stop_at(&[site], outcome)
    }
}

fn headline(outcome: &Outcome) -> Option<String> {
    match outcome {
        Outcome::Deadlock => Some("deadlock".into()),
        Outcome::Timeout { reason } => Some(format!("timeout: {reason}")),
        Outcome::Abandoned { reason } => Some(reason.clone()),
        Outcome::Crash { stack_overflow: true, .. } => Some("stack overflow".into()),
        _ => None,
    }
}
