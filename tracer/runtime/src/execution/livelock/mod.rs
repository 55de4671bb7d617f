//! Tells a livelock from a long wait, or from long work.
//!
//! Now and then a long execution is probed: its events, and its threads' registers and stacks, are
//! watched for a stretch. If every thread goes round and round without reaching a new state, it is a
//! livelock at once. If the threads wait and tell each other nothing new, but count their turns, they
//! get a far longer limit. Probes come at fixed steps, so that a replay has the same ones.

mod probe;

use std::hash::Hasher;

use c11trace_format::{Outcome, ThreadId};
use c11trace_model::Rng;

use super::time::{Alarm, Instant};
use super::{Entry, Execution};
use crate::platform::export::Caller;
use crate::platform::sys::SECOND;
use probe::{Diagnosis, Probe};

/// The steps before the first probe, and the most between two.
const FIRST_PROBE: u64 = 100_000;
const LONGEST_GAP: u64 = 8_000_000;
/// A step costs twice as much while it is probed, so a probe in vain is followed by a gap this many
/// times as long.
const RARITY: u64 = 16;
/// The steps that a spin on plain variables counts as. Each has cost a tick of the watchdog.
const PLAIN_SPIN_STEPS: u64 = 30_000;
/// How long threads that count their turns may wait: in steps, in yields, or in sleeps that also
/// add up to [`LONGEST_TIME`].
const MOST_STEPS: u64 = 150_000_000;
const MOST_YIELDS: u64 = 2_000_000;
const MOST_SLEEPS: u64 = 200_000;
/// A loop that reads the clock may have a deadline up to this far off.
const LONGEST_TIME: u64 = 3600 * SECOND;
/// How much of a thread's stack is its state.
const STACK_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub struct Livelock {
    probe: Option<Box<Probe>>,
    /// Steps, with spins on plain variables counted in, at which the last probe ended.
    probed_at: u64,
    /// The steps that it took, if it found the threads at work.
    wasted: u64,
    plain_spins: u64,
    pub yields: u64,
    pub sleeps: u64,
    /// Set while every probe finds that the threads only wait.
    waiting: Option<Waiting>,
}

/// The counts at the first such probe, and the threads that the latest saw going round.
struct Waiting {
    steps: u64,
    yields: u64,
    sleeps: u64,
    time: Instant,
    looping: Vec<ThreadId>,
}

impl Livelock {
    #[inline(always)]
    pub fn is_probing(&self) -> bool {
        self.probe.is_some()
    }

    pub fn only_waits(&self) -> bool {
        self.waiting.is_some()
    }
}

impl Execution {
    /// Shows the probe the chunk that is about to be written out.
    pub(super) fn probe_chunk(&mut self) {
        let now = self.effort();
        if let Some(probe) = &mut self.livelock.probe {
            probe.see_events(&self.recorder.chunk(), &self.locations, &self.threads, now);
        }
    }

    fn effort(&self) -> u64 {
        self.scheduler.steps() + self.livelock.plain_spins * PLAIN_SPIN_STEPS
    }

    /// Whether something other than these threads may yet change what they see.
    fn may_be_helped(&self, looping: &[ThreadId]) -> bool {
        let is_own = |alarm| matches!(alarm, Alarm::Thread(thread) if looping.contains(&thread));
        !self.clock.alarms().all(is_own) || self.awaits_other_process()
    }

    fn awaits_other_process(&self) -> bool {
        self.awaits_external_event() || self.processes.has_live_children()
    }

    /// Whether the threads only wait, and neither a deadline nor anything else will end that.
    pub(super) fn waits_in_vain(&self) -> bool {
        self.livelock.waiting.as_ref().is_some_and(|since| {
            let may_have_deadline =
                self.clock.read_at > since.steps && self.clock.now() - since.time < LONGEST_TIME;
            !may_have_deadline
                && self.external.polled_at <= since.steps
                && self.scheduler.runnable().iter().all(|thread| since.looping.contains(thread))
                && !self.may_be_helped(&since.looping)
        })
    }
}

