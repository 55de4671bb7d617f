//! What `c11cc` links into a program. It runs every thread as a fiber on one kernel thread, lets the
//! model decide each step, and records the result.
//!
//! It has three layers, and no import points upward: `platform`, then `execution`, then `hooks`,
//! `intercept` and `launch`.
//!
//! The runtime is a guest: it allocates from its own arena, keeps nothing in thread-local storage,
//! leaves `errno` alone, and exports only what [`platform::export`] declares.

#[cfg(not(all(target_arch = "x86_64", target_os = "linux", target_env = "gnu")))]
compile_error!("the c11trace runtime supports only x86-64 Linux with glibc");

#[macro_use]
mod platform;

#[macro_use]
mod execution;
mod hooks;
mod intercept;
mod launch;
