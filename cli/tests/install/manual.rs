//! Help, man pages and completions. Needs bash and groff.

use std::process::Command;

use crate::common::Sandbox;
use crate::exits;

const C11CC: &str = env!("CARGO_BIN_EXE_c11cc");

/// Each command, and one of its options.
const COMMANDS: [(&str, &str); 5] = [
    ("c11cc", "--c11-version"),
    ("c11cxx", "--c11-version"),
    ("c11run", "--runs"),
    ("c11analyze", "--format"),
    ("cargo-c11trace", "--version"),
];

fn generated() -> Sandbox {
    let share = Sandbox::new();
    exits(0, Command::new(C11CC).arg("--c11-generate").arg(share.path("")));
    share
}

#[test]
fn every_command_has_help_with_examples() {
    for (command, option) in [
        (C11CC, "--c11-help"),
        (env!("CARGO_BIN_EXE_c11cxx"), "--c11-help"),
        (env!("CARGO_BIN_EXE_c11run"), "--help"),
        (env!("CARGO_BIN_EXE_c11analyze"), "--help"),
        (env!("CARGO_BIN_EXE_cargo-c11trace"), "--help"),
    ] {
        assert!(exits(0, Command::new(command).arg(option)).contains("Examples:"), "{command}");
    }
    exits(1, Command::new(C11CC).arg("--c11-unknown"));
    exits(1, Command::new(C11CC).arg("--c11-generate"));
}

#[test]
fn every_command_has_a_man_page_with_options_and_examples() {
    let share = generated();
    for (name, option) in COMMANDS {
        let mut groff = Command::new("groff");
        groff.args(["-man", "-Tascii", "-P-cbou"]).arg(share.path(&format!("man/man1/{name}.1")));
        let page = exits(0, &mut groff);
        assert!(page.contains(option) && page.contains("\nEXAMPLES\n"), "{page}");
    }
}

#[test]
fn every_command_has_completions() {
    let share = generated();
    for (name, option) in COMMANDS {
        let ask = r#"source "bash-completion/completions/$1"
            COMP_WORDS=("$1" --) COMP_CWORD=1
            "_${1//-/__}" "$1" -- "$1"
            echo "${COMPREPLY[@]}""#;
        let offered = exits(0, share.command("bash").args(["-c", ask, "-", name]));
        assert!(offered.split_whitespace().any(|word| word == option), "{offered}");
        for file in [
            format!("zsh/site-functions/_{name}"),
            format!("fish/vendor_completions.d/{name}.fish"),
        ] {
            let script = share.read(&file);
            assert!(script.contains(option.trim_start_matches('-')), "{file}");
        }
    }
}
