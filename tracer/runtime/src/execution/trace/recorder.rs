//! Encodes events and writes them out in chunks. Once the trace has ended, or if there is none, they are
//! encoded and thrown away.

use std::io;

use c11trace_format::control::Plan;
use c11trace_format::{Encoder, Ending, Event, EventId, Header, Module, Op, ThreadId, Writer, limits};

use super::folding::Folding;
use super::sink::{Sink, Target};
use crate::execution::phase::Phase;
use crate::platform::{arch, heartbeat, sys};

/// Room kept under a cap for the modules and the ending.
const ENDING_ROOM: u64 = 2048;

const FOLDED_LIKE_A_CHUNK: u32 = 1 << 15;

/// Why the trace takes no more events. The next entry into the runtime ends it.
#[derive(Clone)]
pub enum Halt {
    CutOff,
    /// It has reached its cap of so many bytes. A program that runs by itself goes on.
    Full(u64),
    Refused(String),
}

pub struct Recorder {
    encoder: Encoder,
    folding: Folding,
    /// What a fold has kept, and the events that folds have taken since the last look at the time.
    kept: Vec<Event>,
    folded: u32,
    writer: Option<Writer<Sink>>,
    /// Those that have yet to be written.
    modules: Vec<Module>,
    /// Events in earlier chunks.
    written: u64,
    /// The numbers of events at which to stop in the debugger, and to cut the execution off.
    trap: Option<u64>,
    last_event: u64,
    /// The number of events in the chunk at which the first of those happens, or 0.
    attend_at: u32,
    cap: u64,
    halt: Option<Halt>,
    /// The real time at which a chunk last filled up, or 0.
    filled_at: u64,
    /// A copy of the events, while someone wants one.
    copies: Option<Vec<Event>>,
}

impl Recorder {
    /// `cap` is in bytes, and 0 for none.
    pub fn new(encoder: Encoder, writer: Option<Writer<Sink>>, plan: &Plan, cap: u64) -> Self {
        let mut recorder = Self {
            encoder,
            folding: Folding::default(),
            kept: Vec::new(),
            folded: 0,
            writer,
            modules: Vec::new(),
            written: 0,
            trap: plan.trap.map(|event| u64::from(event) + 1),
            last_event: plan.events.map_or(u64::MAX, u64::from),
            attend_at: 0,
            cap: if cap == 0 { u64::MAX } else { cap },
            halt: None,
            filled_at: 0,
            copies: None,
        };
        recorder.plan_to_attend();
        recorder
    }

    #[inline(always)]
    pub(super) fn push(&mut self, event: Event) {
        if self.folding.is_on() {
            if self.folding.add(event) {
                return;
            }
            self.end_fold();
        }
        self.encode(event);
    }

    /// Says whether long bursts are folded from now on.
    pub fn allow_folding(&mut self, is_allowed: bool) {
        self.folding.allow(is_allowed);
        self.end_fold();
    }

    /// The running thread is about to stop.
    #[inline(always)]
    pub fn end_burst(&mut self) {
        if self.folding.is_allowed() {
            self.end_fold();
        }
    }

    #[inline(always)]
    pub(super) fn switch_to(&mut self, next: ThreadId) {
        self.end_burst();
        self.folding.set_thread(next);
    }

    #[inline(never)]
    fn end_fold(&mut self) {
        if self.folding.is_on() {
            let mut kept = std::mem::take(&mut self.kept);
            self.folded += self.folding.drain(&mut kept);
            kept.iter().for_each(|&event| self.encode_kept(event));
            self.kept = kept;
        }
        // Chunks may now take long to fill.
        if self.folded >= FOLDED_LIKE_A_CHUNK {
            (self.folded, self.filled_at) = (0, sys::real_time());
            self.attend();
        }
        self.folding.reconsider(self.events(), self.copies.is_some());
    }

    /// With a call for each kind of event, each is encoded by code of its own.
    #[inline(always)]
    fn encode_kept(&mut self, event: Event) {
        match event.op {
            op @ Op::Read(_) => self.encode(Event { op, ..event }),
            op @ Op::Write(_) => self.encode(Event { op, ..event }),
            op @ Op::Load { .. } => self.encode(Event { op, ..event }),
            op @ Op::Store { .. } => self.encode(Event { op, ..event }),
            _ => self.encode(event),
        }
    }

    #[inline(always)]
    fn encode(&mut self, event: Event) {
        self.encoder.push(event);
        if self.encoder.is_full() || self.encoder.events() == self.attend_at {
            self.attend();
        }
    }

    #[inline(always)]
    fn events(&self) -> u64 {
        self.written + u64::from(self.encoder.events())
    }

    /// The events so far, with those that were folded away.
    pub fn unfolded_events(&self) -> u64 {
        self.folding.unfolded(self.events())
    }

