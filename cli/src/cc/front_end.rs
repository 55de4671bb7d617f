//! Chooses the compiler underneath and the way it instruments, and says what that way misses.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::cache::Cache;
use super::compiler::Compiler;
use super::{Language, plugin};

/// What inserts the hooks.
pub enum FrontEnd {
    /// Our pass, as the plugin at this path.
    Pass(PathBuf),
    GccHooks,
    /// Clang's ThreadSanitizer pass, with the reason why ours is not used.
    ClangHooks(String),
}

/// A compiler and its front end.
pub struct Toolchain {
    pub compiler: Compiler,
    pub front_end: FrontEnd,
}

impl Toolchain {
    /// The user's choice; or the newest clang that takes the pass; or gcc; or any clang.
    pub fn choose(language: Language, cache: &Cache) -> Result<Self> {
        if let Some(compiler) = Compiler::named_by_user(language, cache)? {
            return Self::over(compiler, cache);
        }
        let installed = |name: &str| Compiler::installed(name, language, cache);
        let mut names: Vec<String> = plugin::SUPPORTED.map(|it| format!("clang-{it}")).collect();
        names.push("clang".into());
        let mut clangs: Vec<Compiler> = names.iter().flat_map(|it| installed(it)?.ok()).collect();
        clangs.sort_by_key(|clang| clang.major);

        let mut without_pass = None;
        for clang in clangs.into_iter().rev() {
            let toolchain = Self::over(clang, cache)?;
            if matches!(toolchain.front_end, FrontEnd::Pass(_)) {
                return Ok(toolchain);
            }
            without_pass.get_or_insert(toolchain);
        }
        match (installed("gcc").or_else(|| installed("cc")), without_pass) {
            (Some(Ok(gcc)), _) => Self::over(gcc, cache),
            (_, Some(clang)) => Ok(clang),
            (Some(Err(why)), None) => Err(why),
            (None, None) => bail!(
                "found no compiler on the PATH. Install gcc and g++, or name a compiler in \
                 C11TRACE_CC or C11TRACE_CXX"
            ),
        }
    }

    fn over(compiler: Compiler, cache: &Cache) -> Result<Self> {
        let front_end = if compiler.is_clang {
            plugin::obtain(&compiler, cache)?.map_or_else(FrontEnd::ClangHooks, FrontEnd::Pass)
        } else {
            FrontEnd::GccHooks
        };
        Ok(Self { compiler, front_end })
    }
}

const UNSEEN_BY_ALL: &[&str] =
    &["races inside code that was compiled by other means, or in assembly"];

const UNSEEN_BY_HOOKS: &[&str] = &["masked vector loads and stores, gathers and scatters"];

const UNSEEN_BY_GCC: &[&str] = &[
    "small copies by an explicit __builtin_memcpy in C",
    "that `a.x == 1 && a.y == 2` may read only x, when it optimises",
];

const UNSEEN_BY_CLANG: &[&str] = &[
    "that a compare-and-swap is weak: it never fails spuriously",
    "atomic min, max and floating-point operations",
    "accesses wider than 16 bytes",
    "the usual code of libraries that test __has_feature(thread_sanitizer)",
];

/// The text of `--c11-version`, after its first line.
impl fmt::Display for Toolchain {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Compiler { path, is_clang, major } = &self.compiler;
        let family = if *is_clang { "clang" } else { "gcc" };
        writeln!(out, "compiler: {} ({family} {major})", path.display())?;
        let unseen: &[&[&str]] = match &self.front_end {
            FrontEnd::Pass(plugin) => {
                writeln!(out, "front end: the LLVM pass ({})", plugin.display())?;
                &[UNSEEN_BY_ALL]
            }
            FrontEnd::GccHooks => {
                let (oldest, newest) = plugin::SUPPORTED.into_inner();
                writeln!(out, "front end: gcc's sanitizer hooks")?;
                writeln!(out, "the LLVM pass needs clang {oldest} to {newest} and its llvm-dev")?;
                &[UNSEEN_BY_ALL, UNSEEN_BY_HOOKS, UNSEEN_BY_GCC]
            }
            FrontEnd::ClangHooks(why) => {
                writeln!(out, "front end: clang's sanitizer hooks")?;
                writeln!(out, "not the LLVM pass, because {why}")?;
                &[UNSEEN_BY_ALL, UNSEEN_BY_HOOKS, UNSEEN_BY_CLANG]
            }
        };
        writeln!(out, "cannot see:")?;
        unseen.concat().iter().try_for_each(|what| writeln!(out, "  - {what}"))
    }
}
