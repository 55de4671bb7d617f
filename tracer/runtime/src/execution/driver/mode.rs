//! The seam between the runtime and the way in which an execution is chosen.

use c11trace_format::promise::Promise;
use c11trace_format::search::{EventName, Log, Omission, PrefixEvent, SPURIOUS};
use c11trace_format::{Pc, Span, ThreadId};
use c11trace_model::{Access, Kind, Surprise};

use crate::execution::foreign::functions::Effect;
use crate::execution::key::Key;
use crate::execution::operation::{Operation, Step};
use crate::execution::scene::Scene;
use crate::execution::threads::queue::{WaitKind, WakeReason};

/// What happens between operations.
#[derive(Clone, Copy)]
pub enum News {
    /// The scheduler is about to decide at a step of this kind, or as the running thread blocks or ends.
    Deciding(Option<Kind>),
    /// The running thread goes on after a switch, or after it was blocked.
    Switched,
    Resumed,
    Spawned(ThreadId),
    Began,
    Ended,
    /// It is in a start-up whose progress no other thread can tell.
    Starting,
    /// It has ended a thread's wait on an object, and with that ordered it or not.
    Woke(ThreadId, Key, bool),
    Acquiring(Key),
    /// A plain access, which writes or not. One that `is_late` may have been made already.
    Plain {
        span: Span,
        write: bool,
        is_late: bool,
    },
    Calling(Effect, u64),
    /// It has come to wait in a queue.
    Waiting,
    Allocating,
    /// It must look again at several atomics, which changed while it read them.
    Retrying,
    /// It does something that a search cannot vouch for, or cannot go on after.
    Omitted(Omission),
    Unsearchable(Omission),
    /// It has crashed, or failed an assertion.
    Failing,
    /// Its last access was a promise, or it has kept the one with this place among its open ones.
    Promised,
    Kept(usize),
    /// It was to make a promise and has no witness. That may be for lack of the means to look for one.
    Unwitnessed {
        is_certain: bool,
    },
}

impl News {
    /// Whether a promise may pass what it tells of.
    pub fn can_be_passed(self) -> bool {
        use News::{Acquiring, Allocating, Ended, Failing, Omitted, Unsearchable};
        !matches!(self, Acquiring(_) | Allocating | Ended | Failing | Omitted(_) | Unsearchable(_))
    }
}

/// The provided methods are those of sampling.
pub trait Mode {
    /// Whether it wants every operation, and all news, from now on. Otherwise it gets only the rare ones.
    fn wants_all(&self) -> bool {
        false
    }

    /// Gives the step to take before an operation.
    fn announce(&mut self, operation: Operation, _: &mut Scene<'_>) -> Option<Step> {
        operation.step()
    }

    /// Comes after that step. Gives 0, or the alternative to take: [`SPURIOUS`], or a timeout.
    fn perform(&mut self, operation: Operation, Scene { threads, .. }: &mut Scene<'_>) -> u32 {
        let is_spurious = match operation {
            Operation::Wait(Some(WaitKind::Condition), _) => {
                let wakes = threads.scheduler().surprise(Surprise::Wake);
                wakes && threads.dequeue(threads.me(), WakeReason::Interrupted).is_some()
            }
            Operation::Recheck { .. } => std::mem::take(&mut threads.running().read_stale),
            _ => false,
        };
        if is_spurious { SPURIOUS } else { 0 }
    }

    /// The value of a load or a fence that is not to be made, as it only repeats an earlier one.
    fn merge(&mut self, _address: u64, _: &mut Scene<'_>) -> Option<u128> {
        None
    }

    /// Comes after an atomic access. Gives the event that it read from, if events have names.
    fn accessed(
        &mut self,
        _: (Pc, Span),
        _: Option<Access>,
        _: &mut Scene<'_>,
    ) -> Option<EventName> {
        None
    }

    fn hear(&mut self, news: News, scene: &mut Scene<'_>) {
        // A switch there would be wasted.
        scene.threads.running().pins += u32::from(matches!(news, News::Starting));
    }

    /// Whether the running thread is to make this promise before its present access.
    fn is_due(&self, promise: &Promise, scene: &Scene<'_>) -> bool {
        ThreadId(promise.thread) == scene.threads.me()
            && scene.trace.unfolded_events() >= promise.at.into()
    }

    /// Goes by another plan, before any thread has been created.
    fn take_over(&mut self, _: Option<Vec<PrefixEvent>>) {}

    /// What it has for the trace's ending.
    fn finish(&mut self, _: &mut Scene<'_>) -> Option<Log> {
        None
    }
}

/// The scheduler's strategy, or its script, makes every choice.
pub struct Sampling;

impl Mode for Sampling {}
