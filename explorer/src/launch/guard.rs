//! A small process that cleans up after us if we are killed outright.
//!
//! It has a session of its own, so a signal to our group misses it. It hears of each process group and each
//! temporary folder through a pipe, and acts when that closes with no farewell.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use c11trace_format::control::FOLDER_VARIABLE;
use rustix::process::{self, Pid, Signal, WaitOptions};

/// A process may start another while the rest are being killed.
const MOST_SWEEPS: usize = 100;
const BETWEEN_SWEEPS: Duration = Duration::from_millis(2);

/// The first byte of each message. A zero ends it.
const GROUP_BEGAN: u8 = b'+';
const GROUP_ENDED: u8 = b'-';
const FOLDER: u8 = b'/';
const FAREWELL: u8 = b'.';

/// Our end.
pub struct Guard {
    process: Pid,
    pipe: PipeWriter,
    folders: BTreeSet<PathBuf>,
}

impl Guard {
    pub fn new(process: Pid, pipe: PipeWriter) -> Self {
        Self { process, pipe, folders: BTreeSet::new() }
    }

    pub fn note_group(&mut self, leader: Pid, has_begun: bool) {
        let number = leader.as_raw_nonzero().to_string();
        self.tell(if has_begun { GROUP_BEGAN } else { GROUP_ENDED }, number.as_bytes());
    }

    pub fn note_folder(&mut self, folder: &Path) {
        self.folders.insert(folder.into());
        self.tell(FOLDER, folder.as_os_str().as_bytes());
    }

    /// If it has been killed, we go on without it.
    fn tell(&mut self, kind: u8, text: &[u8]) {
        drop(self.pipe.write_all(&[&[kind], text, &[0]].concat()));
    }

    /// Ends it, and gives the folders.
    pub fn dismiss(mut self) -> BTreeSet<PathBuf> {
        self.tell(FAREWELL, b"");
        let _ = process::waitpid(Some(self.process), WaitOptions::empty());
        self.folders
    }
}

/// The whole life of that process.
pub fn keep_watch(pipe: PipeReader) {
    let (mut leaders, mut folders) = (Vec::new(), BTreeSet::new());
    for message in BufReader::new(pipe).split(0).map_while(Result::ok) {
        let Some((&kind, text)) = message.split_first() else { continue };
        let leader = str::from_utf8(text).ok().and_then(|it| Pid::from_raw(it.parse().ok()?));
        match kind {
            GROUP_BEGAN => leaders.extend(leader),
            GROUP_ENDED => leaders.retain(|&listed| Some(listed) != leader),
            FOLDER => drop(folders.insert(PathBuf::from(OsStr::from_bytes(text)))),
            _ => return,
        }
    }
    leaders.into_iter().for_each(|leader| _ = process::kill_process_group(leader, Signal::KILL));
    kill_strays(&folders);
    folders.iter().for_each(|folder| drop(fs::remove_dir_all(folder)));
}

/// Kills the processes of executions that have left their groups, and gives them. Each has one of these
/// folders in its environment.
pub fn kill_strays(folders: &BTreeSet<PathBuf>) -> Vec<Pid> {
    let (start, mut killed) = (format!("{FOLDER_VARIABLE}="), Vec::new());
    let is_ours = |variable: &[u8]| {
        let value = variable.strip_prefix(start.as_bytes());
        value.is_some_and(|folder| folders.contains(Path::new(OsStr::from_bytes(folder))))
    };
    let stray = |entry: fs::DirEntry| {
        let id = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let environment = fs::read(entry.path().join("environ")).ok()?;
        environment.split(|&byte| byte == 0).any(is_ours).then_some(id)
    };
    for _ in 0..MOST_SWEEPS {
        let strays: Vec<Pid> =
            fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(stray).collect();
        if strays.is_empty() {
            break;
        }
        killed.extend(
            strays.into_iter().filter(|&id| process::kill_process(id, Signal::KILL).is_ok()),
        );
        std::thread::sleep(BETWEEN_SWEEPS);
    }
    killed
}
