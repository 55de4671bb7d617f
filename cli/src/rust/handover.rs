//! Brings each program that cargo would run to the process that started cargo.
//!
//! As cargo's runner we learn what it has selected, and the folder and environment that it gives
//! each program. The runner then waits until we are done, so that cargo's lines and ours keep their
//! order.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::{env, fs};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

const SOCKET: &str = "C11TRACE_RUST_SOCKET";

/// What cargo has started.
#[derive(Serialize, Deserialize)]
pub enum Job {
    Program(Launch),
    DocumentationTests,
}

/// A program as cargo would have run it.
#[derive(Serialize, Deserialize)]
pub struct Launch {
    path: OsString,
    pub arguments: Vec<OsString>,
    pub folder: OsString,
    pub environment: Vec<(OsString, OsString)>,
}

impl Launch {
    pub fn path(&self) -> PathBuf {
        PathBuf::from(&self.folder).join(&self.path)
    }

    /// Its package, and the root of its crate there, such as `ring/tests/basic.rs`.
    pub fn target(&self) -> String {
        let package = self.environment.iter().find(|(name, _)| name == "CARGO_PKG_NAME");
        let package = package.map(|(_, value)| value.to_string_lossy()).unwrap_or_default();
        // The root is the first source in the rule that rustc has written beside the executable.
        let rule = fs::read_to_string(self.path().with_extension("d"))
            .unwrap_or_default()
            .replace("\\ ", "_");
        let root = rule.split_once(": ").and_then(|(_, sources)| sources.split_whitespace().next());
        let mut parts: Vec<&str> =
            root.unwrap_or_default().rsplit('/').take(2).chain([&*package]).collect();
        parts.reverse();
        parts.join("/")
    }

    pub fn name(&self) -> String {
        crate::run::suite::target_name(&self.path())
    }
}

/// As cargo's runner.
pub fn program(mut arguments: Vec<OsString>) -> Result<ExitCode> {
    let path =
        arguments.drain(..arguments.len().min(1)).next().context("cargo named no program")?;
    let (folder, environment) = (env::current_dir()?.into(), env::vars_os().collect());
    send(&Job::Program(Launch { path, arguments, folder, environment }))
}

/// As rustdoc.
pub fn documentation_tests() -> Result<ExitCode> {
    send(&Job::DocumentationTests)
}

fn send(job: &Job) -> Result<ExitCode> {
    let socket = env::var_os(SOCKET).context("only `cargo c11trace` is meant to run this")?;
    let mut stream = UnixStream::connect(socket).context("`cargo c11trace` has gone")?;
    stream.write_all(&serde_json::to_vec(job)?)?;
    stream.shutdown(Shutdown::Write)?;
    stream.read_to_end(&mut Vec::new())?;
    Ok(ExitCode::SUCCESS)
}

/// Our end.
pub struct Receiver {
    listener: UnixListener,
    _folder: TempDir,
}

impl Receiver {
    /// Tells cargo's processes where it is.
    pub fn open(cargo: &mut Command) -> Result<Self> {
        let bind = |parent: PathBuf| -> io::Result<_> {
            let folder = TempDir::with_prefix_in("c11trace-", std::path::absolute(parent)?)?;
            let path = folder.path().join("socket");
            Ok((UnixListener::bind(&path)?, path, folder))
        };
        // A socket's path can be only about a hundred bytes long.
        let bound = bind(env::temp_dir()).or_else(|_| bind("/tmp".into()));
        let (listener, path, folder) = bound.context("cannot make a socket; set TMPDIR")?;
        listener.set_nonblocking(true)?;
        cargo.env(SOCKET, path);
        Ok(Self { listener, _folder: folder })
    }

    /// A job if one is waiting. Cargo goes on when the stream is dropped.
    pub fn poll(&self) -> Result<Option<(Job, UnixStream)>> {
        let mut stream = match self.listener.accept() {
            Err(why) if why.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            accepted => accepted?.0,
        };
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes)?;
        Ok(Some((serde_json::from_slice(&bytes)?, stream)))
    }
}
