//! What an instruction does, where it is in the source, and its replacement.

use llvm_sys::core::*;
use llvm_sys::prelude::*;
use llvm_sys::{LLVMAttributeFunctionIndex as WHOLE, LLVMTailCallKind};

use super::Opcode::{self, *};
use super::{Function, Ordering, RmwOperation, Type, Value, attribute_kind, list, text};

/// An instruction in a function.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Instruction(pub(super) LLVMValueRef);

impl Instruction {
    pub fn value(self) -> Value {
        Value(self.0)
    }

    pub fn opcode(self) -> Opcode {
        llvm!(LLVMGetInstructionOpcode(self.0))
    }

    /// The handle, for a function of LLVM that takes only these kinds of instruction.
    fn checked(self, opcodes: &[Opcode]) -> LLVMValueRef {
        assert!(opcodes.contains(&self.opcode()), "{:?} is not one of {opcodes:?}", self.opcode());
        self.0
    }

    fn as_access(self) -> LLVMValueRef {
        self.checked(&[LLVMLoad, LLVMStore, LLVMAtomicRMW, LLVMAtomicCmpXchg])
    }

    fn as_call(self) -> LLVMValueRef {
        self.checked(&[LLVMCall, LLVMInvoke, LLVMCallBr])
    }

    fn context(self) -> LLVMContextRef {
        llvm!(LLVMGetTypeContext(self.value().type_of().0))
    }

    pub fn operand(self, index: u32) -> Value {
        assert!(i64::from(index) < llvm!(LLVMGetNumOperands(self.0)).into());
        Value(llvm!(LLVMGetOperand(self.0, index)))
    }

    pub fn set_operand(self, index: u32, value: Value) {
        assert!(self.operand(index).type_of() == value.type_of());
        llvm!(LLVMSetOperand(self.0, index, value.0));
    }

    /// Erases it, after giving its users `result` if it has one.
    pub fn replace(self, result: Option<Value>) {
        if let Some(result) = result {
            assert!(result.type_of() == self.value().type_of());
            llvm!(LLVMReplaceAllUsesWith(self.0, result.0));
        }
        assert!(llvm!(LLVMGetFirstUse(self.0)).is_null());
        llvm!(LLVMInstructionEraseFromParent(self.0));
    }

    pub fn function(self) -> Function {
        Function(llvm!(LLVMGetBasicBlockParent(LLVMGetInstructionParent(self.0))))
    }

    /// The rest of its block.
    pub fn following(self) -> impl Iterator<Item = Self> {
        list(self.0, |it| llvm!(LLVMGetNextInstruction(it))).skip(1).map(Self)
    }

    /// Its block before it, nearest first.
    pub fn preceding(self) -> impl Iterator<Item = Self> {
        list(self.0, |it| llvm!(LLVMGetPreviousInstruction(it))).skip(1).map(Self)
    }

    pub fn users(self) -> impl Iterator<Item = Self> {
        list(llvm!(LLVMGetFirstUse(self.0)), |it| llvm!(LLVMGetNextUse(it)))
            .filter_map(|it| Value(llvm!(LLVMGetUser(it))).as_instruction())
    }

    pub fn is_terminator(self) -> bool {
        !llvm!(LLVMIsATerminatorInst(self.0)).is_null()
    }

    /// Zero if it has none.
    pub fn line(self) -> u32 {
        llvm!(LLVMGetDebugLocLine(self.0))
    }

    pub fn file(self) -> String {
        text(|length| llvm!(LLVMGetDebugLocFilename(self.0, length)))
    }

    pub fn has_metadata(self, kind: &str) -> bool {
        !self.metadata(kind).0.is_null()
    }

    fn metadata(self, kind: &str) -> Value {
        let (start, length) = (kind.as_ptr().cast(), kind.len() as u32);
        let kind = llvm!(LLVMGetMDKindIDInContext(self.context(), start, length));
        Value(llvm!(LLVMGetMetadata(self.0, kind)))
    }

    /// The name of the type that alias analysis has for the access.
    pub fn aliasing_type(self) -> Option<String> {
        let accessed = *self.metadata("tbaa").metadata_operands().get(1)?;
        let name = *accessed.metadata_operands().first()?;
        Some(text(|length| llvm!(LLVMGetMDString(name.0, length))))
    }

    pub fn alignment(self) -> u64 {
        llvm!(LLVMGetAlignment(self.as_access())).into()
    }

    pub fn is_volatile(self) -> bool {
        llvm!(LLVMGetVolatile(self.as_access())) != 0
    }

    pub fn make_volatile(self) {
        llvm!(LLVMSetVolatile(self.as_access(), 1));
    }

