//! How fast virtual time passes while threads can run.
//!
//! At the true pace a step takes a fixed time, and the slowest runnable thread sets it, so that
//! starving a thread makes no timeout fire. Two things make the clock run ahead, and both are noted
//! in the trace so that a failure can be confirmed at the true pace:
//!
//! - Threads that work on and on through a wait are probably waiting for its end, as in a stress test
//!   that runs for two seconds. The clock then speeds up with the square of the steps that the wait
//!   has lasted. A longer wait therefore always gets more steps, and all clocks still agree.
//! - When every thread seems to spin, the clock jumps to the next alarm.

use c11trace_format::Haste;
use c11trace_format::options::Pace;
use c11trace_model::Rng;

use super::{Instant, Patience, Pending};
use crate::execution::Execution;
use crate::platform::sys::SECOND;

/// Nanoseconds that a step takes at the true pace. A seed may stand for a faster machine.
const STEP: u64 = 20;
/// The steps for which a wait keeps the true pace in a program that runs by itself.
const NEARLY_TRUE: u64 = 1 << 24;
/// A timeout keeps the true pace this many times as long as a sleep.
const TIMEOUT_FACTOR: u64 = 4;
/// The fewest steps without progress that are taken for a spin, and so many that they are even at
/// the true pace.
const SHORTEST_SPIN: u64 = 512;
const LONGEST_SPIN: u64 = 1 << 25;
/// A program watches the clock once it has read it this often, with never so many steps between.
const WATCHING: u32 = 8;
const READING_GAP: u64 = 1 << 16;

/// The settings that the seed and the `pace` option give, and what has come of them.
#[derive(Clone)]
pub struct Pacer {
    pace: Pace,
    step: u64,
    /// The steps for which a sleep keeps the true pace.
    true_steps: u64,
    /// The steps without progress that are taken for a spin, when a sleep is the next to end.
    spin_steps: u64,
    /// Whether sleeps that end about together end at one instant.
    pub gathers_sleeps: bool,
    state: State,
}

#[derive(Clone, Default)]
struct State {
    /// The steps of the last alarm and of the last reading. A thread that polls with sleeps is no
    /// spinner, so a spin counts from that alarm.
    rang_at: u64,
    read_at: u64,
    /// The readings in the present run of them, and the step at which that began.
    readings: u32,
    watched_since: u64,
    /// When the threads were last seen to be doing more than spin.
    busy_until: Instant,
    /// The step at which a fast pace would have jumped, while no alarm has rung since.
    spin_seen_at: Option<u64>,
    /// Why the clock is ahead, whether or not the program has noticed yet.
    ahead_of_work: bool,
    ahead_of_spin: bool,
    haste: Haste,
}

impl Pacer {
    /// One that is the same for every seed.
    pub fn for_set_up(pace: Pace) -> Self {
        Self::with(pace, [STEP, 1 << 16, SHORTEST_SPIN], true, State::default())
    }

    /// Takes its settings from the seed. It draws the same numbers at every pace.
    pub fn draw(&mut self, rng: &mut Rng) {
        let mut any = |values: [u64; 4]| values[rng.usize(..4)];
        let step = any([STEP / 4, STEP / 2, STEP, STEP]);
        let true_steps = any([1 << 14, 1 << 16, 1 << 16, 1 << 18]);
        let spin_steps = any([SHORTEST_SPIN, SHORTEST_SPIN, 1 << 12, 1 << 15]);
        let settings = [step, true_steps, spin_steps];
        *self = Self::with(self.pace, settings, rng.u8(..8) != 0, self.state.clone());
    }

    fn with(pace: Pace, settings: [u64; 3], gathers_sleeps: bool, state: State) -> Self {
        let [step, true_steps, spin_steps] = settings;
        let (step, true_steps) = match pace {
            Pace::Fast => (step, true_steps),
            Pace::Auto => (step, NEARLY_TRUE),
            Pace::True => (STEP, u64::MAX),
        };
        Self { pace, step, true_steps, spin_steps, gathers_sleeps, state }
    }

    /// A forked child's, whose steps count from 0.
    pub fn forked(&self, now: Instant) -> Self {
        let State { ahead_of_work, ahead_of_spin, haste, .. } = self.state;
        let state =
            State { ahead_of_work, ahead_of_spin, haste, busy_until: now, ..State::default() };
        Self { state, ..*self }
    }

    pub fn note_reading(&mut self, step: u64) {
        let state = &mut self.state;
        if state.readings == 0 || step - state.read_at > READING_GAP {
            (state.readings, state.watched_since) = (0, step);
        }
        (state.readings, state.read_at) = (state.readings.saturating_add(1), step);
        self.show(false);
    }

