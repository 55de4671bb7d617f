//! The system's limits: how to stay within them, and which one has stopped us.

use std::io;
use std::sync::OnceLock;

use c11trace_format::limits::LEAST_STACK;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The descriptors that a job holds, with those that it needs for a moment, and those of all the rest.
const JOB_DESCRIPTORS: u64 = 10;
const OTHER_DESCRIPTORS: u64 = 32;

/// The limit on descriptors that we were started with, which the program gets too. Ours is raised.
pub fn given_descriptors() -> Rlimit {
    static GIVEN: OnceLock<Rlimit> = OnceLock::new();
    *GIVEN.get_or_init(|| {
        let given = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: given.maximum, ..given });
        given
    })
}

/// How many of these jobs the descriptors suffice for, with a clause if that is not all.
pub fn fitting_jobs(jobs: u64) -> (u64, Option<String>) {
    given_descriptors();
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let most = (limit.saturating_sub(OTHER_DESCRIPTORS) / JOB_DESCRIPTORS).max(1);
    let clause = || {
        format!("the limit of {limit} open files (ulimit -n) allows only {most} of the {jobs} jobs")
    };
    (jobs.min(most), (most < jobs).then(clause))
}

/// Refuses a stack on which neither we nor the program could run.
pub fn check_stack() -> anyhow::Result<()> {
    let is_enough = getrlimit(Resource::Stack).current.is_none_or(|bytes| bytes >= LEAST_STACK);
    anyhow::ensure!(
        is_enough,
        "the limit on the stack (ulimit -s) must be at least {} KiB",
        LEAST_STACK >> 10
    );
    Ok(())
}

/// A sentence, if a limit on memory may have kept a program from being loaded.
pub fn on_memory() -> &'static str {
    match [Resource::Data, Resource::As].map(|it| getrlimit(it).current) {
        [None, None] => "",
        _ => " It may need more memory than ulimit -d or ulimit -v allows.",
    }
}

/// An error with its causes, and with the limit that is behind it if there is one.
pub fn describe(error: &anyhow::Error) -> String {
    let code = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    let shown =
        |resource| getrlimit(resource).current.map_or("unlimited".into(), |it| it.to_string());
    let limit = match code {
        Some(libc::EMFILE) => {
            format!("the limit on open files (ulimit -n) is {}", shown(Resource::Nofile))
        }
        Some(libc::EAGAIN) => format!(
            "the limit on processes has been reached: ulimit -u is {}, and a container has its own pids.max. \
             Raise it, or lower --jobs",
            shown(Resource::Nproc)
        ),
        Some(libc::EFBIG) => {
            format!("the limit on a file's size (ulimit -f) is {} bytes", shown(Resource::Fsize))
        }
        _ => return format!("{error:#}"),
    };
    format!("{error:#}; {limit}")
}
