//! The arguments that a format of `printf` or `scanf` reaches through.
//!
//! Each walk stops at a conversion that it does not know, since the arguments after that are unknown.

use super::extent::{Wide, string_within};
use crate::execution::Entry;
use crate::platform::arch::forward::VaList;
use crate::platform::pointer::Ptr;

/// `NL_ARGMAX`, the highest `n` of `%n$`.
const MOST_ARGUMENTS: usize = 4096;

/// A place in a format.
#[derive(Clone, Copy)]
struct Cursor {
    at: Ptr,
    wide: bool,
    /// The next argument of a format that does not number them.
    unnumbered: usize,
}

impl Cursor {
    /// Any character beyond a byte is as good as another here.
    fn peek(&self) -> u8 {
        if self.wide { self.at.cast::<Wide>().read().min(255) as u8 } else { self.at.read() }
    }

    /// Gives `None` at the end.
    fn take(&mut self) -> Option<u8> {
        let character = Some(self.peek()).filter(|&character| character != 0)?;
        self.at = self.at.add(if self.wide { size_of::<Wide>() } else { 1 });
        Some(character)
    }

    fn skip(&mut self, any_of: &[u8]) -> bool {
        any_of.contains(&self.peek()) && self.take().is_some()
    }

    fn skip_past(&mut self, character: u8) -> Option<()> {
        while self.take()? != character {}
        Some(())
    }

    fn number(&mut self) -> Option<usize> {
        let mut number = None::<usize>;
        while self.peek().is_ascii_digit() {
            let digit = usize::from(self.take()? - b'0');
            number = Some(number.unwrap_or(0).saturating_mul(10).saturating_add(digit));
        }
        number
    }

    /// The argument that an `n$` here names, from 0.
    fn position(&mut self) -> Option<usize> {
        let mut ahead = *self;
        let number = ahead.number().filter(|_| ahead.skip(b"$"))?;
        *self = ahead;
        Some(number.wrapping_sub(1))
    }

    fn argument(&mut self, position: Option<usize>) -> Option<usize> {
        self.unnumbered += usize::from(position.is_none());
        position.or(self.unnumbered.checked_sub(1)).filter(|&at| at < MOST_ARGUMENTS)
    }

    fn length(&mut self) -> Length {
        match self.peek() {
            _ if self.skip(b"h") => Length::Short(if self.skip(b"h") { 1 } else { 2 }),
            _ if self.skip(b"l") && !self.skip(b"l") => Length::Long,
            b'l' => Length::Longer,
            _ if self.skip(b"Lq") => Length::Longer,
            _ if self.skip(b"jzZt") => Length::Long,
            _ => Length::Plain,
        }
    }
}

/// A length modifier.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Length {
    Short(usize),
    Plain,
    Long,
    Longer,
}

impl Length {
    fn integer_size(self) -> usize {
        match self {
            Self::Short(size) => size,
            Self::Plain => 4,
            Self::Long | Self::Longer => 8,
        }
    }
}

#[derive(Clone, Copy)]
enum Class {
    Integer,
    Double,
    LongDouble,
}

#[derive(Clone, Copy)]
enum Precision {
    Given(usize),
    Argument(usize),
}

/// What `printf` does through a pointer.
enum Use {
    String { wide: bool, precision: Precision },
    Count { size: usize },
}

#[derive(Default)]
struct Printed {
    /// By argument.
    classes: Vec<Option<Class>>,
    uses: Vec<(usize, Use)>,
}

impl Printed {
    fn take(
        &mut self,
        cursor: &mut Cursor,
        position: Option<usize>,
        class: Class,
    ) -> Option<usize> {
        let at = cursor.argument(position)?;
        self.classes.resize(self.classes.len().max(at + 1), None);
        self.classes[at] = Some(class);
        Some(at)
    }

    fn amount(&mut self, cursor: &mut Cursor) -> Option<Precision> {
        if !cursor.skip(b"*") {
            return Some(Precision::Given(cursor.number().unwrap_or(0)));
        }
        let position = cursor.position();
        self.take(cursor, position, Class::Integer).map(Precision::Argument)
    }