    /// For a compare-and-swap, the order on success.
    pub fn ordering(self) -> Ordering {
        match self.opcode() {
            LLVMAtomicCmpXchg => llvm!(LLVMGetCmpXchgSuccessOrdering(self.0)),
            LLVMLoad | LLVMStore | LLVMAtomicRMW | LLVMFence => llvm!(LLVMGetOrdering(self.0)),
            _ => Ordering::LLVMAtomicOrderingNotAtomic,
        }
    }

    pub fn is_atomic(self) -> bool {
        self.ordering() != Ordering::LLVMAtomicOrderingNotAtomic
    }

    pub fn failure_ordering(self) -> Ordering {
        llvm!(LLVMGetCmpXchgFailureOrdering(self.checked(&[LLVMAtomicCmpXchg])))
    }

    pub fn is_weak(self) -> bool {
        llvm!(LLVMGetWeak(self.checked(&[LLVMAtomicCmpXchg]))) != 0
    }

    pub fn make_strong(self) {
        llvm!(LLVMSetWeak(self.0, 0));
    }

    pub fn rmw_operation(self) -> RmwOperation {
        llvm!(LLVMGetAtomicRMWBinOp(self.checked(&[LLVMAtomicRMW])))
    }

    pub fn is_signal_fence(self) -> bool {
        self.opcode() == LLVMFence && llvm!(LLVMIsAtomicSingleThread(self.0)) != 0
    }

    /// What it calls, if it is a call of any kind.
    pub fn callee(self) -> Option<Value> {
        matches!(self.opcode(), LLVMCall | LLVMInvoke | LLVMCallBr)
            .then(|| Value(llvm!(LLVMGetCalledValue(self.0))))
    }

    /// Changes the template of the inline assembly that it calls.
    pub fn set_assembly(self, template: &str) {
        let old = self.callee().expect("it is a call");
        let (_, constraints) = old.as_assembly().expect("it calls inline assembly");
        let new = llvm!(LLVMGetInlineAsm(
            LLVMGetInlineAsmFunctionType(old.0),
            template.as_ptr().cast(),
            template.len(),
            constraints.as_ptr().cast(),
            constraints.len(),
            LLVMGetInlineAsmHasSideEffects(old.0),
            LLVMGetInlineAsmNeedsAlignedStack(old.0),
            LLVMGetInlineAsmDialect(old.0),
            LLVMGetInlineAsmCanUnwind(old.0),
        ));
        // The callee is a call's last operand.
        self.set_operand(llvm!(LLVMGetNumOperands(self.0)) as u32 - 1, Value(new));
    }

    pub fn arguments(self) -> Vec<Value> {
        (0..llvm!(LLVMGetNumArgOperands(self.as_call()))).map(|index| self.operand(index)).collect()
    }

    /// The type of an argument that is given as a pointer, for the call to copy.
    pub fn copied_type(self, argument: usize) -> Option<Type> {
        let (index, kind) = (argument as u32 + 1, attribute_kind("byval")?);
        let attribute = llvm!(LLVMGetCallSiteEnumAttribute(self.as_call(), index, kind));
        (!attribute.is_null()).then(|| Type(llvm!(LLVMGetTypeAttributeValue(attribute))))
    }

    pub fn is_mandatory_tail_call(self) -> bool {
        self.opcode() == LLVMCall
            && llvm!(LLVMGetTailCallKind(self.0)) == LLVMTailCallKind::LLVMTailCallKindMustTail
    }

    /// The first instruction that runs when a call returns.
    pub fn after_return(self) -> Option<Self> {
        if self.opcode() != LLVMInvoke {
            return self.following().next();
        }
        let first = Self(llvm!(LLVMGetFirstInstruction(LLVMGetNormalDest(self.0))));
        [first].into_iter().chain(first.following()).find(|it| it.opcode() != LLVMPHI)
    }

    /// Whether the call, or the function it calls, has an attribute that LLVM knows.
    pub fn call_has_attribute(self, name: &str) -> bool {
        let on_call =
            |kind| !llvm!(LLVMGetCallSiteEnumAttribute(self.as_call(), WHOLE, kind)).is_null();
        attribute_kind(name).is_some_and(on_call)
            || self.callee().and_then(Value::as_function).is_some_and(|it| it.has_attribute(name))
    }

    /// Adds an attribute that LLVM knows to the call, or to one of its arguments.
    pub fn add_call_attribute(self, name: &str, argument: Option<usize>) {
        let kind = attribute_kind(name).expect("every supported LLVM has the attribute");
        let attribute = llvm!(LLVMCreateEnumAttribute(self.context(), kind, 0));
        let index = argument.map_or(WHOLE, |argument| argument as u32 + 1);
        llvm!(LLVMAddCallSiteAttribute(self.as_call(), index, attribute));
    }

    pub fn remove_call_attribute(self, name: &str) {
        if let Some(kind) = attribute_kind(name) {
            llvm!(LLVMRemoveCallSiteEnumAttribute(self.as_call(), WHOLE, kind));
        }
    }
}
