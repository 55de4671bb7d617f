//! Getting from the program's first hook to an execution, by itself or under `c11run`.

mod descendant;
mod explore;
mod host;
mod link;
mod preinit;
mod process;
mod restart;
mod sanitizer;
mod server;
mod snapshot;
mod standalone;

use std::ffi::CString;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::control::Plan;
use c11trace_format::options::{self, Options};
use c11trace_format::{Compression, Encoder, Header, Writer};

use crate::execution::foreign::functions;
use crate::execution::foreign::prebuilt::libraries;
use crate::execution::kernel::processes::Processes;
use crate::execution::kernel::signals::Signals;
use crate::execution::trace::recorder::Recorder;
use crate::execution::trace::sink::Sink;
use crate::execution::{Entry, Execution, Modules, Setup, heap};
use crate::platform::context::Pool;
use crate::platform::heartbeat::Heartbeat;
use crate::platform::image::Image;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Descriptor};
use crate::platform::{dispatch, procfs, watchdog};
use descendant::Folder;
use link::Link;
use restart::Restart;

impl server::Origin for Setup {
    const IS_PROGRAM_START: bool = true;

    fn fits(&mut self, _: &Plan) -> bool {
        true
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

/// Makes the execution. Under `c11run` this returns for each execution in a worker, and never in the server.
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
    crate::intercept::resolve_library_functions();
    crate::intercept::find_c_library();
    libraries::prepare();
    let (sanitizer, remarks) = sanitizer::gather();
    let mut setup = Setup {
        modules: Modules::list(),
        pool: Pool::default(),
        signals: Signals::install(crate::intercept::catch as *const () as usize),
        main_stack: process::main_stack(),
        heartbeat: Heartbeat::private(),
    };
    // With a second thread in its past, the C++ library takes the same paths from the start.
    setup.pool.stock(1);
    heap::prepare();
    let (encoder, command) = (Encoder::default(), process::command());
    // The first checksum asks the processor for its features, which is slow in a virtual machine.
    drop(Writer::new(io::sink(), &Header::default(), Compression::InMemory));
    let folder = Folder::find();
    let is_server =
        |&[socket, _]: &[_; 2]| folder.as_ref().is_none_or(|it| it.holds_only_this_process(socket));
    let mut served = None;
    let (name, plan, sink) = match (link::descriptors().filter(is_server), &folder) {
        (Some(descriptors), _) => {
            bind_cxx_library();
            let (restart, link) = (Restart::allowed(), Link::open(descriptors));
            setup.heartbeat = link.heartbeat;
            let first = server::next_plan(link, &mut setup);
            if options_of(&first).search {
                functions::watch();
            }
            let worker = server::serve(link, restart, &mut setup, first);
            served = Some((link, restart, worker.is_marked));
            (String::new(), worker.plan, Some(link.sink()))
        }
        (None, Some(folder)) => {
            let (name, plan, sink) = folder.join();
            (name, plan, Some(sink))
        }
        (None, None) => (String::new(), standalone::plan(), None),
    };
    let (options, explored) = (options_of(&plan), sink.is_some());
    libraries::leave_native(&options.native);
    if options.search {
        functions::watch();
    }
    remarks.iter().filter(|_| !explored).for_each(|remark| sys::say(remark));
    let sink = sink.or_else(|| standalone::sink(&options, &command, plan.trap.is_some()));
    let paths = match &folder {
        Some(folder) => Some(folder.trace_paths()),
        None => sink.as_ref().and_then(Sink::paths_beside),
    };
    let is_served = served.is_some();
    if !is_served {
        watchdog::start_thread(setup.heartbeat, options.timeout);
        // A debugger that is not ours would stop at each trap.
        if explored || plan.trap.is_some() || !procfs::is_traced() {
            dispatch::start();
        }
    }
    let processes = Processes::new(name, plan, command, paths, sanitizer);
    let compression = if is_served { Compression::InMemory } else { Compression::Fast };
    let writer = sink.map(|sink| Writer::new(sink, &processes.header(&options), compression));
    let writer = writer.transpose().unwrap_or_else(|why| {
        let name = options.trace.as_deref().unwrap_or("the trace");
        sys::fail(2, &format!("cannot write {name}: {why}"))
    });
    let recorder = Recorder::new(encoder, writer, &processes.own_plan(), options.max_trace);
    let execution = Execution::new(setup, options, processes, recorder, explored);
    if let Some((link, restart, is_marked)) = served {
        let (header_bytes, began) = (link.heartbeat.trace_bytes.load(Relaxed), sys::real_time());
        let offer = snapshot::Offer { link, restart, is_marked, header_bytes, began };
        snapshot::offer(offer);
    }
    sys::errno().write(errno);
    execution
}

/// Otherwise the loader would bind its calls again in each execution.
fn bind_cxx_library() {
    for library in Image::all().iter().filter(|it| it.is_cxx_library()) {
        library.bind_calls(&Image::with_runtime().extent());
    }
}

/// Registered before the program's own handlers and destructors, and so run after them.
fn run_at_exit() {
    unsafe extern "C" {
        safe fn on_exit(handler: extern "C" fn(i32, Ptr), argument: Ptr) -> i32;
    }
    extern "C" fn finish(status: i32, _: Ptr) {
        if let Some(mut entry) = Entry::new() {
            let site =
                entry.trace.calls().call_out(Ptr::to(&mut 0u8).address(), entry.foreign.modules());
            entry.exit(status, site);
        }
    }
    on_exit(finish, Ptr::NULL);
}

/// The plan's options, with a seed.
fn options_of(plan: &Plan) -> Options {
    let refuse = |why| sys::fail(2, &format!("{}: {why}", options::VARIABLE));
    let mut options: Options = plan.options.parse().unwrap_or_else(refuse);
    options.seed.get_or_insert_with(|| (sys::real_time() ^ sys::pid() as u64) % 1_000_000_000);
    options
}

fn read_plan(path: &[u8]) -> Plan {
    let read = |path: CString| Descriptor::with(&path, libc::O_RDONLY, |file| Plan::receive(file));
    CString::new(path).map_err(io::Error::from).and_then(read).unwrap_or_else(|why| {
        sys::fail(2, &format!("cannot read the plan {}: {why}", String::from_utf8_lossy(path)))
    })
}
