//! The owners that the driver and the test of progress look at, at one call into the runtime.

use c11trace_format::Pc;

use super::atomics::Atomics;
use super::clock::Clock;
use super::foreign::prebuilt::Prebuilt;
use super::kernel::Kernel;
use super::modules::Modules;
use super::objects::Objects;
use super::threads::Threads;
use super::trace::Trace;
use crate::platform::export::Caller;

pub struct Scene<'a> {
    pub threads: &'a mut Threads,
    pub atomics: &'a mut Atomics,
    pub objects: &'a mut Objects,
    pub trace: &'a mut Trace,
    pub clock: &'a mut Clock,
    pub kernel: &'a mut Kernel,
    pub modules: &'a Modules,
    pub prebuilt: &'a Prebuilt,
    pub caller: Caller,
}

impl Scene<'_> {
    /// Where the running thread is, innermost first.
    pub fn stack(&self) -> impl Iterator<Item = Pc> {
        let calls = self.trace.calls();
        std::iter::once(calls.site(self.caller, self.modules)).chain(calls.iter())
    }

    /// Whether other processes may have this memory too.
    pub fn is_shared(&mut self, address: u64) -> bool {
        !self.modules.is_instrumented(Pc(address)) && self.kernel.is_shared(address, self.threads)
    }
}
