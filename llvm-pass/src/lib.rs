//! The LLVM pass: makes a module call the hooks of docs/internals/hooks.md.
//!
//! `plugin.cpp` runs [`prepare`] before the optimiser and [`function`] after it, so that only the
//! accesses which survive optimisation cost anything. [`rust`] does the same for rustc's bitcode.
//! Nothing here knows the memory model.

mod access;
mod assembly;
mod atomic;
mod done;
mod filter;
mod function;
mod hooks;
mod ir;
mod masked;
mod prepare;
mod rust;
mod sharing;
mod stack;

use llvm_sys::prelude::LLVMModuleRef;

use ir::Module;

/// Keeps the optimiser from losing what [`c11trace_instrument`] must see.
///
/// # Safety
///
/// `module` is live, and nothing else uses its context until this returns.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn c11trace_prepare(module: LLVMModuleRef) {
    // SAFETY: the caller's promise, and the handle ends with this call.
    let module = unsafe { Module::from_raw(module) };
    prepare::prepare(module);
}

/// Instruments every function of the module that is not instrumented yet.
///
/// # Safety
///
/// As for [`c11trace_prepare`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn c11trace_instrument(module: LLVMModuleRef, optimizing: bool) {
    // SAFETY: the caller's promise, and the handle ends with this call.
    instrument(unsafe { Module::from_raw(module) }, optimizing);
}

fn instrument(module: Module, optimizing: bool) {
    let mut definitions = module.definitions();
    definitions.retain(|&definition| !done::is_marked(definition));
    if definitions.is_empty() {
        return;
    }
    // The dynamic linker calls these before the runtime can be called.
    let resolvers = module.ifunc_resolvers();
    let mut warning = assembly::Warning::default();
    for definition in definitions {
        if !resolvers.contains(&definition) && !definition.has_attribute("naked") {
            function::instrument(module, definition, optimizing, &mut warning);
        }
        done::mark(definition);
    }
    hooks::announce_module(module);
}
