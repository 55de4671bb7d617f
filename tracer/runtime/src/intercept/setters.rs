//! The C++ library's global settings. The standard has each change synchronise with later changes and with
//! the calls that get the setting: [mem.res.global] and [handler.functions].

use crate::execution::{Entry, Key};

/// The libraries may call these as they are loaded, which must not start the runtime.
fn order(key: Key, changes: bool) {
    if let Some(mut rt) = Entry::if_started().filter(|rt| rt.threads.created() > 1) {
        if changes {
            rt.step_to_call(0);
            rt.release(key);
            rt.threads.progress();
        }
        rt.acquire(key);
    }
}

macro_rules! settings {
    ($($number:literal: $get:literal $set:literal;)*) => {$(
        hook! {
            [$get] fn() -> u64 {
                order(Key::setting($number), false);
                real!(unsafe $get, extern "C" fn() -> u64)()
            }
            [$set] fn(new: u64) -> u64 {
                order(Key::setting($number), true);
                real!(unsafe $set, extern "C" fn(u64) -> u64)(new)
            }
        }
    )*};
}

settings! {
    0: "_ZNSt3pmr20get_default_resourceEv" "_ZNSt3pmr20set_default_resourceEPNS_15memory_resourceE";
    0: "_ZNSt3__13pmr20get_default_resourceEv" "_ZNSt3__13pmr20set_default_resourceEPNS0_15memory_resourceE";
    1: "_ZSt15get_new_handlerv" "_ZSt15set_new_handlerPFvvE";
    2: "_ZSt13get_terminatev" "_ZSt13set_terminatePFvvE";
}
