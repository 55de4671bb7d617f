//! The options of one execution, as `C11TRACE_OPTIONS` spells them.
//!
//! Pairs of `key=value` are split by white space or colons. A value in single or double quotes may
//! hold either. A later pair overrides an earlier one.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::str::FromStr;
use std::time::Duration;

use thiserror::Error;

use crate::promise::Promise;

/// The environment variable that holds the options.
pub const VARIABLE: &str = "C11TRACE_OPTIONS";

/// Why options were refused.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum OptionError {
    #[error("unknown option `{0}`; the known ones are {known}", known = KEYS.join(", "))]
    UnknownKey(String),
    #[error("`{0}` is not of the form key=value")]
    NoValue(String),
    #[error("the value of `{0}` has no closing quote")]
    OpenQuote(String),
    #[error("`{key}` cannot be `{value}`: expected {expected}")]
    BadValue { key: String, value: String, expected: String },
}

/// Defines an enum whose variants users spell as words. The first is the default.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident {
        $(#[$first_doc:meta])* $first:ident = $first_word:literal,
        $($(#[$doc:meta])* $variant:ident = $word:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $(#[$first_doc])* #[default] $first,
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            /// Every value.
            pub const ALL: &[Self] = &[Self::$first, $(Self::$variant),*];
            /// Their spellings, in the same order.
            pub const WORDS: &[&str] = &[$first_word, $($word),*];
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(Self::WORDS[*self as usize])
            }
        }

        impl FromStr for $name {
            /// What was expected instead.
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::WORDS.iter().position(|word| *word == text);
                found.map(|at| Self::ALL[at]).ok_or_else(|| format!("one of {}", Self::WORDS.join(", ")))
            }
        }
    };
}

words! {
    /// A memory model.
    #[derive(bincode::Encode, bincode::Decode)]
    Model {
        /// seq_cst as in C++20.
        Cpp20 = "cpp20",
        /// The paper's, with C++11's weaker seq_cst fences.
        Cpp11 = "cpp11",
    }
}

words! {
    /// Who runs next.
    Strategy {
        /// One of the others, chosen by the seed.
        Portfolio = "portfolio",
        /// The paper's: any runnable thread, at every step.
        Random = "random",
        /// Random priorities that change at a few points.
        Pct = "pct",
        /// Priorities, with a few reads delayed and the rest kept from seeing other threads.
        Pctwm = "pctwm",
        /// Partial-order sampling.
        Pos = "pos",
        /// Long runs of one thread.
        Burst = "burst",
        /// One thread held at one site while the others run.
        Stall = "stall",
        /// Threads that start together and stay abreast.
        Lockstep = "lockstep",
    }
}

words! {
    /// Which of the allowed stores a load reads.
    Reads {
        /// As the strategy sees fit.
        Auto = "auto",
        /// The one in memory.
        Newest = "newest",
        /// The one that ran first.
        Oldest = "oldest",
        /// Any, with equal chance.
        Uniform = "uniform",
        /// One of those three for each load, mostly the newest.
        Mixed = "mixed",
    }
}

words! {
    /// What a volatile access means.
    Volatile {
        /// A relaxed atomic.
        Relaxed = "relaxed",
        /// An acquire load or a release store.
        AcqRel = "acq_rel",
        /// A seq_cst atomic.
        SeqCst = "seq_cst",
        /// A plain access.
        Plain = "plain",
    }
}

words! {
    /// How old stores are dropped.
    Prune {
        /// Conservative, with the window as a backstop.
        Both = "both",
        /// Only stores that no thread can read any more.
        Conservative = "conservative",
        /// Only by the window.
        Aggressive = "aggressive",
    }
}

words! {
    /// What becomes of a freed block.
    Heap {
        /// One of the others, chosen by the seed.
        Auto = "auto",
        /// It is held back, so that a later use shows.
        Hold = "hold",
        /// It is the next to be allocated, so that ABA shows.
        Reuse = "reuse",
    }
}

words! {
    /// How fast virtual time passes while threads work through a long wait.
    Pace {
        /// Fast under `c11run`, which confirms failures at the true pace. Otherwise nearly true.
        Auto = "auto",
        /// Always at the pace of a real machine.
        True = "true",
        /// Faster the longer the wait lasts, by the seed.
        Fast = "fast",
    }
}

words! {
    /// A limit on the length of an execution.
    Limit {
        /// Neither.
        None = "none",
        /// That on its steps.
        MaxSteps = "max_steps",
        /// That on its real time.
        Timeout = "timeout",
    }
}

words! {
    /// Whether a long execution runs mostly in long bursts.
    Bursts {
        /// Only if no strategy is named.
        Auto = "auto",
        /// With any strategy.
        On = "on",
        /// Never.
        Off = "off",
    }
}

