//! Who runs next in a steered execution: as dictated, and then the lowest name that can.
//!
//! At the *frontier* no thread can: each is blocked, has ended, or is parked after an idle turn of a
//! loop. The scheduler then takes over, and runs the program to its end, its deadlock or its hang.

use c11trace_format::ThreadId;
use c11trace_format::search::{Act, EventName, MOST_EVENTS, Omission, Stop};
use c11trace_model::Kind;

use super::{Pending, Search};
use crate::execution::{Execution, Key};

impl Search {
    fn can_run(&self, thread: ThreadId) -> bool {
        let strand = &self.strands[thread.index()];
        match strand.pending {
            None | Some(Pending::Exit) => false,
            Some(Pending::Act) => true,
            Some(Pending::Sync(key, op)) => !op.blocks || op.passes(self.objects[&key].state),
            Some(Pending::Join(child)) => self.strands[child.index()].end.is_some(),
            Some(Pending::Wake) => strand.woken_by.is_some(),
        }
    }

    /// The object that a thread's next event is on.
    fn awaited(&self, thread: ThreadId) -> Option<(Key, Act)> {
        match self.strands[thread.index()].pending {
            Some(Pending::Sync(key, op)) => Some((key, Act::Sync(op))),
            _ => None,
        }
    }

    /// Logs an attempt that must wait. From it the search finds the earlier moments at which it need not.
    fn add_attempt(&mut self, thread: ThreadId, (key, act): (Key, Act), source: Option<EventName>) {
        let cell = self.objects[&key].cell;
        self.strands[thread.index()].blocked_by = Some(source);
        self.add_event(thread, act, |event| {
            (event.cell, event.source, event.is_blocked) = (cell, source, true);
        });
    }

    fn next_dictated(&mut self) -> Result<Option<ThreadId>, Omission> {
        while let Some(turn) = self.dictation.as_mut().and_then(Iterator::next) {
            let mut threads = self.by_name.iter().copied();
            let thread = threads.find(|it| self.strands[it.index()].name == turn.thread);
            let thread = thread.ok_or(Omission::Refusal)?;
            self.strands[thread.index()].idle.unpark();
            if turn.is_blocked {
                let awaited = self.awaited(thread).ok_or(Omission::Refusal)?;
                self.add_attempt(thread, awaited, turn.source);
            } else if self.can_run(thread) {
                self.turn = Some(turn);
                return Ok(Some(thread));
            } else {
                return Err(Omission::Refusal);
            }
        }
        Ok(None)
    }

    fn next_by_name(&mut self) -> Option<ThreadId> {
        for at in 0..self.by_name.len() {
            let thread = self.by_name[at];
            if self.strands[thread.index()].idle.is_parked() {
                continue;
            }
            if self.can_run(thread) {
                return Some(thread);
            }
            if let Some(awaited) = self.awaited(thread) {
                let last = self.objects[&awaited.0].last;
                if self.strands[thread.index()].blocked_by != Some(last) {
                    self.add_attempt(thread, awaited, last);
                }
            }
        }
        None
    }

    /// Ends the log, and gives a thread that is waiting to exit.
    fn reach_frontier(&mut self) -> Option<ThreadId> {
        let exits = |it: &ThreadId| matches!(self.strands[it.index()].pending, Some(Pending::Exit));
        let exiting = self.by_name.iter().copied().find(exits);
        let (is_stale, polls) = self.survey_parked();
        let log = self.open_log()?;
        log.stop = match exiting {
            Some(_) => Stop::Exit,
            None if is_stale => Stop::Stale,
            None => Stop::Stuck,
        };
        // An exit does not wait for a thread that is stuck in its loop.
        log.polls = if exiting.is_some() { Vec::new() } else { polls };
        exiting
    }
}

impl Execution {
    /// Comes before each of the scheduler's decisions at a step.
    #[cold]
    pub(in crate::execution) fn steer_at_step(&mut self, kind: Kind) {
        let is_quiet = std::mem::take(&mut self.search.is_quiet) || kind == Kind::Spawn;
        self.save_own_clock();
        if !self.search.is_steered() {
            return;
        }
        if self.strand().pending.is_some() {
            return self.steer();
        }
        if !is_quiet {
            self.strand().idle.forget();
            if self.search.unjoined > 0 {
                self.omit(Omission::Call);
            }
        }
        self.scheduler.prescribed.thread = Some(self.me);
    }

    /// Comes as the running thread blocks or ends.
    #[cold]
    pub(in crate::execution) fn steer_at_suspension(&mut self) {
        self.save_own_clock();
        if !self.search.is_steered() {
            return;
        }
        if !self.thread().live {
            self.steer();
        } else if self.search.unjoined > 0 {
            self.give_up_steering(Omission::Call);
        }
    }

    fn steer(&mut self) {
        if self.search.log.as_ref().is_some_and(|log| log.events.len() >= MOST_EVENTS) {
            return self.give_up_steering(Omission::Length);
        }
        let next = match self.search.next_dictated() {
            Err(omission) => return self.give_up_steering(omission),
            Ok(None) => self.search.next_by_name(),
            Ok(dictated) => dictated,
        };
        match next {
            // It may hold a real lock of the C library.
            Some(next) if next != self.me && self.thread().pins > 0 => {
                self.give_up_steering(Omission::Call);
            }
            Some(next) => self.scheduler.prescribed.thread = Some(next),
            None => {
                let exiting = self.search.reach_frontier();
                self.stop_steering();
                self.scheduler.prescribed.thread = exiting;
            }
        }
    }
}
