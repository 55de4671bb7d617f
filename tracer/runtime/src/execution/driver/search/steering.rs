//! Who runs next in a steered execution: as the prefix says, and then the lowest name that can.
//!
//! At the *frontier* no thread can: each is blocked, has ended, or is parked after an idle turn of a
//! loop. The scheduler then takes over, and runs the program to its end, its deadlock or its hang.

use c11trace_format::ThreadId;
use c11trace_format::search::{Act, EventName, Hint, Omission, PrefixEvent, Stop};

use super::actors::{Actors, Pending};
use super::chains::Chains;
use super::idle;
use super::logbook::Logbook;

pub struct Steering<'a> {
    pub actors: &'a mut Actors,
    pub chains: &'a Chains,
    pub logbook: &'a mut Logbook,
}

impl Steering<'_> {
    /// The next thread, with its event if that is in the prefix. There is none at the frontier.
    pub fn next(&mut self) -> Result<Option<(ThreadId, Option<PrefixEvent>)>, Omission> {
        while let Some(turn) = self.logbook.next_in_prefix() {
            let named =
                self.actors.by_name().iter().find(|&&it| self.actors[it].name == turn.thread);
            let thread = *named.ok_or(Omission::Refusal)?;
            self.actors[thread].idle.unpark();
            if !turn.is_blocked {
                return self
                    .can_run(thread)
                    .then_some(Some((thread, Some(turn))))
                    .ok_or(Omission::Refusal);
            }
            self.add_attempt(thread, Some(turn.source)).ok_or(Omission::Refusal)?;
        }
        for at in 0..self.actors.by_name().len() {
            let thread = self.actors.by_name()[at];
            match self.actors[thread].idle.is_parked() {
                true => {}
                false if self.can_run(thread) => return Ok(Some((thread, None))),
                false => _ = self.add_attempt(thread, None),
            }
        }
        Ok(None)
    }

    fn can_run(&self, thread: ThreadId) -> bool {
        match self.actors[thread].pending {
            None | Some(Pending::Exit(_) | Pending::Never) => false,
            Some(Pending::Act) => true,
            Some(Pending::Sync(key, op)) => !op.blocks || op.passes(self.chains.of(key).state),
            Some(Pending::Join(child)) => self.actors[child].end.is_some(),
            Some(Pending::Wake) => self.actors[thread].woken_by.is_some(),
        }
    }

    /// Logs an attempt on an object that must wait, at the source that is `given` or else at the latest
    /// if that is new. From it the search finds the earlier moments at which it need not wait.
    fn add_attempt(&mut self, thread: ThreadId, given: Option<Option<EventName>>) -> Option<()> {
        let actor = &mut self.actors[thread];
        let Some(Pending::Sync(key, op)) = actor.pending else { return None };
        let (cell, source) = (self.chains.of(key).cell, given.unwrap_or(self.chains.of(key).last));
        if actor.blocked_by.replace(source) != Some(source) || given.is_some() {
            self.logbook.add(actor, Act::Sync(op), |event| {
                (event.cell, event.source, event.is_blocked) = (cell, source, true);
            });
        }
        Some(())
    }

    /// Ends the log, and gives a thread that is waiting to exit.
    pub fn reach_frontier(&mut self) -> Option<ThreadId> {
        for &thread in self.actors.by_name() {
            let sites = self.actors[thread].idle.restoring_sites();
            sites.for_each(|site| self.logbook.hint(Hint::Restores(site)));
        }
        let (actors, (log, values)) = (&*self.actors, self.logbook.open()?);
        let exits =
            |fails: bool| {
                actors.by_name().iter().copied().find(
                    |&it| matches!(actors[it].pending, Some(Pending::Exit(own)) if own == fails),
                )
            };
        // Either of two exits may come first, and only one that fails can be a finding.
        let exiting = exits(true).or_else(|| exits(false));
        let threads = actors.by_name().iter().map(|&it| (actors[it].name, &actors[it].idle));
        (log.stop, log.polls) = match (exiting, idle::survey(threads, log, values)) {
            // An exit does not wait for a thread that is stuck in its loop.
            (Some(_), _) => (Stop::Exit, Vec::new()),
            (None, (true, polls)) => (Stop::Stale, polls),
            (None, (false, polls)) => (Stop::Stuck, polls),
        };
        exiting
    }
}
