//! Builds a fixture with one of the front ends, once however many tests use it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

/// One of the product's commands, with none of the user's settings.
pub fn command(path: impl AsRef<Path>) -> Command {
    let mut command = Command::new(path.as_ref());
    command.env("C11TRACE_CACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("c11trace-cache"));
    command.env_remove("C11TRACE_OPTIONS");
    command
}

pub struct Build {
    source: PathBuf,
    compiler: String,
    flags: Vec<String>,
    /// Unique among builds.
    pub name: String,
    built: OnceLock<Result<PathBuf, String>>,
}

impl Build {
    pub fn new(source: &Path, compiler: &str, flags: &[String], fixed: bool) -> Self {
        let stem = source.file_stem().unwrap().to_string_lossy();
        let name = format!("{stem}.{compiler}{}", if fixed { ".fixed" } else { "" });
        let flags = flags.iter().cloned().chain(fixed.then(|| "-DFIXED".to_owned())).collect();
        let (source, compiler) = (source.to_owned(), compiler.to_owned());
        Self { source, compiler, flags, name, built: OnceLock::new() }
    }

    /// The program. Beside it is `PROGRAM.so`, if the source has a part under `#ifdef PLUGIN`, and
    /// `PROGRAM.prebuilt.so`, which it links, for one under `#ifdef PREBUILT`.
    pub fn program(&self) -> &Path {
        let built = self.built.get_or_init(|| {
            let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libraries");
            fs::create_dir_all(&folder).unwrap();
            if fs::read_to_string(&self.source).unwrap().contains("#ifdef PLUGIN") {
                let plugin = folder.join(format!("{}.so", self.name));
                self.compile(&plugin, &["-DPLUGIN", "-shared", "-fPIC"])?;
            }
            let program = folder.join(&self.name);
            let prebuilt = format!("{}.prebuilt.so", program.display());
            let has_prebuilt =
                fs::read_to_string(&self.source).unwrap().contains("#ifdef PREBUILT");
            if has_prebuilt {
                let mut plain =
                    Command::new(if self.compiler == "gcc" { "gcc" } else { "clang-22" });
                plain.args(["-O2", "-DPREBUILT", "-shared", "-fPIC", "-o", &prebuilt]);
                run(plain.arg(&self.source).args(&self.flags))?;
            }
            self.compile(&program, has_prebuilt.then_some(&*prebuilt).as_slice()).map(|()| program)
        });
        built.as_ref().unwrap_or_else(|why| panic!("cannot build {}:\n{why}", self.name))
    }

    fn compile(&self, output: &Path, more: &[&str]) -> Result<(), String> {
        let (cc, cxx, library) = match self.compiler.as_str() {
            "gcc" => ("gcc", "g++", None),
            "clang" => ("clang-22", "clang++-22", None),
            "libc++" => ("clang-22", "clang++-22", Some("-stdlib=libc++")),
            other => panic!("`{other}` is none of gcc, clang and libc++"),
        };
        let is_c = self.source.extension().is_some_and(|extension| extension == "c");
        let driver = if is_c { env!("CARGO_BIN_EXE_c11cc") } else { env!("CARGO_BIN_EXE_c11cxx") };
        let mut compile = command(driver);
        compile.env("C11TRACE_CC", cc).env("C11TRACE_CXX", cxx);
        compile.args(["-g", "-O1", "-pthread"]).args(library).arg(&self.source);
        run(compile.args(&self.flags).args(more).arg("-o").arg(output))
    }
}

fn run(compiler: &mut Command) -> Result<(), String> {
    let done = compiler.output().unwrap();
    if done.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&done.stderr).into()) }
}