    fn conversion(&mut self, cursor: &mut Cursor) -> Option<()> {
        cursor.skip_past(b'%')?;
        let position = cursor.position();
        while cursor.skip(b"-+ #0'I") {}
        self.amount(cursor)?;
        let precision =
            if cursor.skip(b".") { self.amount(cursor)? } else { Precision::Given(usize::MAX) };
        let length = cursor.length();
        let (class, used) = match cursor.take()? {
            b'%' | b'm' => return Some(()),
            letter if b"diouxXbBcCp".contains(&letter) => (Class::Integer, None),
            letter if b"aAeEfFgG".contains(&letter) => {
                (if length == Length::Longer { Class::LongDouble } else { Class::Double }, None)
            }
            letter @ (b's' | b'S') => {
                let wide = letter == b'S' || length == Length::Long;
                (Class::Integer, Some(Use::String { wide, precision }))
            }
            b'n' => (Class::Integer, Some(Use::Count { size: length.integer_size() })),
            _ => return None,
        };
        let at = self.take(cursor, position, class)?;
        self.uses.extend(used.map(|used| (at, used)));
        Some(())
    }
}

/// Records the reads of the format and of the strings that it prints, and the writes of `%n`.
pub fn print(rt: &mut Entry, format: Ptr, wide_format: bool, mut list: VaList) {
    if format.is_null() {
        return;
    }
    let string = |at, wide, limit| {
        if wide { string_within::<Wide>(at, limit) } else { string_within::<u8>(at, limit) }
    };
    rt.access_for_program(string(format, wide_format, usize::MAX), false);
    let mut cursor = Cursor { at: format, wide: wide_format, unnumbered: 0 };
    let mut printed = Printed::default();
    while printed.conversion(&mut cursor).is_some() {}
    if printed.uses.is_empty() {
        return;
    }
    let fetch = |class: &Option<Class>| {
        match (*class)? {
            Class::Integer => return Some(list.next_word()),
            Class::Double => list.skip_double(),
            Class::LongDouble => list.skip_long_double(),
        }
        Some(Ptr::NULL)
    };
    let values: Vec<Ptr> = printed.classes.iter().map_while(fetch).collect();
    for (at, used) in printed.uses {
        let Some(pointer) = values.get(at).copied().filter(|it| !it.is_null()) else {
            continue;
        };
        match used {
            Use::Count { size } => rt.access_for_program(pointer.span(size), true),
            Use::String { wide, precision } => {
                let limit = match precision {
                    Precision::Given(limit) => limit,
                    // A negative one is as none.
                    Precision::Argument(at) => {
                        values.get(at).map_or(0, |it| it.address() as i32 as usize)
                    }
                };
                // A precision counts bytes, and a wide character may take four.
                let limit = if wide && !wide_format { limit.div_ceil(4) } else { limit };
                rt.access_for_program(string(pointer, wide, limit), false);
            }
        }
    }
}

/// Records the writes of the first `assigned` conversions.
pub fn scan(rt: &mut Entry, format: Ptr, mut assigned: usize, list: VaList) -> Option<()> {
    let mut cursor = Cursor { at: format, wide: false, unnumbered: 0 };
    // After the last assignment, a `%n` may or may not have been reached.
    while assigned > 0 {
        cursor.skip_past(b'%')?;
        let position = cursor.position();
        let mut is_suppressed = false;
        while let flag @ (b'*' | b'\'' | b'I') = cursor.peek() {
            is_suppressed |= flag == b'*';
            cursor.take();
        }
        let (width, allocates, length) = (cursor.number(), cursor.skip(b"m"), cursor.length());
        let letter = cursor.take()?;
        if letter == b'[' {
            cursor.skip(b"^");
            cursor.take()?;
            cursor.skip_past(b']')?;
        }
        if letter == b'%' || is_suppressed {
            continue;
        }
        let mut list = list;
        let target: Ptr = (0..=cursor.argument(position)?).map(|_| list.next_word()).last()?;
        let wide = length == Length::Long || letter.is_ascii_uppercase();
        let span = match letter {
            _ if allocates || letter == b'p' => target.span(size_of::<Ptr>()),
            b'd' | b'i' | b'o' | b'u' | b'x' | b'X' | b'n' => target.span(length.integer_size()),
            _ if b"aAeEfFgG".contains(&letter) => {
                target.span(if length == Length::Longer { 10 } else { length.integer_size() })
            }
            b'c' | b'C' => target.span(width.unwrap_or(1).saturating_mul(if wide { 4 } else { 1 })),
            b's' | b'S' | b'[' if wide => string_within::<Wide>(target, usize::MAX),
            b's' | b'[' => string_within::<u8>(target, usize::MAX),
            _ => return None,
        };
        rt.access_for_program(span, true);
        assigned -= usize::from(letter != b'n');
    }
    Some(())
}
