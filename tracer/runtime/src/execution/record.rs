//! Records events. Once the trace has ended, or if there is none, they are encoded and thrown away.

use std::io;

use c11trace_format::control::Plan;
use c11trace_format::{Encoder, Event, EventId, Op, Outcome, Pc, ThreadId, Writer, limits};

use super::sink::{Sink, Target};
use super::{Entry, Execution};
use crate::platform::{heartbeat, sys};

/// Room kept under a cap for the modules and the ending.
const ENDING_ROOM: u64 = 2048;

pub struct Recorder {
    encoder: Encoder,
    pub writer: Option<Writer<Sink>>,
    /// Events in earlier chunks.
    written: u64,
    /// The event at which to stop in the debugger.
    pub trap: Option<u32>,
    /// The number of events in the chunk at which that happens, or 0.
    trap_at: u32,
    /// The number of events after which the execution is to be cut off.
    last_event: u64,
    /// The real time at which a chunk last filled up, or 0.
    pub flushed_at: u64,
}

impl Recorder {
    pub fn new(encoder: Encoder, writer: Option<Writer<Sink>>, plan: &Plan) -> Self {
        let trap = plan.trap;
        Self {
            encoder,
            writer,
            written: 0,
            trap,
            trap_at: trap.map_or(0, |event| event.wrapping_add(1)),
            last_event: plan.events.map_or(u64::MAX, u64::from),
            flushed_at: 0,
        }
    }

    /// The events that are not written out yet.
    pub fn chunk(&self) -> Vec<Event> {
        self.encoder.decoded()
    }

    /// The number of the event that was recorded last.
    #[inline(always)]
    pub fn last_event(&self) -> EventId {
        EventId((self.written as u32 + self.encoder.events()).saturating_sub(1))
    }

    pub fn is_past_last_event(&self) -> bool {
        self.written + u64::from(self.encoder.events()) >= self.last_event
    }

    /// Gives up on a trace that cannot be written. The program goes on.
    pub fn fail(&mut self, why: &io::Error) {
        if let Some(mut writer) = self.writer.take() {
            let name = match &writer.sink().target {
                Target::File { shown, .. } => shown,
                Target::Shared { .. } => "the trace",
            };
            sys::say(&format!("cannot write {name}: {why}; it is incomplete"));
        }
    }
}

impl Execution {
    /// Records an event of the running thread, under its call stack.
    #[inline(always)]
    pub fn record(&mut self, pc: Pc, op: Op) {
        if self.calls.has_changed() {
            self.record_calls();
        }
        self.push(Event { thread: self.me, pc, op });
    }

    /// Like [`Self::record`], but shares its code. It is for events that are not hot.
    #[inline(never)]
    pub fn note(&mut self, pc: Pc, op: Op) {
        self.record(pc, op);
    }

    /// Records an event whose place in the program does not matter.
    #[inline(never)]
    pub fn note_for(&mut self, thread: ThreadId, op: Op) {
        self.push(Event { thread, pc: Pc(0), op });
    }

    #[inline(always)]
    fn push(&mut self, event: Event) {
        let recorder = &mut self.recorder;
        recorder.encoder.push(event);
        if recorder.encoder.is_full() || recorder.encoder.events() == recorder.trap_at {
            self.attend();
        }
    }

    #[inline(never)]
    fn record_calls(&mut self) {
        let (thread, frames) = (self.me, self.calls.record_returns());
        if frames > 0 {
            self.push(Event { thread, pc: Pc(0), op: Op::Return { frames } });
        }
        while let Some(pc) = self.calls.record_call() {
            self.push(Event { thread, pc, op: Op::Call });
        }
    }

    #[cold]
    fn attend(&mut self) {
        if self.recorder.encoder.events() == self.recorder.trap_at {
            (self.recorder.trap, self.recorder.trap_at) = (None, 0);
            sys::trap();
        }
        if !self.recorder.encoder.is_full() {
            return;
        }
        self.write_chunk();
        self.recorder.flushed_at = sys::real_time();
        if self.recorder.is_past_last_event() || heartbeat::is_asked_to_stop() {
            self.stop_here(super::limits::cut_off());
        }
        if self.recorder.written > limits::EVENTS - limits::CHUNK_BYTES as u64 {
            self.abandon(format!("the execution is over the limit of {} events", limits::EVENTS));
        }
    }

    /// Writes out the chunk, or ends the trace if that has no room for it.
    pub(super) fn write_chunk(&mut self) {
        self.probe_chunk();
        if let Some(reason) = self.flush() {
            self.end_trace(Outcome::Abandoned { reason }, Vec::new());
            if self.explored {
                sys::exit(2);
            }
        }
    }

    /// Writes out the chunk. If the trace has no room for it, drops it and says why.
    pub(super) fn flush(&mut self) -> Option<String> {
        let recorder = &mut self.recorder;
        recorder.written += u64::from(recorder.encoder.events());
        let ahead = recorder.trap.and_then(|event| u64::from(event).checked_sub(recorder.written));
        recorder.trap_at = ahead.map_or(0, |ahead| (ahead as u32).wrapping_add(1));
        let Some(writer) = &mut recorder.writer else {
            recorder.encoder.clear();
            return None;
        };
        let modules = self.modules.take_unrecorded();
        let listed = if modules.is_empty() { Ok(()) } else { writer.modules(modules) };
        let cap = Some(self.options.max_trace)
            .filter(|&cap| cap != 0)
            .unwrap_or(u64::MAX)
            .min(writer.sink().capacity());
        let bytes = recorder.encoder.bytes().len() as u64;
        if bytes > 0 && writer.sink().bytes + bytes + ENDING_ROOM > cap {
            recorder.encoder.clear();
            return Some(format!(
                "the trace reached its cap of {cap} bytes (max_trace), and the rest is not recorded"
            ));
        }
        if let Err(why) = listed.and_then(|()| writer.events(&mut recorder.encoder)) {
            recorder.encoder.clear();
            recorder.fail(&why);
        }
        None
    }
}

impl Entry {
    /// The place in instrumented code from which this call came.
    #[inline]
    pub fn site(&self) -> Pc {
        self.calls.site(self.caller, &self.modules)
    }

    /// Whether instrumented code made this call itself.
    #[inline]
    pub fn called_by_program(&self) -> bool {
        self.modules.is_instrumented(self.caller.pc())
    }
}
