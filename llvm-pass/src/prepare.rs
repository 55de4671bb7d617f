//! What is done to a function before the optimiser sees it.

use c11trace_instrument::ignore_list::IgnoreList;

use crate::ir::{Function, Module, Opcode};

pub fn prepare(module: Module) {
    // The driver has read the lists already, and refused any that is faulty.
    let (ignored, main_file) =
        (IgnoreList::from_environment().unwrap_or_default(), module.main_file());
    for function in module.definitions() {
        let file = || function.file().unwrap_or_else(|| main_file.clone());
        if !ignored.is_empty() && ignored.ignores(&function.value().name(), &file(), &main_file) {
            function.add_attribute("no_sanitize_thread");
        }
        prepare_function(function);
    }
}

fn prepare_function(function: Function) {
    // With this attribute the optimiser adds no speculative loads, which would be reported as
    // races, and does not inline between checked and unchecked functions.
    if checks_plain_accesses(function) {
        function.add_attribute("sanitize_thread");
    }
    // The optimiser may drop or rewrite an atomic access when the result is one of the allowed
    // ones. We are to explore all of them, and it leaves volatile accesses alone.
    for instruction in function.instructions() {
        if instruction.is_atomic() && instruction.opcode() != Opcode::LLVMFence {
            instruction.make_volatile();
        }
    }
}

/// Clang records `no_sanitize("thread")` as the first of these when it is asked for sanitizer
/// metadata. Unlike `-fsanitize=thread`, that request changes nothing that a program can test for.
pub fn checks_plain_accesses(function: Function) -> bool {
    !function.has_attribute("no_sanitize_thread")
        && !function.has_attribute("disable_sanitizer_instrumentation")
}
