//! Exit handlers and the destructors of static objects. Registering one happens before it runs,
//! whichever thread calls `exit`.

use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Pc;

use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;
use crate::platform::region::layout;

type Handler = extern "C-unwind" fn(u64);

/// Counts from the arena's start. An address from the arena itself would differ in a replay, whose
/// script takes room there.
static REGISTRATIONS: AtomicU64 = AtomicU64::new(layout::ARENA);

/// Each registration has an object of its own, named by this number, which is no address of the program's.
extern "C-unwind" fn acquire(name: u64) {
    if let Some(mut rt) = Entry::new() {
        rt.acquire_at(Pc(0), Key::beside(name));
    }
}

hook! {
    /// Libraries register handlers as they are loaded, which must not start the runtime.
    ["__cxa_atexit"] fn(handler: Handler, argument: u64, module: Ptr) -> c_int {
        let register = |handler, argument| {
            real!(unsafe "__cxa_atexit", extern "C" fn(Handler, u64, Ptr) -> c_int)(handler, argument, module)
        };
        let entry = Entry::if_started();
        let name = entry.filter(|rt| rt.threads.live() > 1).map(|mut rt| {
            let name = REGISTRATIONS.fetch_add(1, Relaxed);
            rt.release(Key::beside(name));
            name
        });
        // Handlers run in reverse order.
        match (register(handler, argument), name) {
            (0, Some(name)) => register(acquire, name),
            (status, _) => status,
        }
    }
}
