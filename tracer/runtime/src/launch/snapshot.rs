//! The snapshot at the creation of the first thread, by which executions share their set-up.
//!
//! The worker that gets there first becomes a server. Each fork of it takes over the set-up's trace
//! and repeats its output, so that `c11run` sees what a run from the start would have given.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::control::{Plan, SETTLED_TRACE_BYTES};

use super::link::Link;
use super::restart::Restart;
use super::server::{self, Origin};
use crate::execution::thread::AT_FIRST_THREAD;
use crate::execution::{Execution, Phase};
use crate::platform::context::Pool;
use crate::platform::ledger::{self, Record};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Descriptor, SECOND};
use crate::platform::{accounting, reset};

/// A set-up that takes less is not worth giving up a worker that resets itself.
const SLOW_SET_UP: u64 = SECOND / 500;

/// What a worker needs to become a server.
#[derive(Clone, Copy)]
pub struct Offer {
    pub link: Link,
    pub restart: Restart,
    pub is_marked: bool,
    /// The length of the trace before its first events.
    pub header_bytes: u64,
    /// The real time at which the execution began.
    pub began: u64,
}

local! { unsafe static OFFER: Option<Offer> = None; }

/// Has the execution take a snapshot at the end of its set-up, if that can be shared.
pub fn offer(offer: Offer) {
    OFFER.with(|kept| *kept = Some(offer));
    AT_FIRST_THREAD.get_or_init(|| take);
}

struct Snapshot<'a> {
    execution: &'a mut Execution,
    /// See [`ledger::records`].
    journal: Vec<u8>,
}

impl Origin for Snapshot<'_> {
    const IS_PROGRAM_START: bool = false;

    fn fits(&mut self, plan: &Plan) -> bool {
        let is_unchanged = |record| match record {
            Record::File(path, version) => {
                ledger::version(Ptr::to_slice(&mut Vec::from(path))).0 == version
            }
            Record::Output(..) => true,
        };
        self.execution.shares_set_up(Some(plan)) && ledger::records(&self.journal).all(is_unchanged)
    }

    fn pool(&mut self) -> &mut Pool {
        self.execution.threads.pool()
    }
}

/// Ends the watch and gives its journal, if the ledger allows a snapshot.
fn take_journal() -> Option<Vec<u8>> {
    let length = accounting::with_ledger(|ledger| ledger.journal().map(<[u8]>::len))??;
    let mut journal = vec![0; length];
    // The return from a handler would end the watch and close the socket.
    sys::set_signal_mask(u64::MAX);
    let copy = |kept: &[u8]| (kept.len() == length).then(|| journal.copy_from_slice(kept));
    let is_copied =
        accounting::with_ledger(|ledger| ledger.journal().and_then(copy)).flatten().is_some();
    if is_copied {
        accounting::stop();
    }
    sys::set_signal_mask(0);
    is_copied.then_some(journal)
}

/// Returns at once if there is to be no snapshot, and otherwise in each execution from it.
fn take(execution: &mut Execution) {
    let Some(Offer { link, restart, is_marked, header_bytes, began }) = OFFER.with(Option::take)
    else {
        return;
    };
    let trace_bytes = link.heartbeat.trace_bytes.load(Relaxed);
    let is_worthwhile = !is_marked || sys::real_time() - began > SLOW_SET_UP;
    let is_possible = execution.shares_set_up(None) && trace_bytes <= SETTLED_TRACE_BYTES;
    let Some(journal) = (is_possible && is_worthwhile).then(take_journal).flatten() else {
        if !is_marked {
            accounting::give_up();
        }
        return;
    };
    if is_marked {
        reset::unmark();
    }
    link.heartbeat.has_snapshot.store(true, Relaxed);
    // The next ledger will not know what this execution has written so far.
    link.heartbeat.batch_bytes.store(0, Relaxed);
    let (frames, first) =
        (link.written(header_bytes, trace_bytes), execution.kernel.processes().own_plan());
    let (mut snapshot, number) = (Snapshot { execution, journal }, link.heartbeat.executions());
    // Signals find a server as they do at the program's start.
    Phase::Starting.begin();
    let worker = sys::keeping_errno(|| server::serve(link, restart, &mut snapshot, first));
    if link.heartbeat.executions() != number {
        for record in ledger::records(&snapshot.journal) {
            if let Record::Output(descriptor, bytes) = record {
                // The program would have gone on after a failure too.
                drop(Descriptor(descriptor).write_all(bytes));
            }
        }
    }
    let options = super::options_of(&worker.plan);
    snapshot.execution.take_over(worker.plan, options, link.sink(), &frames);
    // A reset brings them back, and freeing a large block would drop its pages.
    std::mem::forget((frames, snapshot));
    Phase::Inside.begin();
}
