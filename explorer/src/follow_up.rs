//! Applies `--shrink` and `--corpus` to each finding. One that fails leaves the finding as it was.

use anyhow::{Context, Result};

use crate::corpus::Corpus;
use crate::executor::Executor;
use crate::findings::Findings;
use crate::launch::process;
use crate::progress::Progress;
use crate::shrink::shrink;
use crate::text::shown;

pub fn shrink_and_keep(
    findings: &mut Findings,
    shrinking: bool,
    mut corpus: Option<Corpus>,
    progress: &dyn Progress,
) {
    for at in 0..findings.found.len() {
        let wanted = (shrinking || corpus.is_some()) && findings.found[at].is_bug();
        if wanted
            && !process::interrupted()
            && let Err(why) = follow_up(findings, at, shrinking, corpus.as_mut(), progress)
        {
            findings.errors.push(why);
        }
    }
}

fn follow_up(
    findings: &mut Findings,
    at: usize,
    shrinking: bool,
    mut corpus: Option<&mut Corpus>,
    progress: &dyn Progress,
) -> Result<()> {
    let Findings { found, symbolizer, .. } = findings;
    let found = &mut found[at];
    let (identity, kind, stem) = (found.identity(), found.entry.report.kind, found.stem());
    let context = format!("cannot shrink the {kind} of seed {}", found.entry.seed);
    if let Some(known) = &corpus {
        let mut executor = Executor::new(&found.program, &found.plan, symbolizer)?;
        let case = executor.repeat(&found.plan, identity).context(context.clone())?;
        if let Some(path) = known.holder(&found.entry.report, &case) {
            found.entry.remarks.push(format!("already in the corpus: {}", shown(path)));
            corpus = None;
        }
    }
    if !shrinking && corpus.is_none() {
        return Ok(());
    }

    let (mut case, reduction) = shrink(found, symbolizer, progress).context(context)?;
    let report = case.explain(symbolizer).into_iter().flatten().find(|it| it.identity == identity);
    if shrinking
        && let Some(report) = report
        && let Some(path) = findings.save(&format!("{stem}-shrunk"), &case)
    {
        let found = &mut findings.found[at];
        (found.entry.report, found.entry.trace) = (report, Some(path));
        (found.plan, found.reduction) = (case.plan(), reduction);
        found.entry.remarks.extend(reduction.map(|it| it.to_string()));
    }
    if let Some(corpus) = corpus {
        let path = corpus.add(&stem, &case, &mut findings.symbolizer)?;
        findings.found[at].entry.remarks.push(format!("added to the corpus: {}", shown(path)));
    }
    Ok(())
}
