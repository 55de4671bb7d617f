//! How far a function reads or writes from one of its pointers. Each function here is an
//! [`Extent`](super::Extent). `C` is the type of a character, and a constant is an argument's place.
//!
//! None names a byte that the function need not touch, as another thread may be using that byte.

use c11trace_format::Span;

use super::{Call, RESULT};
use crate::platform::pointer::Ptr;

/// `char` or `wchar_t`.
pub trait Character: Copy + Into<u32> {
    /// The length of a string, looking at no more than `limit` characters.
    fn length(string: Ptr<Self>, limit: usize) -> usize {
        (0..limit).find(|&at| string.add(at).read().into() == 0).unwrap_or(limit)
    }
}

impl Character for u8 {
    fn length(string: Ptr, limit: usize) -> usize {
        string.length(limit)
    }
}

pub type Wide = u32;

impl Character for Wide {}

/// A string with its terminator, or its first `limit` characters.
pub fn string_within<C: Character>(at: Ptr, limit: usize) -> Span {
    at.cast::<C>().span(limit.min(C::length(at.cast(), limit) + 1))
}

pub fn one<T>(_: &Call, at: Ptr) -> Span {
    at.cast::<T>().span(1)
}

pub fn text<C: Character>(_: &Call, at: Ptr) -> Span {
    string_within::<C>(at, usize::MAX)
}

pub fn text_within<C: Character, const LIMIT: usize>(call: &Call, at: Ptr) -> Span {
    string_within::<C>(at, call.size(LIMIT))
}

pub fn file_name(_: &Call, at: Ptr) -> Span {
    string_within::<u8>(at, libc::PATH_MAX as usize)
}

/// The string that the pointer there points to.
pub fn text_behind(call: &Call, at: Ptr) -> Span {
    let string: Ptr = at.cast().read();
    if string.is_null() { at.span(0) } else { text::<u8>(call, string) }
}

pub fn count<T, const COUNT: usize>(call: &Call, at: Ptr) -> Span {
    at.cast::<T>().span(call.size(COUNT))
}

/// The same for a count of 32 bits.
pub fn short_count<T, const COUNT: usize>(call: &Call, at: Ptr) -> Span {
    at.cast::<T>().span(call.int(COUNT).max(0) as usize)
}

pub fn product<const SIZE: usize, const COUNT: usize>(call: &Call, at: Ptr) -> Span {
    at.span(call.size(SIZE).saturating_mul(call.size(COUNT)))
}

/// An array to sort. One element stays where it is.
pub fn sorted(call: &Call, at: Ptr) -> Span {
    if call.size(1) > 1 { product::<1, 2>(call, at) } else { at.span(0) }
}

/// As many characters as the result says, and one more.
pub fn past_result<C>(call: &Call, at: Ptr) -> Span {
    at.cast::<C>().span(call.size(RESULT).saturating_add(1))
}

/// Text whose length is the result, an `int`, cut to the size of its buffer.
pub fn printed<C, const SIZE: usize>(call: &Call, at: Ptr) -> Span {
    at.cast::<C>().span(call.size(SIZE).min(call.int(RESULT) as usize + 1))
}

pub fn printed_whole(call: &Call, at: Ptr) -> Span {
    at.span(call.int(RESULT) as usize + 1)
}

/// The line that `getline` has put in the buffer which `at` points to.
pub fn line(call: &Call, at: Ptr) -> Span {
    past_result::<u8>(call, at.cast().read())
}

/// Up to the character that the result points to. Where it is null, `otherwise`.
fn through_match<C>(call: &Call, at: Ptr, more: usize, otherwise: impl Fn() -> Span) -> Span {
    match call.0[RESULT] {
        0 => otherwise(),
        found => Span::new(at.address(), found - at.address() + (more * size_of::<C>()) as u64),
    }
}

pub fn to_character<C: Character>(call: &Call, at: Ptr) -> Span {
    through_match::<C>(call, at, 1, || text::<C>(call, at))
}

pub fn to_element<C>(call: &Call, at: Ptr) -> Span {
    through_match::<C>(call, at, 1, || count::<C, 2>(call, at))
}

/// To the end of the match of the second argument.
pub fn to_substring<C: Character>(call: &Call, at: Ptr) -> Span {
    through_match::<C>(call, at, C::length(call.pointer(1), usize::MAX), || text::<C>(call, at))
}

/// For `memmem`, which looks at nothing if the needle cannot fit.
pub fn to_bytes(call: &Call, at: Ptr) -> Span {
    let searched = if call.size(3) > call.size(1) { 0 } else { call.size(1) };
    through_match::<u8>(call, at, call.size(3), || at.span(searched))
}

/// From the end back to the match.
pub fn from_last(call: &Call, at: Ptr) -> Span {
    let start = at.address().max(call.0[RESULT]);
    Span::new(start, at.address() + call.0[2] - start)
}

/// What `memccpy` copies, on either side.
pub fn copied(call: &Call, at: Ptr) -> Span {
    at.span(if call.0[RESULT] == 0 { call.size(3) } else { call.size(RESULT) - call.size(0) })
}

/// Up to where the result points, and nothing after a failure.
pub fn parsed(call: &Call, at: Ptr) -> Span {
    through_match::<u8>(call, at, 0, || at.span(0))
}

/// The first two arguments, as far as they agree and one more.
fn compared<C: Character>(call: &Call, at: Ptr, limit: usize, stops: fn(u32, u32) -> bool) -> Span {
    let character = |side: usize, at| call.pointer::<C>(side).add(at).read().into();
    let stop = (0..limit).find(|&at| stops(character(0, at), character(1, at)));
    at.cast::<C>().span(stop.map_or(limit, |stop| stop + 1))
}

