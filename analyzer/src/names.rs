//! Cuts demangled C++ names down to what a reader needs.

/// What stands for the text between two brackets.
const ELLIPSIS: char = '…';
/// The symbols of the operators that hold a bracket, the longer first.
const BRACKET_OPERATORS: &[&str] =
    &["<=>", "<<=", ">>=", "->*", "<<", ">>", "<=", ">=", "->", "()", "<", ">"];
const ANONYMOUS: &str = "(anonymous namespace)";
/// What a demangler writes and a programmer does not.
const NOISE: &[&str] = &["(anonymous namespace)::", "(unsigned long)", "(unsigned int)", "(long)"];

/// The name with each list of template arguments or parameters left out that is longer than `most`.
pub fn abridged(name: &str, most: usize) -> String {
    let (mut short, mut rest) = (String::new(), name);
    let (mut depth, mut opened) = (0_usize, 0);
    while let Some(c) = rest.chars().next() {
        let plain = rest.find(['<', '>', '(', ')', '-']).unwrap_or(rest.len());
        if plain > 0 {
            short += &rest[..plain];
            rest = &rest[plain..];
            continue;
        }
        let operators = if short.ends_with("operator") { BRACKET_OPERATORS } else { &[] };
        let verbatim = operators.iter().find(|it| rest.starts_with(**it));
        if let Some(text) = verbatim.or(rest.starts_with(ANONYMOUS).then_some(&ANONYMOUS)) {
            short += text;
            rest = &rest[text.len()..];
            continue;
        }
        rest = &rest[c.len_utf8()..];
        match c {
            '<' | '(' => {
                opened = if depth == 0 { short.len() + 1 } else { opened };
                depth += 1;
            }
            '>' | ')' if depth > 0 && !short.ends_with('-') => {
                depth -= 1;
                if depth == 0 && short.len() - opened > most {
                    short.truncate(opened);
                    short.push(ELLIPSIS);
                }
            }
            _ => {}
        }
        short.push(c);
    }
    // A name that was cut off before it was saved.
    if depth > 0 && short.len() - opened > most {
        short.truncate(opened);
        short.push(ELLIPSIS);
    }
    short
}

/// The name in at most `width` characters. Short lists of arguments stay if there is room, and
/// outer scopes go if there is not.
pub fn fitted(name: &str, width: usize) -> String {
    let name = NOISE.iter().fold(name.to_owned(), |name, noise| name.replace(noise, ""));
    let fits = |name: &str| name.chars().count() <= width;
    [24, 0].into_iter().map(|most| abridged(&name, most)).find(|it| fits(it)).unwrap_or_else(|| {
        let bare =
            abridged(&name, 0).replace("::operator()() const", "").replace("::operator()()", "");
        let mut inner =
            bare.match_indices("::").map(|(at, _)| format!("{ELLIPSIS}{}", &bare[at..]));
        let cut = || bare.chars().take(width - 1).chain([ELLIPSIS]).collect();
        if fits(&bare) { bare.clone() } else { inner.find(|it| fits(it)).unwrap_or_else(cut) }
    })
}

/// `std::vector::push_back` for `std::vector<int, std::allocator<int> >::push_back`.
pub fn without_templates(name: &str) -> String {
    abridged(name, 0).replace(&format!("<{ELLIPSIS}>"), "")
}

/// `load` for `Cell<int>::load const`.
pub fn unqualified(name: &str) -> String {
    let name = without_templates(name);
    let start = name.rfind("::operator").or_else(|| name.rfind("::")).map_or(0, |at| at + 2);
    let mut own = &name[start..];
    while let Some(bare) =
        [" const", " volatile", " &&", " &"].iter().find_map(|it| own.strip_suffix(it))
    {
        own = bare;
    }
    own.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_arguments_go_and_operators_stay() {
        let name = "q::Ring<std::pair<int, long>, 16ul, true>::operator<< <int>";
        assert_eq!(fitted(name, 80), "q::Ring<…>::operator<< <int>");
        assert_eq!(fitted("Box<int>::operator-> const", 80), "Box<int>::operator-> const");
        assert_eq!(fitted("(anonymous namespace)::f<a<b>", 4), "f<…");
        assert_eq!(fitted("one::two::three<int>::four", 15), "…::four");
    }

    #[test]
    fn the_last_part_is_found_behind_any_scope() {
        assert_eq!(unqualified("a::Cell<b::c>::load<d::e> const volatile"), "load");
        assert_eq!(unqualified("f(a::b)::{lambda()#1}::operator() const"), "operator()");
        assert_eq!(unqualified("Cell<a::b*>::operator a::b* const"), "operator a::b*");
    }
}