/// How much a program that is run by itself has `c11run` explore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// So many executions.
    Runs(u64),
    /// One whole execution, and more until this time is up.
    Time(Duration),
}

/// Every key.
pub const KEYS: &[&str] = &[
    "seed",
    "trace",
    "model",
    "strategy",
    "reads",
    "spurious",
    "volatile",
    "heap",
    "cpus",
    "prune",
    "window",
    "length",
    "max_steps",
    "timeout",
    "max_trace",
    "soft_limits",
    "soft_limit",
    "runaway",
    "pace",
    "hold",
    "bursts",
    "fold",
    "native",
    "buffering",
    "promises",
    "patient",
    "mark_steps",
    "stretch",
    "search",
    "search_from",
    "spins",
    "explore",
    "c11run",
];

/// The options of one execution.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Options {
    /// Determines the execution. Without one, the runtime draws it.
    pub seed: Option<u64>,
    /// Where the trace goes.
    pub trace: Option<String>,
    pub model: Model,
    pub strategy: Strategy,
    pub reads: Reads,
    /// Whether weak compare-exchanges and condition variables may misbehave as the standard allows.
    pub spurious: bool,
    pub volatile: Volatile,
    pub heap: Heap,
    /// The number of processors that the program sees.
    pub cpus: u32,
    pub prune: Prune,
    /// How many of the latest stores to a location the window always keeps.
    pub window: u32,
    /// The expected number of steps, over which strategies spread their choices; 0 if unknown.
    pub length: u32,
    /// The steps after which the execution is a timeout; 0 for no limit.
    pub max_steps: u64,
    /// The seconds of real time after which it is a timeout; 0 for no limit.
    pub timeout: u32,
    /// The bytes after which the trace is closed; 0 for no limit.
    pub max_trace: u64,
    /// Whether `max_steps` and `timeout` make a timeout only of an execution that gets nowhere.
    pub soft_limits: bool,
    /// The same for one of the two.
    pub soft_limit: Limit,
    /// The steps after which it is a timeout for being far longer than the others; 0 for no limit.
    pub runaway: u64,
    /// The steps after the set-up that are left to the seed. A script, given or recorded, is of the rest.
    pub stretch: u64,
    pub pace: Pace,
    /// Whether threads may be held while another yields or takes short sleeps.
    pub hold: bool,
    pub bursts: Bursts,
    /// Whether the trace of a long burst has only the first and the last of the operations that are alike.
    pub fold: bool,
    /// The starts of the names of the prebuilt libraries that run untranslated, with commas between them.
    pub native: String,
    /// Whether `c11run` tries load buffering.
    pub buffering: bool,
    /// Those that it has planned for this execution. A script takes their place.
    pub promises: Vec<Promise>,
    /// Whether an execution that is at work when a soft `timeout` ends gets as long again.
    pub patient: bool,
    /// Whether the trace has an event for the start of each step.
    pub mark_steps: bool,
    /// Whether threads, waits, clocks and the heap behave as `c11run --exhaustive` needs them to.
    pub search: bool,
    /// Unless it is 0, the search begins by taking that chance for a spurious event before the first thread.
    pub search_from: u32,
    /// The sites that are known to be in the standard library's [spins](crate::search::Hint::Spin).
    pub spins: Vec<u64>,
    /// How much a program that is run by itself has `c11run` explore.
    pub explore: Option<Extent>,
    /// More arguments for that `c11run`.
    pub c11run: String,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            seed: None,
            trace: None,
            model: Model::default(),
            strategy: Strategy::default(),
            reads: Reads::default(),
            spurious: true,
            volatile: Volatile::default(),
            heap: Heap::default(),
            cpus: 4,
            prune: Prune::default(),
            window: 256,
            length: 0,
            max_steps: 0,
            timeout: 0,
            max_trace: 0,
            soft_limits: false,
            soft_limit: Limit::default(),
            runaway: 0,
            stretch: 0,
            pace: Pace::default(),
            hold: true,
            bursts: Bursts::default(),
            fold: true,
            native: String::new(),
            buffering: true,
            promises: Vec::new(),
            patient: false,
            mark_steps: false,
            search: false,
            search_from: 0,
            spins: Vec::new(),
            explore: None,
            c11run: String::new(),
        }
    }
}

/// One `key=value`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Pair<'a> {
    pub key: &'a str,
    pub value: &'a str,
    /// Where it stands in the text, with its quotes.
    pub place: Range<usize>,
}

/// Splits options into pairs.
///
/// # Errors
/// If a word has no `=`, or a quote is not closed.
pub fn pairs(text: &str) -> Result<Vec<Pair<'_>>, OptionError> {
    pairs_split_by(text, |letter| letter == ':' || letter.is_whitespace())
}

