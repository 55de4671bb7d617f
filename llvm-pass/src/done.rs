//! The mark on a function that needs no more instrumenting. IR may be compiled twice, and the pass
//! adds functions of its own.

use crate::ir::Function;

const DONE: &str = "c11trace-instrumented";

pub fn is_marked(function: Function) -> bool {
    function.has_attribute(DONE)
}

pub fn mark(function: Function) {
    function.add_attribute(DONE);
    // The metadata that c11cc asks for, to learn of `no_sanitize`, is not wanted in the object.
    function.remove_attribute("sanitize_thread");
    function.add_attribute("disable_sanitizer_instrumentation");
}
