//! The machine, the kernel and the C library, behind interfaces that the rest can use safely.

#[macro_use]
pub mod global;

#[cfg(target_arch = "x86_64")]
#[macro_use]
#[path = "x86_64/mod.rs"]
pub mod arch;
#[macro_use]
pub mod export;

pub mod accounting;
pub mod arena;
pub mod context;
pub mod dispatch;
pub mod filter;
pub mod heartbeat;
pub mod image;
pub mod ledger;
pub mod loader;
pub mod pagemap;
pub mod phase;
pub mod pointer;
pub mod procfs;
pub mod region;
pub mod reset;
pub mod scratch;
pub mod signal;
pub mod sys;
pub mod watchdog;
