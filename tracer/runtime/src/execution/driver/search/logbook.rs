//! The plan's schedule prefix, and the log that answers it. Both end when the steering does.

use c11trace_format::Pc;
use c11trace_format::search::{Act, EventName, Hint, Log, Logged, Omission, PrefixEvent};

use super::actors::Actor;
use crate::execution::heap;
use crate::execution::scene::Scene;

/// The calls that an omission keeps.
pub const OMISSION_FRAMES: usize = 32;

#[derive(Default)]
pub struct Logbook {
    /// What is left of it, for as long as the execution is steered.
    prefix: Option<std::vec::IntoIter<PrefixEvent>>,
    /// `None` if the plan has no prefix.
    log: Option<Log>,
    /// While steered, the present value of each cell.
    values: Vec<u128>,
}

impl Logbook {
    pub fn new(prefix: Option<Vec<PrefixEvent>>) -> Self {
        let log = prefix.as_ref().map(|_| Log::default());
        Self { prefix: prefix.map(Vec::into_iter), log, values: Vec::new() }
    }

    pub fn take_over(&mut self, prefix: Option<Vec<PrefixEvent>>) {
        self.prefix = self.prefix.take().and(prefix.map(Vec::into_iter));
    }

    /// Has the first event be this one, unless the prefix has any.
    pub fn begin_with(&mut self, first: PrefixEvent) {
        self.prefix
            .iter_mut()
            .filter(|it| it.len() == 0)
            .for_each(|it| *it = vec![first].into_iter());
    }

    pub fn is_steered(&self) -> bool {
        self.prefix.is_some()
    }

    pub fn next_in_prefix(&mut self) -> Option<PrefixEvent> {
        self.prefix.as_mut()?.next()
    }

    /// The log and the values of its cells, for as long as events go into it.
    pub fn open(&mut self) -> Option<(&mut Log, &mut Vec<u128>)> {
        Some((self.log.as_mut().filter(|_| self.prefix.is_some())?, &mut self.values))
    }

    pub fn add_cell(&mut self, initial: u128) -> u32 {
        let Some((log, values)) = self.open() else { return 0 };
        log.initial.push(initial);
        values.push(initial);
        values.len() as u32 - 1
    }

    /// Names a thread's next event and logs it, with what `describe` fills in.
    pub fn add(
        &mut self,
        actor: &mut Actor,
        act: Act,
        describe: impl FnOnce(&mut Logged),
    ) -> EventName {
        let name = EventName { thread: actor.name, index: actor.events };
        let site = if act.is_scheduled() { actor.site } else { 0 };
        actor.events = actor.events.wrapping_add(1);
        if let Some((log, _)) = self.open() {
            let (cell, source, is_blocked, alternative, written) = Default::default();
            let mut event =
                Logged { name, act, site, cell, source, is_blocked, alternative, written };
            describe(&mut event);
            log.events.push(event);
        }
        name
    }

    pub fn hint(&mut self, hint: Hint) {
        if let Some((log, _)) = self.open().filter(|(log, _)| !log.hints.0.contains(&hint)) {
            log.hints.0.push(hint);
        }
    }

    /// Tells the search that it cannot vouch for what the running thread is doing.
    pub fn omit(&mut self, omission: Omission, scene: &Scene<'_>) {
        self.omit_at(omission, scene.stack());
    }

    pub fn omit_at(&mut self, omission: Omission, stack: impl Iterator<Item = Pc>) {
        if let Some((log, _)) = self.open()
            && log.omissions.iter().all(|it| it.0 != omission)
        {
            log.omissions.push((omission, stack.take(OMISSION_FRAMES).collect()));
        }
    }

    /// The same, where the log cannot go on.
    pub fn give_up(&mut self, omission: Omission, scene: &mut Scene<'_>) {
        self.omit(omission, scene);
        self.stop_steering(scene);
    }

    pub fn stop_steering(&mut self, scene: &mut Scene<'_>) {
        self.prefix = None;
        scene.threads.scheduler().prescribed = Default::default();
    }

    pub fn finish(&mut self, scene: &mut Scene<'_>) -> Option<Log> {
        self.stop_steering(scene);
        let mut log = self.log.take()?;
        log.omissions.extend(heap::has_overflowed_a_lane().then(|| (Omission::Size, Vec::new())));
        Some(log)
    }
}
