//! Rewrites the assembly that gcc or clang has written, to add what their sanitizer hooks leave out.
//!
//! It hooks inline assembly, `pause` and `mfence`, applies ignore lists, and keeps the stack flat in
//! gcc's coroutines. Every line keeps its number, so that the assembler's messages stay true.

use std::borrow::Cow;
use std::collections::HashMap;

use c11trace_instrument::assembly::{self, HOOK, Statement};
use c11trace_instrument::ignore_list::IgnoreList;

/// What a program may define in place of the C and C++ libraries' allocator.
pub const ALLOCATOR: &str = "malloc calloc realloc reallocarray free aligned_alloc memalign \
    posix_memalign _Znwm _Znam _ZnwmRKSt9nothrow_t _ZnamRKSt9nothrow_t _ZnwmSt11align_val_t \
    _ZnamSt11align_val_t _ZnwmSt11align_val_tRKSt9nothrow_t _ZnamSt11align_val_tRKSt9nothrow_t \
    _ZdlPv _ZdaPv _ZdlPvm _ZdaPvm _ZdlPvRKSt9nothrow_t _ZdaPvRKSt9nothrow_t _ZdlPvSt11align_val_t \
    _ZdaPvSt11align_val_t _ZdlPvmSt11align_val_t _ZdaPvmSt11align_val_t \
    _ZdlPvSt11align_val_tRKSt9nothrow_t _ZdaPvSt11align_val_tRKSt9nothrow_t";

/// Stands before the function that resumes a coroutine, for `__c11trace_transfer` to know it by.
const RESUME_MARK: &str = "\t.p2align 4; .quad 0; .ascii \"c11resum\"; ";

/// Whether the assembly defines one of [`ALLOCATOR`].
pub fn defines_allocator(text: &[u8]) -> bool {
    let is_allocator = |name: &str| ALLOCATOR.split_whitespace().any(|listed| listed == name);
    lines(text).filter_map(|line| function_named(as_text(line))).any(is_allocator)
}

/// The new text, unless it needs no change.
pub fn rewrite(text: &[u8], ignored: &IgnoreList) -> Option<Vec<u8>> {
    let raw: Vec<&[u8]> = lines(text).collect();
    let lines: Vec<&str> = raw.iter().map(|line| as_text(line)).collect();
    let mut edits = Vec::new();
    hook_assembly(&lines, &mut edits);
    flatten_transfers(&lines, &mut edits);
    if !ignored.is_empty() {
        drop_ignored(&lines, ignored, &mut edits);
    }
    if edits.is_empty() {
        return None;
    }
    let mut result: Vec<Cow<[u8]>> = raw.into_iter().map(Cow::Borrowed).collect();
    for (at, line) in edits {
        result[at] = line.into_bytes().into();
    }
    Some(result.join(&b'\n'))
}

/// The index of a line, and what replaces it.
type Edits = Vec<(usize, String)>;

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}

/// A line that is not UTF-8 is data, a comment or a file's name, and stays as it is.
fn as_text(line: &[u8]) -> &str {
    str::from_utf8(line).unwrap_or_else(|why| as_text(&line[..why.valid_up_to()]))
}

fn function_named(line: &str) -> Option<&str> {
    let (name, kind) = line.strip_prefix("\t.type\t")?.split_once(',')?;
    (kind.trim() == "@function").then_some(name)
}

