//! A module: its functions and variables, its types and its data layout.

use std::ffi::CString;

use llvm_sys::LLVMLinkage;
use llvm_sys::core::*;
use llvm_sys::prelude::*;
use llvm_sys::target::{LLVMGetModuleDataLayout, LLVMStoreSizeOfType};

use super::{Function, Type, Value, c11trace_defined_in_executable, list, text};

/// One translation unit.
#[derive(Clone, Copy)]
pub struct Module(pub(super) LLVMModuleRef);

impl Module {
    /// # Safety
    ///
    /// The module outlives every handle that comes from this one, and nothing else uses it.
    pub unsafe fn from_raw(module: LLVMModuleRef) -> Self {
        Self(module)
    }

    pub(super) fn context(self) -> LLVMContextRef {
        llvm!(LLVMGetModuleContext(self.0))
    }

    /// The file that the compiler was given.
    pub fn main_file(self) -> String {
        text(|length| llvm!(LLVMGetSourceFileName(self.0, length)))
    }

    /// The functions that have a body.
    pub fn definitions(self) -> Vec<Function> {
        list(llvm!(LLVMGetFirstFunction(self.0)), |it| llvm!(LLVMGetNextFunction(it)))
            .filter(|&function| llvm!(LLVMIsDeclaration(function)) == 0)
            .map(Function)
            .collect()
    }

    pub fn ifunc_resolvers(self) -> Vec<Function> {
        list(llvm!(LLVMGetFirstGlobalIFunc(self.0)), |it| llvm!(LLVMGetNextGlobalIFunc(it)))
            .filter_map(|ifunc| Value(llvm!(LLVMGetGlobalIFuncResolver(ifunc))).as_function())
            .collect()
    }

    pub fn function(self, name: &str) -> Option<Function> {
        let name = symbol(name);
        let function = llvm!(LLVMGetNamedFunction(self.0, name.as_ptr()));
        (!function.is_null()).then_some(Function(function))
    }

    /// A new external function. LLVM changes the name if it is taken.
    pub fn declare(self, name: &str, result: Type, parameters: &[Type]) -> Function {
        let name = symbol(name);
        Function(llvm!(LLVMAddFunction(self.0, name.as_ptr(), result.returned_from(parameters).0)))
    }

    /// A new function of this module alone, whose body only returns zero or nothing.
    pub fn define(self, name: &str, result: Type, parameters: &[Type]) -> Function {
        let function = self.declare(name, result, parameters);
        llvm!(LLVMSetLinkage(function.0, LLVMLinkage::LLVMInternalLinkage));
        let block = llvm!(LLVMAppendBasicBlockInContext(self.context(), function.0, c"".as_ptr()));
        let builder = llvm!(LLVMCreateBuilderInContext(self.context()));
        llvm!(LLVMPositionBuilderAtEnd(builder, block));
        if result == self.void() {
            llvm!(LLVMBuildRetVoid(builder));
        } else {
            llvm!(LLVMBuildRet(builder, result.constant(0).0));
        }
        llvm!(LLVMDisposeBuilder(builder));
        function
    }

    /// The address of an array of 64-bit words that the executable defines.
    pub fn runtime_words(self, name: &str, count: u64) -> Value {
        let name = symbol(name);
        let mut variable = llvm!(LLVMGetNamedGlobal(self.0, name.as_ptr()));
        if variable.is_null() {
            let array = llvm!(LLVMArrayType2(self.int(64).0, count));
            variable = llvm!(LLVMAddGlobal(self.0, array, name.as_ptr()));
            llvm!(LLVMSetAlignment(variable, 8));
            llvm!(c11trace_defined_in_executable(variable));
        }
        Value(variable)
    }

    /// How many bytes a load or store of the type touches.
    pub fn size_of(self, of: Type) -> u64 {
        llvm!(LLVMStoreSizeOfType(LLVMGetModuleDataLayout(self.0), of.0))
    }

    pub fn int(self, bits: u64) -> Type {
        Type(llvm!(LLVMIntTypeInContext(self.context(), bits as u32)))
    }

    pub fn pointer(self) -> Type {
        Type(llvm!(LLVMPointerTypeInContext(self.context(), 0)))
    }

    pub fn void(self) -> Type {
        Type(llvm!(LLVMVoidTypeInContext(self.context())))
    }
}

fn symbol(name: &str) -> CString {
    CString::new(name).expect("the pass's own names hold no NUL")
}
