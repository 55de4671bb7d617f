//! The uninstrumented libraries of the process, each patched as it is found.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Pc, Span};

use crate::platform::arch::instruction::prepare_decoder;
use crate::platform::arch::patch::{Hooks, Patches};
use crate::platform::arch::scan::{Addresses, Function, Scan, Stop};
use crate::platform::arch::simulate::Target;
use crate::platform::arch::stub::INSTRUMENTED;
use crate::platform::image::Image;
use crate::platform::pointer::Ptr;
use crate::platform::{arch, loader, sys};

/// A library's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number(usize);

struct Library {
    name: String,
    /// Empty once it has been unloaded.
    extent: Range<u64>,
    is_archive: bool,
    constants: Vec<Range<u64>>,
    synchronises: bool,
    patches: Option<Patches>,
}

impl Library {
    fn has(&self, address: u64) -> bool {
        self.extent.contains(&address)
            || self.patches.as_ref().is_some_and(|patches| patches.trampolines.contains(&address))
    }
}

struct Table {
    libraries: Vec<Library>,
    loads: u64,
}

local! {
    unsafe static TABLE: Table = Table {
        libraries: Vec::new(),
        loads: 0,
    };
}

static LOADER: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// Patches the libraries that the program starts with. It is done once, before any snapshot.
pub fn prepare() {
    let program = Image::all().swap_remove(0);
    set(&INSTRUMENTED, program.extent());
    TABLE.with(|table| table.add_archives(&program));
    // The front ends define the symbol wherever they hook inline assembly.
    if weak_symbol!("__c11trace_uses_assembly") != 0 {
        prepare_decoder();
    }
    refresh();
}

/// Patches the libraries that have been loaded since the last look, and gives those that synchronise.
pub fn refresh() -> Vec<Number> {
    let loads = loader::loads();
    if TABLE.with(|table| std::mem::replace(&mut table.loads, loads)) == loads {
        return Vec::new();
    }
    let images = Image::all();
    TABLE.with(|table| {
        table.forget_unloaded(&images);
        let known = table.libraries.len();
        images[1..].iter().for_each(|image| table.add(image));
        (known..table.libraries.len())
            .filter(|&at| table.libraries[at].synchronises)
            .map(Number)
            .collect()
    })
}

fn set(words: &[AtomicU64], range: Range<u64>) {
    words[0].store(range.start, Relaxed);
    words[1].store(range.end, Relaxed);
}

impl Table {
    fn forget_unloaded(&mut self, images: &[Image]) {
        for library in self.libraries.iter_mut().filter(|library| !library.is_archive) {
            let is_listed =
                images.iter().any(|it| it.extent() == library.extent && it.name() == library.name);
            if !is_listed || library.patches.as_ref().is_some_and(|patches| !patches.are_in_place())
            {
                library.patches.take().inspect(Patches::unmap);
                (library.extent, library.constants) = (0..0, Vec::new());
            }
        }
    }

    fn add(&mut self, image: &Image) {
        let extent = image.extent();
        if extent.start == loader::auxiliary(libc::AT_BASE) {
            set(&LOADER, extent.clone());
        }
        if image.is_standard_library() || self.libraries.iter().any(|known| known.extent == extent)
        {
            return;
        }
        if image.is_instrumented() {
            let [start, end] = [2, 3].map(|at| INSTRUMENTED[at].load(Relaxed));
            let start = if end == 0 { extent.start } else { start.min(extent.start) };
            return set(&INSTRUMENTED[2..], start..end.max(extent.end));
        }
        let Scan { mut functions, targets, .. } = Scan::library(image);
        for function in &mut functions {
            function
                .stops
                .retain(|&(at, stop)| stop != Stop::Entry || !is_detoured(image.at(at), &extent));
        }
        self.patch(image, image.name(), extent, &mut functions, &targets);
    }

