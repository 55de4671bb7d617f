//! Rust's panics. One may be caught or joined, so it is only remembered. If the process then fails as
//! a Rust program does after a panic, that panic is the outcome, with the stacks as they were.

use std::collections::VecDeque;

use c11trace_format::{Outcome, ThreadState};

/// The status with which a panic ends `main`, or a test.
const PANIC_STATUS: i32 = 101;
const MOST_REMEMBERED: usize = 32;
/// The frames of a panic's stack that belong to the panic hook and to its call.
const HOOK_FRAMES: usize = 3;
/// What is in the message of a panic that only passes on another thread's.
const ECHOES: [&str; 6] = [
    "a scoped thread panicked",
    "Any { .. }",
    "PoisonError",
    "JoinError::Panic",
    ": RecvError",
    ": SendError",
];

struct Panic {
    message: String,
    file: String,
    line: u32,
    threads: Vec<ThreadState>,
}

/// The latest panics, in order.
#[derive(Default)]
pub struct Panics(VecDeque<Panic>);

impl Panics {
    /// The running thread has begun to panic.
    pub fn add(&mut self, message: String, file: String, line: u32, threads: Vec<ThreadState>) {
        if self.0.len() == MOST_REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back(Panic { message, file, line, threads });
    }

    /// A test has failed with this message. The place is the test's, and serves if no panic had it.
    pub fn test_failed(
        &mut self,
        message: String,
        file: String,
        line: u32,
        threads: Vec<ThreadState>,
    ) {
        match self.0.iter().rposition(|panic| panic.message == message) {
            Some(cause) => self.0.truncate(cause + 1),
            None => self.add(message, file, line, threads),
        }
    }

    /// The panic that an exit or an abort comes from, if there is one.
    pub fn behind(
        &self,
        outcome: &Outcome,
        threads: &[ThreadState],
    ) -> Option<(Outcome, Vec<ThreadState>)> {
        let last = self.0.back()?;
        let is_fatal = match *outcome {
            Outcome::Exited { status } => status == PANIC_STATUS,
            // A panic that cannot unwind aborts from where it is.
            Outcome::Crash { signal: libc::SIGABRT, .. } => {
                let (then, now) = (last.threads.first()?, threads.first()?);
                then.thread == now.thread && now.stack.ends_with(then.stack.get(HOOK_FRAMES..)?)
            }
            _ => false,
        };
        let is_echo = |panic: &Panic| ECHOES.iter().any(|echo| panic.message.contains(echo));
        let cause = self.0.iter().rfind(|panic| !is_echo(panic)).unwrap_or(last);
        is_fatal.then(|| {
            let (expression, file) = (cause.message.clone(), cause.file.clone());
            (Outcome::Assertion { expression, file, line: cause.line }, cause.threads.clone())
        })
    }
}
