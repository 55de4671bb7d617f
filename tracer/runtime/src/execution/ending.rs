//! The end of an execution, however it comes about. Each way leaves a whole trace.

use c11trace_format::{Activity, Counts, Ending, Outcome, Pc, ThreadId, ThreadState, Wait};

use super::sink::Target;
use super::wait::{WaitKind, Waiting};
use super::{Entry, Execution, limits};
use crate::platform::export::Caller;
use crate::platform::pointer::Ptr;
use crate::platform::sys;

/// Frames kept of one stack. Runaway recursion has far more.
const FRAMES: usize = 128;

impl Execution {
    /// The live threads, starting with the running one, whose innermost frames are `top`.
    pub fn thread_states(&self, top: &[Pc]) -> Vec<ThreadState> {
        let mut threads: Vec<ThreadId> = self.threads.living().collect();
        threads.sort_by_key(|&thread| thread != self.me);
        threads.into_iter().map(|thread| self.thread_state(thread, top)).collect()
    }

    /// `top` is used only for the running thread.
    pub(super) fn thread_state(&self, slot: ThreadId, top: &[Pc]) -> ThreadState {
        let thread = &self.threads[slot];
        let (calls, top) = match &thread.calls {
            Some(calls) => (calls, vec![calls.site(thread.caller, &self.modules)]),
            None => (&self.calls, top.to_vec()),
        };
        let stack =
            top.into_iter().filter(|&pc| pc != Pc(0)).chain(calls.iter()).take(FRAMES).collect();
        let wait = thread.waiting.map(|waiting| self.describe(waiting));
        ThreadState { thread: slot, name: thread.name.clone(), stack, wait }
    }

    pub(super) fn describe(&self, Waiting { key, what, .. }: Waiting) -> Wait {
        let holders = match what {
            WaitKind::Mutex(owner) | WaitKind::SpinLock(owner) => {
                Vec::from_iter(self.threads.with_id(Ptr::at(owner).read()))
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
        if let Some(panic) = self.panic_behind(&outcome, &threads) {
            (outcome, threads) = panic;
        }
        let mut watchdog = None;
        if let Some((hang, stuck)) = self.hang_behind(&outcome, &threads) {
            (watchdog, threads) = (Some(std::mem::replace(&mut outcome, hang)), stuck);
        }
        if outcome != Outcome::default() {
            self.modules.refresh();
        }
        if let Some(reason) = self.flush() {
            outcome = Outcome::Abandoned { reason };
        }
        let (script, fidelity) = self.scheduler.record();
        let cut_off = limits::is_cut_off(&outcome);
        let script = script.filter(|_| !matches!(outcome, Outcome::Abandoned { .. }));
        let (window_cuts, forced_slots) = (self.memory.window_cuts(), self.threads.forced_slots);
        let counts = Counts { window_cuts, forced_slots, ..self.scheduler.counts() };
        let activity = Activity {
            threads: self.threads.created() - 1,
            children: self.processes.children,
            left_children: self.processes.has_live_children(),
            used_volatile: self.used_volatile,
        };
        let (haste, search) = (self.haste(), self.search_log());
        let writer = self.recorder.writer.as_mut()?;
        let before = writer.sink().bytes;
        let ending = Ending {
            outcome,
            threads,
            counts,
            script,
            fidelity,
            activity,
            cut_off,
            watchdog,
            haste,
            search,
            trusted: self.prebuilt.trusted_names(),
        };
        if let Err(why) = writer.ending(&ending) {
            self.recorder.fail(&why);
            return None;
        }
        // A child's stderr is its parent's to read.
        if let (Target::File { shown, .. }, true) =
            (&writer.sink().target, self.processes.is_first())
        {
            let news = headline(&ending.outcome).map_or_else(String::new, |news| news + "; ");
            let seed = self.options.seed.unwrap_or(0);
            let forks = if self.processes.forks > 0 { " and a trace for each fork" } else { "" };
            sys::say(&format!(
                "{news}wrote {shown} (seed {seed}){forks}; nothing is judged until c11analyze reads it"
            ));
        }
        Some(before)
    }

    /// Ends the trace. The program may go on, unrecorded.
    pub fn end_trace(&mut self, outcome: Outcome, threads: Vec<ThreadState>) {
        if self.recorder.writer.is_some() {
            self.write_ending(outcome, threads);
            self.recorder.writer = None;
        }
        if self.recorder.trap.take().is_some() {
            sys::trap();
        }
    }

    /// Ends the trace and the process, which cannot go on. `top` is the innermost frames.
    pub fn stop_at(&mut self, top: &[Pc], outcome: Outcome) -> ! {
        let status = if matches!(outcome, Outcome::Abandoned { .. }) { 2 } else { 1 };
        if self.processes.is_first() {
            sys::flush_stdout();
        }
        if let (None, Some(news)) = (&self.recorder.writer, headline(&outcome)) {
            sys::say(&news);
        }
        self.end_trace(outcome, self.thread_states(top));
        sys::exit(status)
    }

    /// Gives up on a program that needs something which the runtime cannot do.
    pub fn abandon(&mut self, reason: String) -> ! {
        self.stop_here(Outcome::Abandoned { reason })
    }

    /// Stops at the latest call into the runtime.
    pub(super) fn stop_here(&mut self, outcome: Outcome) -> ! {
        let site = self.calls.site(Caller::latest(), &self.modules);
        self.stop_at(&[site], outcome)
    }

    /// Whether a server forked this process, so that no parent of the program's sees how it ends.
    pub fn is_servers_execution(&self) -> bool {
        self.explored && self.processes.is_first()
    }

    /// Ends the trace of a program that is exiting.
    pub fn exited(&mut self, status: i32, site: Option<Pc>) {
        let status = status & 0xFF;
        if status == 0 {
            self.notice_leaked_threads();
        }
        let threads = if status == 0 { Vec::new() } else { self.thread_states(site.as_slice()) };
        self.end_trace(Outcome::Exited { status }, threads);
        self.thread().pins += 1;
    }
}

impl Entry {
    /// Ends an execution that is deadlocked or gets nowhere.
    pub fn stop(&mut self, outcome: Outcome) -> ! {
        // The debugger should stop in a thread that is part of the trouble.
        if self.recorder.trap.is_some() {
            let is_joining = |thread| {
                matches!(
                    self.threads[thread].waiting,
                    Some(Waiting { what: WaitKind::Join(_), .. })
                )
            };
            let culprit =
                self.threads.living().min_by_key(|&thread| (is_joining(thread), thread != self.me));
            if let Some(culprit) = culprit.filter(|&culprit| culprit != self.me) {
                (self.verdict, self.signals.may_be_pending) = (Some(outcome), true);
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
