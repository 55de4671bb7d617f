//! Code addresses that mean the same in every process of one build, wherever it was loaded.

use c11trace_format::{Change, Fix, Module, Pc};

/// A pc as a module's number and an offset in that module.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CodeOffset(pub u64);

const OFFSET_BITS: u32 = 48;

impl CodeOffset {
    /// A pc outside every module stands for itself.
    #[inline]
    pub fn of(pc: Pc, modules: &[Module]) -> Self {
        match modules.iter().position(|module| (module.start..module.end).contains(&pc.0)) {
            Some(at) => Self((at as u64 + 1) << OFFSET_BITS | (pc.0 - modules[at].start)),
            None => Self(pc.0),
        }
    }

    /// Its address in a process with these modules.
    pub fn pc(self, modules: &[Module]) -> Pc {
        let module =
            ((self.0 >> OFFSET_BITS) as usize).checked_sub(1).and_then(|at| modules.get(at));
        let offset = self.0 & ((1 << OFFSET_BITS) - 1);
        Pc(module.map_or(0, |module| module.start).wrapping_add(offset))
    }
}

/// A [`Change`] that can be applied to any process of one build.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RelocatableChange {
    pub stack: Vec<CodeOffset>,
    pub fix: Fix,
}

impl RelocatableChange {
    pub fn relocated(&self, modules: &[Module]) -> Change {
        Change {
            stack: self.stack.iter().map(|offset| offset.pc(modules)).collect(),
            fix: self.fix,
        }
    }
}
