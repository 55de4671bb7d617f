//! What is made once for each toolchain and kept in the cache: the back end, the instrumented
//! standard library, the test harness and the panic hook.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use object::read::archive::ArchiveFile;
use object::{Object, ObjectSection};
use rayon::prelude::*;

use super::output_of;
use super::toolchain::{Toolchain, rustc};
use crate::cc::{Cache, unpack};

/// How the processes under cargo find the kit.
const VARIABLE: &str = "C11TRACE_RUST_KIT";
const BACK_END: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rust.o"));
const SUPPORT: [(&str, &[u8]); 2] = [
    ("harness.rs", include_bytes!("../support/harness.rs")),
    ("panics.rs", include_bytes!("../support/panics.rs")),
];

/// What the pass expects of `plugin.cpp`, and gets from `llvm-pass/src/ir/utilities.rs` here.
const UTILITIES: [&str; 5] =
    ["underlying_object", "may_escape", "insert_if", "add_constructor", "defined_in_executable"];

/// Crates of the sysroot that are left as they are: arithmetic that the code generator calls, and
/// what no instrumented program runs.
const LEFT_ALONE: [&str; 5] =
    ["compiler_builtins", "profiler_builtins", "proc_macro", "test", "getopts"];

const BITCODE_MAGIC: &[u8] = b"BC\xC0\xDE";

/// A filled entry of the cache.
pub struct Kit(PathBuf);

impl Kit {
    /// The kit for the current toolchain, which is made if the cache has none.
    pub fn obtain() -> Result<Self> {
        let toolchain = Toolchain::find()?;
        let key = (&toolchain, env!("RUST_DIGEST"), SUPPORT);
        let entry = Cache::open()?.entry("rust", key, |folder| {
            let kit = Self(folder.into());
            kit.link_back_end(&toolchain)?;
            eprintln!("{:>12} the standard library of {}, once", "Preparing", toolchain.name());
            kit.compile_support().with_context(|| {
                format!("c11trace's test harness does not compile with {}", toolchain.name())
            })?;
            kit.instrument_standard_library(&toolchain)
        });
        entry.map(Self)
    }

    /// The kit that was given to this process.
    pub fn inherited() -> Result<Self> {
        let folder = std::env::var_os(VARIABLE);
        Ok(Self(folder.context("only `cargo c11trace` is meant to run this")?.into()))
    }

    pub fn pass_on(&self, command: &mut Command) {
        command.env(VARIABLE, &self.0);
    }

    /// Changes whenever what was built with another kit or runtime has to be built again.
    pub fn stamp(&self) -> String {
        format!("{} {}\n", self.0.file_name().unwrap_or_default().display(), env!("RUNTIME_DIGEST"))
    }

    pub fn harness(&self) -> PathBuf {
        self.0.join("libc11trace_harness.rlib")
    }

    pub fn panic_hook(&self) -> PathBuf {
        self.0.join("c11trace_panics.o")
    }

    /// The instrumented form of an rlib of the sysroot, if it has one.
    pub fn twin(&self, rlib: &Path) -> Option<PathBuf> {
        Some(self.0.join("std").join(rlib.file_name()?)).filter(|twin| twin.is_file())
    }

    /// Replaces each member of an rlib that is bitcode by instrumented code.
    pub fn instrument_rlib(&self, rlib: &Path, is_release: bool) -> Result<()> {
        let bitcode =
            |member: &[u8]| Ok(member.starts_with(BITCODE_MAGIC).then(|| member.to_vec()));
        self.instrument_members(rlib, rlib, ["raw", profile(is_release)], bitcode)
    }

    /// Writes `object` and gives true, if `input` is bitcode.
    pub fn instrument_file(&self, input: &Path, object: &Path, is_release: bool) -> Result<bool> {
        let is_bitcode = fs::read(input).is_ok_and(|bytes| bytes.starts_with(BITCODE_MAGIC));
        if is_bitcode {
            self.run_back_end(["raw", profile(is_release)], input, object)?;
        }
        Ok(is_bitcode)
    }

    fn run_back_end(&self, mode: [&str; 2], bitcode: &Path, object: &Path) -> Result<()> {
        let mut command = Command::new(self.0.join("back-end"));
        let status = command.args(mode).args([bitcode, object]).stdin(Stdio::null()).status();
        let status = status.context("cannot run c11trace's back end for Rust")?;
        let name = object.file_name().unwrap_or_default().display();
        ensure!(status.success(), "cannot instrument {name} ({status})");
        Ok(())
    }

