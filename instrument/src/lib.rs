//! What the LLVM pass does to IR and the drivers do to a compiler's assembly output, and must do alike.

pub mod assembly;
pub mod ignore_list;
