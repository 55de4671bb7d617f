//! Takes the place of the crate `test`, to which `rustc --test` hands a crate's tests.
//!
//! It runs them on the main thread, with no thread, channel or lock of its own. The user's rustc
//! compiles this, without instrumentation. The public names are those that `#[test]` expands to.
//!
//! Arguments: `--list`, or `--exact NAME`, or parts of names. With none, every test runs in turn.

use std::any::Any;
use std::ffi::c_char;
use std::process::{self, ExitCode, Termination};

pub use std::hint::black_box;

pub use TestFn::*;
pub use TestName::*;

extern "C" {
    fn __c11trace_test_starting();
    fn __c11trace_test_ended();
    fn __c11trace_test_failed(message: *const c_char, file: *const c_char, line: u32);
}

/// Tells an executable that has this harness from one that has a `main` of its own.
#[link_section = ".c11trace.tests"]
static MARKER: u8 = 1;

pub struct TestDescAndFn {
    pub desc: TestDesc,
    pub testfn: TestFn,
}

pub struct TestDesc {
    pub name: TestName,
    pub ignore: bool,
    pub ignore_message: Option<&'static str>,
    pub source_file: &'static str,
    pub start_line: usize,
    pub start_col: usize,
    pub end_line: usize,
    pub end_col: usize,
    pub compile_fail: bool,
    pub no_run: bool,
    pub should_panic: ShouldPanic,
    pub test_type: TestType,
}

pub enum TestName {
    StaticTestName(&'static str),
}

pub enum TestFn {
    StaticTestFn(fn() -> Result<(), String>),
    StaticBenchFn(fn(&mut Bencher) -> Result<(), String>),
}

pub enum ShouldPanic {
    No,
    Yes,
    YesWithMessage(&'static str),
}

pub enum TestType {
    UnitTest,
    IntegrationTest,
    DocTest,
    Unknown,
}

/// As under `cargo test`, a benchmark runs once.
pub struct Bencher {
    pub bytes: u64,
}

impl Bencher {
    pub fn iter<T>(&mut self, mut work: impl FnMut() -> T) {
        black_box(work());
    }
}

/// It is kept out of line, so that it is no frame of the test's.
#[inline(never)]
pub fn assert_test_result<T: Termination>(result: T) -> Result<(), String> {
    match result.report() == ExitCode::SUCCESS {
        true => Ok(()),
        false => Err("the test returned an error".into()),
    }
}

pub fn test_main_static(tests: &[&TestDescAndFn]) {
    black_box(&MARKER);
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let has = |flag: &str| arguments.iter().any(|argument| argument == flag);
    let filters: Vec<_> = arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    let (lists, is_exact) = (has("--list"), has("--exact"));
    for TestDescAndFn { desc, testfn } in tests {
        let StaticTestName(name) = desc.name;
        let is_named = filters.is_empty() || filters.iter().any(|filter| name.contains(*filter));
        if lists {
            let should_panic = !matches!(desc.should_panic, ShouldPanic::No);
            let reason = desc.ignore_message.unwrap_or_default().replace(char::is_control, " ");
            println!("c11trace-test\t{name}\t{should_panic}\t{}\t{reason}", desc.ignore);
        } else if if is_exact { has(name) } else { is_named && !desc.ignore } {
            if let Err(message) = run(testfn, &desc.should_panic) {
                fail(desc, &message);
            }
        }
    }
}

fn run(test: &TestFn, should_panic: &ShouldPanic) -> Result<(), String> {
    // SAFETY: it takes nothing.
    unsafe { __c11trace_test_starting() };
    let ended = std::panic::catch_unwind(|| match test {
        StaticTestFn(test) => test(),
        StaticBenchFn(bench) => bench(&mut Bencher { bytes: 0 }),
    });
    // SAFETY: likewise.
    unsafe { __c11trace_test_ended() };
    match (ended.map_err(|payload| message(&*payload)), should_panic) {
        (Ok(result), ShouldPanic::No) => result,
        (Ok(_), _) => Err("the test did not panic as expected".into()),
        (Err(message), ShouldPanic::No) => Err(message),
        (Err(message), ShouldPanic::YesWithMessage(part)) if !message.contains(part) => {
            Err(message)
        }
        (Err(_), _) => Ok(()),
    }
}

fn message(payload: &(dyn Any + Send)) -> String {
    let message = payload.downcast_ref::<String>().map(String::as_str);
    message.or(payload.downcast_ref::<&str>().copied()).unwrap_or("Box<dyn Any>").to_owned()
}

fn fail(test: &TestDesc, message: &str) -> ! {
    let (text, file) = (format!("{message}\0"), format!("{}\0", test.source_file));
    // SAFETY: both strings end in NUL, and the runtime copies them.
    unsafe {
        __c11trace_test_failed(text.as_ptr().cast(), file.as_ptr().cast(), test.start_line as u32)
    };
    let StaticTestName(name) = test.name;
    eprintln!("test {name} failed: {message}");
    process::exit(101)
}
