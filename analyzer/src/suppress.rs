//! Suppression files in ThreadSanitizer's syntax: `type:pattern`, one to a line.
//!
//! A pattern matches any part of a function, file, module or variable name. `*` stands for any
//! text, and `^` and `$` pin the pattern to the name's start and end.

use std::path::{Path, PathBuf};
use std::{fs, io};

use c11trace_format::Notice;
use c11trace_format::sanitizer::{self, Switch};
use thiserror::Error;

use crate::baseline::Baseline;
use crate::check::expect_hidden_conflicts;
use crate::encoding::decode;
use crate::finding::Kind;
use crate::printable;
use crate::report::{Frame, Note, Report, Tone};

/// Why a suppression file was refused.
#[derive(Debug, Error)]
#[allow(missing_docs)]
pub enum SuppressionError {
    #[error("cannot read the suppressions in {}: {why}", path.display())]
    Unreadable { path: PathBuf, why: io::Error },
    #[error("{}:{line}: {why}", path.display())]
    Malformed { path: PathBuf, line: usize, why: String },
    #[error("cannot use {} as a baseline: {why}", path.display())]
    NoBaseline { path: PathBuf, why: String },
}

/// Where a rule looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reach {
    AnyFrame,
    TopFrame,
    Module,
}

/// As in ThreadSanitizer, `race` takes in a use after free.
const RACES: &[Kind] = &[Kind::Race, Kind::UseAfterFree];

const TYPES: &[(&str, &[Kind], Reach)] = &[
    ("race", RACES, Reach::AnyFrame),
    ("race_top", RACES, Reach::TopFrame),
    ("called_from_lib", RACES, Reach::Module),
    ("deadlock", &[Kind::Deadlock, Kind::LockOrder], Reach::AnyFrame),
    ("assertion", &[Kind::Assertion], Reach::AnyFrame),
    ("use-after-free", &[Kind::UseAfterFree], Reach::AnyFrame),
    ("double-free", &[Kind::DoubleFree], Reach::AnyFrame),
    ("crash", &[Kind::Crash], Reach::AnyFrame),
    ("exit-status", &[Kind::ExitStatus], Reach::AnyFrame),
    ("timeout", &[Kind::Timeout], Reach::AnyFrame),
    ("misuse", &[Kind::Misuse], Reach::AnyFrame),
    ("mutex", &[Kind::Misuse], Reach::AnyFrame),
    ("lock-order", &[Kind::LockOrder], Reach::AnyFrame),
    ("thread-leak", &[Kind::ThreadLeak], Reach::AnyFrame),
    ("thread", &[Kind::ThreadLeak], Reach::AnyFrame),
    ("signal-handler", &[Kind::SignalHandler], Reach::AnyFrame),
    ("signal", &[Kind::SignalHandler], Reach::AnyFrame),
];

#[derive(Clone, Debug)]
struct Rule {
    text: String,
    pattern: String,
    kinds: &'static [Kind],
    reach: Reach,
}

/// The rules of some suppression files. The default has none.
#[derive(Clone, Debug, Default)]
pub struct Suppressions {
    rules: Vec<Rule>,
    /// Kinds of report that an option turns off, each with that option.
    off: Vec<(Switch, String)>,
    baseline: Baseline,
}

impl Suppressions {
    /// Reads files in UTF-8, UTF-16, UTF-32 or Latin-1.
    ///
    /// # Errors
    /// If one cannot be read, or has a line that is no rule.
    pub fn load(paths: &[impl AsRef<Path>]) -> Result<Self, SuppressionError> {
        let mut all = Self::default();
        paths.iter().try_for_each(|path| all.read(path.as_ref()))?;
        Ok(all)
    }

    /// Adds what ThreadSanitizer's options hide.
    ///
    /// # Errors
    /// As [`Self::load`], for the file that they name.
    pub fn obey(&mut self, options: &sanitizer::Options) -> Result<(), SuppressionError> {
        self.turn_off(options);
        options.suppressions.iter().try_for_each(|path| self.read(path.as_ref()))
    }

    /// Adds the findings and warnings of an earlier report in JSON.
    ///
    /// # Errors
    /// If the file cannot be read, or is no such report.
    pub fn add_baseline(&mut self, path: &Path) -> Result<(), SuppressionError> {
        expect_hidden_conflicts();
        let text = fs::read(path).map(|bytes| decode(&bytes)).map_err(|why| why.to_string());
        let added = text.and_then(|text| self.baseline.add(&text));
        added.map_err(|why| SuppressionError::NoBaseline { path: path.into(), why })
    }

