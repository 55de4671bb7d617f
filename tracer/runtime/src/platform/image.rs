//! A loaded ELF module, read from memory: its code, its functions and its dynamic symbols.

use std::ffi::{CStr, CString};
use std::ops::Range;

use c11trace_format::Module;
use libc::{Elf64_Phdr, Elf64_Sym, PF_W, PF_X, PT_DYNAMIC, PT_GNU_EH_FRAME, PT_GNU_RELRO, PT_LOAD};

use super::pointer::Ptr;
use super::region::PAGE;
use super::sys::syscall;
use super::{arch, loader, procfs};

const DT_PLTRELSZ: u64 = 2;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_RELA: u64 = 7;
const DT_RELASZ: u64 = 8;
const DT_FINI: u64 = 13;
const DT_JMPREL: u64 = 23;
const DT_GNU_HASH: u64 = 0x6FFF_FEF5;
const STT_OBJECT: u8 = 1;
const STT_FUNC: u8 = 2;

/// The C and C++ libraries. The runtime replaces the calls by which they synchronise.
const MODELLED: &str = "ld-linux linux-vdso libc.so libm.so libmvec.so libpthread.so libdl.so \
    librt.so libutil.so libanl.so libresolv.so libnss_ libgcc_s.so libstdc++.so libatomic.so \
    libc++.so libc++abi.so libunwind.so";

pub struct Image {
    /// Empty for the program.
    pub path: Vec<u8>,
    bias: u64,
    headers: Vec<Elf64_Phdr>,
}

/// A function in the dynamic symbol table.
pub struct Export {
    name: Ptr,
    pub code: Range<u64>,
}

impl Export {
    pub fn is_named(&self, name: &str) -> bool {
        has_name(self.name, name)
    }

    pub fn starts_with(&self, start: &str) -> bool {
        start.bytes().enumerate().all(|(at, byte)| self.name.add(at).read() == byte)
    }
}

fn has_name(string: Ptr, name: &str) -> bool {
    name.bytes().chain([0]).enumerate().all(|(at, byte)| string.add(at).read() == byte)
}

impl Image {
    /// The program, and then its libraries.
    pub fn all() -> Vec<Self> {
        let mut images = Vec::new();
        loader::each_module(|info, headers| {
            let path = loader::path(info);
            images.push(Self { path, bias: info.dlpi_addr, headers: headers.to_vec() });
        });
        images
    }

    /// The one around an address.
    pub fn around(address: u64) -> Option<Self> {
        Self::all().into_iter().find(|image| image.extent().contains(&address))
    }

    /// The program, unless the runtime was preloaded.
    pub fn with_runtime() -> Self {
        Self::all().into_iter().find(Self::has_runtime).expect("it is loaded")
    }

    /// As a trace has it.
    pub fn module(&self) -> Module {
        const NT_GNU_BUILD_ID: u32 = 3;
        let id = self.notes(*b"GNU\0", NT_GNU_BUILD_ID).first().map(|(id, size)| id.to_vec(*size));
        let (path, Range { start, end }) = (self.path.clone(), self.extent());
        Module { path, build_id: id.unwrap_or_default(), bias: self.bias, start, end }
    }

    /// The contents of its notes that have this owner and kind, with their sizes.
    fn notes(&self, owner: [u8; 4], wanted: u32) -> Vec<(Ptr, usize)> {
        let mut found = Vec::new();
        for segment in self.headers.iter().filter(|header| header.p_type == libc::PT_NOTE) {
            let (mut at, alignment) = (self.bias + segment.p_vaddr, segment.p_align.max(4));
            while at + 12 <= self.bias + segment.p_vaddr + segment.p_memsz {
                let [name_size, size, kind] = self.at::<[u32; 3]>(at).read();
                let contents = (at + 12 + u64::from(name_size)).next_multiple_of(alignment);
                if kind == wanted && self.at::<[u8; 4]>(at + 12).read() == owner {
                    found.push((self.at(contents), size as usize));
                }
                at = (contents + u64::from(size)).next_multiple_of(alignment);
            }
        }
        found
    }

    /// What its tables or its code have at an address.
    pub fn at<T>(&self, address: u64) -> Ptr<T> {
        // SAFETY: the loader has mapped all that a module's tables name.
        unsafe { Ptr::at(address) }
    }

    pub fn name(&self) -> String {
        let path = if self.path.is_empty() { &procfs::executable() } else { &self.path };
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        String::from_utf8_lossy(name).into_owned()
    }

    pub fn is_standard_library(&self) -> bool {
        let name = self.name();
        MODELLED.split_whitespace().any(|start| name.starts_with(start))
    }

    pub fn is_cxx_library(&self) -> bool {
        ["libstdc++.so", "libc++.so"].iter().any(|name| self.name().starts_with(name))
    }

    pub fn has_runtime(&self) -> bool {
        self.extent().contains(&(has_name as *const () as u64))
    }

