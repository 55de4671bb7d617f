//! The runtime's end of the [`control`] protocol: the socket, and the memory shared with `c11run`.
//!
//! A server and its forks all hold it. Whichever of them is to carry out the next plan reads that plan,
//! and whichever sees an execution end reports it.

use std::ffi::c_int;
use std::io::{self, BufReader};
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use c11trace_format::control::{
    self, BATCH_OFFSET, Done, Hello, PROTOCOL, Plan, SHELF_END, SHELF_OFFSET, Shelved, TRACE_OFFSET,
};

use crate::execution::trace::sink::{Sink, Target};
use crate::platform::heartbeat::Heartbeat;
use crate::platform::pointer::Ptr;
use crate::platform::region::layout;
use crate::platform::sys::{self, Descriptor, syscall};

/// The socket is moved up to here, so that the program's own descriptors have their usual numbers.
const HIGH_DESCRIPTOR: c_int = 63;
/// The most that one execution's trace may take. Only what is written costs memory.
const SHARED_BYTES: u64 = 2 << 30;

/// An execution with a longer trace is not shelved.
const SHELVED_TRACE: u64 = 64 << 10;

/// The socket and the memory file that `c11run` has handed down, if it has.
pub fn descriptors() -> Option<[c_int; 2]> {
    let text = super::process::take_variable(control::SERVER_VARIABLE)?;
    let numbers: Vec<c_int> =
        String::from_utf8_lossy(&text).split(',').flat_map(str::parse).collect();
    let refuse =
        |_| sys::fail(2, &format!("{} is for c11run's use; unset it", control::SERVER_VARIABLE));
    Some(numbers.try_into().unwrap_or_else(refuse))
}

#[derive(Clone, Copy)]
pub struct Link {
    pub socket: c_int,
    pub heartbeat: &'static Heartbeat,
    trace: Ptr,
    capacity: u64,
}

impl Link {
    /// Says hello.
    pub fn open([mut socket, memory]: [c_int; 2]) -> Self {
        let (shared, size) = map_shared(memory);
        let moved = syscall!(unsafe SYS_fcntl, socket, libc::F_DUPFD_CLOEXEC, HIGH_DESCRIPTOR);
        if moved >= 0 {
            syscall!(unsafe SYS_close, std::mem::replace(&mut socket, moved as c_int));
        }
        or_exit(control::send(Descriptor(socket), &Hello { protocol: PROTOCOL }));
        let (trace, capacity) = (shared.add(TRACE_OFFSET), size - TRACE_OFFSET as u64);
        // SAFETY: the file is new and stays mapped, and `c11run` only sets counts in it.
        let heartbeat = unsafe { Heartbeat::at(shared.cast()) };
        Self { socket, heartbeat, trace, capacity }
    }

    /// Whether a process may keep the socket open while the program runs.
    pub fn is_out_of_the_way(self) -> bool {
        self.socket >= HIGH_DESCRIPTOR
    }

    /// An empty place for a trace.
    pub fn sink(self) -> Sink {
        let Self { heartbeat, trace, capacity, .. } = self;
        Sink {
            target: Target::Shared { start: trace, capacity, heartbeat },
            bytes: 0,
            is_collected: false,
        }
    }

    /// Some bytes of the trace so far.
    pub fn written(self, start: u64, end: u64) -> Vec<u8> {
        let mut bytes = vec![0; (end - start) as usize];
        Ptr::to_slice(&mut bytes).copy_from(self.trace.add(start as usize), bytes.len());
        bytes
    }

    pub fn next_plan(self) -> Plan {
        or_exit(if self.heartbeat.holds_plan.swap(false, Relaxed) {
            Plan::receive(&self.written(0, self.heartbeat.trace_bytes.load(Acquire))[..])
        } else {
            // No second plan is sent before the first is done, so the buffer takes none.
            Plan::receive(BufReader::with_capacity(1024, Descriptor(self.socket)))
        })
    }

    /// Keeps the execution that has just ended for `c11run` to collect, and gives the next plan of the
    /// batch, if there is one that `fits` and the execution is small and plain.
    pub fn shelve(self, status: c_int, fits: impl FnOnce(&Plan) -> bool) -> Option<Plan> {
        let Heartbeat { batch_bytes, batch_taken, shelf_bytes, trace_bytes, output_bytes, .. } =
            self.heartbeat;
        let [end, taken, shelved] =
            [batch_bytes, batch_taken, shelf_bytes].map(|it| it.load(Relaxed) as usize);
        let (length, output_bytes) =
            (trace_bytes.load(Acquire), output_bytes.each_ref().map(|it| it.load(Relaxed)));
        let has_room = length < SHELVED_TRACE
            && SHELF_OFFSET + shelved + 2 * SHELVED_TRACE as usize <= SHELF_END;
        (taken < end && has_room && !output_bytes.contains(&u16::MAX)).then_some(())?;

        let at = |offset: usize| self.trace.add(offset - TRACE_OFFSET);
        let plan_bytes = 4 + at(BATCH_OFFSET + taken).cast::<u32>().read() as usize;
        let plan = or_exit(Plan::receive(&at(BATCH_OFFSET + taken).to_vec(plan_bytes)[..]));
        fits(&plan).then_some(())?;
        let mut record = Vec::new();
        or_exit(control::send(
            &mut record,
            &Shelved { status, output_bytes, trace: self.written(0, length) },
        ));
        at(SHELF_OFFSET + shelved).write_slice(&record);
        batch_taken.store((taken + plan_bytes) as u32, Relaxed);
        shelf_bytes.store((shelved + record.len()) as u32, Relaxed);
        Some(plan)
    }

    /// Leaves a plan to this process's server.
    pub fn hand_back(self, plan: &Plan) -> ! {
        or_exit(plan.send(self.sink(), PROTOCOL));
        self.heartbeat.holds_plan.store(true, Relaxed);
        sys::exit(0)
    }

    /// `status` is as `waitpid` has it.
    pub fn report(self, status: c_int) {
        let done = Done { status, trace_bytes: self.heartbeat.trace_bytes.load(Acquire) };
        or_exit(control::send(Descriptor(self.socket), &done));
    }
}

/// A failure means that `c11run` has gone.
fn or_exit<T>(result: io::Result<T>) -> T {
    result.unwrap_or_else(|_| sys::exit(0))
}

/// Settles for less under a limit on address space or on the size of files.
fn map_shared(memory: c_int) -> (Ptr, u64) {
    let mut file_limit = [0u64; 2];
    syscall!(unsafe SYS_getrlimit, libc::RLIMIT_FSIZE, Ptr::to(&mut file_limit));
    let map = |size: u64| {
        sys::to_io(syscall!(unsafe SYS_ftruncate, memory, size)).ok()?;
        let (protection, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_NORESERVE);
        let start = sys::to_io(
            syscall!(unsafe SYS_mmap, layout::SHARED, size, protection, flags, memory, 0),
        )
        .ok()?;
        // SAFETY: it has just been mapped.
        Some((unsafe { Ptr::at(start as u64) }, size))
    };
    let mapped = (0..10)
        .map(|step| SHARED_BYTES >> (2 * step))
        .filter(|&size| size <= file_limit[0])
        .find_map(map);
    syscall!(unsafe SYS_close, memory);
    mapped.unwrap_or_else(|| sys::fail(2, "cannot map memory to share with c11run; raise the limit on files (ulimit -f) or on memory (ulimit -v)"))
}
