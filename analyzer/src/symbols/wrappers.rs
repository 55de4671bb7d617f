//! Tells a wrapper of an atomic operation from a function that has a part in a protocol.
//!
//! A wrapper serves any atomic in any role, so advice about its own line would fit all its callers
//! and help none. `Lock::unlock` and `publish(node)` are as short, but their own line is the one to
//! mend. Only the source and the name are consulted, so that every execution gets the same answer.

use c11trace_format::Wrapping;

use super::source::Source;
use super::tokens::{Token, is_word, tokens};
use crate::names::unqualified;

/// How far from its operation a wrapper's header and end may be, in lines.
const REACH: u32 = 30;

const OPERATIONS: &str = "load store exchange xchg cas cmpxchg swap fetch faa fas get set read write \
                          peek poke add sub inc dec increment decrement";
/// The other words in the name of a function that says what it does and not what for.
const MODIFIERS: &str = "atomic compare and or xor weak strong explicit relaxed acquire release acq \
                         rel seq cst consume value ptr once no barrier impl int uint";

/// What the function with this name is, given the line of its atomic operation or of its call of a
/// wrapper.
pub fn wrapping(function: &str, source: Option<&Source>, line: u32, column: u32) -> Wrapping {
    let name = unqualified(function);
    let text = source.and_then(|source| around(source, line, column));
    let halves = text.as_ref().map(|(before, after)| (tokens(before), tokens(after)));
    let operation = halves.iter().flat_map(|it| &it.1).take_while(|it| !matches!(**it, ";" | "{"));
    let operation = Vec::from_iter(operation.copied());
    match halves.and_then(|(before, after)| Function::enclosing(&name, &before, &after)) {
        Some(function) if function.takes_order(&operation) => Wrapping::TakesOrder,
        Some(function) if function.only_forwards(&name) => Wrapping::FixedOrder,
        // A macro wrote it, or the source is gone.
        None if is_primitive(function, &name) => Wrapping::FixedOrder,
        _ => Wrapping::None,
    }
}

/// The text before and after a position, without the preprocessor's lines.
fn around(source: &Source, line: u32, column: u32) -> Option<(String, String)> {
    let code = |lines: std::ops::Range<u32>| {
        let lines = lines.filter_map(|at| source.line(at));
        lines
            .filter(|it| !it.trim_start().starts_with('#'))
            .flat_map(|it| [it, "\n"])
            .collect::<String>()
    };
    let own = source.line(line)?;
    let at = (column as usize).checked_sub(1).or_else(|| Some(own.find('{')? + 1));
    let (left, right) = own.split_at_checked(at.unwrap_or(0))?;
    let next = line.saturating_add(1);
    let after = format!("{right}\n{}", code(next..next.saturating_add(REACH)));
    Some((code(line.saturating_sub(REACH)..line) + left, after))
}

struct Function<'a> {
    parameters: Vec<Vec<Token<'a>>>,
    body: Vec<Token<'a>>,
}

impl<'a> Function<'a> {
    fn enclosing(name: &str, before: &[Token<'a>], after: &[Token<'a>]) -> Option<Self> {
        let first_word = *tokens(name).first()?;
        let mut depth = 0;
        for open in (0..before.len()).rev() {
            depth += i32::from(before[open] == "}") - i32::from(before[open] == "{");
            if depth >= 0 {
                continue;
            }
            depth = 0;
            let header = before[..open].rsplit(|it| matches!(*it, ";" | "{" | "}")).next()?;
            let Some(at) = header.iter().position(|it| *it == first_word) else { continue };
            let list = header[at..].iter().copied().skip_while(|it| *it != "(").skip(1);
            let list = until_closed(list, "(", ")")?;
            let parameters = list.split(|it| *it == ",").map(<[_]>::to_vec).collect();
            let body = until_closed(before[open + 1..].iter().chain(after).copied(), "{", "}")?;
            return Some(Self { parameters, body });
        }
        None
    }

