//! Everything between a [`Plan`](c11trace_format::control::Plan) and the bytes of its trace: the
//! program, its server process, its stdin and its output.

mod batch;
mod capture;
mod descendants;
mod guard;
mod input;
pub mod limits;
mod preload;
pub mod process;
mod program;
mod relay;
mod runner;
mod server;
mod trace_bytes;
mod workspace;

pub use capture::Capture;
pub use input::{Input, ServerStdin};
pub use program::{Host, Program};
pub use runner::{Failure, Runner};
pub use server::{Execution, Supervisor};
pub(crate) use trace_bytes::TraceBytes;
pub use workspace::Reset;