    /// An alarm rings. `progress_at` is the step of the latest progress.
    pub fn note_alarm(&mut self, patience: Patience, step: u64, progress_at: u64) {
        self.state.rang_at = step;
        let spin = self.state.spin_seen_at.take();
        self.state.haste.spin_ended |= spin.is_some_and(|seen_at| progress_at >= seen_at);
        self.show(patience == Patience::Timeout);
    }

    /// The program learns what time it is.
    fn show(&mut self, by_timeout: bool) {
        let State { ahead_of_work, ahead_of_spin, haste, .. } = &mut self.state;
        haste.outran_work |= *ahead_of_work;
        haste.outran_spin |= *ahead_of_spin;
        haste.early_timeout |= by_timeout && (*ahead_of_work || *ahead_of_spin);
    }

    /// The time that `steps` take on top of the true pace, when a wait has lasted `age` steps.
    fn surplus(&self, steps: u64, age: u64) -> u64 {
        let speed = (age as f64 / self.true_steps as f64).powi(2);
        (((steps * self.step) as f64 * (speed - 1.0)) as u64).min(60 * SECOND)
    }

    /// The steps without progress after which a fast pace jumps to an alarm.
    fn patience_for(&self, alarm: &Pending) -> u64 {
        let steps = if alarm.is_repeated { SHORTEST_SPIN } else { self.spin_steps };
        if alarm.patience == Patience::Sleep { steps } else { steps.max(16 * SHORTEST_SPIN) }
    }
}

impl Execution {
    /// How far the clock can be trusted.
    pub fn haste(&self) -> Haste {
        let State { haste, spin_seen_at, .. } = self.clock.pacer.state;
        Haste { spin_ended: haste.spin_ended || spin_seen_at.is_some(), ..haste }
    }

    /// Lets the time pass that the steps since the last review took.
    pub(in crate::execution) fn pass_time(&mut self) {
        let step = self.scheduler.steps();
        let steps = step - std::mem::replace(&mut self.clock.reviewed_at, step);
        let true_time = self.scheduler.common_steps() * self.clock.pacer.step;
        let spinning = self.scheduler.all_are_spinning();
        let (progress_at, state) = (self.scheduler.progress_at(), &mut self.clock.pacer.state);
        if state.spin_seen_at.take_if(|seen_at| progress_at >= *seen_at).is_some() {
            state.haste.spin_ended = true;
        }
        if !spinning {
            state.busy_until = self.clock.now;
        }
        let jump = if spinning { self.jump_over_spin(steps) } else { 0 };
        let surplus = match self.youngest_wait() {
            Some(age) if !self.scheduler.is_holding() => self.clock.pacer.surplus(steps, age),
            _ => 0,
        };
        let state = &mut self.clock.pacer.state;
        if spinning {
            state.ahead_of_spin |= jump > true_time || surplus > 0;
        } else {
            state.ahead_of_work |= surplus > 0;
        }
        self.run_for(jump.max(true_time + surplus));
    }

    /// How far to jump, given that every thread has spun for the last `steps`.
    fn jump_over_spin(&mut self, steps: u64) -> u64 {
        let clock = &mut self.clock;
        let (step, now, pacer) = (clock.reviewed_at, clock.now, &mut clock.pacer);
        let quiet = step - self.scheduler.progress_at().max(pacer.state.rang_at);
        let next = clock.alarms.first_key_value();
        let until_next = next.map_or(u64::MAX, |((deadline, _), _)| deadline.saturating_sub(now));
        let is_watched = pacer.state.readings > 0 && step - pacer.state.read_at <= steps;
        let (jump, by_timeout) = match next {
            _ if quiet < steps => return 0,
            // Which time it waits for cannot be known, so the clock goes there by ever longer strides.
            _ if is_watched => {
                (((now - pacer.state.busy_until) / 4).clamp(1000, SECOND).min(until_next), false)
            }
            Some((_, alarm)) if quiet >= pacer.patience_for(alarm) => {
                (until_next, alarm.patience == Patience::Timeout)
            }
            _ => return 0,
        };
        let must_wait = pacer.pace == Pace::True || (pacer.pace == Pace::Auto && by_timeout);
        if must_wait && step - self.scheduler.progress_at() < LONGEST_SPIN {
            pacer.state.spin_seen_at.get_or_insert(step);
            return 0;
        }
        jump
    }

    /// The steps that the youngest wait has lasted. With no alarm set, a program that keeps reading
    /// the clock counts as one.
    fn youngest_wait(&self) -> Option<u64> {
        let (step, state) = (self.clock.reviewed_at, &self.clock.pacer.state);
        let age = |alarm: &Pending| {
            let factor = if alarm.patience == Patience::Timeout { TIMEOUT_FACTOR } else { 1 };
            step.saturating_sub(alarm.since) / factor
        };
        let is_watched = state.readings >= WATCHING && step - state.read_at <= READING_GAP;
        let youngest = self.clock.alarms.values().map(age).min();
        youngest.or_else(|| is_watched.then(|| step - state.watched_since))
    }
}