fn differ(a: u32, b: u32) -> bool {
    a != b || a == 0
}

fn differ_in_any_case(a: u32, b: u32) -> bool {
    let lower =
        |character| char::from_u32(character).map_or(0, |it| it.to_ascii_lowercase().into());
    differ(lower(a), lower(b))
}

pub fn same<C: Character>(call: &Call, at: Ptr) -> Span {
    compared::<C>(call, at, usize::MAX, differ)
}

pub fn same_within<C: Character>(call: &Call, at: Ptr) -> Span {
    compared::<C>(call, at, call.size(2), differ)
}

pub fn same_elements<C: Character>(call: &Call, at: Ptr) -> Span {
    compared::<C>(call, at, call.size(2), |a, b| a != b)
}

pub fn alike<C: Character>(call: &Call, at: Ptr) -> Span {
    compared::<C>(call, at, usize::MAX, differ_in_any_case)
}

pub fn alike_within<C: Character>(call: &Call, at: Ptr) -> Span {
    compared::<C>(call, at, call.size(2), differ_in_any_case)
}

/// Where the second argument goes when it is added to the string there.
fn appended_within<C: Character>(call: &Call, at: Ptr, limit: usize) -> Span {
    let end = at.cast::<C>().add(C::length(at.cast(), usize::MAX));
    end.span(C::length(call.pointer(1), limit) + 1)
}

pub fn appended<C: Character>(call: &Call, at: Ptr) -> Span {
    appended_within::<C>(call, at, usize::MAX)
}

pub fn appended_part<C: Character>(call: &Call, at: Ptr) -> Span {
    appended_within::<C>(call, at, call.size(2))
}

/// White space, a sign and digits, and the character that ends them. A number of any kind needs these.
pub fn number<C: Character>(_: &Call, at: Ptr) -> Span {
    let is = |place, set: &[u8]| {
        let character: u32 = at.cast::<C>().add(place).read().into();
        set.iter().any(|&member| u32::from(member) == character)
    };
    let skip = |from, set| (from..).find(|&place| !is(place, set)).unwrap_or(from);
    let start = skip(0, b" \t\n\x0b\x0c\r");
    at.cast::<C>().span(skip(start + usize::from(is(start, b"+-")), b"0123456789") + 1)
}

/// The first delimiter or terminator, after any delimiters at the start if those are `skipped`.
fn token_end(call: &Call, string: Ptr, skipped: bool) -> usize {
    let delimiters = call.pointer(1).c_bytes();
    let is_delimiter = |at: &usize| delimiters.contains(&string.add(*at).read());
    let start = if skipped { (0..).take_while(is_delimiter).count() } else { 0 };
    (start..).find(|at| is_delimiter(at) || string.add(*at).read() == 0).unwrap_or(start)
}

pub fn token(call: &Call, at: Ptr) -> Span {
    at.span(token_end(call, at, true) + 1)
}

/// The delimiter that becomes a terminator.
fn cut(call: &Call, string: Ptr, skipped: bool) -> Span {
    let end = string.add(token_end(call, string, skipped));
    end.span(usize::from(end.read() != 0))
}

pub fn token_cut(call: &Call, at: Ptr) -> Span {
    cut(call, at, true)
}

/// These two are for `strsep`, which is given the address of the string.
pub fn field(call: &Call, at: Ptr) -> Span {
    let string: Ptr = at.cast().read();
    string.span(if string.is_null() { 0 } else { token_end(call, string, false) + 1 })
}

pub fn field_cut(call: &Call, at: Ptr) -> Span {
    let string: Ptr = at.cast().read();
    if string.is_null() { at.span(0) } else { cut(call, string, false) }
}

/// GNU's `strerror_r` uses its buffer only for a message that it has no constant for.
pub fn text_if_returned(call: &Call, at: Ptr) -> Span {
    let is_used = call.0[RESULT] == at.address();
    if is_used { text_within::<u8, 2>(call, at) } else { at.span(0) }
}

pub fn text_if_room<const SIZE: usize>(call: &Call, at: Ptr) -> Span {
    string_within::<u8>(at, call.int(SIZE) as usize)
}

/// The bytes that a write took.
pub fn transferred(call: &Call, at: Ptr) -> Span {
    at.span((call.0[RESULT] as isize).max(0) as usize)
}

/// The characters that `wcstombs` must have read, which make at most four bytes each.
pub fn converted_from(call: &Call, at: Ptr) -> Span {
    string_within::<Wide>(at, (call.int(RESULT).max(0) as usize).div_ceil(4))
}

/// An `in_addr` or an `in6_addr`, by the family in the first argument.
pub fn host_address(call: &Call, at: Ptr) -> Span {
    at.span(match call.int(0) {
        libc::AF_INET => 4,
        libc::AF_INET6 => 16,
        _ => 0,
    })
}

/// The strings of a `passwd` or a `group`, of which the name is sure to be in the buffer.
pub fn entry_name(call: &Call, at: Ptr) -> Span {
    let entry: Ptr = call.pointer(4).read();
    if entry.is_null() { at.span(0) } else { text_behind(call, entry) }
}

/// The entry itself, if one was found.
pub fn entry<T>(call: &Call, at: Ptr) -> Span {
    at.cast::<T>().span(usize::from(call.pointer::<u64>(4).read() != 0))
}
