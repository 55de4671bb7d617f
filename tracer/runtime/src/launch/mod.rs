//! Getting from the program's first hook to an execution, by itself or under `c11run`.

mod process;
mod server;
mod watchdog;

use std::ffi::CString;
use std::io;

use c11trace_format::control::{self, PLAN_VARIABLE, Plan, SERVER_VARIABLE};
use c11trace_format::options::{self, Options};
use c11trace_format::{Compression, Encoder, Header, Writer};

use crate::execution::signal_handler;
use crate::execution::sink::Sink;
use crate::execution::{Entry, Execution, Modules, Recorder, Setup};
use crate::platform::context::Pool;
use crate::platform::heartbeat::Heartbeat;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Descriptor};

/// The path that asks for no trace at all.
const NO_TRACE: &str = "/dev/null";

/// Makes the execution. Under `c11run` this returns in each forked child, and never in the server.
fn start() -> Execution {
    let errno = sys::errno().read();
    std::panic::set_hook(Box::new(|panic| {
        sys::fail(
            3,
            &format!("internal error, which is a bug in c11trace and not in your program: {panic}"),
        )
    }));
    run_at_exit();
    crate::intercept::prepare_for_fork();
    let mut setup = Setup {
        modules: Modules::list(),
        pool: Pool::default(),
        signals: signal_handler::install(),
        main_stack: process::main_stack(),
        heartbeat: Heartbeat::private(),
    };
    // With a second thread in its past, the C++ library takes the same paths from the start.
    setup.pool.stock(1);
    let (encoder, command) = (Encoder::default(), process::command());
    // The first checksum asks the processor for its features, which is slow in a virtual machine.
    drop(Writer::new(io::sink(), &Header::default(), Compression::InMemory));
    let server = process::take_variable(SERVER_VARIABLE);
    let (plan, shared) = match &server {
        Some(descriptors) => {
            let (plan, sink) = server::serve(descriptors, &mut setup);
            (plan, Some(sink))
        }
        None => (own_plan(), None),
    };
    let mut options: Options = plan
        .options
        .parse()
        .unwrap_or_else(|why| sys::fail(2, &format!("{}: {why}", options::VARIABLE)));
    let seed =
        *options.seed.get_or_insert_with(|| (sys::real_time() ^ sys::pid() as u64) % 1_000_000_000);
    let compression = if shared.is_some() { Compression::InMemory } else { Compression::Fast };
    let sink = shared.or_else(|| {
        watchdog::start_thread(setup.heartbeat, options.timeout);
        own_sink(&options, command.first().map_or(&[], Vec::as_slice), plan.trap.is_some())
    });
    let header = Header {
        model: options.model,
        seed,
        options: options.to_string(),
        command,
        changes: plan.changes.clone(),
        process: None,
    };
    let writer = sink.map(|sink| Writer::new(sink, &header, compression)).transpose();
    let writer = writer.unwrap_or_else(|why| {
        let name = options.trace.as_deref().unwrap_or("the trace");
        sys::fail(2, &format!("cannot write {name}: {why}"))
    });
    let recorder = Recorder::new(encoder, writer, plan.trap);
    let execution = Execution::new(setup, options, plan, recorder, server.is_some());
    sys::errno().write(errno);
    execution
}

/// Registered before the program's own handlers and destructors, and so run after them.
fn run_at_exit() {
    unsafe extern "C" {
        safe fn on_exit(handler: extern "C" fn(i32, Ptr), argument: Ptr) -> i32;
    }
    extern "C" fn finish(status: i32, _: Ptr) {
        if let Some(mut entry) = Entry::new() {
            let site = entry.calls.call_out(Ptr::to(&mut 0u8).address(), &entry.modules);
            entry.exited(status, site);
        }
    }
    on_exit(finish, Ptr::NULL);
}

/// The plan of a program that runs by itself.
fn own_plan() -> Plan {
    let value = process::variable(options::VARIABLE).unwrap_or_default();
    let Ok(text) = String::from_utf8(value.c_bytes()) else {
        sys::fail(2, &format!("{} is not UTF-8", options::VARIABLE))
    };
    // A program that this one starts must not write over its trace.
    for pair in options::pairs(&text).unwrap_or_default() {
        if pair.key == "trace" && pair.value != NO_TRACE {
            value.add(pair.place.start).fill(b' ', pair.place.len());
        }
    }
    let Some(path) = process::take_variable(PLAN_VARIABLE) else {
        return Plan { options: text, ..Plan::default() };
    };
    let read =
        |path: CString| Descriptor::with(&path, libc::O_RDONLY, |file| control::receive(file));
    let plan = CString::new(path.clone()).map_err(io::Error::from).and_then(read);
    plan.unwrap_or_else(|why| {
        sys::fail(2, &format!("cannot read the plan {}: {why}", String::from_utf8_lossy(&path)))
    })
}

fn own_sink(options: &Options, program: &[u8], debugging: bool) -> Option<Sink> {
    let refuse = |path: &[u8], why: io::Error| -> ! {
        let path = String::from_utf8_lossy(path);
        sys::fail(
            2,
            &format!(
                "cannot create {path}: {why}; name another place with {}=trace=PATH",
                options::VARIABLE
            ),
        )
    };
    if let Some(path) = &options.trace {
        let create = || {
            Sink::create(path.as_bytes(), true).unwrap_or_else(|why| refuse(path.as_bytes(), why))
        };
        return (path != NO_TRACE).then(create);
    }
    let name = program
        .rsplit(|&byte| byte == b'/')
        .next()
        .filter(|name| !name.is_empty())
        .unwrap_or(b"program");
    // Autoconf, CMake and Meson run these to probe the compiler.
    if debugging
        || name == b"conftest"
        || name.starts_with(b"cmTC_")
        || name.starts_with(b"sanitycheck")
    {
        return None;
    }
    // Process ids come round again, above all in containers.
    (0..).find_map(|attempt| {
        let again = if attempt == 0 { String::new() } else { format!("-{attempt}") };
        let path = [name, format!(".{}{again}.c11trace", sys::pid()).as_bytes()].concat();
        match Sink::create(&path, false) {
            Err(why) if why.kind() == io::ErrorKind::AlreadyExists => None,
            created => Some(created.unwrap_or_else(|why| refuse(&path, why))),
        }
    })
}
