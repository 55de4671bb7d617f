//! Handles to LLVM's IR. Every call into LLVM is made in this module.
//!
//! Handles can only be had from a [`Module`], LLVM owns what they point to for as long as the pass
//! runs, and the pass drops its handle to an instruction when it replaces that instruction. LLVM
//! does not check the class of an object it is given, so a method that needs one checks it here.

/// Calls a function of LLVM's C interface, or of `plugin.cpp`.
macro_rules! llvm {
    ($function:ident($($argument:expr),* $(,)?)) => {
        // SAFETY: handles are live and of the right class, by the rules at the top of this module,
        // and any buffer among the arguments outlives the call.
        unsafe { $function($($argument),*) }
    };
}

mod builder;
mod function;
mod instruction;
mod module;
mod unit;
mod utilities;
mod value;

pub use builder::Builder;
pub use function::Function;
pub use instruction::Instruction;
pub use llvm_sys::{
    LLVMAtomicOrdering as Ordering, LLVMAtomicRMWBinOp as RmwOperation,
    LLVMIntPredicate as Predicate, LLVMOpcode as Opcode,
};
pub use module::Module;
pub use unit::Unit;
pub use value::{Type, Value};

use std::ffi::c_char;

use llvm_sys::core::LLVMGetEnumAttributeKindForName;
use llvm_sys::prelude::LLVMValueRef;

// Defined in plugin.cpp, or for Rust in `utilities`.
unsafe extern "C" {
    fn c11trace_underlying_object(pointer: LLVMValueRef) -> LLVMValueRef;
    fn c11trace_may_escape(pointer: LLVMValueRef) -> bool;
    fn c11trace_insert_if(condition: LLVMValueRef, next: LLVMValueRef, cold: bool) -> LLVMValueRef;
    fn c11trace_add_constructor(function: LLVMValueRef);
    fn c11trace_defined_in_executable(variable: LLVMValueRef);
}

/// Copies a string that LLVM gives as a pointer, with its length stored through the argument.
fn text<Length>(get: impl FnOnce(&mut Length) -> *const c_char) -> String
where
    Length: Default + TryInto<usize>,
{
    let mut length = Length::default();
    let start = get(&mut length);
    if start.is_null() {
        return String::new();
    }
    // SAFETY: LLVM has just said that this many bytes are there.
    let bytes = unsafe { std::slice::from_raw_parts(start.cast(), length.try_into().unwrap_or(0)) };
    String::from_utf8_lossy(bytes).into_owned()
}

/// Walks one of LLVM's lists, which end in null.
fn list<T>(first: *mut T, next: impl Fn(*mut T) -> *mut T) -> impl Iterator<Item = *mut T> {
    let present = |item: *mut T| (!item.is_null()).then_some(item);
    std::iter::successors(present(first), move |&item| present(next(item)))
}

/// The number of an attribute that LLVM knows. Any other name is a string attribute.
fn attribute_kind(name: &str) -> Option<u32> {
    Some(llvm!(LLVMGetEnumAttributeKindForName(name.as_ptr().cast(), name.len())))
        .filter(|&kind| kind != 0)
}
