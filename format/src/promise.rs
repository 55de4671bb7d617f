//! Load buffering: an access that is made ahead of earlier ones of its thread, as a *promise*.
//!
//! `docs/internals/load-buffering.md` gives the method.

use std::fmt;
use std::str::FromStr;

use crate::event::Age;

/// In [`Promise::reads`], the oldest store that the read may take.
pub const OLDEST: Age = Age(u32::MAX);

/// A promise that an execution is to try. It is spelled as its numbers, with dots between them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promise {
    /// See [`Self::digest_of`].
    pub process: u32,
    /// The thread's slot, or under the option `search` its name.
    pub thread: u16,
    /// It comes before the thread's next access once the trace has so many events. Under `search` those
    /// are the thread's own events in the log.
    pub at: u32,
    /// What the witness reads in each access from there on. The last of them is the promised one.
    pub reads: Vec<Age>,
}

impl Promise {
    /// Stands for the process with this [name](crate::Process::name).
    pub fn digest_of(process: &str) -> u32 {
        crc32fast::hash(process.as_bytes())
    }
}

impl fmt::Display for Promise {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}.{}", self.process, self.thread, self.at)?;
        self.reads.iter().try_for_each(|age| write!(out, ".{}", age.0))
    }
}

impl FromStr for Promise {
    /// What was expected instead.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split('.').map(str::parse).collect::<Result<Vec<u32>, _>>().as_deref() {
            Ok(&[process, thread @ ..=0xFFFF, at, ref reads @ ..]) if reads.len() > 1 => {
                let reads = reads.iter().copied().map(Age).collect();
                Ok(Self { process, thread: thread as u16, at, reads })
            }
            _ => Err("promises as c11run has written them".into()),
        }
    }
}
