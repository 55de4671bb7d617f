//! What instrumented code calls. `docs/internals/hooks.md` lists it.

mod annotated_locks;
mod annotations;
mod atomic;
mod fibers;
mod libatomic;
mod plain;
mod rust;
mod string;
mod transfer;

pub use atomic::order;
