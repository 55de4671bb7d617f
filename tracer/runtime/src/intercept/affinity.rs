//! The processors on which each thread believes that it may run. They change nothing in the schedule.

use std::ffi::c_int;

use c11trace_format::ThreadId;
use libc::pthread_attr_t;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{error, to_int};

pub const SET_BYTES: usize = size_of::<libc::cpu_set_t>();

/// The machine's processors in a `cpu_set_t`.
fn members(rt: &Entry, size: usize, set: Ptr) -> Vec<u32> {
    let is_member = |&cpu: &u32| {
        (cpu as usize / 8) < size && set.add(cpu as usize / 8).read() & 1 << (cpu % 8) != 0
    };
    (0..rt.options.cpus).filter(is_member).collect()
}

fn allowed(rt: &Entry, thread: ThreadId) -> Vec<u32> {
    rt.threads[thread].lifecycle.affinity.clone().unwrap_or_else(|| (0..rt.options.cpus).collect())
}

fn fill(rt: &Entry, thread: ThreadId, size: usize, set: Ptr) {
    set.fill(0, size);
    for cpu in allowed(rt, thread) {
        set.add(cpu as usize / 8).update(|byte| *byte |= 1 << (cpu % 8));
    }
}

fn get(rt: &mut Entry, thread: Option<ThreadId>, size: usize, set: Ptr) -> c_int {
    let Some(thread) = thread else { return libc::ESRCH };
    if rt.options.cpus as usize > 8 * size {
        return libc::EINVAL;
    }
    rt.access_for_program(set.span(size), true);
    fill(rt, thread, size, set);
    0
}

fn set(rt: &mut Entry, thread: Option<ThreadId>, size: usize, set: Ptr) -> c_int {
    let Some(thread) = thread else { return libc::ESRCH };
    rt.access_for_program(set.span(size), false);
    let cpus = members(rt, size, set);
    if cpus.is_empty() {
        return libc::EINVAL;
    }
    rt.threads[thread].lifecycle.affinity = Some(cpus);
    0
}

fn with_id(rt: &Entry, id: c_int) -> Option<ThreadId> {
    if id == 0 { Some(rt.threads.me()) } else { rt.threads.with_visible_id(id) }
}

unsafe extern "C" {
    safe fn pthread_attr_getaffinity_np(
        attributes: Ptr<pthread_attr_t>,
        size: usize,
        set: Ptr,
    ) -> c_int;
    safe fn pthread_attr_setaffinity_np(
        attributes: Ptr<pthread_attr_t>,
        size: usize,
        set: Ptr,
    ) -> c_int;
}

/// That of a new thread: the one in its attributes, or else its creator's.
pub fn initial(rt: &mut Entry, attributes: Ptr<pthread_attr_t>) -> Result<Option<Vec<u32>>, c_int> {
    // Attributes with no affinity give a full set.
    let mut set = [u8::MAX; SET_BYTES];
    if !attributes.is_null() {
        pthread_attr_getaffinity_np(attributes, SET_BYTES, Ptr::to_slice(&mut set));
    }
    if set == [u8::MAX; SET_BYTES] {
        return Ok(rt.thread().lifecycle.affinity.clone());
    }
    let cpus = members(rt, SET_BYTES, Ptr::to_slice(&mut set));
    if cpus.is_empty() { Err(libc::EINVAL) } else { Ok(Some(cpus)) }
}

/// Puts a thread's into attributes that describe it.
pub fn describe(rt: &Entry, thread: ThreadId, attributes: Ptr<pthread_attr_t>) {
    let mut set = [0; SET_BYTES];
    fill(rt, thread, SET_BYTES, Ptr::to_slice(&mut set));
    pthread_attr_setaffinity_np(attributes, SET_BYTES, Ptr::to_slice(&mut set));
}

intercept! {
    /// Another process is taken to have the main thread's.
    pub fn sched_getaffinity(rt, id: c_int, size: usize, cpus: Ptr) -> c_int {
        let thread = with_id(rt, id).or(Some(ThreadId(0)));
        to_int(error(get(rt, thread, size, cpus)))
    }

    /// Another process's stays as it is.
    pub fn sched_setaffinity(rt, id: c_int, size: usize, cpus: Ptr) -> c_int {
        with_id(rt, id).map_or(0, |thread| to_int(error(set(rt, Some(thread), size, cpus))))
    }

    fn pthread_getaffinity_np(rt, handle: u64, size: usize, cpus: Ptr) -> c_int {
        let thread = rt.threads.with_handle(handle);
        get(rt, thread, size, cpus)
    }

    fn pthread_setaffinity_np(rt, handle: u64, size: usize, cpus: Ptr) -> c_int {
        let thread = rt.threads.with_handle(handle);
        set(rt, thread, size, cpus)
    }

    /// The machine has one node.
    pub fn getcpu(rt, cpu: Ptr<c_int>, node: Ptr<c_int>) -> c_int {
        [cpu, node].into_iter().for_each(|answer| rt.writes(answer));
        cpu.set(sched_getcpu(rt));
        node.set(0);
        0
    }

    fn sched_getcpu(rt) -> c_int {
        match &rt.threads[rt.threads.me()].lifecycle.affinity {
            Some(cpus) => cpus[rt.threads.me().index() % cpus.len()] as c_int,
            None => (u32::from(rt.threads.me().0) % rt.options.cpus) as c_int,
        }
    }
}
