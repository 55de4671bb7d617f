//! The symbol tables and DWARF of one executable or shared library.

use std::cell::OnceCell;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use addr2line::Context;
use c11trace_format::{CodeNote, MappedFile};
use cpp_demangle::DemangleOptions;
use gimli::{Dwarf, LittleEndian, SectionId};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SymbolKind};
use rustc_hash::FxHashMap;

use super::heap_types::{self, Clues};
use super::hooks::{self, Hook};
use super::types::{MemberPath, Types};
use super::{Reader, debug_file, rust};
use crate::names::abridged;

const MOST_SECTION_BYTES: u64 = 2 << 30;
/// Template arguments can make a name far longer than anyone reads.
const MOST_NAME_BYTES: usize = 1000;

struct Symbol {
    address: u64,
    size: u64,
    name: Box<str>,
}

/// A file whose build id is the one in the trace.
pub struct Binary {
    /// When it was built.
    pub modified: Option<SystemTime>,
    /// Whether its symbol table was removed, and no file was found that has it.
    pub stripped: bool,
    bytes: MappedFile,
    dwarf: Arc<Dwarf<Reader>>,
    lines: Option<Context<Reader>>,
    /// Indexed when a variable is first asked for, since that reads all of the DWARF.
    types: OnceCell<Types>,
    fields: FxHashMap<Clues, Option<(String, u64)>>,
    hooks: OnceCell<Vec<(u64, Hook)>>,
    /// The file with the symbol table, if that is another.
    separate: Option<MappedFile>,
    functions: Vec<Symbol>,
    variables: Vec<Symbol>,
}

impl Binary {
    /// Opens a file that must have this build id, or says in a clause why that cannot be trusted.
    /// `search` allows a separate debug file to stand in for what it lacks.
    pub fn open(path: &Path, build_id: &[u8], search: bool) -> Result<Self, &'static str> {
        if build_id.is_empty() {
            return Err("has no build id; link it with -Wl,--build-id");
        }
        let filed = || search.then(|| debug_file::by_build_id(build_id)).flatten();
        let own = if path.exists() { debug_file::open(path, build_id) } else { Err("is gone") };
        let modified = path.metadata().and_then(|about| about.modified()).ok();
        let (bytes, modified) = match own {
            Ok(bytes) => (bytes, modified),
            Err(why) => (filed().ok_or(why)?, None),
        };
        let file = object::File::parse(&*bytes).map_err(|_| "cannot be read")?;
        let lacking = search && file.section_by_name(".debug_info").is_none();
        let separate =
            lacking.then(|| filed().or_else(|| debug_file::by_link(path, &file, build_id)));
        let separate_bytes = separate.flatten();
        let separate = separate_bytes.as_ref().and_then(|bytes| object::File::parse(&**bytes).ok());
        let debug = separate.as_ref().unwrap_or(&file);

