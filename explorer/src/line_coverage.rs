//! `--coverage`: for each line with an atomic access, the executions in which another thread used that atomic too.

use std::collections::BTreeMap;
use std::fmt::Write;

use c11trace_analyzer::{AtomicSite, Hook};
use c11trace_format::Trace;

use crate::explore::{Census, Statistics};
use crate::sites::Use;
use crate::text::counted;

/// By source file and line.
#[derive(Clone, Debug, Default)]
pub struct LineCoverage(BTreeMap<String, BTreeMap<u32, u64>>);

/// The sites in the code of the programs that have run, whether or not they ran themselves.
pub fn sites_in_code(census: &Census) -> Vec<AtomicSite> {
    let taken = &mut *census.lock();
    let programs = taken.programs.values().flat_map(|bytes| Trace::open(bytes));
    programs.flat_map(|trace| taken.symbolizer.atomic_sites(&trace)).collect()
}

impl LineCoverage {
    pub(crate) fn of(census: &Census, statistics: &Statistics) -> Self {
        let mut coverage = Self::default();
        let accesses =
            sites_in_code(census).into_iter().filter(|site| site.hook != Some(Hook::Fence));
        for frame in accesses.filter_map(|site| site.stack.user_frame().cloned()) {
            coverage.0.entry(frame.file).or_default().insert(frame.line, 0);
        }
        let taken = census.lock();
        let accesses =
            taken.sites.all.iter().filter(|site| site.uses.iter().any(|it| it.0 != Use::Fence));
        for line in accesses.filter_map(|site| site.line()) {
            if let Some(number) = taken.lines.get(&line) {
                let count = statistics.shared_lines.get(number).copied().unwrap_or(0);
                coverage.0.entry(line.0).or_default().insert(line.1, count);
            }
        }
        coverage
    }

    /// Adds that of another test.
    pub fn add(&mut self, other: &Self) {
        for (file, lines) in &other.0 {
            let own = self.0.entry(file.clone()).or_default();
            lines.iter().for_each(|(&line, count)| *own.entry(line).or_default() += count);
        }
    }

    /// A sentence, if some lines were never shared.
    pub fn summary(&self) -> Option<String> {
        let lines =
            || self.0.iter().flat_map(|(file, lines)| lines.iter().map(move |it| (file, it)));
        if lines().next().is_none() {
            return Some("The coverage is empty: the program has no atomic access of its own, or was built without -g.".into());
        }
        let unshared = || lines().filter(|it| *it.1.1 == 0);
        let (file, (line, _)) = unshared().next()?;
        Some(format!(
            "{} of {} with atomic accesses never used an atomic that another thread used, such as {}:{line}.",
            unshared().count(),
            counted(lines().count() as u64, "line"),
            file.rsplit('/').next().unwrap_or_default()
        ))
    }

    /// As an LCOV tracefile. That has no way to name a file with a line break in its path.
    pub fn lcov(&self) -> String {
        let mut text = String::new();
        for (file, lines) in self.0.iter().filter(|it| !it.0.contains(['\n', '\r'])) {
            let _ = writeln!(text, "TN:\nSF:{file}");
            lines.iter().for_each(|(line, count)| _ = writeln!(text, "DA:{line},{count}"));
            let hit = lines.values().filter(|&&count| count > 0).count();
            let _ = writeln!(text, "LF:{}\nLH:{hit}\nend_of_record", lines.len());
        }
        text
    }
}