    /// Whether the caller chooses the order of an operation, which runs from there to the end of its statement.
    fn takes_order(&self, operation: &[Token<'_>]) -> bool {
        let is_order = |token: &Token<'_>| {
            let lower = token.to_lowercase().replace('_', "");
            ["memoryorder", "memorder", "memorysemantics", "memmodel"]
                .iter()
                .any(|it| lower.ends_with(it))
                || *token == "Ordering"
        };
        let plain =
            |parameter: &Vec<Token<'_>>| matches!(parameter[..], ["int", "order" | "mo" | "model"]);
        let loops = self.body.iter().any(|it| matches!(*it, "for" | "while" | "loop"));
        let orders = self.parameters.iter().filter(|it| it.iter().any(is_order) || plain(it));
        let mut names = orders.filter_map(|it| name_of(it)).peekable();
        // It may pick among fixed orders, or work another out.
        let is_fixed = operation.iter().any(|it| {
            it.contains("memory_order") || it.starts_with("__ATOMIC_") || *it == "Ordering"
        });
        let picks = self.body.iter().any(|it| matches!(*it, "switch" | "match" | "if"));
        names.peek().is_some()
            && (names.any(|name| operation.contains(&name)) || !loops && (picks || !is_fixed))
    }

    fn only_forwards(&self, name: &str) -> bool {
        let statements = self.body.split(|it| *it == ";").filter(|it| does_work(it));
        let [statement] = statements.collect::<Vec<_>>()[..] else { return false };
        if statement.iter().any(|it| matches!(*it, "if" | "for" | "while" | "do")) {
            return false;
        }
        let is_constant = |token: &Token<'_>| {
            token.starts_with(|c: char| c.is_ascii_digit())
                || matches!(*token, "true" | "false" | "nullptr" | "NULL")
        };
        let constants = statement.iter().any(is_constant);
        // A strong or weak compare-exchange is chosen by a constant in gcc's builtin.
        let operands = !constants || statement.contains(&"__atomic_compare_exchange_n");
        let on_parameter = self.parameters.iter().any(|it| is_operand(it, statement));
        on_parameter && (operands || has_operation(name))
            || operands && is_generic(name)
            || promises_no_order(name)
    }
}

/// A parameter's name, in Rust or in C.
fn name_of<'a>(parameter: &[Token<'a>]) -> Option<Token<'a>> {
    parameter.split(|it| matches!(*it, "=" | ":")).next()?.last().copied()
}

/// The tokens up to the bracket that closes one which is open already.
fn until_closed<'a>(
    tokens: impl Iterator<Item = Token<'a>>,
    open: &str,
    close: &str,
) -> Option<Vec<Token<'a>>> {
    let (mut depth, mut inside) = (1, Vec::new());
    for token in tokens {
        depth += i32::from(token == open) - i32::from(token == close);
        if depth == 0 {
            return Some(inside);
        }
        inside.push(token);
    }
    None
}

/// Anything but a check, a fence, a declaration or the return of a result.
fn does_work(statement: &[Token<'_>]) -> bool {
    let is_aside = |token: &Token<'_>| {
        let lower = token.to_lowercase();
        ["assert", "dcheck", "fence", "barrier"].iter().any(|it| lower.contains(it))
    };
    let callee = statement.split(|it| *it == "(").next().filter(|it| it.len() < statement.len());
    match statement {
        ["return", _] | ["return", "*", "this"] | ["(", "void", ")", _] => false,
        _ if statement.iter().all(|it| is_word(it)) => false,
        _ => !callee.is_some_and(|callee| callee.iter().any(is_aside) && callee[0] != "return"),
    }
}

/// Whether this parameter is itself the atomic that the statement works on.
fn is_operand(parameter: &[Token<'_>], statement: &[Token<'_>]) -> bool {
    let declaration = parameter.split(|it| *it == "=").next().unwrap_or_default();
    let Some(name) =
        declaration.last().filter(|_| declaration.iter().any(|it| matches!(*it, "*" | "&")))
    else {
        return false;
    };
    (0..statement.len()).filter(|&at| statement[at] == *name).any(|at| {
        match (&statement[..at], &statement[at + 1..]) {
            (_, ["." | "->", method, "(", ..]) => has_operation(method),
            (_, ["." | "->" | "[", ..]) | ([.., ","], _) => false,
            // The first argument of an operation, or a volatile object behind a pointer.
            (before, _) => {
                let callee = before.iter().rev().find(|it| has_operation(it));
                callee.map_or(before.contains(&"*"), |_| {
                    !before.iter().any(|it| matches!(*it, "," | "."))
                })
            }
        }
    })
}

