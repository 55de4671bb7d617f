//! The commands. This library serves their `main` functions and is not a public interface.

#![doc(hidden)]

pub mod analyze;
pub mod cc;
pub mod run;
pub mod rust;
