//! Reads a saved trace, and tells whether a later execution is of the same build or the same bug.

use std::path::Path;

use anyhow::{Context, Result};
use c11trace_analyzer::{Checks, Report, Symbolizer, Unread, check, explain};
use c11trace_format::{MappedFile, Module, ReadError, Trace};

use crate::text::shown;

pub struct SavedTrace {
    bytes: MappedFile,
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
        match verdict.unread {
            None | Some(Unread::File(ReadError::Incomplete(_))) => {}
            Some(unread) => return Err(unread).with_context(context),
        }
        let reports = explain(&trace, &verdict, symbolizer).reports;
        Ok(Self { bytes, reports })
    }

    pub fn trace(&self) -> Trace<'_> {
        Trace::open(&self.bytes).expect("it was opened to be read")
    }

    /// Whether `report`, which explains a finding in `trace`, is of a bug that this trace shows.
    /// Between builds, lines may have moved.
    pub fn shows(&self, report: &Report, trace: &Trace<'_>) -> bool {
        let rebuilt = !same_build(&self.trace(), trace);
        let same = |own: &Report| {
            own.identity == report.identity || rebuilt && own.outline == report.outline
        };
        self.reports.iter().any(same)
    }
}

/// Whether the programs have one build id, and no library of one name has two.
pub fn same_build(one: &Trace<'_>, other: &Trace<'_>) -> bool {
    let ([program, libraries @ ..], [twin, others @ ..]) = (&one.modules[..], &other.modules[..])
    else {
        return false;
    };
    let differs = |library: &Module| {
        others.iter().any(|it| it.path == library.path && it.build_id != library.build_id)
    };
    !program.build_id.is_empty()
        && program.build_id == twin.build_id
        && !libraries.iter().any(differs)
}

/// The file name of the program that a trace is of.
pub fn program_name<'a>(trace: &'a Trace<'_>) -> &'a [u8] {
    let path = trace.modules.first().map_or(&[][..], |module| &module.path);
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}
