//! The command line of `cargo c11trace`. What stands before `--` is cargo's, and is not parsed.

use std::ffi::OsString;

use clap::builder::{PossibleValue, Resettable};
use clap::{Arg, ArgAction, Args, Command, CommandFactory, FromArgMatches, error::ErrorKind};

use crate::run::Arguments;
use crate::run::suite::Selection;

const EXAMPLES: &str = "\
Examples:
  cargo c11trace test                           Explore each test of the package
  cargo c11trace test -p queue pop -- --time 1m Spend a minute on each test with `pop` in its name
  cargo c11trace test -- --suggest              Find the orderings or fences that mend a bug
  cargo c11trace test -- --replay corpus        Try saved findings on the code as it is now
  cargo c11trace run --example ring -- -- 100   Explore a program, with an argument
  cargo c11trace test -- --help                 List the options that may follow `--`

Exit status:
  0 nothing found; 1 findings; 2 bad usage, a failed build, or nothing found in an exploration
  that was interrupted or incomplete; 3 a fault of c11trace";

/// What the user asked for, with cargo's arguments.
pub enum Request {
    Test(Vec<OsString>, Box<Arguments>, Selection),
    Run(Vec<OsString>, Box<Arguments>),
    /// For `c11run`, with rustc's arguments.
    Compile(Vec<OsString>),
}

/// The description of the command, for its help, its man page and completions.
pub fn command() -> Command {
    Command::new("cargo-c11trace")
        .bin_name("cargo c11trace")
        .about("Finds data races and weak-memory bugs in the tests and programs of a Rust package")
        .version(env!("CARGO_PKG_VERSION"))
        .max_term_width(100)
        .after_help(EXAMPLES)
        .arg_required_else_help(true)
        .args([
            Arg::new("COMMAND").required(true).help("What to build").value_parser([
                PossibleValue::new("test").help("Explore each test by itself"),
                PossibleValue::new("run").help("Explore a program or an example"),
            ]),
            Arg::new("CARGO OPTIONS")
                .help("Those of `cargo test` or `cargo run`")
                .num_args(0..)
                .allow_hyphen_values(true),
            Arg::new("OPTIONS")
                .help("Those of c11run, and for tests those that choose among them")
                .num_args(0..)
                .last(true),
        ])
}

/// `c11run`'s options, less those that name the program.
fn options(subcommand: &str) -> Command {
    let command = Arguments::command().name("cargo-c11trace").no_binary_name(true);
    let command = command.bin_name(format!("cargo c11trace {subcommand} [CARGO OPTIONS] --"));
    let command =
        command.about(None::<&str>).after_help(None::<&str>).arg_required_else_help(false);
    let command = command.mut_arg("cflags", |it| it.hide(true));
    command.mut_arg("inputs", |it| it.required_unless_present(Resettable::Reset))
}

fn parse_test(words: &[OsString]) -> Result<(Arguments, Selection), clap::Error> {
    // Scripts that are written for `cargo test` give these. Here they would change nothing.
    let idle = |name| Arg::new(name).long(name).hide(true).action(ArgAction::SetTrue);
    let mut command = Selection::augment_args(options("test"))
        .args(["nocapture", "no-capture", "show-output"].map(idle))
        .arg(idle("test-threads").action(ArgAction::Set))
        .mut_arg("inputs", |it| it.value_name("FILTER").help("Parts of the names of tests"))
        .mut_arg("arguments", |it| it.help("Arguments for a test program with `harness = false`"));
    let matches = command.try_get_matches_from_mut(words)?;
    let options = Arguments::from_arg_matches(&matches)?;
    refuse_cflags(&options, &mut command)?;
    Ok((options, Selection::from_arg_matches(&matches)?))
}

fn parse_run(words: &[OsString]) -> Result<Arguments, clap::Error> {
    let mut command = options("run")
        .mut_arg("inputs", |it| it.hide(true))
        .mut_arg("arguments", |it| it.help("The program's arguments"));
    let options = Arguments::from_arg_matches(&command.try_get_matches_from_mut(words)?)?;
    refuse_cflags(&options, &mut command)?;
    if !options.inputs.is_empty() {
        let message = "the program's arguments go after a second `--`";
        return Err(command.error(ErrorKind::UnknownArgument, message));
    }
    Ok(options)
}

fn refuse_cflags(options: &Arguments, command: &mut Command) -> Result<(), clap::Error> {
    let message = "--cflags is for c11run's sources; cargo takes flags from RUSTFLAGS";
    if options.cflags.is_empty() {
        Ok(())
    } else {
        Err(command.error(ErrorKind::UnknownArgument, message))
    }
}

impl Request {
    /// Exits after a mistake, or after help. Cargo gives `c11trace` as the first word.
    pub fn parse(words: Vec<OsString>) -> Self {
        let words = &words[usize::from(words.first().is_some_and(|it| it == "c11trace"))..];
        let divider = words.iter().position(|word| word == "--").unwrap_or(words.len());
        let (cargo, ours) = (&words[..divider], words.get(divider + 1..).unwrap_or_default());
        let wants_help = cargo.iter().any(|word| word == "-h" || word == "--help");
        let describe = |words: &[OsString]| {
            let described = command().no_binary_name(true).try_get_matches_from(words);
            described.err().unwrap_or_else(|| clap::Error::new(ErrorKind::InvalidSubcommand))
        };
        let parsed = match cargo {
            [name, ..] if name == "compile" => Ok(Self::Compile(words[1..].into())),
            _ if wants_help => Err(describe(&["--help".into()])),
            [name, rest @ ..] if name == "test" => parse_test(ours)
                .map(|(options, chosen)| Self::Test(rest.into(), options.into(), chosen)),
            [name, rest @ ..] if name == "run" => {
                parse_run(ours).map(|it| Self::Run(rest.into(), it.into()))
            }
            _ => Err(describe(cargo)),
        };
        parsed.unwrap_or_else(|why| why.exit())
    }
}
