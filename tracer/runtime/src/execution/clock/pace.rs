//! How fast virtual time passes while threads can run.
//!
//! At the true pace a step takes a fixed time, and the slowest runnable thread sets it, so that
//! starving a thread makes no timeout fire.
//!
//! A stress test that runs for two seconds would take 100 million steps. So a fast pace speeds the clock
//! up with the square of the steps that a wait has lasted, as if the machine grew slower. A longer wait
//! always gets more steps, and all clocks still agree. The trace notes this *fast-forward*, so that a
//! failure can be confirmed at the true pace.

use c11trace_format::FastForward;
use c11trace_format::options::Pace;
use c11trace_model::{Rng, Scheduler};

use crate::platform::sys::SECOND;

/// Nanoseconds that a step takes at the true pace. A seed may stand for a faster machine.
const STEP: u64 = 20;
/// The steps for which a wait keeps the true pace in a program that runs by itself.
const NEARLY_TRUE: u64 = 1 << 24;
/// A program watches the clock once it has read it this often, with never so many steps between.
const WATCHING: u32 = 8;
const READING_GAP: u64 = 1 << 16;

/// The settings that the seed and the `pace` option give, and what has come of them.
#[derive(Clone, Copy, Default)]
pub struct Pacer {
    pace: Pace,
    step: u64,
    /// The steps for which a sleep keeps the true pace.
    true_steps: u64,
    /// Whether sleeps that end about together end at one instant.
    pub gathers_sleeps: bool,
    /// The step of the last reading, the readings in the present run of them, and the step of its first.
    read_at: u64,
    readings: u32,
    watched_since: u64,
    /// Whether the clock is ahead, whether or not the program has noticed yet.
    is_ahead: bool,
    shown: FastForward,
}

impl Pacer {
    /// One that is the same for every seed.
    pub fn for_set_up(pace: Pace) -> Self {
        Self { pace, gathers_sleeps: true, ..Self::default() }.with(STEP, 1 << 16)
    }

    /// Takes its settings from the seed. It draws the same numbers at every pace.
    pub fn draw(&mut self, rng: &mut Rng) {
        let [step, true_steps, _] = [(); 3].map(|()| rng.usize(..4));
        let step = [STEP / 4, STEP / 2, STEP, STEP][step];
        *self = self.with(step, [1 << 14, 1 << 16, 1 << 16, 1 << 18][true_steps]);
        self.gathers_sleeps = rng.u8(..8) != 0;
    }

    fn with(self, step: u64, true_steps: u64) -> Self {
        let (step, true_steps) = match self.pace {
            Pace::Fast => (step, true_steps),
            Pace::Auto => (step, NEARLY_TRUE),
            Pace::True => (STEP, u64::MAX),
        };
        Self { step, true_steps, ..self }
    }

    /// A forked child's, whose steps count from 0.
    pub fn forked(self) -> Self {
        Self { read_at: 0, readings: 0, watched_since: 0, ..self }
    }

    pub fn read_at(&self) -> u64 {
        self.read_at
    }

    pub fn note_reading(&mut self, step: u64) {
        if self.readings == 0 || step - self.read_at > READING_GAP {
            (self.readings, self.watched_since) = (0, step);
        }
        (self.readings, self.read_at) = (self.readings.saturating_add(1), step);
        self.show(false);
    }

    /// The program learns what time it is.
    pub fn show(&mut self, by_timeout: bool) {
        self.shown.outran_work |= self.is_ahead;
        self.shown.early_timeout |= by_timeout && self.is_ahead;
    }

    pub fn fast_forward(&self) -> FastForward {
        self.shown
    }

    /// The time that the last `steps` took, when the youngest wait has lasted `age` of them. With no
    /// wait, a program that keeps reading the clock counts as one.
    pub fn time_of(&mut self, steps: u64, age: Option<u64>, scheduler: &mut Scheduler) -> u64 {
        let step = scheduler.steps();
        let true_time = scheduler.common_steps() * self.step;
        let is_watched = self.readings >= WATCHING && step - self.read_at <= READING_GAP;
        let age = age.or_else(|| is_watched.then(|| step - self.watched_since));
        let age = age.filter(|_| !scheduler.is_holding()).unwrap_or(0);
        let speed = (age as f64 / self.true_steps as f64).powi(2);
        let surplus = (((steps * self.step) as f64 * (speed - 1.0)) as u64).min(60 * SECOND);
        self.is_ahead |= surplus > 0;
        true_time + surplus
    }
}
