//! Keeps what a detector is to hear, so that it can be a stage of its own while another core stamps.

use c11trace_format::{Brief, Run, Span};
use multiversion::multiversion;

use super::batch::push_with;
use super::clock::Clock;
use super::detector::{Accessor, Detector};
use super::verdict::AccessKind;

#[derive(Clone, Copy)]
enum Task {
    Access(AccessKind),
    ShortAccesses,
    Free { library: bool },
    Clear,
}

/// A task with its [`Accessor`].
struct Job {
    task: Task,
    span: Span,
    /// Where its brief is in the run, and its clock among those kept.
    brief: u16,
    clock: u32,
    epoch: u32,
    is_alone: bool,
}

#[derive(Default)]
pub struct Deferred {
    jobs: Vec<Job>,
    /// By run, its first job.
    starts: Vec<usize>,
    /// The first brief of the run that is being stamped, as an address.
    run: usize,
    clocks: Vec<Clock>,
    /// By thread, the version of the last clock that was kept, and where that is.
    latest: Vec<Option<(u32, u32)>>,
}

impl Deferred {
    pub fn reset(&mut self) {
        self.jobs.clear();
        self.starts.clear();
        self.clocks.clear();
        self.latest.clear();
    }

    #[inline(always)]
    fn add(&mut self, task: Task, span: Span, by: Accessor<'_>) {
        let Accessor { brief, version, epoch, is_alone, .. } = by;
        let clock = match self.latest.get(brief.thread.index()) {
            Some(&Some((kept, at))) if kept == version => at,
            _ => self.keep_clock(by),
        };
        let brief = ((std::ptr::from_ref(brief).addr() - self.run) / size_of::<Brief>()) as u16;
        push_with(&mut self.jobs, || Job { task, span, brief, clock, epoch, is_alone });
    }

    #[inline(always)]
    fn keep_clock(&mut self, by: Accessor<'_>) -> u32 {
        let (thread, at) = (by.brief.thread.index(), self.clocks.len() as u32);
        self.latest.resize(self.latest.len().max(thread + 1), None);
        self.latest[thread] = Some((by.version, at));
        push_with(&mut self.clocks, || by.clock.clone());
        at
    }

    /// Tells a detector of the run with this number since the reset, as far as that was stamped.
    pub fn tell(&self, number: usize, run: &Run, detector: &mut impl Detector) {
        let start = |number: usize| self.starts.get(number).copied().unwrap_or(self.jobs.len());
        tell((&self.jobs[start(number)..start(number + 1)], &self.clocks), run, detector);
    }
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn tell<D: Detector>((jobs, clocks): (&[Job], &[Clock]), run: &[Brief], detector: &mut D) {
    detector.prepare(run);
    for &Job { task, span, brief, clock: version, epoch, is_alone } in jobs {
        let (briefs, clock) = (&run[brief.into()..], &clocks[version as usize]);
        let by = Accessor { brief: &briefs[0], clock, version, epoch, is_alone };
        match task {
            Task::Access(kind) => detector.access(by, kind, span),
            Task::ShortAccesses => _ = detector.short_accesses(by, briefs),
            Task::Free { library } => detector.free(by, span, library),
            Task::Clear => detector.clear(by, span),
        }
    }
}

impl Detector for Deferred {
    #[inline(always)]
    fn prepare(&mut self, run: &[Brief]) {
        self.run = run.as_ptr().addr();
        self.starts.push(self.jobs.len());
    }

    #[inline(always)]
    fn access(&mut self, by: Accessor<'_>, kind: AccessKind, span: Span) {
        self.add(Task::Access(kind), span, by);
    }

    #[inline(always)]
    fn short_accesses(&mut self, by: Accessor<'_>, briefs: &[Brief]) -> usize {
        self.add(Task::ShortAccesses, Span::new(0, 0), by);
        let is_one = |it: &&Brief| it.thread == by.brief.thread && it.short_access().is_some();
        briefs.iter().take_while(is_one).count()
    }

    #[inline(always)]
    fn free(&mut self, by: Accessor<'_>, span: Span, library: bool) {
        self.add(Task::Free { library }, span, by);
    }

    #[inline(always)]
    fn clear(&mut self, by: Accessor<'_>, span: Span) {
        self.add(Task::Clear, span, by);
    }

    /// It holds no more than a chunk.
    fn footprint(&self) -> usize {
        0
    }
}