    /// The number of the event that was recorded last.
    #[inline(always)]
    pub fn last_event(&mut self) -> EventId {
        if self.folding.is_on() {
            self.end_fold();
        }
        EventId((self.events() as u32).saturating_sub(1))
    }

    fn plan_to_attend(&mut self) {
        let next = self.trap.unwrap_or(u64::MAX).min(self.last_event.max(1));
        self.attend_at = next.saturating_sub(self.written).try_into().unwrap_or(0);
    }

    #[cold]
    fn attend(&mut self) {
        let events = self.events();
        if self.trap.take_if(|&mut trap| trap == events).is_some() {
            self.plan_to_attend();
            arch::trap();
        }
        if self.encoder.is_full() {
            self.write_chunk();
            self.filled_at = sys::real_time();
        }
        if events >= self.last_event || heartbeat::is_asked_to_stop() {
            self.halt(Halt::CutOff);
        } else if events > limits::EVENTS - limits::CHUNK_BYTES as u64 {
            self.refuse(format!("the execution is over the limit of {} events", limits::EVENTS));
        }
    }

    /// Writes out every event so far.
    pub fn flush(&mut self) {
        self.end_burst();
        self.write_chunk();
    }

    /// If the trace has no room for the chunk, drops it and halts.
    fn write_chunk(&mut self) {
        if let Some(copies) = &mut self.copies {
            copies.extend(self.encoder.decoded());
        }
        self.written = self.events();
        self.plan_to_attend();
        if let Some(writer) = &mut self.writer {
            let modules = std::mem::take(&mut self.modules);
            let mut done = if modules.is_empty() { Ok(()) } else { writer.modules(&modules) };
            let (cap, bytes) = (self.cap.min(writer.sink().capacity()), self.encoder.bytes());
            let fits = bytes == 0 || writer.sink().bytes + bytes as u64 + ENDING_ROOM <= cap;
            if self.halt.is_none() && fits {
                done = done.and_then(|()| writer.events(&mut self.encoder));
            } else {
                self.halt.get_or_insert(Halt::Full(cap));
                Phase::Unfinished.comes_next();
            }
            self.check(done);
        }
        self.encoder.clear();
    }

    fn halt(&mut self, halt: Halt) {
        self.write_chunk();
        self.halt.get_or_insert(halt);
        Phase::Unfinished.comes_next();
    }

    /// Gives up on a program that is over a limit.
    #[cold]
    pub fn refuse(&mut self, reason: String) {
        self.halt(Halt::Refused(reason));
    }

    pub fn halted(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn add_modules(&mut self, modules: &[Module]) {
        self.modules.extend_from_slice(modules);
    }

    /// Gives the events since the last call, if that had `goes_on` set. None of those is folded away.
    pub fn copy_events(&mut self, goes_on: bool) -> Vec<Event> {
        self.flush();
        let copies = std::mem::replace(&mut self.copies, goes_on.then(Vec::new));
        self.end_burst();
        copies.unwrap_or_default()
    }

    /// Whether a chunk has filled up within so many nanoseconds of real time.
    pub fn has_filled_within(&self, time: u64) -> bool {
        sys::real_time() - self.filled_at < time
    }

    /// Where the trace goes, while it is being written.
    pub fn sink(&mut self) -> Option<&mut Sink> {
        self.writer.as_mut().map(Writer::sink)
    }

    /// Whether a debugger is still waiting for its event.
    pub fn is_debugged(&self) -> bool {
        self.trap.is_some()
    }

    /// Gives the trace's length before the ending.
    pub fn write_ending(&mut self, ending: &Ending) -> Option<u64> {
        let writer = self.writer.as_mut()?;
        let (before, done) = (writer.sink().bytes, writer.ending(ending));
        self.check(done);
        self.writer.as_ref().map(|_| before)
    }

    /// Records nothing more. A debugger that is still waiting stops here.
    pub fn close(&mut self) {
        (self.writer, self.halt) = (None, None);
        if self.trap.take().is_some() {
            arch::trap();
        }
    }

    /// Goes on in another sink. `frames` is the trace so far, without its header.
    pub fn move_to(&mut self, sink: Sink, header: &Header, frames: &[u8]) {
        let done = self.writer.as_mut().map_or(Ok(()), |it| it.move_to(sink, header, frames));
        self.check(done);
    }

    /// Gives up on a trace that cannot be written. The program goes on.
    fn check(&mut self, done: io::Result<()>) {
        if let Err(why) = done
            && let Some(mut writer) = self.writer.take()
        {
            let name = match &writer.sink().target {
                Target::File { shown, .. } => shown,
                Target::Shared { .. } => "the trace",
            };
            sys::say(&format!("cannot write {name}: {why}; it is incomplete"));
        }
    }
}
