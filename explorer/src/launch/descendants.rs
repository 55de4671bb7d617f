//! The folder through which an execution's other processes get its plan and leave their traces.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use c11trace_format::Trace;
use c11trace_format::control::{self, PLAN_FILE, Plan, STOP_SIGNAL};
use rustix::fs::Dir;
use tempfile::TempDir;

use super::{TraceBytes, process};

/// How long after the first process's end the others get: to show up at all, to end by themselves,
/// and to obey a request to stop.
const START_GRACE: Duration = Duration::from_millis(100);
const END_GRACE: Duration = Duration::from_secs(1);
const STOP_GRACE: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(2);
/// A header with the longest command line fits in this.
const HEADER_BYTES: u64 = 4 << 20;

/// The trace of a process other than the first.
#[derive(Clone, Debug)]
pub struct Descendant {
    pub name: String,
    pub trace: TraceBytes,
    pub ended_at: SystemTime,
    /// Whether it outlived the first process for so long that it was stopped.
    pub outlived: bool,
    /// Whether it could not write all of its trace, which it says by making that read-only.
    pub is_lost: bool,
}

pub struct DescendantFolder {
    folder: TempDir,
    listing: Dir,
    plan: File,
}

/// In `TMPDIR` if that can be written, so that no test depends on it.
pub fn temporary_folder(prefix: &str) -> io::Result<TempDir> {
    let make = |parent: PathBuf| tempfile::Builder::new().prefix(prefix).tempdir_in(parent);
    let named = std::path::absolute(std::env::temp_dir()).and_then(make);
    let made = named
        .or_else(|why| make("/dev/shm".into()).or_else(|_| make("/tmp".into())).map_err(|_| why));
    made.inspect(|folder| process::note_folder(folder.path()))
}

impl DescendantFolder {
    pub fn new() -> io::Result<Self> {
        let folder = temporary_folder("c11run-traces-")?;
        let plan = File::create(folder.path().join(PLAN_FILE))?;
        Ok(Self { listing: Dir::new(File::open(folder.path())?)?, plan, folder })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Leaves the plan for the next execution. If the disk is full, a process that needs it says so.
    pub fn post(&mut self, plan: &Plan) {
        if self.plan.rewind().and_then(|()| plan.send(&self.plan, control::PROTOCOL)).is_err() {
            drop(self.plan.set_len(0));
        }
    }

    /// The runtime keeps notes of its own under names that start with a dot.
    fn names(&mut self) -> Vec<String> {
        self.listing.rewind();
        let names =
            self.listing.by_ref().flatten().map(|it| it.file_name().to_string_lossy().into_owned());
        names.filter(|name| name != PLAN_FILE && !name.starts_with('.')).collect()
    }

    pub fn is_empty(&mut self) -> bool {
        self.names().is_empty()
    }

    /// Waits for the execution's other processes, and takes their traces out, in order of name.
    /// With `expects_more`, one may have been started that has not begun its trace yet.
    pub fn collect(&mut self, expects_more: bool) -> io::Result<Vec<Descendant>> {
        let (start, mut stopped) = (Instant::now(), Vec::new());
        let mut names = self.names();
        while !names.is_empty() || expects_more {
            let (waited, mut is_over) = (start.elapsed(), !expects_more);
            is_over |= waited > START_GRACE;
            for name in &names {
                match process_id(&self.path().join(name)) {
                    None => is_over &= waited > START_GRACE,
                    Some(id) if !process::is_running(id) => {}
                    Some(id) if waited > END_GRACE + STOP_GRACE => {
                        process::signal(id, libc::SIGKILL)
                    }
                    Some(id) => {
                        is_over = false;
                        if waited > END_GRACE || process::interrupted() {
                            process::signal(id, STOP_SIGNAL);
                            stopped.push(name.clone());
                        }
                    }
                }
            }
            if !is_over {
                std::thread::sleep(LOOK_AGAIN);
            }
            let known = std::mem::replace(&mut names, self.names());
            if is_over && (known.len() == names.len() || waited > END_GRACE + STOP_GRACE) {
                break;
            }
        }
        names.sort();
        let take = |name: String| {
            let path = self.path().join(&name);
            let (trace, about) = (TraceBytes::read(&path)?, path.metadata()?);
            let (ended_at, is_lost) = (about.modified()?, about.permissions().readonly());
            fs::remove_file(path)?;
            Ok(Descendant { outlived: stopped.contains(&name), name, trace, ended_at, is_lost })
        };
        names.into_iter().map(take).collect()
    }
}

/// `None` until the process has written its header.
fn process_id(trace: &Path) -> Option<i32> {
    let mut start = Vec::new();
    File::open(trace).ok()?.take(HEADER_BYTES).read_to_end(&mut start).ok()?;
    Some(Trace::open(&start).ok()?.header.process?.id)
}
