//! Exact copies of a thread's state and of the program's memory. A thread that comes back to both has
//! gone round a loop in vain. That is the one test of whether it spins.

use std::ops::Range;

use super::heap;
use super::scene::Scene;
use crate::platform::arch::entry::kept_registers;
use crate::platform::export::Caller;
use crate::platform::{loader, procfs};

/// A thread with a deeper stack, or a program with more memory, is never found to spin.
const MOST_STACK_BYTES: u64 = 1 << 20;
const MOST_BYTES: u64 = 64 << 20;

/// The registers and the stack of a thread as it calls the runtime, and the operands of that call.
#[derive(PartialEq, Eq)]
pub struct FiberState(Vec<u64>);

impl FiberState {
    /// Nothing, unless the entry point has kept the registers and the thread is on its own `stack`.
    pub fn of(caller: Caller, stack: &Range<u64>, operands: &[u128]) -> Option<Self> {
        let depth = stack.end.wrapping_sub(caller.slot);
        let mut words = kept_registers(caller.slot)
            .filter(|_| stack.contains(&caller.slot) && depth <= MOST_STACK_BYTES)?;
        words.extend(operands.iter().flat_map(|&operand| [operand as u64, (operand >> 64) as u64]));
        words.extend((0..depth as usize / 8).map(|above| caller.word(above).read()));
        Some(Self(words))
    }
}

/// The variables of every module, the heap, each thread's stack and thread-local variables, and all else that
/// libraries have written. A loop may keep its count in any of them with no event to show for it, as in the place in a stream.
#[derive(PartialEq, Eq)]
pub struct MemoryState {
    ranges: Vec<Range<u64>>,
    bytes: Vec<u8>,
}

impl MemoryState {
    pub fn of(scene: &Scene<'_>) -> Option<Self> {
        let (threads, caller) = (&*scene.threads, scene.caller);
        let (mut ranges, thread_locals) =
            ([loader::variables(), heap::used()].concat(), loader::static_thread_local_bytes());
        for slot in threads.living() {
            let thread = &threads[slot];
            let top = if slot == threads.me() { caller } else { thread.caller() }.slot;
            ranges.push(thread.handle - thread_locals..thread.handle);
            ranges.extend(thread.stack.contains(&top).then_some(top..thread.stack.end));
        }
        let stacks = threads.living().map(|slot| threads[slot].stack.clone());
        let known = Vec::from_iter(ranges.iter().cloned().chain(stacks));
        let is_apart =
            |part: &Range<u64>| known.iter().all(|it| it.end <= part.start || part.end <= it.start);
        ranges.extend(scene.prebuilt.extents().filter(is_apart));
        let size: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let bytes = (size <= MOST_BYTES).then(|| procfs::read_safely(&ranges))??;
        Some(Self { ranges, bytes })
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn covers(&self, address: u64) -> bool {
        self.ranges.iter().any(|range| range.contains(&address))
    }
}
