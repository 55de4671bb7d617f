//! Replaces atomic instructions by the hooks that perform them.
//!
//! Hooks deal in integers, so pointers and floating-point values pass as their bits. Clang has
//! already turned atomics of other sizes into `__atomic_*` calls, which the runtime defines.

use crate::access::has_sized_hook;
use crate::ir::{
    Builder, Function, Instruction, Module, Opcode, Ordering, Predicate, RmwOperation, Type, Value,
};
use crate::{done, hooks};

/// Whether [`replace`] applies to an atomic instruction.
pub fn is_modelled(module: Module, atomic: Instruction) -> bool {
    if atomic.opcode() == Opcode::LLVMFence {
        // A signal fence binds only the compiler, and goes on doing so where it stands.
        return !atomic.is_signal_fence();
    }
    let (pointer, of) = target(atomic);
    pointer.type_of().is_flat_pointer() && has_sized_hook(module.size_of(of))
}

/// The address and the type of the object.
fn target(atomic: Instruction) -> (Value, Type) {
    match atomic.opcode() {
        Opcode::LLVMLoad => (atomic.operand(0), atomic.value().type_of()),
        Opcode::LLVMStore => (atomic.operand(1), atomic.operand(0).type_of()),
        _ => (atomic.operand(0), atomic.operand(1).type_of()),
    }
}

pub fn full_fence(builder: &Builder) {
    fence(builder, Ordering::LLVMAtomicOrderingSequentiallyConsistent);
}

fn fence(builder: &Builder, ordering: Ordering) {
    hooks::notify(builder, "__tsan_atomic_thread_fence", &[order(builder.module, ordering)]);
}

pub fn replace(builder: &Builder, atomic: Instruction) {
    if atomic.opcode() == Opcode::LLVMFence {
        fence(builder, atomic.ordering());
        return atomic.replace(None);
    }
    let module = builder.module;
    let (pointer, of) = target(atomic);
    let bits = 8 * module.size_of(of);
    let int = module.int(bits);
    let operand = |index| builder.reinterpret(atomic.operand(index), int);
    let hook = |operation: &str| format!("__tsan_atomic{bits}_{operation}");
    let success = order(module, atomic.ordering());

    let result = match atomic.opcode() {
        Opcode::LLVMStore => {
            hooks::notify(builder, &hook("store"), &[pointer, operand(0), success]);
            return atomic.replace(None);
        }
        Opcode::LLVMLoad => {
            builder.reinterpret(hooks::call(builder, &hook("load"), int, &[pointer, success]), of)
        }
        Opcode::LLVMAtomicRMW => {
            let mut arguments = vec![pointer, operand(1), success];
            let name = rmw_name(atomic.rmw_operation()).map(hook).unwrap_or_else(|| {
                arguments.push(updater(module, atomic.rmw_operation(), of).value());
                format!("__c11trace_atomic{bits}_update")
            });
            builder.reinterpret(hooks::call(builder, &name, int, &arguments), of)
        }
        _ => {
            let (expected, desired) = (operand(1), operand(2));
            let failure = order(module, atomic.failure_ordering());
            let (old, swapped) = if atomic.is_weak() {
                // It may fail although the values are equal, so the hook has to say.
                let slot = builder.slot(int);
                builder.store(expected, slot);
                let arguments = [pointer, slot, desired, success, failure];
                let byte = module.int(8);
                let said = hooks::call(builder, &hook("compare_exchange_weak"), byte, &arguments);
                let swapped = builder.compare(Predicate::LLVMIntNE, said, byte.constant(0));
                (builder.load(int, slot).value(), swapped)
            } else {
                let arguments = [pointer, expected, desired, success, failure];
                let old = hooks::call(builder, &hook("compare_exchange_val"), int, &arguments);
                (old, builder.compare(Predicate::LLVMIntEQ, old, expected))
            };
            builder.structure(atomic.value().type_of(), &[builder.reinterpret(old, of), swapped])
        }
    };
    atomic.replace(Some(result));
}

/// The number that `__ATOMIC_*` has for an ordering.
fn order(module: Module, ordering: Ordering) -> Value {
    module.int(32).constant(match ordering {
        Ordering::LLVMAtomicOrderingAcquire => 2,
        Ordering::LLVMAtomicOrderingRelease => 3,
        Ordering::LLVMAtomicOrderingAcquireRelease => 4,
        Ordering::LLVMAtomicOrderingSequentiallyConsistent => 5,
        _ => 0,
    })
}

fn rmw_name(operation: RmwOperation) -> Option<&'static str> {
    Some(match operation {
        RmwOperation::LLVMAtomicRMWBinOpXchg => "exchange",
        RmwOperation::LLVMAtomicRMWBinOpAdd => "fetch_add",
        RmwOperation::LLVMAtomicRMWBinOpSub => "fetch_sub",
        RmwOperation::LLVMAtomicRMWBinOpAnd => "fetch_and",
        RmwOperation::LLVMAtomicRMWBinOpOr => "fetch_or",
        RmwOperation::LLVMAtomicRMWBinOpXor => "fetch_xor",
        RmwOperation::LLVMAtomicRMWBinOpNand => "fetch_nand",
        _ => return None,
    })
}

/// The function `f(old, operand)` for an operation that has no hook of its own.
///
/// It applies the same instruction to a local copy, so every operation that LLVM has, now or
/// later, keeps exactly LLVM's meaning. One is made for each site: such operations are rare.
fn updater(module: Module, operation: RmwOperation, of: Type) -> Function {
    let int = module.int(8 * module.size_of(of));
    let updater = module.define("c11trace.update", int, &[int, int]);
    done::mark(updater);
    updater.add_attribute("nounwind");
    // Without this, a 16-byte operation would call `__atomic_*` and so re-enter the runtime.
    updater.set_target_features(c"+cx16");
    let result = updater.first_instruction();
    let builder = Builder::before(module, result);
    let copy = builder.slot(int);
    builder.store(updater.parameter(0), copy);
    builder.relaxed_rmw(operation, copy, builder.reinterpret(updater.parameter(1), of));
    result.set_operand(0, builder.load(int, copy).value());
    updater
}
