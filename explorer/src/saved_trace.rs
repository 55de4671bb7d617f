//! Reads a saved trace, and tells whether a later execution is of the same build or the same bug.

use std::path::Path;

use anyhow::{Context, Result};
use c11trace_analyzer::{Checks, Report, Symbolizer, Unread, Verdict, check, explain};
use c11trace_format::{MappedFile, Module, ReadError, Trace};

use crate::text::shown;

pub struct SavedTrace {
    bytes: MappedFile,
    pub verdict: Verdict,
    /// Its findings.
    pub reports: Vec<Report>,
}

impl SavedTrace {
    /// A trace that was cut short is accepted, since its seed still determines the execution.
    pub fn read(path: &Path, symbolizer: &mut Symbolizer) -> Result<Self> {
        let context = || format!("cannot read {}", shown(path));
        let bytes = MappedFile::open(path).with_context(context)?;
        let trace = Trace::open(&bytes).with_context(context)?;
        let verdict = check(&trace, Checks::default());
        match &verdict.unread {
            None | Some(Unread::File(ReadError::Incomplete(_))) => {}
            Some(unread) => return Err(unread.clone()).with_context(context),
        }
        let reports = explain(&trace, &verdict, symbolizer).reports;
        Ok(Self { bytes, verdict, reports })
    }

    pub fn trace(&self) -> Trace<'_> {
        Trace::open(&self.bytes).expect("it was opened to be read")
    }

    /// Whether `report`, which explains a finding in a process with these modules, is of a bug that this trace shows.
    /// Between builds, lines may have moved.
    pub fn shows(&self, report: &Report, modules: &[Module]) -> bool {
        let rebuilt = !same_build(&self.trace().modules, modules);
        let same = |own: &Report| {
            own.identity == report.identity || rebuilt && own.outline == report.outline
        };
        self.reports.iter().any(same)
    }
}

/// Whether the programs have one build id, and no library of one name has two.
pub fn same_build(one: &[Module], other: &[Module]) -> bool {
    let ([program, libraries @ ..], [twin, others @ ..]) = (one, other) else {
        return false;
    };
    let differs = |library: &Module| {
        others.iter().any(|it| it.path == library.path && it.build_id != library.build_id)
    };
    !program.build_id.is_empty()
        && program.build_id == twin.build_id
        && !libraries.iter().any(differs)
}

/// The file name of the program among these modules.
pub fn program_name(modules: &[Module]) -> &[u8] {
    last_part(modules.first().map_or(&[], |module| &module.path))
}

/// What follows the last slash.
pub fn last_part(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}
