//! `cargo install` from a path and from git, and the Debian package. Needs git and dpkg-dev.

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::Sandbox;
use crate::exits;

const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// Shared by the three builds.
const TARGET: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/install target");
/// Cargo names its clone of the checkout after this.
const CHECKOUT: &str = "c11trace-install-test";
const NOBODY: u32 = 65534;

#[test]
#[ignore = "builds the project three times; run with `cargo test --test install -- --ignored`"]
fn installed_commands_work_with_the_checkout_deleted() {
    let top = Sandbox::new();
    fs::set_permissions(top.path(""), Permissions::from_mode(0o755)).unwrap();
    let at = |name: &str| top.path(name);
    let checkout = at(CHECKOUT);
    commit_a_copy(&checkout);
    borrow_built_libraries();

    let building = |program: &Path| {
        let mut command = Command::new(program);
        command.current_dir(top.path("")).env("CARGO_TARGET_DIR", TARGET);
        // The runtime and the pass are optimised in every profile. The commands need not be.
        command.env("CARGO_PROFILE_DEV_OPT_LEVEL", "0").env("CARGO_PROFILE_DEV_DEBUG", "0");
        command
    };
    let install = |root: &str| {
        let mut cargo = building(Path::new(env!("CARGO")));
        cargo.args(["install", "--locked", "--debug", "--root"]).arg(at(root));
        cargo
    };
    exits(0, install("from path").arg("--path").arg(checkout.join("cli")));
    let mut build_deb = building(&checkout.join("packaging/build-deb"));
    let package = exits(0, build_deb.arg(at("packages")).arg("--debug"));
    let url = format!("file://{}", checkout.display()).replace(' ', "%20");
    exits(0, install("from git").args(["--git", &url, "c11trace"]));

    let dpkg_deb = |action| {
        let mut command = Command::new("dpkg-deb");
        command.args([action, package.trim_end()]);
        command
    };
    assert!(exits(0, dpkg_deb("--field").arg("Depends")).starts_with("libc6 (>= "));
    exits(0, dpkg_deb("--extract").arg(at("from deb")));
    for file in [
        "man/man1/c11run.1.gz",
        "man/man1/cargo-c11trace.1.gz",
        "zsh/vendor-completions/_c11cc",
        "doc/c11trace/copyright",
    ] {
        assert!(at("from deb/usr/share").join(file).exists(), "{file}");
    }

    fs::remove_dir_all(checkout).unwrap();
    fs::remove_dir_all(TARGET).unwrap();
    delete_cargos_clone();
    for (index, root) in ["from path", "from git", "from deb/usr"].into_iter().enumerate() {
        find_a_race_as_a_new_user(&at(root).join("bin"), &at(&format!("home {index}")));
    }
    find_a_race_in_rust(&at("from deb/usr/bin"), &at("crate"));
}

/// The cache is the other tests', so that the standard library need not be instrumented again.
fn find_a_race_in_rust(bin: &Path, folder: &Path) {
    let fixture = Path::new(WORKSPACE).join("fixtures/rust/workspace");
    exits(0, Command::new("cp").arg("-R").arg(fixture).arg(folder));
    let inherited = env::var_os("PATH").unwrap();
    let path = env::join_paths([bin.into()].into_iter().chain(env::split_paths(&inherited)));
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(folder).env("PATH", path.unwrap()).env("CARGO_TARGET_DIR", "target");
    cargo.env("C11TRACE_CACHE", concat!(env!("CARGO_TARGET_TMPDIR"), "/c11trace-cache"));
    let report = exits(1, cargo.args("c11trace test -p native -- --runs 20".split(' ')));
    assert!(report.contains("count.c:"), "{report}");
}

/// Copies the working tree, so that what is tested is what is about to be committed.
fn commit_a_copy(checkout: &Path) {
    let git = |folder: &Path, line: &str| {
        let mut git = Command::new("git");
        git.current_dir(folder).args(["-c", "user.name=test", "-c", "user.email=test@invalid"]);
        exits(0, git.args(line.split(' ')))
    };
    let files = git(Path::new(WORKSPACE), "ls-files -z --cached --others --exclude-standard");
    for file in files.split_terminator('\0') {
        let (from, to) = (Path::new(WORKSPACE).join(file), checkout.join(file));
        if from.is_file() {
            fs::create_dir_all(to.parent().unwrap()).unwrap();
            fs::copy(from, to).unwrap();
        }
    }
    for line in ["init", "add --all", "commit --no-gpg-sign --message=copy"] {
        git(checkout, line);
    }
}

/// Starts from the libraries that were built for this test, which halves its time.
fn borrow_built_libraries() {
    let built = Path::new(env!("CARGO_BIN_EXE_c11run")).parent().unwrap();
    let debug = Path::new(TARGET).join("debug");
    fs::create_dir_all(&debug).unwrap();
    let folders = [".fingerprint", "build", "deps"].map(|folder| built.join(folder));
    exits(0, Command::new("cp").arg("-a").args(folders).arg(debug));
    exits(0, Command::new("cp").arg("-a").arg(built.with_file_name("carried")).arg(TARGET));
}

fn delete_cargos_clone() {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let home = home.unwrap_or_else(|| env::home_dir().unwrap().join(".cargo"));
    for folder in ["git/db", "git/checkouts"] {
        let clones: Vec<_> = (fs::read_dir(home.join(folder)).unwrap().flatten())
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(CHECKOUT))
            .collect();
        assert!(!clones.is_empty(), "cargo has no clone in {folder}");
        clones.iter().for_each(|clone| fs::remove_dir_all(clone.path()).unwrap());
    }
}

fn find_a_race_as_a_new_user(bin: &Path, home: &Path) {
    let is_root = rustix::process::geteuid().is_root();
    fs::create_dir(home).unwrap();
    if is_root {
        chown(home, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let source = Path::new(WORKSPACE).join("fixtures/compilers/plain/race.c");
    fs::copy(source, home.join("race.c")).unwrap();
    let user = |line: &str| {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", line]).current_dir(home).env_clear().env("HOME", home);
        shell
            .env("PATH", env::join_paths([bin, Path::new("/usr/bin"), Path::new("/bin")]).unwrap());
        if is_root {
            shell.uid(NOBODY).gid(NOBODY);
        }
        shell
    };
    assert!(exits(1, &mut user("c11run --runs 20 --out found race.c")).contains("race.c:"));
    assert!(exits(1, &mut user("c11analyze found")).contains("race.c:"));
    exits(0, &mut user("C11TRACE_CC=gcc c11cxx -x c++ race.c -o race"));
    exits(1, &mut user("c11run --runs 20 ./race"));
    assert!(home.join(".cache/c11trace").is_dir());
}
