//! The findings of an earlier report, which are known again after their lines have moved.

use std::collections::BTreeSet;

use serde::Deserialize;

use crate::report::Report;

/// What is read of a report in JSON, from any release.
#[derive(Deserialize)]
struct Earlier {
    findings: Vec<Known>,
    #[serde(default)]
    warnings: Vec<Known>,
}

#[derive(Clone, Debug, Deserialize)]
struct Known {
    kind: String,
    id: String,
    title: String,
    fingerprint: Option<String>,
    sites: Vec<Site>,
}

#[derive(Clone, Debug, Deserialize)]
struct Site {
    stack: Vec<Frame>,
}

#[derive(Clone, Debug, Deserialize)]
struct Frame {
    function: String,
    library: bool,
}

impl Known {
    /// Those of the user's in which its first two sites are.
    fn functions(&self) -> BTreeSet<&str> {
        let sites = self.sites.iter().take(2);
        sites
            .filter_map(|site| Some(&*site.stack.iter().find(|it| !it.library)?.function))
            .collect()
    }

    /// Without the text of the lines on both sides, the functions and the title must do.
    fn is(&self, report: &Report) -> bool {
        if let (Some(own), Some(new)) = (&self.fingerprint, report.fingerprint) {
            return *own == new.to_string();
        }
        let sites = report.sites.iter().take(2);
        let functions =
            sites.filter_map(|site| Some(&*site.stack.0.iter().find(|it| !it.library)?.function));
        (self.title == report.title || self.id == report.identity.to_string())
            && self.functions() == functions.collect()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Baseline(Vec<Known>);

impl Baseline {
    /// The error is a clause.
    pub fn add(&mut self, json: &str) -> Result<(), String> {
        let Earlier { findings, warnings } = serde_json::from_str(json)
            .map_err(|why| format!("it is no report from --format json ({why})"))?;
        self.0.extend(findings.into_iter().chain(warnings));
        Ok(())
    }

    pub fn has(&self, report: &Report) -> bool {
        self.0.iter().any(|known| known.kind == report.kind.name() && known.is(report))
    }
}
