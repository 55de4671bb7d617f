//! One report, in any format, for the tests that were explored one by one.

use std::collections::BTreeSet;
use std::io::{self, Write};

use anyhow::Result;
use c11trace_analyzer::{Document, Format, printable, render, render_in_full, render_suite};
use c11trace_explorer::{Fault, Results};
use serde_json::{Map, Value, json};

use crate::analyze::output::{counted, to_stdout};
use crate::run::{Arguments, complain};

/// The lists whose items stand only at the top level of the JSON, each with its test's name.
const GATHERED: [&str; 3] = ["findings", "warnings", "groups"];
/// What makes the summary of a test worth showing although it passed.
const NOTABLE: [&str; 6] = ["orders", "warnings", "caveats", "not_judged", "suppressed", "outputs"];

/// What became of one test.
pub struct Explored {
    target: String,
    name: String,
    status: u8,
    document: Document,
    json: Map<String, Value>,
}

impl Explored {
    pub fn new(target: &str, name: &str, results: &Results) -> Result<Self> {
        let mut json = Vec::new();
        results.write_json(&mut json)?;
        let subject = if name == target { name.into() } else { format!("{target}::{name}") };
        Ok(Self {
            target: target.into(),
            name: name.into(),
            status: results.status(),
            document: Document { subject, ..results.document() },
            json: serde_json::from_slice(&json)?,
        })
    }

    /// The end of its line.
    pub fn verdict(&self) -> String {
        let executions = counted(self.document.executions as usize, "execution");
        let kinds = self.document.entries.iter().map(|entry| entry.report.kind.name());
        let kinds = Vec::from_iter(BTreeSet::from_iter(kinds)).join(", ");
        match self.status {
            0 if self.json.get("complete") == Some(&Value::Bool(true)) => {
                format!("ok ({executions}, complete)")
            }
            0 => format!("ok ({executions})"),
            1 => format!("FAILED ({kinds})"),
            _ => format!("INCOMPLETE ({executions})"),
        }
    }

    fn is_notable(&self) -> bool {
        let is_filled = |key: &&str| match self.json.get(*key) {
            Some(Value::Array(items)) => !items.is_empty(),
            Some(Value::Object(fields)) => !fields.is_empty(),
            _ => false,
        };
        self.status != 0 || NOTABLE.iter().any(is_filled)
    }
}

/// All that one command has to say.
#[derive(Default)]
pub struct Report {
    pub tests: Vec<Explored>,
    pub ignored: usize,
    pub filtered_out: usize,
    /// Clauses on what was not run.
    pub notes: Vec<String>,
    /// What ended the run early.
    pub error: Option<anyhow::Error>,
}

impl Report {
    /// Writes it, and gives the exit status.
    pub fn write(&self, options: &Arguments) -> u8 {
        let written = to_stdout(|out| match options.format.renderer() {
            _ if options.gdb.is_some() => Ok(()),
            Some(format @ Format::Text { .. }) => self.write_text(format, options, out),
            Some(format) => {
                let whole = Document {
                    subject: "cargo c11trace test".into(),
                    deny_warnings: options.deny_warnings,
                    summary: self.summary(options),
                    errors: self.error.iter().map(|why| format!("{why:#}")).collect(),
                    ..Document::default()
                };
                let parts: Vec<_> = self.tests.iter().map(|test| &test.document).collect();
                render_suite(whole, &parts, format, options.full, out)
            }
            None => writeln!(out, "{:#}", self.json(options)),
        });
        self.errors().for_each(|error| complain(&error));
        match written.inspect_err(|why| complain(&format!("{why:#}"))) {
            Err(_) if self.status() == 0 => 2,
            _ => self.status(),
        }
    }

    fn status(&self) -> u8 {
        let own = self.error.as_ref().map(|why| if why.is::<Fault>() { 3 } else { 2 });
        let statuses = BTreeSet::from_iter(self.tests.iter().map(|test| test.status).chain(own));
        [3, 1, 2].into_iter().find(|status| statuses.contains(status)).unwrap_or(0)
    }

