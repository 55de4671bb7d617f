//! The names under which cargo and rustc start this executable.

use std::ffi::OsStr;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cc::Cache;

/// What this executable stands in for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Rustc,
    Linker,
    Cc,
    Cxx,
    Runner,
    Rustdoc,
}

const ROLES: [Role; 6] =
    [Role::Rustc, Role::Linker, Role::Cc, Role::Cxx, Role::Runner, Role::Rustdoc];

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rustc => "c11trace-rustc",
            Self::Linker => "c11trace-link",
            Self::Cc => "c11trace-cc",
            Self::Cxx => "c11trace-c++",
            Self::Runner => "c11trace-runner",
            Self::Rustdoc => "c11trace-rustdoc",
        }
    }

    /// The role of a process that has this `argv[0]`.
    pub fn of(zeroth: &OsStr) -> Option<Self> {
        let name = Path::new(zeroth).file_name()?;
        ROLES.into_iter().find(|role| name == role.name())
    }

    /// A folder that has a link to this executable under each name.
    pub fn folder() -> Result<PathBuf> {
        let own =
            std::env::current_exe().context("cannot tell where cargo-c11trace is installed")?;
        Cache::open()?.entry("rust-roles", (&own, ROLES.map(Self::name)), |folder| {
            Ok(ROLES.iter().try_for_each(|role| symlink(&own, folder.join(role.name())))?)
        })
    }
}
