//! Turns addresses into functions, lines, variables and excerpts.
//!
//! The answers come from the trace's notes, or else from a file with the trace's build id, and
//! never from another build. Source files are opened only at paths that such a file names.

mod binary;
mod census;
mod debug_file;
mod heap_types;
mod hooks;
mod members;
mod resolver;
mod rust;
mod source;
mod standard;
mod tokens;
mod types;
mod wrappers;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use c11trace_format::{Module, Pc, Trace};
use rustc_hash::FxHashMap;

use self::binary::Binary;
pub(crate) use self::heap_types::{Clues, allocated_type};
pub use self::hooks::Hook;
pub(crate) use self::hooks::is_own;
pub(crate) use self::resolver::{Resolver, clipped};
use self::source::Source;
pub(crate) use self::tokens::{is_word, tokens};
use crate::report::Stack;

type Reader = gimli::EndianArcSlice<gimli::LittleEndian>;

/// Where the program asks for an atomic operation.
#[derive(Clone, Debug)]
pub struct AtomicSite {
    /// How many return addresses lead from it out of the standard library and any wrappers.
    pub depth: usize,
    /// Their frames.
    pub stack: Stack,
    /// What it does, if that is known.
    pub hook: Option<Hook>,
}

/// Keeps programs and sources open from one trace to the next, so that DWARF is parsed once.
#[derive(Default)]
pub struct Symbolizer {
    /// By real path and build id, so that no spelling of a path loads a file twice.
    binaries: FxHashMap<(PathBuf, Vec<u8>), Result<Binary, &'static str>>,
    sources: FxHashMap<String, Option<Source>>,
}

impl Symbolizer {
    /// The frames of return addresses from this trace, innermost first.
    pub fn stack(&mut self, trace: &Trace<'_>, pcs: &[Pc]) -> Stack {
        Resolver::new(trace, self).stack(pcs)
    }

    /// The site of the atomic operation or fence with these return addresses, unless it is a library's.
    pub fn atomic_site(&mut self, trace: &Trace<'_>, pcs: &[Pc]) -> Option<AtomicSite> {
        let mut resolver = Resolver::new(trace, self);
        let depth = (1..=pcs.len()).find(|&depth| resolver.call_site(&pcs[..depth]).is_some())?;
        let (stack, hook) = (resolver.atomic_stack(&pcs[..depth]), resolver.hook(pcs[0]));
        // With no hook it may be an intercepted function's access, or the call may be by a register.
        let is_intercepted = hook.is_none() && resolver.callee(pcs[0]).is_some();
        (hooks::is_own(&stack) && !is_intercepted).then_some(AtomicSite { depth, stack, hook })
    }

    fn binary(&mut self, module: &Module) -> Result<&mut Binary, &'static str> {
        let path = Path::new(OsStr::from_bytes(&module.path));
        let real = path.canonicalize().unwrap_or_default();
        // The frames of the standard library are folded, so its debug files would only cost time.
        let search = !standard::is_standard_module(&resolver::file_name(module));
        let known = self.binaries.entry((real, module.build_id.clone()));
        let known = known.or_insert_with_key(|(path, id)| Binary::open(path, id, search));
        known.as_mut().map_err(|why| *why)
    }

    fn source(&mut self, path: &str) -> Option<&Source> {
        self.sources.entry(path.to_owned()).or_insert_with(|| Source::read(path)).as_ref()
    }
}
