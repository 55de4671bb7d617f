//! Making, keeping and breaking [promises](super::driver::promises).

use c11trace_format::{Age, Model, Op, Outcome, Pc, Quirk, Span};
use c11trace_model::{Intent, Pick};

use super::Entry;
use super::atomic::operation_of;
use super::driver::mode::News;
use super::driver::promises::{Open, Witness, Witnessed};
use super::operation::Operation;
use crate::platform::scratch::{self, Forked};

impl Entry {
    /// Comes once it is the thread's turn for an access. Makes a promise first, if one is due. The
    /// thread must then wait for another turn.
    pub(super) fn offer_promise(&mut self) -> bool {
        let caller = self.caller;
        let (scene, driver, ..) = self.scene(caller);
        let planned = driver.take_due_promise(&scene);
        let scripted = || scene.threads.scheduler().scripted_promise().map(|reads| (reads, false));
        let Some((reads, has_another)) = planned.or_else(scripted) else { return false };
        let is_possible = self.options.model == Model::Cpp20
            && !self.atomics.memory().is_in_bursts()
            && self.thread().pins == 0;
        let answer = match if is_possible { scratch::fork() } else { Forked::Failed } {
            Forked::Copy(answer) => {
                self.become_witness(Witness::new(reads, answer));
                return false;
            }
            Forked::Answered(answer) => Some(answer),
            Forked::Failed => None,
        };
        let decode = |bytes| bincode::decode_from_slice(bytes, bincode::config::standard()).ok();
        let access = answer.as_deref().and_then(decode).map(|(access, _)| access);
        self.threads.scheduler().did_promise(&reads, access.is_some());
        let Some(access) = access else {
            self.tell_anyway(News::Unwitnessed { is_certain: answer.is_some() });
            self.update_unusual();
            return false;
        };
        self.make_promise(access);
        self.threads.scheduler().hold_promiser(!has_another);
        true
    }

    fn become_witness(&mut self, witness: Witness) {
        self.trace.recorder().forsake();
        self.threads.scheduler().take_over(Some(Vec::new()));
        self.driver.become_witness(witness);
    }

    fn make_promise(&mut self, access: Witnessed) {
        let (span, pc, written) = (access.span(), access.stack[0], access.written.unwrap_or(0));
        let change = |_| written;
        let intent = match (access.read, access.written) {
            (None, _) => Intent::Store(access.order, written),
            (_, None) => Intent::Load(access.order),
            _ => Intent::Update(access.order, &change),
        };
        self.perform(operation_of(span, intent));
        let own_calls = self.trace.calls_mut().pretend(&access.stack[1..]);
        self.trace.note(pc, Op::Quirk(Quirk::Promise));
        let (event, scheduler) = (self.trace.last_event(), self.threads.scheduler());
        let was_calm = access.read.map(|(age, _): (Age, _)| {
            scheduler.prescribed.read = Some(Pick::Exactly(age));
            scheduler.set_calm(true)
        });
        let ((found, _), _) = self.finish_access(pc, span, intent);
        was_calm.inspect(|&was_calm| _ = self.threads.scheduler().set_calm(was_calm));
        self.trace.calls_mut().swap_frames(&mut { own_calls });
        // A plain access to those bytes must show in the trace.
        self.trace.filter().forget();
        let is_as_witnessed = access.read.is_none_or(|(_, value)| value == found);
        let thread = self.threads.me();
        self.driver.promises().add(Open { thread, event, access });
        self.tell_anyway(News::Promised);
        if !is_as_witnessed {
            self.break_promises();
        }
    }

    /// Whether the thread's next access to these bytes has been made already.
    pub(super) fn has_promised(&mut self, span: Span) -> bool {
        let me = self.threads.me();
        self.driver.promises().owed(me, span).is_some()
    }

    /// Comes in place of that access, and gives its result.
    pub(super) fn keep_promise(&mut self, pc: Pc, span: Span, intent: Intent<'_>) -> (u128, bool) {
        let me = self.threads.me();
        let owed = self.driver.promises().owed(me, span);
        let Some((nth, Open { event, access, .. })) =
            owed.filter(|(_, open)| open.access.is_made_by(span, intent))
        else {
            self.drop_execution()
        };
        let (promise, result) =
            (*event, (access.read.map_or(0, |(_, value)| value), access.written.is_some()));
        self.driver.promises().remove(promise);
        self.trace.note(pc, Op::Keep { promise });
        self.tell_anyway(News::Kept(nth));
        self.update_unusual();
        result
    }

    /// Makes an access that is not promised. No promise can pass one that acquires.
    pub(super) fn pass_access(&mut self, pc: Pc, span: Span, intent: Intent<'_>) -> (u128, bool) {
        let ((found, wrote), _) = self.finish_access(pc, span, intent);
        if !matches!(intent, Intent::Store(..)) && intent.effect(found, || !wrote).0.acquires() {
            self.break_promises();
        }
        (found, wrote)
    }

    /// Comes as the thread does what no access can pass. It does not return if the thread has made a promise.
    #[inline]
    pub fn break_promises(&mut self) {
        let me = self.threads.me();
        if self.driver.promises().is_bound(me) {
            self.drop_execution();
        }
    }

    /// A search lets the other threads go on first.
    #[cold]
    fn drop_execution(&mut self) -> ! {
        self.await_turn(Operation::Drop, false);
        self.stop(Outcome::Dropped)
    }
}
