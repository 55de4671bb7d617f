//! Allocators other than the runtime's.
//!
//! One that the program defines is under test: it runs, and its calls are *observed*. One from a prebuilt
//! library is not: its entry points are *replaced* by the runtime's heap. Both are done by patching, before
//! any constructor has allocated.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Span;

use super::memory::{self, FOREIGN_FREE, FOREIGN_REALLOC};
use crate::execution::{Entry, Phase};
use crate::platform::arch::detour::{self, Detour};
use crate::platform::arch::entry::is_entry_point;
use crate::platform::export::Caller;
use crate::platform::image::{Export, Image};
use crate::platform::{arena, sys};

/// What a function does with its arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
enum Shape {
    Malloc,
    Calloc,
    /// The alignment and then the size.
    Memalign,
    /// The size and then the alignment.
    AlignedNew,
    PosixMemalign,
    Realloc,
    ReallocArray,
    Free,
    UsableSize,
    /// jemalloc's, which take flags.
    Mallocx,
    Rallocx,
}

/// The functions that a program may define.
const STANDARD: &[(Shape, &str)] = &[
    (Shape::Malloc, "malloc _Znwm _Znam _ZnwmRKSt9nothrow_t _ZnamRKSt9nothrow_t"),
    (Shape::Calloc, "calloc"),
    (Shape::Memalign, "memalign aligned_alloc"),
    (
        Shape::AlignedNew,
        "_ZnwmSt11align_val_t _ZnamSt11align_val_t _ZnwmSt11align_val_tRKSt9nothrow_t \
         _ZnamSt11align_val_tRKSt9nothrow_t",
    ),
    (Shape::PosixMemalign, "posix_memalign"),
    (Shape::Realloc, "realloc"),
    (Shape::ReallocArray, "reallocarray"),
    (
        Shape::Free,
        "free _ZdlPv _ZdaPv _ZdlPvm _ZdaPvm _ZdlPvRKSt9nothrow_t _ZdaPvRKSt9nothrow_t \
         _ZdlPvSt11align_val_t _ZdaPvSt11align_val_t _ZdlPvmSt11align_val_t _ZdaPvmSt11align_val_t \
         _ZdlPvSt11align_val_tRKSt9nothrow_t _ZdaPvSt11align_val_tRKSt9nothrow_t",
    ),
];

/// The further functions of prebuilt allocators that may be given a block from `malloc`, or whose blocks
/// are worth checking. Any other makes blocks of the library's own, which go back to it.
const EXTENSIONS: &[(Shape, &str)] = &[
    (Shape::Malloc, "tc_malloc mi_malloc"),
    (Shape::Calloc, "tc_calloc mi_calloc"),
    (Shape::Realloc, "tc_realloc mi_realloc"),
    (
        Shape::Free,
        "cfree free_sized free_aligned_sized dallocx sdallocx tc_free tc_free_sized mi_free \
         mi_free_size mi_free_aligned mi_free_size_aligned",
    ),
    (Shape::UsableSize, "malloc_usable_size sallocx xallocx tc_malloc_size mi_usable_size"),
    (Shape::Mallocx, "mallocx"),
    (Shape::Rallocx, "rallocx"),
];

type Original = extern "C-unwind" fn(u64, u64, u64) -> u64;
type Wrapper = extern "C-unwind" fn(u64, u64, u64, Original, Shape) -> u64;

