//! What the C library does to its caller's buffers, streams and descriptors. [`table`] says it for
//! each function, and this file acts on a row. The library itself still does the work.
//!
//! Only calls from instrumented code count. What a call takes in is recorded before it, and what it
//! gives out after it, since the call may synchronise in between.

mod extent;
mod formats;
mod table;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{HiddenState, Span};

use super::io::{Answer, consume, pieces_of};
use super::library_locks;
use crate::execution::foreign::functions;
use crate::execution::operation::Operation;
use crate::execution::threads::lifecycle::LibraryLock;
use crate::execution::{Entry, Key};
use crate::platform::arch::forward::{Forwarded, Frame, VaList};
use crate::platform::image::Image;
use crate::platform::pointer::Ptr;
use crate::platform::sys;

/// The arguments of a call, and then its result.
struct Call([u64; 7]);

/// The result's place among them.
const RESULT: usize = 6;

impl Call {
    fn pointer<T>(&self, at: usize) -> Ptr<T> {
        // SAFETY: the function takes or gives a pointer there, by its row.
        unsafe { Ptr::at(self.0[at]) }
    }

    fn size(&self, at: usize) -> usize {
        self.0[at] as usize
    }

    /// Only the low half of its register means anything.
    fn int(&self, at: usize) -> i32 {
        self.0[at] as i32
    }
}

/// The bytes that a call touches by way of a pointer, which is not null.
type Extent = fn(&Call, Ptr) -> Span;

/// One thing that a function does. The number is the place of an argument, or [`RESULT`].
#[derive(Clone, Copy)]
enum Effect {
    /// Reads, as far as can be told before the call.
    Reads(usize, Extent),
    /// Reads, as far as can be told after it.
    Seeks(usize, Extent),
    /// Writes, whatever comes of the call.
    Changes(usize, Extent),
    /// Writes, if the call succeeds.
    Writes(usize, Extent),
    /// Reads or writes the buffers of an `iovec` list, whose length is the next argument.
    Pieces { list: usize, write: bool },
    /// Fills a buffer, and sets the size that the next argument points to.
    Answers(usize),
    /// A format of `printf`, with its arguments next.
    Prints { format: usize, wide: bool },
    /// A format of `scanf`, with its arguments next.
    Scans(usize),
    /// Uses a stream. That reads its first byte, which closing it writes.
    Stream(usize),
    /// Uses a descriptor.
    Uses(usize),
    /// Gives a new descriptor.
    Opens,
    /// Gives a new stream or folder, which keeps its descriptor at this offset.
    OpensWithin(usize),
    /// Closes the one in the first argument.
    ClosesWithin(usize),
    /// Reads what the library keeps for the whole process.
    Consults(HiddenState),
    /// Writes that, unless this argument is null.
    Alters(HiddenState, Option<usize>),
    /// Holds a lock of the library's own.
    Locks(LibraryLock),
    /// Is a cancellation point.
    Cancels,
}

impl Effect {
    /// Whether it needs the call to have returned.
    fn is_late(self) -> bool {
        use Effect::{
            Alters, Cancels, Changes, ClosesWithin, Consults, Locks, Prints, Reads, Stream, Uses,
        };
        !matches!(
            self,
            Reads(..)
                | Changes(..)
                | Prints { .. }
                | Stream(_)
                | Uses(_)
                | ClosesWithin(_)
                | Consults(_)
                | Alters(..)
                | Locks(_)
                | Cancels
        )
    }
}

/// The results that mean success.
#[derive(Clone, Copy)]
enum Success {
    Always,
    NotNegative,
    Positive,
    NotNull,
    Zero,
}

struct Row {
    success: Success,
    effects: &'static [Effect],
    /// For a variadic function, the one that takes a `va_list` instead.
    twin: Option<&'static Forwarded<Row>>,
    in_search: functions::Effect,
    /// Whether the next definition is the C library's. Another library's may mean something else.
    is_standard: AtomicBool,
}

impl Row {
    /// The place of the first argument after the format.
    fn variadic(&self) -> Option<usize> {
        self.effects.iter().find_map(|effect| match *effect {
            Effect::Prints { format, .. } | Effect::Scans(format) => Some(format + 1),
            _ => None,
        })
    }
}

/// Looks every function up. Doing so at its first call would free the text that `dlerror` gave, which
/// may be that call's argument, and would be done again in each execution.
pub fn resolve_library_functions() {
    let mut modules = Image::all();
    modules.retain(|it| it.name().starts_with("libc.so") || it.name().starts_with("libm.so"));
    for function in table::ALL {
        let address = function.resolve() as u64;
        let is_standard = modules.iter().any(|it| it.extent().contains(&address));
        function.about.is_standard.store(is_standard, Relaxed);
    }
}

fn enter(frame: &Frame) -> Option<Entry> {
    let mut rt = Entry::if_started()?;
    rt.caller = frame.caller();
    rt.called_by_program().then_some(rt)
}

/// A stream has a place that threads share, whoever uses it for them. Output to stdout and stderr is no state.
#[cold]
fn tell_search(function: &Forwarded<Row>, frame: &Frame) {
    let Some(mut rt) = Entry::if_started() else { return };
    rt.caller = frame.caller();
    let is_other_stream =
        |it: &Effect| matches!(*it, Effect::Stream(at) if !sys::is_for_output(frame.integers[at]));
    if function.about.effects.iter().any(is_other_stream) {
        rt.tell_of_call(functions::Effect::Unknown, function.next() as u64);
    } else if rt.called_by_program() {
        rt.tell_of_call(function.about.in_search, function.next() as u64);
    }
}

