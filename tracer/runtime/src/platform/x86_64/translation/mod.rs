//! Runs uninstrumented code from a translation that [logs](log) its loads and stores. The code itself is
//! never changed. `docs/internals/prebuilt-code.md` has the design.
//!
//! Translated code leaves registers, flags and the stack as the original would, return addresses included.
//! What an execution does must never depend on what has been translated before it.

pub mod cache;
pub mod log;
pub mod lookup;
pub mod translator;

/// What a block of translated code is found by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Label {
    /// The target of a jump or a call.
    Jump(u64),
    /// The target of a return.
    Return(u64),
    /// An instruction whose stop has been made.
    AfterStop(u64),
    /// A way out to the original code.
    Original(u64),
}

impl Label {
    const AFTER_STOP: u64 = 1 << 62;
    const ORIGINAL: u64 = 2 << 62;

    /// As the cache and the lookup have it.
    pub fn key(self) -> u64 {
        match self {
            Self::Jump(pc) => pc,
            Self::Return(pc) => !pc,
            Self::AfterStop(pc) => pc | Self::AFTER_STOP,
            Self::Original(pc) => pc | Self::ORIGINAL,
        }
    }

    pub fn of(key: u64) -> Self {
        match key >> 62 {
            3 => Self::Return(!key),
            2 => Self::Original(key ^ Self::ORIGINAL),
            1 => Self::AfterStop(key ^ Self::AFTER_STOP),
            _ => Self::Jump(key),
        }
    }

    pub fn pc(self) -> u64 {
        let (Self::Jump(pc) | Self::Return(pc) | Self::AfterStop(pc) | Self::Original(pc)) = self;
        pc
    }
}
