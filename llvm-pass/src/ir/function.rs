//! A function: its instructions and its attributes.

use std::ffi::CStr;

use llvm_sys::LLVMAttributeFunctionIndex as WHOLE;
use llvm_sys::core::*;
use llvm_sys::prelude::*;

use super::{Instruction, Module, Value, attribute_kind, c11trace_add_constructor, list, text};

/// A function that is defined or only declared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Function(pub(super) LLVMValueRef);

impl Function {
    pub fn value(self) -> Value {
        Value(self.0)
    }

    /// The source file that defines it, if it has debug information.
    pub fn file(self) -> Option<String> {
        Some(text(|length| llvm!(LLVMGetDebugLocFilename(self.0, length))))
            .filter(|it| !it.is_empty())
    }

    pub fn parameter(self, index: u32) -> Value {
        assert!(index < llvm!(LLVMCountParams(self.0)));
        Value(llvm!(LLVMGetParam(self.0, index)))
    }

    /// Every instruction, block by block. Each block ends in its one terminator.
    pub fn instructions(self) -> impl Iterator<Item = Instruction> {
        list(llvm!(LLVMGetFirstBasicBlock(self.0)), |it| llvm!(LLVMGetNextBasicBlock(it)))
            .flat_map(|block| {
                list(llvm!(LLVMGetFirstInstruction(block)), |it| llvm!(LLVMGetNextInstruction(it)))
            })
            .map(Instruction)
    }

    pub fn first_instruction(self) -> Instruction {
        self.instructions().next().expect("a definition has a body")
    }

    pub fn has_attribute(self, name: &str) -> bool {
        let (start, length) = (name.as_ptr().cast(), name.len() as u32);
        let attribute = match attribute_kind(name) {
            Some(kind) => llvm!(LLVMGetEnumAttributeAtIndex(self.0, WHOLE, kind)),
            None => llvm!(LLVMGetStringAttributeAtIndex(self.0, WHOLE, start, length)),
        };
        !attribute.is_null()
    }

    /// Adds an attribute that takes no value.
    pub fn add_attribute(self, name: &str) {
        let context = Module(llvm!(LLVMGetGlobalParent(self.0))).context();
        let (start, length) = (name.as_ptr().cast(), name.len() as u32);
        let attribute = match attribute_kind(name) {
            Some(kind) => llvm!(LLVMCreateEnumAttribute(context, kind, 0)),
            None => llvm!(LLVMCreateStringAttribute(context, start, length, c"".as_ptr(), 0)),
        };
        llvm!(LLVMAddAttributeAtIndex(self.0, WHOLE, attribute));
    }

    pub fn set_target_features(self, features: &CStr) {
        let key = c"target-features";
        llvm!(LLVMAddTargetDependentFunctionAttr(self.0, key.as_ptr(), features.as_ptr()));
    }

    /// Removes one of the attributes that LLVM knows.
    pub fn remove_attribute(self, name: &str) {
        if let Some(kind) = attribute_kind(name) {
            llvm!(LLVMRemoveEnumAttributeAtIndex(self.0, WHOLE, kind));
        }
    }

    /// Has it run when the module is loaded, before the program's own constructors.
    pub fn make_constructor(self) {
        llvm!(c11trace_add_constructor(self.0));
    }
}
