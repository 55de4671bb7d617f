//! The cache belongs to the user alone, and parallel builds share it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::thread;

use crate::common::{FrontEnd, Run, Sandbox};
use crate::explore;

fn entries(cache: &Path, kind: &str) -> usize {
    let names = fs::read_dir(cache).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_str().unwrap().starts_with(&format!("{kind}-"))).count()
}

#[test]
fn parallel_builds_fill_an_empty_cache_once() {
    let sandbox = Sandbox::new().using(FrontEnd::Pass(19)).copying("compilers/plain/race.c");
    let cache = sandbox.path("new, with spaces/cache");
    thread::scope(|scope| {
        for job in 0..8 {
            let mut build = sandbox.cc(&format!("race.c -o race{job}"));
            build.env("C11TRACE_CACHE", &cache);
            scope.spawn(move || build.succeeds_silently());
        }
    });
    for job in 0..8 {
        assert_eq!(explore(&sandbox, &format!("race{job}")).verdict, "race");
    }
    assert_eq!((entries(&cache, "pass"), entries(&cache, "runtime")), (1, 1));
    assert_eq!(cache.metadata().unwrap().mode() & 0o777, 0o700);
}

#[test]
fn it_goes_under_xdg_then_home_then_the_temporary_folder() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc).copying("compilers/plain/race.c");
    let mut build = sandbox.cc("race.c");
    build.env_remove("C11TRACE_CACHE").env("TMPDIR", sandbox.path(""));

    build.env("XDG_CACHE_HOME", sandbox.path("xdg")).env("HOME", sandbox.path("")).succeeds();
    assert_eq!(entries(&sandbox.path("xdg/c11trace"), "runtime"), 1);
    build.env_remove("XDG_CACHE_HOME").succeeds();
    assert_eq!(entries(&sandbox.path(".cache/c11trace"), "runtime"), 1);
    build.env("HOME", sandbox.path("no such home")).succeeds();
    let user = rustix::process::geteuid().as_raw();
    assert_eq!(entries(&sandbox.path(&format!("c11trace-cache-{user}")), "runtime"), 1);
}

#[test]
fn one_that_others_can_write_is_refused() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc).copying("compilers/plain/race.c");
    let cache = sandbox.path("cache");
    fs::create_dir(&cache).unwrap();
    for mode in [0o770, 0o707] {
        fs::set_permissions(&cache, Permissions::from_mode(mode)).unwrap();
        sandbox.cc("race.c").env("C11TRACE_CACHE", &cache).fails_saying("other users can write it");
    }
    assert_eq!(fs::read_dir(&cache).unwrap().count(), 0);
}

#[test]
fn another_users_is_refused() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc).copying("compilers/plain/race.c");
    // Only root can give a folder away, and everyone else can point at one of root's.
    let mut cache = PathBuf::from("/usr");
    if rustix::process::geteuid().is_root() {
        cache = sandbox.path("cache");
        fs::create_dir(&cache).unwrap();
        chown(&cache, Some(65534), None).unwrap();
    }
    sandbox.cc("race.c").env("C11TRACE_CACHE", cache).fails_saying("belongs to another user");
}