    pub fn is_instrumented(&self) -> bool {
        self.symbols().any(|(name, _)| has_name(name, "__tsan_init"))
    }

    fn segments(&self, kind: u32, fits: fn(u32) -> bool) -> impl Iterator<Item = Range<u64>> {
        let headers = self.headers.iter().filter(move |it| it.p_type == kind && fits(it.p_flags));
        headers.map(|it| self.bias + it.p_vaddr..self.bias + it.p_vaddr + it.p_memsz)
    }

    /// From its lowest address to its highest.
    pub fn extent(&self) -> Range<u64> {
        self.segments(PT_LOAD, |_| true).reduce(|all, next| all.start..next.end).unwrap_or(0..0)
    }

    pub fn code(&self) -> impl Iterator<Item = Range<u64>> {
        self.segments(PT_LOAD, |flags| flags & PF_X != 0)
    }

    /// What nothing writes once the module is loaded.
    pub fn constants(&self) -> Vec<Range<u64>> {
        let relocated = self.segments(PT_GNU_RELRO, |_| true);
        self.segments(PT_LOAD, |flags| flags & PF_W == 0).chain(relocated).collect()
    }

    /// Where its linkage tables and other relocated constants hold one of these addresses, which are in order.
    pub fn slots_with(&self, addresses: &[u64]) -> Vec<u64> {
        let relocated = self.segments(PT_GNU_RELRO, |_| true);
        let slots = relocated.flat_map(|it| (it.start.next_multiple_of(8)..it.end & !7).step_by(8));
        slots.filter(|&slot| addresses.binary_search(&self.at(slot).read()).is_ok()).collect()
    }

    /// A value in the dynamic section.
    fn dynamic(&self, tag: u64) -> Option<u64> {
        let entries = self.segments(PT_DYNAMIC, |_| true).next()?.step_by(16);
        let entries = entries.map(|address| self.at::<[u64; 2]>(address).read());
        Some(entries.take_while(|entry| entry[0] != 0).find(|entry| entry[0] == tag)?[1])
    }

    /// A table that the dynamic section names. The loader has added the bias, if it could write there.
    fn table<T>(&self, tag: u64) -> Option<Ptr<T>> {
        let address = self.dynamic(tag)?;
        Some(self.at(if address < self.bias { address + self.bias } else { address }))
    }

    /// The relocations of one table that fill in a function's address: each slot, and the function's name.
    fn bindings(&self, table: u64, size: u64) -> Option<Vec<(u64, CString)>> {
        let (names, symbols) = (self.table::<u8>(DT_STRTAB)?, self.table::<Elf64_Sym>(DT_SYMTAB)?);
        let count = self.dynamic(size)? as usize / size_of::<[u64; 3]>();
        let binding = |[offset, info, addend]: [u64; 3]| {
            let symbol = symbols.add((info >> 32) as usize).read();
            (arch::BINDINGS.contains(&(info as u32))
                && symbol.st_info & 15 != STT_OBJECT
                && addend == 0)
                .then_some(())?;
            Some((
                self.bias + offset,
                CString::new(names.add(symbol.st_name as usize).c_bytes()).ok()?,
            ))
        };
        Some(self.table::<[u64; 3]>(table)?.to_vec(count).into_iter().filter_map(binding).collect())
    }

    /// Does now what lazy binding would do for its calls to itself and to the runtime. A call to another
    /// library may be for an older version of its function, and is left to the loader.
    pub fn bind_calls(&self, runtime: &Range<u64>) {
        let (constants, own) = (self.constants(), self.extent());
        for (slot, name) in self.bindings(DT_JMPREL, DT_PLTRELSZ).unwrap_or_default() {
            if !constants.iter().any(|it| it.contains(&slot)) {
                let function = loader::variable(&name);
                if own.contains(&function) || runtime.contains(&function) {
                    self.at(slot).write(function);
                }
            }
        }
    }

