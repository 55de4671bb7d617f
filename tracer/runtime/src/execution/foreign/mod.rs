//! Code that the runtime does not model step by step: the modules that were not instrumented, the
//! program's own allocator, and Rust's panics.

pub mod functions;
pub mod own_heap;
pub mod panics;
pub mod prebuilt;

use c11trace_format::ThreadId;

use super::modules::Modules;
use own_heap::OwnHeap;
use panics::Panics;
use prebuilt::Prebuilt;

pub struct Foreign {
    modules: Modules,
    prebuilt: Prebuilt,
    own_heap: OwnHeap,
    panics: Panics,
}

impl Foreign {
    pub fn new(modules: Modules) -> Self {
        let (prebuilt, own_heap, panics) = Default::default();
        Self { modules, prebuilt, own_heap, panics }
    }

    pub fn restart_in_fork(&mut self, forking_thread: ThreadId) {
        self.modules.forget_recorded();
        self.prebuilt.restart_in_fork();
        self.own_heap.restart_in_fork(forking_thread);
        std::mem::forget(std::mem::take(&mut self.panics));
    }

    #[inline(always)]
    pub fn modules(&self) -> &Modules {
        &self.modules
    }

    #[inline(always)]
    pub fn code(&self) -> (&Modules, &Prebuilt) {
        (&self.modules, &self.prebuilt)
    }

    pub fn modules_mut(&mut self) -> &mut Modules {
        &mut self.modules
    }

    #[inline(always)]
    pub fn prebuilt(&mut self) -> &mut Prebuilt {
        &mut self.prebuilt
    }

    #[inline(always)]
    pub fn own_heap(&mut self) -> &mut OwnHeap {
        &mut self.own_heap
    }

    pub fn panics(&mut self) -> &mut Panics {
        &mut self.panics
    }

    /// Whether any bytes may be a library's or the program's allocator's concern.
    #[inline(always)]
    pub fn watches_memory(&self) -> bool {
        self.prebuilt.is_active() | self.own_heap.is_running()
    }
}
