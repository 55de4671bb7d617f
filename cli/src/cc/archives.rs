//! Marks where the code of each archive lands in an executable. The runtime treats one that calls no hook
//! as it does a shared library. An object that was not instrumented is marked too, as it rules out a proof.
//!
//! Linkers lay code out in the order of their inputs. A small object goes on each side of whatever may be an
//! archive, so it does not matter how the linker finds that. It starts a new page, and has a note that
//! gives its own address and the name of what follows.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use c11trace_format::MappedFile;

use super::arguments::with_values;
use super::cache::{self, Cache};
use super::compiler::Compiler;

/// The C and C++ libraries, which the runtime models.
const MODELLED: &str = "libc.a libm.a libpthread.a libdl.a librt.a libutil.a libanl.a libatomic.a \
    libgcc.a libgcc_s.a libgcc_eh.a libstdc++.a libstdc++fs.a libsupc++.a libc++.a libc++abi.a libunwind.a";
/// GNU linkers gather each of these apart. The runtime counts on there being three.
const SECTIONS: [&str; 3] = [".text", ".text.unlikely", ".text.hot"];
/// The linker's options whose values may look like inputs.
const NAMING_FILES: [&str; 7] =
    ["-o", "-T", "--script", "--version-script", "--dynamic-list", "--exclude-libs", "-soname"];

/// The arguments with marks around each that may name an archive, if there is one. `words` has its response
/// files expanded.
pub fn mark(words: &[String], compiler: &Compiler, cache: &Cache) -> Result<Option<Vec<OsString>>> {
    let (mut marked, mut found, mut previous) = (Vec::<OsString>::new(), false, "");
    let mut add = |own: &[&str], name: Option<String>| -> Result<()> {
        let mark = |name| {
            Ok::<_, anyhow::Error>(["-Xlinker".into(), marker(name, compiler, cache)?.into()])
        };
        marked.extend(name.as_deref().map(mark).transpose()?.into_iter().flatten());
        marked.extend(own.iter().map(OsString::from));
        marked.extend(name.as_ref().map(|_| mark("")).transpose()?.into_iter().flatten());
        found |= name.is_some();
        Ok(())
    };
    let mut arguments = with_values(words).flat_map(for_linker).peekable();
    while let Some(argument) = arguments.next() {
        match argument {
            Argument::Linker(option @ ("-l" | "--library")) => {
                let value = arguments.next_if(|it| matches!(it, Argument::Linker(_)));
                let value = if let Some(Argument::Linker(value)) = value { value } else { "" };
                add(&["-Xlinker", option, "-Xlinker", value], library_name(value))?
            }
            Argument::Linker(item) => {
                let is_value = NAMING_FILES.contains(&std::mem::replace(&mut previous, item));
                add(&["-Xlinker", item], archive_name(item).filter(|_| !is_value))?
            }
            Argument::Driver("-l", Some(value)) => add(&["-l", value], library_name(value))?,
            Argument::Driver(option, Some(value)) => add(&[option, value], None)?,
            Argument::Driver(word, None) => add(&[word], archive_name(word))?,
        }
    }
    Ok(found.then_some(marked))
}

enum Argument<'a> {
    Driver(&'a str, Option<&'a str>),
    /// One that the compiler hands on as it is.
    Linker(&'a str),
}

fn for_linker<'a>((word, value): (&'a str, Option<&'a str>)) -> Vec<Argument<'a>> {
    match (word, value, word.strip_prefix("-Wl,")) {
        ("-Xlinker", Some(value), _) => vec![Argument::Linker(value)],
        (_, None, Some(list)) => list.split(',').map(Argument::Linker).collect(),
        _ => vec![Argument::Driver(word, value)],
    }
}

/// What to call the archive that an argument may bring in.
fn archive_name(argument: &str) -> Option<String> {
    let library = argument.strip_prefix("-l").filter(|_| !argument.starts_with("-library"));
    if let Some(library) = library.or(argument.strip_prefix("--library=")) {
        return library_name(library);
    }
    let path = Path::new(argument.strip_prefix('@').unwrap_or(argument));
    let name =
        path.file_name()?.to_str().filter(|_| !argument.starts_with('-') && path.is_file())?;
    let mut magic = [0; 8];
    File::open(path).ok()?.read_exact(&mut magic).ok()?;
    // A list of arguments, or a linker script in a library's place, may name archives.
    let is_list = argument.starts_with('@')
        || (!magic.starts_with(b"\x7fELF")
            && [".a", ".so", ".ld"].iter().any(|it| name.ends_with(it)));
    if is_uninstrumented_object(path) {
        return Some(format!("{}.o", name.trim_end_matches(".o")));
    }
    let is_archive = [b"!<arch>\n", b"!<thin>\n"].contains(&&magic) && !name.ends_with(".rlib");
    (is_archive || is_list).then(|| name.to_owned()).filter(|name| !is_modelled(name))
}

/// Every object that the compilers instrument calls `__tsan_init`.
fn is_uninstrumented_object(path: &Path) -> bool {
    const RELOCATABLE: &[u8] = &[1, 0];
    let bytes = MappedFile::open(path);
    let is_object =
        |bytes: &[u8]| bytes.starts_with(b"\x7fELF") && bytes.get(16..18) == Some(RELOCATABLE);
    bytes.is_ok_and(|bytes| is_object(&bytes) && memchr::memmem::find(&bytes, b"__tsan_").is_none())
}

/// The same for the value of `-l`.
fn library_name(library: &str) -> Option<String> {
    let name = library.strip_prefix(':').map_or_else(|| format!("lib{library}.a"), str::to_owned);
    Some(name).filter(|name| !is_modelled(name))
}

fn is_modelled(name: &str) -> bool {
    MODELLED.split_whitespace().any(|listed| listed == name)
}

/// The object that says that `name` starts here. An empty name says that what came before has ended.
fn marker(name: &str, compiler: &Compiler, cache: &Cache) -> Result<PathBuf> {
    let bytes: String = name.bytes().map(|byte| format!("{byte}, ")).collect();
    let places = SECTIONS
        .map(|it| format!(".section {it}, \"ax\", @progbits\n.balign 4096\n.L{it}:\n"))
        .concat();
    let offsets = SECTIONS.map(|it| format!(".long .L{it} - .\n")).concat();
    let source = format!(
        "{places}.section .note.c11trace, \"a\", @note\n.balign 4\n\
         .long 4, 2f - 1f, 1\n.asciz \"c11\"\n1: {offsets}.byte {bytes}0\n2: .balign 4\n\
         .section .note.GNU-stack, \"\", @progbits\n"
    );
    let folder = cache.entry("archive-mark", &source, |folder| {
        cache::unpack(folder, &[("mark.s", source.as_bytes())])?;
        let mut assemble = compiler.command();
        assemble.arg("-c").arg(folder.join("mark.s")).arg("-o").arg(folder.join("mark.o"));
        let done = assemble.output().context("cannot run the assembler")?;
        ensure!(
            done.status.success(),
            "cannot assemble: {}",
            String::from_utf8_lossy(&done.stderr)
        );
        Ok(())
    })?;
    Ok(folder.join("mark.o"))
}
