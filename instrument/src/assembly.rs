//! Puts a call to the runtime before each instruction of an `asm` statement that matters to other
//! threads.
//!
//! The text only decides where a call goes. The runtime decodes the instruction that follows the call,
//! so one call too many costs a little time and nothing else.

/// Steps over the red zone and calls `__c11trace_instruction`, which steps back as it returns. Bytes read
/// the same in both dialects, and the call is through the GOT since a PLT stub may clobber a register.
/// The common symbol tells the runtime to prepare its decoder ahead of any snapshot.
pub const HOOK: &str = ".comm __c11trace_uses_assembly,1,1; .byte 0x48,0x8d,0x64,0x24,0x80,0xff,0x15; \
    .long __c11trace_instruction@GOTPCREL-4; ";

const PREFIXES: &str = "lock rep repz repe xacquire xrelease rex64 data16 cs ds";
/// What x86 code uses for an atomic load or store, or to change a word that only it writes.
const ACCESSES: &str = "mov movzb movzw movsb movsw movsl movzx movsx movsxd movnti add sub inc dec \
    and or xor not neg cmp test bt bts btr btc xadd cmpxchg movd vmovd vmovq movdqa vmovdqa vmovdqa64 \
    movaps vmovaps movapd vmovapd movlps vmovlps";

/// What an instruction means to other threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// `pause`.
    Pause,
    /// `mfence`.
    Fence,
    /// It is locked, with or without saying so.
    Locked,
    /// An ordinary load or store, which may or may not stand for an atomic one.
    Access,
    /// A system call, a reading of the time stamp counter or a weaker fence.
    Other,
}

/// An `asm` statement.
pub struct Statement<'a> {
    text: &'a str,
    /// Each instruction's offset in the text, prefixes included, and its effect.
    instructions: Vec<(usize, Option<Effect>)>,
    /// Whether it counts on the distances between its own instructions, or defines a macro.
    is_rigid: bool,
}

impl<'a> Statement<'a> {
    /// Reads text whose operands have been filled in.
    pub fn parse(text: &'a str) -> Self {
        Self::read(text, false)
    }

    /// Reads a template and its constraints in LLVM's notation, where `$0` is an operand and `$$` a
    /// dollar sign.
    pub fn parse_template(text: &'a str, constraints: &str) -> Self {
        let mut operands = constraints.split(',').filter(|constraint| !constraint.contains('{'));
        Self::read(text, operands.any(|constraint| constraint.contains(['m', 'o', '*'])))
    }

    fn read(text: &'a str, has_memory_placeholders: bool) -> Self {
        let mut statement = Self { text, instructions: Vec::new(), is_rigid: false };
        // A prefix may stand alone, and then applies to the next instruction.
        let (mut start, mut locked, mut repeated) = (None, false, false);
        for (offset, piece) in pieces(text) {
            let piece = piece.to_ascii_lowercase();
            let mut words = piece
                .split(|letter: char| letter.is_whitespace() || letter == ',')
                .filter(|word| !word.is_empty())
                .peekable();
            start.get_or_insert(offset);
            while let Some(prefix) = words.next_if(|word| among(PREFIXES, word)) {
                locked |= prefix == "lock";
                repeated |= prefix.starts_with("rep");
            }
            let Some(mnemonic) = words.next() else { continue };
            let operands: Vec<&str> = words.collect();
            let is_memory = |operand: &&str| match operand.as_bytes() {
                [b'$', b'$', ..] => false,
                _ if operand.contains(['(', '[']) => true,
                [b'$', ..] => has_memory_placeholders,
                _ => !operand.starts_with('%'),
            };
            let uses_memory = operands.iter().any(is_memory);
            statement.is_rigid |= mnemonic.starts_with("loop")
                || among("jrcxz jecxz .macro .org", mnemonic)
                || operands
                    .iter()
                    .any(|it| *it == "." || it.starts_with(".+") || it.starts_with(".-"));
            let effect = match (mnemonic, &operands[..]) {
                ("pause", _) | (".byte", ["0xf3", "0x90"]) => Some(Effect::Pause),
                ("nop", _) if repeated => Some(Effect::Pause),
                ("mfence", _) | (".byte", ["0x0f", "0xae", "0xf0"]) => Some(Effect::Fence),
                ("syscall" | "rdtsc" | "rdtscp" | "sfence" | "lfence", _) => Some(Effect::Other),
                (".byte", [prefix]) => {
                    locked |= *prefix == "0xf0";
                    continue;
                }
                (".byte", ["0xf0", ..]) => Some(Effect::Locked),
                _ if locked => Some(Effect::Locked),
                _ if mnemonic.starts_with("xchg") && uses_memory => Some(Effect::Locked),
                _ if uses_memory && !repeated && is_access(mnemonic) => Some(Effect::Access),
                _ => None,
            };
            statement.instructions.extend(start.take().map(|start| (start, effect)));
            (locked, repeated) = (false, false);
        }
        statement
    }

    /// The effect of a statement that is one instruction.
    pub fn sole_effect(&self) -> Option<Effect> {
        if let [(_, effect)] = self.instructions[..] { effect } else { None }
    }

    /// Whether it synchronises and cannot take hooks.
    pub fn is_unmodelled(&self) -> bool {
        self.is_rigid && self.has(Effect::Locked)
    }

    /// The text with its hooks, if it needs any. It has as many lines as before.
    pub fn hooked(&self) -> Option<String> {
        // In a longer statement that does not synchronise, the accesses are those of a computation.
        let accesses_count = self.instructions.len() == 1
            || [Effect::Locked, Effect::Pause, Effect::Fence].into_iter().any(|it| self.has(it));
        let (mut hooked, mut done) = (String::new(), 0);
        for &(offset, effect) in &self.instructions {
            if effect.is_some_and(|effect| effect != Effect::Access || accesses_count) {
                hooked.extend([&self.text[done..offset], HOOK]);
                done = offset;
            }
        }
        (!hooked.is_empty() && !self.is_rigid).then(|| hooked + &self.text[done..])
    }

