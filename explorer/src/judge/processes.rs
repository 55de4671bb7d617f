//! Opens the traces of an execution's processes, and settles what their endings mean.
//!
//! Races and hangs count in every process. A failure counts only in the process that answers for the
//! execution: the first, or the program whose failure a script or an `exec` has passed on.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use c11trace_format::{Ending, Outcome, ReadError, Trace};

use crate::launch::{Execution, Failure, TraceBytes};

/// A part of an execution that nobody could have judged, and that the test itself chose to cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    Killed,
    Outlived,
}

impl Gap {
    /// A clause for the summary's last line.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Killed => "a child process was killed outright, and its last steps left no trace",
            Self::Outlived => {
                "a child process outlived the program, and was judged only until it was stopped"
            }
        }
    }
}

pub struct Opened<'a> {
    pub bytes: &'a TraceBytes,
    pub trace: Trace<'a>,
}

/// The first process's trace and then the others', with what is missing from them.
pub fn open_all(execution: &Execution) -> Result<(Vec<Opened<'_>>, Vec<Gap>), Failure> {
    let status = execution.status;
    let open = |bytes| TraceBytes::open(bytes).map(|trace| Opened { bytes, trace });
    let mut first = open(&execution.trace).map_err(|why| match why {
        ReadError::Newer(_) => Failure::Fatal(anyhow::anyhow!("the program's trace is {why}")),
        _ => Failure::Lost(format!("it ended ({status}) and left no readable trace")),
    })?;
    // The runtime gets no chance to describe an ending such as SIGKILL.
    if let (Err(ReadError::Incomplete(_)), Some(_)) = (&first.trace.ending, status.signal()) {
        first.trace.ending = Ok(Ending { outcome: outcome_of(status), ..Ending::default() });
    }
    let (mut others, mut gaps) = (Vec::new(), Vec::new());
    for descendant in &execution.descendants {
        if descendant.is_lost {
            return Err(Failure::Lost(
                "a child process could not write its trace; it needs room in TMPDIR, and a free descriptor".into(),
            ));
        }
        let opened = match open(&descendant.trace) {
            Err(why @ ReadError::Newer(_)) => {
                return Err(Failure::Fatal(anyhow::anyhow!(
                    "the trace of {} is {why}",
                    descendant.name
                )));
            }
            opened => opened.ok(),
        };
        let ending = opened.as_ref().and_then(|it| it.trace.ending.as_ref().ok());
        match ending.map(|ending| ending.cut_off) {
            _ if execution.cut_off => {}
            None | Some(true) if descendant.outlived => gaps.push(Gap::Outlived),
            None => gaps.push(Gap::Killed),
            _ => {}
        }
        others.extend(opened.map(|opened| (descendant.ended_at, opened)));
    }
    if execution.cut_off {
        excuse(&mut first.trace, !execution.descendants.is_empty());
    } else if let Ok(Ending { outcome: outcome @ Outcome::Replaced, .. }) = &mut first.trace.ending
        && !status.success()
    {
        let to_blame = others.iter_mut().filter(|(_, other)| passes_on(&other.trace, status));
        match to_blame.max_by_key(|(ended_at, _)| *ended_at) {
            Some((_, other)) => {
                other.trace.header.process.iter_mut().for_each(|it| it.ends_execution = true)
            }
            None => *outcome = outcome_of(status),
        }
    }
    gaps.sort();
    gaps.dedup();
    Ok(([first].into_iter().chain(others.into_iter().map(|it| it.1)).collect(), gaps))
}

fn outcome_of(status: ExitStatus) -> Outcome {
    match status.signal() {
        Some(signal) => Outcome::Crash { signal, address: 0, stack_overflow: false },
        None => Outcome::Exited { status: status.code().unwrap_or(0) },
    }
}

/// Whether `status` is what a shell, or an `exec`, makes of this program's end.
fn passes_on(trace: &Trace<'_>, status: ExitStatus) -> bool {
    let is_program = trace.header.process.as_ref().is_some_and(|it| !it.name.contains('+'));
    let own = match trace.ending.as_ref().map(|ending| &ending.outcome) {
        Ok(Outcome::Exited { status }) => *status,
        Ok(Outcome::Crash { signal, .. }) => 128 + signal,
        Ok(Outcome::Assertion { .. }) => 128 + libc::SIGABRT,
        Ok(Outcome::Deadlock | Outcome::Timeout { .. } | Outcome::Abandoned { .. }) => {
            return is_program;
        }
        Ok(Outcome::Replaced | Outcome::Dropped) | Err(_) => return false,
    };
    is_program && status.code().or(status.signal().map(|signal| 128 + signal)) == Some(own)
}

/// The request to stop also ends children and scripts, and the first process may fail for that.
fn excuse(trace: &mut Trace<'_>, has_descendants: bool) {
    let Ok(ending) = &mut trace.ending else { return };
    let has_children = has_descendants || ending.activity.children > 0;
    let is_our_doing = match ending.outcome {
        Outcome::Replaced | Outcome::Crash { signal: libc::SIGKILL, .. } => true,
        Outcome::Exited { status: 1.. } | Outcome::Crash { .. } | Outcome::Assertion { .. } => {
            has_children
        }
        _ => false,
    };
    if is_our_doing {
        cut_off(ending);
    }
}

fn cut_off(ending: &mut Ending) {
    ending.outcome = Outcome::Abandoned { reason: "it was cut off before its end".into() };
    (ending.cut_off, ending.script) = (true, None);
}
