//! `TSAN_OPTIONS`, as far as they mean something here.
//!
//! The syntax is ThreadSanitizer's: pairs of `key=value` split by white space, commas or colons, with
//! quotes around a value that holds one of those. A later pair overrides an earlier one.

use bincode::{Decode, Encode};

use crate::options::OptionError;

/// The environment variable that holds the options.
pub const VARIABLE: &str = "TSAN_OPTIONS";

/// What a program was told, or says itself, in ThreadSanitizer's terms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Setup {
    /// The result of `__tsan_default_options`, and then `TSAN_OPTIONS`.
    pub options: String,
    /// The result of `__tsan_default_suppressions`, and the file that the options name.
    pub suppressions: Vec<Vec<u8>>,
}

/// A kind of report that an option can turn off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Switch {
    LockOrder,
    ThreadLeaks,
    SignalHandlers,
    MutexBugs,
    DestroyLocked,
}

impl Switch {
    const ALL: [Self; 5] = [
        Self::LockOrder,
        Self::ThreadLeaks,
        Self::SignalHandlers,
        Self::MutexBugs,
        Self::DestroyLocked,
    ];

    /// The option's name.
    pub fn key(self) -> &'static str {
        match self {
            Self::LockOrder => "detect_deadlocks",
            Self::ThreadLeaks => "report_thread_leaks",
            Self::SignalHandlers => "report_signal_unsafe",
            Self::MutexBugs => "report_mutex_bugs",
            Self::DestroyLocked => "report_destroy_locked",
        }
    }
}

/// The options, parsed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// A file of suppressions.
    pub suppressions: Option<String>,
    /// The status with which a program that explores itself exits after a finding.
    pub exitcode: Option<u8>,
    /// Whether to stop at the first finding.
    pub halt_on_error: bool,
    /// Where the report goes: `stderr`, `stdout`, or a path to which the process id is added.
    pub log_path: Option<String>,
    /// The reports that are turned off.
    pub off: Vec<Switch>,
    /// The other keys that were given, each once.
    pub without_effect: Vec<String>,
}

fn boolean(value: &str) -> Result<bool, &'static str> {
    match value {
        "0" | "no" | "false" => Ok(false),
        "1" | "yes" | "true" => Ok(true),
        _ => Err("0 or 1"),
    }
}

impl Options {
    /// Those of this process's environment.
    ///
    /// # Errors
    /// As [`str::parse`].
    pub fn inherited() -> Result<Self, OptionError> {
        std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy().parse()
    }

    /// For a reader of traces, or a program that only records one. Neither has executions to halt.
    #[must_use]
    pub fn without_exploration(mut self) -> Self {
        let halts = std::mem::take(&mut self.halt_on_error);
        self.without_effect.extend(halts.then(|| "halt_on_error".to_owned()));
        self.without_stand_in()
    }

    /// For a command with its own exit statuses and its own place for the report.
    #[must_use]
    pub fn without_stand_in(mut self) -> Self {
        self.without_effect.extend(self.exitcode.take().map(|_| "exitcode".to_owned()));
        self.without_effect.extend(self.log_path.take().map(|_| "log_path".to_owned()));
        self
    }

    /// A clause that names the keys which change nothing, if there are any.
    pub fn notice(&self) -> Option<String> {
        let verb = if self.without_effect.len() == 1 { "has" } else { "have" };
        let keys = self.without_effect.join(", ");
        (!keys.is_empty())
            .then(|| format!("of ThreadSanitizer's options, {keys} {verb} no effect here"))
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), &'static str> {
        let path = || (!value.is_empty()).then(|| value.to_owned());
        match (key, Switch::ALL.into_iter().find(|switch| switch.key() == key)) {
            ("suppressions", _) => self.suppressions = path(),
            ("log_path", _) => self.log_path = path(),
            ("halt_on_error", _) => self.halt_on_error = boolean(value)?,
            // Only the low byte of a status reaches the parent.
            ("exitcode", _) => {
                self.exitcode = Some(value.parse::<i32>().map_err(|_| "a whole number")? as u8);
            }
            (_, Some(switch)) => {
                self.off.retain(|&other| other != switch);
                self.off.extend((!boolean(value)?).then_some(switch));
            }
            _ if self.without_effect.iter().any(|known| known == key) => {}
            _ => self.without_effect.push(key.to_owned()),
        }
        Ok(())
    }
}

impl std::str::FromStr for Options {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        let splits = |letter: char| matches!(letter, ':' | ',') || letter.is_whitespace();
        let mut options = Self::default();
        for pair in crate::options::pairs_split_by(text, splits)? {
            options.set(pair.key, pair.value).map_err(|expected| OptionError::BadValue {
                key: pair.key.into(),
                value: pair.value.into(),
                expected: expected.into(),
            })?;
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::{Options, Switch};

    #[test]
    fn later_pairs_win_and_idle_keys_are_named_once() {
        let text = "history_size=7,detect_deadlocks=0:report_thread_leaks=false \
                    suppressions='a b,c.txt'\ndetect_deadlocks=1 history_size=2 exitcode=-1";
        let options: Options = text.parse().unwrap();
        assert_eq!(options.off, [Switch::ThreadLeaks]);
        assert_eq!(options.suppressions.as_deref(), Some("a b,c.txt"));
        assert_eq!(options.exitcode, Some(255));
        assert_eq!(options.without_effect, ["history_size"]);
        for bad in ["halt_on_error=2", "exitcode=x", "verbose", "log_path='x"] {
            assert!(bad.parse::<Options>().is_err(), "{bad}");
        }
    }
}