    /// For the preloaded runtime, has its calls go past the `host`. One that is not position-independent
    /// stands in for each function whose address it takes.
    pub fn bind_past(&self, host: &Range<u64>) {
        let tables = [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)];
        for (slot, name) in tables.into_iter().flat_map(|it| self.bindings(it.0, it.1)).flatten() {
            if host.contains(&self.at(slot).read())
                && let function @ 1.. = loader::next_definition(&name)
            {
                self.at(slot).write(function);
            }
        }
    }

    /// Replaces functions that it has imported. `stand_in` is given the name and the address of each.
    pub fn rebind(&self, mut stand_in: impl FnMut(&CStr, u64) -> Option<u64>) {
        let protect = |rights: i32| {
            for pages in self
                .segments(PT_GNU_RELRO, |_| true)
                .map(|it| it.start / PAGE * PAGE..it.end / PAGE * PAGE)
            {
                syscall!(unsafe direct SYS_mprotect, pages.start, pages.end - pages.start, rights);
            }
        };
        protect(libc::PROT_READ | libc::PROT_WRITE);
        let tables = [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)];
        for (slot, name) in tables.into_iter().flat_map(|it| self.bindings(it.0, it.1)).flatten() {
            if self.segments(PT_LOAD, |flags| flags & PF_W != 0).any(|it| it.contains(&slot)) {
                stand_in(&name, self.at(slot).read()).inspect(|&other| self.at(slot).write(other));
            }
        }
        protect(libc::PROT_READ);
    }

    /// Only a hash table says how many symbols there are.
    fn symbol_count(&self) -> Option<usize> {
        let Some(table) = self.table::<u32>(DT_GNU_HASH) else {
            return Some(self.table::<u32>(DT_HASH)?.add(1).read() as usize);
        };
        let [buckets, first, filter_words] = [0, 1, 2].map(|at| table.add(at).read() as usize);
        let bucket = table.add(4 + 2 * filter_words);
        let last_chain = (0..buckets).map(|at| bucket.add(at).read() as usize).max()?;
        if last_chain < first {
            return Some(first);
        }
        let ends_chain = |symbol: &usize| bucket.add(buckets + symbol - first).read() & 1 != 0;
        (last_chain..).find(ends_chain).map(|last| last + 1)
    }

    fn symbols(&self) -> impl Iterator<Item = (Ptr, Elf64_Sym)> {
        let names = self.table::<u8>(DT_STRTAB).unwrap_or_default();
        let symbols = self.table::<Elf64_Sym>(DT_SYMTAB).unwrap_or_default();
        (0..self.symbol_count().unwrap_or(0))
            .map(move |at| symbols.add(at).read())
            .map(move |symbol| (names.add(symbol.st_name as usize), symbol))
    }

    /// The archives that were linked into it, by the driver's notes. Each has its code in a few runs of pages.
    pub fn archives(&self) -> Vec<(String, Vec<Range<u64>>)> {
        const SECTIONS: usize = 3;
        let marks: Vec<([u64; SECTIONS], String)> = (self.notes(*b"c11\0", 1).into_iter())
            .map(|(note, _)| {
                let place = |at| note.cast::<i32>().add(at);
                let place = |at| place(at).address().wrapping_add_signed(place(at).read().into());
                (std::array::from_fn(place), note.add(4 * SECTIONS).text())
            })
            .collect();
        let archives = marks.as_chunks().0.iter().map(|[(starts, name), (ends, _)]| {
            let mut runs: Vec<_> =
                starts.iter().zip(ends).map(|(&start, &end)| start..end).collect();
            runs.retain(|run| !run.is_empty());
            runs.dedup();
            (name.clone(), runs)
        });
        archives.filter(|(_, runs)| !runs.is_empty()).collect()
    }

    pub fn exports(&self) -> impl Iterator<Item = Export> {
        let defined =
            self.symbols().filter(|(_, it)| it.st_info & 15 == STT_FUNC && it.st_shndx != 0);
        defined.map(|(name, symbol)| {
            let start = self.bias + symbol.st_value;
            Export { name, code: start..start + symbol.st_size }
        })
    }

    /// Reads the search table of `.eh_frame_hdr`, in the one encoding that linkers write.
    pub fn function_around(&self, address: u64) -> Option<Range<u64>> {
        const USUAL_ENCODINGS: [u8; 4] = [1, 0x1B, 0x03, 0x3B];
        let header = self.segments(PT_GNU_EH_FRAME, |_| true).next()?.start;
        (self.at::<[u8; 4]>(header).read() == USUAL_ENCODINGS).then_some(())?;
        let count = self.at::<u32>(header + 8).read() as usize;
        // SAFETY: the loader has mapped the table, which is aligned and constant.
        let table =
            unsafe { std::slice::from_raw_parts(self.at::<[i32; 2]>(header + 12).raw(), count) };
        let place = |offset: i32| header.wrapping_add_signed(offset.into());
        let later = table.partition_point(|row| place(row[0]) <= address);
        let [start, entry] = table[later.checked_sub(1)?].map(place);
        // After an entry's length and parent come its function's start and size.
        let [relative, size] = self.at::<[i32; 2]>(entry + 8).read();
        let agrees = (entry + 8).wrapping_add_signed(relative.into()) == start;
        Some(start..start.wrapping_add_signed(size.into()))
            .filter(|it| agrees && it.contains(&address))
    }
}

/// Calls one of the loader's functions so that it takes the library around `caller` for its caller. The
/// call returns by way of that library's `_fini`, which has no unwind tables to mislead a backtrace.
pub fn call_from(caller: u64, function: loader::Open, arguments @ [a, b, c]: [u64; 3]) -> u64 {
    let library = Image::around(caller).filter(|image| !image.path.is_empty());
    // SAFETY: it has that type, and the loader catches what a constructor throws.
    let call = |code| unsafe { arch::call_by_way_of(code, function as usize, arguments) };
    library.and_then(|it| it.table(DT_FINI)).and_then(call).unwrap_or_else(|| function(a, b, c))
}