impl Entry {
    /// Shows the probe the running thread, which is `pausing` if it yields or sleeps of its own
    /// accord. Says whether it is to give way, so that no thread is stuck only for want of a turn.
    #[cold]
    pub(super) fn probe_thread(&mut self, pausing: bool) -> bool {
        let (slot, execution) = (self.caller.slot, &mut **self);
        let (now, me) = (execution.effort(), execution.me);
        let Some(probe) = &mut execution.livelock.probe else { return false };
        let stack = &execution.threads[me].stack;
        let state = || Caller { slot }.state(stack.end.min(slot + STACK_BYTES)).finish();
        probe.see_thread(me, pausing, stack.contains(&slot).then_some(state), now);
        probe.needs_mixing(now) && Rng::with_seed(now).u8(..4) == 0
    }

    pub(super) fn give_way_in_plain_spin(&mut self) {
        self.livelock.plain_spins += 1;
        self.scheduler.give_up_holds();
        self.collect_signals();
        self.wake_ready();
        self.note_stall();
        if let (true, Some((deadline, _))) =
            (self.scheduler.all_are_spinning(), self.clock.next_alarm())
        {
            self.advance_to(deadline);
        }
        self.check_for_livelock();
        self.give_way();
    }

    /// Comes at each review.
    pub(super) fn check_for_livelock(&mut self) {
        let (now, probed_at) = (self.effort(), self.livelock.probed_at);
        let gap = probed_at.max(RARITY * self.livelock.wasted).clamp(FIRST_PROBE, LONGEST_GAP);
        match &self.livelock.probe {
            Some(probe) if probe.is_due(now) => self.continue_probe(now),
            None if now >= probed_at + gap => {
                self.write_chunk();
                // Every word that is written must show at least once.
                self.filter.forget();
                self.livelock.probe = Some(Box::new(Probe::new(now, self.scheduler.steps())));
            }
            _ => {}
        }
        let Livelock { yields, sleeps, waiting: Some(since), .. } = &self.livelock else { return };
        let steps = self.scheduler.steps() - since.steps;
        let has_slept_enough =
            sleeps - since.sleeps > MOST_SLEEPS && self.clock.now() - since.time > LONGEST_TIME;
        let is_overdue =
            steps > MOST_STEPS || yields - since.yields > MOST_YIELDS || has_slept_enough;
        if is_overdue && self.waits_in_vain() {
            self.report_livelock(format!(
                "every thread that can run has waited for {steps} steps, and none saw anything new"
            ));
        }
    }

    fn continue_probe(&mut self, now: u64) {
        self.write_chunk();
        let Some(mut probe) = self.livelock.probe.take() else { return };
        let began = probe.first_step;
        let diagnosis = match probe.diagnose(self.scheduler.runnable(), &self.modules, now) {
            None => return self.livelock.probe = Some(probe),
            Some(_) if self.external.polled_at > began => Diagnosis::Working,
            Some(Diagnosis::Cycle) if self.clock.read_at > began => probe.waiting_or_working(),
            Some(diagnosis) => diagnosis,
        };
        self.livelock.probed_at = now;
        self.livelock.wasted =
            (self.scheduler.steps() - began) * u64::from(diagnosis == Diagnosis::Working);
        if diagnosis == Diagnosis::Working {
            return self.livelock.waiting = None;
        }
        let (looping, steps, time) = (probe.looping(), self.scheduler.steps(), self.clock.now());
        if diagnosis == Diagnosis::Cycle && !self.may_be_helped(&looping) {
            let reason =
                "every thread that can run is spinning on something that will never change";
            return self.report_livelock(reason.into());
        }
        let Livelock { yields, sleeps, waiting, .. } = &mut self.livelock;
        let first = Waiting { steps, yields: *yields, sleeps: *sleeps, time, looping: Vec::new() };
        waiting.get_or_insert(first).looping = looping;
        // Nothing can change before the next alarm.
        if let (Diagnosis::Cycle, Some((deadline, _))) = (diagnosis, self.clock.next_alarm())
            && !self.awaits_other_process()
        {
            self.advance_to(deadline);
        }
    }

    /// Ends the execution, unless this is a child whose parent may still mean to end it.
    pub(super) fn report_livelock(&mut self, reason: String) {
        let hang = self.scheduler.steps();
        while !self.processes.has_hung_for_good(hang) {
            if self.await_signal_from_outside() {
                return self.livelock.waiting = None;
            }
        }
        self.stop(Outcome::Timeout { reason });
    }
}