    /// The first rule that hides this report, as `type:pattern`, `option=0` or `--baseline`.
    pub fn hides<'a>(&'a self, report: &'a Report) -> Option<&'a str> {
        let rule = self.rules.iter().find(|rule| rule.hides(report)).map(|rule| &rule.text);
        let option = self.off.iter().find(|(switch, _)| governs(*switch, report));
        let rule = rule.or(option.map(|(_, text)| text)).or(report.waived_by.as_ref());
        rule.map(String::as_str).or_else(|| self.baseline.has(report).then_some("--baseline"))
    }

    /// Marks the reports that their program's own options and suppressions hide. The others say so
    /// if those could not be read.
    pub(crate) fn waive(setup: &sanitizer::Setup, reports: &mut [Report]) {
        let mut own = Self::default();
        setup.options.parse().iter().for_each(|options| own.turn_off(options));
        let name = Path::new("the program's suppressions");
        let faults: Vec<_> =
            setup.suppressions.iter().filter_map(|text| own.add(name, text).err()).collect();
        for report in reports {
            report.waived_by = own.hides(report).map(str::to_owned);
            report.notes.extend(faults.iter().map(|why| Note {
                tone: Tone::Aside,
                message: format!("{why}; the lines from there on are not used"),
                sites: Vec::new(),
            }));
        }
    }

    fn turn_off(&mut self, options: &sanitizer::Options) {
        self.off.extend(options.off.iter().map(|&switch| (switch, format!("{}=0", switch.key()))));
    }

    fn read(&mut self, path: &Path) -> Result<(), SuppressionError> {
        expect_hidden_conflicts();
        let unreadable = |why| SuppressionError::Unreadable { path: path.into(), why };
        self.add(path, &fs::read(path).map_err(unreadable)?)
    }

    fn add(&mut self, path: &Path, bytes: &[u8]) -> Result<(), SuppressionError> {
        for (line, text) in (1..).zip(decode(bytes).lines()) {
            let malformed = |why| SuppressionError::Malformed { path: path.into(), line, why };
            self.rules.extend(Rule::parse(text).map_err(malformed)?);
        }
        Ok(())
    }
}

fn governs(switch: Switch, report: &Report) -> bool {
    match switch {
        Switch::LockOrder => report.kind == Kind::LockOrder,
        Switch::ThreadLeaks => report.kind == Kind::ThreadLeak,
        Switch::SignalHandlers => report.kind == Kind::SignalHandler,
        Switch::MutexBugs => {
            report.kind == Kind::Misuse && report.notice != Some(Notice::JoinOfJoined)
        }
        Switch::DestroyLocked => report.notice == Some(Notice::DestroyOfHeld),
    }
}

impl Rule {
    fn parse(line: &str) -> Result<Option<Self>, String> {
        // Files that were joined with `cat` have byte-order marks in the middle.
        let blank = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}');
        let line = line.trim_matches(blank);
        if line.is_empty() || line.starts_with('#') {
            return Ok(None);
        }
        let shown = printable(&line.chars().take(80).collect::<String>());
        if line.contains([char::REPLACEMENT_CHARACTER, '\0']) {
            return Err(format!("`{shown}` is in an unknown encoding; save the file as UTF-8"));
        }
        let parts = line.split_once(':').map(|(name, pattern)| (name.trim(), pattern.trim()));
        let Some((name, pattern)) = parts.filter(|(_, pattern)| !pattern.is_empty()) else {
            return Err(format!(
                "`{shown}` is no rule; write TYPE:PATTERN, as in race:my_function"
            ));
        };
        let Some(&(_, kinds, reach)) = TYPES.iter().find(|known| known.0 == name) else {
            let known = TYPES.iter().map(|known| known.0).collect::<Vec<_>>().join(", ");
            return Err(format!("`{shown}` has an unknown type; the known ones are {known}"));
        };
        Ok(Some(Self { text: format!("{name}:{pattern}"), pattern: pattern.into(), kinds, reach }))
    }

    fn hides(&self, report: &Report) -> bool {
        let fits = |name: &str| matches(&self.pattern, name);
        // Names are kept without their parameters, which a pattern may spell out.
        let bare = without_parameters(&self.pattern).map(|name| format!("{name}$"));
        let frame_fits = |frame: &Frame| {
            [&frame.function, &frame.file, &frame.module].into_iter().any(|name| fits(name))
                || bare.as_ref().is_some_and(|bare| matches(bare, &frame.function))
        };
        // After a conflict's two accesses comes the allocation, which is not to blame.
        let conflict = RACES.contains(&report.kind) || report.kind == Kind::DoubleFree;
        let sites = report.sites.iter().take(if conflict { 2 } else { usize::MAX });
        let mut stacks = sites.map(|site| &site.stack);
        // ThreadSanitizer's stacks start with the function that it has intercepted.
        let is_callee = report.callees.iter().any(|name| fits(name));
        self.kinds.contains(&report.kind)
            && match self.reach {
                Reach::AnyFrame | Reach::TopFrame if is_callee => true,
                Reach::AnyFrame => {
                    stacks.any(|stack| stack.0.iter().any(frame_fits))
                        || report.variable.as_deref().is_some_and(fits)
                }
                Reach::TopFrame => stacks.any(|stack| {
                    stack.0.first().into_iter().chain(stack.own_frame()).any(frame_fits)
                }),
                Reach::Module => {
                    stacks.any(|stack| stack.0.first().is_some_and(|frame| fits(&frame.module)))
                }
            }
    }
}