    /// Puts an object into the archive `into` for each member of `rlib` that has bitcode.
    fn instrument_members(
        &self,
        rlib: &Path,
        into: &Path,
        mode: [&str; 2],
        bitcode: impl Fn(&[u8]) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let bytes = fs::read(rlib).with_context(|| format!("cannot read {}", rlib.display()))?;
        let scratch = tempfile::tempdir_in(into.parent().unwrap_or(Path::new(".")))?;
        let (input, mut objects) = (scratch.path().join("input.bc"), Vec::new());
        for member in ArchiveFile::parse(&*bytes)?.members() {
            let member = member?;
            let name = String::from_utf8_lossy(member.name());
            if name.ends_with(".rcgu.o")
                && let Some(bitcode) = bitcode(member.data(&*bytes)?)?
            {
                let object = scratch.path().join(name.replace('/', "_"));
                fs::write(&input, bitcode)?;
                self.run_back_end(mode, &input, &object)?;
                objects.push(object);
            }
        }
        output_of(Command::new("ar").arg("rcsD").arg(into).args(objects)).map(drop)
    }

    fn link_back_end(&self, toolchain: &Toolchain) -> Result<()> {
        let (llvm, object) = (toolchain.llvm()?, self.0.join("back-end.o"));
        fs::write(&object, BACK_END)?;
        let mut link = Command::new("cc");
        link.arg(&object).arg(&llvm).arg("-o").arg(self.0.join("back-end"));
        link.args(["-Xlinker", "-rpath", "-Xlinker"]).arg(llvm.parent().unwrap_or(&llvm));
        link.arg("-Wl,--defsym=main=c11trace_rust_main,--allow-shlib-undefined");
        link.args(UTILITIES.map(|it| format!("-Wl,--defsym=c11trace_{it}=c11trace_portable_{it}")));
        output_of(&mut link).with_context(|| {
            format!(
                "c11trace's pass cannot use {}, the LLVM of {}",
                llvm.display(),
                toolchain.name()
            )
        })?;
        Ok(fs::remove_file(object)?)
    }

    fn compile_support(&self) -> Result<()> {
        unpack(&self.0, &SUPPORT)?;
        for (name, emit, product) in
            [("harness", "link", self.harness()), ("panics", "obj", self.panic_hook())]
        {
            let mut command = rustc();
            // Reports leave out the frames that have our name and no line.
            command.arg(format!("--crate-name=c11trace_{name}")).arg(format!("--emit={emit}"));
            command.args(["--edition=2021", "--crate-type=rlib", "--cap-lints=allow", "-O"]);
            command.arg("-Ccodegen-units=1").arg(self.0.join(format!("{name}.rs")));
            output_of(command.arg("-o").arg(product))?;
        }
        Ok(())
    }

    fn instrument_standard_library(&self, toolchain: &Toolchain) -> Result<()> {
        let (libraries, twins) = (toolchain.libraries(), self.0.join("std"));
        fs::create_dir(&twins)?;
        let listing = fs::read_dir(&libraries).with_context(|| {
            format!("cannot find the standard library in {}", libraries.display())
        })?;
        let names = listing.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
        let bitcode = |member: &[u8]| {
            // An archive does not align its members as the parser needs.
            let member = member.to_vec();
            let object = object::File::parse(&*member)?;
            let section = object.section_by_name(".llvmbc").with_context(|| {
                format!("the standard library of {} has no bitcode; use rustup's", toolchain.name())
            })?;
            Ok(Some(section.data()?.to_vec()))
        };
        names.par_iter().with_max_len(1).filter(|name| is_instrumented(name)).try_for_each(|name| {
            let (rlib, twin) = (libraries.join(name), twins.join(name));
            self.instrument_members(&rlib, &twin, ["optimised", profile(false)], bitcode)
        })
    }
}

fn profile(is_release: bool) -> &'static str {
    if is_release { "release" } else { "debug" }
}

/// `file` is in the sysroot, where a crate is `libNAME-HASH.rlib`.
fn is_instrumented(file: &OsStr) -> bool {
    let stem = file.to_str().and_then(|it| it.strip_prefix("lib")?.strip_suffix(".rlib"));
    stem.and_then(|it| it.rsplit_once('-')).is_some_and(|(name, _)| !LEFT_ALONE.contains(&name))
}
