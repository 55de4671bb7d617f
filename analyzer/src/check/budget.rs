//! How much memory an analysis may take when nobody has said, and how many conflicts it keeps.

use std::fs;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use c11trace_format::Trace;

use super::{Checks, Verdict};

/// What a machine that will not say is taken to have.
const ASSUMED: usize = 2 << 30;

/// What [`Checks::set_default_memory`] was given, or 0.
static CHOSEN: AtomicUsize = AtomicUsize::new(0);

/// Whether the process has read suppressions or a baseline.
static MAY_HIDE: AtomicBool = AtomicBool::new(false);

/// Says that conflicts may be hidden, and so must not use up the room for those that are shown.
pub fn expect_hidden_conflicts() {
    MAY_HIDE.store(true, Relaxed);
}

/// How many conflicting pairs of sites are kept.
pub(super) fn most_conflicts(trace: &Trace<'_>) -> usize {
    let may_hide = MAY_HIDE.load(Relaxed) || !trace.header.sanitizer.suppressions.is_empty();
    Verdict::MAX_CONFLICTS * if may_hide { 1000 } else { 1 }
}

impl Checks {
    /// Half the memory of this machine, or of the process's control group if that is less.
    pub fn machine_memory() -> usize {
        static HALF: OnceLock<usize> = OnceLock::new();
        *HALF.get_or_init(|| memory_under(Path::new("/")) / 2)
    }

    /// Replaces that as the [`memory`](Self::memory) of every later [`Checks::default`] in the process.
    pub fn set_default_memory(bytes: usize) {
        CHOSEN.store(bytes.max(1), Relaxed);
    }

    pub(super) fn default_memory() -> usize {
        Some(CHOSEN.load(Relaxed)).filter(|&bytes| bytes > 0).unwrap_or_else(Self::machine_memory)
    }
}

/// The least of the limits in the `proc` and `sys` folders under `root`.
fn memory_under(root: &Path) -> usize {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let number_after = |file: &str, label: &str| {
        read(file.as_ref()).split_once(label)?.1.split_whitespace().next()?.parse::<usize>().ok()
    };
    let machine = number_after("proc/meminfo", "MemTotal:").map_or(ASSUMED, |kib| kib << 10);
    let mut least =
        machine.min(number_after("proc/self/limits", "Max address space").unwrap_or(machine));
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (mount, file) = match fields.next() {
            Some("") => ("sys/fs/cgroup", "memory.max"),
            Some(controllers) if controllers.split(',').any(|it| it == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => continue,
        };
        // Each group above it limits it too, and a container sees its own group at the top.
        for group in Path::new(fields.next().unwrap_or("").trim_start_matches('/')).ancestors() {
            let limit = read(&Path::new(mount).join(group).join(file)).trim().parse();
            least = least.min(limit.unwrap_or(least));
        }
    }
    least
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_counts() {
        let root = std::env::temp_dir().join(format!("c11trace-budget-{}", std::process::id()));
        let with = |path: &str, text: &str| {
            fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            fs::write(root.join(path), text).unwrap();
            memory_under(&root)
        };
        assert_eq!(memory_under(&root), ASSUMED);
        assert_eq!(with("proc/meminfo", "MemTotal:   8 kB\nMemFree: 1 kB\n"), 8192);
        assert_eq!(with("proc/self/limits", "Max address space  unlimited  unlimited"), 8192);
        assert_eq!(with("proc/self/cgroup", "4:cpu,memory:/old\n0::/ci/job\n"), 8192);
        assert_eq!(with("sys/fs/cgroup/ci/job/memory.max", "max\n"), 8192);
        assert_eq!(with("sys/fs/cgroup/ci/memory.max", "4000\n"), 4000);
        assert_eq!(with("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n"), 3000);
        assert_eq!(with("proc/self/limits", "Max address space  2000  unlimited"), 2000);
        fs::remove_dir_all(&root).unwrap();
    }
}