pub(crate) fn pairs_split_by(
    text: &str,
    splits: impl Fn(char) -> bool + Copy,
) -> Result<Vec<Pair<'_>>, OptionError> {
    let (mut found, mut rest) = (Vec::with_capacity(KEYS.len()), text.trim_start_matches(splits));
    while !rest.is_empty() {
        let start = text.len() - rest.len();
        let word = &rest[..rest.find(splits).unwrap_or(rest.len())];
        let (key, bare) = word.split_once('=').ok_or_else(|| OptionError::NoValue(word.into()))?;
        let value;
        (value, rest) = match bare.chars().next() {
            Some(quote @ ('"' | '\'')) => rest[key.len() + 2..]
                .split_once(quote)
                .ok_or_else(|| OptionError::OpenQuote(key.into()))?,
            _ => (bare, &rest[word.len()..]),
        };
        found.push(Pair { key, value, place: start..text.len() - rest.len() });
        rest = rest.trim_start_matches(splits);
    }
    Ok(found)
}

/// The keys that a runtime of protocol 2 would refuse.
const LATER_KEYS: [&str; 11] = [
    "soft_limit",
    "bursts",
    "fold",
    "native",
    "buffering",
    "promises",
    "patient",
    "mark_steps",
    "stretch",
    "search_from",
    "spins",
];

/// Takes their pairs out of `text`, and gives each behind a space.
pub(crate) fn take_later(text: &mut String) -> String {
    let is_later = |pair: &Pair<'_>| LATER_KEYS.contains(&pair.key);
    let places: Vec<_> =
        pairs(text).into_iter().flatten().filter(is_later).map(|it| it.place).collect();
    let later = places.iter().flat_map(|place| [" ", &text[place.clone()]]).collect();
    places.into_iter().rev().for_each(|place| text.replace_range(place, ""));
    later
}

fn number<T>(text: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: FromStr + PartialOrd + fmt::Display,
{
    let expected = || format!("a whole number from {} to {}", range.start(), range.end());
    text.parse().ok().filter(|number| range.contains(number)).ok_or_else(expected)
}

fn extent(text: &str) -> Result<Option<Extent>, String> {
    match (text.parse(), humantime::parse_duration(text)) {
        (Ok(runs), _) => Ok((runs > 0).then_some(Extent::Runs(runs))),
        (_, Ok(time)) => Ok(Some(Extent::Time(time))),
        _ => Err("a number of executions, or a time such as 10s".into()),
    }
}

/// Reads a size in bytes, with an optional `K`, `M` or `G` for powers of 1024.
///
/// # Errors
/// What was expected instead.
pub fn size(text: &str) -> Result<u64, String> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = match text[digits.len()..].to_ascii_uppercase().as_str() {
        "" | "B" => Some(1),
        "K" | "KB" | "KIB" => Some(1 << 10),
        "M" | "MB" | "MIB" => Some(1 << 20),
        "G" | "GB" | "GIB" => Some(1 << 30),
        _ => None,
    };
    let bytes = unit.and_then(|unit| digits.parse::<u64>().ok()?.checked_mul(unit));
    bytes.ok_or_else(|| "a size such as 4096, 500K, 64M or 2G".into())
}

impl Options {
    /// Whether reaching this limit is a timeout only for an execution that gets nowhere.
    pub fn is_soft(&self, limit: Limit) -> bool {
        self.soft_limits || self.soft_limit == limit
    }

    /// Whether a long execution runs mostly in long bursts.
    pub fn has_bursts(&self) -> bool {
        self.bursts == Bursts::On
            || (self.bursts, self.strategy) == (Bursts::Auto, Strategy::Portfolio)
    }

    /// Whether the model has load buffering, and that is to be tried.
    pub fn has_buffering(&self) -> bool {
        self.buffering && self.model == Model::Cpp20
    }

    /// Makes one limit hold for every execution, and leaves the other as it is.
    pub fn harden(&mut self, limit: Limit) {
        let other = if limit == Limit::Timeout { Limit::MaxSteps } else { Limit::Timeout };
        self.soft_limit = if self.is_soft(other) { other } else { Limit::None };
        self.soft_limits = false;
    }

