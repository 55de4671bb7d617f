//! The program and its libraries, and which of them are instrumented.

use std::ffi::CString;
use std::ops::Range;

use c11trace_format::{Module, Pc, Span};

use super::foreign::prebuilt::libraries;
use crate::platform::image::Image;
use crate::platform::{loader, procfs};

/// [iostream.objects.overview]: threads may use these at once, though inline code writes to them.
const STREAMS: [&str; 8] =
    ["3cin", "4cout", "4cerr", "4clog", "4wcin", "5wcout", "5wcerr", "5wclog"];

pub struct Modules {
    list: Vec<Module>,
    /// How many of `list` the trace has.
    recorded: usize,
    loads: u64,
    /// The module that has the runtime.
    program: Range<u64>,
    /// The prebuilt code within the program, in order.
    archives: Vec<Range<u64>>,
    instrumented_libraries: Vec<Range<u64>>,
    /// The C++ library's own variables. Its headers fill caches there in ways that it guarantees to
    /// be safe, and that are not the program's doing.
    exempt: Vec<Span>,
    /// The [`zone`]s that have any of those.
    exempt_zones: u64,
}

impl Modules {
    pub fn list() -> Self {
        let mut list = Vec::from_iter(Image::all().iter().map(Image::module));
        list[0].path = procfs::executable();
        let program = Image::with_runtime().extent();
        let (exempt, loads) = (exempt(&list), loader::loads());
        let archives = libraries::code_in(program.start);
        Self {
            list,
            recorded: 0,
            loads,
            program,
            archives,
            instrumented_libraries: Vec::new(),
            exempt_zones: zones(&exempt),
            exempt,
        }
    }

    #[inline(always)]
    pub fn is_instrumented(&self, Pc(pc): Pc) -> bool {
        self.program.contains(&pc) && (self.archives.is_empty() || !self.is_in_archive(pc))
            || self.instrumented_libraries.iter().any(|library| library.contains(&pc))
    }

    #[inline(never)]
    fn is_in_archive(&self, pc: u64) -> bool {
        let next = self.archives.partition_point(|code| code.end <= pc);
        self.archives.get(next).is_some_and(|code| code.contains(&pc))
    }

    /// The number of the module around `pc`, and the offset there.
    pub fn offset_of(&self, Pc(pc): Pc) -> Option<(usize, u64)> {
        let at = self.list.iter().position(|it| (it.start..it.end).contains(&pc))?;
        Some((at, pc - self.list[at].start))
    }

    /// Whether the file name of the module around `pc` starts like this.
    pub fn is_named(&self, Pc(pc): Pc, start: &[u8]) -> bool {
        self.list
            .iter()
            .any(|it| (it.start..it.end).contains(&pc) && name_of(it).starts_with(start))
    }

    #[inline(always)]
    pub fn is_exempt(&self, span: Span) -> bool {
        self.exempt.iter().any(|exempt| exempt.overlaps(span))
    }

    /// The same for a word, with no search. It may say so of one that is not.
    #[inline(always)]
    pub fn may_be_exempt(&self, address: u64) -> bool {
        self.exempt_zones & zone(address) != 0
    }

    /// Notes that the library around `pc` is instrumented, and gives its memory if it is newly loaded.
    pub fn mark(&mut self, pc: Pc) -> Option<Span> {
        if self.program.contains(&pc.0) {
            return None;
        }
        let known = self.list.len();
        self.refresh();
        let at = self.list.iter().rposition(|module| (module.start..module.end).contains(&pc.0))?;
        let range = self.list[at].start..self.list[at].end;
        if !self.instrumented_libraries.contains(&range) {
            self.instrumented_libraries.push(range.clone());
        }
        (at >= known).then(|| Span::new(range.start, range.end - range.start))
    }

    /// Adds the modules loaded since the last look.
    pub fn refresh(&mut self) {
        let loads = loader::loads();
        if loads != std::mem::replace(&mut self.loads, loads) {
            let mut fresh = Vec::from_iter(Image::all()[1..].iter().map(Image::module));
            fresh.retain(|module| !self.list.contains(module));
            self.exempt.extend(exempt(&fresh));
            self.exempt_zones = zones(&self.exempt);
            self.list.extend(fresh);
        }
    }

    /// Makes them all unrecorded, for a new trace.
    pub fn forget_recorded(&mut self) {
        self.recorded = 0;
    }

    /// Those that the trace has not been given yet.
    pub fn take_unrecorded(&mut self) -> &[Module] {
        let from = std::mem::replace(&mut self.recorded, self.list.len());
        &self.list[from..]
    }
}

fn name_of(module: &Module) -> &[u8] {
    module.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

const ZONE_BYTES: u64 = 2 << 20;

/// A bit for the few megabytes around an address.
#[inline(always)]
fn zone(address: u64) -> u64 {
    1 << (address / ZONE_BYTES % 64)
}

fn zones(spans: &[Span]) -> u64 {
    let addresses =
        |span: &Span| (span.address..span.end()).step_by(ZONE_BYTES as usize).chain([span.end()]);
    spans.iter().flat_map(addresses).fold(0, |all, address| all | zone(address))
}

fn exempt(modules: &[Module]) -> Vec<Span> {
    let mut spans = Vec::new();
    for module in modules {
        let name = name_of(module);
        let (prefix, suffix) = match name {
            _ if name.starts_with(b"libstdc++.so") => ("_ZSt", ""),
            _ if name.starts_with(b"libc++.so") => ("_ZNSt3__1", "E"),
            _ if name.starts_with(b"libc++abi.so") => {
                spans.push(Span::new(module.start, module.end - module.start));
                continue;
            }
            _ => continue,
        };
        // The linker may have moved a stream into the program.
        let symbols =
            STREAMS.iter().flat_map(|stream| CString::new(format!("{prefix}{stream}{suffix}")));
        let moved = symbols
            .map(|symbol| loader::variable(&symbol))
            .filter(|address| !(module.start..module.end).contains(address));
        spans.extend(moved.filter_map(loader::symbol_at).map(|(_, span)| span));
        spans.push(Span::new(module.start, module.end - module.start));
    }
    spans
}
