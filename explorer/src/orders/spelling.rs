//! Reads and rewrites the memory order of a call in the source.

use std::ops::Range;

use c11trace_format::Order;

/// The names of an order: after `memory_order_`, in gcc's builtins, and in Rust.
fn spellings(order: Order) -> [String; 3] {
    let rust = ["Relaxed", "Acquire", "Release", "AcqRel", "SeqCst"][order as usize];
    [order.name().into(), order.name().to_uppercase(), rust.into()]
}

/// An argument that is an order: where its name is, and in which spelling.
struct Named {
    place: Range<usize>,
    order: Order,
    spelling: usize,
}

/// A call, by its places in a text.
pub struct Call<'a> {
    text: &'a str,
    name: Range<usize>,
    /// The closing bracket.
    end: usize,
    orders: Vec<Named>,
    has_arguments: bool,
}

fn is_letter(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

impl<'a> Call<'a> {
    /// The one that a line and column point at: its start, its name or its bracket.
    pub fn at(text: &'a str, line: u32, column: u32) -> Option<Self> {
        let start = text
            .split_inclusive('\n')
            .take(line.checked_sub(1)? as usize)
            .map(str::len)
            .sum::<usize>();
        let rest = text.get(start + column.checked_sub(1)? as usize..)?;
        let open = text.len() - rest.trim_start_matches(|c| is_letter(c) || ":.".contains(c)).len();
        text[open..].starts_with('(').then_some(())?;
        let name = text[..open].trim_end_matches(is_letter).len()..open;
        let (mut depth, mut argument, mut orders) = (0, open + 1, Vec::new());
        for (at, c) in text[open..].char_indices().map(|(at, c)| (open + at, c)) {
            depth += i32::from("([{".contains(c)) - i32::from(")]}".contains(c));
            if (c == ',' && depth == 1) || depth == 0 {
                orders.extend(named(text, std::mem::replace(&mut argument, at + 1)..at));
            }
            if depth == 0 {
                let has_arguments = !text[open + 1..at].trim().is_empty();
                return Some(Self { text, name, end: at, orders, has_arguments });
            }
        }
        None
    }

    /// Its order, or that on success, if it names one.
    pub fn order(&self) -> Option<Order> {
        self.orders.first().map(|it| it.order).or(self.implicit().map(|_| Order::SeqCst))
    }

    /// For a standard call with no order: whether it is C's function, and not C++'s method.
    fn implicit(&self) -> Option<bool> {
        let name = &self.text[self.name.clone()];
        let operation = name.strip_prefix("atomic_").unwrap_or(name);
        let arguments = match operation {
            "load" => 0,
            "store" | "exchange" | "fetch_add" | "fetch_sub" | "fetch_and" | "fetch_or"
            | "fetch_xor" => 1,
            _ => return None,
        };
        // Any further argument is an order that is not spelt out.
        let commas = self.text[self.name.end..self.end].matches(',').count();
        let is_function = operation != name;
        (commas + usize::from(self.has_arguments) == arguments + usize::from(is_function))
            .then_some(is_function)
    }

    /// The replacements that make it at most this strong, if its order can be told.
    pub fn lowered(&self, most: Order) -> Option<Vec<(Range<usize>, String)>> {
        if !self.orders.is_empty() {
            let lower = |it: &Named| {
                (it.place.clone(), spellings(it.order.within(most))[it.spelling].clone())
            };
            // A failure cannot release.
            let failure = |it: &Named| {
                (it.place.clone(), spellings(it.order.within(most).for_load())[it.spelling].clone())
            };
            return Some(
                self.orders
                    .iter()
                    .take(1)
                    .map(lower)
                    .chain(self.orders.iter().skip(1).map(failure))
                    .collect(),
            );
        }
        let (is_function, comma) = (self.implicit()?, if self.has_arguments { ", " } else { "" });
        let scope = if is_function && !self.text[..self.name.start].ends_with("std::") {
            ""
        } else {
            "std::"
        };
        let argument = (self.end..self.end, format!("{comma}{scope}memory_order_{}", most.name()));
        Some(
            is_function
                .then(|| (self.name.end..self.name.end, "_explicit".into()))
                .into_iter()
                .chain([argument])
                .collect(),
        )
    }

    /// Its line, if it is a statement with a line to itself, and no `if` or loop would take the next one instead.
    pub fn own_line(&self) -> Option<Range<usize>> {
        let start = self.text[..self.name.start].rfind('\n').map_or(0, |at| at + 1);
        let end = self.text[self.end..].find('\n').map_or(self.text.len(), |at| self.end + at + 1);
        let code = |line: &'a str| line.split("//").next().unwrap_or_default().trim();
        let previous = self.text[..start].lines().map(code).rfind(|it| !it.is_empty())?;
        let is_alone =
            self.text[start..self.name.start].trim().chars().all(|c| is_letter(c) || c == ':');
        (is_alone && code(&self.text[self.end..end]) == ");" && previous.ends_with([';', '{', '}']))
            .then_some(start..end)
    }
}

fn named(text: &str, argument: Range<usize>) -> Option<Named> {
    let word = text[argument.clone()].trim_end();
    let end = argument.start + word.len();
    let fits = |(order, spelling): (Order, usize)| {
        let name = &spellings(order)[spelling];
        let before = word.strip_suffix(name.as_str())?.trim_start();
        let is_path = before.chars().all(|c| is_letter(c) || c == ':');
        let prefixes: &[&str] =
            [&["memory_order_", "memory_order::"][..], &["__ATOMIC_"], &["::"]][spelling];
        let is_order =
            prefixes.iter().any(|it| before.ends_with(it)) || (spelling == 2 && before.is_empty());
        (is_path && is_order).then_some(Named { place: end - name.len()..end, order, spelling })
    };
    Order::ALL
        .into_iter()
        .flat_map(|order| [0, 1, 2].map(|spelling| (order, spelling)))
        .find_map(fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `@` marks the column.
    fn released(marked: &str) -> Option<String> {
        let mut text = marked.replace('@', "");
        let edits =
            Call::at(&text, 1, marked.find('@').unwrap() as u32 + 1)?.lowered(Order::Release)?;
        edits.into_iter().rev().for_each(|(place, new)| text.replace_range(place, &new));
        Some(text)
    }

    #[test]
    fn an_order_is_rewritten_as_it_was_spelt_and_only_if_it_is_plain() {
        for (before, after) in [
            (
                "x.@store(y.load(memory_order_acquire));",
                "x.store(y.load(memory_order_acquire), std::memory_order_release);",
            ),
            (
                "x.store@(1,\n std::memory_order::seq_cst);",
                "x.store(1,\n std::memory_order::release);",
            ),
            ("@atomic_store(&x, 1);", "atomic_store_explicit(&x, 1, memory_order_release);"),
            (
                "@__atomic_store_n(p, 1, __ATOMIC_SEQ_CST);",
                "__atomic_store_n(p, 1, __ATOMIC_RELEASE);",
            ),
            (
                "x.@compare_exchange(a, b, Ordering::AcqRel, Acquire)",
                "x.compare_exchange(a, b, Ordering::Release, Relaxed)",
            ),
        ] {
            assert_eq!(released(before).as_deref(), Some(after));
        }
        for text in [
            "x@++;",
            "x.@store(1, order);",
            "x.@store(1, c ? memory_order_release : memory_order_seq_cst);",
        ] {
            assert_eq!(released(text), None);
        }
    }
}