    /// The prebuilt archives in the program.
    fn add_archives(&mut self, program: &Image) {
        let archives = program.archives();
        let Some(((_, first), (_, last))) = archives.first().zip(archives.last()) else { return };
        set(&INSTRUMENTED[4..], first.start..last.end);
        // Cold parts branch back into their functions. GNU ld gathers them ahead of the runtime's code.
        let is_wanted = |at: u64| {
            at < Hooks::of(true).instruction || archives.iter().any(|it| it.1.contains(&at))
        };
        let functions =
            program.functions().into_iter().filter(|function| is_wanted(function.start));
        let Scan { mut functions, targets, .. } = Scan::part(program, functions.collect());
        for (name, extent) in archives {
            let [first, end] = [extent.start, extent.end]
                .map(|at| functions.partition_point(|it| it.code.start < at));
            let functions = &mut functions[first..end];
            // An allocator is observed instead. To trust it would order all threads that allocate.
            if !functions
                .iter()
                .any(|function| is_detoured(program.at(function.code.start), &program.extent()))
            {
                self.patch(program, name, extent, functions, &targets);
            }
        }
    }

    fn patch(
        &mut self,
        image: &Image,
        name: String,
        extent: Range<u64>,
        functions: &mut [Function],
        targets: &Addresses,
    ) {
        let synchronises = functions.iter().any(|function| function.synchronises);
        for function in functions.iter_mut().filter(|_| !synchronises) {
            function.stops.retain(|stop| stop.1 != Stop::Loop);
        }
        let patches = Patches::apply(image, functions, targets, Hooks::of(synchronises));
        if patches.is_none() && synchronises {
            sys::say(&format!(
                "the system does not let the code of {name} be patched in memory, so what it \
                 orders may be reported as a race"
            ));
        }
        let (constants, is_archive) = (image.constants(), image.path.is_empty());
        self.libraries.push(Library { name, extent, is_archive, constants, synchronises, patches });
    }
}

/// Whether a function of an allocator leads to the runtime's heap, and so never into its library.
fn is_detoured(function: Ptr, library: &Range<u64>) -> bool {
    arch::jump_target(function).is_some_and(|target| !library.contains(&target))
}

#[inline]
pub fn is_in_loader(Pc(pc): Pc) -> bool {
    (LOADER[0].load(Relaxed)..LOADER[1].load(Relaxed)).contains(&pc)
}

/// The library around an address or its trampolines, if it synchronises.
pub fn synchronising_at(address: u64) -> Option<Number> {
    TABLE
        .with(|table| table.libraries.iter().position(|it| it.synchronises && it.has(address)))
        .map(Number)
}

pub fn name(Number(at): Number) -> String {
    TABLE.with(|table| table.libraries[at].name.clone())
}

pub fn is_constant(span: Span) -> bool {
    let holds =
        |library: &Library| library.constants.iter().any(|it| it.contains(&{ span.address }));
    TABLE.with(|table| table.libraries.iter().any(holds))
}

pub fn target(address: u64) -> Target {
    if let Some(trampoline) = trampoline_for_trap(address) {
        return Target::Trap(trampoline);
    }
    let (stubs, quiet) = (Hooks::of(true), Hooks::of(false));
    TABLE.with(|Table { libraries, .. }| match address {
        _ if libraries.iter().any(|library| library.has(address)) => Target::Followed,
        _ if address == stubs.instruction => Target::InstructionHook,
        _ if address == stubs.turn => Target::LoopHook,
        _ if address == stubs.entry || address == quiet.entry => Target::EntryHook,
        _ => Target::Unknown,
    })
}

/// Where to go on from an invalid instruction, if it is one that stands for a jump.
pub fn trampoline_for_trap(address: u64) -> Option<u64> {
    TABLE.with(|table| {
        let patches = table
            .libraries
            .iter()
            .filter(|it| it.has(address))
            .find_map(|it| it.patches.as_ref())?;
        patches
            .traps
            .binary_search_by_key(&address, |trap| trap.0)
            .ok()
            .map(|at| patches.traps[at].1)
    })
}