    fn errors(&self) -> impl Iterator<Item = String> {
        let of_tests = self.tests.iter().flat_map(|Explored { document, .. }| {
            document.errors.iter().map(|error| format!("{}: {error}", document.subject))
        });
        of_tests.chain(self.error.iter().map(|why| format!("{why:#}")))
    }

    fn write_text(
        &self,
        format: Format,
        options: &Arguments,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let render = if options.full { render_in_full } else { render };
        for test in self.tests.iter().filter(|test| test.is_notable() || options.replay.is_some()) {
            writeln!(out, "---- {} ----", printable(&test.document.subject))?;
            render(&test.document, format, out)?;
            writeln!(out)?;
        }
        self.summary(options).iter().try_for_each(|line| writeln!(out, "{}", printable(line)))
    }

    fn summary(&self, options: &Arguments) -> Vec<String> {
        let count = |status| self.tests.iter().filter(|test| test.status == status).count();
        let (passed, failed) = (count(0), count(1));
        let incomplete = match self.tests.len() - passed - failed {
            0 => String::new(),
            rest => format!(" {rest} incomplete;"),
        };
        let word = ["ok", "FAILED"].get(usize::from(self.status())).unwrap_or(&"INCOMPLETE");
        let executions = self.tests.iter().map(|test| test.document.executions as usize).sum();
        let seed = options.seed.filter(|_| options.replay.is_none());
        let result = format!(
            "test result: {word}. {passed} passed; {failed} failed;{incomplete} {} ignored; {} filtered out; {}{}",
            self.ignored,
            self.filtered_out,
            counted(executions, "execution"),
            seed.map(|seed| format!(" (--seed {seed})")).unwrap_or_default()
        );
        self.notes.iter().map(|note| format!("Note: {note}.")).chain([result]).collect()
    }

    fn json(&self, options: &Arguments) -> Value {
        let mut whole = json!({
            "executions": 0, "buggy_executions": 0, "findings": [], "warnings": [], "groups": [],
            "tests": [], "caveats": self.notes, "not_judged": [],
        });
        for test in &self.tests {
            let mut own = test.json.clone();
            for (key, value) in &mut own {
                for item in value.as_array_mut().into_iter().flatten() {
                    match item {
                        Value::Object(fields) => {
                            drop(fields.insert("test".into(), json!(test.name)))
                        }
                        Value::String(text) => *text = format!("{}: {text}", test.name),
                        _ => {}
                    }
                }
                merge(&mut whole[key], value.take());
            }
            let mut own = test.json.clone();
            own.retain(|key, _| !GATHERED.contains(&key.as_str()));
            let names = [("name", json!(test.name)), ("target", json!(test.target))];
            own.extend(
                names
                    .into_iter()
                    .chain([("status", json!(test.status))])
                    .map(|(key, it)| (key.into(), it)),
            );
            merge(&mut whole["tests"], json!([own]));
        }
        if options.replay.is_none() {
            whole["seed"] = json!(options.seed);
        }
        (whole["ignored"], whole["filtered_out"]) = (json!(self.ignored), json!(self.filtered_out));
        whole["errors"] = self.errors().collect();
        whole
    }
}

/// Counts add up, lists join, and what is true must be true of every test.
fn merge(whole: &mut Value, part: Value) {
    match (whole, part) {
        (Value::Number(sum), Value::Number(more)) => {
            let [old, more] = [&*sum, &more].map(|it| it.as_u64().unwrap_or(0));
            *sum = old.saturating_add(more).into();
        }
        (Value::Bool(all), Value::Bool(this)) => *all &= this,
        (Value::Array(items), Value::Array(more)) => items.extend(more),
        (Value::Object(fields), Value::Object(more)) => {
            for (key, value) in more {
                merge(fields.entry(key).or_insert(Value::Null), value);
            }
        }
        (whole, part) => *whole = part,
    }
}
