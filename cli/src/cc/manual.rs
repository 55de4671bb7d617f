//! The drivers' own help, and the man pages and shell completions of all the commands.
//!
//! The drivers do not parse with clap, since nearly all their arguments are the compiler's. Their
//! definition here only describes them.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Arg, ArgAction, Command, ValueHint};
use clap_complete::Shell;

use super::Language;

const ENVIRONMENT: &str = "\
Environment:
  C11TRACE_CC, C11TRACE_CXX  The gcc or clang underneath; either one gives the other. By default,
                             the newest clang that can take the LLVM pass, or else gcc
  C11TRACE_CACHE             Where the runtime and the pass are kept [default: ~/.cache/c11trace]";

/// The description of a driver.
pub fn command(language: Language) -> Command {
    let name = language.driver();
    let (replaced, source) = match language {
        Language::C => ("cc", "test.c"),
        Language::Cxx => ("c++", "test.cpp"),
    };
    let examples = format!(
        "Examples:\n  {name} -O1 -pthread {source} -o test && c11run ./test\n  \
         CC=c11cc CXX=c11cxx cmake -B build && cmake --build build\n  \
         make CC=c11cc CXX=c11cxx\n  \
         C11TRACE_CC=gcc {name} --c11-version"
    );
    let flag = |long, help| Arg::new(long).long(long).help(help).action(ArgAction::SetTrue);
    Command::new(name)
        .about(format!("A drop-in {replaced} that builds programs for c11run to explore"))
        .version(env!("CARGO_PKG_VERSION"))
        .disable_help_flag(true)
        .disable_version_flag(true)
        .max_term_width(100)
        .after_help(format!("{examples}\n\n{ENVIRONMENT}"))
        .args([
            Arg::new("ARGS")
                .help("The compiler's arguments, --help and --version among them")
                .num_args(0..)
                .value_hint(ValueHint::FilePath),
            flag("c11-help", "Print this help"),
            flag("c11-version", "Say which front end is in use, and what it cannot see"),
            Arg::new("c11-generate")
                .long("c11-generate")
                .help("Write man pages and shell completions under a folder like ~/.local/share")
                .value_name("DIR")
                .value_hint(ValueHint::DirPath),
        ])
}

/// Writes each file where man and the shells look for it under a `share` folder.
pub fn generate(share: &Path) -> Result<()> {
    let drivers = [Language::C, Language::Cxx].map(command);
    let others = [crate::run::command(), crate::analyze::command(), crate::rust::command()];
    for mut command in drivers.into_iter().chain(others) {
        let name = command.get_name().to_owned();
        write(&share.join(format!("man/man1/{name}.1")), &man_page(command.clone())?)?;
        for (shell, file) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/site-functions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            write(&share.join(file), &script)?;
        }
    }
    Ok(())
}

/// The text after the options becomes sections of its own. clap_mangen would put it all under
/// "EXTRA" and reflow its columns.
fn man_page(command: Command) -> Result<Vec<u8>> {
    let closing = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let mut page = Vec::new();
    let source = concat!("c11trace ", env!("CARGO_PKG_VERSION"));
    clap_mangen::Man::new(command.after_help(None::<&str>)).source(source).render(&mut page)?;
    for section in closing.split("\n\n").filter(|section| !section.is_empty()) {
        let (title, body) = section.split_once(":\n").unwrap_or(("Notes", section));
        page.extend(format!(".SH \"{}\"\n.nf\n", title.to_uppercase()).bytes());
        for line in body.lines() {
            let line = line.strip_prefix("  ").unwrap_or(line);
            page.extend(format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-")).bytes());
        }
        page.extend(b".fi\n");
    }
    Ok(page)
}

fn write(file: &Path, content: &[u8]) -> Result<()> {
    (file.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(file, content))
        .with_context(|| format!("cannot write {}", file.display()))
}
