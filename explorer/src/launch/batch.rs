//! Has a server carry out several small executions before it answers.
//!
//! Taking turns with it for each costs more than the execution: a dozen system calls, and two switches of
//! process that leave every cache cold. `c11trace_format::control` has the protocol.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use c11trace_format::control::{
    self, BATCH_COUNTS_OFFSET, BATCH_OFFSET, PROTOCOL, Plan, SHELF_END, SHELF_OFFSET, Shelved,
    TRACE_OFFSET,
};

use super::{Execution, TraceBytes};

/// Leaves the plans that are to follow the next, if they fit. Says whether they do.
pub fn post(memory: &File, plans: &[Plan]) -> io::Result<bool> {
    let mut bytes = Vec::new();
    plans.iter().try_for_each(|plan| plan.send(&mut bytes, PROTOCOL))?;
    let fits =
        bytes.len() <= SHELF_OFFSET - BATCH_OFFSET && memory.metadata()?.len() >= SHELF_END as u64;
    if fits {
        memory.write_all_at(&bytes, BATCH_OFFSET as u64)?;
        set_counts(memory, bytes.len() as u32)?;
    }
    Ok(fits)
}

fn set_counts(memory: &File, batch_bytes: u32) -> io::Result<()> {
    memory.write_all_at(
        [batch_bytes, 0, 0].map(u32::to_ne_bytes).as_flattened(),
        BATCH_COUNTS_OFFSET as u64,
    )
}

/// Ends the batch, and gives the executions before the `last`, which has the output of all until then.
/// Gives nothing if that one has made them unreadable.
pub fn collect(memory: &File, last: &mut Execution) -> io::Result<Option<Vec<Execution>>> {
    let mut counts = [[0; 4]; 3];
    memory.read_exact_at(counts.as_flattened_mut(), BATCH_COUNTS_OFFSET as u64)?;
    set_counts(memory, 0)?;
    let mut shelf = vec![0; (u32::from_ne_bytes(counts[2]) as usize).min(SHELF_END - SHELF_OFFSET)];
    if shelf.is_empty() {
        return Ok(Some(Vec::new()));
    }
    let (Some(stdout), Some(stderr)) = (last.stdout.take_whole(), last.stderr.take_whole()) else {
        return Ok(None);
    };
    if TRACE_OFFSET + last.trace.len() > SHELF_OFFSET {
        return Ok(None);
    }
    memory.read_exact_at(&mut shelf, SHELF_OFFSET as u64)?;
    let (mut rest, mut output, mut executions) =
        (&shelf[..], [&stdout[..], &stderr[..]], Vec::new());
    while !rest.is_empty() {
        let Ok(Shelved { status, output_bytes, trace }) = control::receive(&mut rest) else {
            return Ok(None);
        };
        let mut execution = Execution {
            status: ExitStatus::from_raw(status),
            trace: TraceBytes::Short(trace),
            command: last.command.clone(),
            target: last.target.clone(),
            ..Execution::default()
        };
        for (at, capture) in [&mut execution.stdout, &mut execution.stderr].into_iter().enumerate()
        {
            let Some(own) = output[at].split_off(..output_bytes[at].into()) else {
                return Ok(None);
            };
            capture.push(own);
        }
        executions.push(execution);
    }
    last.stdout.push(output[0]);
    last.stderr.push(output[1]);
    Ok(Some(executions))
}
