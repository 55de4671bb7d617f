//! The commands. This library serves their `main` functions and is not a public interface.

#![doc(hidden)]

mod allocator;
pub mod analyze;
pub mod cc;
pub mod run;
pub mod rust;

#[global_allocator]
static ALLOCATOR: allocator::HugePages = allocator::HugePages;