extern "C-unwind" fn observe(function: &Forwarded<Row>, frame: &mut Frame) -> usize {
    let row = &function.about;
    if functions::are_watched() {
        tell_search(function, frame);
    }
    let Some(mut rt) = row.is_standard.load(Relaxed).then(|| enter(frame)).flatten() else {
        return function.next();
    };
    let [a, b, c, d, e, f] = frame.integers;
    let mut call = Call([a, b, c, d, e, f, 0]);
    let list = row.variadic().map(|at| match row.twin {
        Some(_) => frame.variadic(at),
        None => call.pointer(at).read(),
    });
    row.effects.iter().for_each(|&effect| before(&mut rt, effect, &call, list));
    drop(rt);
    if !row.effects.iter().any(|effect| effect.is_late()) {
        return function.next();
    }

    let (mut arguments, mut used_up) = (frame.integers, list);
    if let (Some(_), Some(at), Some(list)) = (row.twin, row.variadic(), &mut used_up) {
        arguments[at] = Ptr::to(list).address();
    }
    let answer = row.effects.iter().find_map(|effect| match *effect {
        Effect::Answers(at) => Some(Answer::new(call.pointer(at), call.pointer(at + 1))),
        _ => None,
    });
    let returned = frame.call(row.twin.unwrap_or(function).next(), arguments);
    call.0[RESULT] = returned.0;
    let succeeded = match row.success {
        Success::Always => true,
        Success::NotNegative => call.int(RESULT) >= 0,
        Success::Positive => call.int(RESULT) > 0,
        Success::NotNull => returned.0 != 0,
        Success::Zero => call.int(RESULT) == 0,
    };
    // The kernel refuses a bad pointer, at which the runtime would crash.
    let is_refused = !succeeded && sys::errno().read() == libc::EFAULT;
    if !is_refused && let Some(mut rt) = enter(frame) {
        let applies = |effect: &&Effect| succeeded || matches!(effect, Effect::Seeks(..));
        row.effects.iter().filter(applies).for_each(|&effect| after(&mut rt, effect, &call, list));
        answer.filter(|_| succeeded).inspect(|answer| answer.written(&mut rt));
    }
    frame.give(returned)
}

fn access(rt: &mut Entry, call: &Call, at: usize, extent: Extent, write: bool) {
    if call.0[at] != 0 {
        rt.access_for_program(extent(call, call.pointer(at)), write);
    }
}

fn before(rt: &mut Entry, effect: Effect, call: &Call, list: Option<VaList>) {
    match (effect, list) {
        (Effect::Reads(at, extent), _) => access(rt, call, at, extent, false),
        (Effect::Stream(at), _) => access(rt, call, at, extent::one::<u8>, false),
        (Effect::Changes(at, extent), _) => access(rt, call, at, extent, true),
        (Effect::Prints { format, wide }, Some(list)) => {
            formats::print(rt, call.pointer(format), wide, list);
        }
        (Effect::Scans(format), _) => access(rt, call, format, extent::text::<u8>, false),
        (Effect::Uses(at), _) => rt.use_descriptor(call.int(at)),
        (Effect::ClosesWithin(offset), _) if call.0[0] != 0 => {
            rt.close_descriptor(call.pointer::<u8>(0).field(offset).read());
        }
        (Effect::Consults(state), _) => rt.access_for_program(Span::new(state.address(), 1), false),
        (Effect::Alters(state, by), _) => {
            let write = by.is_none_or(|at| call.0[at] != 0);
            // The writers of the environment exclude each other, though not its readers.
            let lock = Some(Key::at(state.address())).filter(|_| state == HiddenState::Environment);
            lock.inspect(|&lock| rt.acquire(lock));
            rt.access_for_program(Span::new(state.address(), 1), write);
            lock.inspect(|&lock| rt.release(lock));
        }
        (Effect::Locks(lock), _) => library_locks::pass_through(rt, lock),
        (Effect::Cancels, _) => {
            if rt.threads.live() > 1 {
                rt.step(Operation::Private);
            }
            rt.test_cancel();
        }
        _ => {}
    }
}

fn after(rt: &mut Entry, effect: Effect, call: &Call, list: Option<VaList>) {
    match (effect, list) {
        (Effect::Seeks(at, extent), _) => access(rt, call, at, extent, false),
        (Effect::Writes(at, extent), _) => access(rt, call, at, extent, true),
        (Effect::Pieces { list, write }, _) => {
            let count = call.int(list + 1) as usize;
            let mut pieces = pieces_of(rt, call.pointer(list), count);
            consume(rt, &mut pieces, call.size(RESULT), write);
        }
        (Effect::Scans(format), Some(list)) => {
            formats::scan(rt, call.pointer(format), call.int(RESULT) as usize, list);
        }
        (Effect::Opens, _) => rt.kernel.uses().retire(call.int(RESULT)),
        (Effect::OpensWithin(offset), _) => {
            rt.kernel.uses().retire(call.pointer::<u8>(RESULT).field(offset).read());
        }
        _ => {}
    }
}