/// The module's functions among `tables`, with their names.
fn find(image: &Image, tables: &[&[(Shape, &'static str)]]) -> Vec<(Export, Shape, &'static str)> {
    let names = tables.iter().copied().flatten();
    let names: Vec<_> = names
        .flat_map(|&(shape, names)| names.split_whitespace().map(move |name| (shape, name)))
        .collect();
    let listed = |export: Export| {
        names
            .iter()
            .find(|(_, name)| export.is_named(name))
            .map(|&(shape, name)| (export, shape, name))
    };
    image.exports().filter_map(listed).collect()
}

fn wrap(image: &Image, functions: &[(Export, Shape, &str)], wrapper: Wrapper) {
    let wrapper = wrapper as usize as u64;
    let detour = |(export, shape, _): &(Export, Shape, &str)| Detour {
        function: export.code.clone(),
        wrapper,
        tag: *shape as u32,
    };
    let mut detours: Vec<Detour> = functions.iter().map(detour).collect();
    detours.sort_by_key(|detour| detour.function.start);
    detours.dedup_by_key(|detour| detour.function.start);
    let name = image.name();
    let is_unsafe = |it: &&(Export, Shape, &str)| !detour(it).is_safe(image);
    for (_, _, function) in functions.iter().filter(is_unsafe) {
        sys::say(&format!(
            "`{function}` in {name} cannot be patched safely and is left alone, so errors in the use \
             of its blocks may be missed"
        ));
    }
    if !detours.is_empty() && !detour::detour(image, &detours) {
        sys::fail(
            2,
            &format!("cannot patch the allocator in {name}; build with the system's allocator"),
        );
    }
}

/// Looks for other allocators. Nothing may have been allocated through one yet.
pub fn take_over_allocators() {
    let images = Image::all();
    let is_ours = |it: &(Export, _, _)| is_entry_point(images[0].at(it.0.code.start));
    let [mut ours, mut own] = [&Image::with_runtime(), &images[0]].map(|it| find(it, &[STANDARD]));
    ours.retain(is_ours);
    own.retain(|it| !is_ours(it));
    wrap(&images[0], &own, observe);
    let mut defines_malloc = own.iter().any(|it| it.2 == "malloc");
    let next_malloc = real!(unsafe "malloc", usize) as u64;
    for image in images[1..].iter().filter(|it| !it.has_runtime()) {
        if !image.is_standard_library() && image.is_instrumented() {
            let own = find(image, &[STANDARD]);
            wrap(image, &own, observe);
            // The runtime's definitions come first, and must make way.
            if image.extent().contains(&next_malloc) {
                defines_malloc = true;
                let in_library =
                    |name| own.iter().find(|it| it.2 == name).map(|it| it.0.code.start);
                let jumps = ours.iter().filter_map(|it| Some((it.0.code.start, in_library(it.2)?)));
                detour::redirect(&jumps.collect::<Vec<_>>());
            }
        } else if image.is_standard_library() {
            // An allocator that only counts reaches the C library's through `dlsym` or `__libc_malloc`.
            if defines_malloc && image.name().starts_with("libc.so") {
                wrap(image, &find(image, &[STANDARD, EXTENSIONS]), replace);
            }
        } else if image.extent().contains(&next_malloc) {
            let functions = find(image, &[STANDARD, EXTENSIONS]);
            wrap(image, &functions, replace);
            for (name, foreign) in [("free", &FOREIGN_FREE), ("realloc", &FOREIGN_REALLOC)] {
                foreign.store(
                    functions.iter().find(|it| it.2 == name).map_or(0, |it| it.0.code.start),
                    Relaxed,
                );
            }
        }
    }
}

/// A wrapper that notes its caller, as an entry point does.
macro_rules! wrapper {
    ($name:ident => $body:ident) => {
        #[unsafe(naked)]
        extern "C-unwind" fn $name(
            a: u64,
            b: u64,
            c: u64,
            original: Original,
            shape: Shape,
        ) -> u64 {
            noting_caller!($body)
        }
    };
}
wrapper!(replace => use_runtime_heap);
wrapper!(observe => use_own_allocator);

impl Shape {
    fn takes_block(self) -> bool {
        matches!(
            self,
            Self::Realloc | Self::ReallocArray | Self::Rallocx | Self::Free | Self::UsableSize
        )
    }

    /// The size of the block that a call asks for.
    fn size(self, a: u64, b: u64, c: u64) -> Option<u64> {
        match self {
            Self::Malloc | Self::AlignedNew | Self::Mallocx => Some(a),
            Self::Calloc => Some(a.saturating_mul(b)),
            Self::Memalign | Self::Realloc | Self::Rallocx => Some(b),
            Self::PosixMemalign => Some(c),
            Self::ReallocArray => Some(b.saturating_mul(c)),
            Self::Free | Self::UsableSize => None,
        }
    }
}

extern "C-unwind" fn use_runtime_heap(
    a: u64,
    b: u64,
    c: u64,
    original: Original,
    shape: Shape,
) -> u64 {
    const LOG_ALIGNMENT: u64 = 0x3F;
    const ZERO: u64 = 0x40;
    if shape.takes_block() && a != 0 && !memory::is_the_runtimes(a) {
        return original(a, b, c);
    }
    let (old, size) = (memory::block_at(a), shape.size(a, b, c).unwrap_or(0) as usize);
    let with_flags =
        |flags: u64| memory::allocate(size, 1 << (flags & LOG_ALIGNMENT), flags & ZERO != 0);
    let block = match shape {
        Shape::Malloc | Shape::Calloc => memory::allocate(size, 1, shape == Shape::Calloc),
        Shape::Memalign => memory::aligned(a as usize, size),
        Shape::AlignedNew => memory::aligned(b as usize, size),
        Shape::Mallocx => with_flags(b),
        Shape::Realloc | Shape::ReallocArray => return memory::resize(old, size).address(),
        Shape::Rallocx => return memory::move_to(old, with_flags(c), size).address(),
        Shape::PosixMemalign => return memory::posix_memalign(old.cast(), b as usize, size) as u64,
        Shape::UsableSize => return memory::usable_size(old) as u64,
        Shape::Free => {
            memory::free(old);
            return 0;
        }
    };
    // The library knows how its function fails: by a null pointer, a handler or an exception.
    if block.is_null() { original(a, b, c) } else { block.address() }
}

/// A thread's call to the program's allocator, while it lasts. It may end in an exception.
struct Call {
    caller: Caller,
    is_pinned: bool,
}

impl Call {
    fn begin(rt: &mut Entry) -> Self {
        // The C library may hold a real lock, for which no other thread must be left waiting.
        let call = Self { caller: rt.caller, is_pinned: !rt.called_by_program() };
        let (me, site) = (rt.threads.me(), rt.site());
        rt.thread().pins += u32::from(call.is_pinned);
        rt.foreign.own_heap().enter(me);
        rt.trace.calls_mut().enter(site, call.caller);
        call
    }

    fn end(&self) -> Option<Entry> {
        self.caller.restore();
        let mut rt = Entry::new()?;
        let me = rt.threads.me();
        rt.foreign.own_heap().leave(me)?;
        rt.thread().pins -= u32::from(self.is_pinned);
        rt.trace.calls_mut().leave(self.caller);
        Some(rt)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.end();
    }
}

extern "C-unwind" fn use_own_allocator(
    a: u64,
    b: u64,
    c: u64,
    original: Original,
    shape: Shape,
) -> u64 {
    // What the runtime allocates, by way of the C library, comes from its arena.
    let is_arenas = shape.takes_block() && arena::size_of_block(a).is_some();
    if is_arenas || matches!(Phase::now(), Phase::Inside | Phase::Starting) {
        return use_runtime_heap(a, b, c, original, shape);
    }
    let Some(mut rt) = Entry::new() else { return original(a, b, c) };
    let (pc, library, caller, me) =
        (rt.site(), !rt.called_by_program(), rt.caller.pc(), rt.threads.me());
    rt.foreign.prebuilt().watch_for_loading(caller);
    // `operator new` may call `malloc`, and then the block is the outer call's.
    let is_outermost = !rt.foreign.own_heap().is_called_by(me);
    let old_size = rt.foreign.own_heap().size(a).filter(|_| shape.takes_block());
    if is_outermost && shape.takes_block() && !rt.own_freed(pc, a, library) {
        return 0;
    }
    let call = Call::begin(&mut rt);
    drop(rt);
    let result = original(a, b, c);
    let entry = call.end();
    std::mem::forget(call);
    if let (Some(mut rt), Some(size)) = (entry, shape.size(a, b, c)) {
        let block = match shape {
            Shape::PosixMemalign if result as c_int == 0 => memory::block_at(a).cast().read(),
            Shape::PosixMemalign => 0,
            _ => result,
        };
        match (block, old_size) {
            (1.., _) if is_outermost => rt.own_allocated(pc, Span::new(block, size.max(1))),
            (1.., _) => rt.forget_own_blocks(Span::new(block, size.max(1))),
            // A `realloc` that fails leaves the block as it was.
            (0, Some(old)) if is_outermost && size > 0 => rt.own_allocated(pc, Span::new(a, old)),
            (0, _) => {}
        }
    }
    result
}
