//! What a command did, and assertions about that.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};

use serde_json::Value;

#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub signal: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        Self { status: status.code(), signal: status.signal(), stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "no `{text}` in\n{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says_all(self, texts: &[&str]) -> Self {
        texts.iter().fold(self, |ran, text| ran.says(text))
    }

    #[track_caller]
    pub fn complains(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no `{text}` in\n{}", self.stderr);
        self
    }

    /// Stdout, and then stderr.
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|why| panic!("{why}: {self:?}"))
    }
}

/// One key of each object in an array.
pub fn column(array: &Value, key: &str) -> Value {
    array.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

pub trait Run {
    fn ran(&mut self) -> Ran;

    /// Gives all that it wrote.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.ran().exits(0).text()
    }

    #[track_caller]
    fn succeeds_silently(&mut self) {
        assert_eq!(self.succeeds(), "");
    }

    #[track_caller]
    fn fails_saying(&mut self, expected: &str) {
        let ran = self.ran();
        assert!(ran.status != Some(0) && ran.text().contains(expected), "no `{expected}`: {ran:?}");
    }
}

impl Run for Command {
    #[track_caller]
    fn ran(&mut self) -> Ran {
        self.output().unwrap_or_else(|why| panic!("cannot run {self:?}: {why}")).into()
    }
}
