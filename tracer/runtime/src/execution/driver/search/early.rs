//! Spurious failures and wake-ups before the first thread. The search begins with the one that it is to take.

use c11trace_format::search::{Act, Hint, PrefixEvent, SPURIOUS};

use super::logbook::Logbook;
use crate::execution::operation::Operation;
use crate::execution::scene::Scene;
use crate::execution::threads::queue::WaitKind;

#[derive(Default)]
pub struct EarlyChances {
    /// Which is to be taken, counting from the next as 1. None is if it is 0.
    pub wanted: u32,
}

impl EarlyChances {
    /// Whether the operation is the wanted chance, and so the log's first event.
    pub fn take(&mut self, operation: Operation, log: &mut Logbook, scene: &mut Scene<'_>) -> bool {
        let is_chance = match operation {
            Operation::Access(span, _, Act::CompareExchange { expected, weak: true, .. }) => {
                scene.atomics.values().read(span) == expected
            }
            Operation::Wait(kind, _) => {
                matches!(kind, Some(WaitKind::Condition | WaitKind::Futex(_)))
            }
            _ => false,
        };
        if !is_chance || self.wanted > 1 {
            self.wanted -= u32::from(is_chance);
            return false;
        }
        log.hint(Hint::EarlyChance);
        if self.wanted == 1 {
            log.begin_with(PrefixEvent { alternative: SPURIOUS, ..PrefixEvent::default() });
        }
        self.wanted == 1
    }
}
