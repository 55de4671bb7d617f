//! The uninstrumented code of the process, and the guard that sends its threads to its translation.
//!
//! Such code runs as it is until there is a second thread. From then on its pages cannot be executed, so
//! every way into them is a fault. Only pages that read the time stamp counter are guarded from the start.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Module, Pc};
use rustc_hash::FxBuildHasher;

use crate::platform::arch::instruction::prepare_decoder;
use crate::platform::arch::scan;
use crate::platform::arch::translation::translator::{self, Kind};
use crate::platform::arch::translation::{Label, cache, lookup};
use crate::platform::image::Image;
use crate::platform::region::PAGE;
use crate::platform::sys::{self, syscall};
use crate::platform::{arch, loader};

struct Library {
    name: String,
    /// The start of the module that has it.
    module: u64,
    /// Whole pages.
    code: Vec<Range<u64>>,
    clock_pages: Vec<u64>,
    constants: Vec<Range<u64>>,
}

struct Table {
    modules: Vec<Module>,
    libraries: Vec<Library>,
    loads: u64,
    /// Whether there has been a second thread, and whether translated code has run.
    has_threads: bool,
    has_translated: bool,
    /// The starts of the names of those that are left to run as they are.
    native: Vec<String>,
    /// The functions that look at their return addresses.
    curious: [u64; 2],
}

local! {
    unsafe static TABLE: Table = Table {
        modules: Vec::new(),
        libraries: Vec::new(),
        loads: 0,
        has_threads: false,
        has_translated: false,
        native: Vec::new(),
        curious: [0; 2],
    };
}

static LOADER: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

static UNSEEN_OBJECT: AtomicU64 = AtomicU64::new(0);

/// The code of an object file that was linked in and not instrumented. That runs as it is.
pub fn unseen_object() -> Option<u64> {
    Some(UNSEEN_OBJECT.load(Relaxed)).filter(|&code| code != 0)
}

/// Lists the libraries that the program starts with. It is done once, before any snapshot.
pub fn prepare() {
    if uses_assembly() {
        prepare_decoder();
    }
    lookup::prepare();
    TABLE.with(|table| table.curious = [c"dlsym", c"dlvsym"].map(loader::variable));
    refresh();
}

/// The front ends define the symbol wherever they hook inline assembly.
pub fn uses_assembly() -> bool {
    weak_symbol!("__c11trace_uses_assembly") != 0
}

/// Lists the libraries again, and says whether any is guarded whole.
pub fn refresh() -> bool {
    let loads = loader::loads();
    if TABLE.with(|table| std::mem::replace(&mut table.loads, loads)) != loads {
        let (images, known) = (Image::all(), TABLE.with(|table| table.modules.clone()));
        let modules = Vec::from_iter(images.iter().map(Image::module));
        let fresh = images.iter().zip(&modules).filter(|(_, module)| !known.contains(module));
        let libraries = Vec::from_iter(fresh.flat_map(|(image, _)| libraries_in(image)));
        TABLE.with(|table| table.update(modules, libraries));
    }
    TABLE.with(|table| table.has_threads && !table.libraries.is_empty())
}

/// Lets some libraries run as they are, and order nothing. It comes before any translated code has run.
pub fn leave_native(names: &str) {
    TABLE.with(|table| {
        table.native = names.split(',').filter(|name| !name.is_empty()).map(String::from).collect();
        let Table { libraries, native, .. } = table;
        libraries.extract_if(.., |it| it.is_among(native)).for_each(|it| it.open());
    });
}

/// Comes before each thread is created. Says whether that has changed how any library runs.
pub fn expect_threads() -> bool {
    TABLE.with(|table| {
        let is_first = !std::mem::replace(&mut table.has_threads, true);
        table.libraries.iter().filter(|_| is_first).for_each(|library| library.guard(true));
        is_first && !table.libraries.is_empty()
    })
}

/// The code of a module that is to be translated.
fn libraries_in(image: &Image) -> Vec<Library> {
    let extent = image.extent();
    if extent.start == loader::auxiliary(libc::AT_BASE) {
        LOADER[0].store(extent.start, Relaxed);
        LOADER[1].store(extent.end, Relaxed);
    }
    let has_allocator = extent.contains(&(real!(unsafe "malloc", usize) as u64));
    let parts = match () {
        () if image.is_standard_library() => Vec::new(),
        () if image.has_runtime() => {
            let (objects, archives): (Vec<_>, _) =
                prebuilt_archives(image).into_iter().partition(|it| it.0.ends_with(".o"));
            UNSEEN_OBJECT.store(objects.first().map_or(0, |it| it.1[0].start), Relaxed);
            archives
        }
        () if image.is_instrumented() || has_allocator => Vec::new(),
        () => vec![(image.name(), image.code().collect())],
    };
    let library = |(name, code): (String, Vec<Range<u64>>)| {
        prepare_decoder();
        if !cache::map() {
            sys::say(&format!(
                "the system does not let code be made in memory, so what {name} orders may be \
                 reported as a race"
            ));
            return None;
        }
        let readings = code.iter().flat_map(|code| scan::clock_readings(image, code.clone()));
        let clock_pages = readings.map(|address| address / PAGE * PAGE).collect();
        let code = code.iter().map(|it| it.start / PAGE * PAGE..it.end.next_multiple_of(PAGE));
        let (code, constants) = (code.collect(), image.constants());
        Some(Library { name, module: extent.start, code, clock_pages, constants })
    };
    parts.into_iter().filter_map(library).collect()
}

