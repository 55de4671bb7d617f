//! What a fixture's comments say must happen to it. `fixtures/README.md` has the syntax and the keys.

use std::fs;
use std::path::Path;

#[derive(Debug, Default)]
pub struct Header {
    pub flags: String,
    pub compilers: Vec<String>,
    /// Whether `-DFIXED` mends its bugs.
    pub has_fix: bool,
    /// How many execution graphs it has, or 0 if it loops.
    pub graphs: Option<u64>,
    /// At least one.
    pub cases: Vec<Case>,
}

/// One use of a program, and its verdict.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Case {
    /// The program's argument, if it has several scenarios.
    pub argument: Option<String>,
    /// `clean`, `abandoned`, or the kind of a finding.
    pub expect: String,
    /// The front ends that it is for, or none if it is for all.
    pub on: Vec<String>,
    /// A set of `c11run` options for each exploration.
    pub options: Vec<String>,
    pub says: Vec<String>,
    pub hides: Vec<String>,
    /// The kinds of all its warnings.
    pub warns: Vec<String>,
    pub stdin: String,
    /// How many distinct outputs there are: a number, or `many`.
    pub outputs: Option<String>,
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

/// The key and what follows it, if the text starts with one.
fn keyed(text: &str) -> Option<(&str, &str)> {
    let is_key =
        |key: &str| !key.is_empty() && key.bytes().all(|it| it.is_ascii_lowercase() || it == b'_');
    text.split_once(':').filter(|(key, _)| is_key(key) && !text.starts_with(&format!("{key}::")))
}

fn pairs(line: &str) -> Vec<(&str, &str)> {
    let (mut pairs, mut next) = (Vec::new(), line.strip_prefix("// ").and_then(keyed));
    while let Some((key, rest)) = next {
        let end =
            rest.match_indices("; ").map(|it| it.0).find(|at| keyed(&rest[at + 2..]).is_some());
        pairs.push((key, rest[..end.unwrap_or(rest.len())].trim()));
        next = end.and_then(|at| keyed(&rest[at + 2..]));
    }
    pairs
}

impl Header {
    #[track_caller]
    pub fn of(source: &Path) -> Self {
        let parsed = Self::parse(&fs::read_to_string(source).unwrap());
        parsed.unwrap_or_else(|why| panic!("{}:{why}", source.display()))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let (mut header, mut case) = (Self::default(), Case::default());
        for (number, line) in (1..).zip(text.lines()) {
            let scenario = line.strip_prefix("SCENARIO(").and_then(|it| it.split_once(')'));
            case.argument = scenario.map(|(name, _)| name.to_owned());
            for (key, value) in pairs(line) {
                match key {
                    "flags" => header.flags = value.into(),
                    "compilers" => header.compilers = words(value),
                    "fixed" => header.has_fix = value == "yes",
                    "graphs" => header.graphs = value.parse().ok(),
                    "needs" => {}
                    "case" => case.argument = Some(value.into()),
                    "expect" => case.expect = value.into(),
                    "on" => case.on = words(value),
                    "options" => case.options.push(value.into()),
                    "says" => case.says.push(value.into()),
                    "hides" => case.hides.push(value.into()),
                    "warns" => case.warns.push(value.into()),
                    "stdin" => case.stdin = format!("{value}\n"),
                    "outputs" => case.outputs = Some(value.into()),
                    _ => return Err(format!("{number}: `{key}` is no key")),
                }
            }
            if case.argument.is_some() {
                header.cases.push(std::mem::take(&mut case));
            }
        }
        if header.cases.is_empty() {
            header.cases.push(case);
        } else if case != Case::default() {
            return Err(" the last keys belong to no case".into());
        }
        Ok(header)
    }

    /// For a program with no scenarios.
    #[track_caller]
    pub fn only_case(source: &Path) -> Case {
        let [case] = Self::of(source).cases.try_into().expect("it has one case");
        case
    }
}

/// The numbers of the lines of code with a comment that starts with `mark`.
pub fn marked_lines(source: &Path, mark: &str) -> Vec<u64> {
    let (text, comment) = (fs::read_to_string(source).unwrap(), format!("  // {mark}"));
    (1..).zip(text.lines()).filter(|(_, line)| line.contains(&comment)).map(|it| it.0).collect()
}
