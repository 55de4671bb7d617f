//! Encodes events and writes them out in chunks. Once the trace has ended, or if there is none, they are
//! encoded and thrown away.

use std::io;

use c11trace_format::control::Plan;
use c11trace_format::{Encoder, Ending, Event, Header, Module, Packed, Writer, limits};

use super::sink::{Sink, Target};
use crate::platform::phase::Phase;
use crate::platform::{arch, heartbeat, sys};

/// Room kept under a cap for the modules and the ending.
const ENDING_ROOM: u64 = 2048;

/// So many events show that a program is at work.
const WORK: usize = 1 << 15;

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
    writer: Option<Writer<Sink>>,
    /// Those that have yet to be written.
    modules: Vec<Module>,
    /// Events in earlier chunks.
    written: u64,
    /// The numbers of events at which to stop in the debugger, and to cut the execution off.
    trap: Option<u64>,
    last_event: u64,
    cap: u64,
    halt: Option<Halt>,
    /// The events since there were last [`WORK`] of them, and the real time of that, or 0.
    work: usize,
    worked_at: u64,
    /// A copy of the events, while someone wants one.
    copies: Option<Vec<Event>>,
}

impl Recorder {
    /// `cap` is in bytes, and 0 for none.
    pub fn new(encoder: Encoder, writer: Option<Writer<Sink>>, plan: &Plan, cap: u64) -> Self {
        Self {
            encoder,
            writer,
            modules: Vec::new(),
            written: 0,
            trap: plan.trap.map(|event| u64::from(event) + 1),
            last_event: plan.events.map_or(u64::MAX, u64::from),
            cap: if cap == 0 { u64::MAX } else { cap },
            halt: None,
            work: 0,
            worked_at: 0,
            copies: None,
        }
    }

    /// Whether it must be given each event as that happens.
    pub(super) fn counts_each_event(&self) -> bool {
        self.trap.is_some() || self.last_event != u64::MAX
    }

    pub(super) fn extend(&mut self, events: &[Packed]) {
        for batch in events.chunks(if self.counts_each_event() { 1 } else { Encoder::BATCH }) {
            self.encoder.extend(batch);
            if self.is_chunk_full() || self.counts_each_event() {
                self.attend();
            }
        }
    }

    /// Chunks are smaller under a low cap, so that the one which does not fit is a small loss.
    fn is_chunk_full(&self) -> bool {
        self.encoder.is_full() || u64::from(self.encoder.events()) > self.cap / 64
    }

    /// Takes in that the program has made so many more events, which may all be folded away.
    pub(super) fn note_work(&mut self, events: usize) {
        self.work += events;
        if self.work >= WORK {
            (self.work, self.worked_at) = (0, sys::real_time());
            self.attend();
        }
    }

    #[inline(always)]
    pub(super) fn events(&self) -> u64 {
        self.written + u64::from(self.encoder.events())
    }

    fn attend(&mut self) {
        let events = self.events();
        if self.trap.take_if(|&mut trap| trap == events).is_some() {
            arch::trap();
        }
        if self.is_chunk_full() {
            self.flush();
        }
        if events >= self.last_event.max(1) || heartbeat::is_asked_to_stop() {
            self.halt(Halt::CutOff);
        } else if events > limits::EVENTS - limits::CHUNK_BYTES as u64 {
            self.refuse(format!("the execution is over the limit of {} events", limits::EVENTS));
        }
    }

    /// Writes out the chunk. If the trace has no room for it, drops it and halts.
    pub(super) fn flush(&mut self) {
        if let Some(copies) = &mut self.copies {
            copies.extend(self.encoder.decoded());
        }
        self.written = self.events();
        if let Some(writer) = &mut self.writer {
            let modules = std::mem::take(&mut self.modules);
            let cap = self.cap.min(writer.sink().capacity());
            let listed = if modules.is_empty() { Ok(()) } else { writer.modules(&modules) };
            let room = cap.saturating_sub(writer.sink().bytes + ENDING_ROOM);
            let done = listed.and_then(|()| {
                if self.halt.is_some() || !writer.events_within(&mut self.encoder, room)? {
                    self.halt.get_or_insert(Halt::Full(cap));
                    Phase::Unfinished.comes_next();
                }
                Ok(())
            });
            self.check(done);
        }
        self.encoder.clear();
    }

    fn halt(&mut self, halt: Halt) {
        self.flush();
        self.halt.get_or_insert(halt);
        Phase::Unfinished.comes_next();
    }

    /// Gives up on a program that is over a limit.
    #[cold]
    pub(super) fn refuse(&mut self, reason: String) {
        self.halt(Halt::Refused(reason));
    }

    pub fn halted(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn add_modules(&mut self, modules: &[Module]) {
        self.modules.extend_from_slice(modules);
    }

    /// Gives the events since the last call, if that had `goes_on` set.
    pub(super) fn copy_events(&mut self, goes_on: bool) -> Vec<Event> {
        self.flush();
        std::mem::replace(&mut self.copies, goes_on.then(Vec::new)).unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn is_copying(&self) -> bool {
        self.copies.is_some()
    }

    /// Whether the program has been at work within so many nanoseconds of real time.
    pub fn has_worked_within(&self, time: u64) -> bool {
        sys::real_time() - self.worked_at < time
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

    /// Leaves the trace to the process of which this is a copy.
    pub fn forsake(&mut self) {
        std::mem::forget(self.writer.take());
        (self.trap, self.last_event) = (None, u64::MAX);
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
