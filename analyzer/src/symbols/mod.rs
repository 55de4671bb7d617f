//! Turns addresses into functions, lines, variables and excerpts.
//!
//! The answers come from the trace's notes, or else from a file with the trace's build id, and
//! never from another build. Source files are opened only at paths that such a file names.

mod binary;
mod debug_file;
mod heap_types;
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
pub(crate) use self::heap_types::Clues;
pub(crate) use self::resolver::{Resolver, clipped};
use self::source::Source;
pub(crate) use self::tokens::{is_word, tokens};
use crate::report::Stack;

type Reader = gimli::EndianArcSlice<gimli::LittleEndian>;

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

    /// For the stack of an atomic operation: how many of its addresses lead out of the standard
    /// library and any wrappers, and their frames. Nothing if no code of the user's is among them.
    pub fn call_site(&mut self, trace: &Trace<'_>, pcs: &[Pc]) -> Option<(usize, Stack)> {
        let mut resolver = Resolver::new(trace, self);
        let depth = (1..=pcs.len()).find(|&depth| resolver.call_site(&pcs[..depth]).is_some())?;
        Some((depth, resolver.atomic_stack(&pcs[..depth])))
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
