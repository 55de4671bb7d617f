//! What instrumented code calls. `docs/internals/hooks.md` lists it.

mod annotations;
mod atomic;
mod libatomic;
mod plain;
mod string;
