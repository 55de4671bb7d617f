//! Statics that need no lock, since every thread of the program runs on one kernel thread.

use std::cell::RefCell;
use std::ops::Deref;

/// Lets a static hold a `Cell` or the like.
pub struct Global<T>(T);

// SAFETY: by the promise of `new`, only one kernel thread uses it.
unsafe impl<T> Sync for Global<T> {}

impl<T> Global<T> {
    /// # Safety
    /// Only the kernel thread that runs the fibers may use it. The watchdog and the lenders of contexts
    /// are the others: they allocate nothing, and make only direct system calls.
    pub const unsafe fn new(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for Global<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A [`Global`] that is borrowed only briefly.
pub type Local<T> = Global<RefCell<T>>;

impl<T> Local<T> {
    /// Panics if `work`, a signal's handler or another fiber comes back to this value.
    #[inline(always)]
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.borrow_mut())
    }
}

/// Defines a [`Local`]. By the word `unsafe` its writer makes the promise of [`Global::new`].
macro_rules! local {
    ($(#[$meta:meta])* unsafe static $name:ident: $type:ty = $value:expr;) => {
        $(#[$meta])*
        static $name: $crate::platform::global::Local<$type> =
            // SAFETY: the writer's promise.
            unsafe { $crate::platform::global::Global::new(std::cell::RefCell::new($value)) };
    };
}