/// What comes before a list of parameters, if the pattern has one after a name. The list may be unfinished.
fn without_parameters(pattern: &str) -> Option<&str> {
    let opens_list = |&(at, _): &(usize, &str)| {
        let (name, rest) = pattern.split_at(at);
        let is_scope = rest.starts_with("(anon")
            || rest.split_once(")::").is_some_and(|it| !it.0[1..].contains('('));
        let is_operator = name.ends_with("operator") && rest.starts_with("()");
        let is_in_arguments =
            name.matches('<').count() > name.matches('>').count() && !name.contains("operator<");
        !is_scope && !is_operator && !is_in_arguments
    };
    let name = &pattern[..pattern.match_indices('(').find(opens_list)?.0];
    let last = name.trim_end_matches('*').chars().next_back()?;
    (last != '^' && last != ':').then_some(name)
}

fn matches(pattern: &str, name: &str) -> bool {
    let (from_start, pattern) = pattern.strip_prefix('^').map_or((false, pattern), |p| (true, p));
    let (to_end, pattern) = pattern.strip_suffix('$').map_or((false, pattern), |p| (true, p));
    let mut pieces = pattern.split('*');
    let mut rest = Some(name).filter(|name| !name.is_empty());
    if from_start && let Some(first) = pieces.next() {
        rest = rest.and_then(|rest| rest.strip_prefix(first));
    }
    if to_end {
        rest = match pieces.next_back() {
            Some(last) => rest.and_then(|rest| rest.strip_suffix(last)),
            None => rest.filter(|rest| rest.is_empty()),
        };
    }
    rest.and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1)))
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::{matches, without_parameters};

    #[test]
    fn only_a_list_of_parameters_is_taken_off_a_pattern() {
        for (pattern, name) in [
            ("Queue::push(int)", Some("Queue::push")),
            ("push(std::function<void (int)>) const", Some("push")),
            ("push(*", Some("push")),
            ("(anonymous namespace)::bump(int)", Some("(anonymous namespace)::bump")),
            ("Task::operator()(int)", Some("Task::operator()")),
            ("Slot<void (int)>::call(int)", Some("Slot<void (int)>::call")),
            ("*(anonymous namespace)::Statistics::bump", None),
            ("ns::(anonymous namespace)", None),
            ("main()::Local::run", None),
            ("*(int)", None),
        ] {
            assert_eq!(without_parameters(pattern), name, "{pattern}");
        }
    }

    #[test]
    fn patterns_match_substrings_with_stars_and_anchors() {
        for pattern in ["Queue", "Queue::*sh", "^ns", "push$", "^ns::Queue::push$", "^n*h$", "*"] {
            assert!(matches(pattern, "ns::Queue::push"), "{pattern}");
        }
        for pattern in ["queue", "^Queue", "Queue$", "^ns$", "push*Queue", "^ns::Queue::push*h$"] {
            assert!(!matches(pattern, "ns::Queue::push"), "{pattern}");
        }
        assert!(!matches("*", ""));
    }
}