    /// Sets the options that `text` names and leaves the others.
    ///
    /// # Errors
    /// At the first pair that is malformed, unknown or out of range.
    pub fn apply(&mut self, text: &str) -> Result<(), OptionError> {
        for Pair { key, value, .. } in pairs(text)? {
            if !KEYS.contains(&key) {
                return Err(OptionError::UnknownKey(key.into()));
            }
            self.set(key, value).map_err(|expected| OptionError::BadValue {
                key: key.into(),
                value: value.into(),
                expected,
            })?;
        }
        Ok(())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let long = || value.parse::<u64>().map_err(|_| "a whole number below 2^64".to_owned());
        match key {
            "seed" => self.seed = Some(long()?),
            "trace" if value.is_empty() => return Err("a path".into()),
            "trace" => self.trace = Some(value.into()),
            "model" => self.model = value.parse()?,
            "strategy" => self.strategy = value.parse()?,
            "reads" => self.reads = value.parse()?,
            "spurious" => self.spurious = number(value, 0..=1)? == 1,
            "volatile" => self.volatile = value.parse()?,
            "heap" => self.heap = value.parse()?,
            "cpus" => self.cpus = number(value, 1..=1024)?,
            "prune" => self.prune = value.parse()?,
            "window" => self.window = number(value, 1..=1 << 20)?,
            "length" => self.length = number(value, 0..=u32::MAX)?,
            "max_steps" => self.max_steps = long()?,
            "timeout" => self.timeout = number(value, 0..=u32::MAX)?,
            "max_trace" => self.max_trace = size(value)?,
            "soft_limits" => self.soft_limits = number(value, 0..=1)? == 1,
            "soft_limit" => self.soft_limit = value.parse()?,
            "pace" => self.pace = value.parse()?,
            "hold" => self.hold = number(value, 0..=1)? == 1,
            "bursts" => self.bursts = value.parse()?,
            "native"
                if value
                    .contains(|it: char| !it.is_ascii_alphanumeric() && !"._+-,".contains(it)) =>
            {
                return Err("names of libraries, such as libz.so,libcrypto".into());
            }
            "native" => self.native = value.into(),
            "buffering" => self.buffering = number(value, 0..=1)? == 1,
            "promises" => {
                self.promises =
                    value.split_terminator(',').map(str::parse).collect::<Result<_, _>>()?
            }
            "fold" => self.fold = number(value, 0..=1)? == 1,
            "patient" => self.patient = number(value, 0..=1)? == 1,
            "mark_steps" => self.mark_steps = number(value, 0..=1)? == 1,
            "search" => self.search = number(value, 0..=1)? == 1,
            "search_from" => self.search_from = number(value, 0..=u32::MAX)?,
            "spins" => {
                self.spins = value
                    .split_terminator(',')
                    .map(|it| number(it, 0..=u64::MAX))
                    .collect::<Result<_, _>>()?
            }
            "stretch" => self.stretch = long()?,
            "runaway" => self.runaway = long()?,
            "explore" => self.explore = extent(value)?,
            "c11run" => self.c11run = value.into(),
            _ => unreachable!("`{key}` is in KEYS and has no arm"),
        }
        Ok(())
    }
}

impl FromStr for Options {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        let mut options = Self::default();
        options.apply(text)?;
        Ok(options)
    }
}

fn write_list(out: &mut fmt::Formatter<'_>, key: &str, list: &[impl fmt::Display]) -> fmt::Result {
    let Some((first, rest)) = list.split_first() else { return Ok(()) };
    write!(out, " {key}={first}")?;
    rest.iter().try_for_each(|item| write!(out, ",{item}"))
}

/// Spells out every option that shapes an execution, so that the text outlives a change of defaults.
impl fmt::Display for Options {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { model, strategy, reads, volatile, heap, cpus, prune, window, .. } = self;
        let Self { length, max_steps, timeout, max_trace, runaway, pace, .. } = self;
        let [spurious, soft_limits, hold] =
            [self.spurious, self.soft_limits, self.hold].map(u8::from);
        if let Some(seed) = self.seed {
            write!(out, "seed={seed} ")?;
        }
        write!(
            out,
            "model={model} strategy={strategy} reads={reads} spurious={spurious} \
             volatile={volatile} heap={heap} cpus={cpus} prune={prune} window={window} \
             length={length} max_steps={max_steps} timeout={timeout} max_trace={max_trace} \
             soft_limits={soft_limits} runaway={runaway} pace={pace} hold={hold}"
        )?;
        if self.soft_limit != Limit::default() {
            write!(out, " soft_limit={}", self.soft_limit)?;
        }
        if self.bursts != Bursts::default() {
            write!(out, " bursts={}", self.bursts)?;
        }
        out.write_str(if self.fold { "" } else { " fold=0" })?;
        if !self.native.is_empty() {
            write!(out, " native={}", self.native)?;
        }
        out.write_str(if self.buffering { "" } else { " buffering=0" })?;
        write_list(out, "promises", &self.promises)?;
        write_list(out, "spins", &self.spins)?;
        if self.stretch > 0 {
            write!(out, " stretch={}", self.stretch)?;
        }
        if self.search_from > 0 {
            write!(out, " search_from={}", self.search_from)?;
        }
        out.write_str(if self.patient { " patient=1" } else { "" })?;
        out.write_str(if self.mark_steps { " mark_steps=1" } else { "" })?;
        out.write_str(if self.search { " search=1" } else { "" })
    }
}
