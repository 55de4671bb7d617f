//! Calls to the runtime.

use crate::done;
use crate::ir::{Builder, Module, Type, Value};

/// Calls a hook that gives nothing.
pub fn notify(builder: &Builder, hook: &str, arguments: &[Value]) {
    call(builder, hook, builder.module.void(), arguments);
}

/// Calls a hook, declaring it on first use.
pub fn call(builder: &Builder, hook: &str, result: Type, arguments: &[Value]) -> Value {
    let module = builder.module;
    let types: Vec<Type> = arguments.iter().map(|argument| argument.type_of()).collect();
    let function = module.function(hook).unwrap_or_else(|| module.declare(hook, result, &types));
    let call = builder.call(function, result, arguments);
    call.add_call_attribute("nounwind", None);
    // The return address is the site, so two calls must stay two.
    call.add_call_attribute("nomerge", None);
    for (index, &of) in types.iter().enumerate() {
        if of.is_integer() && module.size_of(of) < 4 {
            call.add_call_attribute("zeroext", Some(index));
        }
    }
    call.value()
}

/// Adds the constructor that tells the runtime of the module.
pub fn announce_module(module: Module) {
    let constructor = module.define("c11trace.module_ctor", module.void(), &[]);
    notify(&Builder::at_entry(module, constructor), "__tsan_init", &[]);
    done::mark(constructor);
    constructor.make_constructor();
}
