//! Reads and changes the machine code of loaded modules. Nothing here knows of threads or ordering.

pub mod image;
pub mod instruction;
pub mod patch;
pub mod scan;
pub mod simulate;
pub mod stub;
