//! The machine, the kernel and the C library, behind interfaces that the rest can use safely.

#[macro_use]
pub mod export;
#[macro_use]
pub mod forward;

pub mod arena;
pub mod code;
pub mod context;
pub mod dispatch;
pub mod fiber;
pub mod filter;
pub mod global;
pub mod heartbeat;
pub mod ledger;
pub mod loader;
pub mod pagemap;
pub mod pointer;
pub mod procfs;
pub mod region;
pub mod reset;
pub mod signal;
pub mod sys;
pub mod watchdog;
