//! Call stacks as reports show them.

use std::fmt;

use c11trace_format::Wrapping;
use serde::{Serialize, Serializer};

use crate::names::{fitted, without_templates};

/// The most characters of a function's name in a line of a stack.
const NAME_WIDTH: usize = 72;

/// Frames, innermost first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Stack(pub Vec<Frame>);

impl Stack {
    /// The frame to show: the user's innermost, or the call of it if it only wraps an atomic.
    pub fn user_frame(&self) -> Option<&Frame> {
        let past_wrappers = self.0.iter().find(|it| !it.library && !it.is_wrapper() && it.line > 0);
        past_wrappers.or_else(|| self.own_frame())
    }

    /// The outermost wrapper that [`Self::user_frame`] has passed over.
    pub fn wrapper(&self) -> Option<&Frame> {
        let user = self.user_frame()?;
        self.0.iter().take_while(|it| !std::ptr::eq(*it, user)).filter(|it| it.is_wrapper()).last()
    }

    /// The innermost frame that is the user's own, or failing that the innermost of all.
    pub(crate) fn own_frame(&self) -> Option<&Frame> {
        let own = || self.0.iter().filter(|frame| !frame.library);
        own().find(|frame| frame.line > 0).or_else(|| own().next()).or(self.0.first())
    }

    /// A line for each frame from the user's outwards. Runs of the standard library's frames, and
    /// repeats of one frame, take one line each.
    pub fn folded(&self) -> Vec<String> {
        self.lines(Frame::to_string)
    }

    /// The same, with `line` to put each frame into words.
    pub(crate) fn lines(&self, line: fn(&Frame) -> String) -> Vec<String> {
        let Some(user) = self.user_frame().filter(|frame| !frame.library) else {
            return self.0.iter().map(line).collect();
        };
        let start = self.0.iter().position(|frame| std::ptr::eq(frame, user)).unwrap_or(0);
        let (inner, outer) = self.0.split_at(start);
        // What lies beyond the program's outermost frame only started the thread.
        let outer = &outer[..outer.iter().rposition(|frame| !frame.library).map_or(0, |at| at + 1)];
        let alike =
            |a: &Frame, b: &Frame| a.library == b.library && (a.library || line(a) == line(b));
        let mut lines = Vec::new();
        for run in outer.chunk_by(alike) {
            lines.push(match run {
                [frame] if frame.library => "(1 frame in the standard library)".to_owned(),
                [frame] => line(frame),
                _ if run[0].library => format!("({} frames in the standard library)", run.len()),
                _ => format!("{} (recursively)", line(&run[0])),
            });
        }
        if let Some(callee) = inner.last().filter(|frame| !frame.function.is_empty()) {
            lines[0] += &format!(", inside {}", callee.bare_function());
        }
        lines
    }
}

/// A call, inlined or not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Frame {
    /// The demangled name without parameters, or nothing.
    pub function: String,
    /// The source file, or nothing.
    pub file: String,
    /// The line from 1, or 0.
    pub line: u32,
    /// The byte of the line from 1, or 0.
    pub column: u32,
    /// The file name of the executable or shared library, or nothing.
    pub module: String,
    /// The address within it.
    pub offset: u64,
    /// Whether it belongs to the standard library, and so is folded.
    pub library: bool,
    /// Whether it only performs an atomic operation for its caller.
    #[serde(rename = "wrapper", serialize_with = "as_true", skip_serializing_if = "wraps_nothing")]
    pub wrapping: Wrapping,
    /// The source around it. Only the user's frame of a stack has this.
    #[serde(skip)]
    pub excerpt: Option<Excerpt>,
}

fn wraps_nothing(wrapping: &Wrapping) -> bool {
    *wrapping == Wrapping::None
}

fn as_true<S: Serializer>(_: &Wrapping, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_bool(true)
}

impl Frame {
    pub(crate) fn is_wrapper(&self) -> bool {
        !wraps_nothing(&self.wrapping)
    }

    /// The function's name with no template arguments.
    pub fn bare_function(&self) -> String {
        fitted(&without_templates(&self.function), NAME_WIDTH)
    }

    /// `file:line:column` with the file relative to the current folder, or else `module+offset`.
    pub fn place(&self) -> String {
        match (self.line, self.column) {
            (0, _) if self.module.is_empty() => format!("{:#x}", self.offset),
            (0, _) => format!("{}+{:#x}", self.module, self.offset),
            (line, 0) => format!("{}:{line}", self.short_file()),
            (line, column) => format!("{}:{line}:{column}", self.short_file()),
        }
    }

    /// Its place as a [`Remedy`](crate::Remedy) has it, which does not depend on any folder.
    pub fn position(&self) -> String {
        match self.line {
            0 => self.place(),
            line => format!("{}:{line}:{}", self.file_name(), self.column),
        }
    }

    /// The file, relative to the current folder if it is inside it.
    pub fn short_file(&self) -> &str {
        let inside = |here| std::path::Path::new(&self.file).strip_prefix(here).ok()?.to_str();
        let here = std::env::current_dir().ok().filter(|here| here.parent().is_some());
        here.and_then(inside).unwrap_or(&self.file)
    }

    /// The file without its folders.
    pub(crate) fn file_name(&self) -> &str {
        self.file.rsplit('/').next().unwrap_or_default()
    }

    /// Its function without template arguments, and without the numbers that compilers give to closures.
    pub fn steady_function(&self) -> String {
        let name = without_templates(&self.function).replace("$_", "#");
        let mut parts = name.split('#');
        let first = parts.next().unwrap_or_default().to_owned();
        parts.fold(first, |all, part| all + part.trim_start_matches(|it: char| it.is_ascii_digit()))
    }

    /// The text of its line without white space or a closing comment, if that is known for certain.
    pub fn steady_line(&self) -> Option<String> {
        let line = self.source_line().filter(|_| self.excerpt.iter().all(|it| !it.changed))?;
        Some(line.split("//").next().unwrap_or_default().split_whitespace().collect())
    }

    /// The text of its line, if that is known.
    pub fn source_line(&self) -> Option<&str> {
        let excerpt = self.excerpt.as_ref()?;
        let at = self.line.checked_sub(excerpt.first_line)?;
        excerpt.lines.get(at as usize).map(String::as_str)
    }
}

/// Long template arguments are left out, unless the format has `#`.
impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.function {
            "" => write!(out, "at {}", self.place()),
            function if out.alternate() => write!(out, "in {function} at {}", self.place()),
            function => write!(out, "in {} at {}", fitted(function, NAME_WIDTH), self.place()),
        }
    }
}

/// A few lines of a source file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Excerpt {
    /// The number of the first.
    pub first_line: u32,
    /// Their text.
    pub lines: Vec<String>,
    /// Whether the file was changed after the program was built.
    pub changed: bool,
}
