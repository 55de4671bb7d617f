//! Values and their types.

use llvm_sys::LLVMTypeKind;
use llvm_sys::core::*;
use llvm_sys::prelude::*;

use super::{Function, Instruction, c11trace_may_escape, c11trace_underlying_object, text};

/// Anything that can be an operand.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value(pub(super) LLVMValueRef);

impl Value {
    pub fn type_of(self) -> Type {
        Type(llvm!(LLVMTypeOf(self.0)))
    }

    pub fn name(self) -> String {
        text(|length| llvm!(LLVMGetValueName2(self.0, length)))
    }

    /// Gives each thread its own, if this is a global variable.
    pub fn make_thread_local(self) {
        if !llvm!(LLVMIsAGlobalVariable(self.0)).is_null() {
            llvm!(LLVMSetThreadLocal(self.0, 1));
        }
    }

    pub fn as_instruction(self) -> Option<Instruction> {
        (!llvm!(LLVMIsAInstruction(self.0)).is_null()).then_some(Instruction(self.0))
    }

    pub fn as_function(self) -> Option<Function> {
        (!llvm!(LLVMIsAFunction(self.0)).is_null()).then_some(Function(self.0))
    }

    /// The number, if this is a constant integer of at most 64 bits.
    pub fn as_number(self) -> Option<u64> {
        let fits = !llvm!(LLVMIsAConstantInt(self.0)).is_null()
            && self.type_of().is_integer()
            && llvm!(LLVMGetIntTypeWidth(self.type_of().0)) <= 64;
        fits.then(|| llvm!(LLVMConstIntGetZExtValue(self.0)))
    }

    /// The template and the constraints, if this is inline assembly.
    pub fn as_assembly(self) -> Option<(String, String)> {
        (!llvm!(LLVMIsAInlineAsm(self.0)).is_null()).then(|| {
            (
                text(|length| llvm!(LLVMGetInlineAsmAsmString(self.0, length))),
                text(|length| llvm!(LLVMGetInlineAsmConstraintString(self.0, length))),
            )
        })
    }

    pub fn is_global_variable(self) -> bool {
        !llvm!(LLVMIsAGlobalVariable(self.0)).is_null()
    }

    pub fn is_constant_variable(self) -> bool {
        self.is_global_variable() && llvm!(LLVMIsGlobalConstant(self.0)) != 0
    }

    /// What this pointer is an offset into, as far as that can be told.
    pub fn underlying_object(self) -> Value {
        Value(llvm!(c11trace_underlying_object(self.0)))
    }

    /// Whether a copy of this pointer may be kept anywhere.
    pub fn may_escape(self) -> bool {
        !self.type_of().is_pointer() || llvm!(c11trace_may_escape(self.0))
    }

    /// The operands of a metadata node; none for anything else.
    pub(super) fn metadata_operands(self) -> Vec<Value> {
        if self.0.is_null() || llvm!(LLVMIsAMDNode(self.0)).is_null() {
            return Vec::new();
        }
        let mut operands =
            vec![std::ptr::null_mut(); llvm!(LLVMGetMDNodeNumOperands(self.0)) as usize];
        llvm!(LLVMGetMDNodeOperands(self.0, operands.as_mut_ptr()));
        operands.into_iter().filter(|operand| !operand.is_null()).map(Value).collect()
    }
}

/// The type of a value. Equal types are the same object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Type(pub(super) LLVMTypeRef);

impl Type {
    fn kind(self) -> LLVMTypeKind {
        llvm!(LLVMGetTypeKind(self.0))
    }

    pub fn is_integer(self) -> bool {
        self.kind() == LLVMTypeKind::LLVMIntegerTypeKind
    }

    pub fn is_pointer(self) -> bool {
        self.kind() == LLVMTypeKind::LLVMPointerTypeKind
    }

    /// False for a pointer relative to `%fs` or `%gs`, whose value is not an address.
    pub fn is_flat_pointer(self) -> bool {
        self.is_pointer() && llvm!(LLVMGetPointerAddressSpace(self.0)) == 0
    }

    /// The number and type of the lanes, if this is a vector.
    pub fn lanes(self) -> Option<(u64, Type)> {
        (self.kind() == LLVMTypeKind::LLVMVectorTypeKind).then(|| {
            (llvm!(LLVMGetVectorSize(self.0)).into(), Type(llvm!(LLVMGetElementType(self.0))))
        })
    }

    /// A constant of this integer type.
    pub fn constant(self, number: u64) -> Value {
        assert!(self.is_integer());
        Value(llvm!(LLVMConstInt(self.0, number, 0)))
    }

    pub fn poison(self) -> Value {
        Value(llvm!(LLVMGetPoison(self.0)))
    }

    /// The type of a function that returns this one.
    pub(super) fn returned_from(self, parameters: &[Type]) -> Type {
        let mut parameters: Vec<_> = parameters.iter().map(|parameter| parameter.0).collect();
        Type(llvm!(LLVMFunctionType(self.0, parameters.as_mut_ptr(), parameters.len() as u32, 0)))
    }
}