    fn has(&self, wanted: Effect) -> bool {
        self.instructions.iter().any(|&(_, effect)| effect == Some(wanted))
    }
}

/// The warning for a statement that [`Statement::is_unmodelled`].
pub fn unmodelled_warning(place: &str) -> String {
    format!(
        "{place}: warning: c11trace cannot follow the locked instruction in this assembly, which \
         defines a macro or depends on its own length, so what it orders may be reported as a race"
    )
}

fn among(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

/// The mnemonic may end in a size, or in a choice between the dialects.
fn is_access(mnemonic: &str) -> bool {
    let mnemonic = mnemonic.split('$').next().unwrap_or_default();
    among(ACCESSES, mnemonic)
        || mnemonic.strip_suffix(['b', 'w', 'l', 'q']).is_some_and(|stem| among(ACCESSES, stem))
}

/// The assembler's statements with their offsets, less labels and comments.
fn pieces(text: &str) -> Vec<(usize, &str)> {
    let (mut pieces, mut at) = (Vec::new(), 0);
    while at < text.len() {
        let rest = &text[at..];
        let through = |end: &str, from: usize| {
            rest[from..].find(end).map_or(rest.len(), |found| from + found + end.len())
        };
        at += match rest.as_bytes() {
            [b'/', b'*', ..] => through("*/", 2),
            [b'#', ..] | [b'/', b'/', ..] => through("\n", 1),
            [first, ..] if first.is_ascii_whitespace() || *first == b';' => 1,
            _ => label_length(rest).unwrap_or_else(|| {
                let length = piece_length(rest);
                pieces.push((at, &rest[..length]));
                length
            }),
        };
    }
    pieces
}

fn label_length(text: &str) -> Option<usize> {
    // `${:uid}` is LLVM's unique number.
    let name = text.split(char::is_whitespace).next()?.replace("${:", "${_");
    let length =
        name.find(|letter: char| !letter.is_alphanumeric() && !"_.${}".contains(letter))?;
    name[length..].starts_with(':').then_some(length + 1)
}

fn piece_length(text: &str) -> usize {
    let (mut quoted, mut escaped) = (false, false);
    let is_end = |&(at, letter): &(usize, char)| {
        quoted ^= letter == '"' && !escaped;
        escaped = letter == '\\' && !escaped;
        letter == '\n' || !quoted && (";#".contains(letter) || text[at..].starts_with("/*"))
    };
    text.char_indices().find(is_end).map_or(text.len(), |(at, _)| at)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The text with `@` for each hook.
    fn marked(statement: Statement) -> String {
        statement.hooked().map_or(statement.text.to_owned(), |text| text.replace(HOOK, "@"))
    }

    #[test]
    fn hooks_go_after_labels_and_before_prefixes() {
        for expected in [
            "@lock; notb (%rax)",
            "@LOCK\n\tcmpxchgq %rdx, 8(%rdi); setz %al",
            "1: @xchgl %eax, latch(%rip) # take; lock\n test %eax, %eax; jz 2f; @rep; nop; jmp 1b; 2:",
            "again:@pause /* a; lock */; @cmpl $0, (%rdi); jne again",
            "@.byte 0xf2; lock; xadd %eax, (%rdi)",
            "@.byte 0xf0; incl (%rdi)",
            "@movq (%rsi), %rax",
            "@xchg DWORD PTR [rdi], eax",
            "mov %r8, %r10; @syscall",
        ] {
            assert_eq!(marked(Statement::parse(&expected.replace('@', ""))), expected);
        }
    }

    #[test]
    fn computations_are_left_alone() {
        for text in [
            "",
            "rep; movsb",
            "xchgq %rbx, %rsi; cpuid",
            "movl $1, %eax",
            "movq (%rsi), %rax; mulq %rdx; addq %rax, (%rdi)",
            "prefetchw (%rax)",
            ".ascii \"a; lock; incl (%rax)\"",
            "# lock; incl (%rax)",
        ] {
            assert_eq!(Statement::parse(text).hooked(), None, "{text}");
        }
    }

    #[test]
    fn a_placeholder_is_memory_if_a_constraint_allows_it() {
        let template = "xchg$(l$) $0, ${1:k}";
        assert_eq!(marked(Statement::parse_template(template, "=r,=*m")), format!("@{template}"));
        assert_eq!(Statement::parse_template(template, "=r,r,~{memory}").hooked(), None);
        let labelled = Statement::parse_template(".L${:uid}: pause", "");
        assert_eq!(marked(labelled), ".L${:uid}: @pause");
    }

    #[test]
    fn knows_the_spellings_of_pause_and_of_a_fence() {
        for text in ["pause", "rep; nop", "REP NOP\n", "1: pause # spin", ".byte 0xf3, 0x90"] {
            assert_eq!(Statement::parse(text).sole_effect(), Some(Effect::Pause), "{text}");
        }
        for text in ["mfence", ".byte 0x0f,0xae,0xf0"] {
            assert_eq!(Statement::parse(text).sole_effect(), Some(Effect::Fence), "{text}");
        }
    }

    #[test]
    fn code_that_counts_on_its_length_takes_no_hooks() {
        for text in ["1: lock; incl (%rdi); loop 1b", "jz .+5; lock; incl (%rdi)"] {
            let statement = Statement::parse(text);
            assert!(statement.is_unmodelled() && statement.hooked().is_none(), "{text}");
        }
    }
}
