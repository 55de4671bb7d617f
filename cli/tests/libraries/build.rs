//! Builds a fixture with one of the front ends, once however many tests use it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::common::{FrontEnd, Header, Run, Sandbox, fixture};

pub struct Build {
    /// Within `fixtures/`.
    source: String,
    compiler: String,
    flags: String,
    /// Unique among builds.
    pub name: String,
    built: OnceLock<PathBuf>,
}

impl Build {
    pub fn new(source: &str, compiler: &str, fixed: bool) -> Self {
        let stem = source.rsplit_once('.').unwrap().0.replace('/', "::");
        let name = format!("{stem}.{compiler}{}", if fixed { ".fixed" } else { "" });
        let library = if compiler == "libc++" { "-stdlib=libc++" } else { "" };
        let flags = format!("{library} {}", if fixed { "-DFIXED" } else { "" });
        Self {
            source: source.into(),
            compiler: compiler.into(),
            flags,
            name,
            built: OnceLock::new(),
        }
    }

    /// The program. Beside it is `PROGRAM.so`, if the source has a part under `#ifdef PLUGIN`, and
    /// `PROGRAM.prebuilt.so`, which it links, for one under `#ifdef PREBUILT`.
    pub fn program(&self) -> &Path {
        self.built.get_or_init(|| {
            let (front_end, plain) = match self.compiler.as_str() {
                "gcc" => (FrontEnd::Gcc, "gcc"),
                "clang" | "libc++" => (FrontEnd::Pass(22), "clang-22"),
                other => panic!("`{other}` is none of gcc, clang and libc++"),
            };
            let folder = format!("libraries/{}", self.name.replace("::", "-"));
            let sandbox = Sandbox::lasting(&folder).using(front_end);
            let (source, name) = (fixture(&self.source), self.name.rsplit(':').next().unwrap());
            let (text, mut flags) = (fs::read_to_string(&source).unwrap(), self.flags.clone());
            if text.contains("#ifdef PLUGIN") {
                let flags = format!("{flags} -DPLUGIN -shared -fPIC");
                sandbox.build(&self.source, &format!("{name}.so"), &flags);
            }
            if text.contains("#ifdef PREBUILT") {
                let (library, own) = (format!("{name}.prebuilt.so"), Header::of(&source).flags);
                let line = format!("-O2 -DPREBUILT -shared -fPIC -o {library} {own} {flags}");
                sandbox.command(plain).arg(&source).args(line.split_whitespace()).succeeds();
                flags += &format!(" -L. -l:{library} -Wl,-rpath,$ORIGIN");
            }
            sandbox.build(&self.source, name, &flags);
            sandbox.path(name)
        })
    }
}
