//! `std::locale`, whose last owner runs the destructors of the program's own facets.
//!
//! The library counts the owners. Locales share facets, so one object stands for them all. Only a last
//! owner acquires it, or else every string stream would order its thread after all the others.

use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// A locale is a pointer to its counted body.
type Locale = Ptr<Ptr>;

/// libstdc++'s body starts with the number of owners.
fn has_one_owner_in_libstdcxx(body: Ptr) -> bool {
    body.cast::<i32>().read() == 1
}

/// libc++'s starts with a vtable, and then the owners less one.
fn has_one_owner_in_libcxx(body: Ptr) -> bool {
    body.cast::<i64>().add(1).read() == 0
}

/// The libraries use locales as they are loaded, which must not start the runtime.
fn let_go(locale: Locale, has_one_owner: fn(Ptr) -> bool) {
    if let Some(mut rt) = Entry::if_started() {
        let key = Key::beside(0);
        if has_one_owner(locale.read()) {
            rt.acquire(key);
        }
        if rt.threads.live() > 1 {
            rt.release(key);
        }
    }
}

macro_rules! owners {
    ($destructor:literal, $assignment:literal, $has_one_owner:ident) => {
        hook! {
            [$destructor] fn(locale: Locale) {
                let_go(locale, $has_one_owner);
                real!(unsafe $destructor, extern "C-unwind" fn(Locale))(locale);
            }
            [$assignment] fn(locale: Locale, other: Locale) -> Locale {
                let_go(locale, $has_one_owner);
                real!(unsafe $assignment, extern "C-unwind" fn(Locale, Locale) -> Locale)(locale, other)
            }
        }
    };
}

owners!("_ZNSt6localeD1Ev", "_ZNSt6localeaSERKS_", has_one_owner_in_libstdcxx);
owners!("_ZNSt3__16localeD1Ev", "_ZNSt3__16localeaSERKS0_", has_one_owner_in_libcxx);