/// The archives in the program that call no hook. An allocator is observed instead.
fn prebuilt_archives(program: &Image) -> Vec<(String, Vec<Range<u64>>)> {
    const HOOKS: [&str; 4] = ["__tsan_func_", "__tsan_read", "__tsan_write", "__tsan_atomic"];
    let mut archives = program.archives();
    if archives.is_empty() {
        return archives;
    }
    let hooks = program.exports().filter(|it| HOOKS.iter().any(|start| it.starts_with(start)));
    let mut hooks = Vec::from_iter(hooks.map(|hook| hook.code.start));
    hooks.sort_unstable();
    hooks.extend(program.slots_with(&hooks));
    let is_detoured = |function| {
        arch::jump_target(program.at(function)).is_some_and(|it| !program.extent().contains(&it))
    };
    let allocators =
        Vec::from_iter(program.exports().map(|it| it.code.start).filter(|&it| is_detoured(it)));
    archives.retain(|(_, code)| {
        !code.iter().any(|code| {
            allocators.iter().any(|it| code.contains(it))
                || scan::refers_to(program, code.clone(), &hooks)
        })
    });
    archives
}

fn set_executable(pages: Range<u64>, is_executable: bool) {
    let rights = libc::PROT_READ | if is_executable { libc::PROT_EXEC } else { 0 };
    // A reset leaves it as it is, and `is_guarded` then sees to that.
    syscall!(unsafe direct SYS_mprotect, pages.start, pages.end - pages.start, rights);
}

impl Library {
    fn is_among(&self, starts: &[String]) -> bool {
        starts.iter().any(|start| self.name.starts_with(start))
    }

    fn open(&self) {
        self.code.iter().for_each(|code| set_executable(code.clone(), true));
    }

    fn guard(&self, is_whole: bool) {
        match is_whole {
            true => self.code.iter().for_each(|code| set_executable(code.clone(), false)),
            false => {
                self.clock_pages.iter().for_each(|&page| set_executable(page..page + PAGE, false))
            }
        }
    }
}

impl Table {
    fn at(&self, address: u64) -> Option<&Library> {
        self.libraries.iter().find(|it| it.code.iter().any(|code| code.contains(&address)))
    }

    fn update(&mut self, modules: Vec<Module>, mut fresh: Vec<Library>) {
        let old = std::mem::replace(&mut self.modules, modules);
        let gone = old.iter().filter(|it| !self.modules.contains(it));
        let changed =
            Vec::from_iter(gone.chain(self.modules.iter().filter(|it| !old.contains(it))));
        let has_changed = |address| changed.iter().any(|it| (it.start..it.end).contains(&address));
        self.libraries.retain(|library| !has_changed(library.module));
        fresh.retain(|library| !library.is_among(&self.native));
        fresh.iter().for_each(|library| library.guard(self.has_threads));
        self.libraries.extend(fresh);
        if self.has_translated && !changed.is_empty() {
            cache::adapt_to(self.digest(), has_changed);
        }
    }

    fn digest(&self) -> u64 {
        let mix = |digest, it: &Module| {
            FxBuildHasher.hash_one((digest, &it.path, &it.build_id, it.start))
        };
        self.modules.iter().fold(FxBuildHasher.hash_one(&self.native), mix)
    }
}

/// For a fault in fetching an instruction from `address`: whether the thread is to go to its translation,
/// and nothing if that is no library's code. Otherwise the guard was an earlier execution's, and is gone.
pub fn is_guarded(address: u64) -> Option<bool> {
    let mut table = TABLE.try_borrow_mut().ok()?;
    let library = table.at(address)?;
    if !table.has_threads && !library.clock_pages.contains(&(address / PAGE * PAGE)) {
        library.open();
        library.guard(false);
        return Some(false);
    }
    if !std::mem::replace(&mut table.has_translated, true) {
        cache::take_for(table.digest());
    }
    Some(true)
}

/// The block of translated code for a label.
pub fn translate(label: Label) -> u64 {
    let pc = label.pc();
    TABLE.with(|table| {
        let is_in_module = || table.modules.iter().any(|it| (it.start..it.end).contains(&pc));
        let kind = match table.at(pc) {
            Some(library) => Kind::Translated { constants: &library.constants },
            None if is_in_module() && !table.curious.contains(&pc) => Kind::Callable,
            None => Kind::Other,
        };
        translator::block_for(label, kind)
    })
}

#[inline]
pub fn is_in_loader(Pc(pc): Pc) -> bool {
    (LOADER[0].load(Relaxed)..LOADER[1].load(Relaxed)).contains(&pc)
}

pub fn name_at(address: u64) -> Option<String> {
    TABLE.with(|table| table.at(address).map(|library| library.name.clone()))
}

/// The prebuilt code within the module that starts there, in order.
pub fn code_in(module: u64) -> Vec<Range<u64>> {
    let mut code: Vec<_> = TABLE.with(|table| {
        table
            .libraries
            .iter()
            .filter(|it| it.module == module)
            .flat_map(|it| it.code.clone())
            .collect()
    });
    code.sort_unstable_by_key(|code| code.start);
    code
}
