//! What instrumented code calls, which `docs/internals/hooks.md` lists, and what the kernel does.

mod annotated_locks;
mod annotations;
mod atomic;
mod fibers;
mod libatomic;
mod plain;
pub mod prebuilt;
mod rust;
pub mod signal;
mod string;
mod transfer;

pub use atomic::order;
