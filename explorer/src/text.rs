//! Puts numbers, commands and other people's text into messages.

use std::ffi::OsStr;
use std::fmt::Write;

pub const SMALLER_TEST: &str = "to make the search smaller, use fewer threads, fewer operations in \
                                each and shorter spins, or give --spurious 0";

/// An estimate, to two figures or as a power of ten.
pub fn roughly(number: f64) -> String {
    let digits = number.max(1.0).log10().floor();
    if digits >= 12.0 {
        return format!("about 10^{digits}");
    }
    let unit = 10f64.powf((digits - 1.0).max(0.0));
    format!("about {}", grouped(((number / unit).round() * unit) as u64))
}

pub fn roughly_as_time(seconds: f64) -> String {
    const UNITS: [(f64, &str); 4] =
        [(31_557_600.0, "years"), (86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (unit, name) =
        UNITS.into_iter().find(|(unit, _)| seconds >= 2.0 * unit).unwrap_or((1.0, "seconds"));
    format!("{} {name}", roughly((seconds / unit).max(2.0)))
}

/// `number` with its thousands set apart.
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// "1 execution", "2,000 executions".
pub fn counted(number: u64, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", grouped(number))
}

/// A path as it can be shown on a terminal.
pub fn shown(path: impl AsRef<OsStr>) -> String {
    c11trace_analyzer::printable(&path.as_ref().to_string_lossy())
}

/// One line that a shell splits into exactly these words.
pub fn shell_line(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    words.into_iter().map(|word| shell_word(word.as_ref())).collect::<Vec<_>>().join(" ")
}

fn shell_word(word: &OsStr) -> String {
    let inert = |letter: char| letter.is_ascii_alphanumeric() || "_-+=./,:@%".contains(letter);
    match word.to_str() {
        Some(text) if !text.is_empty() && text.chars().all(inert) => text.into(),
        Some(text) if !text.contains(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => {
            let mut quoted = String::from("$'");
            for &byte in word.as_encoded_bytes() {
                if inert(byte.into()) {
                    quoted.push(byte.into());
                } else {
                    write!(quoted, "\\{byte:03o}").expect("a string takes any text");
                }
            }
            quoted + "'"
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_gets_back_the_same_words() {
        let words: [&[u8]; 7] =
            [b"plain", b"", b"it's $HOME `x` *", b"a\nb", b"\xff\x1b[1", b"~", b"\\"];
        let line = shell_line(words.map(OsStr::from_bytes));
        assert!(!line.contains(char::is_control));
        let echoed = Command::new("bash").arg("-c").arg(format!(r"printf '%s\0' {line}")).output();
        assert_eq!(echoed.unwrap().stdout, [words.join(&0), vec![0]].concat());
    }

    #[test]
    fn numbers_are_grouped_and_nouns_agree() {
        assert_eq!(counted(1, "switch"), "1 switch");
        assert_eq!(counted(1_002_030, "switch"), "1,002,030 switches");
    }
}
