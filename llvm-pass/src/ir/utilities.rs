//! What `plugin.cpp` lends the pass, done with the C interface alone.
//!
//! rustc's LLVM comes without headers, so nothing in C++ can be compiled against it. The link of the
//! back end for Rust gives each function here the name that `plugin.cpp` would have defined.

use std::collections::HashSet;

use llvm_sys::core::*;
use llvm_sys::prelude::*;
use llvm_sys::{LLVMLinkage, LLVMOpcode::*};

use super::{Instruction, Module, Value, list};

/// Steps from a pointer to its object. Unreachable code may hold a circle of them.
const MOST_OFFSETS: usize = 32;
/// Intrinsics that keep no copy of a pointer.
const KEEP_NOTHING: [&str; 4] = ["llvm.lifetime.", "llvm.memcpy.", "llvm.memmove.", "llvm.memset."];

#[unsafe(no_mangle)]
unsafe extern "C" fn c11trace_portable_underlying_object(pointer: LLVMValueRef) -> LLVMValueRef {
    let base = |&pointer: &LLVMValueRef| {
        let is_offset = !llvm!(LLVMIsAGetElementPtrInst(pointer)).is_null()
            || !llvm!(LLVMIsAConstantExpr(pointer)).is_null()
                && llvm!(LLVMGetConstOpcode(pointer)) == LLVMGetElementPtr;
        is_offset.then(|| llvm!(LLVMGetOperand(pointer, 0)))
    };
    std::iter::successors(Some(pointer), base).take(MOST_OFFSETS).last().unwrap_or(pointer)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn c11trace_portable_may_escape(pointer: LLVMValueRef) -> bool {
    let (mut pending, mut seen) = (vec![Value(pointer)], HashSet::new());
    while let Some(pointer) = pending.pop() {
        let Some(source) = pointer.as_instruction() else { return true };
        for user in source.users() {
            match user.opcode() {
                LLVMLoad | LLVMICmp => {}
                LLVMStore if user.operand(0) != pointer => {}
                LLVMGetElementPtr | LLVMPHI | LLVMSelect => {
                    pending.extend(seen.insert(user.value()).then(|| user.value()));
                }
                LLVMCall | LLVMInvoke if keeps_nothing(user) => {}
                _ => return true,
            }
        }
    }
    false
}

fn keeps_nothing(call: Instruction) -> bool {
    let name = call.callee().and_then(Value::as_function).map(|callee| callee.value().name());
    name.is_some_and(|name| KEEP_NOTHING.iter().any(|family| name.starts_with(family)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn c11trace_portable_insert_if(
    condition: LLVMValueRef,
    next: LLVMValueRef,
    cold: bool,
) -> LLVMValueRef {
    let (head, function) = (llvm!(LLVMGetInstructionParent(next)), Instruction(next).function().0);
    let context = Module(llvm!(LLVMGetGlobalParent(function))).context();
    let block = || llvm!(LLVMAppendBasicBlockInContext(context, function, c"".as_ptr()));
    let (then, tail) = (block(), block());
    llvm!(LLVMMoveBasicBlockAfter(tail, head));
    if !cold {
        llvm!(LLVMMoveBasicBlockAfter(then, head));
    }
    let builder = llvm!(LLVMCreateBuilderInContext(context));
    let append = |instruction, block| {
        llvm!(LLVMPositionBuilderAtEnd(builder, block));
        llvm!(LLVMInsertIntoBuilder(builder, instruction));
    };
    let replace = |old, new| {
        llvm!(LLVMReplaceAllUsesWith(LLVMBasicBlockAsValue(old), LLVMBasicBlockAsValue(new)));
    };

    // The only way to change the block that a phi names is to replace that block, which also changes
    // the branches to it. So those are parked on `then` meanwhile. A block without its terminator has
    // no successors, and can be replaced with no effect on their phis. The block may be its own
    // successor, so its phis wait in `then` too.
    let instructions = |first| list(first, |it| llvm!(LLVMGetNextInstruction(it)));
    let phis = instructions(llvm!(LLVMGetFirstInstruction(head)));
    let phis: Vec<_> = phis.take_while(|&it| Instruction(it).opcode() == LLVMPHI).collect();
    for &phi in &phis {
        llvm!(LLVMInstructionRemoveFromParent(phi));
        append(phi, then);
    }
    let terminator = llvm!(LLVMGetBasicBlockTerminator(head));
    llvm!(LLVMInstructionRemoveFromParent(terminator));
    replace(head, then);
    append(terminator, head);
    replace(head, tail);
    replace(then, head);
    for &phi in phis.iter().rev() {
        llvm!(LLVMInstructionRemoveFromParent(phi));
        llvm!(LLVMPositionBuilderBeforeDbgRecords(builder, head, LLVMGetFirstInstruction(head)));
        llvm!(LLVMInsertIntoBuilder(builder, phi));
    }

    for moved in instructions(next).collect::<Vec<_>>() {
        llvm!(LLVMInstructionRemoveFromParent(moved));
        append(moved, tail);
    }
    llvm!(LLVMPositionBuilderAtEnd(builder, head));
    llvm!(LLVMBuildCondBr(builder, condition, then, tail));
    llvm!(LLVMPositionBuilderAtEnd(builder, then));
    let end = llvm!(LLVMBuildBr(builder, tail));
    llvm!(LLVMDisposeBuilder(builder));
    end
}

/// No optimisation follows the pass, so nothing removes the unused variable.
#[unsafe(no_mangle)]
unsafe extern "C" fn c11trace_portable_add_constructor(function: LLVMValueRef) {
    let module = Module(llvm!(LLVMGetGlobalParent(function)));
    let entry = llvm!(LLVMAddGlobal(module.0, module.pointer().0, c"c11trace.init".as_ptr()));
    llvm!(LLVMSetInitializer(entry, function));
    llvm!(LLVMSetLinkage(entry, LLVMLinkage::LLVMPrivateLinkage));
    llvm!(LLVMSetSection(entry, c".init_array.00000".as_ptr()));
    llvm!(LLVMSetAlignment(entry, 8));
}

/// A crate may end up in a shared library, so its code always goes through the GOT.
#[unsafe(no_mangle)]
unsafe extern "C" fn c11trace_portable_defined_in_executable(_variable: LLVMValueRef) {}