        let mut dwarf = load(debug);
        if let Some(bytes) = debug_file::supplement(debug)
            && let Ok(supplement) = object::File::parse(&*bytes)
        {
            dwarf.set_sup(load(&supplement));
        }
        let dwarf = Arc::new(dwarf);
        let named = if debug.symbol_table().is_some() { debug } else { &file };
        Ok(Self {
            modified,
            stripped: named.symbol_table().is_none(),
            lines: Context::from_arc_dwarf(Arc::clone(&dwarf)).ok(),
            dwarf,
            types: OnceCell::new(),
            fields: FxHashMap::default(),
            functions: symbols(named, SymbolKind::Text),
            variables: symbols(named, SymbolKind::Data),
            hooks: OnceCell::new(),
            separate: separate_bytes,
            bytes,
        })
    }

    /// The function whose direct call returns to an address.
    pub fn callee(&self, returns_to: u64) -> Option<String> {
        const CALL: u8 = 0xE8;
        let (file, start) = (object::File::parse(&*self.bytes).ok()?, returns_to.checked_sub(5)?);
        let code = file.segments().find_map(|it| it.data_range(start, 5).ok().flatten())?;
        let offset = i32::from_le_bytes(code.strip_prefix(&[CALL])?.try_into().ok()?);
        let callee = holding(&self.functions, returns_to.wrapping_add_signed(offset.into()))?;
        Some(demangle(&callee.name))
    }

    /// The calls of hooks, in order of the address that each returns to.
    pub fn hooks(&self) -> &[(u64, Hook)] {
        self.hooks.get_or_init(|| self.calls(Hook::named))
    }

    /// The calls of the functions that `kind` knows by their symbols.
    pub fn calls<T: Copy + Ord>(&self, kind: impl Fn(&str) -> Option<T>) -> Vec<(u64, T)> {
        let [own, named] = [&self.bytes, self.separate.as_ref().unwrap_or(&self.bytes)];
        let files = object::File::parse(&**own).ok().zip(object::File::parse(&**named).ok());
        files.map(|(own, named)| hooks::calls(&own, &named, kind)).unwrap_or_default()
    }

    /// The symbol of the function around an address.
    pub fn function(&self, address: u64) -> Option<&str> {
        Some(&holding(&self.functions, address)?.name)
    }

    pub fn hook(&self, returns_to: u64) -> Option<Hook> {
        Some(self.hooks()[self.hooks().binary_search_by_key(&returns_to, |it| it.0).ok()?].1)
    }

    /// clang and gcc each give a coroutine's body a function of its own.
    pub fn has_coroutine(&self, function: &str) -> bool {
        let is_body =
            |it: &&Symbol| it.name.ends_with(".resume") || it.name.ends_with(".Frame.actor");
        self.functions.iter().filter(is_body).any(|it| demangle(&it.name) == function)
    }

    /// The calls inlined at an address, then the function that holds them. Never empty.
    pub fn code(&self, address: u64) -> Vec<CodeNote> {
        let mut notes = Vec::new();
        let frames = self.lines.as_ref().map(|lines| lines.find_frames(address).skip_all_loads());
        if let Some(Ok(mut frames)) = frames {
            while let Ok(Some(frame)) = frames.next() {
                let name = frame.function.as_ref().and_then(|name| name.raw_name().ok());
                let place = frame.location.as_ref();
                notes.push(CodeNote {
                    function: name.map(|name| demangle(&name)).unwrap_or_default(),
                    file: place.and_then(|place| place.file).map(tidy).unwrap_or_default(),
                    line: place.and_then(|place| place.line).unwrap_or(0),
                    column: place.and_then(|place| place.column).unwrap_or(0),
                });
            }
        }
        if notes.is_empty() {
            notes.push(CodeNote::default());
        }
        // gcc's DWARF gives a local function no linkage name, and so a lambda only `operator()`.
        if let (Some(outer), Some(symbol)) = (notes.last_mut(), holding(&self.functions, address))
            && (outer.function.is_empty() || symbol.name.starts_with("_Z"))
        {
            outer.function = demangle(&symbol.name);
        }
        notes
    }

    /// The name, address and size of the variable that holds an address.
    pub fn variable(&self, address: u64) -> Option<(String, u64, u64)> {
        let symbol = holding(&self.variables, address)?;
        Some((variable_name(&symbol.name), symbol.address, symbol.size))
    }

    /// The part of the variable at `address` that holds `size` bytes from `offset`.
    pub fn member(&self, address: u64, offset: u64, size: u64) -> Option<MemberPath> {
        self.types().in_variable(address, offset, size)
    }

    /// The field of a heap block that the clues point to, and the offset within it.
    pub fn field(&mut self, clues: &Clues) -> Option<(String, u64)> {
        if !self.fields.contains_key(clues) {
            self.fields.insert(clues.clone(), heap_types::field(self.types(), clues));
        }
        self.fields[clues].clone()
    }

    fn types(&self) -> &Types {
        self.types.get_or_init(|| Types::index(Arc::clone(&self.dwarf)))
    }
}