/// The parts of `compare_exchange` or `compareExchange`, in lower case and without digits.
fn words(name: &str) -> Vec<String> {
    let mut words = vec![String::new()];
    let mut after_lower = false;
    for c in name.chars() {
        if !c.is_alphabetic() || c.is_uppercase() && after_lower {
            words.push(String::new());
        }
        after_lower = c.is_lowercase();
        if let Some(word) = words.last_mut().filter(|_| c.is_alphabetic()) {
            word.extend(c.to_lowercase());
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

fn has_operation(name: &str) -> bool {
    words(name).iter().any(|word| is_among(OPERATIONS, word))
}

fn is_generic(name: &str) -> bool {
    let known = |word: &String| is_among(OPERATIONS, word) || is_among(MODIFIERS, word);
    name.starts_with("operator") && name != "operator()"
        || has_operation(name) && words(name).iter().all(known)
}

/// Its callers have chosen it for that, so its own line is not the one to mend.
fn promises_no_order(name: &str) -> bool {
    let words = words(name);
    words.iter().any(|it| it == "relaxed") || words.windows(2).any(|it| it == ["no", "barrier"])
}

/// By its name alone: an operation of a library of atomics.
fn is_primitive(function: &str, name: &str) -> bool {
    let atomic = |text: &str| words(text).iter().any(|word| word.starts_with("atomic"));
    has_operation(name) && (atomic(name) || name.starts_with("ck_pr_"))
        || is_generic(name) && atomic(&crate::names::abridged(function, 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `@` marks the operation.
    fn of(function: &str, text: &str) -> Wrapping {
        let (before, _) = text.split_once('@').unwrap();
        let (line, column) =
            (before.split('\n').count(), before.rsplit('\n').next().unwrap().len() + 1);
        let source = Source::of(text.replace('@', "").as_bytes(), None);
        wrapping(function, Some(&source), line as u32, column as u32)
    }

    #[test]
    fn a_function_that_serves_any_atomic_is_a_wrapper() {
        for (function, text) in [
            ("look", "int look(atomic_int *cell) { return @atomic_load_explicit(cell, relaxed); }"),
            ("put<int>", "template <class T>\nvoid put(T &a, int v) {\n // }\n a.@store(v, r);\n}"),
            ("my_inc", "void my_inc(long *p) { @__atomic_fetch_add(p, 1, __ATOMIC_RELAXED); }"),
            ("Cell<int>::get const", "struct Cell { T get() const { return v.@load(r); } };"),
            ("Cell::operator=", "Cell &operator=(T x) { v.@store(x, r); return *this; }"),
            ("once", "int once(volatile int *p) { int v = @*p; compiler_barrier(); return v; }"),
            ("Node::NoBarrier_Next", "Node* NoBarrier_Next(int n) { return next[n].@load(r); }"),
            ("ck_pr_md_load_ptr", "@LOADS(ptr, void *)"),
        ] {
            assert_eq!(of(function, text), Wrapping::FixedOrder, "{text}");
        }
        let switch =
            "T take(std::memory_order o) { switch (o) { case 0: { return v.@load(r); } } }";
        assert_eq!(of("Box::take", switch), Wrapping::TakesOrder);
        let spin =
            "void await(atomic_int *f, memory_order o) { while (!@atomic_load_explicit(f, o)) {} }";
        assert_eq!(of("await", spin), Wrapping::TakesOrder);
    }

    #[test]
    fn a_short_function_with_a_role_is_not() {
        for (function, text) in [
            ("Lock::unlock", "void unlock() { held.@store(false, r); }"),
            ("unlock", "void unlock(atomic_int *l) { @atomic_store_explicit(l, 0, r); }"),
            ("publish", "void publish(Node *n) { head.@store(n, r); }"),
            ("publish", "void publish(Node *n) { @atomic_store_explicit(&head, n, r); }"),
            ("is_ready", "bool is_ready(Job *j) { return @atomic_load_explicit(&j->ready, r); }"),
            ("Event::set", "void set() { flag.@store(true, r); }"),
            ("SeqLock::store", "void store(T v) { s.@store(n, r); data = v; s.store(m, r); }"),
            ("await", "void await(atomic_int *f) { while (!@atomic_load_explicit(f, r)); }"),
            (
                "put",
                "void put(memory_order o) { n.@fetch_add(1, memory_order_relaxed); v.store(1, o); }",
            ),
            ("main::$_0::operator() const", "int main() { thread t([&] { x.@store(v, r); }); }"),
        ] {
            assert_eq!(of(function, text), Wrapping::None, "{text}");
        }
    }
}
