//! Marks where the code of each prebuilt archive lands in an executable, so that the runtime can treat
//! it as it does a shared library.
//!
//! Linkers lay code out in the order of their inputs. A small object goes on each side of the archive,
//! with a note that gives its own address and the name of what follows.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::arguments::with_values;
use super::cache::{self, Cache};
use super::compiler::Compiler;

const SYSTEM_FOLDERS: [&str; 4] =
    ["/usr/local/lib", "/usr/lib/x86_64-linux-gnu", "/usr/lib64", "/usr/lib"];
/// The C and C++ libraries, which the runtime models. Some of these archives are empty.
const MODELLED: &str = "libc.a libm.a libpthread.a libdl.a librt.a libutil.a libanl.a libatomic.a \
    libgcc.a libgcc_eh.a libstdc++.a libstdc++fs.a libsupc++.a libc++.a libc++abi.a libunwind.a";

/// The arguments with marks around each prebuilt archive, if there is one. `words` has its response
/// files expanded.
pub fn mark(words: &[String], compiler: &Compiler, cache: &Cache) -> Result<Option<Vec<OsString>>> {
    let given = with_values(words)
        .filter_map(|(word, value)| value.filter(|_| word == "-L").or(word.strip_prefix("-L")));
    let folders: Vec<&str> = given.chain(SYSTEM_FOLDERS).collect();
    let (mut marked, mut is_static, mut found) = (Vec::new(), false, false);
    for (word, value) in with_values(words) {
        let library = value.filter(|_| word == "-l").map(|name| format!("-l{name}"));
        let inputs: Vec<&str> = match (word, value) {
            ("-Xlinker", Some(value)) => vec![value],
            (_, Some(_)) => library.as_deref().into_iter().collect(),
            _ => word.strip_prefix("-Wl,").map_or(vec![word], |list| list.split(',').collect()),
        };
        let mut archives = Vec::new();
        for input in inputs {
            is_static = (is_static || input == "-Bstatic") && input != "-Bdynamic";
            archives.extend(archive_named(input, &folders, is_static));
        }
        let name = archives.first().and_then(|first| first.file_name()?.to_str());
        let name = name.filter(|_| archives.iter().all(|archive| is_prebuilt(archive)));
        let own = [word].into_iter().chain(value).map(OsString::from);
        match name {
            Some(name) => {
                marked.extend(["-Xlinker".into(), marker(name, compiler, cache)?.into()]);
                marked.extend(own);
                marked.extend(["-Xlinker".into(), marker("", compiler, cache)?.into()]);
                found = true;
            }
            None => marked.extend(own),
        }
    }
    Ok(found.then_some(marked))
}

/// The archive that the linker will take for an input, if it takes one.
fn archive_named(input: &str, folders: &[&str], is_static: bool) -> Option<PathBuf> {
    let names = match input.strip_prefix("-l") {
        Some(name) => match name.strip_prefix(':') {
            Some(file) => vec![file.to_owned()],
            None if is_static => vec![format!("lib{name}.a")],
            None => vec![format!("lib{name}.so"), format!("lib{name}.a")],
        },
        None => return (input.ends_with(".a") && !input.starts_with('-')).then(|| input.into()),
    };
    let mut candidates = folders
        .iter()
        .flat_map(|folder| names.iter().map(move |name| Path::new(folder).join(name)));
    candidates
        .find(|path| path.exists())
        .filter(|path| path.extension().is_some_and(|it| it == "a"))
}

/// Whether no member is instrumented. A thin archive holds only its members' names, and is not known to be.
fn is_prebuilt(archive: &Path) -> bool {
    const HOOK: &[u8] = b"__tsan_init";
    let Ok(mut file) = File::open(archive) else { return false };
    let mut magic = [0; 8];
    if MODELLED.split_whitespace().any(|name| archive.ends_with(name))
        || file.read_exact(&mut magic).is_err()
        || magic != *b"!<arch>\n"
    {
        return false;
    }
    let mut piece = Vec::new();
    while file.by_ref().take(1 << 20).read_to_end(&mut piece).is_ok_and(|more| more > 0) {
        if piece.windows(HOOK.len()).any(|bytes| bytes == HOOK) {
            return false;
        }
        piece.drain(..piece.len().saturating_sub(HOOK.len()));
    }
    true
}

/// The object that says that `name` starts here. An empty name says that what came before has ended.
fn marker(name: &str, compiler: &Compiler, cache: &Cache) -> Result<PathBuf> {
    let bytes: String = name.bytes().map(|byte| format!("{byte}, ")).collect();
    let source = format!(
        ".text\n.Lhere: int3\n\
         .section .note.c11trace, \"a\", @note\n.balign 4\n\
         .long 4, 2f - 1f, 1\n.asciz \"c11\"\n1: .long .Lhere - .\n.byte {bytes}0\n2: .balign 4\n\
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