fn load(file: &object::File<'_>) -> Dwarf<Reader> {
    let Ok(dwarf) = Dwarf::load(|id| Ok::<_, std::convert::Infallible>(section(file, id)));
    dwarf
}

fn section(file: &object::File<'_>, id: SectionId) -> Reader {
    let needed = !matches!(id, SectionId::DebugLoc | SectionId::DebugLocLists);
    let data = file.section_by_name(id.name()).filter(|_| needed).and_then(|section| {
        let data = section.compressed_data().ok()?;
        (data.uncompressed_size <= MOST_SECTION_BYTES).then(|| data.decompress().ok())?
    });
    Reader::new(Arc::from(data.unwrap_or_default()), LittleEndian)
}

fn symbols(file: &object::File<'_>, kind: SymbolKind) -> Vec<Symbol> {
    let all = file.symbols().chain(file.dynamic_symbols());
    let mut symbols: Vec<Symbol> = all
        .filter(|symbol| symbol.kind() == kind && symbol.is_definition() && symbol.size() > 0)
        .filter_map(|symbol| {
            let name = symbol.name().ok()?.into();
            Some(Symbol { address: symbol.address(), size: symbol.size(), name })
        })
        .collect();
    // Of several names for one address, the shortest is the public one.
    symbols.sort_by_key(|symbol| (symbol.address, symbol.name.len()));
    symbols.dedup_by_key(|symbol| symbol.address);
    symbols
}

fn holding(symbols: &[Symbol], address: u64) -> Option<&Symbol> {
    let before = &symbols[..symbols.partition_point(|symbol| symbol.address <= address)];
    before.last().filter(|symbol| address - symbol.address < symbol.size)
}

/// In C, clang calls a function's static variable `function.variable`, and gcc `variable.1`.
fn variable_name(symbol: &str) -> String {
    let is_mark = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_digit())
            || matches!(part, "" | "llvm" | "lto_priv" | "__uniq")
    };
    match symbol.split('.').take(2).collect::<Vec<_>>()[..] {
        [function, variable]
            if !function.is_empty()
                && !symbol.starts_with("_Z")
                && !symbol.starts_with("_R")
                && !is_mark(variable) =>
        {
            format!("{function}::{variable}")
        }
        _ => demangle(symbol),
    }
}

/// gcc names a coroutine's body after its parameter, a frame whose type has the coroutine's own symbol in its name.
fn coroutine_of(symbol: &str) -> Option<&str> {
    const FRAME: &str = ".Frame";
    let (head, _) = symbol.split_once(FRAME)?;
    let is_start = |&at: &usize| head[..at].ends_with(&(head.len() - at + FRAME.len()).to_string());
    Some(&head[head.rmatch_indices("_Z").map(|it| it.0).find(is_start)?..])
}

fn demangle(name: &str) -> String {
    let rust = rust::demangle(name);
    let name = coroutine_of(name).unwrap_or(name);
    // What follows is a version, or the compiler's mark on a clone or a static local.
    let name = name.split(['.', '@']).next().filter(|head| !head.is_empty()).unwrap_or(name);
    let options = DemangleOptions::new().no_params().no_return_type();
    let symbol = name.starts_with("_Z").then(|| cpp_demangle::Symbol::new(name).ok()).flatten();
    let demangled = rust.or_else(|| symbol?.demangle_with_options(&options).ok());
    let name = demangled.as_deref().unwrap_or(name);
    // The end of a name tells the most, so its template arguments go first.
    let name = if name.len() > MOST_NAME_BYTES { &abridged(name, 24) } else { name };
    name.char_indices().take_while(|(at, _)| *at < MOST_NAME_BYTES).map(|(_, c)| c).collect()
}

/// Takes `.` and `..` out of a path.
fn tidy(path: &str) -> String {
    let mut tidied = PathBuf::new();
    for part in Path::new(path).components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if tidied.file_name().is_some() => drop(tidied.pop()),
            part => tidied.push(part),
        }
    }
    tidied.to_string_lossy().into_owned()
}