fn hook_assembly(lines: &[&str], edits: &mut Edits) {
    let (mut at, mut has_warned) = (0, false);
    while let Some(&line) = lines.get(at) {
        at += 1;
        // Each compiler has its own marks around an `asm` statement in a function.
        let end = match line {
            "\t#APP" => "\t#NO_APP",
            _ if line.starts_with("# ") && line.ends_with("\" 1") => "# 0 \"\" 2",
            "\trep nop" | "\trep; nop" | "\tpause" | "\tmfence" => {
                edits.push((at - 1, format!("\t{HOOK}{line}")));
                continue;
            }
            _ => continue,
        };
        let Some(length) = lines[at..].iter().position(|line| *line == end) else { continue };
        let text = lines[at..at + length].join("\n");
        let statement = Statement::parse(&text);
        if statement.is_unmodelled() && !std::mem::replace(&mut has_warned, true) {
            let number = line.split(' ').nth(1).zip(line.split('"').nth(1));
            let place = number.map_or("c11cc".into(), |(number, file)| format!("{file}:{number}"));
            eprintln!("{}", assembly::unmodelled_warning(&place));
        }
        let hooked = statement.hooked().unwrap_or_default();
        let changed = (at..).zip(hooked.split('\n')).filter(|(_, line)| line.contains(HOOK));
        edits.extend(changed.map(|(at, line)| (at, line.to_owned())));
        at += length;
    }
}

/// Symmetric transfer is a tail call from one coroutine to the next, and the hook for a function's
/// exit makes it an ordinary one. The runtime makes such a call after the caller has returned.
fn flatten_transfers(lines: &[&str], edits: &mut Edits) {
    for (start, line) in lines.iter().enumerate() {
        let Some(name) = function_named(line).filter(|name| name.ends_with(".actor")) else {
            continue;
        };
        let length = lines[start..].iter().position(|line| line.starts_with("\t.size\t"));
        let body = &lines[start..start + length.unwrap_or(0)];
        for (at, line) in body.iter().enumerate() {
            if line.strip_suffix(':') == Some(name) {
                edits.push((start + at, format!("{RESUME_MARK}{line}")));
            } else if let Some(target) = line.strip_prefix("\tcall\t*")
                && !target.contains('@')
                && leads_to_exit(body, at + 1)
            {
                let call =
                    format!("\tmovq {target}, %r11; call *__c11trace_transfer@GOTPCREL(%rip)");
                edits.push((start + at, call));
            }
        }
    }
}

/// Whether the function does nothing from this line on but leave.
fn leads_to_exit(body: &[&str], mut at: usize) -> bool {
    const JUMPS: usize = 4;
    for _ in 0..JUMPS {
        let is_idle =
            |line: &&&str| !line.starts_with('\t') || line.starts_with("\t.") || **line == "\tnop";
        let Some(next) = body[at..].iter().find(|line| !is_idle(line)) else { return false };
        let Some(label) = next.strip_prefix("\tjmp\t") else {
            return hook_called(next) == Some("func_exit");
        };
        let Some(found) = body.iter().position(|line| line.strip_suffix(':') == Some(label)) else {
            return false;
        };
        at = found;
    }
    false
}

/// The sanitizer's hook that a line calls, less its prefix.
fn hook_called(line: &str) -> Option<&str> {
    line.strip_prefix("\tcall")?.split_once("__tsan_")?.1.split(['@', '[']).next()
}

fn drop_ignored(lines: &[&str], ignored: &IgnoreList, edits: &mut Edits) {
    let mut files = HashMap::new();
    let (mut main_file, mut function, mut file) = ("", "", "");
    for (at, line) in lines.iter().enumerate() {
        let mut words = line.split_whitespace();
        match (words.next(), words.next().unwrap_or_default()) {
            (Some(".file"), number) => {
                let name = line.rsplit('"').nth(1).unwrap_or_default();
                if number == "0" || number.starts_with('"') {
                    (main_file, file) = (name, name);
                }
                files.insert(number, name);
            }
            (Some(".loc"), number) => file = files.get(number).unwrap_or(&main_file),
            // A copy or a part of a function has a suffix, such as `.constprop.0` or `.cold`.
            _ => {
                function =
                    function_named(line).and_then(|it| it.split('.').next()).unwrap_or(function)
            }
        }
        let is_plain = hook_called(line).is_some_and(|hook| {
            let hook = hook.trim_start_matches("unaligned_");
            ["read", "write", "vptr_"].iter().any(|kind| hook.starts_with(kind))
        });
        if is_plain && ignored.ignores(function, file, main_file) {
            edits.push((at, String::new()));
        }
    }
}
